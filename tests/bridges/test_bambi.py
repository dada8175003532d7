"""A Bambi model gives the log-likelihood that Bambi itself stores."""

import numpy as np
import pandas as pd
import pytest
from one_fit import columns

import bayes_ij as bij

N = 30
_rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": _rng.normal(3, 1, N),
        "kind": np.resize(["a", "b", "c", "c"], N),
        "g": np.repeat(list("vwxyz"), 6),
        "y": _rng.normal(size=N),
        "won": _rng.integers(2, size=N),
    }
)


@pytest.fixture(autouse=True)
def _uncompiled():
    from bayes_ij.bridges.pymc.graphs import without_c_compiler

    with without_c_compiler():
        yield


def test_gradients_follow_the_priors_of_correlated_terms():
    import bambi

    model = bambi.Model("y ~ x + (0 + kind | g)", DATA)
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    fit = model.fit(20, 10, chains=2, cores=1, random_seed=1, **quiet)
    with pytest.warns(bij.IJWarning):
        notes = bij.ij(fit, "x", model=model, groups="g", gradients=True).notes
    (note,) = (each for each in notes if "gradients" in each)
    assert "divide the scores' noise" in note


def fitted(model):
    import pymc as pm

    model.build()
    step = pm.Metropolis(model=model.backend.model)
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return model.fit(15, 5, chains=2, cores=1, step=step, random_seed=1, **quiet)


@pytest.mark.parametrize(
    ("formulas", "family", "aliases"),
    [
        (["y ~ x + kind", "sigma ~ x"], "gaussian", None),
        (["won ~ x + C(y > 0)"], "bernoulli", None),
        (["kind ~ x + g"], "categorical", None),
        (["y ~ x + (kind | g)"], "gaussian", {"1|g": "u", "sigma": "s", "Intercept": "a"}),
    ],
)
def test_a_bambi_model_gives_what_bambi_stores(formulas, family, aliases):
    import bambi

    def specified(data=DATA):
        model = bambi.Model(bambi.Formula(*formulas), data, family=family)
        model.set_alias(aliases or {})
        return model

    model = specified()
    fit = fitted(model)
    stored = columns(model.compute_log_likelihood(fit, inplace=False))
    assert "log_likelihood" not in fit
    np.testing.assert_allclose(columns(fit, model=model), stored, rtol=1e-9)
    if aliases:
        # As after loading a saved fit, when the model has only been specified again.
        again = specified()
        np.testing.assert_allclose(columns(fit, model=again), stored, rtol=1e-9)
        assert not again.built
        with pytest.raises(bij.InputError, match="data differ"):
            bij.ij(fit, model=specified(DATA.assign(y=-DATA.y)))


def test_a_two_level_text_predictor_and_a_column_of_the_models_own_data():
    import bambi

    data = DATA.assign(arm=np.where(DATA.x > 3, "drug", "placebo"))
    model = bambi.Model("y ~ arm + x", data)
    fit = fitted(model)
    stored = model.compute_log_likelihood(fit, inplace=False)
    with pytest.warns(bij.IJWarning):
        found = bij.ij(fit, model=model, cluster="g")
        np.testing.assert_allclose(found.se, bij.ij(stored, cluster=data["g"].to_numpy()).se)


@pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")
def test_effects_are_the_averages_of_the_models_own_formula():
    import bambi

    data = DATA.assign(treated=np.arange(N) % 2, x=np.r_[np.nan, DATA.x[1:]])
    model = bambi.Model("won ~ treated + x + kind + (1 | g)", data, family="bernoulli", dropna=True)
    fit = fitted(model)
    shared = "Intercept + `1|g`[g] + posterior.x * data.x"
    kinds = 'posterior.kind[b] * (data.kind == "b") + posterior.kind[c] * (data.kind == "c")'
    own = "posterior.treated * data.treated"
    risk = f"inv_logit({shared} + {kinds} + {own})"
    by_hand = {
        "difference": f"inv_logit({shared} + {kinds} + posterior.treated)"
        f" - inv_logit({shared} + {kinds})",
        "slope": f"posterior.x * {risk} * (1 - {risk}) where data.treated == 1",
        "b": f"inv_logit({shared} + {own} + posterior.kind[b]) - inv_logit({shared} + {own})",
    }
    found = bij.summary(fit, model=model, effects=["treated", "x where data.treated == 1", "kind"])
    expected = bij.summary(fit, model=model, averages=by_hand)
    assert list(found.index[[0, 2, 3]]) == [
        "effect(treated)",
        "effect(kind)[b - a]",
        "effect(kind)[c - a]",
    ]
    np.testing.assert_allclose(found[["mean", "ij_se"]][:3], expected[["mean", "ij_se"]], rtol=1e-5)
    with pytest.raises(bij.InputError, match="no predictor"):
        bij.ij(fit, model=model, effects="y")
