"""The densities of a NumPyro model's sites, computed for a run of observations at a time."""

from collections.abc import Mapping
from math import prod
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.bridges.numpyro.program import Program, Site, log_density, mask_of
from bayes_ij.io.draws import Draws
from bayes_ij.io.log_lik.observations import Named
from bayes_ij.io.storage.lazy import lazy_variable
from bayes_ij.language.labels import numbered_dims
from bayes_ij.support.boxes import Box, shape_of

UNSCALED = "unscaled/"
# Narrower runs are widened to this, since each width is compiled.
_NARROWEST = 1024


def dims_of(site: Site, count: int) -> list[str]:
    numbered = numbered_dims(site.name, count)
    return [plate or other for plate, other in zip(site.plates, numbered, strict=False)]


def counted_cells(program: Program, name: str) -> NDArray[np.bool_] | None:
    """Where a site's fixed mask is true, if it is false anywhere."""
    if not program.sites[name].is_masked:
        return None
    mask = program.at_example(lambda trace: mask_of(trace[name]))
    return None if mask.all() else mask


def terms_of(trace: Mapping[str, Any], name: str, cells: NDArray[np.bool_] | None) -> Any:
    """As the fit's log-likelihood has them: masked cells are no observations."""
    terms = log_density(trace[name.removeprefix(UNSCALED)], not name.startswith(UNSCALED))
    return terms if cells is None else terms[cells]


def site_variable(
    program: Program, name: str, values: Mapping[str, NDArray[Any]], draws: Draws
) -> Named:
    """`values` are the (*draws, ...) arrays of the latent sites."""
    site = program.sites[name.removeprefix(UNSCALED)]
    cells = counted_cells(program, site.name) if site.role != "latent" else None
    dims, shape, observed = dims_of(site, len(site.terms)), site.terms, None
    if cells is not None:
        observed = xr.DataArray(cells, dims=dims)
        dims, shape = [f"{site.name}_observed_dim_0"], (int(cells.sum()),)
    length = shape[0] if shape else 1

    def run(point: Mapping[str, Any], start: int, width: NDArray[Any]) -> Any:
        terms = jax.numpy.atleast_1d(terms_of(program.trace(point), name, cells))
        # XLA moves the slice inward where it can, so that other observations are not computed.
        return jax.lax.dynamic_slice_in_dim(terms, start, len(width))

    evaluate = program.at_each(run)

    def read(box: Box) -> NDArray[Any]:
        rows, (side, *rest) = box[: len(draws.dims)], box[len(draws.dims) :] or (slice(0, 1),)
        width = min(_NARROWEST * -(-(side.stop - side.start) // _NARROWEST), length)
        start, count = min(side.start, length - width), prod(shape_of(rows))
        points = {n: a[rows].reshape(count, *a.shape[len(rows) :]) for n, a in values.items()}
        terms = evaluate(points, start, np.empty((width, 0)))
        chosen = terms[(slice(None), slice(side.start - start, side.stop - start), *rest)]
        return np.asarray(chosen.reshape(shape_of(box)))

    variable = lazy_variable(name, (*draws.dims, *dims), (*draws.shape, *shape), float, read)
    array = xr.DataArray(variable)
    return Named(f"model/{name}", array, draws, np.arange(draws.size), observed=observed)
