"""The clusters' log prior densities, matched to the draws and to the clusters."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.core.design import Floats, Ints
from bayes_ij.errors import InputError, counted, listing, unknown_name
from bayes_ij.io.draws import find_draws
from bayes_ij.io.fit import Fit
from bayes_ij.io.log_lik.observations import Named, is_positions, paired
from bayes_ij.io.readers.arrays import as_numbers, named_array
from bayes_ij.posterior.selection import DRAW_DIMS, is_unnamed, label_texts, own_dims
from bayes_ij.support import limits

_OPTION = "cluster_log_prior"
# Whole words only: alpha and log_rate are effects.
_SOUNDS_LIKE_A_DENSITY = re.compile(
    r"prior|(?<![a-z])(lp|lpd|lpdf|logp|log_?(prob|pdf|dens|density))(?![a-z])", re.IGNORECASE
)


@dataclass(frozen=True)
class LogPrior:
    values: Floats  # (draw, cluster)
    # Posterior variables that were used here, and so are not quantities.
    used: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _Match:
    """The dimension that indexes clusters, and each cluster's position in it."""

    dim: Hashable
    order: Ints
    note: str = ""
    warning: str = ""


def cluster_log_prior(fit: Fit, spec: Any, clusters: pd.Index) -> LogPrior:
    """`spec` is a name, an array, or a list of them for several effects, which are summed."""
    several = isinstance(spec, list | tuple) and len(spec) > 0
    several = several and all(
        isinstance(part, str | xr.DataArray) or np.shape(part)[:2] == fit.kept.shape
        for part in spec
    )
    parts = [_located(fit, part) for part in (spec if several else [spec])]
    names = [part.name for part in parts if part.name != _OPTION]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(
            f"{_OPTION} names {listing(sorted(repeated))} more than once, which would count it "
            "twice. Name each variable once."
        )
    matches = [_match(part, clusters) for part in parts]
    total = np.zeros((int(fit.kept.sum()), len(clusters)))
    for part, match in zip(parts, matches, strict=True):
        total += _values(part, match)[part.rows[fit.draws.grid[fit.kept]]]
    finite = np.isfinite(total).all(axis=0)
    if not finite.all():
        raise InputError(
            f"{_OPTION} is not finite for these clusters: {listing(clusters[~finite])}. "
            "Give the log density of each cluster's effects at every draw."
        )
    used = [name.removeprefix("posterior/") for name in names if name.startswith("posterior/")]
    warnings = [*(match.warning for match in matches), _left_out(fit, parts, matches[0].dim)]
    return LogPrior(
        total,
        tuple(used),
        tuple(dict.fromkeys(match.note for match in matches if match.note)),
        tuple(dict.fromkeys(filter(None, warnings))),
    )


def _located(fit: Fit, spec: Any) -> Named:
    """A log prior, paired with the draws in the same way as a log-likelihood."""
    if isinstance(spec, xr.DataArray):
        return paired(_OPTION, spec, fit.draws)
    if not isinstance(spec, str):
        return _plain(fit, spec)
    name, array = _find(fit, spec)
    if not name.startswith("posterior/"):
        return paired(name, array, fit.draws)
    if spec != name and not _SOUNDS_LIKE_A_DENSITY.search(spec):
        raise _not_a_density(fit, spec)
    # The posterior's own variables are on its grid already.
    return Named(name, array, find_draws(array, name), fit.draws.places)


def _plain(fit: Fit, given: Any) -> Named:
    if isinstance(given, pd.DataFrame) and not given.index.is_monotonic_increasing:
        raise InputError(
            f"The rows of {_OPTION} are not in the order of their labels, so it is unclear how to "
            "pair them with the draws. Sort it, or pass to_numpy() if the rows already correspond."
        )
    if not isinstance(given, pd.DataFrame):
        given = as_numbers(given, _OPTION)
        if given.ndim > 2 and given.shape[:2] != fit.kept.shape and len(given) == fit.draws.size:
            given = given.reshape(*given.shape[:2], -1).sum(axis=2)
    try:
        return named_array(_OPTION, given, fit.draws)
    except InputError:
        raise InputError(
            f"{_OPTION} has the shape {given.shape}. It must be numbers as (chain, draw, "
            f"cluster), where (chain, draw) is {fit.kept.shape}."
        ) from None


def _find(fit: Fit, name: str) -> tuple[str, xr.DataArray]:
    group, _, variable = name.partition("/")
    if variable and (group == "posterior" or group in fit.groups):
        homes = [group]
    else:
        variable = name
        homes = [home for home in ("log_prior", "sample_stats") if home in fit.groups]
        homes.insert(1 if "log_prior" in homes else 0, "posterior")
    groups = {home: fit.posterior if home == "posterior" else fit.groups[home] for home in homes}
    for home, data in groups.items():
        if variable in data.data_vars:
            return f"{home}/{variable}", data[variable]
    known = [key for data in groups.values() for key in data.data_vars]
    raise unknown_name("log prior variable", variable, dict.fromkeys(known))


def _stored(fit: Fit) -> dict[str, xr.DataArray]:
    """The arrays in the group log_prior, where PyMC writes one for each sampled variable."""
    variables = fit.groups["log_prior"].data_vars if "log_prior" in fit.groups else {}
    return {str(name): array for name, array in variables.items() if own_dims(array)}


def _not_a_density(fit: Fit, name: str) -> InputError:
    if stored := _stored(fit):
        fix = f"Name the variable that was sampled: the group log_prior has {listing(stored)}."
    else:
        fix = (
            "In PyMC, run pm.stats.compute_log_prior first; in Stan, write a generated quantity; "
            "otherwise compute the density from the draws and give that array."
        )
    return InputError(
        f"{_OPTION} is {name!r}, a posterior variable that seems to be the effect itself and not "
        f"its log prior density. {fix} If it is the density, write posterior/{name}."
    )


def _left_out(fit: Fit, parts: list[Named], dim: Hashable) -> str:
    """A warning if only some of the clusters' effects were named."""
    if not all(part.name.startswith("log_prior/") for part in parts):
        return ""
    size = parts[0].array.sizes[dim]
    others = [
        name
        for name, array in _stored(fit).items()
        if all(part.name != f"log_prior/{name}" for part in parts)
        and any(d == dim or (is_unnamed(d) and array.sizes[d] == size) for d in own_dims(array))
    ]
    if not others:
        return ""
    return (
        f"The group log_prior also has a value for each cluster in {listing(others)}. Add all of "
        f"the clusters' effects to {_OPTION}, or the errors may be much too small."
    )


def _values(part: Named, match: _Match) -> Floats:
    """(row, cluster), summed over any other dimensions."""
    array, name = part.array, part.name
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} holds {array.dtype} values. A log prior holds real numbers.")
    limits.check_limit(
        f"The number of values in {name}", array.size, limits.MAX_VALUES_IN_MEMORY, "Thin it."
    )
    ordered = array.variable.transpose(*part.draws.dims, match.dim, ...)
    values = np.asarray(ordered.values, dtype=np.float64)
    return values.reshape(part.draws.size, array.sizes[match.dim], -1).sum(axis=2)[:, match.order]


def _match(part: Named, clusters: pd.Index) -> _Match:
    indexes = {dim: part.array.get_index(dim) for dim in part.dims if dim not in DRAW_DIMS}
    by_fit = sorted(indexes.items(), key=lambda item: len(item[1]) != len(clusters))
    for attempt in (_by_label, _by_position):
        for dim, index in by_fit:
            if match := attempt(part.name, dim, index, clusters):
                return match
    found = [f"{dim} ({len(index)}: {listing(index[:3])}, ...)" for dim, index in indexes.items()]
    raise InputError(
        f"{part.name} has no dimension that matches the {counted(len(clusters), 'cluster')} "
        f"({listing(clusters[:3])}, ...); beside the draws it has {listing(found) or 'none'}. Give "
        "one value for each cluster, labelled like the clusters or in the order of their sorted "
        "labels, and give each observation's label as cluster= / --cluster."
    )


def _by_label(name: str, dim: Hashable, index: pd.Index, clusters: pd.Index) -> _Match | None:
    labels = _comparable(index)
    if is_positions(index) or not labels.is_unique:
        return None
    order = labels.get_indexer(_comparable(clusters))
    if (order < 0).any():
        return None
    if len(unused := index.delete(order)):
        warning = (
            f"{name} has {counted(len(index), 'label')} along {dim}, and these are not among the "
            f"clusters: {listing(unused)}. That is right only if they have no observations. For "
            "groups nested in the clusters, sum their log priors within each cluster first."
        )
        return _Match(dim, order, warning=warning)
    if _are_codes(clusters) and (np.diff(order) < 0).any():
        note = (
            f"Clusters are matched to the labels of {dim} ({listing(index[:3])}, ...), not to its "
            "positions. If cluster holds positions, give the labels instead."
        )
        return _Match(dim, order, note)
    return _Match(dim, order)


def _by_position(name: str, dim: Hashable, index: pd.Index, clusters: pd.Index) -> _Match | None:
    codes, unlabelled = _are_codes(clusters), is_positions(index)
    # Numbers that are out of order and partly the clusters' own could be meant as labels.
    unclear = index.dtype.kind in "iuf" and not index.is_monotonic_increasing
    unclear = unclear and index.isin(clusters).any()
    if len(index) != len(clusters) or not (unlabelled or (codes and not unclear)):
        return None
    in_order = np.arange(len(clusters))
    if codes and unlabelled:
        return _Match(dim, in_order)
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
    return _Match(dim, in_order, note)


def _are_codes(clusters: pd.Index) -> bool:
    """Whether the labels count from 0 or 1."""
    counting = (np.arange(len(clusters)) + first for first in (0, 1))
    return clusters.dtype.kind in "iuf" and any(np.array_equal(clusters, c) for c in counting)


def _are_numbers_sorted_as_text(clusters: pd.Index) -> bool:
    if not all(isinstance(label, str) for label in clusters):
        return False
    numbers = pd.to_numeric(clusters, errors="coerce")
    as_text = clusters.is_monotonic_increasing
    return bool(as_text and numbers.notna().all() and not numbers.is_monotonic_increasing)


def _comparable(labels: pd.Index) -> pd.Index:
    """Labels as text, so that 3, 3.0 and '3' from a table are one label."""
    if labels.dtype.kind == "f" and (labels == np.round(labels)).all():
        labels = labels.astype(np.int64)
    return pd.Index(label_texts(labels))
