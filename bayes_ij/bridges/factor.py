"""A grouping factor of a fit, whichever library made it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.core.design import Floats, Ints
from bayes_ij.errors import InputError
from bayes_ij.io.fit import Fit
from bayes_ij.language.names import DRAW_DIMS, split_outside_brackets
from bayes_ij.support.boxes import runs
from bayes_ij.support.threads import threaded_map

_AS_FACTOR = re.compile(r"(?:C|factor|as\.factor)\((.+)\)")
# Bambi's effects `term|g` lie along the dimension `g__factor_dim`.
FACTOR_SUFFIX = "__factor_dim"
_VALUES_IN_CACHE = 2**18
BY_HAND = (
    "give each observation's group as cluster= / --cluster, and the log density of each group's "
    "effects as cluster_log_prior= / --cluster-log-prior."
)


class NotUnderstoodError(InputError):
    """Effects of a form that is not handled, as opposed to input that can be mended."""

    def __str__(self) -> str:
        return f"{self.args[0]} groups= / --groups does not handle that. Instead, {BY_HAND}"


@dataclass(frozen=True)
class Membership:
    """Each observation's position among the levels, or -1 where it has none of the effects."""

    level_of: Ints
    # The levels' names, as the user knows them.
    levels: pd.Index
    warning: str = ""


@dataclass(frozen=True, eq=False)
class Factor:
    """Effects that vary over some levels. Finding one reads no draws and needs no table."""

    name: str
    # Variables, or rows of one, that hold the effects.
    own_effects: tuple[str, ...]
    membership: Callable[[Fit], Membership]
    # (kept draw, level)
    log_prior: Callable[[Fit], Floats]
    # Other names that `groups` takes for it.
    aliases: tuple[str, ...] = ()
    # False for effects with a fixed prior, which may as well be regression coefficients.
    pooled: bool = True
    needs_table: bool = False
    # What had to be assumed, said when the factor is new.
    note: str = ""


def agreed(routes: Sequence[Ints | None]) -> Ints | None:
    """The level that every route gives to each observation that it reaches, if they agree."""
    if any(route is None for route in routes):
        return None
    stacked = np.array(routes)
    level_of = stacked.max(axis=0)
    return level_of if ((stacked == level_of) | (stacked < 0)).all() else None


def normal_log_density(effects: Sequence[Floats], covariance: Floats) -> Floats:
    """(draw, level), from each term's (draw, level) effects and (draw, term, term) covariances."""
    sd = np.sqrt(np.einsum("dtt->dt", covariance))
    correlation = covariance / (sd[:, :, None] * sd[:, None, :])
    # A saved correlation can be rounded to 1, where a Cholesky factor would fail.
    eigenvalues, vectors = np.linalg.eigh(correlation)
    eigenvalues = np.maximum(eigenvalues, 1e-12)
    whiten = vectors / sd[:, :, None] / np.sqrt(eigenvalues)[:, None, :]
    constant = (np.log(sd) + np.log(2 * np.pi * eigenvalues) / 2).sum(axis=1)
    total = np.zeros_like(effects[0]) - constant[:, None]
    for direction in np.moveaxis(whiten, 2, 0):
        standard = sum(
            effect * part[:, None] for effect, part in zip(effects, direction.T, strict=True)
        )
        total -= np.square(standard) / 2
    return total


def independent_log_density(effects: Floats, sd: Floats | float) -> Floats:
    """Element by element, for zero-mean normal effects."""
    density = np.square(effects, dtype=np.float64)
    density *= -0.5 / np.square(sd)
    density -= np.log(sd) + np.log(2 * np.pi) / 2
    return np.asarray(density)


def normal_effects(term: xr.DataArray, scale: xr.DataArray, dim: str, fit: Fit) -> Floats:
    """Summed over the columns of a term with several, and over a categorical response's levels."""
    effects = term.variable.transpose(*DRAW_DIMS, dim, ...)
    sd = scale.variable.compute().set_dims(effects.dims)
    values, scales = fit.kept_rows(effects.values), fit.kept_rows(sd.values).astype(np.float64)
    density = np.empty(values.shape[:2])

    def fill(rows: slice) -> None:
        each = independent_log_density(values[rows], scales[rows])
        density[rows] = each.sum(axis=tuple(range(2, each.ndim))) if each.ndim > 2 else each

    step = max(_VALUES_IN_CACHE // values[0].size, 1)
    list(threaded_map(fill, runs(slice(0, len(values)), step)))
    return density


def columns_of(factor: str) -> list[str]:
    """The columns behind a factor such as school:factor(year), or class:(school:district)."""
    columns = []
    for part in split_outside_brackets(factor, ":"):
        if part.startswith("(") and part.endswith(")"):
            columns += columns_of(part[1:-1])
        else:
            as_factor = _AS_FACTOR.fullmatch(part)
            columns.append((as_factor[1] if as_factor else part).strip("`"))
    return columns
