import itertools

import numpy as np
import pandas as pd
import pytest
from quick_study import run_quick
from scipy import integrate, special, stats

from bayes_ij.studies.new_groups import experiment as new_groups
from bayes_ij.studies.new_groups import linear_mixed, model
from bayes_ij.studies.new_groups.model import Chains

FAMILIES = ["Gaussian", "Bernoulli", "Poisson"]
SIZES = np.arange(24) % 6 + 2


def density(family, y, predictor, sigma):
    """With the factor that depends on y alone taken out, as the study does."""
    if family == "Gaussian":
        return stats.norm.pdf(y, predictor, sigma) * np.sqrt(2 * np.pi)
    if family == "Poisson":
        return stats.poisson.pmf(y, np.exp(predictor)) * special.factorial(y)
    return stats.bernoulli.pmf(y, special.expit(predictor))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("tau", [0.01, 1.0])
def test_the_marginal_likelihood_matches_a_fine_grid(family, tau):
    rng = np.random.default_rng(0)
    data = model.simulate(family, SIZES, 1.0, 1, rng)
    coefficients, sigma = np.array([[0.4], [0.3], [0.2]]), np.array([1.3])
    grid = np.linspace(-8, 8, 801) * tau
    each = density(family, data.y, data.predictor(coefficients, 0.0) + grid, sigma)
    joint = np.multiply.reduceat(each, np.cumsum(SIZES) - SIZES) * stats.norm.pdf(grid, 0, tau)
    drawn = np.array([[rng.choice(grid, p=row / row.sum())] for row in joint])
    found = model.marginal_log_lik(data, coefficients, np.array([tau]), sigma, drawn)
    np.testing.assert_allclose(found[:, 0], np.log(integrate.trapezoid(joint, grid)), atol=1e-3)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("effect_scale", [0.05, 1.0])
def test_the_sampler_matches_importance_sampling_of_the_marginal_posterior(family, effect_scale):
    rng = np.random.default_rng(1)
    data = model.simulate(family, SIZES, effect_scale, 1, rng)
    chains = Chains(data.columns([0] * 60), rng)
    size = 5 if family == "Gaussian" else 4
    draws = np.array(
        [[*s.coefficients, s.tau, np.log(s.sigma)][:size] for s in chains.run(200, 400)]
    )
    flat = draws.transpose(1, 0, 2).reshape(size, -1)

    proposal = stats.multivariate_t(flat.mean(axis=1), 1.2 * np.cov(flat), df=6, seed=rng)
    points = proposal.rvs(6000)
    points = points[(points[:, 3] > 0) & (points[:, 3] < 4)].T
    sigma = np.exp(points[-1]) if family == "Gaussian" else np.ones(1)
    mean_effects = np.mean([state.effects.mean(axis=1) for state in chains.run(0, 10)], axis=0)
    start = mean_effects[:, None] * np.minimum(points[3] / flat[3].mean(), 1)
    log_weights = model.marginal_log_lik(data, points[:3], points[3], sigma, start).sum(axis=0)
    log_weights += stats.halfnorm.logpdf(points[3], scale=2) - proposal.logpdf(points.T)
    weights = special.softmax(log_weights)

    centre = flat.mean(axis=1, keepdims=True)
    for power in (1, 2):
        by_chain, values = ((draws - centre) ** power).mean(axis=0), (points - centre) ** power
        expected = values @ weights
        noise = (values - expected[:, None]) ** 2 @ weights**2 + stats.sem(by_chain, axis=1) ** 2
        assert (np.abs(by_chain.mean(axis=1) - expected) < 4 * np.sqrt(noise)).all()


def test_the_truth_leaves_out_the_noise_of_short_chains():
    rng = np.random.default_rng(2)
    means = 2 * rng.normal(size=(20_000, 1, 4)) + rng.normal(size=(20_000, 2, 4))
    table = new_groups._cell_results(("Gaussian", "any"), means, np.full((3, 5, 4), 4.0))
    assert (np.abs(table["over_truth"] - 1) < 4 * table["over_truth_mcse"]).all()
    # The product of two normals with variance 5 and covariance 4 has the variance 41.
    np.testing.assert_allclose(table["over_truth_mcse"], np.sqrt(41 / 20_000) / 8, rtol=0.06)


@pytest.mark.parametrize("factors", [{"a": 2}, {"a": 1, "b": 1}])
def test_exact_draws_match_generalised_least_squares_over_the_grid(factors):
    rng = np.random.default_rng(3)
    a, b = np.divmod(np.arange(30), 5)
    x, z = rng.normal(size=30), rng.normal(size=6)[a]
    y = rng.normal(size=6)[a] * (1 + x) + rng.normal(size=5)[b] + rng.normal(size=30)
    table = pd.DataFrame({"y": y, "x": x, "z": z, "a": a, "b": b})
    fit = linear_mixed.posterior(linear_mixed.Mixed(table, factors, ("a",)), 20_000, rng)

    X, same_a, same_b = np.column_stack([np.ones(30), x, z]), a == a[:, None], b == b[:, None]
    correlations = linear_mixed.CORRELATIONS if len(factors) == 1 else [0.0]
    log_weights, moments = [], []
    for s, t, r in itertools.product(linear_mixed.RATIOS, linear_mixed.RATIOS, correlations):
        other = same_a * np.outer(x, x) if len(factors) == 1 else same_b
        between = same_a * (s * s + r * s * t * (x + x[:, None])) + t * t * other
        inverse = np.linalg.inv(np.eye(30) + between)
        information = X.T @ inverse @ X
        beta = np.linalg.solve(information, X.T @ inverse @ y)
        residuals = y - X @ beta
        squares = residuals @ inverse @ residuals
        volume = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(information)[1]
        log_weights.append((volume - 27 * np.log(squares) - s * s - t * t) / 2)
        variance = squares / 25
        effect = (s * s + r * s * t * x) * (a == 0) @ inverse @ residuals
        slope_squared = beta[1] ** 2 + variance * np.linalg.inv(information)[1, 1]
        moments.append([beta[2], slope_squared, variance * s * s, effect])
    own = fit["posterior"]
    draws = [own["b_z"], own["b_x"] ** 2, own["sd_a__Intercept"] ** 2, own["r_a"][:, :, 0, 0]]
    draws = np.reshape(draws, (4, -1))
    misses = draws.mean(axis=1) - special.softmax(log_weights) @ moments
    assert (np.abs(misses) < 4 * stats.sem(draws, axis=1)).all()


def test_quick(cli, tmp_path):
    results, _ = run_quick(cli, "new-groups", tmp_path)
    assert len(results.groupby(["family", "design"])) == 9
    main = results.query("design == 'groups of 2 to 20' and quantity == 'intercept'")
    ratio = main.groupby("estimator")["over_exact"].mean()
    assert ratio["ij: same groups"] < 0.75 < ratio["debiased: new groups"] < 1.25
    coverage = pd.read_csv(tmp_path / "coverage.csv").query("quantity == 'intercept'")
    width = coverage.pivot_table("width", "design", "estimator")
    assert len(width) == 4
    assert (width["robust: new groups"] > 1.5 * width["ij: same groups"]).all()
