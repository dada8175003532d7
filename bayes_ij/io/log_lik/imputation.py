"""Which rows of an imputed variable were observed. PyMC stores only those, and unlabelled."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_ij.io.draws import find_draws
from bayes_ij.io.log_lik.layouts import has_labels, is_unnamed
from bayes_ij.io.log_lik.observations import Named
from bayes_ij.io.log_lik.pymc_graphs import labelled_dims

_SUFFIX = "_observed"
_MOST_VALUES_READ = 20 << 20


def with_its_rows(variable: Named, groups: Mapping[str, xr.Dataset], model: Any) -> Named:
    """`variable`, told which rows it holds if it is the observed part of an imputed variable."""
    name = variable.name.rpartition("/")[2]
    if not name.endswith(_SUFFIX) or len(variable.dims) != 1 or not is_unnamed(variable.dims[0]):
        return variable
    whole, count = name.removesuffix(_SUFFIX), variable.array.sizes[variable.dims[0]]
    if model is not None and name in model.named_vars:
        if f"{whole}_unobserved" not in model.named_vars:
            return variable
        observed = _from_model(model, whole)
    else:
        observed = _from_draws(groups, whole, count)
    if observed is None or has_labels(variable.array, variable.dims[0]):
        return replace(variable, rows_unknown=True)
    # A multivariate variable has a term for each of its observed rows, or for all of its rows.
    for rows in (observed, observed.any(observed.dims[-1:])):
        if rows.ndim and rows.sum() == count:
            return replace(variable, observed=rows)
    if observed.ndim > 1 and rows.size == count:
        return replace(variable, observed=xr.ones_like(rows))
    return replace(variable, rows_unknown=True)


def _from_model(model: Any, whole: str) -> xr.DataArray | None:
    """The model joins the two parts by setting each at its own mask."""
    from pytensor.graph import ancestors

    part = model[whole + _SUFFIX]
    for step in ancestors([model[whole]], model.basic_RVs):
        inputs = step.owner.inputs if step.owner else []
        mask = getattr(inputs[2], "data", None) if len(inputs) == 3 and inputs[1] is part else None
        if isinstance(mask, np.ndarray) and mask.dtype == bool:
            dims, coords = labelled_dims(model, whole, mask.shape)
            return xr.DataArray(mask, coords, dims)
    return None


def _from_draws(groups: Mapping[str, xr.Dataset], whole: str, count: int) -> xr.DataArray | None:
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
