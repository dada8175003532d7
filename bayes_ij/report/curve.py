"""A quantity along a numeric coordinate, such as a fitted curve, inside its pointwise bands."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.language.names import Variable, label_position
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.presentation import short_labels
from bayes_ij.posterior.result import IJResult
from bayes_ij.report import comparison
from bayes_ij.report.canvas import add_key, axes_to_draw_on, caption_height, plain
from bayes_ij.report.drawing import each_series, ink, mark_bounds
from bayes_ij.report.units import numeric_axis
from bayes_ij.results.base import check_ci_prob

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# What the report takes for a curve without being told.
_MIN_POINTS, _MAX_CURVES_IN_VARIABLE = 5, 4
_DASHES = ("--", ":", "-.")


@dataclass(frozen=True)
class Curve:
    variable: str
    dim: str
    # One label for each of the other dimensions.
    coords: Mapping[str, Any]
    title: str
    names: list[str]


def plot_curve(
    result: IJResult,
    variable: str,
    *,
    x: Any = None,
    coords: Mapping[str, Any] | None = None,
    methods: str | Sequence[str] | None = None,
    ci_prob: float = 0.95,
    legend: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """A variable's posterior mean along its coordinate, with posterior and total bands.

    The bands are pointwise: each point has its own interval, and the chance that a band holds the
    whole curve is lower than `ci_prob`.

    Parameters
    ----------
    result : IJResult
        From `ij` or `load`.
    variable : str
        A variable or defined quantity of the result, with a dimension of numbers or dates.
    x : array_like, optional
        A number or date for each element, in the summary's order, to use in place of the labels.
        A fit from Stan needs it, as its elements have only positions.
    coords : mapping, optional
        One label for each of the variable's other dimensions, as in ``{"sex": "female"}``.
    methods : str or sequence of str, optional
        Any of "total", "robust", "ij", "debiased" and "jackknife". The first is a band, and the
        others are broken lines. By default "total", and the jackknife if it was computed.
    ci_prob : float, default 0.95
        The probability of each point's interval.
    legend : bool, default True
        Whether to name the bands.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        Hollow arrowheads mark the points whose error is only an upper bound.

    See Also
    --------
    plot_comparison : For quantities that lie along no coordinate.
    IJResult.test : For a claim about several points at once.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import bayes_ij as bij
    >>> rng = np.random.default_rng(0)
    >>> dose = rng.uniform(0, 1, 200)
    >>> y = dose + rng.normal(0, 2, 200)  # fitted as if the sd were 1
    >>> slope = rng.normal(dose @ y / (dose @ dose), (dose @ dose) ** -0.5, 1000)
    >>> points = np.linspace(0.1, 1, 10)
    >>> grid = xr.DataArray(points, {"dose": points})
    >>> result = bij.ij(
    ...     {"slope": slope},
    ...     log_lik=-0.5 * (y - slope[:, None] * dose) ** 2,
    ...     quantities={"response": lambda post: post.slope * grid},
    ... )
    >>> bij.plot_curve(result, "response").get_ylabel()
    'response'
    """
    analysis = comparison.checked_analysis(result, "plot_curve")
    check_ci_prob(ci_prob)
    variables = {each.name: each for each in analysis.draws.variables}
    if not isinstance(variable, str) or variable not in variables:
        raise unknown_name("variable of this result", variable, variables)
    curve = _curve(variables[variable], coords or {})
    along = _along(curve, variables[variable].labels[curve.dim], x)
    methods = [methods] if isinstance(methods, str) else methods
    table = comparison.estimates(result, [], curve.names, methods, ci_prob)
    captions = comparison.captions(analysis, curve.names)
    ax = axes_to_draw_on(ax, (6.4, 4.4 + caption_height(captions, 6.4)))
    _draw(ax, numeric_axis(ax, along), table)
    ax.set_xlabel(f"{plain(along.name)} (pointwise {100 * ci_prob:g}% bands)", usetex=False)
    ax.set_ylabel(plain(curve.title), usetex=False)
    add_key(ax, legend, captions)
    return ax


def _curve(variable: Variable, coords: Mapping[str, Any]) -> Curve:
    labels = variable.labels
    if not isinstance(coords, Mapping) or any(isinstance(v, list) for v in coords.values()):
        raise InputError("coords takes one label for each dimension, as in {'sex': 'female'}.")
    for dim in coords:
        if dim not in labels:
            raise unknown_name(f"dimension of {variable.name}", dim, labels)
    at = {dim: label_position(labels[dim], label, dim) for dim, label in coords.items()}
    at |= {dim: 0 for dim, index in labels.items() if len(index) == 1}
    free = [dim for dim in labels if dim not in at]
    if not free:
        raise InputError(
            f"{variable.name} is a single number here, and a curve needs a dimension to run along. "
            "Define one with quantities=, or draw it with plot_comparison."
        )
    if len(free) > 1:
        raise InputError(
            f"{variable.name} has the dimensions {listing(free)}, and a curve runs along one. "
            "Give one label for each of the others, with coords=."
        )
    rows = np.array(variable.row_names(), dtype=object).reshape(variable.shape)
    fixed = [short_labels(labels[dim])[at[dim]] for dim in labels if dim in at]
    names = list(rows[tuple(at.get(dim, slice(None)) for dim in labels)])
    return Curve(variable.name, free[0], coords, ", ".join([variable.name, *fixed]), names)


def _along(curve: Curve, labels: pd.Index, x: Any) -> pd.Series:
    if x is not None and np.shape(x) != (len(labels),):
        raise InputError(
            f"x has the shape {np.shape(x)}. Give one value for each of the {len(labels):,} "
            f"elements of {curve.title}."
        )
    values = pd.Series(labels if x is None else getattr(x, "values", x)).infer_objects()
    if values.dtype.kind not in "iufM" or values.replace([np.inf, -np.inf], np.nan).isna().any():
        raise InputError(
            f"{f'The labels of {curve.dim}' if x is None else 'The values of x'} are not all "
            f"finite numbers or dates: {listing(values)}. Give those with x=, or draw "
            f"{curve.variable} with plot_comparison."
        )
    return values.rename(getattr(x, "name", None) or curve.dim)


def _draw(ax: Axes, x: Any, table: pd.DataFrame) -> None:
    order = np.argsort(x, kind="stable")
    x, marked = x[order], False
    for place, (look, unsorted) in enumerate(each_series(table)):
        rows = unsorted.iloc[order]
        ends = rows["lower"], rows["upper"]
        if place == 0:
            ax.plot(x, rows["mean"], "-", color=ink(), linewidth=1.3, label="Mean", zorder=3)
            ax.fill_between(x, *ends, color=look.color, alpha=0.5, linewidth=0, label=look.label)
        elif place == 1:
            ax.fill_between(x, *ends, color=look.color, alpha=0.2, linewidth=0, label=look.label)
            ax.plot(x, np.transpose(ends), "-", color=look.color, linewidth=1)
        else:
            dash = _DASHES[(place - 2) % len(_DASHES)]
            edges = ax.plot(x, np.transpose(ends), dash, color=look.color, linewidth=1)
            edges[0].set_label(look.label)
        bound = rows["bound"].to_numpy()
        if not marked and bound.any():
            mark_bounds(ax, x[bound], ends[0][bound], "^")
            mark_bounds(ax, x[bound], ends[1][bound], "v")
            marked = True
    ax.margins(x=0.01)


def curves_in(analysis: Analysis) -> Iterator[Curve]:
    """The variables that are surely curves, and not coefficients or groups that have numbers."""
    folded = set(analysis.about.folded)
    for variable in analysis.draws.variables:
        dims = [dim for dim, labels in variable.labels.items() if _is_scale(labels)]
        if not dims or folded.intersection(variable.row_names()):
            continue
        dim = max(dims, key=lambda each: len(variable.labels[each]))
        others = {name: labels for name, labels in variable.labels.items() if name != dim}
        if np.prod([len(labels) for labels in others.values()]) <= _MAX_CURVES_IN_VARIABLE:
            for cell in product(*others.values()):
                yield _curve(variable, dict(zip(others, cell, strict=True)))


def _is_scale(labels: pd.Index) -> bool:
    """Dates, fractions, or whole numbers in equal steps that are not mere positions."""
    if len(labels) < _MIN_POINTS or labels.dtype.kind not in "iufM" or labels.hasnans:
        return False
    if labels.dtype.kind == "M":
        return True
    values = np.sort(labels.to_numpy(dtype=float))
    if not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    is_count = labels.dtype.kind != "f" and values[0] in (0, 1) and steps[0] == 1
    return bool((values % 1).any() or (np.ptp(steps) == 0 and not is_count))
