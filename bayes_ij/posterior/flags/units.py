"""Doubts about the units, and about whether the errors answer the user's question."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_ij.errors import counted, listing
from bayes_ij.posterior.averages import MIN_UNITS_OF_AVERAGE
from bayes_ij.posterior.flags.evidence import Evidence, Finding, worst_first

MIN_UNITS = 30
MIN_EFFECTIVE_DF = 10
MAX_UNIT_SHARE = 0.5
# The chance that any quantity of a fit with independent rows is flagged, at most.
DEPENDENT_LEVEL = 0.01
# A smaller lag-1 correlation moves an error by under 5%, unless it lasts for many lags.
_MIN_CORRELATION = 0.05
# Beside so many, units that have no part in the fit move an interval by under 2%.
_ENOUGH_ACTIVE_UNITS = 100
_MOST_FROM_PRIOR = 0.5


def few_units(evidence: Evidence) -> Finding:
    variance = evidence.passed.ij.variance
    design = min((term.design for term in variance.ways), key=lambda each: each.n_units)
    is_small = design.n_units - len(design.stratum_sizes) + 1 < MIN_UNITS
    # A group's own effect rests on that group by nature.
    rests_on_few = (evidence.robust.design_df < MIN_EFFECTIVE_DF) & ~evidence.is_own_effect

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
        own.largest_w > max(MAX_UNIT_SHARE, 3 / term.design.n_units)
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
    threshold = -ndtri(DEPENDENT_LEVEL / max(int(tested.sum()), 1))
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


def idle_units(evidence: Evidence) -> str:
    """A warning of units that count in N but have no part in the fit."""
    if evidence.sampled.fit.whole_table is not None:
        return ""
    ij = evidence.passed.ij
    design, scores = ij.variance.terms[0].design, ij.term_scores[0]
    size = np.abs(scores[:, evidence.draws.is_constant.argmin()])
    idle = np.flatnonzero((size <= 1e-12 * size.max()) & (design.weights > 0))
    if len(idle):
        idle = idle[(np.abs(scores[idle]) <= 1e-12 * np.abs(scores).max(axis=0)).all(axis=1)]
    if not (len(idle) and 0 < design.n_units - design.weights[idle].sum() < _ENOUGH_ACTIVE_UNITS):
        return ""
    return (
        f"The log-likelihood of {counted(len(idle), 'unit')} of {len(design.labels):,} is the same "
        f"in every draw, as when all of a unit's weights are zero: {listing(design.labels[idle])}. "
        "They count as units, which is right for a survey's domain. Otherwise ij_se and its "
        "interval are too small: give them freq_weights of 0, or report the total error."
    )


def negative_variance(evidence: Evidence) -> str:
    negative = evidence.table.index[evidence["ij_variance"] < 0]
    return (
        f"The plain variance of {listing(negative)} is negative, as that of crossed clusters or of "
        "Conley's weights can be by chance, so ij_se and its interval are NaN. Report total_se, "
        "which for crossed clusters is never below the largest one-way error."
    ) * bool(len(negative))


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
