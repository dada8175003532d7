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
