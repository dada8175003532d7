"""Matching the elements of a log prior that the user gave to the clusters."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_ij.core.design import Design, Ints
from bayes_ij.errors import InputError, counted, listing
from bayes_ij.io.fit import Fit
from bayes_ij.io.log_lik.observations import Named
from bayes_ij.language.labels import DRAW_DIMS, is_positions, label_keys


@dataclass(frozen=True)
class Match:
    """The dimension that indexes clusters, and each cluster's position in it."""

    dim: Hashable
    order: Ints
    note: str = ""
    warning: str = ""
    # If so, `order` is each element's cluster instead.
    is_nested: bool = False


def effects_of(part: Named) -> tuple[str, ...]:
    """The effects, if the part is a density that was written as an expression."""
    return tuple(part.array.attrs.get("effects", ()))


def match(fit: Fit, part: Named, design: Design) -> Match:
    """An expression may also hold effects that lie inside the clusters."""
    clusters = design.labels
    indexes = {dim: part.array.get_index(dim) for dim in part.dims if dim not in DRAW_DIMS}
    by_fit = sorted(indexes.items(), key=lambda item: len(item[1]) != len(clusters))
    for attempt in (_by_label, _by_position):
        for dim, index in by_fit:
            if matched := attempt(part.name, dim, index, clusters):
                return matched
    for dim, index in indexes.items():
        may_nest = effects_of(part) and is_positions(index)
        inside = _nesting(fit, design, len(index)) if may_nest else None
        if inside:
            note = f"{part.name} is summed within each cluster, through the index {inside[0]}."
            return Match(dim, inside[1], note, is_nested=True)
    found = [f"{dim} ({len(index)}: {listing(index[:3])}, ...)" for dim, index in indexes.items()]
    raise InputError(
        f"{part.name} has no dimension that matches the {counted(len(clusters), 'cluster')} "
        f"({listing(clusters[:3])}, ...); beside the draws it has {listing(found) or 'none'}. Give "
        "one value for each cluster, labelled like the clusters or in the order of their sorted "
        "labels, and give each observation's label as cluster= / --cluster."
    )


def _by_label(name: str, dim: Hashable, index: pd.Index, clusters: pd.Index) -> Match | None:
    labels = label_keys(index)
    if is_positions(index) or not labels.is_unique:
        return None
    order = labels.get_indexer(label_keys(clusters))
    if (order < 0).any():
        return None
    unused = index.delete(order)
    if len(unused):
        warning = (
            f"{name} has {counted(len(index), 'label')} along {dim}, and these are not among the "
            f"clusters: {listing(unused)}. That is right only if they have no observations. For "
            "groups nested in the clusters, sum their log priors within each cluster first."
        )
        return Match(dim, order, warning=warning)
    if are_codes(clusters) and (np.diff(order) < 0).any():
        note = (
            f"Clusters are matched to the labels of {dim} ({listing(index[:3])}, ...), not to its "
            "positions. If cluster holds positions, give the labels instead."
        )
        return Match(dim, order, note)
    return Match(dim, order)


def _by_position(name: str, dim: Hashable, index: pd.Index, clusters: pd.Index) -> Match | None:
    codes, unlabelled = are_codes(clusters), is_positions(index)
    # Numbers that are out of order and partly the clusters' own could be meant as labels.
    unclear = index.dtype.kind in "iuf" and not index.is_monotonic_increasing
    unclear = unclear and index.isin(clusters).any()
    if len(index) != len(clusters) or not (unlabelled or (codes and not unclear)):
        return None
    in_order = np.arange(len(clusters))
    if codes and unlabelled:
        return Match(dim, in_order)
    if _are_numbers_sorted_as_text(clusters):
        raise InputError(
            f"{name} has no labels, and the clusters are numbers written as text, which sort as "
            f"{listing(clusters[:4])}, ... So it is unclear which value belongs to which. Give as "
            "cluster the integer index that the model used."
        )
    pairs = [f"{c} with {i}" for c, i in zip(clusters[:3], index[:3], strict=True)]
    note = f"Clusters are paired with {name} by position: {', '.join(pairs)}, and so on."
    if not codes:
        note += " If the model numbers them otherwise, give its integer index as cluster."
    return Match(dim, in_order, note)


def are_codes(clusters: pd.Index | np.ndarray) -> bool:
    """Whether the labels count from 0 or 1."""
    counting = (np.arange(len(clusters)) + first for first in (0, 1))
    return clusters.dtype.kind in "iuf" and any(np.array_equal(clusters, c) for c in counting)


def _are_numbers_sorted_as_text(clusters: pd.Index) -> bool:
    if not all(isinstance(label, str) for label in clusters):
        return False
    numbers = pd.to_numeric(clusters, errors="coerce")
    as_text = clusters.is_monotonic_increasing
    return bool(as_text and numbers.notna().all() and not numbers.is_monotonic_increasing)


def _nesting(fit: Fit, design: Design, size: int) -> tuple[str, Ints] | None:
    """The name of the data's one index into `size` effects inside the clusters, and their clusters.

    It has a value for each observation, as in b[room]. Such data are Stan's or PyMC's, where an
    index counts from 1 or 0 and leaves no effect out.
    """
    if design.unit_of is None or size <= len(design.labels):
        return None
    data = dict(fit.groups.get("constant_data", {}))
    if fit.table:
        data |= dict(fit.table.rows.items())
    found = {}
    for name, values in data.items():
        if values.shape == design.unit_of.shape and values.dtype.kind in "iuf":
            codes, index = pd.factorize(np.asarray(values), sort=True)
            if len(index) == size and are_codes(index) and (codes >= 0).all():
                parents = np.empty(size, dtype=np.intp)
                parents[codes] = design.unit_of
                if np.array_equal(parents[codes], design.unit_of):
                    found[parents.tobytes()] = str(name), parents
    return next(iter(found.values())) if len(found) == 1 else None
