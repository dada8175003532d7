"""Calling a user's `fit(weights, seed)`, and naming the numbers that it returns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, listing
from bayes_ij.language.labels import label_texts
from bayes_ij.language.names import Variable
from bayes_ij.support.limits import MAX_QUANTITIES, check_limit

Weights = NDArray[np.int64]
FitFunction = Callable[[Weights, int], Any]
# Only the stratified jackknife gives fractions.
WeightMaker = Callable[[], Any]


def call_fit(fit: FitFunction, weights: WeightMaker, seed: int) -> dict[str, Any]:
    """One task. The weights are made where it runs, which saves sending them."""
    returned = fit(weights(), seed)
    doubts = getattr(returned, "attrs", {}).get("warnings", ())
    doubts = [doubts] if isinstance(doubts, str) else list(map(str, doubts))
    return {"estimates": named_estimates(returned), "warnings": doubts}


def named_estimates(returned: Any) -> pd.Series:
    """Finite numbers, labelled as ArviZ labels them. Unnamed ones are numbered from 0."""
    if isinstance(returned, Mapping):
        parts = [_labelled(str(name), value) for name, value in returned.items()]
        estimates = pd.concat(parts) if parts else pd.Series([])
    elif isinstance(returned, pd.Series) and not isinstance(returned.index, pd.RangeIndex):
        estimates = pd.Series(_numbers(returned), index=label_texts(returned.index))
    else:
        estimates = pd.Series(_numbers(returned).ravel())
    if estimates.empty:
        raise InputError("fit returned no estimates. Return at least one number.")
    check_limit("The number of estimates", len(estimates), MAX_QUANTITIES, "Return fewer.")
    if estimates.index.has_duplicates:
        repeated = estimates.index[estimates.index.duplicated()].unique()
        raise InputError(f"fit returned these names twice: {listing(repeated)}. Rename them.")
    wrong = ~np.isfinite(estimates)
    if wrong.any():
        raise InputError(f"These estimates are not finite: {listing(estimates.index[wrong])}.")
    return estimates


def indexed_labels(name: str, *axes: Any) -> pd.Index:
    """Labels such as `beta[3, yes]`, as `ij` writes them. With no axes, the name alone."""
    labels = {str(at): pd.Index(axis, tupleize_cols=False) for at, axis in enumerate(axes)}
    return pd.Index(Variable(name, labels).row_names())


def _numbers(value: Any) -> Floats:
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(value):
            raise TypeError
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"fit returned a {type(value).__name__} that is not made of real numbers. Return the "
            "estimates, such as posterior means, as a number, an array, a dict or a Series."
        ) from error


def _labelled(name: str, value: Any) -> pd.Series:
    numbers = _numbers(value)
    if hasattr(value, "dims"):
        axes = [value.get_index(dim) for dim in value.dims]
    else:
        axes = getattr(value, "axes", list(map(range, numbers.shape)))
    return pd.Series(numbers.ravel(), index=indexed_labels(name, *axes))
