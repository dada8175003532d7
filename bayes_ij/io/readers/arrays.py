"""Draws and log-likelihoods given as plain arrays, which only their positions can pair."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError, listing
from bayes_ij.io.storage.lazy import check_known_shape
from bayes_ij.io.stored_fit import StoredFit
from bayes_ij.language.names import DRAW_DIMS, check_distinct, numbered_dims


def as_numbers(values: Any, name: str) -> NDArray[Any]:
    """An array of real numbers, not copied if it is one already. Masked values become NaN."""
    try:
        if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
            return np.ma.filled(values.astype(np.float64), np.nan)
        array = np.asarray(values)
        if array.dtype.kind == "O" and array.ndim:
            array = np.where(pd.isna(array), np.nan, array).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} is not a rectangular array of numbers ({error}). Pad shorter chains with NaN."
        ) from error
    if array.dtype.kind not in "biuf" or not array.ndim:
        found = f"{array.dtype} values" if array.ndim else f"a {type(values).__name__}"
        raise InputError(f"{name} must be an array of real numbers, but it holds {found}.")
    return array


def shape_of_array(values: Any, name: str) -> tuple[int, ...]:
    shape = tuple(values.shape if hasattr(values, "shape") else as_numbers(values, name).shape)
    check_known_shape(name, shape)
    return shape


def read_arrays(data: Any, log_lik_shape: tuple[int, ...]) -> StoredFit:
    """Variables that share the leading axes of a (draw, n) or (chain, draw, n) log-likelihood."""
    if len(log_lik_shape) < 2:
        raise InputError(
            f"log_lik has the shape {log_lik_shape}. Give a value for each draw and observation, "
            "as (draw, observation) or (chain, draw, observation), not their sum."
        )
    leading = log_lik_shape[: 1 if len(log_lik_shape) == 2 else 2]
    variables = {}
    for name, given in variables_of(data).items():
        values = given if isinstance(given, xr.Variable) else as_numbers(given, name)
        if values.shape[: len(leading)] != leading:
            raise InputError(
                f"The draws of {name} have the shape {values.shape} and log_lik has the shape "
                f"{log_lik_shape}, so draws cannot be paired with their log-likelihood. Give "
                "log_lik as (draw, observation) or (chain, draw, observation), and the draws with "
                "the same leading axes."
            )
        if isinstance(values, xr.Variable):
            # It stays unread, so it cannot be given an axis for its one chain.
            variables[name] = values.copy(deep=False)
            own = numbered_dims(name, values.ndim - len(leading))
            variables[name].dims = (*DRAW_DIMS[-len(leading) :], *own)
        else:
            values = values[None] if len(leading) == 1 else values
            own = numbered_dims(name, values.ndim - 2)
            variables[name] = xr.Variable((*DRAW_DIMS, *own), values)
    return StoredFit({"posterior": xr.Dataset(variables)}, "arrays")


def check_row_order(data: Any, log_lik: Any) -> None:
    """Refuse pandas objects whose indexes show that one of them was sorted or shuffled."""
    given = [*data.values(), log_lik] if isinstance(data, Mapping) else [data, log_lik]
    indexes = [each.index for each in given if isinstance(each, pd.Series | pd.DataFrame)]
    for first, other in pairwise(indexes):
        if not first.equals(other) and set(first) == set(other):
            raise InputError(
                "The draws and log_lik have the same row labels in different orders, so it is "
                "unclear how to pair them. Put them in one order, as sort_index() does, or pass "
                "to_numpy() if their rows already correspond."
            )


def variables_of(data: Any) -> dict[str, Any]:
    if isinstance(data, pd.Series):
        return {"x" if data.name is None else str(data.name): data}
    if not isinstance(data, Mapping | pd.DataFrame):
        return {"x": data}
    names = [str(name) for name in data]
    check_distinct("The fit", "variables", names)
    if reserved := [name for name in names if name in DRAW_DIMS]:
        raise InputError(f"A variable cannot be named {listing(reserved)}. Rename it.")
    return {str(name): values for name, values in data.items()}
