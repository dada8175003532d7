"""Leave-one-out weights for units that importance sampling cannot reach, in small models.

A unit's log-likelihood is fitted by a cubic in the whitened parameters z. The log posterior is
taken as that of a standard normal, plus the skew that a cubic fit of the total log-likelihood
shows. Newton's method then finds the posterior without the unit. A quadratic would not do: it
misses how a scale and the coefficients move together, and overshoots for an outlier.

The answer is returned as weights on the draws, some of them negative, that give z the mean and
covariance that were found.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement, permutations
from math import comb

import numpy as np

from bayes_ij.core.design import Floats, Ints
from bayes_ij.core.moments import skewness

MAX_PARAMETERS = 12
_DRAWS_PER_COEFFICIENT = 5
_MIN_EXPLAINED = 0.9
_MAX_KURTOSIS = 7.0
# With less of the precision left than this, the other units hardly identify some direction.
_MIN_PRECISION_LEFT = 0.05
_MAX_NEWTON_STEPS = 50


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


def make_surrogate(z: Floats, total: Floats) -> Surrogate | None:
    """From `whitened` parameters and the total log-likelihood at each draw."""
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


def whitened(parameters: Floats) -> Floats | None:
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
