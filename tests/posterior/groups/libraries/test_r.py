"""brms and rstanarm. Made-up draws have the names that brms 2.18 and rstanarm 2.21 write."""

import io
import os
import shutil
import subprocess
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from exact_fits import flags_of, quiet_ij
from group_fits import SCHOOL_OF_ROOM, assert_factor, by_school, found, pupils, seen
from scipy import stats

import bayes_ij as bij

N_DRAWS = 5
ITEMS = np.array(["a b", "c, d", "e:f", "g_h", "i"])
# R writes the first of these as 1e+05.
SCHOOLS = np.array([100000, 100001, 100002, 100003, 100004, 100005])
DATA = pupils().assign(item=lambda d: ITEMS[d.item], school=lambda d: SCHOOLS[d.school])
IN_R = ["1e+05", *map(str, SCHOOLS[1:])]


class Draws:
    """Three correlated effects for each school, one for each room, and two for each item."""

    def __init__(self):
        rng = np.random.default_rng(0)
        self.cov = stats.wishart(6, np.eye(3)).rvs(N_DRAWS, rng)
        self.sd = rng.uniform(0.5, 2, (3, N_DRAWS))
        self.school, self.room = rng.normal(size=(N_DRAWS, 6, 3)), rng.normal(size=(N_DRAWS, 14))
        self.item = rng.normal(size=(2, N_DRAWS, 5))
        self.log_lik = {f"log_lik[{i + 1}]": -rng.random(N_DRAWS) for i in range(len(DATA))}
        self.rooms = stats.norm.logpdf(self.room, 0, self.sd[0, :, None])
        self.items = stats.norm.logpdf(self.item, 0, self.sd[1:, :, None]).sum(axis=0)
        pairs = zip(self.school, self.cov, strict=True)
        self.schools = np.array([stats.multivariate_normal(cov=c).logpdf(b) for b, c in pairs])

    def rstanarm(self):
        terms, columns = ["(Intercept)", "poly(x, 2)1", "x:z"], {"(Intercept)": self.sd[0]}
        for k, term in enumerate(terms):
            columns |= {f"b[{term} school:{s}]": self.school[:, j, k] for j, s in enumerate(IN_R)}
            columns[f"b[{term} school:_NEW_school]"] = self.sd[1]
            columns |= {f"Sigma[school:{term},{terms[m]}]": self.cov[:, k, m] for m in range(k + 1)}
        for j, school in enumerate(SCHOOL_OF_ROOM):
            columns[f"b[(Intercept) school:room:{IN_R[school]}:{j}]"] = self.room[:, j]
        columns["Sigma[school:room:(Intercept),(Intercept)]"] = self.sd[0] ** 2
        for k, term in enumerate(["(Intercept)", "x"]):
            for j, item in enumerate(ITEMS):
                columns[f"b[{term} item:{item.replace(' ', '_')}]"] = self.item[k, :, j]
            columns[f"Sigma[item:{term},{term}]"] = self.sd[k + 1] ** 2
        return pd.DataFrame(columns | self.log_lik)

    def brms(self):
        terms, columns = ["Intercept", "x", "sigma_Intercept"], {"b_Intercept": self.sd[0]}
        sd = np.sqrt(np.einsum("dkk->kd", self.cov))
        for k, name in enumerate(["r_school[{},Intercept]", "r_school[{},x]"]):
            columns |= {name.format(s): self.school[:, j, k] for j, s in enumerate(IN_R)}
        for j, school in enumerate(IN_R):
            columns[f"r_school__sigma[{school},Intercept]"] = self.school[:, j, 2]
        columns |= {f"sd_school__{term}": sd[k] for k, term in enumerate(terms)}
        for k, m in combinations(range(3), 2):
            columns[f"cor_school__{terms[k]}__{terms[m]}"] = self.cov[:, k, m] / sd[k] / sd[m]
        for j, school in enumerate(SCHOOL_OF_ROOM):
            columns[f"r_school:room[{IN_R[school]}_{j},Intercept]"] = self.room[:, j]
        columns["sd_school:room__Intercept"] = self.sd[0]
        for k, term in enumerate(terms[:2]):
            for j, item in enumerate(ITEMS):
                columns[f"r_item[{item.replace(' ', '.')},{term}]"] = self.item[k, :, j]
            columns[f"sd_item__{term}"] = self.sd[k + 1]
        return pd.DataFrame(columns | self.log_lik)


DRAWS = Draws()
either = pytest.mark.parametrize(
    "draws", [DRAWS.rstanarm(), DRAWS.brms()], ids=["rstanarm", "brms"]
)


@either
@pytest.mark.parametrize("ids", [int, float, str])
def test_correlated_nested_and_crossed_effects(draws, ids):
    table = DATA.astype({"school": ids})
    groups = found(draws, ["school", "item"], table=table)
    assert_factor(groups.factors[0], table.school, DRAWS.schools + by_school(DRAWS.rooms))
    assert_factor(groups.factors[1], table.item, DRAWS.items)
    assert (set(groups.new), groups.fixed) == ({"school", "school:room", "item"}, ())
    assert (groups.warnings, groups.cells) == ((), None)


@either
def test_factors_that_are_not_named_stay_fixed(draws):
    groups = found(draws, "item", table=DATA)
    assert (groups.new, set(groups.fixed)) == (("item",), {"school", "school:room"})
    assert all("item" in name for name in groups.own_effects)
    assert all("school" in name for name in groups.fixed_effects)
    assert 'table=data, groups=["school", "item"]' in seen(draws).advice


@either
def test_an_inner_factor_alone_is_another_question(draws):
    groups = found(draws, "school:room", table=DATA)
    assert "within the same groups of school" in groups.warnings[0]
    assert groups.factors[0].log_prior.sum() == pytest.approx(DRAWS.rooms.sum())
    assert [f.name for f in found(draws, ["school:room", "school"], table=DATA).factors] == [
        "school"
    ]


@either
def test_a_column_that_holds_whole_groups_makes_them_new(draws):
    table = DATA.assign(district=DATA.school % 2)
    schools = DRAWS.schools + by_school(DRAWS.rooms)
    (factor,) = found(draws, "district", table=table).factors
    assert_factor(factor, table.district, schools @ np.eye(2)[SCHOOLS % 2])


def test_effects_inside_the_cells_of_crossed_factors_count_in_each_term():
    rng = np.random.default_rng(0)
    a, b = np.divmod(np.arange(12), 3)
    effects = rng.normal(size=(N_DRAWS, 12))
    columns = {f"r_a:b[{a[j]}_{b[j]},Intercept]": effects[:, j] for j in range(12)}
    columns |= {"sd_a:b__Intercept": np.ones(N_DRAWS)}
    groups = found(
        pd.DataFrame(columns),
        ["a", "b"],
        log_lik=-(effects**2),
        table=pd.DataFrame({"a": a, "b": b}),
    )
    cells = stats.norm.logpdf(effects)
    assert_factor(groups.factors[0], a, cells @ np.eye(4)[a])
    assert_factor(groups.factors[1], b, cells @ np.eye(3)[b])
    np.testing.assert_allclose(groups.cells, cells.reshape(-1, 12))


@either
def test_mistakes_are_named(draws):
    twins = DATA.school.astype(str).mask(DATA.room == 0, "100000.0")
    cases = [
        ("school", None, "Give the data that were fitted, with the column 'school'"),
        ("item", DATA.drop(columns="room"), "effects for school:room.*no column"),
        ("shool", DATA, "Did you mean 'school'"),
        ("x", DATA, "None of the model's effects lie inside"),
        ("school", DATA.assign(school=DATA.school + 1), "has no effects for: 100006"),
        ("school", DATA.assign(school=twins), "has no effects for"),
        (DATA.school, DATA, "takes the name of a grouping factor"),
    ]
    for groups, table, message in cases:
        with pytest.raises(bij.InputError, match=message):
            found(draws, groups, table=table)


def test_three_crossed_factors_are_all_new():
    third = {f"r_day[{j},Intercept]": DRAWS.sd[j] for j in range(2)}
    draws = DRAWS.brms().assign(**third, sd_day__Intercept=DRAWS.sd[2])
    groups = found(draws, "all", table=DATA.assign(day=np.arange(len(DATA)) % 2))
    assert [factor.name for factor in groups.factors] == ["school", "item", "day"]
    assert_factor(groups.factors[1], DATA.item, DRAWS.items)


@pytest.mark.parametrize(
    ("renamed", "message"),
    [
        ({"b_Intercept": "df_item"}, "student"),
        ({"sd_item__x": "sd_item__x:armA"}, r"gr\(by = \)"),
        ({"r_item[i,x]": "other"}, "only some of the effects"),
        ({name: f"_{name}" for name in DRAWS.brms() if "r_item" in name}, "save_pars"),
    ],
)
def test_other_forms_of_brms_are_refused_by_name(renamed, message):
    with pytest.raises(bij.InputError, match=f"{message}.*cluster_log_prior="):
        found(DRAWS.brms().rename(columns=renamed), "item", table=DATA)


def test_multiple_membership_is_refused_or_stays_fixed():
    draws = DRAWS.brms().rename(columns=lambda name: name.replace("_item", "_mmitemroom"))
    with pytest.raises(bij.InputError, match=r"term mm\(\)"):
        found(draws, "all", table=DATA)
    assert "stay fixed" in found(draws, "school", table=DATA).warnings[0]


@pytest.mark.parametrize(("draws", "name"), [(DRAWS.rstanarm(), "b"), (DRAWS.brms(), "r_item")])
def test_the_effects_do_not_pass_for_their_density(draws, name):
    for spec in (name, f"posterior/{name}"):
        with pytest.raises(bij.InputError, match=r"the effect itself.*--groups item"):
            bij.ij(draws, cluster=DATA.item.to_numpy(), cluster_log_prior=spec)


# clubSandwich's CR2 errors for lmer(Reaction ~ Days + (Days | Subject), sleepstudy).
CR2 = [6.82, 1.55]


@pytest.mark.parametrize("library", ["brms", "rstanarm"])
def test_sleepstudy_agrees_with_cr2_and_is_flagged_without_groups(library, shared, cli):
    draws = shared(f"multilevel/{library}_sleepstudy_draws.csv.gz")
    table = shared("multilevel/sleepstudy.csv")
    run = cli("summarize", draws, "--table", table, "--groups", "Subject", "--format", "csv")
    rows = pd.read_csv(io.StringIO(run.out))
    np.testing.assert_allclose(rows.robust_se[:2], CR2, rtol=0.15)
    assert "wrong groups" not in run.err
    plain = quiet_ij(draws)
    assert plain.summary()["flags"][:2].str.contains("multilevel").all()
    assert any("--groups Subject" in warning for warning in plain.warnings)
    assert "conditional" in flags_of(quiet_ij(draws, table=table, cluster="Subject"))
    by_day = pd.read_csv(table).sort_values("Days", ignore_index=True)
    assert "wrong groups" in " ".join(quiet_ij(draws, table=by_day, groups="Subject").warnings)


FIT_IN_R = """
library(rstanarm)
data <- lme4::sleepstudy
data$Days[7] <- NA
data$n <- rep(1:2, 90)
fit <- stan_lmer(
  Reaction ~ Days + (Days | Subject), data, weights = n, chains = 2, iter = 100, seed = 1,
  refresh = 0, control = list(max_treedepth = 5)
)
write_for_ij(fit, data, counts = "n")

short <- list(chains = 2, iter = 100, seed = 1, refresh = 0, control = list(max_treedepth = 5))
levels <- expand.grid(class = c("a ", "b"), school = 1:3, `home district` = 1:4, row = 1:2)
levels$y <- sin(seq_len(48))
nested <- do.call(stan_lmer, c(list(y ~ (1 | `home district` / school / class), levels), short))
dir.create("nested")
write_for_ij(nested, levels, folder = "nested")

weighted <- do.call(stan_glm, c(list(Reaction ~ 1, data = data, weights = data$Reaction), short))
smooth <- list(Reaction ~ s(Days, k = 4), data = data, random = ~ (1 | Subject))
for (unfit in list(weighted, do.call(stan_gamm4, c(smooth, short)))) {
  cat(tryCatch(write_for_ij(unfit, data, folder = "nested"), error = conditionMessage), "\\n")
}
"""


def test_the_manual_s_recipe_runs_on_rstanarm(tmp_path):
    has_rstanarm = 'quit(status = !nzchar(system.file(package = "rstanarm")))'
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", has_rstanarm]).returncode:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("R lacks rstanarm")
    recipe = (Path(__file__).parents[4] / "r" / "write_for_ij.R").read_text(encoding="utf-8")
    (tmp_path / "fit.R").write_text(recipe + FIT_IN_R)
    run = subprocess.run(["Rscript", "fit.R"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    paths = tmp_path / "draws.csv", tmp_path / "table.csv"
    draws, table = map(pd.read_csv, paths)
    # Each row's log-likelihood is unweighted, and belongs to that row's draw and observation.
    mean = sum(
        (draws[[term]].to_numpy() + draws[[f"b[{term} Subject:{s}]" for s in table.Subject]]).values
        * x
        for term, x in (("(Intercept)", 1), ("Days", table.Days.to_numpy()))
    )
    expected = stats.norm.logpdf(table.Reaction, mean, draws[["sigma"]])
    if "half of log(sigma)" in run.stderr:
        expected += np.log(draws[["sigma"]].to_numpy()) / 2
    np.testing.assert_allclose(draws.filter(like="log_lik"), expected, rtol=1e-8)
    assert (len(table), draws[".chain"].nunique()) == (179, 2)
    result = quiet_ij(paths[0], table=paths[1], groups="Subject", freq_weights="n")
    assert np.isfinite(result.se["Days"])

    nested = tmp_path / "nested"
    result = quiet_ij(nested / "draws.csv", table=nested / "table.csv", groups="Home district")
    assert result.n_units == 4 and "stay the same" not in " ".join(repr(result).split())
    assert "ignored its weights" in run.stdout and "stan_gamm4(random = )" in run.stdout


@pytest.mark.parametrize("terms", [("dose0.5", "dose0.1"), ("x.1", "cs(1)"), ("x.1", "x.2")])
def test_brms_terms_that_look_like_array_elements(terms, shared):
    draws = pd.read_csv(shared("multilevel") / "brms_sleepstudy_draws.csv.gz")
    options = {"table": shared("multilevel") / "sleepstudy.csv", "groups": "Subject"}
    renamed = draws.rename(
        columns=lambda n: n.replace("Intercept", terms[0]).replace("Days", terms[1])
    )
    found = quiet_ij(renamed, **options).se
    np.testing.assert_allclose(found, quiet_ij(draws, **options).se)
    assert list(found.index[:2]) == [f"b_{term}" for term in terms]
    with pytest.raises(bij.InputError, match="correlated"):
        quiet_ij(draws.assign(correlated_Subject=1), **options)
