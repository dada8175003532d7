"""The data's share of the information, and the total from it, on densities that are known."""

import numpy as np
import pytest
from exact_fits import SIGMAS, quiet_ij, regression

from bayes_ij.core import cancellation
from bayes_ij.core.monte_carlo import make_blocks
from bayes_ij.core.total import (
    EVEN_ERROR,
    Densities,
    Sampled,
    _change_with_scales,
    _linear_and_square,
    data_share,
    scale_basis,
    standardised,
    total,
)

SIZE = 2000
BLOCKS, NO_SCALES = make_blocks(np.array([SIZE]), SIZE), np.zeros((SIZE, 0))


def share_of(g, density, lp=None, scales=NO_SCALES):
    return np.ravel(data_share(g[:, None], Densities(density, lp, scales), BLOCKS))


def test_the_error_is_the_spread_also_where_the_density_is_no_quadratic():
    rng, repeats = np.random.default_rng(0), 400
    draws = rng.logistic(size=(repeats, SIZE))
    shares, errors = np.transpose([share_of(g, -2 * np.logaddexp(g / 2, -g / 2)) for g in draws])
    assert abs(np.sqrt(np.mean(errors**2)) / shares.std() - 1) < SIGMAS / np.sqrt(2 * repeats)


def test_data_that_are_all_of_lp_have_all_of_the_information():
    g = np.random.default_rng(0).laplace(size=SIZE)
    # Alone, the regression finds 2 Cov(|g|, z^2) / Var(z^2), which is 0.8 for this density.
    share, error = share_of(g, -abs(g))
    assert abs(share - 0.8) < SIGMAS * error and share < 0.9
    assert share_of(g, -abs(g), lp=-abs(g))[0] == pytest.approx(1)


def test_curvature_that_changes_with_a_scale_is_neither_signal_nor_noise():
    rng = np.random.default_rng(0)
    scales = rng.normal(0, 0.3, (SIZE, 1))
    g = rng.normal(size=SIZE) * np.exp(scales[:, 0])
    standard, basis = (
        standardised(g[:, None] - g.mean()),
        scale_basis(scales),
    )
    linear, _ = _linear_and_square(standard, basis)
    change = _change_with_scales(standard, basis, linear)[:, 0]
    plain, changed = (share_of(g, -(g**2) / 2 + k * change, scales=scales) for k in (0, 100))
    np.testing.assert_allclose(changed, plain)


def test_a_skewed_quantity_is_not_taken_to_absorb_a_straight_log_likelihood():
    g = np.random.default_rng(0).exponential(size=(1, SIZE))
    g -= g.mean()
    share, absorbed, _ = cancellation._measured(g, 3 * g)
    np.testing.assert_allclose([share, absorbed], 0, atol=1e-9)


def test_a_noisy_share_is_shrunk_and_costs_degrees_of_freedom():
    """The robust variance is exact, and the share of 0.5 has the error at which trust is a half."""
    robust, posterior, noise = 0.5, 1.0, EVEN_ERROR / 2
    exact = Sampled(*np.array([[robust], [0.0], [np.inf], [robust]]))
    found = total(exact, *np.array([[posterior], [0.5], [EVEN_ERROR]]), np.array([False]))
    james_stein = (1 - noise**2 / 0.5**2) * 0.5
    prior_share = (james_stein + (posterior - robust)) / 2
    assert found.prior_share.item() == pytest.approx(prior_share)
    # A variance whose own variance is V has 2 mean^2 / V df. Half of the squared error counts.
    assert found.total_df.item() == pytest.approx(
        2 * (robust + prior_share) ** 2 / (EVEN_ERROR**2 / 2)
    )


def test_no_error_depends_on_a_quantitys_unit():
    fit, units = regression(), np.array([1e-7, 1.0, 1e5])
    # Half of the log-likelihood leaves half of the information to a prior.
    plain, scaled = (quiet_ij({"b": fit.beta * k}, log_lik=fit.log_lik / 2) for k in (1, units))
    for column in ("robust_se", "total_se"):
        np.testing.assert_allclose(scaled.summary()[column] / units, plain.summary()[column], 1e-6)
    covariance = scaled.cov("total") / np.outer(units, units)
    np.testing.assert_allclose(covariance, plain.cov("total"), 1e-5)
