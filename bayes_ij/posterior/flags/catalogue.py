"""The flags: the check behind each, what it means, and raising them."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_ij.core.jackknife import pareto_k_threshold
from bayes_ij.core.monte_carlo import beyond_error
from bayes_ij.errors import counted, listing
from bayes_ij.posterior.averages import MIN_UNITS_OF_AVERAGE
from bayes_ij.posterior.flags.evidence import Evidence, Finding, worst_first
from bayes_ij.posterior.flags.mismatch import mismatch
from bayes_ij.remarks import doubt

_MAX_NOISE_SHARE = 0.1
_MAX_R_HAT = 1.01
_MIN_ESS_PER_CHAIN = 100

_MIN_UNITS = 30
_MIN_EFFECTIVE_DF = 10
_MAX_UNIT_SHARE = 0.5
# The chance that any quantity of a fit with independent rows is flagged, at most.
_DEPENDENT_LEVEL = 0.01
# A smaller lag-1 correlation moves an error by under 5%, unless it lasts for many lags.
_MIN_CORRELATION = 0.05
# Beside so many, units that have no part in the fit move an interval by under 2%.
_ENOUGH_ACTIVE_UNITS = 100
_MOST_FROM_PRIOR = 0.5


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

    threshold = (1 - _MAX_NOISE_SHARE) * evidence["ij_variance"]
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
    min_ess = _MIN_ESS_PER_CHAIN * min(len(evidence.draws.chain_lengths), 4)

    def describe(rows: pd.DataFrame) -> str:
        high, low = rows.r_hat[rows.r_hat > _MAX_R_HAT], rows.ess_bulk[~(rows.ess_bulk >= min_ess)]
        parts = []
        if len(high):
            parts.append(f"R-hat is over {_MAX_R_HAT} for {worst_first(high, '{:.3f}')}")
        if len(low):
            parts.append(f"ESS is under {min_ess} for {worst_first(low, '{:.0f}', ascending=True)}")
        return f"{'; '.join(parts)}. Those rows cannot be trusted: run longer, or reparameterise."

    return (evidence["r_hat"] > _MAX_R_HAT) | ~(evidence["ess_bulk"] >= min_ess), describe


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


def few_units(evidence: Evidence) -> Finding:
    variance = evidence.passed.ij.variance
    design = min((term.design for term in variance.ways), key=lambda each: each.n_units)
    is_small = design.n_units - len(design.stratum_sizes) + 1 < _MIN_UNITS
    # A group's own effect rests on that group by nature.
    rests_on_few = (evidence.robust.design_df < _MIN_EFFECTIVE_DF) & ~evidence.is_own_effect

    def describe(rows: pd.DataFrame) -> str:
        noun = "period" if variance.time and design is variance.terms[0].design else "unit"
        cause = f"With only {counted(design.n_units, noun)}"
        if len(design.stratum_sizes) > 1:
            cause += f" in {len(design.stratum_sizes):,} strata"
        if not is_small:
            dfs = worst_first(rows.robust_df, "{:.1f}", ascending=True)
            cause = f"With few effective degrees of freedom for {dfs}"
        return (
            f"{cause}, an error is itself noisy. Report its t interval, from total_lower to "
            "total_upper, which allows for that."
        )

    return is_small | (rests_on_few & evidence.robust.resolved), describe


def dominant_unit(evidence: Evidence) -> Finding:
    terms = evidence.passed.ij.variance.ways
    shares = [each.shares for each in evidence.passed.corrections[: len(terms)]]
    # Among very few units, a large share is no more than an equal one.
    over = [
        own.largest_w > max(_MAX_UNIT_SHARE, 3 / term.design.n_units)
        for term, own in zip(terms, shares, strict=True)
    ]

    def describe(rows: pd.DataFrame) -> str:
        row = evidence.table.index.get_loc(rows.largest_share.idxmax())
        way = int(np.argmax([own.largest_w[row] for own in shares]))
        label = terms[way].design.labels[shares[way].largest_unit[row]]
        is_independent = evidence.passed.ij.variance.is_independent
        check = ", and check it with the jackknife" if is_independent else ""
        return (
            "One unit carries much of the variance of "
            f"{worst_first(rows.largest_share, '{:.0%}')}: "
            f"{'for the first, ' * (len(rows) > 1)}unit {label}. "
            "The interval allows for that. Look at the unit "
            f"(most_influential() or `bayes-ij influence`){check}."
        )

    return np.any(over, axis=0), describe


def high_leverage(evidence: Evidence) -> Finding:
    def describe(rows: pd.DataFrame) -> str:
        return (
            f"The leverage of {worst_first(rows.leverage, '{:.2f}')} is too high to correct: the "
            "model fits the units that matter almost exactly, so their noise does not show. "
            "The error is kept at or above the posterior sd, and may still be too small."
        )

    return evidence.robust.high_leverage, describe


def scores_cancel(evidence: Evidence) -> Finding:
    def describe(rows: pd.DataFrame) -> str:
        is_thin = rows.index.isin(evidence.thin)
        texts = [absorbed(rows[~is_thin])] if not is_thin.all() else []
        if is_thin.any():
            texts.append(
                f"The rows of {listing(rows.index[is_thin])} lie in under {MIN_UNITS_OF_AVERAGE} "
                "units, which cannot show how the average would vary with other rows, so its error "
                "may be far too small. Pool small subgroups, or ask about these very rows with "
                '"rows": "fixed".'
            )
        return " ".join(texts)

    def absorbed(rows: pd.DataFrame) -> str:
        variance = evidence.passed.ij.variance
        if variance.time:
            cause, fix = "a few periods, as in an event study", "Leave time out"
        elif variance.coupling:
            cause = "a few neighbouring places, or a few of a survey's clusters"
            fix = "Take the rows as units"
        elif variance.terms[0].design.unit_of is None:
            cause, fix = "rows that the model fits exactly", "Pool them with other rows"
        else:
            cause = "clusters that have a parameter of their own, such as a dummy"
            fix = "Take smaller units than those clusters"
        return (
            f"The scores of {listing(rows.index)} cancel by design: the estimate rests on {cause}, "
            "whose noise the fit absorbs. These data hold no robust error for it, however many "
            "draws you take. total_se falls back on the posterior sd, which holds only if the "
            f"model is right, and the other errors are too small. {fix}, if you can assume that "
            "they are independent, or get data with more such units."
        )

    return evidence.scores_cancel, describe


def dependent(evidence: Evidence) -> Finding:
    variance, shares = evidence.passed.ij.variance, evidence.passed.corrections[0].shares
    design = variance.terms[0].design
    if design.unit_of is not None or design.copies is not None or variance.coupling:
        return False, str
    tested = ~evidence.draws.is_constant & ~evidence.is_own_effect & evidence.robust.resolved
    threshold = -ndtri(_DEPENDENT_LEVEL / max(int(tested.sum()), 1))
    # Fitting alone can correlate scores by as much as the leverage, as in pairs with fixed effects.
    excess = shares.neighbour_correlation - evidence.robust.leverage
    found = excess > np.maximum(threshold * shares.neighbour_error, _MIN_CORRELATION)

    def describe(rows: pd.DataFrame) -> str:
        sizes = pd.Series(shares.neighbour_correlation, evidence.table.index)[rows.index]
        by_group = "groups= / --groups" if evidence.sampled.seen else "cluster= / --cluster"
        return (
            f"The scores of neighbouring rows are correlated for {worst_first(sizes, '{:.2f}')}, "
            "so the rows may not be independent, and every error here may be much too small. For "
            f"a time series give time= / --time, and for rows that come in groups {by_group}. "
            "Rows that are merely sorted, as by the outcome, can cause this too."
        )

    return found & tested, describe


def multilevel(evidence: Evidence) -> Finding:
    seen = evidence.sampled.seen
    if seen is None:
        return False, str

    def describe(rows: pd.DataFrame) -> str:
        return (
            f"The fit seems to hold group effects for {listing(seen.factors)}. The errors of "
            f"{listing(rows.index)} allow for other groups only as the model describes them: they "
            "are not robust to a wrong model of the groups, and robust_se and ij_se can be several "
            f"times too small. {seen.advice}"
        )

    return ~evidence.is_own_effect, describe


def prior(evidence: Evidence) -> Finding:
    share, sampled = evidence["prior_share"], evidence.sampled
    found = share > np.maximum(_MOST_FROM_PRIOR, 2 * evidence["prior_share_mcse"])

    def describe(_: pd.DataFrame) -> str:
        """A prior that matters is no fault, so there is a warning only where one is unlikely."""
        is_clustered = sampled.variance.terms[0].design.unit_of is not None
        if sampled.same_groups or not is_clustered or not found.all():
            return ""
        return (
            "This log-likelihood holds little of the information about any quantity. Unless the "
            "priors are that strong, it is not the one that was fitted. In a model of correlated "
            "rows, each row's density given all the others does not add up to a likelihood: give "
            "each cluster's joint density."
        )

    return found, describe


def conditional(evidence: Evidence) -> Finding:
    effects, seen = evidence.sampled.unit_effects, evidence.sampled.seen

    def describe(_: pd.DataFrame) -> str:
        how = "groups= / --groups, or else cluster_log_prior= / --cluster-log-prior"
        return (
            f"The fit seems to hold an effect for each unit ({listing(effects)}), so these errors "
            "are for new data from the same groups. For new groups they can be several times "
            f"larger{'' if seen else f': give {how}'}. For the same groups, take single "
            "observations as units if you can, since each effect absorbs much of its own unit's "
            "noise."
        )

    return bool(effects), describe


# Each flag has the name of its check. They are shown in this order.
_FLAGS: dict[Callable[[Evidence], Finding], str] = {
    mismatch: "The log-likelihood does not seem to be the one that gave these draws, and then "
    "every error is wrong. Check its model, its data, its weights and the order of its draws.",
    multilevel: "The model seems to hold group effects, and the error takes its word for "
    "how groups vary. For an error that holds if that is wrong, name the groups.",
    dependent: "The scores of neighbouring rows are correlated, so the rows may not be "
    "independent and the error may be much too small. Give the periods or the clusters. Sorted "
    "rows can cause this too.",
    prior: "Most of the information is not in this log-likelihood, so the error takes it on "
    "trust. It comes from a prior, such as that of group effects, or else the log-likelihood is "
    "not the whole of the one that was fitted.",
    mc_bias: "Monte Carlo noise makes up over 10% of the plain IJ variance, so ij_se is too "
    "large. The total and the robust error are free of that noise.",
    mc_noise: "The sampling variance cannot be told from zero, so the errors are only upper "
    "bounds. Draw more, or use the model's gradients. If every quantity has this flag, the draws "
    "may not be paired with their own log-likelihood.",
    unconverged: "R-hat is over 1.01, or the effective sample size is under 100 a chain "
    "(400 at most). No number in the row can be trusted until the sampler mixes.",
    few_units: "With under 30 units, or under 10 effective degrees of freedom, an error is "
    "itself noisy. Report its t interval, which allows for that.",
    conditional: "The model seems to hold an effect for each unit, so the error is for new "
    "data from the same groups. For new groups it can be several times larger: name the groups.",
    dominant_unit: "One unit carries over half of the variance, so the error rests on that "
    "unit. The interval widens for that. Look at the unit, and check it with the jackknife.",
    high_leverage: "The model fits the units that matter almost exactly, so their noise "
    "does not show and cannot be corrected for. The error is at least the posterior sd, and may "
    "be too small.",
    scores_cancel: "The fit absorbs the noise of the few units that the estimate rests on, "
    "so these data hold no robust error for it. The total error falls back on the posterior sd.",
    pareto_k: "Importance sampling cannot reach the posterior without some unit, so the "
    "one-fit jackknife is approximate. Check it with refits.",
}
MEANINGS = {check.__name__: meaning for check, meaning in _FLAGS.items()}
# With one of these flags, we do not vouch for a row's error.
VOIDING = ("mismatch", "dependent", "unconverged", "conditional", "high_leverage", "scores_cancel")


def raise_flags(evidence: Evidence, folded: Sequence[str]) -> list[str]:
    """Each row's flags, joined by commas. Each flag that is raised gives one warning."""
    rows: list[list[str]] = [[] for _ in range(len(evidence.table))]
    for check, meaning in _FLAGS.items():
        flag = check.__name__
        found, describe = check(evidence)
        raised = np.flatnonzero(found & ~evidence.draws.is_constant)
        shown = raised[~evidence.table.index[raised].isin(folded)]
        words = [describe(evidence.table.iloc[shown])] if shown.size else []
        if hidden := raised.size - shown.size:
            effects = counted(hidden, "effect")
            words.append(f"It is {'also ' * bool(words)}raised for {effects} of single groups.")
        if words and (flag != "prior" or (shown.size and words[0])):
            doubt(f"{flag}: {' '.join(words if shown.size else [meaning, *words])}")
        for row in raised:
            rows[row].append(flag)
    # These belong to no row.
    _doubt_idle_units(evidence)
    _doubt_negative_variance(evidence)
    return [",".join(row) for row in rows]


def _doubt_idle_units(evidence: Evidence) -> None:
    """Units that count in N but have no part in the fit."""
    if evidence.sampled.fit.whole_table is not None:
        return
    ij = evidence.passed.ij
    design, scores = ij.variance.terms[0].design, ij.term_scores[0]
    size = np.abs(scores[:, evidence.draws.is_constant.argmin()])
    idle = np.flatnonzero((size <= 1e-12 * size.max()) & (design.weights > 0))
    if len(idle):
        idle = idle[(np.abs(scores[idle]) <= 1e-12 * np.abs(scores).max(axis=0)).all(axis=1)]
    if not (len(idle) and 0 < design.n_units - design.weights[idle].sum() < _ENOUGH_ACTIVE_UNITS):
        return
    doubt(
        f"The log-likelihood of {counted(len(idle), 'unit')} of {len(design.labels):,} is the same "
        f"in every draw, as when all of a unit's weights are zero: {listing(design.labels[idle])}. "
        "They count as units, which is right for a survey's domain. Otherwise ij_se and its "
        "interval are too small: give them freq_weights of 0, or report the total error."
    )


def _doubt_negative_variance(evidence: Evidence) -> None:
    negative = evidence.table.index[evidence["ij_variance"] < 0]
    if len(negative):
        doubt(
            f"The plain variance of {listing(negative)} is negative, as that of crossed clusters "
            "or of Conley's weights can be by chance, so ij_se and its interval are NaN. Report "
            "total_se, which for crossed clusters is never below the largest one-way error."
        )
