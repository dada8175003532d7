"""Equality with a log prior written by hand needs no posterior, so most draws are the prior's."""

import numpy as np
import pytest
import xarray as xr
from exact_fits import quiet_ij
from group_fits import (
    N_ITEMS,
    N_ROOMS,
    N_SCHOOLS,
    SCHOOL_OF_ROOM,
    assert_factor,
    by_school,
    found,
    pupils,
    seen,
)
from scipy import stats

import bayes_ij as bij

DATA = pupils()
Y, X, SCHOOL, ROOM, ITEM = (DATA[name].to_numpy() for name in DATA)
# Not in sorted order.
NAMES = np.array(["fir", "ash", "oak", "elm", "yew", "bay"])


@pytest.fixture(scope="module")
def pm():
    import pymc
    import pytensor

    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield pymc


def drawn(pm, model):
    variables = [*model.free_RVs, *model.deterministics]
    values = pm.draw(variables, 6, random_seed=0, mode="FAST_COMPILE")
    return xr.Dataset(
        {
            v.name: (["chain", "draw", *(f"{v.name}_dim_{a}" for a in range(v.ndim))], each[None])
            for v, each in zip(variables, values, strict=True)
        }
    )


def test_a_sampled_fit_with_named_groups(pm):
    with pm.Model(coords={"school": NAMES}) as model:
        index = pm.Data("school_index", SCHOOL)
        mu, tau = pm.Normal("mu"), pm.HalfNormal("tau")
        alpha = pm.Deterministic("alpha", mu + tau * pm.Normal("z", dims="school"), dims="school")
        pm.Normal("y", alpha[index] + pm.Normal("slope") * X, 1.5, observed=Y)
        trace = pm.sample(
            60, tune=0, chains=2, cores=1, step=pm.Metropolis(scaling=0.3), random_seed=0,
            progressbar=False, compute_convergence_checks=False,
        )  # fmt: skip
    by_hand = stats.norm.logpdf(trace["posterior"]["z"].values)[..., NAMES.argsort()]
    for name in ("school", "all", "alpha", ["z"]):
        groups = found(trace, name, model=model)
        assert_factor(*groups.factors, NAMES[SCHOOL], by_hand)
    assert (groups.new, set(groups.own_effects)) == (("school",), {"z", "alpha"})
    assert 'bij.ij(fit, model=model, groups="school")' in seen(trace, model=model).advice
    ours = quiet_ij(trace, "mu", model=model, groups="school_index")
    theirs = quiet_ij(trace, "mu", model=model, cluster=NAMES[SCHOOL], cluster_log_prior=by_hand)
    assert ours.se["mu"] == pytest.approx(theirs.se["mu"])

    with model:
        pm.compute_log_likelihood(trace, progressbar=False)
        assert_factor(*found(trace, "school", model=model).factors, NAMES[SCHOOL], by_hand)
        pm.set_data({"school_index": SCHOOL[::-1]})
    with pytest.raises(bij.InputError, match=r"model that was fitted|data that were fitted"):
        found(trace, "school", model=model)


def test_centred_nesting_and_a_crossed_factor_of_another_family(pm):
    with pm.Model() as model:
        scale = pm.HalfNormal("scale", shape=3)
        school = pm.Normal("school", 0, scale[0], shape=N_SCHOOLS)
        room = pm.Normal("room", school[SCHOOL_OF_ROOM], scale[1], shape=N_ROOMS)
        item = pm.StudentT("item", nu=4, sigma=scale[2], shape=N_ITEMS)
        pm.Normal("y", room[ROOM] + np.eye(N_ITEMS)[ITEM] @ item, observed=Y)
    draws = drawn(pm, model)
    scale = draws["scale"].values[..., None]
    rooms = stats.norm.logpdf(
        draws["room"].values, draws["school"].values[..., SCHOOL_OF_ROOM], scale[:, :, 1]
    )
    schools = stats.norm.logpdf(draws["school"].values, 0, scale[:, :, 0]) + by_school(rooms)
    first, second = found(draws, "all", model=model).factors
    assert_factor(first, SCHOOL, schools)
    assert_factor(second, ITEM, stats.t.logpdf(draws["item"].values, 4, 0, scale[:, :, 2]))
    assert found(draws, "school", model=model).fixed == ("item",)


@pytest.mark.parametrize("centred", [True, False])
def test_correlated_slopes(pm, centred):
    with pm.Model(coords={"school": range(N_SCHOOLS)}) as model:
        root, _, _ = pm.LKJCholeskyCov("packed", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
        if centred:
            effects = pm.MvNormal("b", np.zeros(2), chol=root, shape=(N_SCHOOLS, 2))
        else:
            effects = pm.math.dot(root, pm.Normal("b", shape=(2, N_SCHOOLS))).T
        pm.Normal("y", effects[SCHOOL, 0] + effects[SCHOOL, 1] * X, observed=Y)
    draws = drawn(pm, model)
    by_hand = stats.norm.logpdf(draws["b"].values).sum(axis=2)
    if centred:
        roots = [np.array([[a, 0], [b, c]]) for a, b, c in draws["packed"].values[0]]
        pairs = zip(draws["b"].values[0], roots, strict=True)
        by_hand = [stats.multivariate_normal(cov=root @ root.T).logpdf(b) for b, root in pairs]
    assert_factor(*found(draws, "all", model=model).factors, SCHOOL, by_hand)


def test_a_slope_alone_finds_the_rows_where_its_predictor_is_zero(pm):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", 0, pm.HalfNormal("tau"), shape=6)[SCHOOL] * X, observed=Y)
    draws = drawn(pm, model)
    by_hand = stats.norm.logpdf(draws["b"].values, 0, draws["tau"].values[..., None])
    assert (X == 0).any()
    assert_factor(*found(draws, "b", model=model).factors, SCHOOL, by_hand)


def test_groups_along_an_axis_of_the_data(pm):
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, pm.HalfNormal("beta"), shape=4)
        pm.Poisson("y", rate[:, None], observed=np.arange(12).reshape(4, 3))
    draws = drawn(pm, model)
    by_hand = stats.gamma.logpdf(draws["rate"].values, 2, scale=1 / draws["beta"].values[..., None])
    assert_factor(*found(draws, "all", model=model).factors, np.arange(12) // 3, by_hand)


def test_coefficients_and_unpooled_effects_are_no_groups(pm):
    with pm.Model() as model:
        shrunk = pm.Normal("beta", 0, pm.HalfNormal("tau"), shape=4)
        mean = np.vander(X, 4) @ shrunk + pm.Normal("a", 0, 10, shape=N_SCHOOLS)[SCHOOL]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=Y)
    draws = drawn(pm, model)
    assert seen(draws, model=model) is None
    with pytest.raises(bij.InputError, match="no effects have a prior that is learnt"):
        found(draws, "all", model=model)


def _summing_to_zero(pm, tau):
    return pm.ZeroSumNormal("a", tau, shape=N_SCHOOLS)[SCHOOL]


def _home_and_away(pm, tau):
    strength = pm.Normal("a", 0, tau, shape=N_SCHOOLS)
    return strength[SCHOOL] - strength[ITEM]


def _with_a_potential(pm, tau):
    effects = pm.Normal("a", 0, tau, shape=N_SCHOOLS)
    pm.Potential("tied", -(effects.sum() ** 2))
    return effects[SCHOOL]


def _in_one_arm(pm, tau):
    return pm.math.switch(X > 0, pm.Normal("a", 0, tau, shape=N_SCHOOLS)[SCHOOL], 0)


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        (_summing_to_zero, r"joint prior \(ZeroSumNormal\)"),
        (_home_and_away, "several elements of a"),
        (_with_a_potential, "Potential tied"),
        (_in_one_arm, "in no group of a"),
    ],
)
def test_other_forms_are_seen_and_refused_by_name(pm, effects, message):
    with pm.Model() as model:
        pm.Normal("y", effects(pm, pm.HalfNormal("tau")), observed=Y)
    draws = drawn(pm, model)
    assert seen(draws, model=model).factors == ("a",)
    with pytest.raises(bij.InputError, match=f"{message}.*cluster_log_prior="):
        found(draws, "a", model=model)


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
def test_imputed_outcomes_are_in_no_group(pm):
    observed = ~np.isin(np.arange(len(Y)), [3, 9])
    with pm.Model() as model:
        effects = pm.Normal("a", 0, pm.HalfNormal("tau"), shape=N_SCHOOLS)
        pm.Normal("y", effects[SCHOOL], observed=np.where(observed, Y, np.nan))
    draws = drawn(pm, model)
    by_hand = stats.norm.logpdf(draws["a"].values, 0, draws["tau"].values[..., None])
    assert_factor(*found(draws, "all", model=model).factors, SCHOOL[observed], by_hand)


def test_a_likelihood_that_is_a_potential(pm):
    template = bij.models.template("poisson_re")
    data = template.simulate(30, n_groups=4)
    model = template.pymc_model(data)
    rates = np.random.default_rng(0).gamma(25, 0.4, (1, 6, 4))
    draws = {"gamma": np.ones((1, 6)), "lambda": rates}
    draws["log_lik"] = stats.poisson.logpmf(data.y, np.e * rates[..., data.group - 1])
    by_hand = stats.gamma.logpdf(rates, 25, scale=0.4)
    assert_factor(*found(draws, "lambda", model=model).factors, data.group, by_hand)


def test_an_effect_for_each_condition_makes_no_groups_of_the_conditions(pm):
    with pm.Model() as model:
        z = pm.Normal("z", shape=(N_SCHOOLS, N_ITEMS))
        effects = pm.Normal("mean", shape=N_ITEMS) + pm.HalfNormal("sd", shape=N_ITEMS) * z
        pm.Normal("y", effects[SCHOOL, ITEM], observed=Y)
    draws = drawn(pm, model)
    groups = found(draws, "all", model=model)
    assert_factor(*groups.factors, SCHOOL, stats.norm.logpdf(draws["z"]).sum(axis=-1))
    assert groups.fixed == ()
