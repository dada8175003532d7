"""The total log-likelihood as a function of the parameters: its slope and its curvature.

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
from bayes_ij.errors import InputError
from bayes_ij.io.draws import GRID, find_draws, pair
from bayes_ij.io.fit import Fit

_MIN_CHAIN_LENGTH = 50
_MAX_DRAWS, _MAX_CHAINS, _MAX_ELEMENTS = 1600, 16, 100
_MAX_FOR_PRODUCTS, _DRAWS_PER_TERM = 8, 10
_LP = ("lp", "logp", "lp__", "log-posterior")
# What samplers and programs store beside the parameters.
_NO_PARAMETER = re.compile(r"lp|logp|log-posterior|lprior|deviance|mean_PPD|.*__|.*log_?lik.*")


def sample_rows(fit: Fit) -> Ints | None:
    """(chain, draw) rows to look at, past any warm-up that was left in. None if too few."""
    lengths = fit.kept.sum(axis=1)
    long = np.flatnonzero(lengths >= max(_MIN_CHAIN_LENGTH, lengths.max() // 2))[:_MAX_CHAINS]
    if not len(long):
        return None
    length = int(lengths[long].min())
    step = max(length * len(long) // _MAX_DRAWS, 1)
    return np.asarray(
        (np.cumsum(lengths) - lengths)[long, None] + range(length // 10, length - 1, step)
    )


def parameter_sizes(fit: Fit, skip: Collection[str]) -> dict[str, int]:
    """The number of elements of each real variable, smallest first."""
    sizes = {
        str(name): variable.size // fit.kept.size
        for name, variable in fit.posterior.data_vars.variables.items()
        if variable.dtype.kind == "f" and variable.size and name not in skip
        if not _NO_PARAMETER.fullmatch(str(name))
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
        if len(names) >= most or size > _MAX_ELEMENTS:
            break
        values = _at(fit.posterior.variables[name], fit, rows)
        spread = values.std(axis=0)
        varies = np.isfinite(spread) & (spread > 1e-12 * np.abs(values[0]))
        columns.append(values[:, np.flatnonzero(varies)[: most - len(names)]])
        names += [name] * columns[-1].shape[1]
    return np.concatenate(columns, axis=1), names


def stored_lp(fit: Fit, rows: Ints) -> Floats | None:
    """The sampler's own log density, up to its sign and a constant."""
    return _stored_sum(fit, rows, "sample_stats", _LP, 1)


def stored_log_prior(fit: Fit, rows: Ints) -> Floats | None:
    """As much of the log prior as brms or pm.compute_log_prior stored in small variables."""
    return _stored_sum(fit, rows, "log_prior", ("lprior", *fit.posterior.data_vars), _MAX_ELEMENTS)


def _stored_sum(
    fit: Fit, rows: Ints, group: str, names: Collection[object], most: int
) -> Floats | None:
    inside = [n for n in names if n in fit.posterior and _NO_PARAMETER.fullmatch(str(n))]
    parts = [
        _at(v, fit, rows) for n in inside[:1] if (v := fit.posterior.variables[n]).dims == GRID
    ]
    try:
        stored = fit.groups[group] if group in fit.groups and not parts else xr.Dataset()
        for name in [n for n in names if n in stored.data_vars][:most]:
            variable, draws = stored.variables[name], find_draws(stored, group)
            if variable.size <= most * draws.size:
                own = pair(fit.draws, draws, group)[fit.draws.grid[fit.kept][rows.ravel()]]
                parts.append(
                    variable.transpose(*draws.dims, ...).values.reshape(draws.size, -1)[own]
                )
        total = np.concatenate(parts, axis=1).sum(axis=1, dtype=np.float64) if parts else None
    except (InputError, ValueError, TypeError):
        # A witness is optional, and may have been thinned apart from the draws.
        return None
    return total if total is not None and 0 < total.std() < np.inf else None


def within_chains(values: Floats, n_chains: int) -> Floats:
    """Less each chain's mean, so that chains in different modes do not pass for a slope."""
    by_chain = values.reshape(n_chains, -1, *values.shape[1:])
    return np.asarray((by_chain - by_chain.mean(axis=1, keepdims=True)).reshape(values.shape))


def correlation_time(centred: Floats) -> Floats:
    """How many draws count as one, by the means of 20 runs, for each column."""
    size = len(centred) // 20
    means = centred[: 20 * size].reshape(20, size, -1).mean(axis=1)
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
    unexplained: float
    # The variance of one estimate that `unexplained` causes.
    noise: float


class Surface:
    """Uncorrelated directions of unit variance: each parameter, less what earlier ones explain."""

    def __init__(self, values: Floats, names: list[str], n_chains: int) -> None:
        centred = within_chains(values, n_chains)
        sd = np.sqrt(np.einsum("mp,mp->p", centred, centred) / len(centred))
        centred /= np.where(sd > 0, sd, np.inf)
        self.correlation = centred.T @ centred / len(centred)
        kept = _independent(self.correlation)
        self.correlation = self.correlation[np.ix_(kept, kept)]
        self.names, self.n_chains = [names[j] for j in kept], n_chains
        self._values = values[:, kept]
        self.root = np.linalg.cholesky(self.correlation)
        self.z = centred[:, kept] @ np.linalg.inv(self.root).T
        self.squares = self.z * self.z
        self.is_positive = (values.min(axis=0) > 0)[kept]
        # If the parameter is a scale, or the log of one: about the sd of that log.
        self.log_sd = np.minimum(
            sd[kept] / np.where(self.is_positive, values.mean(axis=0)[kept], 1), 1
        )
        size = len(kept)
        self.has_products = size <= _MAX_FOR_PRODUCTS and size * (
            size + 3
        ) // 2 * _DRAWS_PER_TERM <= len(values)
        self._pairs = np.triu_indices(size if self.has_products else 0, 1)
        products = self.z[:, self._pairs[0]] * self.z[:, self._pairs[1]]
        self._terms = np.concatenate([self.z, self.squares, products], axis=1)
        self._terms -= self._terms.mean(axis=0)
        self._gram = self._terms.T @ self._terms / len(values)
        self._gram += 1e-9 * np.eye(len(self._gram))

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def is_normal(self) -> NDArray[np.bool_]:
        """By skewness and kurtosis. Only there does curvature measure information."""
        size = len(self)
        skewness, spread = np.diag(self._gram[:size, size:]), np.diag(self._gram)[size : 2 * size]
        return np.asarray((np.abs(skewness) < 0.6) & (spread > 1.4) & (spread < 3))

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
        return Shape(float(centred.var()), slope, curvature, moment, unexplained, noise)

    def not_additive(self, values: Floats) -> float:
        """The variance that is left by the best sum of smooth functions of single parameters."""
        standard = (self._values - self._values.mean(axis=0)) / self._values.std(axis=0)
        terms = [np.ones((len(values), 1)), np.log(self._values[:, self.is_positive])]
        terms += [standard, squares := standard * standard, squares * standard, squares * squares]
        design, centred = np.concatenate(terms, axis=1), values - values.mean()
        return float(np.var(centred - design @ np.linalg.lstsq(design, centred, rcond=1e-11)[0]))


def _independent(correlation: Floats) -> list[int]:
    """The columns that are no linear function of earlier ones."""
    left, kept = correlation.copy(), []
    for j in range(len(left)):
        if left[j, j] > 1e-7:
            kept.append(j)
            left -= np.outer(left[j], left[j] / left[j, j])
    return kept
