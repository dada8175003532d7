"""Whether the log-likelihood is of the model, the data and the weights that were fitted."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_ij.core.design import Floats
from bayes_ij.errors import listing
from bayes_ij.posterior.flags.mismatch.case import (
    FEW_ELEMENTS,
    NEARLY_NORMAL,
    Case,
    Shape,
    parameter_values,
    within_chains,
)
from bayes_ij.posterior.flags.mismatch.missing_terms import unused_terms


@dataclass(frozen=True)
class _Limits:
    # In posterior sds: how far a prior may hold the draws from where the data would have them.
    pull: float
    # By how much the data's share of the information may pass 1, and the same by a stored lp.
    excess: float
    excess_by_lp: float


# A line, or a log-likelihood that is given with weights, is wrong far more often than any other.
_STORED, _WEIGHTED, _LINE = _Limits(6, 0.5, 0.3), _Limits(6, 0.15, 0.1), _Limits(2.5, 0.15, 0.1)
# A finding must pass its limit by so many Monte Carlo errors; by fewer if every parameter must.
_ERRORS, _ERRORS_OF_EACH = 4, 2
# Where the information is measured only roughly, it takes this many times the sound amount.
_DOUBLE = 2
# How far a prior's centre may be from the draws, in its own sds; and if lp shows that it is one.
_PRIOR_CONFLICT, _CONFLICT_BY_LP = 10, 15
# Margins on the variance that hidden effects can give, and on the slope that they give a scale.
_VARIANCE_MARGIN, _SLOPE_MARGIN = 2, 3
# In posterior sds: a parameter that is pulled less is not worth naming.
_CLEAR_PULL = 2
# The variance of a log density that parameters outside the surface leave: below the first there
# are next to none, then at most one, then a few, and past the last many, such as group effects.
_NONE_HIDDEN, _ONE_HIDDEN, _FEW_HIDDEN, _MANY_HIDDEN = 0.1, 0.5, 2, 4
# An lp with the effects integrated out varies little, but correlates less than this with them.
_FOLLOWS_LP = 0.5
# The mean square of standardised effects is 1, and its log within this of 0.
_STANDARDISED = 0.35
# A row's log sd grows with its log weight at the slope 1 if it is weighted, and else at 0 or less.
_WEIGHTED_SLOPE = 0.5
# Entanglement that rounding explains, and that no priors of single parameters do.
_ADDITIVE, _ENTANGLED = 0.01, 0.3
# With less variance than this, what lp has beyond the log-likelihood moves no error by much.
_NEGLIGIBLE_REST = 0.2
# Shares of the information that no usual prior leaves to the data: of one, and of every parameter.
_IDLE_SHARE, _DEFICIENT_SHARE = 0.05, 0.85
# Priors take unequal shares, so the least of them is below this part of the largest.
_ALIKE = 0.5
_TILES_WEIGHED, _ROWS_PER_TILE, _MIN_ROWS_WEIGHED = 10, 100, 20
# CmdStan prints as few as 6 digits.
_ROUNDING = 1e-5

_REWRITE = (
    "Compare the line with the model: each term and predictor, the link, the family, an sd for a "
    "variance, the codes of groups, and the data and their order."
)
_RECOMPUTE = (
    "Check that it is of this model and of the data that were fitted, with no term missing or "
    "counted twice. With correlated rows, each row's density given all the others is no likelihood."
)
_WEIGH_ONCE = (
    "The weights seem to be counted twice, so the errors are too large. The log_lik() of rstanarm "
    "and brms is already weighted: divide each column by its weight before you give freq_weights."
)


def _limits(case: Case) -> _Limits:
    return _LINE if case.is_line else _STORED if case.weights is None else _WEIGHTED


def _too_much(case: Case, finding: str) -> str:
    if case.is_line:
        return f"The line {finding}, so it is not the fit's own. {_REWRITE}"
    if case.weights is not None:
        return f"The log-likelihood {finding}. {_WEIGH_ONCE}"
    return f"The log-likelihood {finding}, so it is not the fit's own. {_RECOMPUTE}"


def _unless_a_prior(case: Case, finding: str) -> str:
    if _is_prior(case):
        return ""
    subject, fix = ("line", _REWRITE) if case.is_line else ("log-likelihood", _RECOMPUTE)
    return (
        f"The {subject} {finding}. Unless a strong prior or another likelihood explains that, it "
        f"is not the fit's own and the errors are wrong. {fix}"
    )


def _entanglement(case: Case) -> float:
    """The variance of lp less the log-likelihood that no priors of single parameters can give.

    It is multiplied by N, since that of a wrong likelihood falls as 1 / N. NaN where unknown.
    """
    if case.lp is None or len(case.surface) <= 1:
        return np.nan
    rounding = (_ROUNDING * float(np.abs(case.lp).max()) / 2) ** 2
    left = case.surface.not_additive(case.lp - case.log_lik) - rounding
    return left * len(case.fit.log_lik.labels)


def _is_prior(case: Case) -> bool:
    """Whether a stored lp shows that priors make up the difference."""
    if case.lp is None or not _entanglement(case) < _ADDITIVE:
        return False
    # Other outcomes in a logistic or Poisson model differ by a sum too, but by a straight one.
    rest = case.surface.shape(case.log_lik - case.lp)
    beyond_zero = rest.slope + rest.curvature @ case.surface.centre
    least = min(rest.slope @ rest.slope, beyond_zero @ beyond_zero)
    return bool(least < _CONFLICT_BY_LP**2 * -np.trace(rest.curvature))


def _log_sd(case: Case) -> Floats:
    """Zero for the effects in a line, which are no scales."""
    is_effect = [case.is_line and case.sizes[name] > FEW_ELEMENTS for name in case.surface.names]
    return np.where(is_effect & ~case.surface.is_positive, 0.0, case.surface.log_sd)


def _information(case: Case, shape: Shape) -> tuple[Floats, Floats]:
    """Each direction's share, and how much of it may be a slope along the log of a scale."""
    share = np.minimum(np.diag(shape.curvature), shape.moment)
    return share, 2 * np.abs(shape.slope) * _log_sd(case)


def excess(case: Case) -> str:
    """A likelihood cannot hold more information than the posterior that it is part of."""
    if not case.is_mixed:
        return ""
    surface, limits = case.surface, _limits(case)
    share, bend = _information(case, case.shape)
    margin = bend + _ERRORS * np.sqrt(surface.variance_error**2 + 2 * case.shape.noise)
    found = share > 1 + limits.excess + margin
    if case.lp is not None and surface.shape(case.lp).unexplained < _ONE_HIDDEN:
        rest = surface.shape(case.log_lik - case.lp)
        over, bend = _information(case, rest)
        limit = limits.excess_by_lp + bend + _ERRORS * (2 * rest.noise) ** 0.5
        found |= (share > 1) & (over > limit)
    # Where the posterior is not quite normal, only a double share counts.
    found &= surface.is_normal
    found |= (surface.oddness < NEARLY_NORMAL) & (share > _DOUBLE + margin)
    if not found.any():
        return ""
    worst = int(np.argmax(share * found))
    finding = f"holds {share[worst]:,.1f} times as much information about {surface.names[worst]}"
    return _too_much(case, f"{finding} as the whole posterior")


def outruns_lp(case: Case) -> str:
    """The same over all effects at once: the log posterior varies more than its likelihood does."""
    if not case.is_mixed or case.lp is None or case.shape.unexplained < _MANY_HIDDEN:
        return ""
    own, whole = case.shape.left, case.surface.shape(case.lp).left
    ratio = float(own.var() / whole.var())
    is_double = ratio > _DOUBLE * (1 + _limits(case).excess)
    if not (is_double and np.corrcoef(own, whole)[0, 1] > _FOLLOWS_LP):
        return ""
    return _too_much(case, f"varies {ratio:,.1f} times as much as the sampler's stored log density")


def grows_with_weights(case: Case) -> str:
    """Whether each row's log-likelihood varies in proportion to its weight.

    This serves where information cannot tell, as among many effects. A row that is counted more
    often is fitted better, so a sound one varies less.
    """
    weights = case.weights
    if weights is None or case.is_line or not case.is_mixed:
        return ""
    is_informed = np.trace(case.shape.curvature) < (1 + _WEIGHTED.excess_by_lp) * len(case.surface)
    if case.shape.unexplained < _FEW_HIDDEN and is_informed:
        return ""
    slope, error = _growth(*_weighed_rows(case, weights))
    if not slope > max(_WEIGHTED_SLOPE, _ERRORS * error):
        return ""
    return f"Each row's log-likelihood grows with its weight. {_WEIGH_ONCE}"


def lacks_base_weights(case: Case) -> str:
    """Whether the rows' log-likelihoods ignore the survey weights that the user named.

    In a case-control study the heavy rows have small scores, but their curvature still grows.
    """
    weights = case.evidence.sampled.weights
    if weights is None:
        return ""
    z, (log_weights, centred) = case.surface.z, _weighed_rows(case, weights)
    curved = centred - z @ (z.T @ centred / len(z))
    slopes = (_growth(log_weights, each) for each in (centred, curved))
    if not all(slope < min(_WEIGHTED_SLOPE, 1 - _ERRORS * error) for slope, error in slopes):
        return ""
    return (
        "Each row's log-likelihood should grow in proportion to its base weight, and does not. Fit "
        "the model with each row's term multiplied by its weight, and give those weighted terms."
    )


def _weighed_rows(case: Case, weights: Floats) -> tuple[Floats, Floats]:
    """Some rows' log weights, and their centred (draw, row) log-likelihood."""
    log_lik = case.fit.log_lik
    # Files are often sorted by stratum, so the rows come from all over.
    every = list(log_lik.tiles())
    step = -(-len(every) // _TILES_WEIGHED)
    tiles = [slice(t.start, min(t.stop, t.start + _ROWS_PER_TILE)) for t in every[::step]]
    take = partial(np.take, indices=case.rows.ravel(), axis=0)
    values = np.hstack(list(log_lik.map([(tile, take) for tile in tiles])), dtype=np.float64)
    log_weights = np.log(np.concatenate([weights[tile] for tile in tiles]))
    return log_weights, within_chains(values, len(case.rows))


def _growth(log_weights: Floats, centred: Floats) -> tuple[float, float]:
    """The slope of a row's log sd in its log weight, with its error. NaN for too few rows."""
    x, y = log_weights, np.log(centred.std(axis=0))
    x, y = x[np.isfinite(x + y)], y[np.isfinite(x + y)]
    if len(x) < _MIN_ROWS_WEIGHED or not np.ptp(x):
        return np.nan, np.nan
    x -= x.mean()
    slope = x @ y / (x @ x)
    return float(slope), float(np.sqrt((y - slope * x).var() / (x @ x)))


def missing_term(case: Case) -> str:
    missing = unused_terms(case).missing if case.is_line and case.is_mixed else []
    if not missing:
        return ""
    return (
        f"The line does not use {listing(missing)}, which seems to be neither derived nor a "
        "hyperparameter. If it is a term of the likelihood, add it: without it the errors are "
        "wrong, and its own is far too small."
    )


def pull(case: Case) -> str:
    """The draws lie near the top of their own log-likelihood, but for the prior's pull."""
    if not case.is_mixed or case.is_partial:
        return ""
    surface, shape, count = case.surface, case.shape, sum(case.sizes.values())
    # The most variance that parameters outside the surface can give a sound log-likelihood.
    room = count if case.is_line else np.inf
    if case.lp is not None and not case.is_line:
        room = _VARIANCE_MARGIN * within_chains(case.lp, len(case.rows)).var()
    # With many effects, their fit moves with each scale.
    through_scales = _SLOPE_MARGIN * min(shape.unexplained, room) * _log_sd(case)
    if case.is_line:
        allowed = through_scales
        if not _scales_effects(case):
            # Only the scale of the data is left, which the effects' noise moves by this much.
            most = count / np.sqrt(len(case.fit.log_lik.labels))
            allowed = np.where(surface.is_normal, np.minimum(allowed, most), allowed)
        limit = np.sqrt(_LINE.pull**2 + len(surface) / 2)
    else:
        direction = shape.slope / np.linalg.norm(shape.slope)
        prior_share = np.nan_to_num(np.clip(1 - direction @ shape.curvature @ direction, 0, 1))
        allowed = np.zeros(len(surface))
        limit = np.sqrt(_STORED.pull**2 + count) + through_scales.max(initial=0)
        limit = np.hypot(limit, _PRIOR_CONFLICT * np.sqrt(prior_share))

    def size(of: Shape) -> float:
        slope = np.maximum(np.abs(of.slope) - allowed, 0)
        return float(np.sqrt(slope @ slope + max(of.unexplained - _VARIANCE_MARGIN * room, 0)))

    if not size(shape) > limit or size(surface.shape(case.log_lik + case.log_prior)) < limit:
        return ""
    own = np.abs(surface.root @ shape.slope)
    finding = f"pulls {size(shape):,.0f} posterior sds away from the draws"
    if own.max(initial=0) > _CLEAR_PULL:
        finding += f", most of all in {surface.names[own.argmax()]}"
    return _unless_a_prior(case, finding)


def _scales_effects(case: Case) -> bool:
    """Whether a line seems to hold standardised effects, and so to multiply them by a scale."""
    vectors = ({name: size} for name, size in case.sizes.items() if size > FEW_ELEMENTS)
    values = (parameter_values(case.fit, each, case.rows[:, ::10], 100)[0] for each in vectors)
    return any(each.size and abs(np.log(np.square(each).mean())) < _STANDARDISED for each in values)


def deficit(case: Case) -> str:
    """A wrong link or family, or weights left out, can take the same share from every parameter."""
    surface = case.surface
    if not (case.is_mixed and case.is_small_line and len(surface) > 1 and surface.is_normal.all()):
        return ""
    shares, margin = np.diag(case.shape.curvature), _ERRORS_OF_EACH * surface.variance_error
    if (shares + margin).max() > _DEFICIENT_SHARE or shares.min() < _ALIKE * shares.max():
        return ""
    finding = f"holds only about {shares.mean():.0%} of the information about every parameter"
    return _unless_a_prior(case, finding)


def idle(case: Case) -> str:
    """Parameters about which the line says next to nothing, while the others are held."""
    surface, shape = case.surface, case.shape
    is_quadratic = surface.has_products and surface.is_normal.all()
    if not (case.is_mixed and case.is_small_line and is_quadratic):
        return ""
    inverse = np.linalg.inv(surface.root)
    held = np.diag(inverse.T @ shape.curvature @ inverse) / np.diag(inverse.T @ inverse)
    shares = zip(surface.names, np.abs(held), strict=True)
    names = [name for name, share in shares if share < _IDLE_SHARE and case.sizes[name] == 1]
    if not names or shape.unexplained > _ONE_HIDDEN:
        return ""
    finding = f"hardly depends on {listing(names)}, as when a predictor has other units"
    return _unless_a_prior(case, finding)


def departs_from_lp(case: Case) -> str:
    """Without hyperparameters, lp less the log-likelihood is a sum of single parameters' priors."""
    if case.lp is None or not case.is_mixed or case.surface.oddness.max() > NEARLY_NORMAL:
        return ""
    if case.is_line:
        applies = case.is_small_line and not unused_terms(case).has_hyperparameters
    else:
        applies = max(case.sizes.values()) == 1 and not case.is_partial
    rest = case.surface.shape(case.lp - case.log_lik - case.log_prior)
    # Much that is unexplained comes from parameters that were not saved, or from another lp.
    is_sizeable = rest.variance > _NEGLIGIBLE_REST and rest.unexplained < _NONE_HIDDEN
    if not (applies and is_sizeable and _entanglement(case) > _ENTANGLED):
        return ""
    finding = (
        "differs from the sampler's stored log density by more than a prior for each parameter"
    )
    return _unless_a_prior(case, finding)
