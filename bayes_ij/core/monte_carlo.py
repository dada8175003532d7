"""Monte Carlo bias and error of variances, from the kernel's block products K."""

from dataclasses import dataclass

import numpy as np

from bayes_ij.core.design import Floats

N_RESAMPLES = 1000
_QUANTITIES_PER_STEP = 64


def resampling_weights(shares: Floats, seed: int) -> Floats:
    """(resample, block) bootstrap counts, scaled so that each resample has as many draws."""
    n_blocks = len(shares)
    uniform = np.full(n_blocks, 1 / n_blocks)
    counts = np.random.default_rng(seed).multinomial(n_blocks, uniform, size=N_RESAMPLES)
    return counts / (counts @ shares)[:, None]


def resampled_variances(products: Floats, weights: Floats) -> Floats:
    """w'Kw, as (quantity, resample)."""
    steps = range(0, len(products), _QUANTITIES_PER_STEP)
    parts = [
        np.einsum("prb,rb->pr", weights @ products[first : first + _QUANTITIES_PER_STEP], weights)
        for first in steps
    ]
    return np.maximum(np.concatenate(parts), 0.0)


def debiased(pairs: Floats, shares: Floats) -> Floats:
    """The variance from products of different blocks only, whose noise is independent.

    `pairs[b]` is the sum of K_bb' over all other blocks b'.
    """
    return pairs.sum(axis=0) / (1 - shares @ shares)


def pair_share_without(shares: Floats) -> Floats:
    """For each block, the share of all pairs of draws that lie in two other, different blocks."""
    return (1 - shares) ** 2 - (shares @ shares - shares**2)


def debiased_error(pairs: Floats, shares: Floats) -> Floats:
    """The leave-one-block-out jackknife error of `debiased`."""
    n_blocks = len(shares)
    if n_blocks < 3:
        return np.full(pairs.shape[1:], np.nan)
    left_out = (pairs.sum(axis=0) - 2 * pairs) / pair_share_without(shares)[:, None]
    return np.sqrt(n_blocks - 1) * left_out.std(axis=0)


@dataclass(frozen=True)
class VarianceErrors:
    """For each quantity: how far a variance, and what derives from it, can be trusted."""

    variance_mcse: Floats
    se_mcse: Floats
    debiased: Floats
    debiased_mcse: Floats


def variance_errors(
    products: Floats, shares: Floats, weights: Floats
) -> tuple[VarianceErrors, Floats]:
    """The errors, and the (quantity, resample) variances that they come from."""
    resampled = resampled_variances(products, weights)
    pairs = (products.sum(axis=2) - np.einsum("pbb->pb", products)).T
    errors = VarianceErrors(
        variance_mcse=resampled.std(axis=1, ddof=1),
        se_mcse=np.sqrt(resampled).std(axis=1, ddof=1),
        debiased=debiased(pairs, shares),
        debiased_mcse=debiased_error(pairs, shares),
    )
    return errors, resampled


def root(variance: Floats) -> Floats:
    """The square root, and NaN for a negative variance, which is never clipped to zero."""
    return np.sqrt(np.where(variance < 0, np.nan, variance))


def root_error(variance: Floats, error: Floats) -> Floats:
    """The error of `root(variance)`, by the delta method. At zero it is the error's own root."""
    se, error = root(np.asarray(variance)), np.asarray(error)
    return np.where(se == 0, np.sqrt(error), error / np.where(se == 0, 1.0, 2 * se))
