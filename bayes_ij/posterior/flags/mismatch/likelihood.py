"""Whether the log-likelihood is of the model, the data and the weights that were fitted."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_ij.core.design import Floats
from bayes_ij.errors import listing
from bayes_ij.posterior.flags.mismatch.missing_terms import idle_parameters, unused_terms
from bayes_ij.posterior.flags.mismatch.surface import Shape, within_chains
from bayes_ij.posterior.flags.mismatch.witnesses import Case, parameter_values, stored_log_prior


@dataclass(frozen=True)
class _Limits:
    # In posterior sds: how far a prior may hold the draws from where the data would have them.
    pull: float
    # By how much the data's share of the information may pass 1, and the same by a stored lp.
    excess: float
    excess_by_lp: float


# A line, or a log-likelihood that is given with weights, is wrong far more often than any other.
_STORED, _WEIGHTED, _LINE = _Limits(6, 0.5, 0.3), _Limits(6, 0.15, 0.1), _Limits(2.5, 0.15, 0.1)
_ERRORS = 4
_MIN_EFFECTIVE_DRAWS, _MAX_WEIGHED = 40, 1000
# How far a prior's centre may be from the draws, in its own sds.
_PRIOR_CONFLICT = 10

_REWRITE = (
    "Compare the line with the model: each term and predictor, the link, the family, an sd for a "
    "variance, the codes of groups, and the data and their order."
)
_RECOMPUTE = (
    "Check that it is of this model and of the data that were fitted, with no term counted twice."
)
_WEIGH_ONCE = (
    "The weights seem to be counted twice, so the errors are too large. The log_lik() of rstanarm "
    "and brms is already weighted: divide each column by its weight before you give freq_weights."
)


def _limits(case: Case) -> _Limits:
    return _LINE if case.is_line else _STORED if case.weights is None else _WEIGHTED


def other_model(case: Case) -> str:
    # A chain that drifts has a slope of its own, but not one this steep.
    is_far_off = case.is_line and case.shape.variance > 1000 * sum(case.sizes.values())
    if case.rows.size / case.slowness < _MIN_EFFECTIVE_DRAWS and not is_far_off:
        return ""
    subject = "The line" if case.is_line else "The log-likelihood"
    fix = _REWRITE if case.is_line else _RECOMPUTE
    excess = _excess(case) or _outruns_lp(case)
    if case.weights is not None and not case.is_line:
        if excess:
            return f"{subject} {excess}. {_WEIGH_ONCE}"
        if _grows_with_weights(case, case.weights):
            return f"Each row's log-likelihood grows with its weight. {_WEIGH_ONCE}"
    if excess:
        return f"{subject} {excess}, so it is not the fit's own and the errors are wrong. {fix}"
    unused = unused_terms(case.fit, case.sizes, case.rows, case.lp) if case.is_line else None
    if unused and unused.missing:
        return (
            f"The line does not use {listing(unused.missing)}, which seems to be neither derived "
            "nor a hyperparameter. If it is a term of the likelihood, add it: without it the "
            "errors are wrong, and its own is far too small."
        )
    found = _pull(case) or _deficit(case) or _idle(case)
    if found and not _is_prior(case):
        return (
            f"{subject} {found}. Unless a strong prior or another likelihood explains that, it is "
            f"not the fit's own and the errors are wrong. {fix}"
        )
    if unused and not unused.has_hyperparameters and _departs_from_lp(case):
        return (
            "The sampler's stored log density differs from the line by more than a prior for each "
            "parameter. Unless a strong joint prior or another likelihood explains that, the line "
            f"is not the fit's own and the errors are wrong. {fix}"
        )
    return ""


def _entanglement(case: Case) -> float:
    """The variance of lp less the log-likelihood that no priors of single parameters can give.

    It is multiplied by N, since that of a wrong likelihood falls as 1 / N. NaN where unknown.
    """
    if case.lp is None or len(case.surface) < 2:
        return np.nan
    # CmdStan prints as few as 6 digits.
    rounding = (1e-5 * float(np.abs(case.lp).max())) ** 2 / 4
    left = case.surface.not_additive(case.lp - case.log_lik) - rounding
    return left * len(case.fit.log_lik.labels)


def _is_prior(case: Case) -> bool:
    """Whether a stored lp shows that priors make up the difference."""
    if case.lp is None or not _entanglement(case) < 0.01:
        return False
    # Other outcomes in a logistic or Poisson model differ by a sum too, but by a straight one.
    rest = case.surface.shape(case.log_lik - case.lp)
    beyond_zero = rest.slope + rest.curvature @ case.surface.centre
    least = min(rest.slope @ rest.slope, beyond_zero @ beyond_zero)
    return bool(least < (1.5 * _PRIOR_CONFLICT) ** 2 * -np.trace(rest.curvature))


def _departs_from_lp(case: Case) -> bool:
    if case.lp is None or not case.is_small or case.surface.oddness.max() > 2.5:
        return False
    prior = stored_log_prior(case.fit, case.rows)
    rest = case.surface.shape(case.lp - case.log_lik - (0 if prior is None else prior))
    # Much that is unexplained comes from parameters that were not saved, or from another lp.
    return rest.variance > 0.2 and rest.unexplained < 0.1 and _entanglement(case) > 0.3


def _idle(case: Case) -> str:
    idle = idle_parameters(case.surface, case.shape) if case.is_small else []
    idle = [name for name in idle if case.sizes[name] == 1]
    return f"hardly depends on {listing(idle)}, as when a predictor has other units" * bool(idle)


def _log_sd(case: Case) -> Floats:
    """Zero for the effects in a line, which are no scales."""
    is_effect = [case.is_line and case.sizes[name] > 4 for name in case.surface.names]
    return np.where(is_effect & ~case.surface.is_positive, 0.0, case.surface.log_sd)


def _excess(case: Case) -> str:
    """A likelihood cannot hold more information than the posterior that it is part of."""
    surface, shape, limits = case.surface, case.shape, _limits(case)
    share = np.minimum(np.diag(shape.curvature), shape.moment)
    # A slope along a scale's log is a curve along the scale.
    bend = 2 * np.abs(shape.slope) * _log_sd(case)
    error = np.sqrt(surface.variance_error**2 + 2 * shape.noise)
    found = share > 1 + limits.excess + bend + _ERRORS * error
    # An excess that all directions share shows sooner.
    over = np.where(surface.is_normal, share - 1 - limits.excess - bend, 0)
    if over.sum() > _ERRORS * np.linalg.norm(error[surface.is_normal]):
        found |= over > 0
    if case.lp is not None and surface.shape(case.lp).unexplained < 0.5:
        rest = surface.shape(case.log_lik - case.lp)
        over = np.minimum(np.diag(rest.curvature), rest.moment)
        own_bend = 2 * np.abs(rest.slope) * _log_sd(case)
        found |= (share > 1) & (
            over > limits.excess_by_lp + own_bend + _ERRORS * (2 * rest.noise) ** 0.5
        )
    clear = (surface.oddness < 2.5) & (share > 2 + bend + _ERRORS * error)
    if not (found := (found & surface.is_normal) | clear).any():
        return ""
    worst = int(np.argmax(share * found))
    return (
        f"holds {share[worst]:,.1f} times as much information about {surface.names[worst]} as the "
        "whole posterior"
    )


def _outruns_lp(case: Case) -> str:
    """The same over all effects at once: the log posterior varies more than its likelihood does."""
    if case.lp is None or case.shape.unexplained < 4:
        return ""
    own, whole = case.shape.left, case.surface.shape(case.lp).left
    ratio = float(own.var() / whole.var())
    # An lp with the effects integrated out varies little too, but on its own.
    if ratio > 2 + 2 * _limits(case).excess and np.corrcoef(own, whole)[0, 1] > 0.5:
        return f"varies {ratio:,.1f} times as much as the sampler's stored log density"
    return ""


def _grows_with_weights(case: Case, weights: Floats) -> bool:
    """Whether each row's log-likelihood varies in proportion to its weight.

    This serves where information cannot tell, as among many effects. A row that is counted more
    often is fitted better, so a sound one varies less.
    """
    if case.shape.unexplained < 2 and np.trace(case.shape.curvature) < 1.1 * len(case.surface):
        return False
    log_lik = case.fit.log_lik
    tiles = (slice(t.start, min(t.stop, t.start + _MAX_WEIGHED)) for t in log_lik.tiles())
    if (tile := next((each for each in tiles if np.ptp(weights[each]) > 0), None)) is None:
        return False
    rows = case.rows.ravel()[:: max(case.rows.size // 200, 1)]
    (values,) = log_lik.map([(tile, partial(np.take, indices=rows, axis=0))])
    x, y = np.log(weights[tile]), np.log(values.std(axis=0, dtype=np.float64))
    x, y = x[np.isfinite(x + y)], y[np.isfinite(x + y)]
    if len(x) < 20:
        return False
    x -= x.mean()
    slope = x @ y / (x @ x)
    return bool(slope > max(0.5, _ERRORS * np.sqrt((y - slope * x).var() / (x @ x))))


def _pull(case: Case) -> str:
    """The draws lie near the top of their own log-likelihood, but for the prior's pull."""
    surface, shape = case.surface, case.shape
    count = sum(case.sizes.values())
    # The most variance that parameters outside the surface can give a sound log-likelihood.
    room = count if case.is_line else np.inf
    if case.lp is not None and not case.is_line:
        room = 2 * within_chains(case.lp, len(case.rows)).var()
    # With many effects, their fit moves with each scale.
    through_scales = 3 * min(shape.unexplained, room) * _log_sd(case)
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
        return float(np.sqrt(slope @ slope + max(of.unexplained - 2 * room, 0)))

    if not size(shape) > limit or case.is_partial:
        return ""
    prior = stored_log_prior(case.fit, case.rows)
    if prior is not None and size(surface.shape(case.log_lik + prior)) < limit:
        return ""
    own = np.abs(surface.root @ shape.slope)
    most = f", most of all in {surface.names[own.argmax()]}" if own.max(initial=0) > 2 else ""
    return f"pulls {size(shape):,.0f} posterior sds away from the draws{most}"


def _scales_effects(case: Case) -> bool:
    """Whether a line seems to hold standardised effects, and so to multiply them by a scale."""
    vectors = ({name: size} for name, size in case.sizes.items() if size > 4)
    values = (parameter_values(case.fit, each, case.rows[:, ::10], 100)[0] for each in vectors)
    return any(each.size and 0.7 < np.square(each).mean() < 1.4 for each in values)


def _deficit(case: Case) -> str:
    """A wrong link or family, or weights left out, can take the same share from every parameter."""
    surface, shape = case.surface, case.shape
    if not case.is_small or len(surface) < 2 or not surface.is_normal.all():
        return ""
    shares, margin = np.diag(shape.curvature), 2 * surface.variance_error
    if (shares + margin).max() > 0.85 or shares.min() < shares.max() / 2:
        return ""
    return f"holds only about {shares.mean():.0%} of the information about every parameter"
