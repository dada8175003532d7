"""What the rest of a fit, or its model, shows about its log-likelihood variables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayes_ij.errors import counted, listing
from bayes_ij.io.draws import find_draws
from bayes_ij.io.fit import ObservedData
from bayes_ij.io.log_lik.observations import Named
from bayes_ij.io.stored_fit import Groups
from bayes_ij.language.names import has_labels, is_unnamed
from bayes_ij.remarks import doubt

if TYPE_CHECKING:
    from bayes_ij.bridges.protocol import Bridge

Shape = tuple[int, ...]

# Fewer terms than this, each for at least as many values, are joint densities and not units.
_FEW = 10
# PyMC stores only the observed rows of an imputed variable, unlabelled and with this suffix.
_SUFFIX = "_observed"
_MOST_VALUES_READ = 20 << 20


def examined(
    variables: Sequence[Named], groups: Groups, log_lik: Any, model: "Bridge | None"
) -> list[Named]:
    """The variables with their rows and their order. `log_lik` is as it was given."""
    names = [variable.short_name for variable in variables]
    observed = model.observed(names) if model else {}
    data = [_data_shape(name, groups, observed) for name in names]
    _doubt_joint_terms(variables, data)
    _doubt_other_rows(variables, data)
    first, *rest = (_with_its_rows(v, groups, observed.get(v.short_name)) for v in variables)
    order = _guessed_order(variables, groups, log_lik, list(observed)) if rest else None
    return [replace(first, guessed_order=order), *rest]


def _data_shape(name: str, groups: Groups, observed: Mapping[str, ObservedData]) -> Shape | None:
    """The shape of the data that a variable is the density of, where that is known."""
    if "observed_data" in groups and name in groups["observed_data"].data_vars:
        return groups["observed_data"][name].shape
    return observed[name].shape if name in observed else None


def _doubt_joint_terms(variables: Sequence[Named], data: Sequence[Shape | None]) -> None:
    sizes = [prod(variable.shape) for variable in variables]
    joint = []
    for variable, size, shape in zip(variables, sizes, data, strict=True):
        if size == max(sizes):
            continue
        if shape is None and size == 1:
            joint.append(f"{variable.short_name} (a single term)")
        elif shape and (size == 1 < prod(shape) or size < _FEW <= prod(shape) // max(size, 1)):
            joint.append(
                f"{variable.short_name} ({counted(size, 'term')} for {prod(shape):,} values)"
            )
    if joint:
        doubt(
            f"Among the pointwise log-likelihoods seems to be a joint density: {listing(joint)}. "
            "Each term counts as one observation, so the errors miss how the values within it "
            "vary, and may be far off. Give it a term for each independent observation, or leave "
            "it out of log_lik= / --log-lik to hold its data fixed."
        )


def _doubt_other_rows(variables: Sequence[Named], data: Sequence[Shape | None]) -> None:
    """A stored log-likelihood of far more or fewer rows than the fit's data."""
    for variable, shape in zip(variables, data, strict=True):
        own = variable.shape
        if not own or not shape or len(own) != len(shape) or own[1:] != shape[1:] or own[0] == 1:
            continue
        # A few rows may be lost to lags or missing values.
        if not 0.8 <= own[0] / max(shape[0], 1) <= 1:
            doubt(
                f"{variable.name} has {counted(own[0], 'row')}, and the observed data of that name "
                f"have {shape[0]:,}. If it is of a minibatch (pm.Minibatch), of a subset, or of "
                "data that were set for prediction, the errors are wrong. Compute it for all the "
                "rows that were fitted, from MCMC draws."
            )


def _guessed_order(
    variables: Sequence[Named], groups: Groups, log_lik: Any, others: list[str]
) -> str | None:
    names = [variable.short_name for variable in variables]
    is_listed = isinstance(log_lik, list | tuple) and len(log_lik) == len(variables)
    # A Dataset that a library made has that library's order.
    is_own = isinstance(log_lik, xr.Dataset) and "created_at" not in log_lik.attrs
    if is_listed or is_own:
        return None
    is_computed = variables[0].name.startswith("model/")
    whose = "as the model has them" if is_computed else "as the fit happens to store them"
    if not others and "observed_data" in groups:
        others = [str(name) for name in groups["observed_data"].data_vars]
    declared = [name for name in others if name in names]
    if sorted(declared) != sorted(names):
        declared = names
    conflict = "" if declared == names else f", although the model has {listing(declared)}"
    return (
        f"taken in the order {listing(names)}, {whose}{conflict}. Name them in the order of your "
        f"rows, as in log_lik={declared!r}, or with one --log-lik for each."
    )


def _with_its_rows(variable: Named, groups: Groups, in_model: ObservedData | None) -> Named:
    """`variable`, told which rows it holds if it is the observed part of an imputed variable."""
    name, dims = variable.short_name, variable.dims
    is_part = name.endswith(_SUFFIX) and len(dims) == 1 and is_unnamed(dims[0])
    if not is_part or (in_model and not in_model.is_part):
        return variable
    whole, count = name.removesuffix(_SUFFIX), variable.shape[0]
    observed = in_model.cells if in_model else _from_draws(groups, whole, count)
    if observed is not None and not has_labels(variable.array, dims[0]):
        # A multivariate variable has a term for each of its observed rows, or for all of its rows.
        rows = observed.any(observed.dims[-1:])
        for choice in (observed, rows, xr.ones_like(rows)):
            if choice.ndim and choice.sum() == count:
                return replace(variable, observed=choice)
    return replace(variable, rows_unknown=True)


def _from_draws(groups: Groups, whole: str, count: int) -> xr.DataArray | None:
    """The posterior holds the two parts joined, and only the imputed cells vary."""
    if "posterior" not in groups or whole not in groups["posterior"].data_vars:
        return None
    array = groups["posterior"][whole]
    draws = find_draws(array, whole)
    array = array.transpose(*draws.dims, ...)
    cells = array.isel(dict.fromkeys(draws.dims, 0), drop=True)
    low = high = np.full(cells.shape, np.nan)
    # A discrete value may stay put for long.
    tried = min(draws.size, max(_MOST_VALUES_READ // max(cells.size, 1), 8), 200)
    for row in np.linspace(0, draws.size - 1, tried).astype(int):
        values = array.variable[np.unravel_index(row, draws.shape)].values
        low, high = np.fmin(low, values), np.fmax(high, values)
        if row and (low == high).sum() == count:
            break
    fixed = low == high
    stored = groups["observed_data"].get(whole + _SUFFIX) if "observed_data" in groups else None
    if stored is not None and not (
        stored.size == fixed.sum() and np.allclose(stored.values.ravel(), low[fixed], 1e-6, 0)
    ):
        return None
    return xr.DataArray(fixed, cells.coords, cells.dims) if fixed.ndim else None
