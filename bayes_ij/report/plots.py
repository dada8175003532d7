"""The public plots. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_ij.core.intervals import check_ci_prob
from bayes_ij.errors import InputError, unknown_name, warn
from bayes_ij.posterior.derived.convergence import convergence
from bayes_ij.posterior.derived.influence import dropping_shifts
from bayes_ij.posterior.result import IJResult, analysis_of
from bayes_ij.report import comparison, estimates, units
from bayes_ij.report.canvas import axes_to_draw_on, legend_below, set_title
from bayes_ij.report.drawing import ERRORS_DRAWN, lines_with_bands
from bayes_ij.report.looks import look
from bayes_ij.results.base import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_COMPARED = 60
_MAX_LABELLED = 100
_KINDS = ("interval", "se")


def plot_comparison(
    result: IJResult,
    *others: Result,
    var_names: str | Sequence[str] | None = None,
    kind: str = "interval",
    methods: str | Sequence[str] | None = None,
    ci_prob: float = 0.95,
    relative: bool = True,
    legend: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Posterior and IJ intervals side by side, with their Monte Carlo error.

    Parameters
    ----------
    result, others
        A result of `ij`, then any of `bootstrap`, `jackknife`, `sandwich` or `ij` to draw with it.
    var_names
        Variables or single quantities, as in ArviZ. Of more than 60 quantities, those whose
        posterior sd is furthest from the IJ error are drawn, with a warning.
    kind
        "interval" for the central credible interval and t intervals; "se" for the errors alone.
    methods
        Any of "ij", "debiased" and "jackknife". By default "ij", with "debiased" if a quantity is
        flagged mc_bias and "jackknife" if it was computed.
    relative
        Measure each quantity in its own posterior sds, so that different scales share the axis.
    """
    _check_result(result, "plot_comparison")
    for other in others:
        if not isinstance(other, Result):
            raise InputError(
                f"plot_comparison was given a {type(other).__name__} to compare with. Give each "
                "result as its own argument, and the rest by keyword, as in var_names= or ax=."
            )
    if kind not in _KINDS:
        raise unknown_name("kind of comparison", kind, _KINDS)
    check_ci_prob(ci_prob)
    names = estimates.selected(result, var_names)
    if len(names) > _MAX_COMPARED:
        warn(
            f"{len(names):,} quantities do not fit in one plot, so it shows the {_MAX_COMPARED} "
            "whose posterior sd is furthest from the IJ error. Choose others with var_names."
        )
        names = estimates.most_telling(result, names, _MAX_COMPARED)
    if methods is None:
        methods = estimates.telling_methods(result, names)
    methods = [methods] if isinstance(methods, str) else methods
    table = estimates.estimates(result, others, names, methods, ci_prob)
    ax = axes_to_draw_on(ax, comparison.figure_size(len(names), table["estimator"].nunique()))
    if kind == "interval":
        comparison.draw_intervals(ax, table, ci_prob, relative)
    else:
        comparison.draw_errors(ax, table, relative)
    if legend:
        legend_below(ax)
    return ax


def plot_influence(
    result: IJResult,
    quantity: str | None = None,
    *,
    covariate: Any = None,
    k: int = 5,
    ax: Axes | None = None,
) -> Axes:
    """The predicted shift of a posterior mean if each unit were dropped, with the largest labelled.

    Parameters
    ----------
    quantity
        A row of the summary. By default, the one whose posterior sd is furthest from its IJ error.
    covariate
        One number, date or category for each unit, to plot against in place of the units' order.
        A Series or DataArray is matched by label; an array is in the order of `result.influence`.
    k
        How many units to label.
    """
    quantity = _chosen(result, quantity, "plot_influence")
    analysis = analysis_of(result)
    shifts = dropping_shifts(analysis, quantity)
    if not isinstance(k, Integral) or not 0 <= k <= _MAX_LABELLED:
        raise InputError(f"k is {k!r}. Give the number of units to label, 0 to {_MAX_LABELLED}.")
    values = None if covariate is None else units.covariate_values(covariate, analysis.design)
    ax = axes_to_draw_on(ax, (6.4, 4.0))
    ax.set_ylabel("Shift in mean if dropped")
    set_title(ax, quantity)
    units.draw_shifts(ax, analysis.design, shifts, values, k)
    return ax


def plot_convergence(
    result: IJResult, quantity: str | None = None, *, legend: bool = True, ax: Axes | None = None
) -> Axes:
    """The published and the debiased IJ error as draws are added, beside the posterior sd.

    A published error that still falls toward the debiased one holds Monte Carlo bias. `quantity`
    is a row of the summary: by default, the one whose posterior sd is furthest from its IJ error.
    """
    quantity = _chosen(result, quantity, "plot_convergence")
    analysis = analysis_of(result)
    path = convergence(analysis.ij, analysis.column(quantity))
    ax = axes_to_draw_on(ax, (6.4, 4.4))
    draw = partial(lines_with_bands, ax, size="n_draws", log_size=False)
    draw(path.assign(estimator="ij"), value="ij_se", error="ij_se_mcse")
    # The two lines often coincide, so the one beneath is the thicker.
    ax.lines[-1].set(linewidth=2.5, markersize=5)
    draw(path.assign(estimator="debiased"), value="ij_se_debiased")
    ax.lines[-1].set(linewidth=1, markersize=2.8)
    if path["ij_se_debiased"].isna().any():
        ax.lines[-1].set_label(f"{look('debiased').label} (gap: variance < 0)")
    sd = np.sqrt(analysis.table.at[quantity, "posterior_variance"])
    ax.axhline(sd, color=look("posterior").color, linestyle="--", label="Posterior sd")
    band = path["ij_se"] + ERRORS_DRAWN * path["ij_se_mcse"]
    top = 1.08 * np.nanmax([sd, *band, *path["ij_se_debiased"]])
    ax.set_ylim((0, top) if top > 0 else (-0.05, 1))
    ax.set_xlim(left=0)
    ax.set(xlabel="Draws", ylabel="Standard error")
    set_title(ax, quantity)
    if legend:
        legend_below(ax)
    return ax


def _check_result(result: object, plot: str) -> None:
    if not isinstance(result, IJResult):
        raise InputError(
            f"{plot} was given a {type(result).__name__}, and starts from a result of ij or load. "
            f"Call it as {plot}(bij.ij(fit))."
        )


def _chosen(result: IJResult, quantity: str | None, plot: str) -> str:
    _check_result(result, plot)
    return estimates.most_telling(result, result.se.index, 1)[0] if quantity is None else quantity
