"""Files that the release stored open whole."""

import html
import re
import shutil

import numpy as np
import pytest
from promises import refit_calls
from promises.posterior_calls import DESIGNS, command, drawn, members, saved
from promises.records import RELATIVE, assert_kept, released

import bayes_ij as bij

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("design", DESIGNS)
def test_a_saved_result_has_all_its_members(design, saved_again, tmp_path):
    result, expected = bij.load(saved(design)), released("loaded")[design]
    if saved_again:
        result.to_netcdf(tmp_path / "again.nc")
        result = bij.load(tmp_path / "again.nc")
    assert_kept(expected["members"], members(result))
    assert isinstance(result.warnings, tuple) and isinstance(result.notes, tuple)
    assert set(expected["sentences"]) <= {*result.warnings, *result.notes}
    name = result.se.index[-1]
    assert name in repr(result) and name in result._repr_html_()


@pytest.mark.parametrize("design", DESIGNS)
def test_the_plots_of_a_saved_result_mark_the_same_values(design):
    for plot, values in drawn(bij.load(saved(design))).items():
        expected = np.array(released("loaded")[design]["drawn"][plot])
        found = np.isclose(expected[:, None], values, rtol=RELATIVE, atol=1e-13).any(axis=1)
        assert found.all(), f"plot_{plot} no longer marks {expected[~found]}"


@pytest.mark.parametrize("design", ["strata", "log_prior", "frequency_weights", "text_labels"])
def test_the_report_of_a_saved_result_shows_its_errors(design, tmp_path):
    page = tmp_path / "page.html"
    assert command("report", saved(design), "-o", page)[0] == 0
    rows = [
        html.unescape(re.sub("<[^>]*>", " ", row))
        for row in re.findall("<tr.*?</tr>", page.read_text("utf-8"), re.DOTALL)
    ]
    summary = released("loaded")[design]["members"]["summary"]
    errors = zip(summary["index"]["labels"], summary["columns"]["ij_se"], strict=True)
    for name, error in errors:
        shown = re.findall(r"\d+\.\d+", " ".join(row for row in rows if name in row))
        rounded = [f"{error:.{len(number.partition('.')[2])}f}" for number in shown]
        assert not error or any(map(str.__eq__, shown, rounded)), name


@pytest.mark.parametrize("torn", [False, True])
@pytest.mark.parametrize("kind", refit_calls.FITS)
@pytest.mark.parametrize("method", refit_calls.RUNS)
def test_a_checkpoint_resumes_without_repeating_its_fits(method, kind, torn, tmp_path):
    name, path = f"{method}_{kind}", tmp_path / "run.checkpoint"
    lines = refit_calls.checkpoint(name).read_bytes().split(b"\n")
    # As if the process was killed while it wrote the fifth fit from the end.
    path.write_bytes(b"\n".join([*lines[:-5], lines[-5][:30]] if torn else lines))
    fit = refit_calls.FITS[kind]()
    result = refit_calls.RUNS[method](fit, path)
    assert_kept(released("refits")[name], refit_calls.refit_members(result))
    # Without a fingerprint, up to three stored fits are run again as a check.
    assert 0 <= len(fit.seeds) - 5 * torn <= 3 * (kind == "unmarked")


@pytest.mark.parametrize("name", refit_calls.READY_FITS)
def test_a_ready_fit_function_still_knows_its_checkpoint(name, tmp_path):
    key = refit_calls.ready_key(name)
    if key not in released("refits"):
        pytest.skip(f"make_stored.py has not been run with this PyMC ({key})")
    path = shutil.copy(refit_calls.checkpoint(key), tmp_path)
    fit = refit_calls.Watched(refit_calls.READY_FITS[name]())
    assert_kept(released("refits")[key], refit_calls.ready_bootstrap(fit, path).estimates)
    assert not fit.seeds


def test_a_templates_checkpoint_takes_more_refits(tmp_path):
    path = shutil.copy(refit_calls.checkpoint("poisson_re"), tmp_path)
    fit = refit_calls.Watched(refit_calls.READY_FITS["poisson_re"]())
    resumed = refit_calls.ready_bootstrap(fit, path, 5).estimates
    assert len(fit.seeds) == 2
    assert_kept(released("refits")["poisson_re"], resumed[:3])
    # A sampler's draws differ between machines, so the new refits are held to a run on this one.
    assert resumed[3:].equals(refit_calls.ready_bootstrap(fit, None, 5).estimates[3:])
