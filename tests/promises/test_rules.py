"""The comparisons with the release allow what the promise allows, and nothing else."""

import numpy as np
import pandas as pd
import pytest
from promises.interface import broken_calls, signature
from promises.records import differences, plain

OLD = pd.DataFrame(
    {"mean": [1.0, 2.0], "se": [0.1, np.nan], "flags": ["few_units", ""]}, ["a", "b"]
)


@pytest.mark.parametrize(
    ("new", "allowed"),
    [
        (OLD.assign(more=1), True),
        (OLD.assign(flags=["novel,few_units", "novel"]), True),
        (OLD.assign(mean=OLD["mean"] * (1 + 1e-12)), True),
        (OLD.assign(mean=OLD["mean"] * (1 + 1e-6)), False),
        (OLD.assign(flags=""), False),
        (OLD.assign(flags="few_units,mc_bias"), False),
        (OLD.fillna(0), False),
        (OLD.drop(columns="se"), False),
        (OLD[["se", "mean", "flags"]], False),
        (OLD[::-1], False),
        (OLD[:1], False),
        (OLD.rename(index={"a": "A"}), False),
    ],
)
def test_changes_to_a_table(new, allowed):
    assert (not list(differences(plain(OLD), plain(new)))) == allowed


@pytest.mark.parametrize(
    ("new", "allowed"),
    [
        (lambda a, b=1, more=0, *, c=2, other=0: 0, True),
        (lambda a=0, b=1, c=2: 0, True),
        (lambda a, more=0, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=0, *, c=2: 0, False),
        (lambda a, b=1, *, renamed=2: 0, False),
        (lambda a, b=1, *, c=2, needed: 0, False),
    ],
)
def test_changes_to_a_signature(new, allowed):
    assert (not list(broken_calls(signature(lambda a, b=1, *, c=2: 0), signature(new)))) == allowed
