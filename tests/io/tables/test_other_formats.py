"""Tables from Stan's R dumps and from statistical packages, and columns as people name them."""

import numpy as np
import pandas as pd
import pytest
from exact_fits import quiet_ij, regression

import bayes_ij as bij
from bayes_ij.io.fitted_table import read_fitted_table

FIT = regression(n=40, draws=100)
ROWS = pd.DataFrame({"School_ID": np.arange(40) // 4, "name": list("abcd") * 10, "x": FIT.y})


def test_an_r_dump(tmp_path):
    path = tmp_path / "radon.data.R"
    path.write_text(
        '# made by hand\n"N" <- 3L\ny <-\nc(1.5, -2e-1,\n  Inf)\nrange <- 3:1; none <- integer(0)\n'
        "X <- structure(c(1, 2, 3, 4, 5, 6), .Dim = c(3, 2))\n"
    )
    arrays = read_fitted_table(path).arrays
    expected = {"N": 3, "y": [1.5, -0.2, np.inf], "range": [3, 2, 1], "none": []}
    expected["X"] = [[1, 4], [2, 5], [3, 6]]
    assert {name: values.tolist() for name, values in arrays.items()} == expected
    path.write_text('N <- system("ls")\n')
    with pytest.raises(bij.InputError, match=r"N in .* is not a number"):
        read_fitted_table(path)


@pytest.mark.parametrize("suffix", ["dta", "old.dta", "sav", "xpt"])
def test_files_of_statistical_packages(suffix, tmp_path):
    pyreadstat, path = pytest.importorskip("pyreadstat"), tmp_path / f"survey.{suffix}"
    if suffix.endswith("dta"):
        ROWS.to_stata(path, write_index=False, version=114 if "old" in suffix else 118)
    else:
        {"sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}[suffix](ROWS, str(path))
    assert read_fitted_table(path).rows.to_dict("list") == ROWS.to_dict("list")
    expected = FIT.ij(cluster=ROWS["School_ID"].to_numpy()).se
    assert FIT.ij(table=path, cluster="School_ID").se.equals(expected)
    assert FIT.ij(cluster=f"{path}:School_ID").se.equals(expected)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(bij.InputError, match="damaged"):
        read_fitted_table(path)


@pytest.mark.parametrize("typed", ["school_id", "School ID", "SCHOOL.ID"])
def test_a_column_in_another_case_or_with_a_space(typed, tmp_path):
    ROWS.to_csv(path := tmp_path / "rows.csv", index=False)
    assert (
        FIT.ij(table=ROWS, cluster=typed).n_units == FIT.ij(cluster=f"{path}:{typed}").n_units == 10
    )
    with pytest.raises(bij.InputError, match="Did you mean"):
        FIT.ij(table=ROWS.assign(**{"school id": 1}), cluster=typed)


def test_a_line_takes_a_column_with_a_space():
    mu = np.random.default_rng(0).normal(FIT.y.mean(), 40**-0.5, (2, 100))
    table = pd.DataFrame({"test score": FIT.y})
    found = quiet_ij({"mu": mu}, table=table, log_lik="normal_lpdf(test score | mu, 1)").se
    np.testing.assert_allclose(
        found, quiet_ij({"mu": mu}, log_lik=-0.5 * (FIT.y - mu[..., None]) ** 2).se
    )
