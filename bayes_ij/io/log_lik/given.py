"""A log-likelihood that is given apart from the fit: an array, a table or a function."""

from bisect import bisect_left
from collections.abc import Callable
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError, counted
from bayes_ij.io.draws import Draws, Rows, find_draws
from bayes_ij.io.log_lik.observations import Named, paired
from bayes_ij.io.readers.arrays import as_numbers, shape_of_array
from bayes_ij.io.storage.lazy import guarded, lazy_variable
from bayes_ij.language.names import DRAW_DIMS, numbered_dims
from bayes_ij.support import limits
from bayes_ij.support.boxes import Box, runs, shape_of, within

Function = Callable[[slice], Any]
# A function makes several temporary arrays of this size.
_VALUES_PER_CALL = 2 << 20
_CONTRACT = (
    "It must return (draw, n) or (chain, draw, n) for the n observations that y[rows] selects, "
    "also where the slice runs past the end."
)


def log_lik_names(log_lik: Any) -> list[str]:
    """The names in `log_lik`; none if it is an array, a function or None."""
    if isinstance(log_lik, str):
        return [log_lik]
    is_list = isinstance(log_lik, list | tuple) and all(isinstance(n, str) for n in log_lik)
    return list(log_lik) if is_list else []


def is_given_as_values(log_lik: Any) -> bool:
    is_empty_list = isinstance(log_lik, list | tuple) and not log_lik
    return log_lik is not None and not is_empty_list and not log_lik_names(log_lik)


def given_shape(log_lik: Any) -> tuple[int, ...] | None:
    """The shape of a log-likelihood that is given apart from the fit, with its draws first."""
    if not is_given_as_values(log_lik):
        return None
    if callable(log_lik):
        return _first_shape(log_lik)
    if isinstance(log_lik, xr.DataArray | xr.Dataset) and _has_draw_dims(log_lik):
        return (*find_draws(log_lik, "log_lik").shape, 1)
    return shape_of_array(log_lik, "log_lik") or (0,)


def _has_draw_dims(data: Any) -> bool:
    return bool({"draw", "sample", "__sample__"} & {*data.dims, *data.coords})


def given_variables(log_lik: Any, draws: Draws) -> list[Named]:
    if callable(log_lik):
        return [_named_function(log_lik, draws)]
    if isinstance(log_lik, xr.Dataset | xr.DataTree) and log_lik.data_vars:
        return [paired(str(name), array, draws) for name, array in log_lik.data_vars.items()]
    if isinstance(log_lik, xr.DataArray) and _has_draw_dims(log_lik):
        return [paired("log_lik", log_lik, draws)]
    if isinstance(log_lik, pd.DataFrame):
        from bayes_ij.io.readers.draws_table import labelled_matrix, labels_draws

        if labels_draws(log_lik):
            return [paired("log_lik", labelled_matrix(log_lik), draws)]
    return [named_array("log_lik", log_lik, draws)]


def _leading_axes(shape: tuple[int, ...], posterior: Draws, name: str) -> tuple[Draws, Rows]:
    """The axes of an unlabelled array that index draws, and its row for each of the posterior's.

    One axis follows the posterior's own rows. Two are the chains and their draws, in order.
    """
    if len(shape) == 2 and shape[0] == posterior.size:
        return Draws(("draw",), shape[:1]), np.arange(posterior.size)
    grid = posterior.grid
    if len(shape) > 2 and shape[:2] == grid.shape:
        return Draws(DRAW_DIMS, shape[:2]), posterior.places
    raise InputError(
        f"{name} has the shape {shape}, but the posterior has {posterior.describe()}. Each draw "
        f"needs its own log-likelihood: give it the shape ({posterior.size}, observation) or "
        f"({grid.shape[0]}, {grid.shape[1]}, observation)."
    )


def named_array(name: str, given: Any, posterior: Draws) -> Named:
    """An array without labels, which only the order of its rows pairs with the draws."""
    values = given if hasattr(given, "dask") else as_numbers(given, name)
    draws, rows = _leading_axes(shape_of_array(values, name), posterior, name)
    dims = numbered_dims(name, values.ndim - len(draws.dims))
    coords = {dims[0]: given.columns.to_flat_index()} if isinstance(given, pd.DataFrame) else None
    variable = guarded(name, xr.Variable((*draws.dims, *dims), values))
    return Named(name, xr.DataArray(variable, coords), draws, rows)


def _call(function: Function, start: int, stop: int) -> NDArray[Any]:
    values = function(slice(start, stop))
    if isinstance(values, xr.DataArray):
        values = values.transpose(*find_draws(values, "The result of log_lik").dims, ...)
    return as_numbers(values, "The result of log_lik")


def _first_shape(function: Function) -> tuple[int, ...]:
    """The shape that the function gives to one observation."""
    shape = _call(function, 0, 1).shape
    if len(shape) not in (2, 3) or shape[-1] != 1:
        raise InputError(
            f"The log_lik function returned the shape {shape} for slice(0, 1), which is one "
            f"observation: it ignores its slice, or its axes are in another order. {_CONTRACT}"
        )
    return shape


def _count_observations(function: Function) -> int:
    """Find the end by bisection, and accept it only once a slice is seen to be clipped there."""

    def exists(position: int) -> bool:
        try:
            return _call(function, position, position + 1).size > 0
        except Exception:
            # Much code fails on an empty slice. A real fault fails again in the check below.
            return False

    low, high = 0, 1
    while exists(high):
        if high > limits.MAX_OBSERVATIONS:
            raise InputError(
                f"The log_lik function still returns values at observation {high:,}: it ignores "
                f"where its slice starts, or the data are past the limit of "
                f"{limits.MAX_OBSERVATIONS:,} observations. {_CONTRACT}"
            )
        low, high = high, 2 * high
    size = bisect_left(range(high), True, low + 1, key=lambda position: not exists(position))
    try:
        width = _call(function, size - 1, size + 1).shape[-1]
    except IndexError as error:
        raise InputError(
            f"The log_lik function fails past its last observation. {_CONTRACT}"
        ) from error
    if width != 1:
        raise InputError(
            f"The log_lik function returns {counted(width, 'observation')} for slice({size - 1}, "
            f"{size + 1}), but none for slice({size}, {size + 1}). {_CONTRACT}"
        )
    return size


def _check_consistent(function: Function, size: int) -> None:
    """An observation's values must not depend on the slice that it is asked for in."""
    for position in {min(1, size - 1), size - 1}:
        alone = _call(function, position, position + 1)[..., 0].astype(np.float64)
        in_company = _call(function, max(position - 1, 0), position + 1)[..., -1]
        scale = np.abs(alone[np.isfinite(alone)]).max(initial=0)
        if alone.shape != in_company.shape or not np.allclose(
            alone, in_company, rtol=0, atol=1e-4 * scale, equal_nan=True
        ):
            raise InputError(
                f"The log_lik function gives observation {position} other values when the slice "
                "changes. It must use the slice's own observations, draw no random numbers, and "
                "compute nothing, such as a mean, from the slice as a whole."
            )


def _named_function(function: Function, posterior: Draws) -> Named:
    leading = _first_shape(function)[:-1]
    size = _count_observations(function)
    _check_consistent(function, size)
    lock = Lock()

    def read(box: Box) -> NDArray[Any]:
        values = np.empty(shape_of(box))
        for run in runs(box[-1], max(_VALUES_PER_CALL // int(np.prod(leading)), 1)):
            # The function may not be thread-safe, and may reuse the array that it returns.
            with lock:
                part = _call(function, run.start, run.stop)
                if part.shape != (*leading, run.stop - run.start):
                    raise InputError(
                        f"The log_lik function returned the shape {part.shape} for slice("
                        f"{run.start}, {run.stop}), not {(*leading, run.stop - run.start)}. "
                        f"{_CONTRACT}"
                    )
                values[..., within((run,), box[-1:])[0]] = part[box[:-1]]
        return values

    def as_array(draws: Draws) -> xr.DataArray:
        dims = (*draws.dims, "observation")
        return xr.DataArray(lazy_variable("log_lik", dims, (*leading, size), np.float64, read))

    first = function(slice(0, 1))
    if isinstance(first, xr.DataArray):
        draws = find_draws(first, "The result of log_lik")
        observed = [n for n, c in first.coords.items() if set(c.dims) - set(draws.dims)]
        return paired(
            "log_lik", as_array(draws).assign_coords(first.drop_vars(observed).coords), posterior
        )
    draws, rows = _leading_axes((*leading, size), posterior, "The result of log_lik")
    return Named("log_lik", as_array(draws), draws, rows)
