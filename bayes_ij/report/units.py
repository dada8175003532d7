"""Drawing one value for each unit, from two units to millions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from rich.cells import cell_len

from bayes_ij.core.design import Design, Floats, Ints
from bayes_ij.errors import InputError, counted, listing, warn
from bayes_ij.io.labels import label_order
from bayes_ij.posterior.presentation import short_labels
from bayes_ij.report.canvas import font_size, matplotlib, plain, size_in_points
from bayes_ij.report.drawing import ink, look, reference_line, segments

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_STEMS = 100
_LINES_AWAY = (0, 1, -1, 2, -2, 3, -3, 4, -4, 5, -5)
# Beyond this many points, a vector file holds them as one image.
_MAX_VECTOR_POINTS = 2_000


def covariate_values(covariate: Any, design: Design) -> pd.Series:
    """The covariate in the order of the units."""
    n_labels = len(design.labels)
    if isinstance(covariate, str):
        raise InputError(
            f"covariate is the name {covariate!r}, but a result does not keep the fit's data. "
            f"Give the values, as in fit.constant_data[{covariate!r}]."
        )
    if np.shape(covariate) != (n_labels,):
        order = "" if design.unit_of is None else " Here a unit is a cluster."
        raise InputError(
            f"covariate has the shape {np.shape(covariate)}. Give one value for each of the "
            f"{counted(n_labels, 'unit')}, labelled or in the order of result.influence.{order}"
        )
    if isinstance(covariate, xr.DataArray):
        covariate = covariate.to_series()
    if isinstance(covariate, pd.Series):
        covariate = covariate.iloc[label_order(covariate.index, design.labels, "covariate", True)]
    values = pd.Series(covariate).reset_index(drop=True).infer_objects()
    if pd.api.types.is_float_dtype(values):
        values = values.astype(float).where(np.isfinite)
    missing = values.isna().to_numpy()
    if missing.any():
        warn(
            f"The covariate is missing for {counted(int(missing.sum()), 'unit')}, which the plot "
            f"leaves out: {listing(design.labels[missing])}."
        )
    return values


def draw_shifts(
    ax: Axes, design: Design, shifts: Floats, covariate: pd.Series | None, k: int, noun: str
) -> None:
    x = _unit_axis(ax, design.labels, noun) if covariate is None else _covariate_axis(ax, covariate)
    shown = (design.weights > 0) & np.isfinite(x)
    across, up = x[shown], shifts[shown]
    color = look("ij").color
    if covariate is None and len(up) <= _MAX_STEMS:
        segments(ax, (across, across), (np.zeros_like(up), up), color=color, linewidth=0.8)
    size = float(np.interp(np.log10(max(len(up), 1)), [1.5, 3, 5], [5, 3, 1.8]))
    style: dict[str, Any] = {"markersize": size, "markeredgewidth": 0, "alpha": 0.75}
    ax.plot(across, up, "o", color=color, rasterized=len(up) > _MAX_VECTOR_POINTS, **style)
    reference_line(ax, y=0)
    ax.margins(y=0.12)
    moved = np.flatnonzero(shown & (shifts != 0))
    largest = moved[np.argsort(-np.abs(shifts[moved]), kind="stable")[:k]]
    _label_points(ax, x, shifts, design.labels, largest)


def _unit_axis(ax: Axes, labels: pd.Index, noun: str) -> Floats:
    ax.set_xlabel(plain(noun), usetex=False)
    all_fit = len(labels) <= size_in_points(ax)[0] / (2 * font_size("xtick.labelsize"))
    # Numbered units stand at their numbers, so that the axis agrees with the labels.
    is_numbered = labels.dtype.kind in "iu" and np.ptp(labels.to_numpy()) < 2 * len(labels)
    if all_fit or (not is_numbered and len(labels) <= _MAX_STEMS):
        _name_ticks(ax, labels)
        return np.arange(len(labels), dtype=float)
    ticker = matplotlib("ticker")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=True, steps=[1, 2, 2.5, 5, 10]))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    if is_numbered:
        return np.asarray(labels, dtype=float)
    ax.set_xlabel(f"{plain(noun)}, by position", usetex=False)
    return np.arange(len(labels), dtype=float)


def numeric_axis(ax: Axes, values: pd.Series) -> Floats:
    """Numbers or dates as places on the x axis, which is then ticked to suit them."""
    if not pd.api.types.is_datetime64_any_dtype(values):
        return np.asarray(values.to_numpy(dtype=float, na_value=np.nan))
    dates = matplotlib("dates")
    locator = dates.AutoDateLocator()
    ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    return np.asarray(dates.date2num(values.dt.tz_localize(None).to_numpy()))


def _covariate_axis(ax: Axes, values: pd.Series) -> Floats:
    ax.set_xlabel(plain("Covariate" if values.name is None else values.name), usetex=False)
    if values.dtype.kind in "iufM":
        return numeric_axis(ax, values)
    codes, categories = pd.factorize(values, sort=True)
    _name_ticks(ax, pd.Index(categories))
    # Spread each category's units over its width, evenly and with no randomness.
    spread = 0.5 * ((np.arange(len(codes)) * 0.618034) % 1 - 0.5)
    return np.where(codes < 0, np.nan, codes + spread)


def _name_ticks(ax: Axes, labels: pd.Index) -> None:
    """Name the positions 0, 1, 2, ..., or as many of them as fit."""
    room = size_in_points(ax)[0] / font_size("xtick.labelsize")
    step = max(int(np.ceil(1.5 * len(labels) / room)), 1)
    texts = [plain(text, 17) for text in short_labels(labels[::step], labels)]
    upright = 0.65 * len(texts) * (max(map(cell_len, texts), default=0) + 1) <= room
    slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(0, len(labels), step), texts, usetex=False, **({} if upright else slant))


def _label_points(ax: Axes, x: Floats, y: Floats, labels: pd.Index, chosen: Ints) -> None:
    """Enlarge the chosen points, and put each one's label in the nearest place that is free."""
    ax.plot(x[chosen], y[chosen], "o", markersize=7, color=look("ij").color, markeredgecolor=ink())
    size = 0.9 * font_size("xtick.labelsize")
    # The layout is not final yet, and may leave the axes a little smaller.
    extent = np.multiply(size_in_points(ax), (0.9, 0.8))
    limits = np.array([ax.get_xlim(), ax.get_ylim()])
    points = (np.column_stack([x[chosen], y[chosen]]) - limits[:, 0]) / np.ptp(limits, axis=1)
    points *= extent
    box = matplotlib("transforms").Bbox.from_bounds
    taken = [box(left - 4, bottom - 4, 8, 8) for left, bottom in points]
    for at, point, label in zip(chosen, points, short_labels(labels[chosen], labels), strict=True):
        text = plain(label, 24)
        shape = size * np.array([0.62 * cell_len(text), 1.15])
        offsets = [(side * 8, lines * shape[1]) for lines in _LINES_AWAY for side in (1, -1)]
        corners = (
            point + np.array(offsets) - [(shape[0] * (dx < 0), shape[1] / 2) for dx, _ in offsets]
        )
        outside = ((corners < 0) | (corners + shape > extent)).any(axis=1)
        boxes = [box(*corner, *shape) for corner in corners]
        best = int(np.argmin(2 * outside + [place.count_overlaps(taken) for place in boxes]))
        taken.append(boxes[best])
        dx, dy = offsets[best]
        leader = {"arrowstyle": "-", "color": ink(), "linewidth": 0.5, "shrinkA": 0, "shrinkB": 4}
        ax.annotate(
            text,
            (x[at], y[at]),
            (dx, dy),
            textcoords="offset points",
            ha="left" if dx > 0 else "right",
            va="center",
            size=size,
            usetex=False,
            in_layout=False,
            bbox={"facecolor": ax.get_facecolor(), "alpha": 0.7, "linewidth": 0, "pad": 0.5},
            arrowprops=leader | {"relpos": (float(dx < 0), 0.5)} if dy else None,
        )
