"""Monte Carlo bias and error of variances, from the kernel's block products K."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from bayes_ij.core.design import Floats

N_RESAMPLES = 1000


def resampling_weights(shares: Floats, seed: int) -> Floats:
    """(resample, block) bootstrap counts, scaled so that each resample has as many draws."""
    counts = _resampling_counts(len(shares), seed)
    return counts / (counts @ shares)[:, None]


@lru_cache(maxsize=8)
def _resampling_counts(n_blocks: int, seed: int) -> Floats:
    uniform = np.full(n_blocks, 1 / n_blocks)
    counts = np.random.default_rng(seed).multinomial(n_blocks, uniform, size=N_RESAMPLES)
    return counts.astype(np.float64)


def beyond_error(n_blocks: int, level: float = 0.05) -> float:
    """How many Monte Carlo errors a difference must exceed to count, in a two-sided test."""
    return float(stdtrit(max(n_blocks - 1, 1), 1 - level / 2))


def pairs(products: Floats) -> Floats:
    """(block, quantity): the sum of K_bb' over all other blocks b'."""
    return np.asarray(products.sum(axis=2) - np.einsum("pbb->pb", products)).T


def debiased(paired: Floats, shares: Floats) -> Floats:
    """The variance from the `pairs` of different blocks only, whose noise is independent."""
    return paired.sum(axis=0) / (1 - shares @ shares)


def pair_share_without(shares: Floats) -> Floats:
    """For each block, the share of all pairs of draws that lie in two other, different blocks."""
    return (1 - shares) ** 2 - (shares @ shares - shares**2)


def leave_one_out(paired: Floats, shares: Floats) -> Floats:
    """`debiased` without each block in turn."""
    if len(shares) < 3:
        return np.full(paired.shape, np.nan)
    return (paired.sum(axis=0) - 2 * paired) / pair_share_without(shares)[:, None]


def jackknife_error(left_out: Floats) -> Floats:
    return np.asarray(np.sqrt(len(left_out) - 1) * left_out.std(axis=0))


def debiased_error(paired: Floats, shares: Floats) -> Floats:
    return jackknife_error(leave_one_out(paired, shares))


@dataclass(frozen=True)
class VarianceErrors:
    """For each quantity: how far a variance, and what derives from it, can be trusted."""

    variance_mcse: Floats
    se_mcse: Floats
    debiased: Floats
    debiased_mcse: Floats


def variance_errors(products: Floats, shares: Floats, weights: Floats) -> VarianceErrors:
    """It holds (quantity, resample, block) values, so give it a few quantities at a time."""
    resampled = np.einsum("prb,rb->pr", weights @ products, weights)  # w'Kw
    paired = pairs(products)
    return VarianceErrors(
        variance_mcse=resampled.std(axis=1, ddof=1),
        se_mcse=np.sqrt(np.maximum(resampled, 0.0)).std(axis=1, ddof=1),
        debiased=debiased(paired, shares),
        debiased_mcse=debiased_error(paired, shares),
    )


def root(variance: Floats) -> Floats:
    """The square root, and NaN for a negative variance, which is never clipped to zero."""
    return np.sqrt(np.where(variance < 0, np.nan, variance))


def root_error(variance: Floats, error: Floats) -> Floats:
    """The error of `root(variance)`, by the delta method. At zero it is the error's own root."""
    se, error = root(np.asarray(variance)), np.asarray(error)
    return np.where(se == 0, np.sqrt(error), error / np.where(se == 0, 1.0, 2 * se))
