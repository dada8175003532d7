"""Checks of arguments that several estimators share."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_ij.errors import InputError, listing


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number from {least} up.")
    return int(value)


def is_reordered(given: pd.Index, wanted: pd.Index) -> bool:
    """Whether the two hold the same labels, in different orders."""
    if len(given) != len(wanted) or given.nlevels != wanted.nlevels or given.equals(wanted):
        return False
    return bool(wanted.isin(given).all() and given.isin(wanted).all())


def check_same_rows(values: Any, name: str, rows: pd.Index) -> None:
    """Refuse a Series whose labels would pair it with the rows otherwise than its order does."""
    if isinstance(values, pd.Series | pd.DataFrame) and is_reordered(values.index, rows):
        raise other_order(name)


def other_order(name: str) -> InputError:
    return InputError(
        f"The index of {name} lists the data's rows in another order, so it is unclear which "
        f"value belongs to which row. Reorder it with .loc, or give {name}.to_numpy() to pair by "
        "position."
    )


def finite_floats(values: Any, name: str) -> NDArray[np.float64]:
    """`values` as a float array, which may be the user's own: do not write to it."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries. Drop or fill them.")
    try:
        if np.iscomplexobj(values):
            raise TypeError("it holds complex ones")
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a dense array of real numbers with none missing: {error}."
        ) from error
    if not np.isfinite(array).all():
        rows = np.unique(np.nonzero(~np.isfinite(np.atleast_1d(array)))[0])
        labels = values.index[rows] if isinstance(values, pd.Series | pd.DataFrame) else rows
        raise InputError(
            f"{name} is missing or infinite at {listing(labels)}, which leaves every standard "
            "error undefined. Drop or correct those entries."
        )
    return array
