"""How the labels and the names of dimensions are spelled and compared."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.errors import InputError, unknown_name
from bayes_ij.support.text import label_text

DRAW_DIMS = ("chain", "draw")
# With the dimension into which those two may be stacked.
ANY_DRAW_DIMS = frozenset({*DRAW_DIMS, "sample", "__sample__"})
_WHOLE = re.compile(r"-?[0-9]+\.0")


def is_unnamed(dim: Hashable) -> bool:
    """Whether a tool made the dimension's name up, as in beta_dim_0."""
    return bool(re.search(r"(^|_)dim_?\d+$", str(dim)))


def numbered_dims(name: str, count: int) -> list[str]:
    return [f"{name}_dim_{axis}" for axis in range(count)]


def own_dims(array: xr.DataArray) -> list[Hashable]:
    """The dimensions of one draw."""
    return [dim for dim in array.dims if dim not in DRAW_DIMS]


def index_of(array: xr.DataArray, dim: Hashable) -> pd.Index:
    return array.indexes[dim] if dim in array.xindexes else pd.RangeIndex(array.sizes[dim])


def is_positions(index: pd.Index) -> bool:
    """Whether labels are just 0, 1, 2, ..., as tools write where there are none."""
    if isinstance(index, pd.MultiIndex) or index.dtype.kind not in "iu":
        return False
    return bool(index.equals(pd.RangeIndex(len(index))))


def has_labels(array: xr.DataArray, dim: Hashable) -> bool:
    return not is_positions(index_of(array, dim))


def label_texts(index: pd.Index) -> list[str]:
    """Labels as they stand between the brackets of a row's name."""
    if isinstance(index, pd.DatetimeIndex):
        return list(index.astype(str))
    return [label_text(label) for label in index]


def label_keys(labels: Any) -> pd.Index:
    """Labels as text in which 3, 3.0 and '3' are one, and so are a date and its ISO spelling."""
    codes, distinct = pd.Index(labels).factorize(use_na_sentinel=False)
    keys = [t[:-2] if _WHOLE.fullmatch(t) else t for t in map(str, label_texts(distinct))]
    return pd.Index(np.array(keys, dtype=object)[codes], dtype=object)


def label_position(index: pd.Index, label: Any, dim: Hashable) -> int:
    """Where a label that the user typed is."""
    texts = label_texts(index)
    text = str(label)
    spaced = ", ".join(part.strip() for part in text.split(","))
    candidates = (text, text.strip(), text.strip().strip("'\""), spaced)
    found = next((candidate for candidate in candidates if candidate in texts), None)
    if found is None:
        if index.is_unique and not isinstance(label, str) and label in index:
            return int(index.get_loc(label))
        error = unknown_name(f"label of {dim}", text.strip(), texts)
        zero_based = index.equals(pd.RangeIndex(len(index)))
        raise InputError(f"{error} Positions count from 0, also for Stan.") if zero_based else error
    if texts.count(found) > 1:
        raise InputError(f"The label {found!r} occurs more than once in {dim}. Make them unique.")
    return texts.index(found)
