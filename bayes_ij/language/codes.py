"""From a column of labels or codes to positions along an axis, with nothing guessed."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_ij.errors import InputError, listing
from bayes_ij.language.axes import Axis
from bayes_ij.language.labels import label_keys

# What the user writes around a column to say how it is meant, and that in words.
READINGS = {
    "by_label": "labels",
    "from_zero": "codes that count from 0",
    "from_one": "codes that count from 1",
}


def positions_on(
    axis: Axis, values: NDArray[Any], name: str, target: str, stated: str | None
) -> tuple[NDArray[np.intp], str]:
    """The position that each value of the column `name` stands for, and a note on the reading."""
    codes, distinct = pd.factorize(values.ravel())
    if (codes < 0).any():
        raise InputError(
            f"{name} is missing at the positions {listing(np.flatnonzero(codes < 0))}, so it "
            f"cannot choose among {target}. Give the rows that were fitted."
        )
    keys = label_keys(distinct.astype(int) if distinct.dtype == bool else distinct)
    found = _readings(axis, keys, label_keys(distinct), stated)
    if not found:
        raise _no_reading(axis, keys, name, target, stated)
    (reading, positions), *others = found.items()
    if any(not np.array_equal(positions, other) for _, other in others):
        raise InputError(
            f"{name} ({_summary(keys)}) chooses among {_described(axis, target)}, and could hold "
            f"{' or '.join(READINGS[each] for each in found)}. Say which: write "
            f"{' or '.join(f'{each}({name})' for each in found)} in its place."
        )
    note = ""
    if not stated and reading != "by_label":
        note = f"{name} is read as {READINGS[reading]}"
        spare = axis.size - len(keys)
        note += f"; it never chooses {spare:,} of {_described(axis, target)}." if spare else "."
    return positions[codes].reshape(values.shape), note


def _readings(
    axis: Axis, keys: pd.Index, spelled: pd.Index, stated: str | None
) -> dict[str, NDArray[np.intp]]:
    readings = {}
    labels = label_keys(axis.labels)
    if labels.is_unique and (axis.is_labelled or stated == "by_label"):
        readings["by_label"] = np.maximum(labels.get_indexer(keys), labels.get_indexer(spelled))
    if all(key.isascii() and key.isdecimal() and len(key) < 12 for key in keys):
        numbers = np.array([int(key) for key in keys], dtype=np.intp)
        readings |= {"from_zero": numbers, "from_one": numbers - 1}
    return {
        reading: positions
        for reading, positions in readings.items()
        if stated in (None, reading) and positions.min() >= 0 and positions.max() < axis.size
    }


def _summary(keys: pd.Index) -> str:
    numbers = pd.to_numeric(keys, errors="coerce")
    if numbers.notna().all() and len(keys) > 3:
        return f"{len(keys):,} values from {numbers.min():g} to {numbers.max():g}"
    return listing(sorted(keys)[:3]) + (", ..." if len(keys) > 3 else "")


def _described(axis: Axis, target: str) -> str:
    labels = f" ({_summary(label_keys(axis.labels))})" if axis.is_labelled else ""
    return f"the {axis.size:,} {target}{labels}"


def _no_reading(
    axis: Axis, keys: pd.Index, name: str, target: str, stated: str | None
) -> InputError:
    if axis.is_labelled and stated in (None, "by_label"):
        unknown = keys[~keys.isin(label_keys(axis.labels))]
        cause = f"These are not among their labels: {listing(unknown)}. " if len(unknown) else ""
        fix = f"{cause}Give the labels or the codes that the model used."
    else:
        fix = (
            f"Give the whole numbers that the model used, from 0 to {axis.size - 1} or from 1 to "
            f"{axis.size}."
        )
    how = f" as {READINGS[stated]}" if stated else ""
    return InputError(
        f"{name} ({_summary(keys)}) cannot choose{how} among {_described(axis, target)}. {fix}"
    )
