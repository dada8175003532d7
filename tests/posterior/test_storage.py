import pickle
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from exact_fits import quiet_ij, regression

import bayes_ij as bij
from bayes_ij.posterior import storage

FIT = regression(n=48, draws=200)
LABELS = {
    "text": np.repeat(["007", "7", "é\x00", "a/b", "NA", "=1"], 8),
    "integers": np.arange(48) // 4 + 100,
    "times": pd.date_range("2020-01-01", periods=12).repeat(4),
}


def assert_same(loaded, result, methods=("posterior", "ij", "debiased", "jackknife")):
    assert repr(loaded) == repr(result)
    assert (loaded.warnings, loaded.notes) == (result.warnings, result.notes)
    pd.testing.assert_frame_equal(loaded.summary(0.9), result.summary(0.9), check_exact=True)
    for method in methods:
        pd.testing.assert_frame_equal(loaded.cov(method), result.cov(method))
        pd.testing.assert_frame_equal(loaded.cov_mcse(method), result.cov_mcse(method))
    xr.testing.assert_equal(loaded.influence, result.influence)
    xr.testing.assert_allclose(loaded.adjusted_draws(), result.adjusted_draws())
    np.testing.assert_allclose(loaded.most_influential("sigma"), result.most_influential("sigma"))


@pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")
@pytest.mark.parametrize(
    "design",
    [
        *({"cluster": labels} for labels in LABELS.values()),
        {"strata": np.arange(48) % 3, "freq_weights": np.arange(48) % 4},
    ],
)
def test_a_saved_result_opens_whole(tmp_path, design):
    result = quiet_ij(FIT.tree(), jackknife=True, seed=3, **design)
    result.to_netcdf(tmp_path / "first.nc")
    bij.load(tmp_path / "first.nc").to_netcdf(tmp_path / "second.nc")
    assert_same(bij.load(str(tmp_path / "second.nc")), result)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["first.nc", "second.nc"]


def test_a_file_of_format_1_opens():
    """Never regenerate this file: it stands for what users have stored."""
    loaded = bij.load(Path(__file__).with_name("format_1.nc"))
    assert list(loaded.se.index) == ["beta[one]", "beta[x]", "beta[z]", "sigma"]
    draws = loaded._analysis.draws.values
    assert draws.shape == (40, 4)
    np.testing.assert_allclose(loaded.cov("posterior"), np.cov(draws.T))
    np.testing.assert_allclose(loaded.cov(), np.cov(loaded.influence.T) / 12)
    for method in ("ij", "debiased", "jackknife"):
        assert (loaded.cov_mcse(method).to_numpy() > 0).all()
    assert loaded.most_influential("sigma").index[0].startswith("r")


def test_costly_matrices_are_stored_only_if_they_were_computed(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "MAX_WORK", 0)
    result = FIT.ij()
    result.cov("debiased")
    result.to_netcdf(tmp_path / "result.nc")
    loaded = bij.load(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(loaded.cov("debiased"), result.cov("debiased"))
    with pytest.raises(bij.InputError, match="before saving"):
        loaded.cov_mcse()


def test_files_that_are_no_result_are_refused(tmp_path):
    saved, fit = tmp_path / "result.nc", tmp_path / "fit.nc"
    FIT.ij().to_netcdf(saved)
    FIT.tree().to_netcdf(fit, engine="h5netcdf")
    (tmp_path / "cut.nc").write_bytes(saved.read_bytes()[:5000])
    with h5py.File(saved, "r+") as file:
        file.attrs["bayes_ij_format"] = 99
    cases = {"result.nc": "Upgrade", "fit.nc": "give it to ij", "cut.nc": "damaged", "x": "no file"}
    for name, message in cases.items():
        with pytest.raises(bij.InputError, match=message):
            bij.load(tmp_path / name)


def test_saving_never_overwrites_the_fit(tmp_path):
    path = tmp_path / "fit.nc"
    FIT.tree().to_netcdf(path, engine="h5netcdf")
    before = path.read_bytes()
    with pytest.raises(bij.InputError, match="would change the input"):
        quiet_ij(path).to_netcdf(path)
    assert path.read_bytes() == before


def test_a_result_can_be_sent_between_processes():
    result = FIT.ij(jackknife=True)
    assert_same(pickle.loads(pickle.dumps(result)), result)  # noqa: S301


@pytest.mark.parametrize(
    "periods",
    [
        pd.date_range("2024-03-01", periods=40, tz="Europe/Oslo"),
        pd.period_range("2001Q1", periods=40, freq="Q"),
    ],
    ids=["zoned", "quarters"],
)
def test_periods_keep_their_labels(periods, tmp_path):
    result = regression(n=40, draws=100).ij(time=periods)
    result.to_netcdf(tmp_path / "result.nc")
    loaded = bij.load(tmp_path / "result.nc")
    assert list(loaded.most_influential("sigma").index) == list(
        result.most_influential("sigma").index
    )
