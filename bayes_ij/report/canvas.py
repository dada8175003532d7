"""Making, labelling and saving figures. matplotlib is optional, so it loads on first use."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.cells import cell_len, chop_cells

from bayes_ij.errors import InputError
from bayes_ij.support.extras import require
from bayes_ij.support.files import PathLike, atomic_path
from bayes_ij.support.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def matplotlib(submodule: str = "") -> Any:
    return require(f"matplotlib.{submodule}".rstrip("."), "plot", "Plotting")


def shortened(text: object, width: int) -> str:
    """At most `width` columns of the text. The middle goes, as labels tend to differ at the end."""
    line = printable(text)
    if cell_len(line) <= width:
        return line
    half = (width - 1) // 2
    return f"{chop_cells(line, half)[0]}…{chop_cells(line[::-1], half)[0][::-1]}"


def plain(text: object, width: int = 60) -> str:
    """A label that matplotlib draws as it is written: one short line, never read as mathematics."""
    line = shortened(text, width)
    return line.replace("$", r"\$") if matplotlib().rcParams["text.parse_math"] else line


def distinct_labels(texts: Sequence[object], width: int) -> list[str]:
    """Plain labels, longer than `width` only if cutting would make two of them the same."""
    for wider in range(width, 2 * width + 1, 2):
        labels = [plain(text, wider) for text in texts]
        if len(set(labels)) == len(labels):
            return labels
    return [f"{plain(text, width)} ({row})" for row, text in enumerate(texts, start=1)]


def font_size(setting: str) -> float:
    """A font size of the current style in points, also where the style gives it as 'large'."""
    size = matplotlib().rcParams[setting]
    return float(matplotlib("font_manager").FontProperties(size=size).get_size_in_points())


def size_in_points(ax: Axes) -> tuple[float, float]:
    """The axes' width and height before the layout is final, to judge what fits."""
    return 72 * ax.bbox.width / ax.figure.dpi, 72 * ax.bbox.height / ax.figure.dpi


def set_title(ax: Axes, text: str) -> None:
    room = size_in_points(ax)[0] / (0.6 * font_size("axes.titlesize"))
    ax.set_title(plain(text, max(int(room), 16)), usetex=False)


def axes_to_draw_on(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """The caller's axes, or new ones from pyplot, so that notebooks and `show` display them."""
    if ax is None:
        return matplotlib("pyplot").subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, matplotlib("axes").Axes):
        raise InputError(f"ax is a {type(ax).__name__}. Give one matplotlib Axes, as in axes[0].")
    return ax


def makes_room(ax: Axes) -> bool:
    """Whether the figure has a layout engine, without which text far from the axes is cut off."""
    return ax.figure.figure.get_layout_engine() is not None


def add_key(ax: Axes, legend: bool, captions: Sequence[str] = ()) -> None:
    """Captions and a legend under the axis label, or inside the axes if they would be cut off."""
    caption_drop = _add_caption(ax, captions) if captions else 0.0
    if legend and makes_room(ax):
        _legend_below(ax, caption_drop)
    elif legend:
        ax.legend(fontsize="small", frameon=True, framealpha=0.8)


def _add_caption(ax: Axes, sentences: Sequence[str]) -> float:
    """Returns the points that the small print takes."""
    size = 0.85 * font_size("xtick.labelsize")
    # The layout is not final yet, and long labels may leave the axes much narrower.
    width = max(int(0.75 * size_in_points(ax)[0] / (0.52 * size)), 30)
    text = " ".join(shortened(sentence, 200) for sentence in sentences)
    lines = [plain(line, 2 * width) for line in textwrap.wrap(text, width)]
    place: dict[str, Any] = {"xy": (0.5, 1), "xycoords": "axes fraction"}
    if makes_room(ax):
        place = {"xy": (0.5, 0), "xycoords": ("axes fraction", ax.xaxis.label)}
    style: dict[str, Any] = {"size": size, "style": "italic", "ha": "center", "va": "top"}
    place |= {"xytext": (0, -4), "textcoords": "offset points"}
    ax.annotate("\n".join(lines), usetex=False, **place, **style)
    return 4 + 1.25 * len(lines) * size


def caption_height(sentences: Sequence[str], width: float) -> float:
    """The inches that a caption adds to a figure that is `width` inches wide, roughly."""
    return 0.16 * math.ceil(len(" ".join(sentences)) / (9 * width))


def _legend_below(ax: Axes, caption_drop: float) -> None:
    """There it hides no data, and leaves the title free."""
    labels = ax.get_legend_handles_labels()[1]
    entry = font_size("legend.fontsize") * (0.52 * np.mean([len(text) for text in labels]) + 3)
    n_rows = math.ceil(len(labels) / max(int(size_in_points(ax)[0] / entry), 1))
    label_lines = ax.get_xlabel().count("\n") + 1
    drop = 12 + font_size("xtick.labelsize") + 1.25 * label_lines * font_size("axes.labelsize")
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=math.ceil(len(labels) / n_rows),
        frameon=False,
        borderaxespad=(drop + caption_drop) / font_size("legend.fontsize"),
        columnspacing=1.2,
        handlelength=1.5,
        handletextpad=0.4,
    )


def new_figure(
    rows: int = 1, columns: int = 1, *, panel: tuple[float, float] = (4.2, 3.2), **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure that pyplot does not know of, and its panels row by row, each `panel` inches."""
    size = (panel[0] * columns, panel[1] * rows)
    figure = matplotlib("figure").Figure(figsize=size, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for ax in panels:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, panels


def add_legend(figure: Figure, columns: int = 4) -> None:
    """One legend under the figure, with each series of its panels once."""
    handles: dict[str, Any] = {}
    for ax in figure.axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            handles.setdefault(label, handle)
    labels, drawn = list(handles), list(handles.values())
    figure.legend(drawn, labels, loc="outside lower center", ncols=columns, frameon=False)


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write the figure atomically, in the format that the path's suffix names."""
    with atomic_path(path) as draft:
        figure.savefig(draft, dpi=130)
