"""A Potential may be a part of the likelihood, and effects may reach it in many ways."""

import numpy as np
import pytest
import xarray as xr
from exact_fits import quiet_ij
from scipy.special import softmax
from scipy.stats import norm

import bayes_ij as bij

pm = pytest.importorskip("pymc")
RNG = np.random.default_rng(0)
GROUP, Y = np.arange(60) // 5, RNG.normal(1, 1, 60)
DUMMIES, ITEM = np.eye(12)[GROUP], np.arange(60) % 4


def draws(**values):
    return xr.Dataset(
        {k: (("chain", "draw", f"{k}_dim_0")[: v.ndim], v) for k, v in values.items()}
    )


def is_flagged(result):
    return result.summary()["flags"].str.contains("mismatch").all()


@pytest.mark.parametrize("summed", [False, True])
def test_censored_rows_in_a_potential(summed):
    seen, cut = Y[Y < 1.3], np.full((Y >= 1.3).sum(), 1.3)

    def terms(mu):
        return np.concatenate(
            [norm.logpdf(seen, mu[..., None]), norm.logsf(cut, mu[..., None])], -1
        )

    grid = np.linspace(0, 2, 1000)
    mu = RNG.choice(grid, (2, 300), p=softmax(terms(grid).sum(axis=1)))
    with pm.Model() as model:
        location = pm.Flat("mu")
        pm.Normal("y", location, 1, observed=seen)
        tail = pm.logcdf(pm.Normal.dist(-location, 1), -cut)
        pm.Potential("censored", tail.sum() if summed else tail)
    result = quiet_ij(draws(mu=mu), model=model)
    assert is_flagged(result) and "log_lik=['y', 'censored']" in result.warnings[0]
    whole = quiet_ij(draws(mu=mu), model=model, log_lik=["y", "censored"], combine="stack")
    assert not is_flagged(whole)
    np.testing.assert_allclose(whole.se, quiet_ij(draws(mu=mu), log_lik=terms(mu)).se)


def test_constraints_and_penalties_are_no_likelihood():
    with pm.Model() as model:
        u = pm.Normal("u", shape=12)
        pm.Potential("sum_to_zero", -(u.sum() ** 2))
        pm.Potential("bounded", pm.math.switch(u[0] < 100, 0, -np.inf))
        pm.Normal("y", u[GROUP], 1, observed=Y)
    effects = RNG.normal(Y @ DUMMIES / 6, 6**-0.5, (2, 300, 12))
    assert not any("Potential" in text for text in quiet_ij(draws(u=effects), model=model).warnings)


@pytest.mark.parametrize(
    ("effect", "is_understood"),
    [
        (lambda u, tau: (DUMMIES @ u) * tau, True),
        (lambda u, tau: (tau * (u - u.mean()))[GROUP], False),
        (lambda u, tau: DUMMIES @ (u - u.mean()) * tau, False),
    ],
)
def test_effects_are_never_dropped_from_groups_in_silence(effect, is_understood):
    with pm.Model() as model:
        tau, u = pm.HalfNormal("tau"), pm.Normal("u", shape=12)
        items = pm.Normal("item", 0, tau, shape=4)
        pm.Normal("y", effect(u, tau) + items[ITEM], 1, observed=Y)
    values = {"u": RNG.normal(size=(2, 60, 12)), "item": RNG.normal(size=(2, 60, 4))}
    fit = draws(tau=RNG.uniform(0.5, 1, (2, 60)), **values)
    if is_understood:
        assert "new groups of u, item" in " ".join(
            repr(quiet_ij(fit, model=model, groups="all")).split()
        )
    else:
        with pytest.raises(bij.InputError, match="several elements of u"):
            quiet_ij(fit, model=model, groups="all")
