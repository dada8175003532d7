"""A comparison of errors: which quantities it shows, each estimator's interval, and their marks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.estimates import available, estimate, leading_method
from bayes_ij.posterior.presentation import (
    folded_effects,
    has_flag,
    is_upper_bound,
    shared_names,
    shown_names,
    verdicts,
)
from bayes_ij.posterior.quantities import select_names
from bayes_ij.posterior.result import IJResult, analysis_of
from bayes_ij.refit.compare import matched_names
from bayes_ij.report.canvas import font_size, makes_room, size_in_points
from bayes_ij.report.drawing import (
    ERRORS_DRAWN,
    each_series,
    grouped_estimates,
    looks,
    mark_bounds,
    segments,
)
from bayes_ij.results.base import Estimate, Result, own_estimate
from bayes_ij.results.tables import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POSITIONS = ["mean", *(end + part for end in ("lower", "upper") for part in ("", "_from", "_to"))]
# Up to this many lines, a figure of our own is tall enough to print each one's numbers.
_MAX_NUMBERED = 36
# In points: the narrowest axes beside which numbers still fit.
_MIN_WIDTH_FOR_NUMBERS = 300
_DOUBTS = {
    "mismatch": "The log-likelihood may not belong to these draws.",
    "unconverged": "The sampler has not converged for all of these.",
    "high_leverage": "High leverage: some errors may be too small.",
    "scores_cancel": "Scores cancel: some errors hold only if the model is right.",
}


def checked_analysis(result: object, plot: str) -> Analysis:
    if not isinstance(result, IJResult):
        raise InputError(
            f"{plot} was given a {type(result).__name__}, and starts from a result of ij or load. "
            f"Call it as {plot}(bij.ij(fit))."
        )
    return analysis_of(result)


def selected(analysis: Analysis, var_names: str | Sequence[str] | None, fold: bool) -> list[str]:
    """The rows of whole variables, such as beta, and single ones, such as beta[x]."""
    known = analysis.draws.names
    if var_names is None:
        return list(shared_names(analysis) if fold else known)
    rows_of = {variable.name: variable.row_names() for variable in analysis.draws.variables}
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


def most_telling(analysis: Analysis, names: Sequence[str], count: int) -> list[str]:
    """The `count` quantities whose posterior sd is furthest from their error, in their order.

    Differences beyond chance come first, and constant quantities last.
    """
    judged = verdicts(analysis).loc[list(names)]
    rank = judged["verdict"].map({"too small": 0, "too large": 0, "constant": 2}).fillna(1)
    with np.errstate(divide="ignore"):
        distance = np.abs(np.log(judged["ratio"].to_numpy()))
    order = np.lexsort((-np.nan_to_num(distance), rank.to_numpy()))
    return list(judged.index[np.sort(order[:count])])


def telling_methods(analysis: Analysis, names: Sequence[str]) -> list[str]:
    """The error to report, and any jackknife.

    A result with no robust error gets the debiased one where a flag calls for it.
    """
    biased = has_flag(analysis.table.loc[list(names)], "mc_bias").any()
    first = [leading_method(analysis), *["debiased"] * bool(biased and not analysis.has_robust)]
    return [*first, *["jackknife"] * (analysis.left_out is not None)]


def captions(analysis: Analysis, names: Sequence[str], folded: bool = False) -> list[str]:
    """What a reader who sees only the picture must know."""
    about, rows = analysis.about, analysis.table.loc[list(names)]
    lines = []
    if about.same_groups or about.new_groups:
        lines.append(f"Errors over {about.question.partition(' vary over ')[2]}")
    if has_flag(rows, "multilevel", "conditional").any():
        lines.append("For new groups they can be larger.")
    if has_flag(analysis.table, "dependent").any():
        lines.append("The rows seem dependent: errors may be much too small.")
    lines += [text for flag, text in _DOUBTS.items() if has_flag(rows, flag).any()]
    if folded and about.folded:
        lines.append(f"Not drawn: {folded_effects(analysis)}.")
    if not analysis.has_total:
        lacking = "total" if analysis.has_robust else "robust"
        lines.append(f"No {lacking} error: an earlier release saved this result. Compute it again.")
    return lines


def estimates(
    result: IJResult,
    others: Sequence[Result],
    names: Sequence[str],
    methods: Sequence[str] | None,
    ci_prob: float,
) -> pd.DataFrame:
    """One row for each estimator and quantity, the posterior's first.

    `lower_from` to `lower_to`, and so for `upper`, is where Monte Carlo error could put that end.
    `bound` says that the error is only an upper bound.
    """
    analysis = analysis_of(result)
    if methods is None:
        methods = telling_methods(analysis, names)
    parts = {"posterior": _posterior(analysis, names, ci_prob).assign(bound=False)}
    for record in (estimate(analysis, method) for method in methods):
        parts[record.estimator] = _t_intervals(result, record, ci_prob).loc[list(names)]
    for position, other in enumerate(others, start=2):
        for record in _records_of(other, methods):
            rows = _t_intervals(other, record, ci_prob).set_axis(matched_names([result, other])[1])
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
    table = pd.concat(parts, names=["estimator", "quantity"]).reset_index()
    return table.assign(quantity=shown_names(analysis, table["quantity"]))


def _records_of(other: Result, methods: Sequence[str]) -> list[Estimate]:
    """Of another IJ, the corrected errors that were asked for, and the plain one if none is."""
    if not isinstance(other, IJResult):
        return [own_estimate(other)]
    theirs = analysis_of(other)
    chosen = [m for m in methods if m in ("total", "robust") and m in available(theirs)]
    if "ij" in methods or not chosen:
        chosen.append("ij")
    return [estimate(theirs, method) for method in chosen]


def _posterior(analysis: Analysis, names: Sequence[str], ci_prob: float) -> pd.DataFrame:
    """Central credible intervals. Blocks give the error of the probability below each end."""
    draws, blocks = analysis.draws, analysis.ij.blocks
    record = estimate(analysis, "posterior", or_posterior=True)
    at = draws.names.get_indexer(names)
    values = draws.values[:, at]
    columns = {"mean": draws.mean[at], "se": record.se[at], "se_mcse": record.se_mcse[at]}
    for end, level in (("lower", (1 - ci_prob) / 2), ("upper", (1 + ci_prob) / 2)):
        columns[end] = np.quantile(values, level, axis=0)
        below = (values <= columns[end]).astype(float)
        error = np.linalg.norm(blocks.sums(below - below.mean(axis=0)), axis=0) / len(values)
        levels = np.clip(level + ERRORS_DRAWN * np.outer(error, [-1, 1]), 0, 1)
        reach = np.array(list(map(np.quantile, values.T, levels)))
        columns[f"{end}_from"], columns[f"{end}_to"] = reach.T
    return pd.DataFrame(columns, names)


def _t_intervals(result: Result, record: Estimate, ci_prob: float) -> pd.DataFrame:
    reach = ERRORS_DRAWN * record.end_mcse(ci_prob)
    columns = {"mean": record.mean, "se": record.se, "se_mcse": record.se_mcse}
    for end, value in zip(("lower", "upper"), record.interval(ci_prob), strict=True):
        columns |= {end: value, f"{end}_from": value - reach, f"{end}_to": value + reach}
    table = pd.DataFrame(columns, record.names).assign(bound=False)
    if isinstance(result, IJResult):
        table["bound"] = is_upper_bound(analysis_of(result), record.estimator)
    return table


def figure_size(n_rows: int, n_estimators: int) -> tuple[float, float]:
    """Inches, at the style's font size."""
    text = font_size("ytick.labelsize") / 72
    if n_rows * n_estimators <= _MAX_NUMBERED:
        row = 1.6 * text * (n_estimators + 0.6)
    else:
        row = max(0.085 * (n_estimators + 1), 1.3 * text)
    return 5.2 + 19 * text, 9 * text + n_rows * row


def draw_intervals(ax: Axes, table: pd.DataFrame, ci_prob: float, relative: bool) -> None:
    drawn = table.copy()
    if relative:
        centre, scale = _of_posterior(table, "mean"), _of_posterior(table, "se")
        drawn[_POSITIONS] = table[_POSITIONS].sub(centre, axis=0).div(scale, axis=0)
    drawn.loc[table["se"].isna(), "mean"] = np.nan
    drawn["height"] = grouped_estimates(
        ax, drawn, "quantity", "mean", ("lower", "upper"), reference=0 if relative else None
    )
    # The error of a debiased interval grows without bound as its variance nears zero.
    low, high = ax.get_xlim()
    drawn[_POSITIONS] = drawn[_POSITIONS].clip(low - (high - low) / 3, high + (high - low) / 3)
    pale = {"linewidth": min(8.0, 0.9 * _spacing(ax, drawn["height"])), "alpha": 0.35}
    for look, own in each_series(drawn):
        for end in ("lower", "upper"):
            band = own[f"{end}_from"], own[f"{end}_to"]
            segments(ax, band, (own["height"], own["height"]), color=look.color, **pale)
    bounds = drawn[drawn["bound"]]
    mark_bounds(ax, bounds["lower"], bounds["height"], ">")
    mark_bounds(ax, bounds["upper"], bounds["height"], "<")
    errors = np.fmax((table["upper_to"] - table["upper_from"]) / (2 * ERRORS_DRAWN), table.se / 100)
    numbers = [
        "within " * row.bound + f"{rounded(row.lower, error)} to {rounded(row.upper, error)}"
        for row, error in zip(table.itertuples(), errors, strict=True)
    ]
    _annotate(ax, table.assign(height=drawn["height"]), numbers, relative)
    unit = "Posterior sds from the mean" if relative else "Value"
    _label_axis(ax, unit, f"{100 * ci_prob:g}% intervals; pale ends: Monte Carlo error")


def draw_errors(ax: Axes, table: pd.DataFrame, relative: bool) -> None:
    scale = _of_posterior(table, "se") if relative else 1.0
    drawn = table.assign(se=table["se"] / scale, se_mcse=table["se_mcse"] / scale)
    reference = 1 if relative else None
    drawn["height"] = grouped_estimates(ax, drawn, "quantity", "se", "se_mcse", reference=reference)
    largest = drawn["se"].max()
    ax.set_xlim(0, min(1.03 * ax.get_xlim()[1], 2 * largest) if largest > 0 else 1)
    bounds = drawn[drawn["bound"]]
    mark_bounds(ax, bounds["se"], bounds["height"], "<", markersize=11)
    numbers = ["<" * row.bound + rounded(row.se, row.se_mcse) for row in table.itertuples()]
    _annotate(ax, table.assign(height=drawn["height"]), numbers, relative)
    unit = "Standard error / posterior sd" if relative else "Standard error"
    _label_axis(ax, unit, f"bars: ±{ERRORS_DRAWN} Monte Carlo errors")


def _label_axis(ax: Axes, unit: str, key: str) -> None:
    if makes_room(ax) and size_in_points(ax)[0] < _MIN_WIDTH_FOR_NUMBERS:
        key = key.replace("; ", ";\n")
    # With a TeX style, a bare percent sign would end the label.
    ax.set_xlabel(f"{unit}\n({key})" if makes_room(ax) else f"{unit} ({key})", usetex=False)


def _of_posterior(table: pd.DataFrame, column: str) -> pd.Series:
    return table.groupby("quantity", sort=False)[column].transform("first")


def _spacing(ax: Axes, heights: pd.Series) -> float:
    """Points between neighbouring lines."""
    step = np.diff(np.unique(heights)).min(initial=1.0)
    return float(step * size_in_points(ax)[1] / np.ptp(ax.get_ylim()))


def _annotate(ax: Axes, table: pd.DataFrame, numbers: list[str], relative: bool) -> None:
    """Say why a line is missing, and print each line's numbers, or if crowded each row's scale."""
    spacing = _spacing(ax, table["height"])
    size = min(0.9 * font_size("ytick.labelsize"), max(spacing, 6.0))
    wide = makes_room(ax) and size_in_points(ax)[0] >= _MIN_WIDTH_FOR_NUMBERS
    crowded = spacing < 8
    place: dict[str, Any] = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
    write: Any = partial(ax.annotate, xytext=(6, 0), va="center", size=size, **place)
    for row in table.assign(constant=_of_posterior(table, "se") == 0).itertuples():
        gives_scale = relative and row.estimator == "posterior"
        if row.constant:
            if gives_scale:
                write(f"constant: {row.mean:g}", (0, round(row.height)), style="italic")
        elif np.isnan(row.se):
            color = looks(table["estimator"])[row.estimator].color
            write("variance < 0", (0, row.height), color=color)
        elif wide and not crowded:
            write(numbers[row.Index], (1, row.height))
        elif wide and gives_scale:
            scale = f"mean {rounded(row.mean, row.se / 10)}, sd {rounded(row.se, row.se)}"
            write(scale, (1, round(row.height)), size=size * 1.2)
