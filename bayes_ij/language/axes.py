"""Which axes of a formula's operands are the same, and which positions a column's codes choose."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_ij.errors import InputError, listing
from bayes_ij.language.names import is_positions, is_unnamed, label_keys
from bayes_ij.remarks import note

# What the user writes around a column to say how it is meant, and that in words.
READINGS = {
    "by_label": "labels",
    "from_zero": "codes that count from 0",
    "from_one": "codes that count from 1",
}


@dataclass(frozen=True, eq=False)
class Axis:
    name: str
    labels: pd.Index

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def is_labelled(self) -> bool:
        return not is_positions(self.labels)


Axes = tuple[Axis, ...]
# For each axis of an operand, its position among the result's.
Places = tuple[int, ...]


def numbered_axes(name: str, shape: Sequence[int]) -> Axes:
    return tuple(Axis(f"{name}_dim_{i}", pd.RangeIndex(size)) for i, size in enumerate(shape))


def describe(axes: Sequence[Axis]) -> str:
    return "(" + ", ".join(f"{axis.name}: {axis.size:,}" for axis in axes) + ")"


def broadcast(operands: Sequence[Axes]) -> tuple[Axes, list[Places]]:
    """The axes of all operands together. One that matches none of the others' is added."""
    widest: Axes = max(operands, key=len)
    result = list(widest)
    placed = []
    for axes in operands:
        places = _places(axes, result)
        for position, (axis, place) in enumerate(zip(axes, places, strict=True)):
            if place < 0:
                places[position] = len(result)
                result.append(axis)
            elif _detail(axis) > _detail(result[place]):
                result[place] = axis
        placed.append(tuple(places))
    return tuple(result), placed


def _detail(axis: Axis) -> tuple[bool, bool]:
    return not is_unnamed(axis.name), axis.is_labelled


def _places(axes: Axes, among: list[Axis]) -> list[int]:
    places: list[int] = []
    for axis in axes:
        namesakes = (i for i, other in enumerate(among) if _is_namesake(axis, other))
        places.append(next((i for i in namesakes if i not in places), -1))
    in_order = len(axes) == len(among) and all(map(_may_be, axes, among))
    if in_order and all(place in (-1, i) for i, place in enumerate(places)):
        return list(range(len(axes)))
    for position, axis in enumerate(axes):
        if places[position] < 0:
            fitting = [
                i for i, other in enumerate(among) if i not in places and _may_be(axis, other)
            ]
            if len(fitting) > 1 and axis.size > 1:
                raise InputError(
                    f"It is unclear along which of {describe(among)} the values along "
                    f"{describe([axis])} lie. Give the dimensions the same names in the fit, or "
                    "give the data as a long table and index the parameters by its columns."
                )
            places[position] = fitting[0] if fitting else -1
    return places


def _is_namesake(axis: Axis, other: Axis) -> bool:
    return axis.name == other.name and (axis.size == other.size or not is_unnamed(axis.name))


def _may_be(axis: Axis, other: Axis) -> bool:
    if axis.size != other.size:
        return False
    unnamed = is_unnamed(axis.name) or is_unnamed(other.name)
    alike = axis.is_labelled and axis.labels.dtype.kind not in "iu"
    return unnamed or axis.name == other.name or (alike and axis.labels.equals(other.labels))


def order_like(axis: Axis, wanted: Axis, what: str) -> NDArray[np.intp] | None:
    """Where each of the `wanted` labels is on `axis`. None if positions already correspond."""
    if axis.size != wanted.size:
        raise InputError(
            f"{what} pairs {describe([axis])} with {describe([wanted])}, which differ in length. "
            "Check that the data are those that were fitted, and that each vector is indexed."
        )
    if axis is wanted or axis.labels.equals(wanted.labels):
        return None
    own, theirs = label_keys(axis.labels), label_keys(wanted.labels)
    order = own.get_indexer(theirs) if own.is_unique else np.full(len(own), -1)
    both_labelled = axis.is_labelled and wanted.is_labelled
    if own.equals(theirs) or not (both_labelled or axis.name == wanted.name):
        return None
    if (order >= 0).all():
        return order
    displaced = (order >= 0) & (order != np.arange(len(order)))
    if both_labelled and (axis.name == wanted.name or displaced.any()):
        raise InputError(
            f"{what} pairs {axis.name} ({listing(own[:3])}, ...) with {wanted.name} "
            f"({listing(theirs[:3])}, ...), whose labels differ. Give both the same labels."
        )
    return None


def positions_on(
    axis: Axis, values: NDArray[Any], name: str, target: str, stated: str | None
) -> NDArray[np.intp]:
    """The position that each value of the column `name` stands for."""
    codes, distinct = pd.factorize(values.ravel())
    if (codes < 0).any():
        raise InputError(
            f"{name} is missing at the positions {listing(np.flatnonzero(codes < 0))}, so it "
            f"cannot choose among {target}. Give the rows that were fitted."
        )
    keys = label_keys(distinct.astype(int) if distinct.dtype == bool else distinct)
    found = _readings(axis, keys, label_keys(distinct), stated)
    if not found:
        how = f" as {READINGS[stated]}" if stated else ""
        raise InputError(
            f"{name} ({_summary(keys)}) cannot choose{how} among {_described(axis, target)}. "
            f"{_advice(axis, keys, stated)}"
        )
    (reading, positions), *others = found.items()
    if any(not np.array_equal(positions, other) for _, other in others):
        raise InputError(
            f"{name} ({_summary(keys)}) chooses among {_described(axis, target)}, and could hold "
            f"{' or '.join(READINGS[each] for each in found)}. Say which: write "
            f"{' or '.join(f'{each}({name})' for each in found)} in its place."
        )
    if not stated and reading != "by_label":
        spare = axis.size - len(keys)
        ending = f"; it never chooses {spare:,} of {_described(axis, target)}." if spare else "."
        note(f"{name} is read as {READINGS[reading]}{ending}")
    return positions[codes].reshape(values.shape)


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


def _advice(axis: Axis, keys: pd.Index, stated: str | None) -> str:
    if axis.is_labelled and stated in (None, "by_label"):
        unknown = keys[~keys.isin(label_keys(axis.labels))]
        cause = f"These are not among their labels: {listing(unknown)}. " if len(unknown) else ""
        return f"{cause}Give the labels or the codes that the model used."
    size = axis.size
    return f"Give the whole numbers that the model used, from 0 to {size - 1} or from 1 to {size}."
