"""The total error: the robust variance, plus the prior's share of the posterior variance.

The data's share is the curvature of their log density along the quantity, in units of its
posterior variance. A regression on the quantity's square measures it.

A prior that shrinks a posterior mean makes it move little over new data, and leaves it biased. If
the truth is like a draw from the prior, that share is the mean squared bias. docs/methods.md has
the formulas.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.design import Floats
from bayes_ij.core.moments import skewness
from bayes_ij.core.monte_carlo import Blocks

# A direction of the scales with less of the variance than this is a curve, and might absorb q.
_MIN_VARIANCE_OF_REGRESSOR = 0.1
_DRAWS_PER_SCALE = 10
# The log variance is taken as linear in the log scales only this far.
_MAX_LOG_VARIANCE = 3
# The curvature of lp is believed to be 1 only within so many of its Monte Carlo errors.
_LP_ERRORS = 2

# A measured share with this Monte Carlo error counts for as much as the one that the robust error
# suggests.
EVEN_ERROR = 0.3
# Where the prior decides a quantity, its interval is as good as normal.
_MAX_DF = 10_000
# Directions of the draws with less of the largest variance than this are exact relations.
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Densities:
    """What is known at each draw, apart from the quantities."""

    # The log density of all that counts as data, less a constant.
    data: Floats
    # The sampler's own log density, up to its sign and a constant.
    lp: Floats | None
    log_scales: Floats  # (draw, scale)


def information_weights(centred: Floats, log_scales: Floats, blocks: Blocks) -> Floats:
    """(draw, quantity) weights whose product with l_n is v_n = -Cov(q, l_n) / Var(g).

    Each fold has its own regression, and stays independent.
    """
    weights = standardised(centred)
    edges = np.cumsum(blocks.in_folds().sizes)[:-1]
    for g, scales in zip(np.split(weights, edges), np.split(log_scales, edges), strict=True):
        size, basis = len(g), scale_basis(scales)
        q = _linear_and_square(g, basis)[1]
        g[:] = q * (-size / max(size - basis.shape[1] - 1, 1) / len(centred))
    return weights


def standardised(centred: Floats) -> Floats:
    variance = _dot(centred, centred) / len(centred)
    return np.asarray(centred / np.sqrt(np.where(variance > 0, variance, 1.0)))


def scale_basis(scales: Floats) -> Floats:
    """Orthonormal columns: a constant, and the scales' clear directions."""
    size = len(scales)
    centred = scales - scales.mean(axis=0)
    centred = centred[:, centred.std(axis=0) > 1e-9]
    directions, lengths, _ = np.linalg.svd(centred / centred.std(axis=0), full_matrices=False)
    clear = directions[:, lengths**2 > _MIN_VARIANCE_OF_REGRESSOR * size]
    return np.column_stack([np.full(size, size**-0.5), clear[:, : size // _DRAWS_PER_SCALE]])


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("mp,mp->p", left, right))


def _linear_and_square(standard: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """g free of the scales, with unit length; and q = g^2 free of both.

    Otherwise skew, and a unit's effect on a scale, would pass for information. Where the scales
    already span g, nothing is left of it.
    """
    linear, square = (each - basis @ (basis.T @ each) for each in (standard, standard * standard))
    size = _dot(linear, linear)
    linear /= np.sqrt(np.where(size > _MIN_VARIANCE_OF_REGRESSOR * len(linear), size, np.inf))
    square -= linear * _dot(linear, square)
    return linear, square


def _change_with_scales(standard: Floats, basis: Floats, linear: Floats) -> Floats:
    """A regressor of unit length for curvature that falls as the scales widen the posterior.

    Without it the heavy tails of a t posterior would pass for a lack of information.
    """
    squares = standard * standard
    log_variance = basis @ (basis.T @ (squares - 1))
    log_variance -= log_variance.var(axis=0) / 2
    change = squares * np.expm1(-log_variance.clip(-_MAX_LOG_VARIANCE, _MAX_LOG_VARIANCE))
    change -= basis @ (basis.T @ change)
    change -= linear * _dot(linear, change)
    size = _dot(change, change)
    return np.asarray(change / np.sqrt(np.where(size > 1e-12 * len(change), size, np.inf)))


def _straightened(values: Floats) -> Floats:
    """Each quantity, or its log or logit if that is less skewed.

    An odds ratio has the information of its log, but only along the log is the curvature even.
    """
    best, skew = values.copy(), np.abs(skewness(values))
    low, high = values.min(axis=0), values.max(axis=0)
    transforms = (
        ((low > 0) | (high < 0), lambda x: np.log(np.abs(x))),
        ((low > 0) & (high < 1), lambda x: np.log(x / (1 - x))),
    )
    for applies, transform in transforms:
        columns = np.flatnonzero(applies & (skew > 0.1))
        moved = transform(values[:, columns])
        own = np.abs(skewness(moved))
        better = own < skew[columns]
        best[:, columns[better]], skew[columns[better]] = moved[:, better], own[better]
    return best


@dataclass(frozen=True)
class _Curvature:
    share: Floats
    # (draw, quantity): what the regression leaves of the density.
    left: Floats
    # (block, quantity): each block's part in the share's Monte Carlo error.
    noise: Floats


def data_share(values: Floats, densities: Densities, blocks: Blocks) -> tuple[Floats, Floats]:
    """For (draw, quantity) values: the data's share S, and its Monte Carlo error."""
    basis, straight = scale_basis(densities.log_scales), _straightened(values)
    standard = standardised(straight - straight.mean(axis=0))
    linear, square = _linear_and_square(standard, basis)
    scaled = _change_with_scales(standard, basis, linear)
    square -= scaled * _dot(scaled, square)
    size = _dot(square, square)
    # The square of a quantity with two values is a line, and measures nothing.
    measurable = size > _MIN_VARIANCE_OF_REGRESSOR * len(square)
    weights = square * (-2 / np.where(measurable, size, np.inf))
    # A share is in units of the posterior variance, which is itself estimated.
    variance_noise = blocks.sums(standard * standard - 1) / len(standard)

    def curvature(density: Floats) -> _Curvature:
        free = density - basis @ (basis.T @ density)
        share = free @ weights
        fitted = linear * (free @ linear) + scaled * (free @ scaled) - square * (share / 2)
        left = free[:, None] - fitted
        return _Curvature(share, left, blocks.sums(weights * left) + share * variance_noise)

    data = curvature(densities.data)
    share, error = data.share, _error(data.noise)
    if densities.lp is not None:
        share, error = _controlled(data, curvature(densities.lp))
    return share, np.where(measurable, error, np.inf)


def _error(noise: Floats) -> Floats:
    return np.asarray(np.sqrt(_dot(noise, noise) * len(noise) / max(len(noise) - 1, 1)))


def _controlled(data: _Curvature, lp: _Curvature) -> tuple[Floats, Floats]:
    """The other parameters add the same noise to lp, whose own share is known to be 1."""
    tiny, shared = np.finfo(float).tiny, _dot(data.left, lp.left)
    slope = shared / np.maximum(_dot(lp.left, lp.left), tiny)
    explained = slope * shared / np.maximum(_dot(data.left, data.left), tiny)
    # NumPyro stores the negative.
    gap, lp_error = lp.share - np.sign(slope), _error(lp.noise)
    # Jacobians and funnels can move the share of lp too, so a large gap is not all noise. But
    # where lp is little more than the data's density, the two depart from a normal alike.
    within_noise = np.clip(gap, -_LP_ERRORS * lp_error, _LP_ERRORS * lp_error)
    doubted = (1 - explained**2) * (gap - within_noise)
    doubt = slope * np.minimum(np.abs(doubted), lp_error)
    error = np.hypot(_error(data.noise - slope * lp.noise), doubt)
    return data.share - slope * (gap - doubted), error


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
