"""The tables and figures of every report. An estimate's error is in the column `<name>_mcse`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_ij.report.canvas import add_legend, new_figure
from bayes_ij.report.drawing import grouped_estimates, lines_with_bands, plain_log_ticks
from bayes_ij.results.tables import display_table, rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plus_minus(value: float, error: float) -> str:
    """Both down to the error's second digit."""
    if math.isnan(value):
        return rounded(value)
    return f"{rounded(value, error / 10)} ± {rounded(error, error)}"


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Rounded, with each estimate and its error in one cell."""
    shown = display_table(table)
    for name in table:
        if f"{name}_mcse" in table:
            shown[name] = list(map(plus_minus, table[name], table[f"{name}_mcse"]))
            del shown[f"{name}_mcse"]
    return shown


def wide(table: pd.DataFrame, rows: list[str], value: str) -> pd.DataFrame:
    """`value` as text, with a column for each estimator. Rows and columns keep their order."""
    indexed = table.set_index(rows)
    cells = {name: as_text(own)[value] for name, own in indexed.groupby("estimator", sort=False)}
    return pd.DataFrame(cells, indexed.index.unique()).fillna("")


def by_estimator(table: pd.DataFrame, names: Iterable[str], value: str = "value") -> pd.DataFrame:
    """The columns `names` one below another as `value`, which is how figures take them."""
    parts = [
        table.assign(estimator=name, **{value: table[name], f"{value}_mcse": table[f"{name}_mcse"]})
        for name in names
    ]
    return pd.concat(parts).reset_index()


# A title, the rows to draw, and the axis of their values.
Panel = tuple[str, pd.DataFrame, "Axis"]


@dataclass(frozen=True)
class Axis:
    column: str
    label: str
    # The value to compare with.
    reference: float | None = None
    log: bool = False

    def panels(self, table: pd.DataFrame, titles: Any) -> list[Panel]:
        """One for each distinct title. `titles` is a column of the table, or its name."""
        return [(str(title), rows, self) for title, rows in table.groupby(titles, sort=False)]


COVERAGE = Axis("coverage", "Coverage of 95% intervals", 0.95)


def draw_panel(ax: "Axes", panel: Panel, against: Axis | str) -> None:
    """A line for each estimator against an axis, or their dots in the categories of a column."""
    title, rows, axis = panel
    values = (axis.column, f"{axis.column}_mcse")
    if isinstance(against, Axis):
        lines_with_bands(
            ax, rows, against.column, *values, reference=axis.reference, log_size=against.log
        )
        ax.set_xlabel(against.label)
        scale: Any = ax.yaxis
    else:
        grouped_estimates(ax, rows, against, *values, reference=axis.reference)
        # In full, where `grouped_estimates` would cut a long label.
        ax.set_yticks(ax.get_yticks(), rows[against].unique())
        ax.locator_params(axis="x", nbins=4)
        scale = ax.xaxis
    ax.set_title(title, size="medium")
    scale.set_label_text(axis.label)
    if axis.log:
        ax.set(**{f"{scale.axis_name}scale": "log"})
        plain_log_ticks(scale)


def draw(panels: Sequence[Panel], against: Axis | str, columns: int = 1, **shared: Any) -> "Figure":
    """A figure of the panels, row by row. `shared` is matplotlib's `sharex` and `sharey`."""
    most_dots = max(len(rows) for _, rows, _ in panels)
    height = 3.0 if isinstance(against, Axis) else 1.4 + 0.11 * most_dots
    size = (max(10 / columns, 3.6), height)
    figure, axes = new_figure(-(-len(panels) // columns), columns, panel=size, **shared)
    for ax, panel in zip(axes, panels, strict=True):
        draw_panel(ax, panel, against)
    add_legend(figure, columns=min(3 + columns, 5))
    return figure
