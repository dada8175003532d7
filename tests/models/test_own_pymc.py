"""The weights of a PyMC model's refits reach the observations that `ij` means."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ij as bij
from bayes_ij.bridges.pymc.graphs import without_c_compiler
from bayes_ij.models import refit_pymc

Y = np.array([0.3, -1.2, 2.0, 0.7, 1.1, -0.4])
WEIGHTS = np.array([2.0, 0, 1, 3, 0.5, 4])
ROWS = list("abcdef")


@pytest.fixture
def pm():
    import pymc

    with without_c_compiler():
        yield pymc


def score(fit, weights):
    """The slope in mu, at 0, of the log density that a refit with these weights samples."""
    import cloudpickle

    model, name = cloudpickle.loads(fit._source.pickled)
    weights = np.array(weights, float)
    model.set_data(name, weights if fit.unit_of_row is None else weights[fit.unit_of_row])
    logp = model.compile_logp()
    point = model.initial_point()
    return (logp(point | {"mu": 1e-5}) - logp(point | {"mu": -1e-5})) / 2e-5


@pytest.mark.parametrize("kind", ["censored", "custom", "dims"])
def test_derived_distributions_are_weighted(pm, kind):
    scores = Y
    with pm.Model(coords={"row": ROWS}) as model:
        if kind == "censored":
            normal = pm.Normal.dist(pm.Flat("mu"))
            pm.Censored("y", normal, lower=None, upper=0.9, observed=np.minimum(Y, 0.9))
            scores = np.where(Y >= 0.9, stats.norm.pdf(0.9) / stats.norm.sf(0.9), Y)
        elif kind == "custom":

            def shifted(mu, size):
                return mu + pm.Normal.dist(size=size)

            pm.CustomDist("y", pm.Flat("mu"), dist=shifted, observed=Y)
        else:
            dims = pytest.importorskip("pymc.dims")
            seen = dims.Data("seen", Y, dims="row")
            dims.Normal("y", dims.Normal("mu", 0, 5), 1, observed=seen, dims="row")
    assert score(refit_pymc(model), WEIGHTS) == pytest.approx(WEIGHTS @ scores)


@pytest.mark.filterwarnings("ignore:Data in")
def test_imputed_outcomes_are_weighted_row_by_row(pm):
    first, second = Y.copy(), 2 * Y[::-1]
    first[[0, 2]] = second[[2, 5]] = np.nan
    with pm.Model() as model:
        mu = pm.Flat("mu")
        pm.Normal("first", mu, observed=first)
        pm.Normal("second", mu, observed=second)
    fit = refit_pymc(model, combine="sum", cluster=[0, 0, 1, 1, 2, 2])
    expected = np.repeat([2, 0, 3], 2) @ np.nansum([first, second], axis=0)
    assert score(fit, [2, 0, 3]) == pytest.approx(expected)


def test_summed_terms_and_clusters_are_matched_by_label(pm):
    cells = Y.reshape(2, 3)
    with pm.Model(coords={"firm": ["a", "b"], "year": [7, 8, 9]}) as model:
        mu = pm.Flat("mu")
        pm.Data("era", [0, 1, 1], dims="year")
        pm.Normal("y", mu, observed=cells, dims=("firm", "year"))
        pm.Normal("z", mu, observed=cells.T**2, dims=("year", "firm"))
    assert score(refit_pymc(model, combine="sum"), WEIGHTS) == pytest.approx(WEIGHTS @ (Y + Y**2))
    for cluster in ("era", pd.Series([1, 1, 0], pd.Index([9, 8, 7], name="year"))):
        fit = refit_pymc(model, combine="sum", cluster=cluster)
        assert score(fit, [3, 0]) == pytest.approx(3 * (cells + cells**2)[:, 0].sum())


def test_refits_ask_for_the_order_of_stacking_and_name_a_joint_term(pm, recwarn):
    with pm.Model() as model:
        mu = pm.Flat("mu")
        pm.Normal("y", mu, observed=Y[:2])
        pm.Normal("z", mu, observed=Y[2:])
    cluster = [0, 0, 0, 1, 1, 1]
    fit = refit_pymc(model, combine="stack", log_lik=["z", "y"], cluster=cluster)
    assert score(fit, [1, 0]) == pytest.approx(Y[2:5].sum())
    assert not [each for each in recwarn if each.category is bij.IJWarning]
    with pytest.warns(bij.IJWarning, match=r"by position.*log_lik=\['y', 'z'\]"):
        refit_pymc(model, combine="stack", cluster=cluster)
    with model:
        pm.MvNormal("series", mu * np.ones(6), np.eye(6), observed=Y)
    with pytest.warns(bij.IJWarning, match="joint density: series"):
        refit_pymc(model, combine="stack")


def test_a_series_from_a_sorted_table_still_goes_by_position(pm):
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), observed=Y)
    with pytest.warns(bij.IJWarning, match="matched by position"):
        fit = refit_pymc(model, cluster=pd.Series([0, 0, 1, 1, 1, 1], [5, 3, 1, 0, 2, 4]))
    assert score(fit, [1, 0]) == pytest.approx(Y[:2].sum())


@pytest.mark.parametrize("options", [{"combine": "sum"}, {"combine": "stack", "cluster": "firm"}])
def test_a_refusal_comes_without_doubts(pm, recwarn, options):
    with pm.Model() as model:
        mu = pm.Flat("mu")
        pm.Normal("y", mu, observed=Y)
        pm.MvNormal("series", mu * np.ones(6), np.eye(6), observed=Y)
    with pytest.raises(bij.InputError):
        refit_pymc(model, **options)
    assert not [each for each in recwarn if each.category is bij.IJWarning]
