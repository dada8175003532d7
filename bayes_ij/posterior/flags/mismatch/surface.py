"""The total log-likelihood as a function of the parameters: its slope and its curvature.

Both are in posterior sds. Where the log-likelihood gave the draws, the slope is minus that of the
log prior, and the curvature is the data's share of the information, so about 1 at most.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.design import Floats

# The products of more parameters are too many terms to fit.
MAX_FOR_PRODUCTS, _DRAWS_PER_TERM = 8, 10
# The skewness, and the log of the kurtosis's ratio, up to which curvature measures information.
_NORMAL_SKEW, _NORMAL_TAILS = 0.6, 0.4
# Up to this oddness it still measures it within a factor of two.
NEARLY_NORMAL = 2.5
_RUNS = 20
# With less of its variance left than this, a column repeats earlier ones but for rounding.
_REPEATED = 1e-7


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
