"""Drawing a table of `estimates`: a row for each quantity, with a line for each estimator."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ij.report.canvas import font_size, makes_room, size_in_points
from bayes_ij.report.drawing import (
    ERRORS_DRAWN,
    grouped_estimates,
    ink,
    looks,
    mark_bounds,
    segments,
)
from bayes_ij.results.tables import rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POSITIONS = ["mean", *(end + part for end in ("lower", "upper") for part in ("", "_from", "_to"))]
# Up to this many lines, a figure of our own is tall enough to print each one's numbers.
_MAX_NUMBERED = 36
# In points: the narrowest axes beside which numbers still fit.
_MIN_WIDTH_FOR_NUMBERS = 300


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
    reference = 0 if relative else None
    heights = grouped_estimates(
        ax, drawn, "quantity", "mean", ("lower", "upper"), reference=reference
    )
    # The error of a debiased interval grows without bound as its variance nears zero.
    low, high = ax.get_xlim()
    drawn[_POSITIONS] = drawn[_POSITIONS].clip(low - (high - low) / 3, high + (high - low) / 3)
    thickness = min(8.0, 0.9 * _spacing(ax, heights))
    for name, look in looks(table["estimator"]).items():
        own = drawn[drawn["estimator"] == name]
        height = heights[own.index].to_numpy()
        for end in ("lower", "upper"):
            band = own[f"{end}_from"].to_numpy(), own[f"{end}_to"].to_numpy()
            segments(ax, band, (height, height), color=look.color, linewidth=thickness, alpha=0.35)
    bounds = drawn[drawn["bound"]]
    mark_bounds(ax, bounds["lower"], heights[bounds.index], ">")
    mark_bounds(ax, bounds["upper"], heights[bounds.index], "<", labelled=True)
    rows = zip(table["lower"], table["upper"], _end_error(table), table["bound"], strict=True)
    numbers = [
        "within " * bound + " to ".join(rounded(end, error) for end in ends)
        for *ends, error, bound in rows
    ]
    _annotate(ax, table, heights, numbers, reference)
    unit = "Posterior sds from the mean" if relative else "Value"
    _label_axis(ax, unit, f"{100 * ci_prob:g}% intervals; pale ends: Monte Carlo error")


def draw_errors(ax: Axes, table: pd.DataFrame, relative: bool) -> None:
    scale = _of_posterior(table, "se") if relative else 1.0
    drawn = table.assign(se=table["se"] / scale, se_mcse=table["se_mcse"] / scale)
    reference = 1 if relative else None
    heights = grouped_estimates(ax, drawn, "quantity", "se", "se_mcse", reference=reference)
    largest = drawn["se"].max()
    ax.set_xlim(0, min(1.03 * ax.get_xlim()[1], 2 * largest) if largest > 0 else 1)
    bounds = drawn[drawn["bound"]]
    mark_bounds(ax, bounds["se"], heights[bounds.index], "<", labelled=True, markersize=11)
    numbers = ["<" * row.bound + rounded(row.se, row.se_mcse) for row in table.itertuples()]
    _annotate(ax, table, heights, numbers, reference)
    unit = "Standard error / posterior sd" if relative else "Standard error"
    _label_axis(ax, unit, f"bars: ±{ERRORS_DRAWN} Monte Carlo errors")


def _label_axis(ax: Axes, unit: str, key: str) -> None:
    if makes_room(ax) and size_in_points(ax)[0] < _MIN_WIDTH_FOR_NUMBERS:
        key = key.replace("; ", ";\n")
    # With a TeX style, a bare percent sign would end the label.
    ax.set_xlabel(f"{unit}\n({key})" if makes_room(ax) else f"{unit} ({key})", usetex=False)


def _end_error(table: pd.DataFrame) -> pd.Series:
    return np.fmax(
        (table["upper_to"] - table["upper_from"]) / (2 * ERRORS_DRAWN), table["se"] / 100
    )


def _of_posterior(table: pd.DataFrame, column: str) -> pd.Series:
    return table.groupby("quantity", sort=False)[column].transform("first")


def _spacing(ax: Axes, heights: pd.Series) -> float:
    """Points between neighbouring lines."""
    step = np.diff(np.unique(heights)).min(initial=1.0)
    return float(step * size_in_points(ax)[1] / np.ptp(ax.get_ylim()))


def _annotate(
    ax: Axes, table: pd.DataFrame, heights: pd.Series, numbers: list[str], reference: float | None
) -> None:
    """Say why a line is missing, and print each line's numbers, or if crowded each row's scale."""
    spacing = _spacing(ax, heights)
    size = min(0.9 * font_size("ytick.labelsize"), max(spacing, 6.0))
    wide = makes_room(ax) and size_in_points(ax)[0] >= _MIN_WIDTH_FOR_NUMBERS
    crowded = spacing < 8
    constant = _of_posterior(table, "se") == 0

    def write(text: str, x: float, y: float, **style: Any) -> None:
        place = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
        ax.annotate(text, (x, y), (6, 0), va="center", **{"size": size, **place, **style})

    for row in table.itertuples():
        height = heights[row.Index]
        if constant[row.Index]:
            if row.estimator == "posterior" and reference is not None:
                write(f"constant: {row.mean:g}", 0, round(height), color=ink(), style="italic")
        elif np.isnan(row.se):
            write("variance < 0", 0, height, color=looks(table.estimator)[row.estimator].color)
        elif wide and not crowded:
            write(numbers[row.Index], 1, height)
        elif wide and row.estimator == "posterior" and reference is not None:
            scale = f"mean {rounded(row.mean, row.se / 10)}, sd {rounded(row.se, row.se)}"
            write(scale, 1, round(height), size=size * 1.2)
