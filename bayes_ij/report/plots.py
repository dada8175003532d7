"""The public plots. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_ij.errors import InputError, unknown_name, warn
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.derived import convergence, dropping_shifts
from bayes_ij.posterior.estimates import estimate
from bayes_ij.posterior.presentation import is_upper_bound, shared_names, shown_names
from bayes_ij.posterior.result import IJResult
from bayes_ij.refit.compare import matched_names
from bayes_ij.report import comparison, units
from bayes_ij.report.canvas import add_key, axes_to_draw_on, caption_height, set_title
from bayes_ij.report.drawing import ERRORS_DRAWN, look
from bayes_ij.results.base import Result, check_ci_prob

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
    """The posterior interval beside that of the total error, with their Monte Carlo error.

    Parameters
    ----------
    result : IJResult
        From `ij` or `load`.
    *others : Result
        Results of `bootstrap`, `jackknife`, `sandwich` or `ij` to draw with it, matched by name.
    var_names : str or sequence of str, optional
        Variables or single quantities, as in ArviZ. By default all, though a plot of the total or
        robust error folds the groups' own effects into one line of text. Of over 60 quantities,
        those whose posterior sd is furthest from their error are drawn, with a warning.
    kind : {"interval", "se"}, default "interval"
        The central credible interval and t intervals, or the errors alone.
    methods : str or sequence of str, optional
        Any of "total", "robust", "ij", "debiased" and "jackknife". By default the first, and the
        jackknife if it was computed.
    ci_prob : float, default 0.95
        The intervals' probability.
    relative : bool, default True
        Measure each quantity in its own posterior sds, so that different scales share the axis.
    legend : bool, default True
        Whether to name the lines.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Hollow arrowheads mark an error that is only an upper bound.

    See Also
    --------
    plot_curve : For a variable along a coordinate.
    compare : The same comparison as a table.

    Examples
    --------
    >>> import numpy as np
    >>> import bayes_ij as bij
    >>> rng = np.random.default_rng(0)
    >>> y = rng.normal(0, 2, 100)  # fitted as if its sd were 1
    >>> mu = rng.normal(y.mean(), 0.1, 1000)
    >>> result = bij.ij({"mu": mu}, log_lik=-0.5 * (y - mu[:, None]) ** 2)
    >>> ax = bij.plot_comparison(result)
    >>> [text.get_text() for text in ax.get_legend().texts]
    ['Posterior', 'Total']
    """
    analysis = comparison.checked_analysis(result, "plot_comparison")
    for other in others:
        if not isinstance(other, Result):
            raise InputError(
                f"plot_comparison was given a {type(other).__name__} to compare with. Give each "
                "result as its own argument, and the rest by keyword, as in var_names= or ax=."
            )
    if kind not in _KINDS:
        raise unknown_name("kind of comparison", kind, _KINDS)
    check_ci_prob(ci_prob)
    methods = [methods] if isinstance(methods, str) else methods
    shared = shared_names(analysis)
    fold = var_names is None and (methods is None or "total" in methods or "robust" in methods)
    # A result that holds only effects of single groups is there to be compared with those.
    fold &= all(shared.isin(matched_names([result, other])[1]).any() for other in others)
    names = comparison.selected(analysis, var_names, fold)
    if len(names) > _MAX_COMPARED:
        warn(
            f"{len(names):,} quantities do not fit in one plot, so it shows the {_MAX_COMPARED} "
            "whose posterior sd is furthest from their error. Choose others with var_names."
        )
        names = comparison.most_telling(analysis, names, _MAX_COMPARED)
    table = comparison.estimates(result, others, names, methods, ci_prob)
    captions = comparison.captions(analysis, names, fold)
    width, height = comparison.figure_size(len(names), table["estimator"].nunique())
    ax = axes_to_draw_on(ax, (width, height + caption_height(captions, width)))
    if kind == "interval":
        comparison.draw_intervals(ax, table, ci_prob, relative)
    else:
        comparison.draw_errors(ax, table, relative)
    add_key(ax, legend, captions)
    return ax


def plot_influence(
    result: IJResult,
    quantity: str | None = None,
    *,
    covariate: Any = None,
    k: int = 5,
    method: str = "ij",
    ax: Axes | None = None,
) -> Axes:
    """The predicted shift of a posterior mean if each unit were dropped, with the largest labelled.

    Parameters
    ----------
    result : IJResult
        From `ij` or `load`.
    quantity : str, optional
        A row of the summary. By default, the shared parameter whose posterior sd is furthest from
        its error.
    covariate : array_like, Series or DataArray, optional
        One number, date or category for each unit, to plot against in place of the units' order.
        A Series or DataArray is matched by label; an array is in the order of `result.influence`.
    k : int, default 5
        How many units to label.
    method : str, default "ij"
        "jackknife" draws its shifts, if it was computed. The others draw the first-order ones.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        With a point for each unit.

    See Also
    --------
    IJResult.most_influential : The same shifts as a table.

    Examples
    --------
    >>> import numpy as np
    >>> import bayes_ij as bij
    >>> rng = np.random.default_rng(0)
    >>> y = np.append(rng.normal(size=99), 6.0)
    >>> mu = rng.normal(y.mean(), 0.1, 1000)
    >>> result = bij.ij({"mu": mu}, log_lik=-0.5 * (y - mu[:, None]) ** 2)
    >>> ax = bij.plot_influence(result, "mu", covariate=y, k=1)
    >>> ax.texts[0].get_text()
    '99'
    """
    analysis, quantity = _chosen(result, quantity, "plot_influence")
    shifts = dropping_shifts(analysis, quantity, method)
    if not isinstance(k, Integral) or not 0 <= k <= _MAX_LABELLED:
        raise InputError(f"k is {k!r}. Give the number of units to label, 0 to {_MAX_LABELLED}.")
    values = None if covariate is None else units.covariate_values(covariate, analysis.design)
    ax = axes_to_draw_on(ax, (6.4, 4.0))
    ax.set_ylabel("Shift in mean if dropped" + " (jackknife)" * (method == "jackknife"))
    set_title(ax, *shown_names(analysis, [quantity]))
    units.draw_shifts(ax, analysis.design, shifts, values, k, _unit_noun(analysis))
    return ax


def _unit_noun(analysis: Analysis) -> str:
    """What the heading calls the clusters, as in "18 clusters of Subject"."""
    variance = analysis.ij.variance
    if len(variance.terms) > 1:
        return "Cell"
    if "location" in analysis.about.options:
        return "Place"
    return "Period" if variance.time else analysis.about.heading.partition(" of ")[2] or "Unit"


def plot_convergence(
    result: IJResult, quantity: str | None = None, *, legend: bool = True, ax: Axes | None = None
) -> Axes:
    """The plain and the debiased IJ error as draws are added, beside the robust error and the sd.

    A plain error that still falls toward the debiased one holds Monte Carlo bias. The robust
    error, which is the debiased one corrected for leverage, is drawn for all the draws.

    Parameters
    ----------
    result : IJResult
        From `ij` or `load`.
    quantity : str, optional
        A row of the summary. By default, the shared parameter whose posterior sd is furthest from
        its error.
    legend : bool, default True
        Whether to name the lines.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The band spans two Monte Carlo errors of the plain error on either side.

    See Also
    --------
    IJResult.cov_mcse : The Monte Carlo errors at all of the draws.

    Examples
    --------
    >>> import numpy as np
    >>> import bayes_ij as bij
    >>> rng = np.random.default_rng(0)
    >>> y = rng.normal(0, 2, 100)
    >>> mu = rng.normal(y.mean(), 0.1, 1000)
    >>> result = bij.ij({"mu": mu}, log_lik=-0.5 * (y - mu[:, None]) ** 2)
    >>> bij.plot_convergence(result, "mu").get_xlabel()
    'Draws'
    """
    analysis, quantity = _chosen(result, quantity, "plot_convergence")
    path = convergence(analysis.ij, analysis.column(quantity))
    ax = axes_to_draw_on(ax, (6.4, 4.4))
    robust = 0.0
    if analysis.has_robust:
        robust = estimate(analysis, "robust").se[analysis.column(quantity)]
        is_bound = is_upper_bound(analysis, "robust")[quantity]
        label = "Robust, upper bound" if is_bound else "Robust, all draws"
        ax.axhline(robust, color=look("robust").color, linewidth=2, label=label)
    draws, plain, reach = path["n_draws"], path["ij_se"], ERRORS_DRAWN * path["ij_se_mcse"]
    ax.fill_between(draws, plain - reach, plain + reach, color=look("ij").color, alpha=0.18, lw=0)
    # The two lines often coincide, so the one beneath is the thicker.
    ax.plot(draws, plain, **look("ij").points(linestyle="-", linewidth=2.5, markersize=5))
    thin = look("debiased").points(linestyle="-", linewidth=1, markersize=2.8)
    if path["ij_se_debiased"].isna().any():
        thin["label"] += " (gap: variance < 0)"
    ax.plot(draws, path["ij_se_debiased"], **thin)
    sd = np.sqrt(analysis.table.at[quantity, "posterior_variance"])
    ax.axhline(sd, color=look("posterior").color, linestyle="--", label="Posterior sd")
    top = 1.08 * np.nanmax([sd, robust, *(plain + reach), *path["ij_se_debiased"]])
    ax.set_ylim((0, top) if top > 0 else (-0.05, 1))
    ax.set(xlim=(0, None), xlabel="Draws", ylabel="Standard error")
    set_title(ax, *shown_names(analysis, [quantity]))
    add_key(ax, legend)
    return ax


def _chosen(result: IJResult, quantity: str | None, plot: str) -> tuple[Analysis, str]:
    analysis = comparison.checked_analysis(result, plot)
    if quantity is None:
        (quantity,) = comparison.most_telling(analysis, shared_names(analysis), 1)
    return analysis, quantity
