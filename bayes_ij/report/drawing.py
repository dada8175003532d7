"""The marks that the public plots and the studies' figures share.

Each function draws a tidy table, with one row for each point, on the axes that it is given.
The column `estimator` sets colour and marker. `error` is a column of Monte Carlo errors, drawn two
wide on either side, or a pair of columns that hold the two ends.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ij.core.design import Floats
from bayes_ij.report.canvas import distinct_labels, font_size, matplotlib, size_in_points
from bayes_ij.report.looks import Look, ink, looks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

ERRORS_DRAWN = 2
Error = str | tuple[str, str] | None


def _series(table: pd.DataFrame) -> Iterator[tuple[Look, pd.DataFrame]]:
    for name, look in looks(table["estimator"]).items():
        yield look, table[table["estimator"] == name]


def _floats(column: pd.Series) -> Floats:
    """The column with NaN for all that cannot be drawn."""
    values = column.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _ends(rows: pd.DataFrame, value: str, error: str | tuple[str, str]) -> tuple[Floats, Floats]:
    if isinstance(error, str):
        reach = ERRORS_DRAWN * _floats(rows[error])
        return _floats(rows[value]) - reach, _floats(rows[value]) + reach
    return _floats(rows[error[0]]), _floats(rows[error[1]])


def segments(ax: Axes, x: tuple[Floats, Floats], y: tuple[Floats, Floats], **style: Any) -> None:
    """Many separate segments as one line, which is quick to draw and small to store."""
    gaps = np.full(len(x[0]), np.nan)
    xs, ys = (np.column_stack([*ends, gaps]).ravel() for ends in (x, y))
    ax.plot(xs, ys, marker="", linestyle="-", solid_capstyle="butt", **style)


def reference_line(ax: Axes, *, x: float | None = None, y: float | None = None) -> None:
    """A quiet line at the value to compare with, such as a ratio of 1 or a coverage of 0.95."""
    style: dict[str, Any] = {"color": ink(), "alpha": 0.55, "linewidth": 0.8, "zorder": 1.8}
    if x is not None:
        ax.axvline(x, **style)
    if y is not None:
        ax.axhline(y, **style)


def mark_bounds(
    ax: Axes, x: ArrayLike, y: ArrayLike, marker: str, labelled: bool = False, **style: Any
) -> None:
    """Hollow arrowheads that point to where the truth lies."""
    if np.size(x):
        style = {"color": ink(), "fillstyle": "none", "markersize": 6, "zorder": 4, **style}
        label = "Upper bound" if labelled else None
        ax.plot(x, y, marker=marker, linestyle="none", label=label, **style)


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis 0.5, 1, 2, 5 in place of powers of ten. Call it after drawing."""
    ticker = matplotlib("ticker")
    low, high = sorted(axis.get_view_interval())
    if high < 4 * low:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        steps = (1, 2, 5) if high < 100 * low else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
    axis.set_minor_locator(ticker.NullLocator())


def grouped_estimates(
    ax: Axes,
    table: pd.DataFrame,
    category: str,
    value: str,
    error: Error = None,
    *,
    reference: float | None = None,
) -> pd.Series:
    """A row for each category, top down, in which each estimator has a marker and an error bar.

    Returns the height at which each row of `table` was drawn.
    """
    row, categories = pd.factorize(table[category], use_na_sentinel=False)
    place, names = pd.factorize(table["estimator"], use_na_sentinel=False)
    step = 1 / (len(names) + 0.8)
    width, row_height = size_in_points(ax)[0], size_in_points(ax)[1] / max(len(categories), 1)
    step = min(step, 1.6 * font_size("ytick.labelsize") / row_height)
    shrink = float(np.clip(step * row_height / 7, 0.55, 1))
    heights = row + step * (place - (len(names) - 1) / 2)
    for look, rows in _series(table.assign(_height=heights)):
        height = _floats(rows["_height"])
        if error is not None:
            segments(ax, _ends(rows, value, error), (height, height), color=look.color)
        ax.plot(_floats(rows[value]), height, **look.points(shrink, zorder=3))
    for shaded in range(1, len(categories), 2):
        ax.axhspan(shaded - 0.5, shaded + 0.5, color=ink(), alpha=0.05, linewidth=0, zorder=0)
    size = min(font_size("ytick.labelsize"), max(0.9 * row_height, 4))
    labels = distinct_labels(list(categories), max(int(0.75 * width / size), 16))
    ax.set_yticks(range(len(categories)), labels, size=size, usetex=False)
    ax.set_ylim(max(len(categories), 1) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.grid(False, axis="y")
    reference_line(ax, x=reference)
    return pd.Series(heights, index=table.index)


def lines_with_bands(
    ax: Axes,
    table: pd.DataFrame,
    size: str,
    value: str,
    error: Error = None,
    *,
    reference: float | None = None,
    log_size: bool = True,
) -> None:
    """A line for each estimator against a size, inside its band of Monte Carlo error."""
    for look, unsorted in _series(table):
        rows = unsorted.sort_values(size, kind="stable")
        sizes = _floats(rows[size])
        if error is not None:
            ends = _ends(rows, value, error)
            ax.fill_between(sizes, *ends, color=look.color, alpha=0.18, linewidth=0)
        shrink = 1.0 if len(rows) <= 12 else 0.6
        ax.plot(sizes, _floats(rows[value]), **look.points(shrink, linestyle=look.linestyle))
    if log_size:
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis)
    if table[size].nunique() <= 6:
        ticks = np.unique(_floats(table[size]))
        ax.set_xticks(ticks, [f"{tick:,g}" for tick in ticks])
    reference_line(ax, y=reference)


def agreement(
    ax: Axes,
    table: pd.DataFrame,
    x: str,
    y: str,
    *,
    log: bool = False,
) -> None:
    """Each estimator's `y` against `x` on equal axes, with the line on which they would agree."""
    crowded = len(table) > 60
    for look, rows in _series(table):
        across, up = _floats(rows[x]), _floats(rows[y])
        small = {"markersize": 3.5, "alpha": 0.7} if crowded else {}
        ax.plot(across, up, **look.points(zorder=3, **small))
    if log:
        ax.set(xscale="log", yscale="log")
    limits = [*ax.get_xlim(), *ax.get_ylim()]
    span = (min(limits), max(limits))
    ax.plot(span, span, color=ink(), alpha=0.55, linewidth=0.8, zorder=1.8)
    ax.set(xlim=span, ylim=span, box_aspect=1)
    if log:
        plain_log_ticks(ax.xaxis)
        plain_log_ticks(ax.yaxis)
