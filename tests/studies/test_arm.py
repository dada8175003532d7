import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from quick_study import run_quick

from bayes_ij import InputError
from bayes_ij.studies.arm import differences, published
from bayes_ij.studies.arm.models import published_name, textbook_models
from bayes_ij.studies.harness.datasets import registry

KEY = ["model", "row", "column"]


def test_quick_agrees_with_the_authors_in_layout_and_numbers(cli, tmp_path, shared):
    ids = ["ch3-kidscore_momhs", "ch4-mesquite_vash", "ch5-nes2000_vote", "ch13-pilots"]
    ours, report = run_quick(cli, "arm", tmp_path, "--models", ",".join(ids), data=shared("data"))
    theirs = pd.read_csv(shared("reference/arm_published.csv"))
    theirs = theirs.set_index("model").loc[ids].reset_index()

    assert list(ours) == [*theirs, "debiased", "debiased_mcse"]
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

    assert "No arm_published.csv was found" in report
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
    for name in ("ij", "posterior", "bootstrap", "debiased"):
        table[name], table[f"{name}_mcse"] = ij, mcse
    return table.assign(kind="fixed effects", n_units=50)


def test_a_miss_is_a_variance_over_three_combined_errors_away(tmp_path):
    entries([10.0, 0.0, 10.0], 0.4).to_csv(tmp_path / "arm_published.csv", index=False)
    matched = published.beside(entries([11.4, 5.0, 11.6], 0.3), published.find(tmp_path))
    assert matched["z_ij"].tolist() == pytest.approx([2.8, 10, 3.2])
    again = pd.concat([entries([0, 0, value], 1) for value in (9.0, 11.0, 13.0)])
    missed = published.section(matched, again)[-1]
    assert missed.index.tolist() == [("m", "b")]
    assert missed["z_ij"].item() == pytest.approx(1 / (2 * np.sqrt(4 / 3)))


def test_delta_and_z_against_a_bootstrap():
    table = entries([12.0, 10.5, 8.0], 0.0).assign(bootstrap=9.0, bootstrap_mcse=1.0)
    by_kind = differences.section({"our": table}, {})[2].iloc[0]
    assert (by_kind["delta_ij"], by_kind["rejected_ij"]) == ("0.15", "33%")


def test_a_damaged_file_of_published_results_is_refused(tmp_path):
    (tmp_path / "arm_published.csv").write_text("model,row\nm,a\n")
    with pytest.raises(InputError, match="needs the columns"):
        published.find(tmp_path)
