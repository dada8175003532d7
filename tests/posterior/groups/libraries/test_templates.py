import numpy as np
import pytest
from group_fits import assert_factor, by_school, found, pupils, seen
from scipy import stats

import bayes_ij as bij
from bayes_ij.models.templates import election_prior, poisson_re

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")


def fitted(name, data=None, **options):
    model = bij.models.template(name, **options)
    return model.fit(model.simulate() if data is None else data, chains=2, draws=10, warmup=30)


def normal(trace, effects, sd):
    return stats.norm.logpdf(trace["posterior"][effects].values, 0, np.asarray(sd)[..., None])


def test_glmm_from_a_saved_file(tmp_path):
    data = pupils()
    trace = fitted("glmm", data, formula="y ~ x + (1 | school) + (1 | room) + (1 | item)")
    trace.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    sd = trace["posterior"]["group_sd"]
    school, room = (
        normal(trace, f"{g}_effect", sd.sel(varying=[f"{g}:Intercept"]))[..., 0]
        for g in ("school", "room")
    )
    groups = found(tmp_path / "fit.nc", "school")
    assert_factor(*groups.factors, data.school, school + by_school(room))
    assert (set(groups.own_effects), groups.fixed) == ({"school_effect", "room_effect"}, ("item",))


def test_a_glmm_without_group_terms_has_no_groups():
    trace = fitted("glmm", pupils(), formula="y ~ x + factor(school)")
    assert seen(trace) is None
    with pytest.raises(bij.InputError, match=r"found no group effects.*cluster="):
        found(trace, "school", table=pupils())


def test_pilots():
    trace = fitted("pilots")
    factors = found(trace, "all").factors
    for factor, name in zip(factors, ("group", "scenario"), strict=True):
        by_hand = normal(trace, f"{name}_effect", trace["posterior"][f"sigma_{name}"])
        assert_factor(factor, trace["constant_data"][f"{name}_id"].values, by_hand)


def test_poisson_re():
    trace = fitted("poisson_re")
    prior = stats.gamma(poisson_re.SHAPE, scale=1 / poisson_re.RATE)
    by_hand = prior.logpdf(trace["posterior"]["lambda"])
    assert_factor(*found(trace, "group").factors, trace["constant_data"]["group"].values, by_hand)


def test_election():
    trace = fitted("election")
    data = trace["constant_data"]
    surveys = trace["log_prior"]["survey_log_prior"]
    for name, sd in election_prior.EFFECT_SD.items():
        groups, by_hand = found(trace, name), normal(trace, f"{name}_effect", sd)
        if name == "pollster":
            pollster_of = dict(zip(data["survey"].values, data[name].values - 1, strict=True))
            inside = [pollster_of[survey] for survey in surveys["survey_level"].values]
            by_hand += surveys.values @ np.eye(by_hand.shape[-1])[inside]
        assert_factor(*groups.factors, data[name].values, by_hand)


def test_the_school_trial(shared):
    """clubSandwich's CR2 error for the treatment, by school, is 1.5."""
    formula = "awarded ~ treated + sex + (1 | school_id/year)"
    model = bij.models.template("glmm", formula=formula)
    trace = model.fit(shared("multilevel/awards.csv"), chains=2, warmup=200, target_accept=0.8)
    same, new = (
        bij.summary(trace, "beta", groups=groups).loc["beta[treated]"]
        for groups in (None, "school_id")
    )
    assert new.robust_se == pytest.approx(1.5, rel=0.15)
    assert "multilevel" in same["flags"]
    assert "multilevel" not in new["flags"]
