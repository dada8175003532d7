"""What a comparison shows: which quantities, and each estimator's interval and error for them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.estimates import estimate
from bayes_ij.posterior.reading import has_flag, verdicts
from bayes_ij.posterior.result import IJResult, analysis_of
from bayes_ij.posterior.selection import select_names
from bayes_ij.refit.matching import matched_names
from bayes_ij.report.drawing import ERRORS_DRAWN
from bayes_ij.results.base import Result, own_estimate
from bayes_ij.results.estimate import Estimate


def selected(result: IJResult, var_names: str | Sequence[str] | None) -> list[str]:
    """The rows of whole variables, such as beta, and single ones, such as beta[x]."""
    if var_names is None:
        return list(result.se.index)
    rows_of = {
        variable.name: variable.row_names() for variable in analysis_of(result).draws.variables
    }
    known = result.se.index
    given = [var_names] if isinstance(var_names, str) else list(var_names)
    # A row's exact name is taken as it is, whatever brackets or tildes it holds.
    names = select_names([*rows_of, *known[known.isin(given)]], given, None)
    rows = list(dict.fromkeys(row for name in names for row in rows_of.get(name, [name])))
    for row in rows:
        if row not in known:
            raise unknown_name("quantity", row, known)
    if not rows:
        raise InputError(f"var_names selects no quantity. The result holds: {listing(known)}.")
    return rows


def most_telling(result: IJResult, names: Sequence[str], count: int) -> list[str]:
    """The `count` quantities whose posterior sd is furthest from the IJ error, in their order.

    Differences beyond Monte Carlo error come first, and constant quantities last.
    """
    judged = verdicts(analysis_of(result)).loc[list(names)]
    rank = judged["verdict"].map({"too small": 0, "too large": 0, "constant": 2}).fillna(1)
    with np.errstate(divide="ignore"):
        distance = np.abs(np.log(judged["ratio"].to_numpy()))
    order = np.lexsort((-np.nan_to_num(distance), rank.to_numpy()))
    return list(judged.index[np.sort(order[:count])])


def telling_methods(result: IJResult, names: Sequence[str]) -> list[str]:
    """The published error, the debiased one where a flag calls for it, and any jackknife."""
    biased = has_flag(analysis_of(result).table.loc[list(names)], "mc_bias").any()
    jackknifed = analysis_of(result).left_out is not None
    return ["ij", *["debiased"] * bool(biased), *["jackknife"] * jackknifed]


def estimates(
    result: IJResult,
    others: Sequence[Result],
    names: Sequence[str],
    methods: Sequence[str],
    ci_prob: float,
) -> pd.DataFrame:
    """One row for each estimator and quantity, the posterior's first.

    `lower_from` to `lower_to`, and so for `upper`, is where Monte Carlo error could put that end.
    """
    analysis = analysis_of(result)
    parts = {"posterior": _posterior(analysis, names, ci_prob)}
    for record in (estimate(analysis, method) for method in methods):
        parts[record.estimator] = _t_intervals(record, ci_prob).loc[list(names)]
    for position, other in enumerate(others, start=2):
        record = own_estimate(other)
        rows = _t_intervals(record, ci_prob).set_axis(matched_names([result, other])[1])
        shared = [name for name in names if name in rows.index]
        if not shared:
            raise InputError(
                f"The {record.estimator} result has none of the quantities to plot "
                f"({listing(names)}). It has: {listing(rows.index)}. Give them the same names."
            )
        name = record.estimator
        if other.n_units != result.n_units:
            name += f": {other.n_units:,} units"
        if name in parts:
            name += f"{',' if ': ' in name else ':'} result {position}"
        parts[name] = rows.loc[shared]
    return pd.concat(parts, names=["estimator", "quantity"]).reset_index()


def _posterior(analysis: Analysis, names: Sequence[str], ci_prob: float) -> pd.DataFrame:
    """Central credible intervals. Blocks give the error of the probability below each end."""
    draws, blocks = analysis.draws, analysis.ij.blocks
    record = estimate(analysis, "posterior", or_posterior=True)
    at = draws.names.get_indexer(names)
    values = draws.values[:, at]
    columns = {
        "mean": draws.mean[at],
        "se": record.se[at],
        "se_mcse": record.se_mcse[at],
    }
    for end, level in (("lower", (1 - ci_prob) / 2), ("upper", (1 + ci_prob) / 2)):
        columns[end] = np.quantile(values, level, axis=0)
        below = (values <= columns[end]).astype(float)
        error = np.linalg.norm(blocks.sums(below - below.mean(axis=0)), axis=0) / len(values)
        levels = np.clip(level + ERRORS_DRAWN * np.outer(error, [-1, 1]), 0, 1)
        reach = np.array(list(map(np.quantile, values.T, levels)))
        columns[f"{end}_from"], columns[f"{end}_to"] = reach.T
    return pd.DataFrame(columns, names)


def _t_intervals(record: Estimate, ci_prob: float) -> pd.DataFrame:
    reach = ERRORS_DRAWN * record.end_mcse(ci_prob)
    columns = {"mean": record.mean, "se": record.se, "se_mcse": record.se_mcse}
    for end, value in zip(("lower", "upper"), record.interval(ci_prob), strict=True):
        columns |= {end: value, f"{end}_from": value - reach, f"{end}_to": value + reach}
    return pd.DataFrame(columns, record.names)
