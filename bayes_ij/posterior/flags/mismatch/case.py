"""What the checks read from a fit: some draws, and the log-likelihood's slope and curvature there.

Both are in posterior sds. Where the log-likelihood gave the draws, the slope is minus that of the
log prior, and the curvature is the data's share of the information, so about 1 at most.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.core.design import Floats, Ints
from bayes_ij.io.fit import Fit
from bayes_ij.io.stored_fit import NO_PARAMETER, at_draws
from bayes_ij.language.names import DRAW_DIMS
from bayes_ij.posterior.flags.evidence import Evidence
from bayes_ij.posterior.structure import per_observation_variables

# The draws and the parameters that are looked at.
_MIN_CHAIN_LENGTH = 50
_MAX_DRAWS, _MAX_CHAINS, _MAX_ELEMENTS = 1600, 16, 100
_MAX_PARAMETERS, _DRAWS_PER_PARAMETER = 16, 20
# What varies less than this is a constant, but for rounding.
_CONSTANT = 1e-12
# With less of its variance left than this, a column repeats earlier ones but for rounding.
_REPEATED = 1e-7

# The products of more parameters are too many terms to fit.
MAX_FOR_PRODUCTS, _DRAWS_PER_TERM = 8, 10
# The skewness, and the log of the kurtosis's ratio, up to which curvature measures information.
_NORMAL_SKEW, _NORMAL_TAILS = 0.6, 0.4
# Up to this oddness it still measures it within a factor of two.
NEARLY_NORMAL = 2.5

# The runs of draws whose means give a correlation time.
_RUNS = 20
_MIN_EFFECTIVE_DRAWS, _ROWS_PER_PARAMETER = 40, 10
# A chain that drifts has a slope of its own, but gives no such variance for each parameter.
_FAR_OFF = 1000

# A longer vector is taken for effects, and not for coefficients or scales.
FEW_ELEMENTS = 4
# Elements and quantities decide by a majority, so that a few odd ones do not.
MAJORITY = 0.5


def within_chains(values: Floats, n_chains: int) -> Floats:
    """Less each chain's mean, so that chains in different modes do not pass for a slope."""
    by_chain = values.reshape(n_chains, len(values) // n_chains, *values.shape[1:])
    return np.asarray((by_chain - by_chain.mean(axis=1, keepdims=True)).reshape(values.shape))


def correlation_time(centred: Floats) -> Floats:
    """How many draws count as one, by the means of some runs of them, for each column."""
    size = len(centred) // _RUNS
    means = centred[: _RUNS * size].reshape(_RUNS, size, centred[0].size).mean(axis=1)
    squares = np.einsum("m...,m...->...", centred, centred) / len(centred)
    return np.asarray(np.fmax(size * (means**2).mean(axis=0) / squares, 1.0))


@dataclass(frozen=True)
class Shape:
    """A quadratic that was fitted to one function of the draws."""

    variance: float
    # Along each direction.
    slope: Floats
    # (direction, direction): minus the second derivatives. Diagonal for many directions.
    curvature: Floats
    # The same diagonal from covariances. The two agree where the posterior is normal.
    moment: Floats
    # At each draw, what the quadratic leaves; and its variance.
    left: Floats
    unexplained: float
    # The variance of one estimate that `unexplained` causes.
    noise: float


class Surface:
    """Uncorrelated directions of unit variance: each parameter, less what earlier ones explain."""

    def __init__(self, values: Floats, names: list[str], n_chains: int) -> None:
        centred = within_chains(values, n_chains)
        sd = np.sqrt(np.einsum("mp,mp->p", centred, centred) / len(centred))
        centred /= np.where(sd > 0, sd, np.inf)
        correlation = centred.T @ centred / len(centred)
        kept = _independent(correlation)
        self.names, self.n_chains = [names[j] for j in kept], n_chains
        self._values = values[:, kept]
        self.root = np.linalg.cholesky(correlation[np.ix_(kept, kept)])
        whitening, mean = np.linalg.inv(self.root).T, values.mean(axis=0)[kept]
        self.z, self.centre = centred[:, kept] @ whitening, mean / sd[kept] @ whitening
        self.squares = self.z * self.z
        self.is_positive = (values.min(axis=0) > 0)[kept]
        # If the parameter is a scale, or the log of one: about the sd of that log.
        self.log_sd = np.minimum(sd[kept] / np.where(self.is_positive, mean, 1), 1)
        size = len(kept)
        n_terms = size * (size + 3) // 2
        self.has_products = size <= MAX_FOR_PRODUCTS and n_terms * _DRAWS_PER_TERM <= len(values)
        self._pairs = np.triu_indices(size if self.has_products else 0, 1)
        products = self.z[:, self._pairs[0]] * self.z[:, self._pairs[1]]
        self._terms = np.concatenate([self.z, self.squares, products], axis=1)
        self._terms -= self._terms.mean(axis=0)
        self._gram = self._terms.T @ self._terms / len(values)
        self._gram += 1e-9 * np.eye(len(self._gram))

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def oddness(self) -> Floats:
        """The skewness or kurtosis of each direction, where 1 is as much as passes for normal."""
        size = len(self)
        skewness, spread = np.diag(self._gram[:size, size:]), np.diag(self._gram)[size : 2 * size]
        tails = np.log(spread / 2)
        return np.maximum(np.abs(skewness) / _NORMAL_SKEW, np.abs(tails) / _NORMAL_TAILS)

    @property
    def is_normal(self) -> NDArray[np.bool_]:
        """Only there does curvature measure information closely."""
        return self.oddness < 1

    @cached_property
    def variance_error(self) -> Floats:
        """The relative Monte Carlo error of each direction's variance."""
        return np.asarray(np.sqrt(2 * correlation_time(self.squares - 1) / len(self.z)))

    def shape(self, values: Floats) -> Shape:
        size, centred = len(self), within_chains(values, self.n_chains)
        covariances = centred @ self._terms / len(centred)
        found = np.linalg.solve(self._gram, covariances)
        curvature = np.diag(-2 * found[size : 2 * size])
        curvature[self._pairs] = curvature[self._pairs[::-1]] = -found[2 * size :]
        slope, left = covariances[:size], centred - self._terms @ found
        moment = slope @ self._gram[:size, size : 2 * size] - covariances[size : 2 * size]
        unexplained = float(left @ left / (len(left) - len(found) - self.n_chains))
        noise = unexplained * float(correlation_time(left)[0]) / len(left)
        return Shape(float(centred.var()), slope, curvature, moment, left, unexplained, noise)

    def not_additive(self, values: Floats) -> float:
        """The variance that is left by the best sum of smooth functions of single parameters."""
        standard = (self._values - self._values.mean(axis=0)) / self._values.std(axis=0)
        terms = [np.ones((len(values), 1)), np.log(self._values[:, self.is_positive])]
        terms += [np.log1p(-self._values[:, self._values.max(axis=0) < 1]), np.abs(self._values)]
        squares = standard * standard
        terms += [standard, squares, squares * standard, squares * squares]
        design, centred = np.concatenate(terms, axis=1), values - values.mean()
        return float(np.var(centred - design @ np.linalg.lstsq(design, centred, rcond=1e-11)[0]))


def _independent(correlation: Floats) -> list[int]:
    """The columns that are no linear function of earlier ones."""
    left, kept = correlation.copy(), []
    for j in range(len(left)):
        if left[j, j] > _REPEATED:
            kept.append(j)
            left -= np.outer(left[j], left[j] / left[j, j])
    return kept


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
