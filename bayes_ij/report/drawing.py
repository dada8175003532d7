"""The marks that the public plots and the studies' figures share.

Each function draws a tidy table, with one row for each point, on the axes that it is given.
The column `estimator` sets colour, marker and name, which are the same in every figure. `error` is
a column of Monte Carlo errors, drawn two wide on either side, or a pair of columns of the two ends.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ij.core.design import Floats
from bayes_ij.report.canvas import distinct_labels, font_size, matplotlib, plain, size_in_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Stands for the style's text colour, which shows on light and dark backgrounds alike.
_INK = "ink"
_QUIET: dict[str, Any] = {"alpha": 0.55, "linewidth": 0.8, "zorder": 1.8}
ERRORS_DRAWN = 2


@dataclass(frozen=True)
class Look:
    label: str
    color: Any
    marker: str
    fillstyle: str = "full"
    linestyle: str = "-"

    def points(self, shrink: float = 1.0, **changes: Any) -> dict[str, Any]:
        """Keywords for `plot` or `errorbar` that draw unconnected markers."""
        drawn = {"color": self.color, "marker": self.marker, "fillstyle": self.fillstyle}
        size = shrink * (8 if self.marker == "*" else 5.5)
        return {**drawn, "label": self.label, "markersize": size, "linestyle": "none", **changes}


# Okabe and Ito's palette for colour-blind readers, then Paul Tol's muted one. Markers all differ,
# so that no figure depends on colour.
_LOOKS = {
    "posterior": Look("Posterior", "#858585", "s"),
    "total": Look("Total", "#332288", "p"),
    "robust": Look("Robust", "#882255", "d"),
    "ij": Look("Plain IJ", "#0072B2", "o"),
    "debiased": Look("IJ, debiased", "#D55E00", "D"),
    "one_fit_jackknife": Look("Jackknife from one fit", "#56B4E9", "P"),
    "jackknife": Look("Jackknife", "#CC79A7", "v"),
    "bootstrap": Look("Bootstrap", "#009E73", "^"),
    "sandwich": Look("Sandwich", "#E69F00", "X"),
    "exact": Look("Exact IJ", _INK, "x", linestyle="--"),
    "truth": Look("Truth", _INK, "*", linestyle=":"),
}
_SPARE = [("#117733", "h"), ("#999933", "<"), ("#CC6677", ">"), ("#44AA99", "8"), ("#AA4499", "H")]
_VARIANTS = [("none", "--"), ("left", "-."), ("bottom", ":")]


def ink() -> Any:
    return matplotlib().rcParams["text.color"]


def _in_style(color: str) -> Any:
    """The colour, or its grey if the style starts with greys, as arviz-grayscale does."""
    if color == _INK:
        return ink()
    to_rgb = matplotlib("colors").to_rgb
    palette = matplotlib().rcParams["axes.prop_cycle"].by_key().get("color", [])
    if palette and all(np.ptp(to_rgb(shade)) < 0.02 for shade in palette[:3]):
        red, green, blue = to_rgb(color)
        return (0.3 * red + 0.59 * green + 0.11 * blue,) * 3
    return color


def looks(names: Iterable[object]) -> dict[Any, Look]:
    """A look for each distinct name, in order.

    A name is an estimator, or 'estimator: variant', which keeps the estimator's colour and marker
    with another fill and dash. Any other name takes a spare look.
    """
    spare = cycle(_SPARE)
    known = dict(_LOOKS)
    n_variants: Counter[str] = Counter()
    chosen = {}
    for name in dict.fromkeys(names):
        estimator, _, variant = str(name).partition(": ")
        if estimator not in known:
            known[estimator] = Look(estimator, *next(spare))
        found = known[estimator]
        if variant:
            fillstyle, linestyle = _VARIANTS[n_variants[estimator] % len(_VARIANTS)]
            n_variants[estimator] += 1
            label = f"{found.label}, {variant}"
            found = replace(found, label=label, fillstyle=fillstyle, linestyle=linestyle)
        chosen[name] = replace(found, label=plain(found.label), color=_in_style(found.color))
    return chosen


def look(name: str) -> Look:
    return looks([name])[name]


def each_series(table: pd.DataFrame) -> Iterator[tuple[Look, pd.DataFrame]]:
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
    if x is not None:
        ax.axvline(x, color=ink(), **_QUIET)
    if y is not None:
        ax.axhline(y, color=ink(), **_QUIET)


def mark_bounds(ax: Axes, x: ArrayLike, y: ArrayLike, marker: str, **style: Any) -> None:
    """Hollow arrowheads that point to where the truth lies. The legend names an upper end's."""
    if np.size(x):
        style = {"color": ink(), "fillstyle": "none", "markersize": 6, "zorder": 4, **style}
        is_upper_end = marker in ("<", "v")
        ax.plot(x, y, marker, label="Upper bound" if is_upper_end else None, **style)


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
    error: str | tuple[str, str],
    *,
    reference: float | None = None,
) -> Floats:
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
    for look, rows in each_series(table.assign(_height=heights)):
        height = _floats(rows["_height"])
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
    return heights


def lines_with_bands(
    ax: Axes,
    table: pd.DataFrame,
    size: str,
    value: str,
    error: str,
    *,
    reference: float | None = None,
    log_size: bool = True,
) -> None:
    """A line for each estimator against a size, inside its band of Monte Carlo error."""
    for look, unsorted in each_series(table):
        rows = unsorted.sort_values(size, kind="stable")
        sizes, ends = _floats(rows[size]), _ends(rows, value, error)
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


def agreement(ax: Axes, table: pd.DataFrame, x: str, y: str) -> None:
    """Each estimator's `y` against `x` on equal log axes, with the line where they would agree."""
    small = {"markersize": 3.5, "alpha": 0.7} if len(table) > 60 else {}
    for look, rows in each_series(table):
        ax.plot(_floats(rows[x]), _floats(rows[y]), **look.points(zorder=3, **small))
    ax.set(xscale="log", yscale="log")
    limits = [*ax.get_xlim(), *ax.get_ylim()]
    span = (min(limits), max(limits))
    ax.plot(span, span, color=ink(), **_QUIET)
    ax.set(xlim=span, ylim=span, box_aspect=1)
    plain_log_ticks(ax.xaxis)
    plain_log_ticks(ax.yaxis)
