"""A log-likelihood that a function computes for any slice of the observations."""

from collections.abc import Callable
from threading import Lock
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError, counted
from bayes_ij.io.draws import Draws, find_draws
from bayes_ij.io.log_lik.observations import Named, paired
from bayes_ij.io.readers.arrays import as_numbers, leading_axes
from bayes_ij.io.storage.lazy import lazy_variable
from bayes_ij.support import limits
from bayes_ij.support.boxes import Box, runs, shape_of, within

Function = Callable[[slice], Any]

# A function makes several temporary arrays of this size.
_VALUES_PER_CALL = 2 << 20
_CONTRACT = (
    "It must return (draw, n) or (chain, draw, n) for the n observations that y[rows] selects, "
    "also where the slice runs past the end."
)


def _call(function: Function, start: int, stop: int) -> NDArray[Any]:
    values = function(slice(start, stop))
    if isinstance(values, xr.DataArray):
        values = values.transpose(*find_draws(values, "The result of log_lik").dims, ...)
    return as_numbers(values, "The result of log_lik")


def first_shape(function: Function) -> tuple[int, ...]:
    """The shape that the function gives to one observation."""
    shape = _call(function, 0, 1).shape
    if len(shape) not in (2, 3) or shape[-1] != 1:
        raise InputError(
            f"The log_lik function returned the shape {shape} for slice(0, 1), which is one "
            f"observation: it ignores its slice, or its axes are in another order. {_CONTRACT}"
        )
    return shape


def count_observations(function: Function) -> int:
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
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if exists(middle) else (low, middle)
    try:
        width = _call(function, low, high + 1).shape[-1]
    except IndexError as error:
        raise InputError(
            f"The log_lik function fails past its last observation. {_CONTRACT}"
        ) from error
    if width != 1:
        raise InputError(
            f"The log_lik function returns {counted(width, 'observation')} for slice({low}, "
            f"{high + 1}), but none for slice({high}, {high + 1}). {_CONTRACT}"
        )
    return high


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


def named_function(function: Function, posterior: Draws) -> Named:
    leading = first_shape(function)[:-1]
    size = count_observations(function)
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
    draws, rows = leading_axes((*leading, size), posterior, "The result of log_lik")
    return Named("log_lik", as_array(draws), draws, rows)
