"""The group effects of this package's own templates, whose fits hold each observation's group."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import gammaln

from bayes_ij.bridges.factor import Factor, independent_log_density
from bayes_ij.core.design import Floats
from bayes_ij.io.fit import Fit
from bayes_ij.io.log_lik.observations import paired
from bayes_ij.language.labels import own_dims
from bayes_ij.posterior.groups.levels import stored_column
from bayes_ij.posterior.quantities import flat_draws

# Priors that the templates fix, and that their fits do not store.
POISSON_SHAPE, POISSON_RATE = 25.0, 2.5
ELECTION_SD = {"pollster": 0.06, "mode": 0.04, "population": 0.04}
_PILOTS = ("group", "scenario")


def factors(posterior: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> list[Factor]:
    """A template's fit is known by its variables and their dimensions, which any format keeps."""
    if "constant_data" not in groups:
        return []
    columns = groups["constant_data"].data_vars

    def holds(data: xr.Dataset, name: str, dim: str) -> bool:
        return name in data and own_dims(data[name]) == [dim]

    if not all(array.dims in (("observation",), ("poll",)) for array in columns.values()):
        return []
    found = []
    is_poisson = set(posterior.data_vars) == {"gamma", "lambda"}
    if is_poisson and holds(posterior, "lambda", "group_level"):
        found.append(_factor(posterior, "group", "lambda", "group_level", _gamma))
    if all(holds(posterior, f"{g}_effect", g) and f"sigma_{g}" in posterior for g in _PILOTS):
        for g in _PILOTS:
            prior = partial(_normal, g, f"sigma_{g}")
            found.append(_factor(posterior, f"{g}_id", f"{g}_effect", g, prior, g))
    for g, sd in ELECTION_SD.items():
        if "nonresponse_mean" in posterior and holds(posterior, f"{g}_effect", f"{g}_level"):
            prior = partial(_normal, g, sd)
            found.append(_factor(posterior, g, f"{g}_effect", f"{g}_level", prior))
    stored = groups["log_prior"] if "log_prior" in groups else xr.Dataset()
    for g in map(str, columns):
        if holds(stored, f"{g}_log_prior", f"{g}_level"):
            found.append(_factor(stored, g, f"{g}_effect", f"{g}_level", partial(_stored, g)))
    return [factor for factor in found if factor.name in columns]


def _factor(
    labelled: xr.Dataset,
    name: str,
    effect: str,
    dim: str,
    log_prior: Callable[[Fit], Floats],
    *aliases: str,
) -> Factor:
    membership = partial(stored_column, name=name, levels=labelled.get_index(dim))
    return Factor(name, (effect,), membership, log_prior, aliases)


def _stored(name: str, fit: Fit) -> Floats:
    part = paired(f"log_prior/{name}", fit.groups["log_prior"][f"{name}_log_prior"], fit.draws)
    values = part.array.variable.transpose(*part.draws.dims, ...).values
    rows = part.rows[fit.draws.grid[fit.kept]]
    return np.asarray(values.reshape(part.draws.size, -1)[rows], dtype=np.float64)


def _normal(name: str, scale: str | float, fit: Fit) -> Floats:
    sd = flat_draws(fit.posterior[scale], fit.kept) if isinstance(scale, str) else scale
    return independent_log_density(flat_draws(fit.posterior[f"{name}_effect"], fit.kept), sd)


def _gamma(fit: Fit) -> Floats:
    effects = flat_draws(fit.posterior["lambda"], fit.kept)
    constant = POISSON_SHAPE * np.log(POISSON_RATE) - gammaln(POISSON_SHAPE)
    return np.asarray((POISSON_SHAPE - 1) * np.log(effects) - POISSON_RATE * effects + constant)
