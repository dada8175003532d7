"""Programs written against 3b4e95d get the same numbers, and its saved results open whole."""

import re

import numpy as np
import pytest
from promises import interface, robust_calls
from promises.posterior_calls import command, output
from promises.records import RELATIVE, SECOND_RELEASE_FLAGS, assert_kept, released

import bayes_ij as bij

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")

_READING = "--table=a --groups=a --time=a --lags=1 --method=robust"
OPTIONS = {
    "summarize": f"{_READING} --test=a --format=latex",
    "influence": f"{_READING} --method=jackknife --format=latex",
    "report": f"{_READING} --test=a",
    "inspect": "--table=a",
}


def record(topic):
    return released(f"3b4e95d/{topic}")


def assert_as_released(old, new):
    assert_kept(old, new, SECOND_RELEASE_FLAGS)


@pytest.mark.parametrize("design", robust_calls.DESIGNS)
def test_each_design_of_a_stored_fit(design):
    members = robust_calls.members(robust_calls.analysed(design))
    assert_as_released(record("designs")[design]["members"], members)


@pytest.mark.parametrize("design", robust_calls.DESIGNS)
def test_a_result_of_format_2_opens_whole_and_can_be_saved_again(design, tmp_path):
    result, expected = bij.load(robust_calls.saved(design)), record("designs")[design]
    result.to_netcdf(tmp_path / "again.nc")
    for opened in (result, bij.load(tmp_path / "again.nc")):
        assert_as_released(expected["members"], robust_calls.members(opened))
        assert set(expected["sentences"]) <= {*opened.warnings, *opened.notes}
        assert opened.se.index[0] in repr(opened)
        assert sum("before the total error existed" in note for note in opened.notes) == 1
        with pytest.raises(bij.InputError, match="compute the result again"):
            opened.cov("total")


@pytest.mark.parametrize("design", ["plain", "two_clusters"])
def test_the_plots_mark_the_same_values(design):
    for kind, values in robust_calls.drawn(robust_calls.analysed(design)).items():
        expected = np.array(record("designs")[design]["drawn"][kind])
        found = np.isclose(expected[:, None], values, rtol=RELATIVE, atol=1e-13).any(axis=1)
        assert found.all(), f"kind={kind} no longer marks {expected[~found]}"


@pytest.mark.parametrize("name", robust_calls.CALLS)
def test_other_calls(name):
    assert_as_released(record("calls")[name], robust_calls.CALLS[name]())


@pytest.mark.parametrize("form", ["csv", "json"])
@pytest.mark.parametrize("name", robust_calls.COMMANDS)
def test_the_commands_output(name, form):
    assert_as_released(record(form)[name], output(form, *robust_calls.COMMANDS[name]))


@pytest.mark.parametrize("case", robust_calls.SLEEPSTUDY)
def test_draws_from_r(case, shared):
    found = robust_calls.sleepstudy(case, shared("multilevel"))
    assert_as_released(record("sleepstudy")[case], found)


def test_every_released_call_is_still_valid():
    broken = [
        f"{name}: {fault}"
        for name, function in interface.second_callables().items()
        for fault in interface.broken_calls(
            record("signatures")[name], interface.signature(function)
        )
    ]
    assert not broken


def test_the_public_classes():
    kinds = ("IJ", "Bootstrap", "Jackknife", "Sandwich", "Ensemble")
    assert all(issubclass(getattr(bij, f"{kind}Result"), bij.Result) for kind in kinds)
    assert isinstance(bij.load(robust_calls.saved("plain")), bij.IJResult)


@pytest.mark.parametrize("subcommand", OPTIONS)
def test_every_released_option_is_still_taken(subcommand):
    words = [word for option in OPTIONS[subcommand].split() for word in option.split("=")]
    code, text = command(subcommand, *words, "--help")
    assert code == 0
    choices = {word for word in words if word.isalpha() and word != "a"}
    assert choices <= set(re.findall(r"[\w-]+", text))


def test_the_study_of_dependent_rows_is_still_there():
    assert "dependent" in command("reproduce", "--help")[1]
