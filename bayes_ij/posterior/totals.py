"""What counts as data for the total error, and which rows keep the posterior sd as a floor."""

import re
from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.design import Floats
from bayes_ij.core.information import Densities, data_share, standardised
from bayes_ij.core.passes import Passed
from bayes_ij.core.robust import Robust
from bayes_ij.core.total import Sampled, total
from bayes_ij.posterior.quantities import QuantityDraws
from bayes_ij.posterior.sampling import Sampling
from bayes_ij.support.threads import threaded_map

_QUANTITIES_PER_STEP = 64
# As brms, rstanarm, Bambi, PyMC and Stan's manual name group-level sds and correlations.
_SPREAD_NAME = re.compile(
    r"(?<![a-z])(?:sd|stds?|tau|cor|corr|rho|omega|chol|cov)(?![a-z])|_sigma|sigma_|(?-i:Sigma\[)",
    re.IGNORECASE,
)
# A quantity of any name is a group-level scale if it moves this closely with the prior's width.
_MIN_CORRELATION_WITH_WIDTH, _GROUPS_SAMPLED = 0.3, 200
# Scores that are lost in the noise, and bounded by this part of the data's share, have cancelled.
_CANCELLED_PART = 0.1


@dataclass(frozen=True)
class Totals:
    columns: dict[str, Floats]
    densities: Densities
    scores_cancel: NDArray[np.bool_]


def totals(
    draws: QuantityDraws, sampled: Sampling, passed: Passed, robust: Robust, log_scales: Floats
) -> Totals:
    densities = Densities(_log_density_of_data(sampled, passed), sampled.fit.lp, log_scales)

    def measure(first: int) -> tuple[Floats, Floats]:
        values = draws.values[:, first : first + _QUANTITIES_PER_STEP]
        return data_share(values, densities, passed.ij.blocks)

    parts = threaded_map(measure, range(0, len(draws.names), _QUANTITIES_PER_STEP))
    share, error = map(np.concatenate, zip(*parts, strict=True))
    posterior, is_scale = passed.posterior_variance, _are_group_scales(draws, sampled)
    # Along a group-level scale the effects' volume changes, which their density does not show.
    error[is_scale] = np.inf
    # Where many units each absorb their own noise, no one of them holds enough to be measured.
    vanished = ~robust.resolved & (robust.measured < _CANCELLED_PART * share * posterior)
    vanished &= share - 2 * error > 0.5
    cancel = (robust.scores_cancel | vanished) & ~(robust.high_leverage & robust.resolved)
    # Scores that are exactly equal come from a log-likelihood that is not pointwise.
    cancel &= robust.measured > 0
    # A funnel looks like absorbed noise.
    cancel &= ~is_scale
    keeps_sd = cancel | robust.high_leverage | is_scale
    part = Sampled(robust.variance, robust.variance_mcse, robust.df, robust.measured)
    found = total(part, posterior, share, error, keeps_sd)
    return Totals({**asdict(found), "keeps_sd": keeps_sd.astype(np.float64)}, densities, cancel)


def _log_density_of_data(sampled: Sampling, passed: Passed) -> Floats:
    """New groups bring their effects, so the effects' prior counts as data, and only once."""
    density = passed.log_lik.copy()
    for term, prior in zip(sampled.variance.terms, sampled.log_priors, strict=False):
        if prior is not None:
            density += term.sign * (prior @ np.array(term.design.weights))
    return density


def _are_group_scales(draws: QuantityDraws, sampled: Sampling) -> NDArray[np.bool_]:
    """Group-level sds and correlations, whose errors the IJ understates."""
    priors = [prior for prior in sampled.log_priors if prior is not None]
    if not priors and not sampled.same_groups:
        return np.zeros(len(draws.names), dtype=bool)
    found = np.array([bool(_SPREAD_NAME.search(name)) for name in draws.names])
    standard = standardised(draws.centred()) if priors else draws.values
    for whole in priors:
        prior = whole[:, :: -(-whole.shape[1] // _GROUPS_SAMPLED)]
        # The groups that lie nearest the centre show the prior's normalising constant. One alone
        # may also move with a mean.
        count = max(prior.shape[1] // 4, 2)
        width = np.partition(prior, -count, axis=1)[:, -count:].mean(axis=1, keepdims=True)
        correlation = standardised(width - width.mean())[:, 0] @ standard / len(width)
        found |= np.abs(correlation) > _MIN_CORRELATION_WITH_WIDTH
    return found
