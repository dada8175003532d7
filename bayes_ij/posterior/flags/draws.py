"""Doubts that more or better draws would settle."""

import math

import numpy as np
import pandas as pd

from bayes_ij.core.jackknife.psis import pareto_k_threshold
from bayes_ij.core.monte_carlo import beyond_error
from bayes_ij.errors import counted, listing
from bayes_ij.posterior.flags.evidence import Evidence, Finding, worst_first

MAX_NOISE_SHARE = 0.1
MAX_R_HAT = 1.01
MIN_ESS_PER_CHAIN = 100


def _about(number: float) -> str:
    """Rounded up to two significant digits."""
    unit = 10 ** max(math.floor(math.log10(number)) - 1, 0)
    return f"{math.ceil(number / unit) * unit:,}"


def mc_bias(evidence: Evidence) -> Finding:
    def describe(rows: pd.DataFrame) -> str:
        share = (1 - rows.debiased_variance / rows.ij_variance).clip(upper=1.0)
        return (
            "Monte Carlo noise is over 10% of the plain IJ variance of "
            f"{worst_first(share, '{:.0%}')}, so ij_se is too large. total_se and "
            "robust_se are free of that noise."
        )

    threshold = (1 - MAX_NOISE_SHARE) * evidence["ij_variance"]
    is_biased = (evidence["debiased_variance"] < threshold) & (threshold > 0)
    return is_biased & ~evidence.scores_cancel, describe


def mc_noise(evidence: Evidence) -> Finding:
    variance, error = evidence["debiased_variance"], evidence["debiased_variance_mcse"]
    margin = beyond_error(len(evidence.passed.ij.blocks)) * error
    resolved = evidence.robust.resolved

    def describe(rows: pd.DataFrame) -> str:
        # At noise level the error falls in proportion to the draws; aim for four errors.
        scale = rows.debiased_variance_mcse
        factor = (4 * scale / rows.debiased_variance.clip(lower=scale / 2)).max()
        needed = len(evidence.draws.values) * (max(factor, 2.0) if np.isfinite(factor) else 100.0)
        text = (
            f"The sampling variance of {listing(rows.index)} cannot be told from zero, so the "
            f"errors are only upper bounds. About {_about(needed)} draws or more would be needed."
        )
        if evidence.may_use_gradients:
            text += " Try gradients=True first, which often does the work of many more draws."
        # Among many unpaired quantities, a few pass the test by chance.
        by_chance = resolved.sum() <= len(rows) // 10 and (variance < 2 * margin)[resolved].all()
        if by_chance:
            text += (
                " Every quantity is at noise level, which is also what a broken pairing looks "
                "like: check that the draws and the log-likelihood were not shuffled or thinned "
                "differently, and that the log-likelihood is pointwise."
            )
        return text

    return ~resolved & ~evidence.scores_cancel, describe


def unconverged(evidence: Evidence) -> Finding:
    min_ess = MIN_ESS_PER_CHAIN * min(len(evidence.draws.chain_lengths), 4)

    def describe(rows: pd.DataFrame) -> str:
        high, low = rows.r_hat[rows.r_hat > MAX_R_HAT], rows.ess_bulk[~(rows.ess_bulk >= min_ess)]
        parts = []
        if len(high):
            parts.append(f"R-hat is over {MAX_R_HAT} for {worst_first(high, '{:.3f}')}")
        if len(low):
            parts.append(f"ESS is under {min_ess} for {worst_first(low, '{:.0f}', ascending=True)}")
        return f"{'; '.join(parts)}. Those rows cannot be trusted: run longer, or reparameterise."

    return (evidence["r_hat"] > MAX_R_HAT) | ~(evidence["ess_bulk"] >= min_ess), describe


def pareto_k(evidence: Evidence) -> Finding:
    left_out, design = evidence.passed.left_out, evidence.passed.ij.design
    if left_out is None:
        return False, str
    threshold = pareto_k_threshold(len(evidence.draws.values))
    high = np.flatnonzero((left_out.pareto_k > threshold) & (design.weights > 0))

    def describe(_: pd.DataFrame) -> str:
        shapes = pd.Series(left_out.pareto_k[high], design.labels[high])
        effect = (
            "Their shifts were extrapolated from a polynomial fit"
            if left_out.extrapolated[high].all()
            else "jackknife_se is probably too small"
        )
        return (
            f"Importance sampling is unreliable (k over {threshold:.2f}) without "
            f"{counted(len(high), 'unit')}: {worst_first(shapes, '{:.2f}')}. {effect}; check an "
            "important result with refits (bij.jackknife)."
        )

    return bool(high.size), describe
