"""Which quantity of one result is which of another."""

from collections.abc import Sequence

import pandas as pd

from bayes_ij.errors import InputError, counted, listing
from bayes_ij.results.base import Result, own_estimate


def matched_names(results: Sequence[Result]) -> list[pd.Index]:
    """Each result's names. One that has none takes those of the first that has, by position."""
    records = list(map(own_estimate, results))
    unnamed = [own.unnamed or isinstance(own.names, pd.RangeIndex) for own in records]
    model = records[unnamed.index(False) if False in unnamed else 0].names
    for own, lacks_names in zip(records, unnamed, strict=True):
        if lacks_names and len(own.names) != len(model):
            raise InputError(
                f"The {own.estimator} result has {counted(len(own.names), 'unnamed estimate')}, "
                f"which cannot be matched by position to these {len(model):,}: {listing(model)}. "
                "Name the estimates, as a dict or a Series, or select the same quantities."
            )
    return [model if lacks else own.names for own, lacks in zip(records, unnamed, strict=True)]
