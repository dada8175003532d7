"""What the checks read from a fit: some draws of its parameters, its lp and its log prior."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from bayes_ij.core.design import Floats, Ints
from bayes_ij.io.fit import Fit
from bayes_ij.io.stored_fit import NO_PARAMETER, at_draws
from bayes_ij.language.labels import DRAW_DIMS
from bayes_ij.posterior.flags.evidence import Evidence
from bayes_ij.posterior.flags.mismatch.surface import (
    Shape,
    Surface,
    correlation_time,
    within_chains,
)
from bayes_ij.posterior.structure import per_observation_variables

_MIN_CHAIN_LENGTH = 50
_MAX_DRAWS, _MAX_CHAINS, _MAX_ELEMENTS = 1600, 16, 100
_MAX_PARAMETERS, _DRAWS_PER_PARAMETER = 16, 20
# A longer vector is taken for effects, and not for coefficients or scales.
FEW_ELEMENTS = 4
# Elements and quantities decide by a majority, so that a few odd ones do not.
MAJORITY = 0.5
_MIN_EFFECTIVE_DRAWS, _ROWS_PER_PARAMETER = 40, 10
# A chain that drifts has a slope of its own, but gives no such variance for each parameter.
_FAR_OFF = 1000
# What varies less than this is a constant, but for rounding.
_CONSTANT = 1e-12


@dataclass(frozen=True)
class Case:
    evidence: Evidence
    fit: Fit
    rows: Ints
    # Of the variables that the log-likelihood may depend on.
    sizes: dict[str, int]
    surface: Surface
    log_lik: Floats
    shape: Shape
    lp: Floats | None
    # How many draws count as one, for the log-likelihood.
    slowness: float

    @property
    def is_line(self) -> bool:
        return self.fit.line_parameters is not None

    @property
    def weights(self) -> Floats | None:
        weights = self.evidence.sampled.copies
        return weights if weights is not None and weights.max() > 1 else None

    @property
    def is_partial(self) -> bool:
        """Whether the fit has likelihoods that were left out. They act as a prior does."""
        groups, name = self.fit.groups, self.fit.log_lik.name
        if "log_likelihood" in groups and "log_likelihood/" in name:
            names = (re.escape(str(each)) for each in groups["log_likelihood"].data_vars)
            return not all(re.search(rf"/{each}(?!\w)", name) for each in names)
        observed = groups["observed_data"].data_vars if "observed_data" in groups else ()
        return not self.is_line and len(observed) > len(self.fit.log_lik.layouts)

    @property
    def is_small_line(self) -> bool:
        """Whether the surface has every parameter of a line, and the data are many for them."""
        size = sum(self.sizes.values())
        most = len(self.fit.log_lik.labels) / _ROWS_PER_PARAMETER
        return self.is_line and size == len(self.surface) <= most

    @property
    def is_mixed(self) -> bool:
        """Whether the draws are enough to judge the log-likelihood's shape."""
        is_far_off = self.is_line and self.shape.variance > _FAR_OFF * sum(self.sizes.values())
        return is_far_off or self.rows.size / self.slowness >= _MIN_EFFECTIVE_DRAWS

    @cached_property
    def log_prior(self) -> Floats | float:
        """As much of it as brms or pm.compute_log_prior stored in small variables."""
        fit = self.fit
        if "lprior" in fit.posterior and fit.posterior["lprior"].dims == DRAW_DIMS:
            return np.nan_to_num(_at(fit.posterior.variables["lprior"], fit, self.rows)[:, 0])
        stored = fit.groups["log_prior"].data_vars if "log_prior" in fit.groups else {}
        sizes = parameter_sizes(fit, ())
        small = [name for name in stored if 0 < sizes.get(str(name), 0) <= _MAX_ELEMENTS]
        parts = [at_draws(stored[name], fit.draws) for name in small[:_MAX_ELEMENTS]]
        rows = fit.draws.grid[fit.kept][self.rows.ravel()]
        return np.nan_to_num(sum(part[rows] for part in parts if part is not None))


def make_case(evidence: Evidence) -> Case | None:
    """None where the draws are too few, or the log-likelihood is the same in all."""
    fit = evidence.sampled.fit
    rows = _sample_rows(fit)
    if rows is None:
        return None
    if fit.line_parameters is None:
        sizes = parameter_sizes(fit, per_observation_variables(fit))
    else:
        sizes = parameter_sizes(fit, set(map(str, fit.posterior)) - {*fit.line_parameters})
    most = min(_MAX_PARAMETERS, rows.size // _DRAWS_PER_PARAMETER)
    surface = Surface(*parameter_values(fit, sizes, rows, most), len(rows))
    log_lik = evidence.passed.log_lik[rows.ravel()]
    shape, lp = surface.shape(log_lik), None if fit.lp is None else fit.lp[rows.ravel()]
    if not len(surface) or not _CONSTANT < shape.variance < np.inf:
        return None
    # NumPyro stores the negative.
    if lp is not None and within_chains(lp, len(rows)) @ surface.squares.sum(axis=1) > 0:
        lp = -lp
    slowness = float(correlation_time(within_chains(log_lik, len(rows)))[0])
    return Case(evidence, fit, rows, sizes, surface, log_lik, shape, lp, slowness)


def _sample_rows(fit: Fit) -> Ints | None:
    """(chain, draw) rows to look at, past any warm-up that was left in. None if too few."""
    lengths = fit.kept.sum(axis=1)
    long = np.flatnonzero(lengths >= max(_MIN_CHAIN_LENGTH, int(lengths.max()) // 2))[:_MAX_CHAINS]
    if not len(long):
        return None
    length = int(lengths[long].min())
    step = max(length * len(long) // _MAX_DRAWS, 1)
    firsts = (np.cumsum(lengths) - lengths)[long, None]
    return np.asarray(firsts + range(length // 10, length - 1, step))


def parameter_sizes(fit: Fit, skip: Collection[str]) -> dict[str, int]:
    """The number of elements of each real variable, smallest first."""
    sizes = {
        str(name): variable.size // fit.kept.size
        for name, variable in fit.posterior.data_vars.variables.items()
        if variable.dtype.kind == "f" and variable.size and name not in skip
        if not NO_PARAMETER.fullmatch(str(name))
    }
    return dict(sorted(sizes.items(), key=lambda item: (item[1], item[0])))


def _at(variable: xr.Variable, fit: Fit, rows: Ints) -> Floats:
    values = variable.values.reshape(fit.kept.size, -1)
    return np.asarray(values[np.flatnonzero(fit.kept)[rows.ravel()]], dtype=np.float64)


def parameter_values(
    fit: Fit, sizes: dict[str, int], rows: Ints, most: int
) -> tuple[Floats, list[str]]:
    """(draw, element) values of the first few that vary, and each one's variable."""
    columns, names = [np.empty((rows.size, 0))], list[str]()
    for name, size in sizes.items():
        variable, is_large = fit.posterior.variables[name], size > max(most, _MAX_ELEMENTS)
        if len(names) >= most or (is_large and names):
            break
        if is_large:
            variable = variable[(*[slice(None)] * 2, *[0] * (variable.ndim - 3), slice(most))]
        values = _at(variable, fit, rows)
        spread = values.std(axis=0)
        varies = np.isfinite(spread) & (spread > _CONSTANT * np.abs(values[0]))
        columns.append(values[:, np.flatnonzero(varies)[: most - len(names)]])
        names += [name] * columns[-1].shape[1]
    return np.concatenate(columns, axis=1), names
