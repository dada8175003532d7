"""The dimensions and labels of a variable's observations, and matching one's to another's."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.errors import InputError, listing
from bayes_ij.io.draws import Rows
from bayes_ij.language.labels import has_labels, index_of, is_positions, is_unnamed
from bayes_ij.support.text import label_text


@dataclass(frozen=True)
class Alignment:
    """How to bring observations into another's order: take `orders`, and transpose to `dims`."""

    dims: tuple[Hashable, ...]
    orders: dict[Hashable, Rows]
    doubts: list[str]


def may_be_positions(
    one: xr.DataArray, dim: Hashable, other: xr.DataArray, other_dim: Hashable
) -> bool:
    """Whether a made-up 0, 1, 2, ... meets the same numbers, shuffled, as another's labels.

    The index of a sorted table gives such labels, and then the order is what the two share.
    """
    sides = [(one, dim), (other, other_dim)]
    return any(
        is_unnamed(bare[1])
        and not has_labels(*bare)
        and has_labels(*labelled)
        and not is_unnamed(labelled[1])
        for bare, labelled in (sides, sides[::-1])
    )


def levels_of(array: xr.DataArray, dim: Hashable) -> dict[Hashable, pd.Index]:
    """The other coordinates along `dim`. A file keeps the levels of a MultiIndex only so."""
    along = {name: c for name, c in array.coords.items() if c.dims == (dim,) and name != dim}
    return {name: pd.Index(coordinate.values) for name, coordinate in along.items()}


def order_by_levels(
    given: xr.DataArray, dim: Hashable, wanted: xr.DataArray, wanted_dim: Hashable
) -> Rows | None:
    """Where each wanted row is among the given ones, or -1, going by the coordinates they share.

    None if both have plain labels, or the shared coordinates do not tell the rows apart.
    """
    sides = [(given, dim), (wanted, wanted_dim)]
    if all(has_labels(*side) and index_of(*side).nlevels == 1 for side in sides):
        return None
    ours, theirs = (levels_of(*side) | {side[1]: index_of(*side)} for side in sides)
    plain = {own for array, own in sides if not has_labels(array, own)}
    names = [n for n in ours if n in theirs and n not in plain and ours[n].nlevels == 1]
    if not names:
        return None
    keys, sought = (pd.MultiIndex.from_arrays([side[n] for n in names]) for side in (ours, theirs))
    return keys.get_indexer(sought) if keys.is_unique else None


def labels_of(layout: xr.DataArray) -> pd.Index:
    indexes = [index_of(layout, dim) for dim in layout.dims]
    if not indexes or (len(indexes) == 1 and is_positions(indexes[0])):
        return pd.RangeIndex(layout.size)
    if len(indexes) == 1 and not isinstance(indexes[0], pd.MultiIndex):
        return indexes[0].rename(None)
    texts = [[label_text(label) for label in index] for index in indexes]
    labels = pd.Index([", ".join(cell) for cell in product(*texts)])
    if labels.is_unique:
        return labels
    return pd.Index([f"{label} #{position}" for position, label in enumerate(labels)])


def alignment(layout: xr.DataArray, lead: xr.DataArray) -> Alignment:
    """What puts the observations of `layout` in the order of `lead`, to be summed with them."""
    unshared = iter(dim for dim in layout.dims if dim not in lead.dims)
    dims = tuple(dim if dim in layout.dims else next(unshared, None) for dim in lead.dims)
    if layout.ndim != lead.ndim or tuple(layout.sizes[dim] for dim in dims) != lead.shape:
        raise InputError(
            f"{lead.name} and {layout.name} cannot be summed: their observations have the shapes "
            f"{dict(lead.sizes)} and {dict(layout.sizes)}. Name the dimension of the units that "
            'they share in unit_dim= / --unit-dim, or, if they share none, use combine="stack".'
        )
    orders: dict[Hashable, Rows] = {}
    doubts = []
    for dim, lead_dim in zip(dims, lead.dims, strict=True):
        ours, theirs = index_of(layout, dim), index_of(lead, lead_dim)
        order = None if layout is lead else order_by_levels(layout, dim, lead, lead_dim)
        if order is not None and np.array_equal(np.sort(order), np.arange(len(order))):
            orders |= {dim: order} if (np.diff(order) < 0).any() else {}
            continue
        if order is not None:
            doubts.append(
                f"{lead.name} and {layout.name} are summed, although their coordinates along "
                f"{lead_dim} do not name the same units. Give the same units the same labels."
            )
        if ours.equals(theirs):
            continue
        order = ours.get_indexer(theirs) if ours.is_unique and theirs.is_unique else None
        if order is not None and (order >= 0).all():
            if dim in layout.xindexes and lead_dim in lead.xindexes:
                orders[dim] = order
                if may_be_positions(layout, dim, lead, lead_dim):
                    doubts.append(
                        f"{lead.name} and {layout.name} are summed by label, but of {lead_dim} and "
                        f"{dim} one is only numbered 0, 1, 2, ... If both are in the same order, "
                        "that joins different units. Give both the same dimension."
                    )
        elif not is_positions(ours) and not is_positions(theirs):
            raise InputError(
                f"{lead.name} and {layout.name} cannot be summed: their observations have "
                f"different labels ({listing(theirs[:3])}, ... and {listing(ours[:3])}, ...). Give "
                "the same units the same labels, or, if they are different units, use "
                'combine="stack" / --combine stack.'
            )
    return Alignment(dims, orders, doubts)
