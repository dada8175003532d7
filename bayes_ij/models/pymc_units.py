"""The observations and clusters of a PyMC model's refits, paired by the code that `ij` uses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.bridges.pymc.bridge import PymcBridge
from bayes_ij.bridges.pymc.graphs import labelled_dims, plain
from bayes_ij.errors import InputError, listing, unknown_name, warn
from bayes_ij.io.draws import Draws, Rows
from bayes_ij.io.fit import Fit
from bayes_ij.io.labels import observation_values
from bayes_ij.io.log_lik.examination import examined
from bayes_ij.io.log_lik.observations import Named, combined, make_terms
from bayes_ij.io.log_lik.tiling import TermsLogLik

_ONE_DRAW = Draws(("draw",), (1,))


@dataclass(frozen=True)
class Columns:
    size: int
    # For each term, its element in each observation, or -1. None takes all, in their order.
    taken: Sequence[Rows | None]


def units_of(
    model: Any,
    shapes: Mapping[str, tuple[int, ...]],
    log_lik: Any,
    combine: str | None,
    cluster: Any,
) -> tuple[Columns, Any]:
    """Where the elements of terms of these shapes go, and the cluster of each observation."""
    if combine not in ("sum", "stack") and (combine is not None or len(shapes) > 1):
        raise InputError(
            f"Say how {listing(shapes)} relate: combine='sum' if they describe the same units, or "
            "combine='stack' if different ones."
        )
    sizes = [prod(shape) for shape in shapes.values()]
    try:
        numbers = _numbered(model, shapes, log_lik, combine)
    except InputError as error:
        if combine != "sum":
            raise
        if len(set(sizes)) > 1:
            raise InputError(
                f"{listing(shapes)} have {listing(sizes)} observations, so they cannot describe "
                "the same units. Use combine='stack'."
            ) from error
        warn(f"The terms are summed by position, where ij would refuse: {error}")
        flat = {f"{name}[:]": (sizes[0],) for name in shapes}
        numbers = _numbered(model, flat, log_lik, combine)
    found = [t.read(0, t.size)[0].astype(np.intp) - 1 for part in numbers.parts for t in part]
    taken = [
        None if np.array_equal(own, np.arange(size)) else own
        for own, size in zip(found, sizes, strict=True)
    ]
    fit = Fit(xr.Dataset(), np.ones((1, 1), bool), numbers, _ONE_DRAW)
    values = _clusters(model, fit, cluster)
    for doubt in (*numbers.warnings, *fit.matching_doubts):
        warn(doubt)
    return Columns(len(numbers.labels), taken), values


def _labelled(model: Any, name: str, values: Any) -> xr.DataArray:
    dims, coords = labelled_dims(model, name, values.shape)
    return xr.DataArray(values, coords, dims, name)


def _numbered(
    model: Any, shapes: Mapping[str, tuple[int, ...]], log_lik: Any, combine: str | None
) -> TermsLogLik:
    """A log-likelihood of one draw, in which each element holds its own number, from 1."""
    variables = []
    for name, shape in shapes.items():
        array = _labelled(model, name, np.arange(1.0, prod(shape) + 1).reshape(shape))
        variables.append(Named(f"model/{name}", array.expand_dims("draw"), _ONE_DRAW, np.arange(1)))
    variables = examined(variables, {}, log_lik, PymcBridge(model))
    return combined(variables, make_terms(variables, None), combine, TermsLogLik)


def _clusters(model: Any, fit: Fit, cluster: Any) -> Any:
    dims = [dim for layout in fit.log_lik.layouts for dim in layout.dims]
    data = {variable.name: variable for variable in model.data_vars}
    if isinstance(cluster, str) and cluster in data:
        cluster = _labelled(model, cluster, plain(data[cluster]).eval())
    elif isinstance(cluster, str) and cluster not in (*dims, *model.coords):
        raise unknown_name("pm.Data variable", cluster, data)
    try:
        return observation_values(fit, cluster, "cluster")
    except InputError as error:
        is_labelled = isinstance(cluster, pd.Series | xr.DataArray)
        if not is_labelled or cluster.size != len(fit.log_lik.labels):
            raise
        warn(f"cluster is matched by position, where ij would refuse: {error}")
        return observation_values(fit, np.ravel(cluster), "cluster")
