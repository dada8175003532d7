"""The clusters' log prior: matched to the draws and the clusters, and checked to be a density."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.core.design import Design, Floats, Ints, sum_by_group
from bayes_ij.core.moments import skewness
from bayes_ij.errors import InputError, counted, listing, unknown_name
from bayes_ij.io.draws import find_draws
from bayes_ij.io.fit import Fit
from bayes_ij.io.log_lik.finding import is_line
from bayes_ij.io.log_lik.given import named_array
from bayes_ij.io.log_lik.observations import Named, paired
from bayes_ij.io.readers.arrays import as_numbers
from bayes_ij.language.names import DRAW_DIMS, Name, is_positions, is_unnamed, label_keys, own_dims
from bayes_ij.posterior.groups.by_draws import other_effects
from bayes_ij.posterior.groups.detection import named_factors, seen_groups
from bayes_ij.posterior.groups.levels import are_codes
from bayes_ij.remarks import doubt, note
from bayes_ij.support import limits

_OPTION = "cluster_log_prior"
# Whole words only: alpha and log_rate are effects.
_SOUNDS_LIKE_A_DENSITY = re.compile(
    r"prior|(?<![a-z])(lp|lpd|lpdf|logp|log_?(prob|pdf|dens|density))(?![a-z])", re.IGNORECASE
)
_MAX_SAMPLE, _MIN_CLUSTERS_FOR_SHAPE = 2000, 5
# Among groups, and over the draws. A density is more skewed than this in at least one.
_SKEW_OF_ANY_DENSITY, _SKEW_OF_A_NAMED_DENSITY = (-0.3, -0.3), (-1.5, -0.6)


@dataclass(frozen=True)
class _Match:
    """The dimension that indexes clusters, and each cluster's position in it."""

    dim: Hashable
    order: Ints
    # If so, `order` is each element's cluster instead.
    is_nested: bool = False


def cluster_log_prior(fit: Fit, spec: Any, design: Design) -> tuple[Floats, list[str]]:
    """(draw, cluster) values, and the posterior variables that held them and so are no quantities.

    `spec` is a name, an expression, an array, or a list of them, which are summed. An expression
    may hold effects nested in the clusters.
    """
    clusters = design.labels
    several = isinstance(spec, list | tuple) and len(spec) > 0
    several = several and all(
        isinstance(part, str | xr.DataArray) or np.shape(part)[:2] == fit.kept.shape
        for part in spec
    )
    parts = [part for each in (spec if several else [spec]) for part in _located(fit, each)]
    names = [part.name for part in parts if part.name != _OPTION]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(
            f"{_OPTION} names {listing(sorted(repeated))} more than once, which would count it "
            "twice. Name each variable once."
        )
    for part in parts:
        _refuse_effects(fit, part)
    matches = [_match(fit, part, design) for part in parts]
    total = np.zeros((int(fit.kept.sum()), len(clusters)))
    for part, matched in zip(parts, matches, strict=True):
        values = _values(part, matched)[part.rows[fit.draws.grid[fit.kept]]]
        if not _effects_of(part) and not part.name.startswith("log_prior/"):
            _check_is_density(fit, part, values)
        total += values
    finite = np.isfinite(total).all(axis=0)
    if not finite.all():
        raise InputError(
            f"{_OPTION} is not finite for these clusters: {listing(clusters[~finite])}. "
            "Give the log density of each cluster's effects at every draw."
        )
    used = [name.removeprefix("posterior/") for name in names if name.startswith("posterior/")]
    _check_complete(fit, parts, matches[0].dim, len(clusters))
    return total, used


def written_values(fit: Fit, design: Design, spec: Any) -> Floats | None:
    """The same values without the checks, if `spec` is all names and lines."""
    texts = spec if isinstance(spec, list | tuple) else [spec]
    if not all(isinstance(text, str) for text in texts):
        return None
    parts = [part for text in texts for part in _located(fit, text)]
    return np.asarray(sum(_values(part, _match(fit, part, design)) for part in parts))


def _located(fit: Fit, spec: Any) -> list[Named]:
    """Log priors, paired with the draws in the same way as a log-likelihood."""
    if isinstance(spec, xr.DataArray):
        # Arithmetic may keep the attributes that mark an expression.
        unmarked = spec.copy(deep=False)
        unmarked.attrs = {}
        return [paired(_OPTION, unmarked, fit.draws)]
    if not isinstance(spec, str):
        return [_plain(fit, spec)]
    try:
        name, array = _find(fit, spec)
    except InputError:
        if not is_line(spec):
            raise
        return _written(fit, spec)
    if not name.startswith("posterior/"):
        return [paired(name, array, fit.draws)]
    if spec != name and not _SOUNDS_LIKE_A_DENSITY.search(spec):
        raise _not_a_density(fit, spec)
    return [_on_the_grid(fit, name, array)]


def _on_the_grid(fit: Fit, name: str, array: xr.DataArray) -> Named:
    return Named(name, array, find_draws(array, name), fit.draws.places)


def _written(fit: Fit, text: str) -> list[Named]:
    from bayes_ij.io.line.log_prior import log_densities

    arrays = log_densities(fit, text)
    return [
        _on_the_grid(fit, text if len(arrays) == 1 else f"term {number} of {text}", array)
        for number, array in enumerate(arrays, 1)
    ]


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
        order = ("log_prior", "posterior", "sample_stats")
        homes = [home for home in order if home == "posterior" or home in fit.groups]
    groups = {home: fit.posterior if home == "posterior" else fit.groups[home] for home in homes}
    for home, data in groups.items():
        if variable in data.data_vars:
            return f"{home}/{variable}", data[variable]
    known = [key for data in groups.values() for key in data.data_vars]
    raise unknown_name("log prior variable", variable, dict.fromkeys(known))


def _values(part: Named, matched: _Match) -> Floats:
    """(row, cluster), summed over any other dimensions."""
    array, name = part.array, part.name
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} holds {array.dtype} values. A log prior holds real numbers.")
    limits.check_limit(
        f"The number of values in {name}", array.size, limits.MAX_VALUES_IN_MEMORY, "Thin it."
    )
    ordered = array.variable.transpose(*part.draws.dims, matched.dim, ...)
    values = np.asarray(ordered.values, dtype=np.float64)
    values = values.reshape(part.draws.size, array.sizes[matched.dim], -1).sum(axis=2)
    if matched.is_nested:
        return sum_by_group(values.T, matched.order, int(matched.order.max()) + 1).T
    return values[:, matched.order]


def _stored(fit: Fit) -> dict[str, xr.DataArray]:
    """The arrays in the group log_prior, where PyMC writes one for each sampled variable."""
    variables = fit.groups["log_prior"].data_vars if "log_prior" in fit.groups else {}
    return {str(name): array for name, array in variables.items() if own_dims(array)}


def _not_a_density(fit: Fit, name: str) -> InputError:
    return InputError(
        f"{_OPTION} is {name!r}, a posterior variable that seems to be the effect itself and not "
        f"its log prior density. {_fix(fit, name)}"
    )


def _fix(fit: Fit, name: str) -> str:
    seen = seen_groups(fit)
    if seen and "--groups" in dict(seen.options):
        return seen.advice
    if stored := _stored(fit):
        return f"Name the variable that was sampled: the group log_prior has {listing(stored)}."
    effects = name if name.isidentifier() else f"`{name}`"
    return seen.advice if seen else f"Write the density, as in 'normal_lpdf({effects} | mu, tau)'."


def _refuse_effects(fit: Fit, part: Named) -> None:
    """What a library calls an effect is certainly not a density."""
    if name := _variable_behind(fit, part):
        factors = named_factors(fit.posterior, fit.groups) or ()
        if any(Name.printed(own).variable == name for each in factors for own in each.own_effects):
            raise _not_a_density(fit, name)


def _check_is_density(fit: Fit, part: Named, values: Floats) -> None:
    """A log density has a long lower tail, among the groups or over the draws."""
    name = _variable_behind(fit, part)
    named = name is not None and not _SOUNDS_LIKE_A_DENSITY.search(name)
    values = values[:_MAX_SAMPLE, :_MAX_SAMPLE]
    if values.shape[1] < _MIN_CLUSTERS_FOR_SHAPE or not np.isfinite(values).all():
        return
    centred = values - values.mean(axis=1, keepdims=True)
    among_groups, over_draws = skewness(centred.T).mean(), np.median(skewness(centred))
    # A name such as alpha is evidence too.
    least = _SKEW_OF_A_NAMED_DENSITY if named else _SKEW_OF_ANY_DENSITY
    if among_groups > least[0] and over_draws > least[1]:
        doubt(
            f"{name or _OPTION} does not look like a log density, which has a long lower tail. If "
            "it holds the effects themselves, or minus their log density, the errors are wrong. "
            f"{_fix(fit, name or 'alpha')}"
        )


def _variable_behind(fit: Fit, part: Named) -> str | None:
    """The posterior variable that was named, or that was passed as an array."""
    if part.name.startswith("posterior/"):
        return part.name.removeprefix("posterior/")
    name = str(part.array.name)
    stored = fit.posterior.data_vars.variables.get(name)
    return name if stored is not None and part.array.variable.equals(stored) else None


def _check_complete(fit: Fit, parts: list[Named], dim: Hashable, n_clusters: int) -> None:
    """Doubt expressions, or stored priors, that cover only some of the clusters' effects."""
    others: list[str] = []
    if all(map(_effects_of, parts)):
        written = {name for part in parts for name in _effects_of(part)}
        others = other_effects(fit.posterior, written, n_clusters)
    elif all(part.name.startswith("log_prior/") for part in parts):
        size, given = parts[0].array.sizes[dim], {part.name for part in parts}
        for name, array in _stored(fit).items():
            unnamed = [array.sizes[own] for own in own_dims(array) if is_unnamed(own)]
            if f"log_prior/{name}" not in given and (dim in array.dims or size in unnamed):
                others.append(f"log_prior/{name}")
    if others:
        doubt(
            f"{listing(others)} also seems to hold an effect for each cluster. Add the densities "
            f"of all of the clusters' effects to {_OPTION}, or the errors may be much too small. "
            "Predictions of the outcome need none."
        )


def _effects_of(part: Named) -> tuple[str, ...]:
    """The effects, if the part is a density that was written as an expression."""
    return tuple(part.array.attrs.get("effects", ()))


def _match(fit: Fit, part: Named, design: Design) -> _Match:
    """An expression may also hold effects that lie inside the clusters."""
    clusters = design.labels
    indexes = {dim: part.array.get_index(dim) for dim in part.dims if dim not in DRAW_DIMS}
    by_fit = sorted(indexes.items(), key=lambda item: len(item[1]) != len(clusters))
    for attempt in (_by_label, _by_position):
        for dim, index in by_fit:
            if matched := attempt(part.name, dim, index, clusters):
                return matched
    for dim, index in indexes.items():
        may_nest = _effects_of(part) and is_positions(index)
        inside = _nesting(fit, design, len(index)) if may_nest else None
        if inside:
            note(f"{part.name} is summed within each cluster, through the index {inside[0]}.")
            return _Match(dim, inside[1], is_nested=True)
    found = [f"{dim} ({len(index)}: {listing(index[:3])}, ...)" for dim, index in indexes.items()]
    raise InputError(
        f"{part.name} has no dimension that matches the {counted(len(clusters), 'cluster')} "
        f"({listing(clusters[:3])}, ...); beside the draws it has {listing(found) or 'none'}. Give "
        "one value for each cluster, labelled like the clusters or in the order of their sorted "
        "labels, and give each observation's label as cluster= / --cluster."
    )


def _by_label(name: str, dim: Hashable, index: pd.Index, clusters: pd.Index) -> _Match | None:
    labels = label_keys(index)
    if is_positions(index) or not labels.is_unique:
        return None
    order = labels.get_indexer(label_keys(clusters))
    if (order < 0).any():
        return None
    unused = index.delete(order)
    if len(unused):
        doubt(
            f"{name} has {counted(len(index), 'label')} along {dim}, and these are not among the "
            f"clusters: {listing(unused)}. That is right only if they have no observations. For "
            "groups nested in the clusters, sum their log priors within each cluster first."
        )
    elif are_codes(clusters) and (np.diff(order) < 0).any():
        note(
            f"Clusters are matched to the labels of {dim} ({listing(index[:3])}, ...), not to its "
            "positions. If cluster holds positions, give the labels instead."
        )
    return _Match(dim, order)


def _by_position(name: str, dim: Hashable, index: pd.Index, clusters: pd.Index) -> _Match | None:
    codes, unlabelled = are_codes(clusters), is_positions(index)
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
    text = f"Clusters are paired with {name} by position: {', '.join(pairs)}, and so on."
    if not codes:
        text += " If the model numbers them otherwise, give its integer index as cluster."
    note(text)
    return _Match(dim, in_order)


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
