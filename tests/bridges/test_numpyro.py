"""A NumPyro model gives what scipy does, and what the same model in PyMC does."""

from functools import partial

import arviz as az
import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
import xarray as xr
from numpyro import distributions as dist
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import LocScaleReparam
from one_fit import columns
from scipy import stats

import bayes_ij as bij
from bayes_ij.bridges.choice import bridge_to
from bayes_ij.bridges.numpyro.bridge import groups_of
from bayes_ij.core.design import make_design
from bayes_ij.io.log_lik import tiling
from bayes_ij.io.opening import open_fit
from bayes_ij.posterior.groups.new_groups import new_groups

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")
_rng = np.random.default_rng(0)
N, G = 120, 15
SCHOOL, X = _rng.permutation(np.arange(N) % G), _rng.normal(size=N)
Y = 1 + X + _rng.normal(size=G)[SCHOOL] + (0.5 + np.abs(X)) * _rng.normal(size=N)


def multilevel(x, school, y=None):
    a, b = sample("a", dist.Normal(0, 5)), sample("b", dist.Normal(0, 5))
    tau, sigma = sample("tau", dist.HalfNormal(2)), sample("sigma", dist.HalfNormal(2))
    with plate("schools", G):
        u = numpyro.deterministic("u", tau * sample("z", dist.Normal()))
    with plate("pupils", len(x)):
        mu = numpyro.deterministic("mu", a + b * x + u[school])
        sample("y", dist.Normal(mu, sigma), obs=y)


def run(model, *arguments, draws=500, **keywords):
    settings = {"num_warmup": 300, "num_samples": draws, "num_chains": 2, "progress_bar": False}
    mcmc = MCMC(NUTS(model), chain_method="vectorized", **settings)
    mcmc.run(jax.random.key(0), *arguments, **keywords)
    return mcmc


@pytest.fixture(scope="module")
def mcmc():
    return run(multilevel, X, SCHOOL, y=Y)


def some_draws(**shapes):
    """Not a posterior: for what holds at any values."""
    rng, variables = np.random.default_rng(1), {}
    for name, shape in shapes.items():
        dims = ("chain", "draw", *(f"{name}_dim_{axis}" for axis in range(len(shape))))
        variables[name] = (dims, rng.uniform(0.5, 1.5, (2, 10, *shape)))
    return xr.Dataset(variables)


def flat(draws, name):
    return draws[name].to_numpy().reshape(20, -1)


def test_a_run_needs_nothing_else(mcmc):
    draws = {name: np.asarray(v, float) for name, v in mcmc.get_samples().items()}
    log_lik = stats.norm.logpdf(Y, draws["mu"], draws["sigma"][:, None])
    expected = bij.ij({"b": draws["b"]}, log_lik=log_lik).se["b"]
    result = bij.ij(mcmc)
    assert result.se["b"] == pytest.approx(expected, rel=1e-4)
    assert "mu[0]" not in result.se.index
    assert any('model=model, groups="schools"' in each for each in result.warnings)
    assert not any(each.startswith(("mismatch", "The model is not")) for each in result.warnings)
    assert bij.ij(mcmc, model=multilevel).summary().equals(result.summary())
    by_name, by_value = (bij.ij(mcmc, "b", cluster=each) for each in ("school", SCHOOL))
    assert by_name.se.equals(by_value.se)


@pytest.mark.parametrize("options", [{}, {"groups": "schools"}], ids=str)
@pytest.mark.parametrize("gradients", [False, True])
def test_the_same_model_in_pymc_gives_the_same_errors(mcmc, options, gradients):
    import pymc as pm

    with pm.Model(coords={"schools": range(G)}) as model:
        a, b = pm.Normal("a", 0, 5), pm.Normal("b", 0, 5)
        tau, sigma = pm.HalfNormal("tau", 2), pm.HalfNormal("sigma", 2)
        u = pm.Deterministic("u", tau * pm.Normal("z", dims="schools"), dims="schools")
        pm.Normal("y", a + b * X + u[SCHOOL], sigma, observed=Y)
    with open_fit(groups_of(mcmc), model=bridge_to(None, mcmc)) as fit:
        posterior = fit.posterior.drop_vars("mu").astype(float)
        stats_group = fit.groups["sample_stats"]
    same = {"posterior": posterior, "sample_stats": stats_group}
    ours, theirs = (
        bij.ij(data, ["a", "b", "tau", "sigma"], model=given, gradients=gradients, **options)
        for data, given in ((mcmc, multilevel), (same, model))
    )
    assert any("divide the scores' noise" in note for note in theirs.notes) == gradients
    assert not any("leave the noise" in note for note in (*ours.notes, *theirs.notes))
    errors = ["ij_se", "robust_se", "total_se", "total_df"]
    pd.testing.assert_frame_equal(ours.summary()[errors], theirs.summary()[errors], rtol=2e-3)


def test_a_converted_fit_takes_the_model_with_its_arguments(mcmc):
    fit, expected = az.from_numpyro(mcmc), bij.ij(mcmc, "a", groups="schools").se
    for model in (mcmc, partial(multilevel, X, SCHOOL, y=Y)):
        assert bij.ij(fit, "a", model=model, groups="u").se.item() == pytest.approx(
            expected.item(), rel=1e-4
        )
    with pytest.raises(bij.InputError, match="needs its arguments"):
        bij.ij(fit, model=multilevel)
    with pytest.raises(bij.InputError, match="data differ"):
        bij.ij(fit, model=partial(multilevel, X, SCHOOL, y=Y[::-1]))


def test_other_data_than_the_runs_are_noticed(mcmc):
    result = bij.ij(mcmc, "b", model=lambda: multilevel(X[::-1], SCHOOL, Y))
    assert any("not the one that was sampled" in each for each in result.warnings)


def test_tiles_scales_masks_and_several_sites(monkeypatch):
    size = 2500
    rng = np.random.default_rng(2)
    y, counts = rng.normal(size=size), rng.poisson(1, (7, 3))
    weights, seen = rng.uniform(1, 2, size), rng.random(size) < 0.9

    def model():
        mu = sample("mu", dist.HalfNormal())
        with plate("rows", size), handlers.scale(scale=weights), handlers.mask(mask=seen):
            sample("y", dist.Normal(mu), obs=np.where(seen, y, np.nan))
        sample("counts", dist.Poisson(mu), obs=counts)
        sample("unused", dist.Normal(mu).mask(False), obs=y)

    monkeypatch.setattr(tiling, "WINDOW_BYTES", 8 * 20 * 700)
    draws = some_draws(mu=())
    first = stats.norm.logpdf(y[seen], flat(draws, "mu"))
    second = stats.poisson.logpmf(counts.ravel(), flat(draws, "mu"))
    close = partial(np.testing.assert_allclose, rtol=1e-5, atol=1e-5)
    close(columns(draws, model, combine="stack"), np.hstack([first * weights[seen], second]))
    close(columns(draws, model, log_lik="unscaled/y"), first)
    # Labels may be given for all rows, also the masked ones.
    site = np.arange(size) % 9
    result = bij.ij(draws, model=model, log_lik="y", cluster=site)
    expected = bij.ij(draws, log_lik=(first * weights[seen]).reshape(2, 10, -1), cluster=site[seen])
    close(result.se, expected.se, rtol=1e-3)
    assert any("has a scale" in note for note in result.notes)


def test_a_stored_log_likelihood_without_its_scale_is_not_used():
    def model():
        with handlers.scale(scale=3.0):
            sample("y", dist.Normal(sample("mu", dist.Normal())), obs=Y)

    draws = some_draws(mu=())
    unscaled = stats.norm.logpdf(Y, flat(draws, "mu"))
    stored = xr.Dataset({"y": (("chain", "draw", "row"), unscaled.reshape(2, 10, N))})
    found = columns({"posterior": draws, "log_likelihood": stored}, model)
    np.testing.assert_allclose(found, 3 * unscaled, rtol=1e-5)


def test_a_factor_may_be_likelihood():
    def model():
        mu = sample("mu", dist.Normal())
        sample("y", dist.Normal(mu), obs=Y[:100])
        numpyro.factor("censored", jax.scipy.stats.norm.logcdf(mu - Y[100:]))

    draws = some_draws(mu=())
    assert any("site censored may be" in each for each in bij.ij(draws, model=model).warnings)
    found = columns(draws, model, log_lik=["y", "censored"], combine="stack")
    expected = stats.norm.logcdf(flat(draws, "mu") - Y[100:])
    # Single precision rounds the probability, so its log has an absolute error.
    np.testing.assert_allclose(found[:, 100:], expected, rtol=1e-5, atol=1e-6)


def test_a_factor_that_is_named_without_its_scale_is_no_prior():
    def model():
        tau = sample("tau", dist.HalfNormal())
        with plate("schools", G):
            u = sample("u", dist.Normal(0, tau))
        with handlers.scale(scale=2.0):
            numpyro.factor("terms", dist.Normal(u[SCHOOL]).log_prob(Y))

    draws = some_draws(tau=(), u=(G,))
    with open_fit(draws, model=bridge_to(model), log_lik="unscaled/terms") as fit:
        prior = new_groups(fit, "schools").log_prior(fit, make_design(N, SCHOOL))
    assert not any("as prior" in note for note in fit.remarks.notes)
    expected = stats.norm.logpdf(flat(draws, "u"), 0, flat(draws, "tau"))
    np.testing.assert_allclose(prior, expected, rtol=1e-5)


def test_what_cannot_be_used_is_refused():
    def subsampled():
        with plate("rows", N, subsample_size=10) as rows:
            sample("y", dist.Normal(sample("mu", dist.Normal())), obs=jax.numpy.asarray(Y)[rows])

    with pytest.raises(bij.InputError, match="subsample_size"):
        bij.ij(some_draws(mu=(10,)), model=subsampled)
    draws = some_draws(a=(), b=(), tau=(), sigma=(), z=(G,))
    with pytest.raises(bij.InputError, match=r"no draws of y.*its outcome"):
        bij.ij(draws, model=partial(multilevel, X, SCHOOL))
    with pytest.raises(bij.InputError, match="no draws of z"):
        bij.ij(draws.drop_vars("z"), model=partial(multilevel, X, SCHOOL, Y))
    with pytest.raises(bij.InputError, match=r"run\(\)"):
        bij.ij(MCMC(NUTS(multilevel), num_warmup=1, num_samples=1))


def groups_in(draws, model, name):
    with open_fit(draws, model=bridge_to(model)) as fit:
        found = new_groups(fit, name)
        (factor,) = found.factors
        return found, factor.values, found.log_prior(fit, make_design(N, factor.values))


def test_nested_plates_and_effects_without_a_plate():
    district = np.arange(G) % 5

    def model():
        tau = sample("tau", dist.HalfNormal())
        with plate("districts", 5):
            d = sample("d", dist.Normal(0, tau))
        u = sample("u", dist.Normal(d[district], 2).to_event(1))
        sample("y", dist.Normal(u[SCHOOL]), obs=Y)

    draws = some_draws(tau=(), d=(5,), u=(G,))
    found, values, prior = groups_in(draws, model, "all")
    assert found.new == ("districts", "u")
    np.testing.assert_array_equal(values, district[SCHOOL])
    inner = stats.norm.logpdf(flat(draws, "u"), flat(draws, "d")[:, district], 2)
    outer = stats.norm.logpdf(flat(draws, "d"), 0, flat(draws, "tau"))
    np.testing.assert_allclose(prior, outer + inner @ np.eye(5)[district], rtol=1e-5)


def test_a_reparameterised_effect_is_pooled_and_a_fixed_one_is_not():
    @handlers.reparam(config={"u": LocScaleReparam(0)})
    def model():
        tau, kind = sample("tau", dist.HalfNormal()), sample("kind", dist.Normal().expand([4]))
        with plate("schools", G):
            u = sample("u", dist.Normal(0, tau))
        sample("y", dist.Normal(u[SCHOOL] + kind[np.arange(N) % 4]), obs=Y)

    draws = some_draws(tau=(), kind=(4,), u_decentered=(G,), u=(G,))
    found, values, prior = groups_in(draws, model, "all")
    assert (found.new, found.own_effects) == (("schools",), ("u_decentered", "u"))
    np.testing.assert_array_equal(values, SCHOOL)
    np.testing.assert_allclose(prior, stats.norm.logpdf(flat(draws, "u_decentered")), rtol=1e-5)


def test_discrete_parameters_get_the_plain_scores():
    def model():
        shift = sample("shift", dist.Bernoulli(0.5))
        sample("y", dist.Normal(sample("mu", dist.Normal()) + shift), obs=Y)

    draws = some_draws(mu=(), shift=())
    draws["shift"] = (draws["shift"] > 1).astype(int)
    notes = bij.ij(draws, model=model, gradients=True).notes
    assert any("discrete parameters" in note for note in notes)


@pytest.mark.parametrize("centre", [2010.0, 50_000.0])
def test_single_precision_does_not_bias_the_gradients(centre):
    def model():
        sample("y", dist.Normal(sample("a", dist.Normal(centre, 1e4))), obs=centre + Y)

    rng = np.random.default_rng(0)
    draws = rng.normal(centre + Y.mean(), N**-0.5, (4, 500)).astype(np.float32)
    result = bij.ij(xr.Dataset({"a": (("chain", "draw"), draws)}), model=model, gradients=True)
    assert any("divide the scores' noise" in note for note in result.notes)
    row = result.summary().loc["a"]
    assert abs(row.ij_se_debiased - Y.std(ddof=1) / N**0.5) < 4 * row.ij_se_mcse


def test_a_simplex_an_imputed_outcome_and_another_prior():
    seen = np.arange(N) % 10 > 0

    def model(sd=5.0):
        weights, b = sample("w", dist.Dirichlet(np.ones(3))), sample("b", dist.Normal(0, sd))
        with plate("rows", N):
            sample("y", dist.Normal(weights[0] + b * X), obs=Y, obs_mask=seen)

    mcmc = run(model, draws=100)
    result = bij.ij(mcmc)
    assert result.n_units == seen.sum()
    assert set(result.se.index) == {"b", "w[0]", "w[1]", "w[2]"}
    assert not any("not the one" in each for each in result.warnings)
    other = bij.ij(mcmc, model=partial(model, sd=0.1), gradients=True)
    assert any("the plain ones" in note for note in other.notes)


def test_a_scan_that_is_conditioned_on_its_data():
    def model():
        rho = sample("rho", dist.Normal())

        def step(last, _):
            y = sample("y", dist.Normal(rho * last))
            return y, None

        with handlers.condition(data={"y": jax.numpy.asarray(Y[1:])}):
            scan(step, Y[0], None, length=N - 1)

    draws = some_draws(rho=())
    expected = stats.norm.logpdf(Y[1:], flat(draws, "rho") * Y[:-1])
    np.testing.assert_allclose(columns(draws, model), expected, rtol=1e-5)


def test_groups_by_the_fits_own_dimension_or_by_the_plate(mcmc):
    fit = az.from_numpyro(mcmc, dims={"z": ["school"], "u": ["school"]})
    by_dimension, by_plate = (bij.ij(fit, "a", model=mcmc, groups=g) for g in ("school", "schools"))
    assert by_dimension.se.equals(by_plate.se)
