"""Gathering flat columns such as theta.2.1 or theta[2,1] into variables with dimensions."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import MAX_LISTED, InputError, listing
from bayes_ij.language.names import Name, check_distinct, numbered_dims
from bayes_ij.remarks import doubt, note

# brms names a coefficient after its term, which may end in a dot and digits, as dose0.5 does.
_BRMS_TERM = re.compile(r"(b|bs|bsp|bcs|sd|sds|cor)_[^\[]*")
_NUMBER = re.compile(r"[0-9]{1,9}")
LOG_LIK_NAME = re.compile(r"log[_.]?lik|^ll$", re.IGNORECASE)
LP = "lp__"
_Member = tuple[int, tuple[str, ...]]


@dataclass(frozen=True, eq=False)
class Columns:
    """A variable: the position of the column of each of its elements."""

    name: str
    positions: NDArray[np.intp]
    # The labels of each dimension; none where the file counts from one, and we from zero.
    labels: list[Sequence[Any]] = field(default_factory=list)

    @property
    def dims(self) -> list[str]:
        return ["sample", *numbered_dims(self.name, self.positions.ndim)]


Variables = dict[Columns, xr.Variable]


def gather(names: Sequence[str], where: object, stan: bool = False) -> list[Columns]:
    """Variables in the order of their first column. Of the sampler's own, only lp__ is kept."""
    members: dict[str, list[_Member]] = {}
    has_brackets = any(name.endswith("]") for name in names)
    for position, name in enumerate(names):
        if name == LP or (name and not name.endswith("__")):
            is_term = has_brackets and _BRMS_TERM.fullmatch(name)
            own = Name(name) if is_term else Name.of_column(name)
            members.setdefault(own.variable, []).append((position, own.labels))
    check_distinct(where, "columns", filter(None, names))
    variables = []
    for base, group in members.items():
        certain = stan or names[group[0][0]].endswith("]") or bool(LOG_LIK_NAME.search(base))
        variable = _as_array(base, group, certain, stan)
        variables += [variable] if variable else [Columns(names[p], np.array(p)) for p, _ in group]
    return variables


def _as_array(name: str, group: list[_Member], certain: bool, stan: bool) -> Columns | None:
    """None if the columns are scalars. Unless `certain`, a name such as b_x0.5 may be one."""
    positions = np.array([position for position, _ in group])
    ndims = {len(index) for _, index in group}
    if 0 in ndims or not name:
        return None
    if len(ndims) == 1:
        axes = [_axis([index[axis] for _, index in group]) for axis in range(ndims.pop())]
        codes, labels = zip(*axes, strict=True)
        shape = tuple(map(len, labels))
        if prod(shape) == len(group) == len({index for _, index in group}):
            grid = np.empty(shape, np.intp)
            grid[codes] = positions
            if all(axis == list(range(1, len(axis) + 1)) for axis in labels):
                return Columns(name, grid)
            if stan and all(isinstance(axis[0], int) for axis in labels):
                return Columns(name, grid, [np.array(axis) - 1 for axis in labels])
            return Columns(name, grid, list(labels)) if certain else None
    return Columns(name, positions, [[", ".join(index) for _, index in group]]) if certain else None


def _axis(indexes: list[str]) -> tuple[NDArray[np.intp], list[Any]]:
    numbered = all(_NUMBER.fullmatch(i) and (i[0] != "0" or i == "0") for i in indexes)
    values = np.array(list(map(int, indexes))) if numbered else np.array(indexes, dtype=object)
    codes, labels = pd.factorize(values, sort=numbered)
    return codes, labels.tolist()


def doubt_gaps(names: Iterable[object], variables: Iterable[str]) -> None:
    """For each of these log-likelihood variables whose numbered columns have a gap."""
    members: dict[str, set[tuple[int, ...]]] = {name: set() for name in variables}
    for name in map(str, names) if members else ():
        own = Name.of_column(name)
        if own.variable in members and own.labels and all(map(_NUMBER.fullmatch, own.labels)):
            members[own.variable].add(tuple(map(int, own.labels)))
    for base, present in members.items():
        if len({len(index) for index in present}) != 1:
            continue
        axes = [range(min(*axis, 1), max(axis) + 1) for axis in zip(*present, strict=True)]
        count = prod(map(len, axes)) - len(present)
        # Numbers that leave out far more than they hold are ids.
        if 0 < count <= 10 * len(present):
            absent = islice((cell for cell in product(*axes) if cell not in present), MAX_LISTED)
            shown = ", ".join(f"{base}[{','.join(map(str, cell))}]" for cell in absent)
            more = f" and {count - MAX_LISTED:,} more" if count > MAX_LISTED else ""
            doubt(
                f"The numbered columns of {base} have a gap: {shown}{more} "
                f"{'is' if count == 1 else 'are'} missing. The errors leave out what is missing, "
                "so they are wrong if the model was fitted to it. Save every column."
            )


def note_renumbering(variables: Variables) -> None:
    names = [each.name for each in variables if each.positions.ndim and not each.labels]
    if names:
        note(f"Elements of {listing(names)} are numbered from 0, as in ArviZ.")


def as_groups(
    variables: Variables, chain: NDArray[Any], draw: NDArray[Any]
) -> dict[str, xr.Dataset]:
    """The posterior and any lp, along a `sample` dimension with each row's chain and draw."""
    # A later variable replaces one of the same name.
    latest = {columns.name: columns for columns in variables}
    if reserved := [name for name in latest if name in ("chain", "draw", "sample")]:
        raise InputError(f"A variable cannot be named {listing(reserved)}. Rename that column.")
    coords: dict[str, Any] = {"chain": ("sample", chain), "draw": ("sample", draw)}
    for columns in latest.values():
        labels = columns.labels or [pd.RangeIndex(size) for size in columns.positions.shape]
        coords.update(zip(columns.dims[1:], labels, strict=True))
    whole = xr.Dataset({name: variables[columns] for name, columns in latest.items()}, coords)
    if LP not in whole:
        return {"posterior": whole}
    return {"posterior": whole.drop_vars(LP), "sample_stats": whole[[LP]]}
