"""Whether what the user gave as a log prior is a density, and that of all the effects."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from bayes_ij.core.design import Floats
from bayes_ij.core.moments import skewness
from bayes_ij.errors import InputError, listing
from bayes_ij.io.fit import Fit
from bayes_ij.io.log_lik.observations import Named
from bayes_ij.language.labels import is_unnamed, own_dims
from bayes_ij.language.names import Name
from bayes_ij.posterior.groups.by_draws import other_effects
from bayes_ij.posterior.groups.detection import named_factors, seen_groups

OPTION = "cluster_log_prior"
# Whole words only: alpha and log_rate are effects.
SOUNDS_LIKE_A_DENSITY = re.compile(
    r"prior|(?<![a-z])(lp|lpd|lpdf|logp|log_?(prob|pdf|dens|density))(?![a-z])", re.IGNORECASE
)
_MAX_SAMPLE, _MIN_CLUSTERS_FOR_SHAPE = 2000, 5
# Among groups, and over the draws. A density is more skewed than this in at least one.
_SKEW_OF_ANY_DENSITY, _SKEW_OF_A_NAMED_DENSITY = (-0.3, -0.3), (-1.5, -0.6)


def effects_of(part: Named) -> tuple[str, ...]:
    """The effects, if the part is a density that was written as an expression."""
    return tuple(part.array.attrs.get("effects", ()))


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
    same = name in fit.posterior.data_vars and part.array.variable.equals(
        fit.posterior[name].variable
    )
    return name if same else None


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
    if not (others := other_effects(fit.posterior, written, n_clusters)):
        return ""
    return (
        f"{listing(others)} also seems to hold an effect for each cluster. Add the densities of "
        f"all of the clusters' effects to {OPTION}, or the errors may be much too small. "
        "Predictions of the outcome need none."
    )
