"""Refits under new groups, against fits of data sets in which the copies are written out."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ij as bij
from bayes_ij.models import template

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")

SHORT = {"chains": 1, "warmup": 200, "draws": 300}
COPIES = np.array([3, 0, 1, 0, 2, 1])


def written_out(data, column, renewed):
    levels = np.unique(data[column])
    parts = [
        data[data[column] == level].assign(copy=copy)
        for level, count in zip(levels, COPIES, strict=True)
        for copy in range(count)
    ]
    table = pd.concat(parts).rename_axis("row").sort_values(["row", "copy"], ignore_index=True)
    return table.assign(**{name: 10 * table[name] + table["copy"] for name in renewed})


def schools():
    """Classes lie within schools, and raters cross both."""
    data = template("glmm").simulate(72, n_groups=12).rename(columns={"group": "room"})
    return data.assign(
        school=(data["room"] - 1) // 2, rater=np.arange(72) % 3, w=1 + data.index % 4
    )


@pytest.mark.parametrize(
    ("model", "data", "column", "renewed"),
    [
        (
            template("glmm", formula="y ~ x + (1 + x | school) + (1 | room) + (1 | rater)"),
            schools(),
            "school",
            ["school", "room"],
        ),
        (
            template("pilots"),
            template("pilots").simulate(n_groups=6).assign(w=1),
            "group_id",
            ["group_id"],
        ),
    ],
)
def test_a_refit_is_the_fit_of_the_copies_under_the_same_priors(model, data, column, renewed):
    weights = data["w"].to_numpy(float)
    task = model.refit(data, groups=column, weights="w").reweighted(COPIES)
    table = written_out(data, column, renewed)
    expected = {**model._prepare(table).data, **model._priors(model._prepare(data), weights)}
    np.testing.assert_equal(dict(task.source.data), expected)
    np.testing.assert_equal(task.weights, table["w"].to_numpy())


def test_a_copy_of_a_pollster_brings_surveys_of_its_own():
    model = template("election")
    data = model.simulate(40, n_days=12, n_pollsters=6)
    by_poll = [name for name, values in data.items() if len(values) == 40]
    polls = pd.DataFrame({name: data[name] for name in by_poll})
    polls["survey"] = 100 * polls["pollster"] + polls["days_before"]
    table = written_out(polls, "pollster", ["pollster", "survey"])
    fit = model.refit(data | dict(polls), groups="pollster", **SHORT)
    expected = model._prepare(data | dict(table)).data
    np.testing.assert_equal(dict(fit.reweighted(COPIES).source.data), expected)
    assert 0.3 < fit(COPIES, 1)["national_share"] < 0.7


def test_poisson_refits_match_quadrature():
    model = template("poisson_re")
    data = model.simulate(36, n_groups=6)
    groups = data.groupby("group")["y"].agg(["sum", "size"])
    grid = np.linspace(0.5, 2.5, 2001)[:, None]
    # With its Gamma effect integrated out, a group's total is negative binomial.
    marginal = stats.nbinom.logpmf(
        groups["sum"].to_numpy(), 25, 2.5 / (2.5 + np.exp(grid) * groups["size"].to_numpy())
    )
    fit = pickle.loads(pickle.dumps(model.refit(data, groups="group", chains=2)))  # noqa: S301
    copies = np.zeros(6, dtype=int)
    copies[np.argsort(groups["sum"] / groups["size"]).to_numpy()[[0, -1]]] = [5, 1]

    def moments(weights):
        density = np.exp(marginal @ weights - (marginal @ weights).max())
        mean = np.average(grid[:, 0], weights=density)
        return mean, np.sqrt(np.average((grid[:, 0] - mean) ** 2, weights=density))

    mean, sd = moments(copies)
    # 2,000 draws are worth over 100.
    tolerance = 4 * sd / 10
    assert fit(copies, 1)["gamma"] == pytest.approx(mean, abs=tolerance)
    assert abs(moments(copies > 0)[0] - mean) > 2 * tolerance


def test_the_bootstrap_of_a_balanced_intercept_is_that_of_the_group_means():
    model = template("glmm", formula="y ~ 1 + (1 | group)")
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(12), 4)
    data = pd.DataFrame({"y": rng.normal(rng.normal(size=12)[group]), "group": group})
    means = data.groupby("group")["y"].mean().to_numpy()
    fit = model.refit(data, groups="group", var_names="beta", **SHORT)
    found = bij.bootstrap(fit, 12, 20).estimates.iloc[:, 0]
    exact = bij.bootstrap(lambda weights, seed: weights @ means / 12, 12, 20).estimates.iloc[:, 0]
    # The posterior sd is near the bootstrap's, and 300 draws are worth over 30.
    assert np.sqrt(((found - exact) ** 2).mean()) < means.std() / np.sqrt(12) * 1.6 / np.sqrt(30)


def test_pymc_refits_under_new_groups_have_the_new_effects():
    model = template("pilots")
    fit = model.refit(model.simulate(n_groups=6), groups="group_id", backend="pymc")
    task = fit.reweighted(COPIES)
    lengths = task.source.model(task.weights).coords
    assert [len(lengths[dim]) for dim in ("group", "scenario", "observation")] == [7, 8, 56]


def test_only_the_effects_that_stay_can_be_asked_for():
    model = template("glmm", formula="y ~ (1 | school) + (1 | rater)")
    kept = model.refit(schools(), groups="school", var_names="rater_effect", **SHORT)
    assert len(kept(COPIES, 1)) == 3
    with pytest.raises(bij.InputError, match="school_effect"):
        model.refit(schools(), groups="school", var_names="school_effect", **SHORT)(COPIES, 1)
    with pytest.raises(bij.InputError, match="whole number"):
        kept(COPIES / 2, 1)


def test_a_checkpoint_tells_new_groups_from_clusters():
    model = template("glmm", formula="y ~ x + (1 | school)")
    units = ({"groups": "school"}, {"groups": "all"}, {"cluster": "school"})
    named, only, clustered = (model.refit(schools(), **each).fingerprint for each in units)
    assert named == only != clustered


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"groups": "school"}, "no group effects"),
        ("y ~ (1 | school)", {"groups": "schol"}, "Did you mean 'school'"),
        ("y ~ (1 | school)", {"groups": np.arange(72)}, "takes the name"),
        ("y ~ (1 | school)", {"groups": "school", "cluster": "room"}, "not both"),
        ("y ~ (1 | school) + (1 | rater)", {"groups": ["school", "rater"]}, "one at a time"),
    ],
)
def test_groups_that_cannot_be_resampled(formula, options, message):
    with pytest.raises(bij.InputError, match=message):
        template("glmm", formula=formula).refit(schools(), **options)
