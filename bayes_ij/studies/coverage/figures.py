"""Coverage and width, cell by cell."""

from typing import TYPE_CHECKING

import pandas as pd

from bayes_ij.report.canvas import add_legend, new_figure
from bayes_ij.report.drawing import grouped_estimates
from bayes_ij.studies.coverage.model import CELLS
from bayes_ij.studies.coverage.tasks import CI_PROB

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWN = {"posterior": "posterior", "ij": "ij", "total": "total", "cr2": "Exact CR2"}
_COVERAGE = "Coverage, ±2 Monte Carlo errors"
_WIDTH = "Mean width over the ideal width"


def hard_designs(results: pd.DataFrame) -> "Figure":
    figure, (left, right) = new_figure(1, 2, panel=(5.6, 6.4), sharey=True)
    drawn = _drawn(results)
    grouped_estimates(left, drawn, "cell", "coverage", "coverage_mcse", reference=CI_PROB)
    grouped_estimates(right, drawn, "cell", "relative_width", "relative_width_mcse", reference=1)
    left.set_yticks(left.get_yticks(), drawn["cell"].unique())
    left.set_xlabel(_COVERAGE)
    right.set_xlabel(_WIDTH)
    add_legend(figure, columns=len(_DRAWN))
    return figure


def cell_coverage(results: pd.DataFrame) -> "Figure":
    return _by_cluster_size(results, "coverage", _COVERAGE, CI_PROB)


def cell_widths(results: pd.DataFrame) -> "Figure":
    return _by_cluster_size(results, "relative_width", _WIDTH, 1.0)


def _drawn(results: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(
        results[results["estimator"] == name].assign(estimator=look)
        for name, look in _DRAWN.items()
    )


def _by_cluster_size(results: pd.DataFrame, column: str, label: str, reference: float) -> "Figure":
    figure, axes = new_figure(1, 3, panel=(4.0, 5.0), sharex=True)
    drawn = _drawn(results)
    drawn = drawn.assign(cell=drawn["cell"].map({cell.label: cell.short_label for cell in CELLS}))
    for ax, (size, panel) in zip(axes, drawn.groupby("cluster_size", sort=False), strict=True):
        grouped_estimates(ax, panel, "cell", column, f"{column}_mcse", reference=reference)
        ax.set(
            xlabel=label,
            title=f"Clusters of {size}: G, ICC" if size > 1 else "Unequal variances: n, gamma",
        )
    add_legend(figure, columns=len(_DRAWN))
    return figure
