"""gradients=True against exact scores, and where it must leave the plain ones."""

import numpy as np
import pytest
import stanli
import xarray as xr
from conjugate_multilevel import PROGRAM, QUANTITIES, Conjugate
from scipy import stats

import bayes_ij as bij
from bayes_ij.core import reduction
from bayes_ij.core.controls import amounts_and_gain, block_parts, directions
from bayes_ij.core.design import make_design
from bayes_ij.core.monte_carlo import make_blocks

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")
DATA = Conjugate.simulate()
LINE = "normal_lpdf(u | 0, sqrt(variance))"
DESIGNS = {
    "rows": ({}, {}),
    "clusters": ({"cluster": DATA.group}, {"by_group": True}),
    "new groups": (
        {"cluster": DATA.group, "cluster_log_prior": LINE},
        {"by_group": True, "with_prior": True},
    ),
}


@pytest.fixture(scope="module")
def model():
    return DATA.model()


def scores(result):
    return result.influence.to_numpy() / result.n_units


def plain_note(result):
    return next((note for note in result.notes if "the plain ones" in note), None)


@pytest.mark.parametrize("design", DESIGNS)
def test_it_is_unbiased_and_its_monte_carlo_errors_cover(model, design):
    options, kind = DESIGNS[design]
    exact, n_fits = DATA.scores(**kind), 25
    fits = [DATA.fit(800, seed) for seed in range(n_fits)]
    results, plain = (
        [bij.ij(fit, quantities=QUANTITIES, model=model, gradients=g, **options) for fit in fits]
        for g in (True, False)
    )
    assert not any(map(plain_note, results))
    errors = np.array([scores(result) for result in results]) - exact
    t = errors.mean(axis=0) / errors.std(axis=0, ddof=1) * n_fits**0.5
    assert np.abs(t).max() < stats.t.isf(0.001 / (2 * t.size), n_fits - 1)

    truth = len(exact) * exact.var(axis=0, ddof=1)
    misses = np.array(
        [(np.diag(r.cov("debiased")) - truth) / np.diag(r.cov_mcse("debiased")) for r in results]
    )
    assert np.abs(misses.mean(axis=0)).max() < stats.norm.isf(0.001 / 8) / n_fits**0.5
    assert (np.abs(misses) < 2).sum() >= stats.binom.ppf(0.001, misses.size, 0.947)

    def noise(found):
        centred = [scores(each) - scores(each).mean(axis=0) for each in found]
        return np.var(centred, axis=0).sum(axis=0)

    # Tenfold for the shared coefficients, and no loss for a group's own effect or the scale.
    assert (noise(plain) / noise(results) > [10, 10, 1, 1]).all()


def test_crossed_clusters_with_counts_get_it_for_every_term(model):
    other = np.arange(100) % 7
    fit, exact = DATA.fit(2000, 0), DATA.scores()[:, 1]
    options = {"var_names": "b", "cluster": [DATA.group, other], "model": model}

    def way(labels):
        sums = np.bincount(labels, exact)
        return len(sums) * sums.var(ddof=1)

    truth = way(DATA.group) + way(other) - way(np.arange(100))
    result, plain = (bij.ij(fit, gradients=each, **options) for each in (True, False))
    error = result.cov_mcse("debiased").iat[0, 0]
    assert abs(result.cov("debiased").iat[0, 0] - truth) < 4 * error
    assert error < plain.cov_mcse("debiased").iat[0, 0] / 3


def test_a_second_pass_and_a_saved_result_keep_it(model, monkeypatch, tmp_path):
    fit, options = DATA.fit(800, 0), {"quantities": QUANTITIES, "model": model, "gradients": True}
    kept = bij.ij(fit, **options)
    monkeypatch.setattr(reduction, "KEEP_BYTES", 0)
    again = bij.ij(fit, jackknife=True, **options)
    again.to_netcdf(tmp_path / "result.nc")
    for result in (again, bij.load(tmp_path / "result.nc")):
        np.testing.assert_allclose(result.cov("debiased"), kept.cov("debiased"), rtol=1e-8)


def test_a_stored_log_prior_is_followed_only_if_the_model_gives_it(model):
    fit = DATA.fit(800, 0)
    prior = -(fit.u**2 / fit.variance + np.log(fit.variance)) / 2
    options = {"var_names": "b", "cluster": DATA.group, "model": model, "gradients": True}
    written = bij.ij(fit, cluster_log_prior=LINE, **options)
    named = bij.ij(fit.assign(u_log_prior=prior), cluster_log_prior="u_log_prior", **options)
    np.testing.assert_allclose(scores(named), scores(written), atol=1e-7)
    given = bij.ij(fit, cluster_log_prior=prior, **options)
    assert any("leave the noise of the clusters' log prior" in note for note in given.notes)
    assert abs(given.se.item() - written.se.item()) < 4 * given.summary().ij_se_mcse.item()


def test_a_quantity_that_the_gradients_cannot_explain_is_no_noisier(model):
    fit = DATA.fit(800, 0)
    fit["idle"] = (("chain", "draw"), np.random.default_rng(1).normal(size=(4, 200)))
    result, plain = (bij.ij(fit, "idle", model=model, gradients=each) for each in (True, False))
    assert result.se.item() == pytest.approx(plain.se.item(), rel=0.03)


def test_each_block_has_the_regression_of_the_other_blocks():
    rng, blocks = np.random.default_rng(0), make_blocks([50] * 4, 100)
    for width in (5, 60):
        slopes = rng.normal(size=(200, width))
        slopes -= slopes.mean(axis=0)
        values = slopes @ rng.normal(size=(width, 1))
        changed = values.copy()
        changed[blocks.runs()[0]] += 1e-3 * rng.normal(size=(blocks.sizes[0], 1))
        before, after = (directions(slopes, each, blocks).b for each in (values, changed))
        np.testing.assert_allclose(before[0], np.linalg.lstsq(slopes, values)[0], atol=1e-6)
        assert np.abs(after - before)[0].max() < 1e-8 < np.abs(after - before)[1].max()


def sampled(parameters, density, term, y):
    program = f"""
    data {{ int N; vector[N] y; }}
    parameters {{ {parameters} }}
    model {{ {density} for (n in 1:N) target += {term}; }}
    generated quantities {{ vector[N] log_lik; for (n in 1:N) log_lik[n] = {term}; }}
    """
    given = {"stan_code": program, "data": {"N": len(y), "y": y}}
    run = stanli.Model(**given).sample(chains=2, warmup=300, samples=1000, refresh=0)
    dims = ("chain", "draw", "row")
    fit = xr.Dataset({n: (dims[: run.draws(n).ndim], run.draws(n)) for n in run.variables})
    return fit, stanli.bridgestan_model(**given)


Y = np.random.default_rng(0).normal(size=30)


@pytest.mark.parametrize(
    "density", ["if (mu < -0.4) target += negative_infinity();", "if (mu > -0.1) target += 0.1;"]
)
def test_a_density_with_an_edge_or_a_jump_gets_the_plain_scores(density):
    fit, model = sampled("real mu;", density, "normal_lpdf(y[n] | mu, 1)", Y)
    result = bij.ij(fit, model=model, gradients=True)
    assert "an edge or a jump" in plain_note(result)
    assert result.se.equals(bij.ij(fit).se)


def test_declared_bounds_and_kinks_are_no_obstacle():
    term = "double_exponential_lpdf(y[n] | mu, 1)"
    fit, model = sampled("real<lower=-0.2> mu;", "", term, Y)
    grid = np.linspace(-0.2, 2, 20_001)
    log_lik = -np.abs(Y - grid[:, None])
    mass = np.exp(log_lik.sum(axis=1)) / np.exp(log_lik.sum(axis=1)).sum()
    exact = 30 * ((mass * (grid - mass @ grid)) @ log_lik).var(ddof=1)
    result = bij.ij(fit, model=model, gradients=True)
    assert plain_note(result) is None
    assert abs(result.cov("debiased").iat[0, 0] - exact) < 4 * result.cov_mcse("debiased").iat[0, 0]


def test_another_model_gets_the_plain_scores():
    fit = DATA.fit(800, 0)
    other_data = Conjugate(DATA.x, DATA.y[::-1], DATA.group).model()
    assert "does not give the fit's" in plain_note(bij.ij(fit, model=other_data, gradients=True))
    other_prior = DATA.model(PROGRAM.replace("u ~ normal(0, sigma)", "u ~ normal(0, sigma / 2)"))
    assert "contradicts the draws" in plain_note(
        bij.ij(fit, "a", model=other_prior, gradients=True)
    )
    fit["lp"] = fit.log_lik.sum("row")
    assert "the sampler stored" in plain_note(bij.ij(fit, "a", model=other_prior, gradients=True))


def test_what_it_needs_is_named(model):
    fit = DATA.fit(800, 0)
    with pytest.raises(bij.InputError, match="needs the model"):
        bij.ij(fit, gradients=True)
    with pytest.raises(bij.InputError, match="no draws of u,"):
        bij.ij(fit.drop_vars("u"), model=model, gradients=True)


def test_mc_noise_advises_it_where_there_is_a_model(model):
    fit = DATA.fit(100, 0).isel(chain=[0, 1])

    def advised(**options):
        (warning,) = (each for each in bij.ij(fit, **options).warnings if "mc_noise" in each)
        return "gradients=True" in warning

    assert advised(model=model)
    assert not advised()


def test_a_normal_mean_has_exact_scores():
    """There b's is the quantity itself, and the derivative's noise is the same for all units."""
    draws = np.random.default_rng(0).normal(Y.mean(), 30**-0.5, (400, 1))
    blocks, centred = make_blocks([100] * 4, 400), draws - draws.mean()
    found = directions(30 * (draws - Y.mean()), centred / centred.std(), blocks)
    plain, z = block_parts(
        lambda at: -((Y - at) ** 2) / 2, draws, centred / centred.std(), found, blocks
    )
    total = centred.std() * (plain + z)[0].sum(axis=0)
    np.testing.assert_allclose(total - total.mean(), (Y - Y.mean()) / 30, atol=1e-6)


def test_a_control_variate_is_used_as_far_as_it_helps():
    blocks, design = make_blocks([100] * 4, 400), make_design(500)
    noise, other = np.random.default_rng(0).normal(size=(2, 40, 500))
    # The best amounts are 0, a half and 1. Each is a slope through 20,000 points.
    for z, best, gain in ((other, 0, 1), (other - noise, 0.5, 2), (0.1 * other - noise, 0.99, 101)):
        amounts, found = amounts_and_gain(noise, z, design, blocks)
        np.testing.assert_allclose(amounts, best, atol=4 / noise.size**0.5)
        assert found == pytest.approx(gain, rel=8 / noise.size**0.5)
