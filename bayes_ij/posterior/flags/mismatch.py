"""Doubts that the log-likelihood is the one that gave the draws."""

import re
from dataclasses import dataclass

import numpy as np

from bayes_ij.core.design import Floats, Ints
from bayes_ij.core.monte_carlo import pairs
from bayes_ij.errors import listing
from bayes_ij.io.fit import Fit
from bayes_ij.posterior.flags import surface as surfaces
from bayes_ij.posterior.flags.evidence import Evidence, Finding
from bayes_ij.posterior.flags.missing_terms import idle_parameters, unused_terms
from bayes_ij.posterior.flags.surface import Shape, Surface, correlation_time, within_chains
from bayes_ij.posterior.structure import per_observation_variables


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
_MAX_PARAMETERS, _MIN_EFFECTIVE_DRAWS = 16, 40
# How far a prior's centre may be from the draws, in its own sds: unseen, and seen in a stored lp.
_PRIOR_CONFLICT, _MAX_CONFLICT = 10, 40

_REORDER = (
    "Every error is then wrong, and mostly too small. Take both from the same fit, and do not "
    "sort, thin or join them apart."
)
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


@dataclass(frozen=True)
class _Case:
    evidence: Evidence
    fit: Fit
    rows: Ints
    # Of the variables that the log-likelihood may depend on.
    sizes: dict[str, int]
    surface: Surface
    log_lik: Floats
    shape: Shape
    lp: Floats | None
    # How many draws count as one, for the log-likelihood.
    slowness: float

    @property
    def is_line(self) -> bool:
        return self.fit.line_parameters is not None

    @property
    def weights(self) -> Floats | None:
        design = self.evidence.passed.ij.design
        weights = design.copies if design.unit_of is None else design.multiplier
        return weights if weights is not None and weights.max() > 1 else None

    @property
    def limits(self) -> _Limits:
        return _LINE if self.is_line else _STORED if self.weights is None else _WEIGHTED

    @property
    def is_partial(self) -> bool:
        """Whether the fit has likelihoods that were left out. They act as a prior does."""
        groups, name = self.fit.groups, self.fit.log_lik.name
        if "log_likelihood" in groups and "log_likelihood/" in name:
            names = (re.escape(str(each)) for each in groups["log_likelihood"].data_vars)
            return not all(re.search(rf"/{each}(?!\w)", name) for each in names)
        observed = groups["observed_data"].data_vars if "observed_data" in groups else ()
        return not self.is_line and len(observed) > len(self.fit.log_lik.layouts)

    @property
    def is_small(self) -> bool:
        """Whether the surface has every parameter of a line, and the data are many for them."""
        size = sum(self.sizes.values())
        return self.is_line and size == len(self.surface) <= len(self.fit.log_lik.labels) / 10


def mismatch(evidence: Evidence) -> Finding:
    with np.errstate(all="ignore"):
        case = _case(evidence)
        text = (_other_order(case) if case else "") or _silent_part(evidence)
        if case and not text:
            text = _unrelated(case) or _other_model(case)
    return bool(text), lambda _: text


def _case(evidence: Evidence) -> _Case | None:
    fit = evidence.sampled.fit
    if (rows := surfaces.sample_rows(fit)) is None:
        return None
    if fit.line_parameters is None:
        sizes = surfaces.parameter_sizes(fit, per_observation_variables(fit))
    else:
        sizes = surfaces.parameter_sizes(fit, set(map(str, fit.posterior)) - {*fit.line_parameters})
    most = min(_MAX_PARAMETERS, rows.size // 20)
    surface = Surface(*surfaces.parameter_values(fit, sizes, rows, most), len(rows))
    log_lik = evidence.passed.log_lik[rows.ravel()]
    shape, lp = surface.shape(log_lik), surfaces.stored_lp(fit, rows)
    if not 1e-12 < shape.variance < np.inf:
        return None
    # NumPyro stores the negative.
    if lp is not None and surface.shape(lp).moment.sum() < 0:
        lp = -lp
    slowness = float(correlation_time(within_chains(log_lik, len(rows)))[0])
    return _Case(evidence, fit, rows, sizes, surface, log_lik, shape, lp, slowness)


def _other_order(case: _Case) -> str:
    """Whether the log-likelihood goes far better with other draws than with its own."""
    n_chains, length = case.rows.shape
    if case.is_line:
        return ""
    witnesses = [case.surface.z, case.surface.squares.sum(axis=1)]
    witnesses = np.column_stack(witnesses + ([] if case.lp is None else [case.lp]))
    standard = _standard(witnesses.reshape(n_chains, length, -1))

    def fits(shift: int) -> Floats:
        """[posterior's chain, log-likelihood's chain]: the sum of squared correlations."""
        log_lik = _standard(case.evidence.passed.log_lik[case.rows + shift])
        return np.asarray(np.square(log_lik @ standard / length).sum(axis=2))

    together = fits(0)
    chance = (2 * witnesses.shape[1] + 25) * case.slowness / length
    own = np.diag(together)
    moved = np.flatnonzero(together.max(axis=0) > 3 * own + chance)
    if len(moved) > 1:
        labels = case.fit.posterior.get_index("chain")[
            np.nonzero(case.fit.kept)[0][case.rows[:, 0]]
        ]
        found = [f"{labels[c]} with {labels[together[:, c].argmax()]}" for c in moved]
        return (
            "The log-likelihood's chains seem to be in another order than the posterior's: they "
            f"go {listing(found)}. {_REORDER}"
        )
    if max(np.trace(fits(-1)), np.trace(fits(1))) > 1.2 * own.sum() + chance * n_chains**0.5:
        return f"The log-likelihood seems to be one draw out of step with the posterior. {_REORDER}"
    return ""


def _standard(values: Floats) -> Floats:
    centred = values - values.mean(axis=1, keepdims=True)
    sd = np.sqrt(np.square(centred).mean(axis=1, keepdims=True))
    return np.asarray(centred / np.where(sd > 0, sd, np.inf))


def _silent_part(evidence: Evidence) -> str:
    """Whether some long run of the draws gives no scores, where the others do."""
    ij = evidence.passed.ij
    judged = evidence.robust.resolved & ~(evidence["r_hat"] > 1.05) & (evidence["ess_bulk"] > 200)
    firsts, blocks = ij.blocks.folds(), ij.blocks
    counts = np.diff(firsts, append=len(blocks))
    if not judged.any() or counts.min() < 2 or evidence.sampled.fit.line_parameters is not None:
        return ""
    paired = pairs(ij.products)[:, judged] / blocks.shares[:, None]
    weights = np.sign(paired.mean(axis=0)) / paired.std(axis=0)
    agreement = paired @ weights
    means = np.add.reduceat(agreement, firsts) / counts
    spread = np.sqrt(np.square(agreement - means.repeat(counts)).sum() / (len(blocks) - len(means)))
    silent = means < 0.2 * means.max()
    if not silent.any() or not means[~silent].mean() > 0:
        return ""
    error = spread * np.sqrt(1 / counts[silent].sum() + 1 / counts[~silent].sum())
    if not means[~silent].mean() - means[silent].mean() > 2 * _ERRORS * error:
        return ""
    share = blocks.shares[silent.repeat(counts)].sum()
    return (
        f"About {share:.0%} of the draws show no relation to their log-likelihood, while the "
        f"others do: its chains or draws seem to be in another order. {_REORDER}"
    )


def _unrelated(case: _Case) -> str:
    """Whether parameters that are enough to account for the log-likelihood explain none of it."""
    shape, size = case.shape, len(case.surface)
    if case.is_line or case.is_partial or case.evidence.robust.resolved.mean() > 0.5:
        return ""
    enough = case.rows.size / correlation_time(case.surface.z).max(initial=1) > 200
    if enough and 0.25 < shape.variance < size and shape.unexplained > 0.95 * shape.variance:
        return (
            "The log-likelihood does not move with any parameter: its draws seem to be in another "
            f"order than the posterior's, or of another run. {_REORDER}"
        )
    return ""


def _other_model(case: _Case) -> str:
    if case.rows.size / case.slowness < _MIN_EFFECTIVE_DRAWS:
        return ""
    subject = "The line" if case.is_line else "The log-likelihood"
    fix = _REWRITE if case.is_line else _RECOMPUTE
    excess = _excess(case)
    if case.weights is not None and not case.is_line:
        if excess:
            return f"{subject} {excess}. {_WEIGH_ONCE}"
        if _scores_grow_with_weights(case):
            return f"The rows' scores grow in proportion to their weights. {_WEIGH_ONCE}"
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


def _entanglement(case: _Case) -> float:
    """The variance of lp less the log-likelihood that no priors of single parameters can give.

    It is multiplied by N, since that of a wrong likelihood falls as 1 / N. NaN where unknown.
    """
    if case.lp is None or len(case.surface) < 2:
        return np.nan
    return case.surface.not_additive(case.lp - case.log_lik) * len(case.fit.log_lik.labels)


def _is_prior(case: _Case) -> bool:
    """Whether a stored lp shows that priors make up the difference."""
    if case.lp is None or not _entanglement(case) < 0.01:
        return False
    # Other outcomes in a logistic or Poisson model differ by a sum too, but by a straight one.
    rest = case.surface.shape(case.log_lik - case.lp)
    return bool(rest.slope @ rest.slope < _MAX_CONFLICT**2 * -np.trace(rest.curvature))


def _departs_from_lp(case: _Case) -> bool:
    if case.lp is None or not case.is_small:
        return False
    prior = surfaces.stored_log_prior(case.fit, case.rows)
    rest = case.surface.shape(case.lp - case.log_lik - (0 if prior is None else prior))
    # Much that is unexplained comes from parameters that were not saved, or from another lp.
    return rest.variance > 0.2 and rest.unexplained < 0.1 and _entanglement(case) > 0.3


def _idle(case: _Case) -> str:
    idle = idle_parameters(case.surface, case.shape) if case.is_small else []
    idle = [name for name in idle if case.sizes[name] == 1]
    return f"hardly depends on {listing(idle)}, as when a predictor has other units" * bool(idle)


def _excess(case: _Case) -> str:
    """A likelihood cannot hold more information than the posterior that it is part of."""
    surface, shape, limits = case.surface, case.shape, case.limits
    share = np.minimum(np.diag(shape.curvature), shape.moment)
    # A slope along a scale's log is a curve along the scale.
    bend = 2 * np.abs(shape.slope) * surface.log_sd
    error = np.sqrt(surface.variance_error**2 + 2 * shape.noise)
    found = share > 1 + limits.excess + bend + _ERRORS * error
    if case.lp is not None and surface.shape(case.lp).unexplained < 0.5:
        rest = surface.shape(case.log_lik - case.lp)
        over = np.minimum(np.diag(rest.curvature), rest.moment)
        bend = 2 * np.abs(rest.slope) * surface.log_sd
        found |= (share > 1) & (
            over > limits.excess_by_lp + bend + _ERRORS * (2 * rest.noise) ** 0.5
        )
    if not (found := found & surface.is_normal).any():
        return ""
    worst = int(np.argmax(share * found))
    return (
        f"holds {share[worst]:,.1f} times as much information about {surface.names[worst]} as the "
        "whole posterior"
    )


def _scores_grow_with_weights(case: _Case) -> bool:
    """For models with so many effects that the information is too noisy to tell."""
    ij, weights, resolved = case.evidence.passed.ij, case.weights, case.evidence.robust.resolved
    if weights is None or ij.design.unit_of is not None or case.shape.unexplained < 2:
        return False
    used = np.flatnonzero(weights > 0)[:5000]
    scores = ij.scores[np.ix_(used, np.flatnonzero(resolved)[:50])]
    x = np.log(weights[used]) - np.log(weights[used]).mean()
    y = np.log(np.abs(scores)).mean(axis=1) if scores.size else x * np.nan
    slope = x @ y / (x @ x)
    error = np.sqrt((y - slope * x).var() / (x @ x))
    return bool(len(used) >= 30 and slope > max(0.75, _ERRORS * error))


def _pull(case: _Case) -> str:
    """The draws lie near the top of their own log-likelihood, but for the prior's pull."""
    surface, shape = case.surface, case.shape
    count = sum(case.sizes.values())
    # The most variance that parameters outside the surface can give a sound log-likelihood.
    room = count if case.is_line else np.inf
    if case.lp is not None and not case.is_line:
        room = 2 * within_chains(case.lp, len(case.rows)).var()
    # With many effects, their fit moves with each scale.
    may_scale = [case.sizes[name] <= 4 or not case.is_line for name in surface.names]
    log_sd = (surface.log_sd * (surface.is_positive | np.array(may_scale, bool))).max(initial=0)
    through_scales = 3 * min(shape.unexplained, room) * log_sd
    free = len(surface) / 2 if case.is_line else count
    limit = np.sqrt(case.limits.pull**2 + free) + through_scales
    if not case.is_line:
        direction = shape.slope / np.linalg.norm(shape.slope)
        prior_share = np.clip(1 - direction @ shape.curvature @ direction, 0, 1)
        limit = np.hypot(limit, _PRIOR_CONFLICT * np.sqrt(np.nan_to_num(prior_share)))

    def size(of: Shape) -> float:
        return float(np.sqrt(of.slope @ of.slope + max(of.unexplained - 2 * room, 0)))

    if not size(shape) > limit or case.is_partial:
        return ""
    prior = surfaces.stored_log_prior(case.fit, case.rows)
    if prior is not None and size(surface.shape(case.log_lik + prior)) < limit:
        return ""
    own = np.abs(surface.root @ shape.slope)
    most = f", most of all in {surface.names[own.argmax()]}" if own.max(initial=0) > 2 else ""
    return f"pulls {size(shape):,.0f} posterior sds away from the draws{most}"


def _deficit(case: _Case) -> str:
    """A wrong link or family, or weights left out, can take the same share from every parameter."""
    surface, shape = case.surface, case.shape
    if not case.is_small or len(surface) < 2 or not surface.is_normal.all():
        return ""
    shares, margin = np.diag(shape.curvature), 2 * surface.variance_error
    if (shares + margin).max() > 0.85 or shares.min() < shares.max() / 2:
        return ""
    return f"holds only about {shares.mean():.0%} of the information about every parameter"
