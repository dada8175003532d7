import warnings

import numpy as np
import pytest
from exact_fits import quiet_ij
from group_fits import SCHOOL_OF_ROOM, assert_factor, by_school, found, pupils, seen
from scipy import stats

import bayes_ij as bij

DATA = pupils().assign(arm=lambda rows: np.array(["a", "b", "c"])[np.arange(len(rows)) % 3])


@pytest.fixture(scope="module")
def bmb():
    import bambi
    import pytensor

    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield bambi


def sampled(model, **options):
    """A few steps, since equality with a log prior written by hand needs no convergence."""
    import pymc as pm

    model.build()
    with warnings.catch_warnings(), model.backend.model:
        warnings.simplefilter("ignore")
        step = pm.HamiltonianMC(path_length=0.01, step_scale=0.01, adapt_step_size=False)
        idata = model.fit(
            12, 0, chains=2, cores=1, step=step, random_seed=0, progressbar=False,
            compute_convergence_checks=False, **options,
        )  # fmt: skip
        model.compute_log_likelihood(idata)
    return idata


def normal(idata, term):
    posterior = idata["posterior"]
    effects, sd = posterior[term], posterior[f"{term}_sigma"]
    return (effects / sd).pipe(lambda z: z.copy(data=stats.norm.logpdf(z))) - np.log(sd)


@pytest.fixture(scope="module")
def fitted(bmb):
    # Ids that became floats, and a row that the fit drops.
    data = DATA.astype({"school": float})
    data.loc[3, "x"] = np.nan
    formula = "y ~ x + (x | school) + (0 + arm | school) + (1 | school:room) + (1 | item)"
    model = bmb.Model(formula, data, dropna=True)
    return model, sampled(model, omit_offsets=False), data.dropna()


def test_the_table_or_the_model_gives_the_log_prior_written_by_hand(fitted, tmp_path):
    model, idata, rows = fitted
    cells = [f"{float(school)}:{room}" for room, school in enumerate(SCHOOL_OF_ROOM)]
    rooms = normal(idata, "1|school:room").sel({"school:room__factor_dim": cells}).values
    schools = normal(idata, "1|school") + normal(idata, "x|school")
    schools = (schools + normal(idata, "arm|school").sum("arm__expr_dim")).values + by_school(rooms)
    idata.to_netcdf(tmp_path / "fit.nc")
    ways = [
        (idata, {"table": rows}),
        (idata, {"table": rows.astype({"school": int})}),
        (tmp_path / "fit.nc", {"table": rows.astype({"school": int}).astype({"school": str})}),
        (idata, {"model": model}),
    ]
    for data, reading in ways:
        groups = found(data, "all", **reading)
        school, item = sorted(groups.factors, key=lambda factor: factor.name, reverse=True)
        assert list(map(float, school.values)) == list(rows.school)
        assert_factor(school, school.values, schools)
        assert_factor(item, rows.item, normal(idata, "1|item"))
        assert {"1|school", "x|school_offset", "1|school:room"} < set(groups.own_effects)
        assert not any(name.endswith("_sigma") for name in groups.own_effects)
    ours = quiet_ij(idata, "x", model=model, groups="school")
    theirs = quiet_ij(idata, "x", cluster=rows.school, cluster_log_prior=schools)
    assert ours.se["x"] == pytest.approx(theirs.se["x"])


def test_the_advice_names_the_outer_factors(fitted):
    model, idata, _ = fitted
    for reading, argument in (({}, "table=data"), ({"model": model}, "model=model")):
        advice = seen(idata, **reading).advice
        assert f"bij.ij(fit, {argument}, groups=[" in advice
        assert "--table DATA.csv" in advice
        assert "--groups school" in advice
        assert "room" not in advice


def test_another_prior_or_an_alias_needs_the_model(bmb):
    prior = bmb.Prior("Laplace", mu=0, b=bmb.Prior("HalfNormal", sigma=1))
    formula = bmb.Formula("y ~ 1 + (1 | school)", "sigma ~ 1 + (1 | item)")
    model = bmb.Model(formula, DATA, priors={"1|school": prior}, noncentered=False)
    model.set_alias({"sigma": {"1|item": "noise"}})
    idata = sampled(model)
    posterior = idata["posterior"]
    with pytest.raises(bij.InputError, match="Give the Bambi model as model="):
        found(idata, "school", table=DATA)
    school, item = found(idata, ["school", "item"], model=model).factors
    scale = posterior["1|school_b"].values[..., None]
    assert_factor(school, DATA.school, stats.laplace.logpdf(posterior["1|school"], 0, scale))
    assert_factor(item, DATA.item, normal(idata, "noise"))
