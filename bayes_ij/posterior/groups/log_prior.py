"""The clusters' log prior: matched to the draws and the clusters, and checked to be a density."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.core.design import Design, Floats, sum_by_group
from bayes_ij.core.moments import skewness
from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.io.draws import find_draws
from bayes_ij.io.fit import Fit
from bayes_ij.io.log_lik.given import named_array
from bayes_ij.io.log_lik.observations import Named, paired
from bayes_ij.io.log_lik.variable_search import is_line
from bayes_ij.io.readers.arrays import as_numbers
from bayes_ij.language.labels import is_unnamed, own_dims
from bayes_ij.language.names import Name
from bayes_ij.posterior.groups.by_draws import other_effects
from bayes_ij.posterior.groups.detection import named_factors, seen_groups
from bayes_ij.posterior.groups.matching import Match, effects_of, match
from bayes_ij.support import limits

OPTION = "cluster_log_prior"
# Whole words only: alpha and log_rate are effects.
SOUNDS_LIKE_A_DENSITY = re.compile(
    r"prior|(?<![a-z])(lp|lpd|lpdf|logp|log_?(prob|pdf|dens|density))(?![a-z])", re.IGNORECASE
)
_MAX_SAMPLE, _MIN_CLUSTERS_FOR_SHAPE = 2000, 5
# Among groups, and over the draws. A density is more skewed than this in at least one.
_SKEW_OF_ANY_DENSITY, _SKEW_OF_A_NAMED_DENSITY = (-0.3, -0.3), (-1.5, -0.6)


@dataclass(frozen=True)
class LogPrior:
    values: Floats  # (draw, cluster)
    # Posterior variables that were used here, and so are not quantities.
    used: tuple[str, ...]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    faults: tuple[str, ...]


def cluster_log_prior(fit: Fit, spec: Any, design: Design) -> LogPrior:
    """`spec` is a name, an expression, an array, or a list of them, which are summed.

    An expression may hold effects nested in the clusters.
    """
    clusters = design.labels
    several = isinstance(spec, list | tuple) and len(spec) > 0
    several = several and all(
        isinstance(part, str | xr.DataArray) or np.shape(part)[:2] == fit.kept.shape
        for part in spec
    )
    parts = [part for each in (spec if several else [spec]) for part in _located(fit, each)]
    names = [part.name for part in parts if part.name != OPTION]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(
            f"{OPTION} names {listing(sorted(repeated))} more than once, which would count it "
            "twice. Name each variable once."
        )
    for part in parts:
        refuse_effects(fit, part)
    matches = [match(fit, part, design) for part in parts]
    warnings = [each.warning for each in matches]
    total = np.zeros((int(fit.kept.sum()), len(clusters)))
    for part, matched in zip(parts, matches, strict=True):
        values = _values(part, matched)[part.rows[fit.draws.grid[fit.kept]]]
        if not effects_of(part) and not part.name.startswith("log_prior/"):
            warnings.append(no_density(fit, part, values))
        total += values
    finite = np.isfinite(total).all(axis=0)
    if not finite.all():
        raise InputError(
            f"{OPTION} is not finite for these clusters: {listing(clusters[~finite])}. "
            "Give the log density of each cluster's effects at every draw."
        )
    used = [name.removeprefix("posterior/") for name in names if name.startswith("posterior/")]
    warnings += [left_out(fit, parts, matches[0].dim), unwritten(fit, parts, len(clusters))]
    notes = [note for part in parts if effects_of(part) for note in part.array.attrs["notes"]]
    notes += [each.note for each in matches]
    return LogPrior(
        total,
        tuple(used),
        tuple(dict.fromkeys(filter(None, notes))),
        tuple(dict.fromkeys(filter(None, warnings))),
        tuple(text for part in parts if effects_of(part) for text in part.array.attrs["faults"]),
    )


def written_values(fit: Fit, design: Design, spec: Any) -> Floats | None:
    """The same values without the checks, if `spec` is all names and lines."""
    texts = spec if isinstance(spec, list | tuple) else [spec]
    if not all(isinstance(text, str) for text in texts):
        return None
    parts = [part for text in texts for part in _located(fit, text)]
    return np.asarray(sum(_values(part, match(fit, part, design)) for part in parts))


def _located(fit: Fit, spec: Any) -> list[Named]:
    """Log priors, paired with the draws in the same way as a log-likelihood."""
    if isinstance(spec, xr.DataArray):
        # Arithmetic may keep the attributes that mark an expression.
        unmarked = spec.copy(deep=False)
        unmarked.attrs = {}
        return [paired(OPTION, unmarked, fit.draws)]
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
    if spec != name and not SOUNDS_LIKE_A_DENSITY.search(spec):
        raise not_a_density(fit, spec)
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
            f"The rows of {OPTION} are not in the order of their labels, so it is unclear how to "
            "pair them with the draws. Sort it, or pass to_numpy() if the rows already correspond."
        )
    if not isinstance(given, pd.DataFrame):
        given = as_numbers(given, OPTION)
        if given.ndim > 2 and given.shape[:2] != fit.kept.shape and len(given) == fit.draws.size:
            given = given.reshape(*given.shape[:2], -1).sum(axis=2)
    try:
        return named_array(OPTION, given, fit.draws)
    except InputError:
        raise InputError(
            f"{OPTION} has the shape {given.shape}. It must be numbers as (chain, draw, "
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


def _values(part: Named, matched: Match) -> Floats:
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


def not_a_density(fit: Fit, name: str) -> InputError:
    return InputError(
        f"{OPTION} is {name!r}, a posterior variable that seems to be the effect itself and not "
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


def refuse_effects(fit: Fit, part: Named) -> None:
    """What a library calls an effect is certainly not a density."""
    if name := _variable_behind(fit, part):
        factors = named_factors(fit.posterior, fit.groups) or ()
        if any(Name.printed(own).variable == name for each in factors for own in each.own_effects):
            raise not_a_density(fit, name)


def no_density(fit: Fit, part: Named, values: Floats) -> str:
    """A warning unless the values have a long lower tail, among the groups or over the draws."""
    name = _variable_behind(fit, part)
    named = name is not None and not SOUNDS_LIKE_A_DENSITY.search(name)
    values = values[:_MAX_SAMPLE, :_MAX_SAMPLE]
    if values.shape[1] < _MIN_CLUSTERS_FOR_SHAPE or not np.isfinite(values).all():
        return ""
    centred = values - values.mean(axis=1, keepdims=True)
    among_groups, over_draws = skewness(centred.T).mean(), np.median(skewness(centred))
    # A name such as alpha is evidence too.
    least = _SKEW_OF_A_NAMED_DENSITY if named else _SKEW_OF_ANY_DENSITY
    if not (among_groups > least[0] and over_draws > least[1]):
        return ""
    return (
        f"{name or OPTION} does not look like a log density, which has a long lower tail. If it "
        f"holds the effects themselves, or minus their log density, the errors are wrong. "
        f"{_fix(fit, name or 'alpha')}"
    )


def _variable_behind(fit: Fit, part: Named) -> str | None:
    """The posterior variable that was named, or that was passed as an array."""
    if part.name.startswith("posterior/"):
        return part.name.removeprefix("posterior/")
    name = str(part.array.name)
    stored = fit.posterior.data_vars.variables.get(name)
    return name if stored is not None and part.array.variable.equals(stored) else None


def left_out(fit: Fit, parts: list[Named], dim: Hashable) -> str:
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
        f"the clusters' effects to {OPTION}, or the errors may be much too small."
    )


def unwritten(fit: Fit, parts: list[Named], n_clusters: int) -> str:
    """A warning if expressions cover only some of the clusters' effects."""
    if not all(map(effects_of, parts)):
        return ""
    written = {name for part in parts for name in effects_of(part)}
    others = other_effects(fit.posterior, written, n_clusters)
    if not others:
        return ""
    return (
        f"{listing(others)} also seems to hold an effect for each cluster. Add the densities of "
        f"all of the clusters' effects to {OPTION}, or the errors may be much too small. "
        "Predictions of the outcome need none."
    )
