"""The one-fit jackknife where one unit is too large for importance sampling.

The draws are evenly spaced quantiles, so what is left is the method's error, not Monte Carlo's.
"""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from exact_fits import quiet_ij
from scipy import special, stats

N_DRAWS, N_SMALL = 4000, 30


def quantile_draws(distribution, n_draws=N_DRAWS, seed=0):
    values = distribution.ppf((np.arange(n_draws) + 0.5) / n_draws)
    return np.random.default_rng(seed).permutation(values)


Z = quantile_draws(stats.norm)


def with_small_units(large, total):
    """The log-likelihood of one large unit, and of small ones that share the rest of the total."""
    return np.column_stack([large, *[(total - large) / N_SMALL] * N_SMALL])


def jackknife_of(means):
    return np.sqrt((len(means) - 1) * np.var(means))


def one_fit(posterior, log_lik, quantity="z"):
    draws = {name: values[None] for name, values in posterior.items()}
    result = quiet_ij(draws, quantities={"g": quantity}, log_lik=log_lik[None], jackknife=True)
    row = result.summary().loc["g"]
    assert row["pareto_k"] > 0.5, "importance sampling would do, so this tests nothing"
    return row["jackknife_se"]


def importance_sampled(values, log_lik):
    return jackknife_of(np.exp(array_stats.psislw(log_lik.T, axis=-1)[0]) @ values)


def normal_case(precision, slope, z=Z, total_precision=1.0):
    """A standard normal posterior, of which one unit gives this precision and this slope.

    Returns the log-likelihood and the exact jackknife error.
    """
    log_lik = with_small_units(slope * z - precision * z**2 / 2, -total_precision * z**2 / 2)
    slopes = np.array([slope, *[-slope / N_SMALL] * N_SMALL])
    precisions = np.array([precision, *[(total_precision - precision) / N_SMALL] * N_SMALL])
    return log_lik, jackknife_of(-slopes / (1 - precisions))


def assert_extrapolated(posterior, log_lik, exact):
    """A cubic fits these cases exactly. The small units' weights err by far less than the large."""
    missed = abs(importance_sampled(posterior["z"], log_lik) - exact)
    assert one_fit(posterior, log_lik) == pytest.approx(exact, abs=missed / 20)


def assert_importance_sampled(posterior, log_lik):
    expected = importance_sampled(posterior["z"], log_lik)
    assert one_fit(posterior, log_lik) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("large_count", [585, 615])
def test_a_skewed_posterior_has_its_exact_jackknife(large_count):
    """Poisson counts with a flat prior on the log rate: each posterior is a Gamma."""
    counts = np.array([large_count, *[(1000 - large_count) / N_SMALL] * N_SMALL])
    exposures = np.array([600, *[400 / N_SMALL] * N_SMALL])
    rate = quantile_draws(stats.gamma(1000, scale=1 / 1000))
    log_lik = counts * np.log(rate[:, None]) - exposures * rate[:, None]
    exact = jackknife_of(special.digamma(1000 - counts) - np.log(1000 - exposures))
    # Skew parts the mean from the mode by this much. The next term is sqrt(count) times smaller.
    skew = 1 / (2 * (1000 - large_count))
    assert one_fit({"rate": rate}, log_lik, "log(rate)") == pytest.approx(exact, abs=skew / 4)


def test_the_spread_without_a_unit_is_extrapolated_too():
    log_lik, _ = normal_case(0.8, 0.0)
    exact = jackknife_of(1 / (1 - np.array([0.8, *[0.2 / N_SMALL] * N_SMALL])))
    missed = abs(importance_sampled(Z**2, log_lik) - exact)
    assert one_fit({"z": Z}, log_lik, "z**2") == pytest.approx(exact, abs=missed / 20)


def test_a_positive_variable_is_extrapolated_on_the_scale_where_it_is_normal():
    log_lik, exact = normal_case(0.8, 0.4)
    missed = abs(importance_sampled(Z, log_lik) - exact)
    found = one_fit({"scale": np.exp(Z / 2)}, log_lik, "2 * log(scale)")
    assert found == pytest.approx(exact, abs=missed / 20)


def test_a_unit_that_no_cubic_fits_keeps_its_importance_weights():
    log_lik, exact = normal_case(0.8, 0.4)
    assert_extrapolated({"z": Z}, log_lik, exact)
    # The ripple is about a fifth of this unit's variance.
    rippled = with_small_units(log_lik[:, 0] + 0.5 * np.cos(6 * Z), -(Z**2) / 2)
    assert_importance_sampled({"z": Z}, rippled)


def test_a_unit_that_alone_identifies_a_parameter_keeps_its_importance_weights():
    assert_extrapolated({"z": Z}, *normal_case(0.93, 0.1))
    assert_importance_sampled({"z": Z}, normal_case(0.97, 0.1)[0])


def test_a_unit_whose_removal_leaves_no_mode_keeps_its_importance_weights():
    # Without it the log posterior's slope, 0.15 z^2 - 0.3 z + 1, is nowhere zero.
    log_lik = with_small_units(-Z - 0.35 * Z**2 - 0.05 * Z**3, -(Z**2) / 2)
    assert_importance_sampled({"z": Z}, log_lik)


def test_a_total_log_likelihood_with_a_saddle_and_no_mode_is_not_extrapolated():
    other = quantile_draws(stats.norm, seed=1)
    total = 2 * Z * other**2 - 2 * Z**3 - (Z**2 + other**2) / 2
    log_lik = with_small_units(0.4 * Z - 0.4 * Z**2, total)
    assert_importance_sampled({"z": Z, "other": other}, log_lik)


def test_under_a_strong_prior_importance_weights_are_trusted_further():
    assert 0.5 < array_stats.psislw(2 * Z)[1] < 0.7
    assert_extrapolated({"z": Z}, *normal_case(0.0, 2.0))
    assert_importance_sampled({"z": Z}, normal_case(0.0, 2.0, total_precision=0.3)[0])


@pytest.mark.parametrize(
    "derived",
    [np.ones_like(Z), 3 * Z + 1, Z**2 - 1, np.where(Z > 3, np.inf, Z)],
    ids=["constant", "linear", "square", "not finite"],
)
def test_a_variable_that_is_no_parameter_is_passed_over(derived):
    log_lik, _ = normal_case(0.8, 0.4)
    alone = one_fit({"z": Z}, log_lik)
    assert one_fit({"z": Z, "derived": derived}, log_lik) == pytest.approx(alone, rel=1e-6)


@pytest.mark.parametrize(("n_draws", "most"), [(4000, 12), (400, 5)])
def test_a_model_too_large_or_with_too_few_draws_is_not_extrapolated(n_draws, most):
    """A cubic in 5 parameters has 56 coefficients, and in 6 it has 84: over a fifth of 400."""
    z, *others = (quantile_draws(stats.norm, n_draws, seed) for seed in range(most + 1))
    log_lik, exact = normal_case(0.8, 0.4, z)
    posterior = {"z": z} | {f"other_{n}": values for n, values in enumerate(others)}
    assert_importance_sampled(posterior, log_lik)
    # A copy that was rounded on its way to a file is no further parameter.
    posterior["other_0"] = (3 * z).round(5)
    assert_extrapolated(posterior, log_lik, exact)
