import numpy as np
import pytest
from quick_study import run_quick
from scipy import integrate, special, stats

from bayes_ij.studies.new_groups import experiment as new_groups
from bayes_ij.studies.new_groups import model
from bayes_ij.studies.new_groups.sampler import Chains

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


def test_quick(cli, tmp_path):
    results, _ = run_quick(cli, "new-groups", tmp_path)
    assert len(results.groupby(["family", "design"])) == 9
    main = results.query("design == 'groups of 2 to 20' and quantity == 'intercept'")
    ratio = main.groupby("estimator")["over_exact"].mean()
    assert ratio["ij: same groups"] < 0.75 < ratio["debiased: new groups"] < 1.25
