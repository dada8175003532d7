"""Which rows of an imputed variable were observed. PyMC stores only those, and unlabelled."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from bayes_ij.io.draws import find_draws
from bayes_ij.io.fit import ObservedData
from bayes_ij.io.log_lik.layouts import has_labels, is_unnamed
from bayes_ij.io.log_lik.observations import Named

_SUFFIX = "_observed"
_MOST_VALUES_READ = 20 << 20


def with_its_rows(
    variable: Named, groups: Mapping[str, xr.Dataset], in_model: ObservedData | None
) -> Named:
    """`variable`, told which rows it holds if it is the observed part of an imputed variable."""
    name = variable.name.rpartition("/")[2]
    if not name.endswith(_SUFFIX) or len(variable.dims) != 1 or not is_unnamed(variable.dims[0]):
        return variable
    whole, count = name.removesuffix(_SUFFIX), variable.array.sizes[variable.dims[0]]
    if in_model and not in_model.is_part:
        return variable
    observed = in_model.cells if in_model else _from_draws(groups, whole, count)
    if observed is None or has_labels(variable.array, variable.dims[0]):
        return replace(variable, rows_unknown=True)
    # A multivariate variable has a term for each of its observed rows, or for all of its rows.
    for rows in (observed, observed.any(observed.dims[-1:])):
        if rows.ndim and rows.sum() == count:
            return replace(variable, observed=rows)
    if observed.ndim > 1 and rows.size == count:
        return replace(variable, observed=xr.ones_like(rows))
    return replace(variable, rows_unknown=True)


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
