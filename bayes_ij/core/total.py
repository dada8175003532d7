"""The total error: the robust variance, plus the prior's share of the posterior variance.

A prior that shrinks a posterior mean makes it move little over new data, and leaves it biased. If
the truth is like a draw from the prior, that share is the mean squared bias. docs/methods.md has
the formulas.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.blocks import Blocks
from bayes_ij.core.design import Floats
from bayes_ij.core.information import Densities, scale_basis, standardised

# A measured share with this Monte Carlo error counts for as much as the one that the robust error
# suggests.
EVEN_ERROR = 0.3
# Where the prior decides a quantity, its interval is as good as normal.
_MAX_DF = 10_000
# Directions of the draws with less of the largest variance than this are exact relations.
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Total:
    """For each quantity. The fields are columns of a result's table."""

    total_variance: Floats
    total_variance_mcse: Floats
    total_df: Floats
    prior_share: Floats
    prior_share_mcse: Floats


@dataclass(frozen=True)
class Sampled:
    """What the total needs of the robust error, for each quantity."""

    variance: Floats
    variance_mcse: Floats
    df: Floats
    # The variance before any floor was put under it.
    measured: Floats


def _trust(error: Floats | float) -> Floats:
    return np.asarray(EVEN_ERROR**2 / (EVEN_ERROR**2 + np.square(error)))


def _beyond_noise(prior_share: Floats, noise: Floats) -> Floats:
    """Noise alone would give a flat prior a share, so it is shrunk as James and Stein would."""
    shrunk = prior_share - noise**2 / np.maximum(prior_share, np.finfo(float).eps)
    return np.where(prior_share > noise, shrunk, np.minimum(prior_share, 0))


def total(
    robust: Sampled, posterior: Floats, share: Floats, error: Floats, keeps_sd: NDArray[np.bool_]
) -> Total:
    """From the posterior variance, and the data's share of the information with its error.

    Where that share is too noisy to use, the total is the larger of the robust and the posterior
    variance. With `keeps_sd` it is never below the posterior variance.
    """
    unit = np.where(posterior > 0, posterior, 1.0)
    trust, noise = _trust(error), np.minimum(error, 1e6)
    share = 1 - _beyond_noise(1 - share, trust * noise)
    suggested = np.minimum(robust.measured / unit, 1)
    share = np.clip(trust * share + (1 - trust) * suggested, 0, 1)
    unfloored = np.maximum(robust.measured + (1 - share) * posterior, robust.variance)
    variance = np.where(keeps_sd, np.maximum(unfloored, posterior), unfloored)

    # Satterthwaite's df. A robust variance that is small by chance must not raise them, so its
    # part counts as no less than the model expects.
    size = np.where(variance > 0, variance, 1.0)
    part = np.maximum(robust.variance, share * unfloored) / size
    inverse_df = part**2 / robust.df + trust * (noise * posterior / size) ** 2 / 2
    return Total(
        total_variance=variance,
        total_variance_mcse=np.hypot(robust.variance_mcse, trust * noise * posterior),
        total_df=np.where(variance > 0, 1 / np.clip(inverse_df, 1 / _MAX_DF, 1), robust.df),
        prior_share=np.where(posterior > 0, 1 - share, np.nan),
        prior_share_mcse=error,
    )


def prior_part(centred: Floats, robust: Floats, densities: Densities, blocks: Blocks) -> Floats:
    """The prior's part of the posterior covariance, given the robust covariance.

    It is `total` for all directions at once. That is noisier than for one, so take only its
    correlations.
    """
    size = len(centred)
    white, lengths, axes = np.linalg.svd(standardised(centred), full_matrices=False)
    spanned = lengths**2 > _NEGLIGIBLE * lengths[0] ** 2
    if not spanned.any():
        return np.zeros_like(robust)
    white, rank = white[:, spanned] * size**0.5, int(spanned.sum())
    sd = np.where(centred.any(axis=0), centred.std(axis=0), 1.0)
    to_white = axes[spanned] / sd * (size**0.5 / lengths[spanned, None])
    from_white = axes[spanned] * sd * (lengths[spanned, None] / size**0.5)

    # The squared radius takes out the curvature that all directions share, and its noise.
    radius = np.square(white).sum(axis=1)
    known = np.column_stack([radius, white, scale_basis(densities.log_scales)])
    slopes = np.linalg.lstsq(known, densities.data)[0]
    left = densities.data - known @ slopes
    measured = -2 * slopes[0] * np.eye(rank) - (white.T * left) @ white / size
    error = np.linalg.norm(blocks.sums(white[:, 0] ** 2 * left)) / size
    trust = _trust(error * rank**0.5) * max(1 - known.shape[1] / size, 0) ** 2
    suggested = _within_zero_and_one(to_white @ robust @ to_white.T)
    share = _within_zero_and_one(trust * measured + (1 - trust) * suggested)
    # The small term gives the posterior's correlations where the prior has no part at all.
    return np.asarray(from_white.T @ ((1 + 1e-6) * np.eye(rank) - share) @ from_white)


def _within_zero_and_one(matrix: Floats) -> Floats:
    sizes, directions = np.linalg.eigh(matrix)
    return np.asarray(directions * np.clip(sizes, 0, 1) @ directions.T)
