"""Leave-one-unit-out posteriors as weights on the draws of the one fit.

The shift of a mean under normalised weights w is its covariance with (M - 1) w. So the weights
take the place of the log-likelihood, and the same kernel gives the jackknife and its errors.

The weights are Pareto-smoothed as in Vehtari, Simpson, Gelman, Yao and Gabry (2024), with the tail
fitted as in Zhang and Stephens (2009). arviz-stats has that too, and the tests hold us to its
numbers, but it loops over units in Python, which is too slow for a streamed log-likelihood.
"""

from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement, permutations
from math import comb

import numpy as np
from scipy.special import exprel, softmax

from bayes_ij.core.design import Design, Floats, Ints, slices
from bayes_ij.core.moments import skewness
from bayes_ij.core.units import Tile, Tiled, map_units

# What the surrogate needs.
MAX_PARAMETERS = 12
_DRAWS_PER_COEFFICIENT = 5
_MIN_EXPLAINED = 0.9
_MAX_KURTOSIS = 7.0
# With less of the precision left than this, the other units hardly identify some direction.
_MIN_PRECISION_LEFT = 0.05
_MAX_NEWTON_STEPS = 50

# From this Pareto k on, a surrogate that fits the posterior well is more accurate than the weights.
_INFINITE_VARIANCE = 0.5
_MIN_TAIL = 5
_VALUES_PER_STEP = 2**17


@dataclass(frozen=True)
class Surrogate:
    """Cubics as symmetric tensors A over x = (1, z), with the value A[x, x, x]."""

    terms: Ints  # (feature, 3): which entries of x each feature multiplies
    features: Floats  # (draw, feature)
    solver: Floats  # its pseudo-inverse
    calibrator: Floats  # (draw, quadratic feature): from moments to weights
    log_posterior: Floats
    centre: Floats
    # Whether the likelihood gives most of the precision, so that the prior's shape matters little.
    data_dominate: bool

    def weights(self, log_ratio: Floats) -> Floats | None:
        """Weights for the posterior times exp(log_ratio), or None where the method fails."""
        centred = log_ratio - log_ratio.mean()
        coefficients = self.solver @ centred
        unexplained = (centred - self.features @ coefficients).var()
        if not unexplained <= (1 - _MIN_EXPLAINED) * centred.var():
            return None
        found = _moments(self.log_posterior + _tensor(self.terms, coefficients))
        if found is None:
            return None
        mean = np.concatenate([[1.0], found[0] - self.centre])
        second = np.outer(mean, mean)
        second[1:, 1:] += found[1]
        return self.calibrator @ second[np.triu_indices(len(mean))]


def _tensor(terms: Ints, coefficients: Floats) -> Floats:
    tensor = np.zeros((terms.max() + 1,) * 3)
    tensor[tuple(terms.T)] = coefficients
    return np.mean([tensor.transpose(order) for order in permutations(range(3))], axis=0)


def _moments(log_density: Floats) -> tuple[Floats, Floats] | None:
    """The mean and covariance about the mode nearest to zero, or None if there is no clear one."""
    x = np.eye(len(log_density))[0]
    for _ in range(_MAX_NEWTON_STEPS):
        contracted = log_density @ x
        precisions, directions = np.linalg.eigh(-6 * contracted[1:, 1:])
        covariance = directions / np.maximum(precisions, _MIN_PRECISION_LEFT) @ directions.T
        step = covariance @ (3 * contracted[1:] @ x)
        length = np.linalg.norm(step)
        if length < 1e-8 and precisions[0] > _MIN_PRECISION_LEFT:
            skew = 3 * np.tensordot(log_density[1:, 1:, 1:], covariance)
            return x[1:] + covariance @ skew, covariance
        x[1:] += step / max(length, 1.0)
    return None


def _make_surrogate(parameters: Floats, total: Floats) -> Surrogate | None:
    """From the (draw, parameter) values and the total log-likelihood at each draw."""
    z = _whitened(parameters)
    if z is None:
        return None
    size = z.shape[1]
    x = np.column_stack([np.ones(len(z)), z])
    terms = np.array(list(combinations_with_replacement(range(size + 1), 3)))
    features = x[:, terms].prod(axis=2)
    solver = np.linalg.pinv(features)
    likelihood = solver @ (total - total.mean())
    skew = _tensor(terms, likelihood * (terms[:, 0] > 0))
    squares = (terms[:, 0] == 0) & (terms[:, 1] == terms[:, 2])
    log_posterior = skew + _tensor(terms, -0.5 * squares)
    # As a Hermite polynomial, the skew leaves the mean at zero.
    linear = np.zeros(len(terms))
    linear[: size + 1] = -3 * np.trace(skew)
    log_posterior += _tensor(terms, linear)
    found = _moments(log_posterior)
    if found is None:
        return None
    calibrator = np.linalg.pinv(features[:, terms[:, 0] == 0]).T
    least_precision = np.linalg.eigvalsh(-6 * _tensor(terms, likelihood)[0, 1:, 1:])[0]
    return Surrogate(
        terms, features, solver, calibrator, log_posterior, found[0], bool(least_precision > 0.5)
    )


def _whitened(parameters: Floats) -> Floats | None:
    """(draw, parameter) values made near standard normal, or None if there are too many."""
    values = parameters[:, np.isfinite(parameters).all(axis=0)]
    values = values[:, values.std(axis=0) > 1e-12 * np.abs(values).max(axis=0, initial=0.0)]
    if not values.size:
        return None
    positive = np.flatnonzero(values.min(axis=0) > 0)
    logs = np.log(values[:, positive])
    nearer_normal = np.abs(skewness(logs)) < np.abs(skewness(values[:, positive]))
    values[:, positive[nearer_normal]] = logs[:, nearer_normal]

    standard = (values - values.mean(axis=0)) / values.std(axis=0)
    directions, lengths, _ = np.linalg.svd(standard, full_matrices=False)
    z = directions[:, lengths > 1e-4 * lengths[0]] * np.sqrt(len(values))
    # What is left of a variable that is a function of the others is far from normal.
    z = z[:, (z**4).mean(axis=0) < _MAX_KURTOSIS]
    size = z.shape[1]
    enough_draws = comb(size + 3, 3) * _DRAWS_PER_COEFFICIENT <= len(z)
    return z if 0 < size <= MAX_PARAMETERS and enough_draws else None


@dataclass(frozen=True)
class LeaveOut:
    """Reweights the units of one tile."""

    surrogate: Surrogate | None
    # With strata: each unit's stratum as a row of `totals`, and that stratum's size.
    totals: Floats | None = None
    rows: Ints | None = None
    sizes: Floats | None = None

    def __call__(self, tile: Tile) -> tuple[Floats, Floats, Floats]:
        """(draw, unit) weights on the kernel's scale; each unit's k; and 1 if extrapolated."""
        n_draws, n_units = tile.shape
        weights = np.empty((n_units, n_draws))
        pareto_k, extrapolated = np.empty(n_units), np.zeros(n_units)
        limit = pareto_k_threshold(n_draws)
        if self.surrogate and self.surrogate.data_dominate:
            limit = min(limit, _INFINITE_VARIANCE)
        for run in slices(n_units, _VALUES_PER_STEP // n_draws):
            log_ratios = self._log_ratios(tile, run)
            weights[run], pareto_k[run] = smoothed_weights(log_ratios)
            for unit in np.flatnonzero(pareto_k[run] > limit):
                better = self.surrogate.weights(log_ratios[unit]) if self.surrogate else None
                if better is not None:
                    weights[run][unit], extrapolated[run][unit] = better, 1.0
        weights *= n_draws - 1
        return weights.T, pareto_k, extrapolated

    def _log_ratios(self, tile: Tile, run: slice) -> Floats:
        dropped = np.negative(tile[:, run].T, dtype=np.float64, order="C")
        if self.totals is None or self.rows is None or self.sizes is None:
            return dropped
        # The rest of the stratum is weighted up to keep its size, as in the survey jackknife.
        return dropped + (self.totals[self.rows[run]] + dropped) / (self.sizes[run, None] - 1)


def _stratum_sums(rows: Ints, weights: Floats, tile: Tile) -> Floats:
    membership = np.equal.outer(np.arange(rows.max() + 1), rows) * weights
    return np.asarray(membership @ tile.T)


class Jackknife:
    """Makes the `LeaveOut` of each tile. Strata take one pass first, for their totals."""

    def __init__(self, source: Tiled, design: Design, parameters: Floats) -> None:
        """`parameters` is (draw, parameter), with no columns for a model too large to fit."""
        self._design = design
        self._parameters: Floats | None = parameters
        self._surrogate: Surrogate | None = None
        self._totals = np.zeros((len(design.stratum_sizes), len(parameters)))
        if len(self._totals) > 1:
            with np.errstate(invalid="ignore", over="ignore"):
                for units, sums in map_units(source, design, len(parameters), self._summing):
                    self._totals[np.unique(design.strata[units])] += sums

    def add_surrogate(self, total: Floats, pareto_k: Floats) -> bool:
        """After a pass: fit the surrogate if some unit needs it. True asks for another pass."""
        parameters, self._parameters = self._parameters, None
        limit = min(pareto_k_threshold(len(total)), _INFINITE_VARIANCE)
        if parameters is None or not (pareto_k > limit).any():
            return False
        self._surrogate = _make_surrogate(parameters, total)
        return self._surrogate is not None

    def _summing(self, units: Ints) -> partial[Floats]:
        rows = np.unique(self._design.strata[units], return_inverse=True)[1]
        return partial(_stratum_sums, rows, self._design.weights[units])

    def task(self, units: Ints) -> LeaveOut:
        if len(self._totals) == 1:
            return LeaveOut(self._surrogate)
        strata = self._design.strata[units]
        present, rows = np.unique(strata, return_inverse=True)
        sizes = self._design.stratum_sizes[strata]
        return LeaveOut(self._surrogate, self._totals[present], rows, sizes)


def pareto_k_threshold(n_draws: int) -> float:
    """The shape above which smoothed weights are unreliable with this many draws."""
    return float(min(1 - 1 / np.log10(n_draws), 0.7))


def smoothed_weights(log_ratios: Floats) -> tuple[Floats, Floats]:
    """Normalised (unit, draw) weights, and each unit's Pareto shape k.

    Weights with ties in place of a tail are left as they are. Their k is infinite if a few draws
    carry them, and otherwise minus infinity.
    """
    n_draws = log_ratios.shape[1]
    weights = np.exp(log_ratios - log_ratios.max(axis=1, keepdims=True))
    n_tail = int(min(n_draws / 5, 3 * np.sqrt(n_draws)))
    shape = np.full(len(weights), np.inf)
    if n_tail >= _MIN_TAIL:
        rows = np.arange(len(weights))[:, None]
        top = np.argpartition(weights, -n_tail - 1, axis=1)[:, -n_tail - 1 :]
        top = top[rows, np.argsort(weights[rows, top], axis=1)]
        cutoff, tail = weights[rows, top[:, :1]], weights[rows, top[:, 1:]]
        with np.errstate(all="ignore"):
            fitted, scale = _fit_tail(tail - cutoff)
            exponential = -np.log1p(-(np.arange(n_tail) + 0.5) / n_tail)
            quantiles = scale[:, None] * exponential * exprel(fitted[:, None] * exponential)
        usable = np.isfinite(fitted) & (scale > 0)
        shape = np.where(usable, fitted, np.where(weights.sum(axis=1) < n_tail, np.inf, -np.inf))
        weights[rows, top[:, 1:]] = np.where(
            usable[:, None], np.minimum(cutoff + quantiles, 1.0), tail
        )
    weights /= weights.sum(axis=1, keepdims=True)
    return weights, shape


def _fit_tail(excess: Floats) -> tuple[Floats, Floats]:
    """Generalised Pareto shape and scale for each sorted row; NaN where a row has no tail."""
    n_tail = excess.shape[1]
    n_grid = 30 + int(np.sqrt(n_tail))
    quartile = excess[:, int(n_tail / 4 + 0.5) - 1]
    quartile = np.where(quartile > excess[:, 0], quartile, np.nan)
    steps = 1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))
    grid = 1 / excess[:, -1:] + steps / (3 * quartile[:, None])
    terms = -grid[:, :, None] * excess[:, None, :]
    shapes = np.log1p(terms, out=terms).mean(axis=2)
    profile = n_tail * (np.log(-grid / shapes) - shapes - 1)
    rate = (grid * softmax(profile, axis=1)).sum(axis=1)
    shape = np.log1p(-rate[:, None] * excess).mean(axis=1)
    # The published weak prior: ten draws' worth at k = 0.5.
    return (n_tail * shape + 5) / (n_tail + 10), -shape / rate
