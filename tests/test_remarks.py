"""What is said during a call reaches that call's result, and no other."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from bayes_ij import IJWarning
from bayes_ij.remarks import doubt, gathering, note


def test_a_trial_keeps_its_remarks_to_itself_and_repeats_are_dropped():
    with gathering() as outer:
        note("first")
        with pytest.raises(KeyError), gathering() as trial:
            doubt("of the trial")
            raise KeyError
        note("second")
        note("first")
    assert (outer.notes, outer.warnings) == (["first", "second"], [])
    assert trial.warnings == ["of the trial"]


def test_a_doubt_that_nobody_gathers_is_issued():
    with pytest.warns(IJWarning, match="unheard"):
        doubt("unheard")


def test_calls_on_two_threads_do_not_mix():
    both_inside = Barrier(2)

    def call(text):
        with gathering() as remarks:
            both_inside.wait(10)
            doubt(text)
            both_inside.wait(10)
        return remarks.warnings

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(call, "ab")) == [["a"], ["b"]]
