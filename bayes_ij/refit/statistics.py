"""Formulas on refitted estimates. `refits` is (refit, quantity), with no failed refit in it."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from bayes_ij.core.design import Floats, make_design
from bayes_ij.core.variance import Term

# Sums over rows of the products of columns: each with its like, or each with every other.
Pairing = Callable[[Floats, Floats], Floats]


def deviations(refits: Floats) -> Floats:
    """The matrix D whose D'D is the sample covariance."""
    # Taking off the first row leaves a constant column exactly zero.
    return Term(make_design(len(refits))).residuals(refits - refits[0]) / np.sqrt(len(refits))


def alike(left: Floats, right: Floats) -> Floats:
    return np.einsum("bq,bq->q", left, right)


def every_pair(left: Floats, right: Floats) -> Floats:
    products = left.T @ right
    return (products + products.T) / 2


def variance_mcse(refits: Floats, pair: Pairing = alike) -> Floats:
    """The Monte Carlo error of the sample variances or, with `every_pair`, of the covariance.

    The delta method on the means of (t_i t_j, t_i, t_j) (Giordano and Broderick, section 4)
    reduces to the standard error of the mean of the centred products.
    """
    centred, count = deviations(refits), len(refits)
    spread = pair(centred**2, centred**2) - pair(centred, centred) ** 2 / count
    return np.sqrt(np.maximum(spread, 0) * (count - 1) / count)


def acceleration(influence: Floats, copies: Floats | None = None) -> Floats:
    """sum d^3 / (6 (sum d^2)^1.5), where d is a unit's centred influence (Efron 1987).

    Jackknife estimates give the influence with its sign reversed.
    """
    copies = np.ones(len(influence)) if copies is None else copies
    centred = influence - np.average(influence, axis=0, weights=copies)
    spread = (copies @ centred**2) ** 1.5
    return np.divide(copies @ centred**3, 6 * spread, out=np.zeros_like(spread), where=spread > 0)


def bca_levels(estimate: Floats, refits: Floats, acceleration: Floats, ci_prob: float) -> Floats:
    """The (2, quantity) levels of the quantiles that bound the BCa interval, or NaN."""
    # A tie counts as half below.
    bias = ndtri(((refits < estimate).mean(axis=0) + (refits <= estimate).mean(axis=0)) / 2)
    shifted = bias + ndtri((1 + ci_prob) / 2) * np.array([[-1.0], [1.0]])
    with np.errstate(invalid="ignore", divide="ignore"):
        divisor = 1 - acceleration * shifted
        return np.where(np.isfinite(bias) & (divisor > 0), ndtr(bias + shifted / divisor), np.nan)


def bca_interval(
    estimate: Floats, refits: Floats, acceleration: Floats, ci_prob: float
) -> tuple[Floats, Floats]:
    levels = bca_levels(estimate, refits, acceleration, ci_prob)
    ends = np.full(levels.shape, np.nan)
    for quantity in np.flatnonzero(np.isfinite(levels).all(axis=0)):
        ends[:, quantity] = np.quantile(refits[:, quantity], levels[:, quantity])
    return ends[0], ends[1]


def z_and_delta(
    value: Floats, value_mcse: Floats, reference: Floats, reference_mcse: Floats
) -> tuple[Floats, Floats]:
    """Section 4.2 of Giordano and Broderick. Either is NaN where its divisor is zero.

    Z = (V - V_ref) / sqrt(mcse^2 + mcse_ref^2)        Delta = (V - V_ref) / (|V_ref| + mcse_ref)
    """
    z_scale, delta_scale = np.hypot(value_mcse, reference_mcse), np.abs(reference) + reference_mcse
    z = (value - reference) / np.where(z_scale > 0, z_scale, np.nan)
    delta = (value - reference) / np.where(delta_scale > 0, delta_scale, np.nan)
    return z, delta
