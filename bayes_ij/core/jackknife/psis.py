"""Pareto-smoothed importance sampling for many units at once.

The method is that of Vehtari, Simpson, Gelman, Yao and Gabry (2024), with the tail fitted as in
Zhang and Stephens (2009). arviz-stats has it too, and the tests hold us to its numbers, but it
loops over units in Python, which is too slow for a streamed log-likelihood.
"""

import numpy as np
from scipy.special import exprel, softmax

from bayes_ij.core.design import Floats

_MIN_TAIL = 5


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
