"""Each tutorial runs as it is written, still gives the table that it shows, and says what is so."""

import os
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from template_checks import Z

TUTORIALS = Path(__file__).parents[1] / "docs" / "tutorials"
MAKE = runpy.run_path(str(TUTORIALS / "make.py"))


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a page, and returns its variables. `result` names the one behind its last table."""
    import pytensor

    monkeypatch.chdir(tmp_path)

    def run_page(name, result="result"):
        shown, variables = (TUTORIALS / name).read_text(encoding="utf-8"), {}
        # The models' few helper functions are not worth a C compiler's time.
        with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
            fresh = MAKE["rerun"](shown, variables)
        plt.close("all")
        assert all((tmp_path / picture).is_file() for picture in MAKE["PICTURE"].findall(shown))
        assert headers(fresh) == headers(shown), "run docs/tutorials/make.py"
        table = re.findall(r"^ +mean +sd +total_se .*?\n\n", shown, re.M | re.S)[-1]
        # PyMC 5 with nutpie also saves transformed variables, such as sigma_log__.
        for quantity, row in variables[result].summary().filter(regex="[^_]$", axis=0).iterrows():
            printed = re.findall(
                rf"^{re.escape(quantity)} +\S+ +\S+ +([\d.]+) +\S+ +\S+", table, re.M
            )[-1]
            rounding = 0.5 * 10.0 ** -len(printed.partition(".")[2])
            assert abs(float(printed) - row.total_se) < Z * 2**0.5 * row.total_se_mcse + rounding
        return variables

    return run_page


def headers(text):
    return [line.split() for line in re.findall(r"^(?:Infinitesimal| +mean ).*", text, re.M)]


def test_pymc(run):
    found = run("pymc.md")
    slope = found["result"].summary().loc["slope"]
    assert abs(slope.ij_se_debiased - found["ols"].HC0_se[1]) < Z * slope.ij_se_mcse
    assert slope.robust_se > 2 * slope.sd and "dominant_unit" in slope["flags"]
    assert found["result"].most_influential("slope").index[0] == found["income"].argmax() == 137


def test_bambi(run):
    found = run("bambi.md", "new")
    same, new, pigs = found["same"].summary(), found["new"].summary(), found["pigs"]
    # The design is all but balanced, so the posterior means are those of least squares.
    ols = smf.ols("Weight ~ Time + high_copper", pigs)
    clustered = ols.fit(cov_type="cluster", cov_kwds={"groups": pigs["Pig"]}).bse
    row = new.loc["high_copper"]
    assert abs(row.robust_se - clustered["high_copper"]) < Z * row.robust_se_mcse
    assert row.robust_lower < 0 < same.robust_lower["high_copper"]
    assert new.robust_se["Time"] > new.sd["Time"]
    assert same["flags"].str.contains("multilevel").all()
    assert found["litters"].n_units == 21


def need_r(package):
    check = f'quit(status = !nzchar(system.file(package = "{package}")))'
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", check]).returncode:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"R lacks {package}")


def test_effects(run):
    found = run("effects.md")
    table, margins = found["result"].summary(), found["margins"]
    for ours, theirs in zip(table.itertuples(), ("smoked", "age"), strict=True):
        assert abs(ours.mean - margins.at[theirs, "dy/dx"]) < ours.sd / 4
        # statsmodels holds the rows fixed, which takes away under 1% here.
        error = margins.at[theirs, "Std. Err."]
        assert abs(ours.total_se - error) < Z * ours.total_se_mcse + 0.01 * error


def test_survey(run):
    need_r("survey")
    table = run("survey.md")["result"].summary()
    in_r = pd.read_csv("from_r.csv")["se"].to_numpy()
    assert (abs(table.ij_se_debiased[:2] - in_r) < Z * table.ij_se_mcse[:2]).all()


def test_r(run):
    need_r("rstanarm")
    table = run("r.md")["result"].summary()
    assert table.robust_upper["period4"] < 0
    early = table.loc[["period2", "period3"]]
    np.testing.assert_array_less(abs(early.robust_upper), early.robust_se)
