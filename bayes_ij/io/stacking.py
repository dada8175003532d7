"""Values for the observations of several variables, whose order need not be the user's."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice, permutations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.io.fit import Observations
from bayes_ij.io.log_lik.layouts import has_labels, index_of

# Options whose values count. Of the others it only matters which observations share one.
_NUMERIC = ("freq_weights", "time")
_MOST_ORDERS = 120


def stacked_order(given: pd.Index, layouts: Sequence[xr.DataArray]) -> NDArray[np.intp] | None:
    """Where each stacked observation is among the `given` labels, if its own label says so."""
    if not given.is_unique or any(layout.ndim != 1 for layout in layouts):
        return None
    indexes = [index_of(layout, layout.dims[0]) for layout in layouts]
    if any(index.nlevels != given.nlevels for index in indexes):
        return None
    order = np.concatenate([given.get_indexer(index) for index in indexes])
    # Variables without labels all count from 0, which does not make their rows the same.
    distinct = len(np.unique(order)) == len(order)
    is_labelled = distinct or all(has_labels(layout, layout.dims[0]) for layout in layouts)
    return order if is_labelled and (order >= 0).all() else None


def order_doubt(observations: Observations, values: Any, what: str) -> str | None:
    """A doubt if `values`, given by position, would mean something else in another order."""
    if observations.guessed_order is None or np.shape(values) != (len(observations.labels),):
        return None
    sizes = [layout.size for layout in observations.layouts]
    if len(sizes) > 1 and not _order_matters(pd.factorize(pd.Series(values))[0], sizes, what):
        return None
    how = "stacked" if len(sizes) > 1 else "summed, but list their rows in different orders,"
    return (
        f"{what} is matched by position, so the errors are wrong unless its rows follow the order "
        f"of the log-likelihoods. These are {how} and {observations.guessed_order}"
    )


def _order_matters(codes: NDArray[np.intp], sizes: list[int], what: str) -> bool:
    for order in _other_orders(len(sizes)):
        ends = np.cumsum([sizes[part] for part in order])
        pieces = dict(zip(order, np.split(codes, ends[:-1]), strict=True))
        moved = np.concatenate([pieces[part] for part in range(len(sizes))])
        if not np.array_equal(codes, moved if what in _NUMERIC else pd.factorize(moved)[0]):
            return True
    return False


def _other_orders(count: int) -> Iterator[Sequence[int]]:
    """All of them for a few variables. For many, also some that move the first ones."""
    parts = list(range(count))
    far = [parts[::-1], parts[1:] + parts[:1], [1, 0, *parts[2:]]]
    return chain(far, islice(permutations(parts), 1, _MOST_ORDERS))
