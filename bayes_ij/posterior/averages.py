"""Averages over the rows, such as an average effect, whose errors count the rows as a sample too.

A row's weight acts twice on such a mean: through the posterior, and in the mean itself. The second
part is added to the row's score.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.core.design import Floats, make_design, sum_by_group
from bayes_ij.core.reduction import OwnScores
from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.io.fit import Fit
from bayes_ij.io.labels import observation_values
from bayes_ij.io.line.log_lik import spread_over
from bayes_ij.io.line.scope import Scope, axes_of
from bayes_ij.language.compiler import Compiler
from bayes_ij.language.names import DRAW_DIMS, Variable
from bayes_ij.language.nodes import Node, Reader
from bayes_ij.language.syntax import parse
from bayes_ij.posterior.quantities import QuantityDraws
from bayes_ij.posterior.sampling import Sampling
from bayes_ij.remarks import note
from bayes_ij.support.boxes import runs
from bayes_ij.support.limits import check_limit

# Outside quoted text, where what follows has its quotation marks in pairs.
_CLAUSES = re.compile(r"""\s+(where|by)\s+(?=(?:[^'"`]|'[^']*'|"[^"]*"|`[^`]*`)*$)""")
_MAX_SUBGROUPS = 100
# A mean over fewer units absorbs over a fifth of their noise.
MIN_UNITS_OF_AVERAGE = 5
_KEYS = ("of", "where", "by", "rows")
_VALUES_PER_STEP = 2**22
# Long enough for the slope of a probability, such as that of ate > 0, to be smooth, and short
# enough to keep a risk above zero.
_STEP_IN_SDS = 0.05


@dataclass(frozen=True)
class RowValues:
    """Something with a value for each draw and row."""

    # From a run of the rows to their (chain, draw, row, element) values.
    read: Callable[[slice], Floats]
    # The labels of the elements, if there are several for each row.
    labels: Mapping[str, pd.Index] = field(default_factory=dict)
    # Runs of rows must start at multiples of this.
    stride: int = 1


@dataclass(frozen=True)
class Average:
    name: str
    draws: xr.DataArray
    # (observation, element): what each observation adds to its score, for each of its copies.
    own_scores: Floats
    # For each element: whether its rows count as a sample, but lie in too few units to show it.
    is_thin: NDArray[np.bool_]


def averages_of(
    sampled: Sampling, definitions: Mapping[str, Any] | None, effects: str | Sequence[str] | None
) -> list[Average]:
    fit = sampled.fit
    if not definitions and not effects:
        return []
    if definitions is not None and not isinstance(definitions, Mapping):
        raise InputError("averages need names. Give a dict, as in {'ate': 'b + c * x'}.")
    if len(fit.log_lik.layouts) > 1:
        raise InputError("An average needs one set of rows, and stacked likelihoods have several.")
    wanted = [(str(name), _clauses(str(name), each)) for name, each in (definitions or {}).items()]
    for text in [effects] if isinstance(effects, str) else effects or ():
        clauses = _clauses("effects", text)
        wanted.append((f"effect({text})", {**clauses, "of": _effect(fit, clauses["of"])}))
    taken = [name for name, _ in wanted if name in fit.posterior.variables]
    if taken:
        raise InputError(
            f"The posterior already has {listing(taken)}. Give the average another name."
        )
    averages = [_average(sampled, name, clauses) for name, clauses in wanted]
    weighted = "have no weights" if sampled.weights is None else "carry the survey's weights"
    fixed = [each.name for each in averages if not (each.own_scores.any() or each.is_thin.any())]
    note(
        f"The averages {weighted}. Their errors count the rows as a sample from a population"
        + (f", but those of {listing(fixed)} are for these very rows." if fixed else ".")
    )
    return averages


def _clauses(name: str, definition: Any) -> dict[str, Any]:
    if isinstance(definition, str):
        of, *rest = _CLAUSES.split(definition.strip())
        if len(set(rest[::2])) < len(rest[::2]):
            raise InputError(
                f"The average {name!r} may have one where and one by. Join conditions with and."
            )
        return {"of": of, **dict(zip(rest[::2], rest[1::2], strict=True))}
    clauses = dict(definition) if isinstance(definition, Mapping) else {"of": definition}
    for key in clauses:
        if key not in _KEYS:
            raise unknown_name(f"key for the average {name!r}", key, _KEYS)
    if clauses.get("rows", "sampled") not in ("sampled", "fixed"):
        raise InputError(f'The rows of the average {name!r} are either "sampled" or "fixed".')
    return clauses


def _effect(fit: Fit, predictor: str) -> RowValues:
    found = fit.model.effect(fit, predictor) if fit.model else None
    if found is None:
        raise InputError(
            "effects needs a Bambi model as model=. For any other, write the contrast yourself, as "
            "in averages={'ate': 'inv_logit(a + b + c * x) - inv_logit(a + c * x)'}."
        )
    return RowValues(*found)


def _node(sampled: Sampling, text: str, posterior: xr.Dataset) -> Node:
    """A formula along the observations."""
    fit = sampled.fit
    axes = axes_of(fit.log_lik.layouts[0])
    scope = Scope(posterior, fit.groups, fit.table, axes)
    compiler = Compiler(scope)
    node = spread_over(compiler.node(parse(text, scope.known())), axes)
    if compiler.divided_integers:
        note(
            f"{text!r} divides whole numbers and keeps the remainder, unlike Stan. Write "
            "k %/% 2 to drop it, or k ./ 2 to keep it."
        )
    if node is None:
        raise InputError(
            f"{text!r} does not have one value for each observation. Index a group's parameter by "
            "its column, as in a[site], and write a matrix product as X @ b."
        )
    return node


def _row_values(sampled: Sampling, name: str, of: Any) -> RowValues:
    fit = sampled.fit
    grid, size = fit.kept.shape, len(fit.log_lik.labels)
    if isinstance(of, RowValues):
        return of
    if isinstance(of, str):
        node = _node(sampled, of, fit.posterior)
        if not node.varies:
            raise InputError(f"The average {name!r} names no parameter of the posterior.")
        stride, whole = prod(node.shape[1:]), tuple(slice(0, each) for each in grid)

        def read(rows: slice) -> Floats:
            box = (*whole, slice(rows.start // stride, rows.stop // stride), *node.whole[1:])
            return Reader(node)(box).reshape(*grid, -1, 1)

        return RowValues(read, stride=stride)
    values = of(fit.posterior.copy()) if callable(of) else of
    if isinstance(values, xr.DataArray) and set(DRAW_DIMS) < set(values.dims):
        values = _in_order(fit, values.transpose(*DRAW_DIMS, ...))
    if np.shape(values)[:2] != grid or prod(np.shape(values)[2:]) != size:
        raise InputError(
            f"The average {name!r} needs a formula, or a function or array with a value for each "
            f"draw and observation, as {(*grid, size)}. It has the shape {np.shape(values)}."
        )
    flat = np.asarray(values, dtype=np.float64).reshape(*grid, size, 1)
    return RowValues(lambda rows: flat[:, :, rows])


def _in_order(fit: Fit, values: xr.DataArray) -> xr.DataArray:
    """By label, where both the values and the observations have labels."""
    layout = fit.log_lik.layouts[0]
    if set(values.dims[2:]) != set(layout.dims):
        return values
    labelled = [dim for dim in layout.dims if dim in layout.xindexes and dim in values.xindexes]
    moved = [dim for dim in labelled if not values.get_index(dim).equals(layout.get_index(dim))]
    return values.reindex({dim: layout.get_index(dim) for dim in moved}).transpose(
        *DRAW_DIMS, *layout.dims
    )


def _subsets(
    sampled: Sampling, name: str, clauses: Mapping[str, Any]
) -> tuple[Floats, dict[str, pd.Index]]:
    """(observation, subset) indicators, and the subsets' labels if there are several."""
    fit, labels = sampled.fit, sampled.fit.log_lik.labels
    where, by = clauses.get("where"), clauses.get("by")
    chosen = np.ones(len(labels))
    if isinstance(where, str):
        # A condition is on the data, also where a coefficient has its predictor's name.
        node = _node(sampled, where, xr.Dataset())
        chosen = np.broadcast_to(node.at(), node.shape).ravel()
    elif where is not None:
        chosen = np.asarray(observation_values(fit, where, "where"))
    if chosen.shape != (len(labels),) or not np.isin(chosen, (0, 1)).all():
        raise InputError(
            f"The rows of the average {name!r} must be chosen by a condition on the data, such as "
            "treated == 1."
        )
    if by is None:
        return chosen[:, None].astype(np.float64), {}
    groups = make_design(labels, observation_values(fit, by, "by"), option="by")
    fix = "Give a column with a few values, such as a sex or a region."
    check_limit(f"The number of subgroups of {name!r}", len(groups.labels), _MAX_SUBGROUPS, fix)
    member = np.eye(len(groups.labels), dtype=bool)[groups.unit_of] & (chosen[:, None] == 1)
    present = member.any(axis=0)
    return member[:, present].astype(np.float64), {f"{name}_by": groups.labels[present]}


def _effective_units(sampled: Sampling, shares: Floats, copies: Floats) -> Floats:
    """Kish's number for each subset, in the way of clustering that has the fewest."""
    squares = [copies @ shares**2]
    for design in (way.design for way in sampled.variance.ways):
        if design.unit_of is not None:
            unit_of, size = design.unit_of[: len(shares)], len(design.labels)
            squares.append((sum_by_group(shares * copies[:, None], unit_of, size) ** 2).sum(axis=0))
    return np.asarray(1 / np.max(squares, axis=0))


def _average(sampled: Sampling, name: str, clauses: Mapping[str, Any]) -> Average:
    fit, ones = sampled.fit, np.ones(len(sampled.fit.log_lik.labels))
    weights, copies = (ones if each is None else each for each in (sampled.weights, sampled.copies))
    values = _row_values(sampled, name, clauses.get("of"))
    subsets, labels = _subsets(sampled, name, clauses)
    shares = subsets * weights[:, None]
    if not (copies @ shares > 0).all() or not shares.size:
        raise InputError(f"The average {name!r} is over no rows, or over rows with no weight.")
    shares /= copies @ shares
    variable = Variable(name, {**labels, **{f"{name}_{k}": v for k, v in values.labels.items()}})
    size, n_elements = len(shares), prod(variable.shape) // shares.shape[1]
    totals = np.zeros((*fit.kept.shape, shares.shape[1], n_elements))
    means = np.zeros((size, n_elements))
    step = max(_VALUES_PER_STEP // (fit.kept.size * n_elements * values.stride), 1) * values.stride
    for rows in runs(slice(0, size), step):
        # A row outside the subset may have no value.
        part = np.where(shares[rows].sum(axis=1, keepdims=True) > 0, values.read(rows), 0.0)
        summed = np.tensordot(part, shares[rows] * copies[rows, None], (2, 0))
        totals += summed.swapaxes(2, 3)
        means[rows] = (part if fit.kept.all() else part[fit.kept][None]).mean(axis=(0, 1))
    own = shares[:, :, None] * (means[:, None, :] - totals[fit.kept].mean(axis=0))
    is_thin = _effective_units(sampled, shares, copies).round(6) < MIN_UNITS_OF_AVERAGE
    if clauses.get("rows") == "fixed":
        own[:], is_thin[:] = 0.0, False
    draws = xr.DataArray(
        totals.reshape(*fit.kept.shape, *variable.shape),
        dict(variable.labels),
        (*DRAW_DIMS, *variable.labels),
    )
    return Average(name, draws, own.reshape(size, -1), is_thin.repeat(n_elements))


def own_scores_of(
    averages: Sequence[Average],
    posterior: xr.Dataset,
    defined: Callable[[xr.Dataset], QuantityDraws],
    draws: QuantityDraws,
) -> OwnScores | None:
    """A quantity that uses averages has their own scores, times its mean slope in each."""
    slopes, names = [], pd.Index([])
    for average in averages:
        shape, sds = average.draws.shape[2:], average.draws.std(DRAW_DIMS).to_numpy().ravel()
        for element, sd in zip(np.eye(len(sds)), sds, strict=True):
            step = _STEP_IN_SDS * (sd or 1.0)
            moved = (average.draws + sign * step * element.reshape(shape) for sign in (-1, 1))
            low, high = (defined(posterior.assign({average.name: each})) for each in moved)
            slopes.append((high.values - low.values).mean(axis=0) / (2 * step))
            names = high.names
    used = np.any(slopes, axis=0)
    if not used.any():
        return None
    used_slopes = np.array(slopes)[:, used]
    values = np.hstack([each.own_scores for each in averages]) @ used_slopes
    is_thin = np.hstack([each.is_thin for each in averages]) @ (used_slopes != 0)
    quantities = draws.names.get_indexer(names[used])
    return OwnScores(quantities, values, tuple(quantities[is_thin]))
