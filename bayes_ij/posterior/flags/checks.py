"""When not to trust a row: the flags, their thresholds and their warnings."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import stdtrit

from bayes_ij.core.passes import LeftOut
from bayes_ij.core.psis import pareto_k_threshold
from bayes_ij.core.sensitivity import Sensitivity
from bayes_ij.errors import counted, listing
from bayes_ij.posterior.quantities import QuantityDraws

MAX_NOISE_SHARE = 0.1
MAX_R_HAT = 1.01
MIN_ESS_PER_CHAIN = 100
MIN_UNITS = 30
MAX_UNIT_SHARE = 0.5

MEANINGS = {
    "mc_bias": "Monte Carlo noise makes up over 10% of the published IJ variance, so ij_se is too "
    "large. Use ij_se_debiased, or draw more.",
    "mc_noise": "The debiased variance cannot be told from zero, so ij_se is only an upper bound. "
    "Draw more. If every quantity has this flag, the draws may not be paired with their own "
    "log-likelihood.",
    "unconverged": "R-hat is over 1.01, or the effective sample size is under 100 a chain (400 at "
    "most). No number in the row can be trusted until the sampler mixes.",
    "few_units": "With fewer than 30 units the IJ error is itself noisy and tends to be too small. "
    "The jackknife's interval covers better.",
    "conditional": "The model seems to hold an effect for each unit, so the error is for new data "
    "from the same groups. For new groups it can be several times larger: give the clusters' log "
    "prior.",
    "dominant_unit": "One unit carries over half of the variance, so the error rests on that unit "
    "and the linear approximation is in doubt. Look at the unit, and check with the jackknife.",
    "pareto_k": "Importance sampling cannot reach the posterior without some unit, so the one-fit "
    "jackknife is approximate. Check it with refits.",
}

Mask = NDArray[np.bool_]
Finding = tuple[Mask | bool, Callable[[pd.DataFrame], str]]


@dataclass(frozen=True)
class Evidence:
    table: pd.DataFrame
    draws: QuantityDraws
    ij: Sensitivity
    left_out: LeftOut | None
    # Variables that seem to hold an effect for each unit, when no log prior was given.
    effects: list[str]

    def __getitem__(self, column: str) -> NDArray[np.float64]:
        return np.asarray(self.table[column])


def beyond_error(n_blocks: int) -> float:
    """How many Monte Carlo errors a difference must exceed to count (two-sided, 95%)."""
    return float(stdtrit(max(n_blocks - 1, 1), 0.975))


def raise_flags(evidence: Evidence) -> tuple[list[str], list[str]]:
    """Each row's flags, joined by commas, and one warning for each flag that was raised."""
    rows: list[list[str]] = [[] for _ in range(len(evidence.table))]
    warnings = []
    for flag, check in _CHECKS.items():
        found, describe = check(evidence)
        raised = np.flatnonzero(found & ~evidence.draws.is_constant)
        if raised.size:
            warnings.append(f"{flag}: {describe(evidence.table.iloc[raised])}")
        for row in raised:
            rows[row].append(flag)
    return [",".join(row) for row in rows], warnings


def _about(number: float) -> str:
    """Rounded up to two significant digits."""
    unit = 10 ** max(math.floor(math.log10(number)) - 1, 0)
    return f"{math.ceil(number / unit) * unit:,}"


def _worst_first(values: pd.Series, template: str) -> str:
    ordered = values.sort_values(ascending=False, kind="stable")
    return listing([f"{name} ({template.format(value)})" for name, value in ordered.items()])


def _mc_bias(evidence: Evidence) -> Finding:
    def describe(rows: pd.DataFrame) -> str:
        share = (1 - rows.debiased_variance / rows.ij_variance).clip(upper=1.0)
        return (
            "Monte Carlo noise is over 10% of the published IJ variance of "
            f"{_worst_first(share, '{:.0%}')}, so ij_se is too large. Use ij_se_debiased "
            "(method 'debiased'), or draw more."
        )

    threshold = (1 - MAX_NOISE_SHARE) * evidence["ij_variance"]
    return (evidence["debiased_variance"] < threshold) & (threshold > 0), describe


def _mc_noise(evidence: Evidence) -> Finding:
    variance, error = evidence["debiased_variance"], evidence["debiased_variance_mcse"]
    margin = beyond_error(len(evidence.ij.blocks)) * error
    # Units with equal log-likelihoods leave rounding error alone, which has no Monte Carlo error.
    resolved = (variance > margin) & (variance > 1e-12 * evidence["posterior_variance"])

    def describe(rows: pd.DataFrame) -> str:
        # At noise level the error falls in proportion to the draws; aim for four errors.
        scale = rows.debiased_variance_mcse
        factor = (4 * scale / rows.debiased_variance.clip(lower=scale / 2)).max()
        needed = len(evidence.draws.values) * (max(factor, 2.0) if np.isfinite(factor) else 100.0)
        text = (
            f"The debiased variance of {listing(rows.index)} cannot be told from zero, so ij_se is "
            f"only an upper bound. About {_about(needed)} draws or more would be needed."
        )
        # Among many unpaired quantities, a few pass the test by chance.
        by_chance = resolved.sum() <= len(rows) // 10 and (variance < 2 * margin)[resolved].all()
        if by_chance:
            text += (
                " Every quantity is at noise level, which is also what a broken pairing looks "
                "like: check that the draws and the log-likelihood were not shuffled or thinned "
                "differently, and that the log-likelihood is pointwise."
            )
        return text

    return ~resolved, describe


def _unconverged(evidence: Evidence) -> Finding:
    min_ess = MIN_ESS_PER_CHAIN * min(len(evidence.draws.chain_lengths), 4)

    def describe(rows: pd.DataFrame) -> str:
        high, low = rows.r_hat[rows.r_hat > MAX_R_HAT], rows.ess_bulk[~(rows.ess_bulk >= min_ess)]
        parts = []
        if len(high):
            parts.append(f"R-hat is over {MAX_R_HAT} for {_worst_first(high, '{:.3f}')}")
        if names := [f"{name} ({ess:.0f})" for name, ess in low.sort_values().items()]:
            parts.append(f"ESS is under {min_ess} for {listing(names)}")
        return f"{'; '.join(parts)}. Those rows cannot be trusted: run longer, or reparameterise."

    return (evidence["r_hat"] > MAX_R_HAT) | ~(evidence["ess_bulk"] >= min_ess), describe


def _few_units(evidence: Evidence) -> Finding:
    design = evidence.ij.design

    def describe(_: pd.DataFrame) -> str:
        size = counted(design.n_units, "unit")
        if (n_strata := len(design.stratum_sizes)) > 1:
            size += f" in {n_strata:,} strata"
        fix = "method 'jackknife'" if evidence.left_out else "jackknife=True / --jackknife"
        return (
            f"With only {size}, the IJ error is itself noisy and tends to be too small. The "
            f"jackknife's interval covers better ({fix})."
        )

    return evidence.ij.variance.df + 1 < MIN_UNITS, describe


def _conditional(evidence: Evidence) -> Finding:
    def describe(_: pd.DataFrame) -> str:
        return (
            f"The fit seems to hold an effect for each unit ({listing(evidence.effects)}), so "
            "these errors are for new data from the same groups. For new groups they can be "
            "several times larger: give cluster_log_prior= / --cluster-log-prior. For the same "
            "groups, take single observations as units if you can, since each effect absorbs "
            "much of its own unit's noise."
        )

    return bool(evidence.effects), describe


def _dominant_unit(evidence: Evidence) -> Finding:
    def describe(rows: pd.DataFrame) -> str:
        shares = _worst_first(rows.largest_share, "{:.0%}")
        return (
            f"One unit carries much of the variance of {shares}. Find it with most_influential() "
            "or `bayes-ij influence`, and check the error with the jackknife."
        )

    # Among very few units, a large share is no more than an equal one.
    threshold = max(MAX_UNIT_SHARE, 3 / evidence.ij.design.n_units)
    return evidence["largest_share"] > threshold, describe


def _pareto_k(evidence: Evidence) -> Finding:
    left_out, design = evidence.left_out, evidence.ij.design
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
            f"{counted(len(high), 'unit')}: {_worst_first(shapes, '{:.2f}')}. {effect}; check an "
            "important result with refits (bij.jackknife)."
        )

    return bool(high.size), describe


_CHECKS: dict[str, Callable[[Evidence], Finding]] = {
    "mc_bias": _mc_bias,
    "mc_noise": _mc_noise,
    "unconverged": _unconverged,
    "few_units": _few_units,
    "conditional": _conditional,
    "dominant_unit": _dominant_unit,
    "pareto_k": _pareto_k,
}
