"""A PyMC model must be the one that gave the draws."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from one_fit import columns
from scipy import stats

import bayes_ij as bij
from bayes_ij.bridges.pymc.graphs import without_c_compiler

N = 20
_rng = np.random.default_rng(0)
X, Y = _rng.normal(size=(2, N))
B, SIGMA = _rng.normal(0, 0.3, (2, 30)), _rng.lognormal(0, 0.2, (2, 30))
GRID = ("chain", "draw")
MEAN = B[..., None] * X
LOG_LIK = stats.norm.logpdf(Y, MEAN, SIGMA[..., None])
LP = LOG_LIK.sum(axis=2) + stats.norm.logpdf(B) + stats.halfnorm.logpdf(SIGMA) + np.log(SIGMA)


@pytest.fixture
def pm():
    import pymc

    with without_c_compiler():
        yield pymc


def regression(pm, x=X, y=Y, prior_sd=1, as_data=True, **options):
    with pm.Model() as model:
        x, y = (pm.Data("x", x), pm.Data("seen", y)) if as_data else (x, y)
        mean = pm.Deterministic("mean", pm.Normal("b", 0, prior_sd) * x)
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y, **options)
    return model


def saved(mean=False, **statistics):
    """A fit without its data, as nutpie saves it."""
    posterior = xr.Dataset({"b": (GRID, B), "sigma": (GRID, SIGMA)})
    return {
        "posterior": posterior.assign(mean=((*GRID, "row"), MEAN)) if mean else posterior,
        "sample_stats": xr.Dataset({name: (GRID, values) for name, values in statistics.items()}),
    }


def doubts(fit, model):
    return [text for text in bij.ij(fit, model=model).warnings if "that was sampled" in text]


@pytest.mark.parametrize(
    "fit",
    [
        saved(logp=LP, index_in_trajectory=LP),
        saved(lp=-LP),
        saved(lp=LP + 7),
        saved(lp=LP.astype(np.float32)),
        saved(lp=LP[::-1]),
        saved(lp=LP * 2, accept=LP),
        saved(mean=True),
    ],
)
def test_the_fitted_model_passes_whatever_the_sampler_stores(pm, fit):
    assert not doubts(fit, regression(pm))


@pytest.mark.parametrize("fit", [saved(logp=LP, index_in_trajectory=LP), saved(mean=True)])
@pytest.mark.parametrize("data", [{"x": X[:5], "y": Y[:5]}, {"x": 9 * X}])
def test_changed_data_are_refused_where_none_are_stored(pm, fit, data):
    with pytest.raises(bij.InputError, match=r"differ from those that were fitted.*pm\.set_data"):
        bij.ij(fit, model=regression(pm, **data))


@pytest.mark.parametrize(
    "change", [{"prior_sd": 2}, {"x": 9 * X, "as_data": False}, {"y": Y + (np.arange(N) == 3)}]
)
def test_another_density_that_may_be_harmless_is_doubted(pm, change):
    assert doubts(saved(lp=LP), regression(pm, **change))


def test_minibatches_are_refused(pm):
    with pm.Model() as batched:
        x, y = pm.Minibatch(X, Y, batch_size=5)
        pm.Normal("y", pm.Normal("b") * x, pm.HalfNormal("sigma"), observed=y, total_size=N)
    stored = saved() | {"log_likelihood": xr.Dataset({"y": ((*GRID, "row"), LOG_LIK)})}
    for model, cause in [(batched, "pm.Minibatch"), (regression(pm, total_size=99), "total_size")]:
        for fit in (saved(), stored):
            with pytest.raises(bij.InputError, match=cause):
                bij.ij(fit, model=model)
        with pytest.raises(bij.InputError, match=cause):
            bij.models.refit_pymc(model)
    whole = columns(saved(), model=regression(pm, total_size=N))
    np.testing.assert_allclose(whole, LOG_LIK.reshape(-1, N))


@pytest.mark.filterwarnings("ignore:Data in")
def test_a_model_shows_which_rows_were_imputed(pm):
    first, second = Y.copy(), X.copy()
    first[[0, 5]] = second[[5, 9]] = np.nan
    with pm.Model(coords={"row": [f"r{n}" for n in range(N)]}) as model:
        b = pm.Normal("b")
        pm.Normal("first", b, observed=first, dims="row")
        pm.Normal("second", b, observed=second, dims="row")
    both = np.nansum([stats.norm.logpdf(v, B.reshape(-1, 1)) for v in (first, second)], axis=0)
    np.testing.assert_allclose(columns(saved(), model=model, combine="sum"), np.delete(both, 5, 1))
    site = pd.Series(np.arange(N) // 5, model.coords["row"])[::-1]
    result = bij.ij(saved(), "b", model=model, combine="sum", cluster=site)
    scores = [np.cov(B.ravel(), cells.sum(axis=1))[0, 1] for cells in np.split(both, 4, axis=1)]
    assert result.se["b"] == pytest.approx(2 * np.std(scores, ddof=1))
