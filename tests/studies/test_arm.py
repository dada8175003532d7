import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from quick_study import run_quick

from bayes_ij import InputError, bootstrap
from bayes_ij.models import template
from bayes_ij.studies.arm import bootstraps, experiment, models
from bayes_ij.studies.arm.models import first_of_its_kind, published_name, textbook_models
from bayes_ij.studies.harness.datasets import registry
from bayes_ij.studies.harness.fits import Chains, Problem
from bayes_ij.studies.harness.study import Study

KEY = ["model", "row", "column"]
RDATA = "authors/arm_results_postprocessed.Rdata"


def found_in(folder):
    return models.authors_results(Study("arm", "quick", 0, folder, folder=folder), folder)


def test_quick_agrees_with_the_authors_in_layout_and_numbers(cli, tmp_path, shared):
    ids = ["ch3-kidscore_momhs", "ch4-mesquite_vash", "ch5-nes2000_vote", "ch13-pilots"]
    ours, report = run_quick(cli, "arm", tmp_path, "--models", ",".join(ids), data=shared("data"))
    theirs = pd.read_csv(shared("reference/arm_published.csv"))
    theirs = theirs.set_index("model").loc[ids].reset_index()

    assert list(ours)[:14] == [*theirs, "debiased", "debiased_mcse", "robust", "robust_mcse"]
    pd.testing.assert_frame_equal(ours[[*KEY, "n_units"]], theirs[[*KEY, "n_units"]])
    assert ours["bootstrap"].isna().all()
    assert "4,000 draws; no bootstrap" in report
    fixed = (ours["row"] == ours["column"]) & (ours["model"] != "ch13-pilots")
    for name in ("ij", "posterior"):
        z = (ours[name] - theirs[name]) / np.hypot(ours[f"{name}_mcse"], theirs[f"{name}_mcse"])
        # Of 24 normal deviates, one passes 4 once in 650 runs.
        assert z[fixed].abs().max() < 4
    assert f"They published {len(theirs)} of these" in report


def test_without_the_authors_file_it_says_so_and_matches_hc0(cli, tmp_path, shared):
    name = "arm/Ch.7/congress.data.json"
    copy = tmp_path / "data" / name
    copy.parent.mkdir(parents=True)
    copy.write_bytes(shared(f"data/{name}").read_bytes())
    options = ("--models", "ch7-congress")
    ours, report = run_quick(cli, "arm", tmp_path / "out", *options, data=tmp_path / "data")

    assert f"{registry()[RDATA].url} as {RDATA}" in report
    data = pd.DataFrame(json.loads(copy.read_text()))
    hc0 = smf.ols("vote_88 ~ vote_86 + incumbency_88", data).fit(cov_type="HC0").bse ** 2
    found = ours[ours["row"] == ours["column"]].iloc[:3]
    gap = found["debiased"].to_numpy() - len(data) * hc0.to_numpy()
    assert (np.abs(gap) < 4 * found["debiased_mcse"]).all()


def test_the_models_are_the_authors(shared):
    theirs = pd.read_csv(shared("reference/arm_models.csv"), index_col="model").fillna("")
    ours = textbook_models()
    assert set(ours) == set(theirs.index)
    for name, row in theirs.iterrows():
        model = ours[name]
        assert (model.file, model.family) == (row["data"], row["family"])
        assert (model.cluster or "") == row["unit"]
        assert sorted(model.formula.split(" + ")) == sorted(row["formula"].split(" + "))


def test_all_56_models_have_registered_data():
    models = textbook_models()
    assert len(models) == 56
    assert {model.file for model in models.values()} <= set(registry())


def test_an_unknown_model_is_named_before_any_data_are_sought(cli, tmp_path):
    options = ["--out", tmp_path, "--jobs", 1, "--data", tmp_path, "--models", "ch7-congres"]
    run = cli("reproduce", "arm", *options)
    assert run.code == 2
    assert "ch7-congress" in run.err


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("beta[Intercept]", "(Intercept)"),
        ("beta[log(I(diam1 / diam2))]", "log(I(diam1/diam2))"),
        ("log_sigma", "log_sigma"),
        ("log_variance[county:x]", "log_Sigma[county:x,x]"),
        ("log_variance[pair:Intercept]", "log_Sigma[pair:(Intercept),(Intercept)]"),
    ],
)
def test_names_are_rstanarms(ours, theirs):
    assert published_name(ours) == theirs


def entries(ij, mcse):
    table = pd.DataFrame({"model": "m", "row": ["a", "a", "b"], "column": ["a", "b", "b"]})
    for name in ("ij", "posterior", "bootstrap", "debiased", "robust"):
        table[name], table[f"{name}_mcse"] = ij, mcse
    return table.assign(kind="fixed effects", n_units=50)


def test_a_miss_is_a_variance_over_three_combined_errors_away(tmp_path):
    entries([10.0, 0.0, 10.0], 0.4).to_csv(tmp_path / "arm_published.csv", index=False)
    matched = models.beside(entries([11.4, 5.0, 11.6], 0.3), found_in(tmp_path))
    assert matched["z_ij"].tolist() == pytest.approx([2.8, 10, 3.2])
    again = pd.concat([entries([0, 0, value], 1) for value in (9.0, 11.0, 13.0)])
    missed = models.authors_section(matched, again)[-1]
    assert missed.index.tolist() == [("m", "b")]
    assert missed["z_ij"].item() == pytest.approx(1 / (2 * np.sqrt(4 / 3)))


def test_delta_and_z_against_a_bootstrap():
    table = entries([12.0, 10.5, 8.0], 0.0).assign(bootstrap=9.0, bootstrap_mcse=1.0)
    kinds = pd.Series({"m": "fixed effects"}, name="kind")
    compared = experiment._differences({"ours": table.drop(columns="kind")}, kinds)
    by_kind = experiment._bootstrap_section(compared)[2].iloc[0]
    assert (by_kind["delta_ij"], by_kind["rejected_ij"]) == ("0.15", "33%")
    # The median of |Z| is 0.67, and the error is a tenth of the divisor.
    assert by_kind["delta_chance"] == "0.07"


def test_a_damaged_file_of_published_results_is_refused(tmp_path):
    (tmp_path / "arm_published.csv").write_text("model,row\nm,a\n")
    with pytest.raises(InputError, match="needs the columns"):
        found_in(tmp_path)


def test_the_authors_file_has_all_56_models_and_agrees_with_the_table_of_42(shared):
    whole = found_in(shared("data"))
    assert len(whole) == 768 and whole.index.is_unique
    assert set(whole.index.unique("model")) == set(textbook_models())
    part = pd.read_csv(shared("reference/arm_published.csv"), index_col=KEY)
    assert len(part.index.unique("model")) == 42
    # The table has six digits.
    np.testing.assert_allclose(whole.loc[part.index], part[whole.columns], rtol=5.1e-6)


def test_a_changed_file_of_the_authors_is_refused(tmp_path):
    (tmp_path / "authors").mkdir()
    (tmp_path / RDATA).write_bytes(b"RDX3")
    with pytest.raises(InputError, match="checksum"):
        found_in(tmp_path)


def test_only_models_with_the_same_formula_and_data_share_their_refits():
    first = first_of_its_kind()
    assert first["ch7-earnings1"] == "ch6-earnings1"
    assert first["ch12-radon_group_chr"] == "ch12-radon_group"
    assert len(set(first.values())) == 49


def test_the_noise_of_short_chains_is_taken_out():
    rng = np.random.default_rng(0)
    truth = np.array([[1.0, 0.5], [0.5, 2.0]])
    signal = rng.multivariate_normal([3, 4], truth, (400, 200))
    first, second = rng.multivariate_normal([0, 0], [[2, -1], [-1, 2]], (2, 400, 200))
    runs = np.concatenate([signal + (first + second) / 2, (first - second) / 2], axis=2)
    names = ["a", "b", "half gap of a", "half gap of b"]
    found = np.array([bootstraps.covariances(pd.DataFrame(run, columns=names)) for run in runs])
    spread = found[:, :, 0].std(axis=0)
    assert (np.abs(found[:, :, 0].mean(axis=0) - [1, 0.5, 2]) < 4 * spread / 20).all()
    np.testing.assert_allclose(found[:, :, 1].mean(axis=0), spread, rtol=4 / np.sqrt(800))


@pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")
@pytest.mark.parametrize("units", [{"cluster": "group"}, {"groups": "group"}])
def test_short_refits_differ_from_long_ones_by_the_noise_that_they_state(units):
    model = template("glmm")
    problem = Problem(model, model.simulate(90, n_groups=15), Chains(1, 600, 150))
    long = model.refit(problem.data, **units, **vars(problem.chains))
    short = bootstraps.ShortRefit(
        long, model.quantities, bootstraps.adaptation(problem, 1), 200, 0.9
    )
    theirs, ours = (bootstrap(fit, 15, 15).estimates.to_numpy() for fit in (long, short))
    errors = ((ours[:, :4] - theirs) ** 2).mean(axis=0) / (ours[:, 4:] ** 2).mean(axis=0)
    # Each is 4/3 of an F(15, 15), whose log has an sd of 0.53.
    assert abs(np.log(errors * 3 / 4).mean()) < 4 * 0.53 / 2


def test_the_default_size_bootstraps_both_ways(cli, tmp_path, shared, monkeypatch):
    monkeypatch.setattr(bootstraps, "N_REFITS", 20)
    options = ["--out", tmp_path, "--jobs", 1, "--data", shared("data")]
    run = cli("reproduce", "arm", *options, "--models", "ch12-radon_intercept_chr")
    assert run.code == 0, run.err
    report = (tmp_path / "report.md").read_text("utf-8")
    assert "one warm-started chain" in report and "## Under new groups" in report
    papers, new = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("results", "new_groups"))
    assert papers.notna().all(axis=None) and new.notna().all(axis=None)
    # The intercept varies more when the counties are new.
    assert new["debiased"][0] > papers["debiased"][0]
    assert abs(new["debiased"][0] - new["bootstrap"][0]) < 4 * new["bootstrap_mcse"][0]
