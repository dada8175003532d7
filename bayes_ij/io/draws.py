"""Which draw each row of a variable is, and pairing rows by their chain and draw labels."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError, counted, listing
from bayes_ij.io.storage.lazy import lazy_variable
from bayes_ij.language.names import DRAW_DIMS
from bayes_ij.support import limits
from bayes_ij.support.boxes import Box

Rows = NDArray[np.intp]
Labelled = xr.Dataset | xr.DataArray
# The coordinate, and after `on_grid` the key in `encoding`, of each draw's row in a table.
TABLE_ROW = "table_row__"
_STACKED = ("sample", "__sample__", "samples")


@dataclass(frozen=True)
class Draws:
    """The dimensions that index draws. A row is a position in them, flattened."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    # Labels along the two dimensions of a grid, or else of each row. None where there are none.
    chain: NDArray[Any] | None = None
    draw: NDArray[Any] | None = None

    @property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def keys(self) -> pd.MultiIndex:
        """The (chain, draw) label of each row."""
        draw = np.arange(self.shape[-1]) if self.draw is None else self.draw
        if len(self.dims) == 2:
            chain = np.arange(self.shape[0]) if self.chain is None else self.chain
            return pd.MultiIndex.from_product([chain, draw])
        chain = np.zeros(self.size, int) if self.chain is None else self.chain
        return pd.MultiIndex.from_arrays([chain, draw])

    @cached_property
    def grid(self) -> Rows:
        """(chain, draw): the row at each place, and -1 past the end of a shorter chain."""
        if len(self.dims) == 2:
            return np.arange(self.size).reshape(self.shape)
        if self.dims == ("draw",) and self.chain is None:
            return np.arange(self.size)[None]
        chain, draw = (pd.factorize(self.keys.get_level_values(i), sort=True)[0] for i in (0, 1))
        order = np.lexsort((draw, chain))
        lengths = np.bincount(chain)
        limits.check_limit(
            "The number of chains times the length of the longest",
            len(lengths) * int(lengths.max()),
            limits.MAX_DRAWS,
            "Check the chain labels.",
        )
        grid = np.full((len(lengths), lengths.max()), -1)
        grid[np.arange(lengths.max()) < lengths[:, None]] = order
        return grid

    @property
    def places(self) -> Rows:
        """Where each row is in the flattened grid."""
        places = np.empty(self.size, np.intp)
        places[self.grid[self.grid >= 0]] = np.flatnonzero(self.grid >= 0)
        return places

    def describe(self) -> str:
        if len(self.shape) == 2:
            return f"{counted(self.shape[0], 'chain')} of {counted(self.shape[1], 'draw')}"
        return counted(self.size, "draw")


def find_draws(data: Labelled, what: str) -> Draws:
    """Recognise (chain, draw), a single chain, or a stacked dimension."""

    def labels(name: str, dim: Hashable) -> NDArray[Any] | None:
        if name not in data.coords or data.coords[name].dims not in ((dim,), ()):
            return None
        return np.broadcast_to(data.coords[name].values, data.sizes[dim])

    sizes = data.sizes
    if "chain" in sizes and "draw" in sizes:
        shape = (sizes["chain"], sizes["draw"])
        draws = Draws(DRAW_DIMS, shape, labels("chain", "chain"), labels("draw", "draw"))
    else:
        stacked = data.coords["draw"].dims if "draw" in data.coords else ()
        dim = next((d for d in ("draw", *stacked, *_STACKED) if d in sizes), None)
        if dim is None:
            raise InputError(
                f"{what} has no draws: its dimensions are ({listing(list(sizes))}). It needs "
                "dimensions named chain and draw, or one named sample."
            )
        draw = labels("draw", dim)
        draw = labels(str(dim), dim) if draw is None else draw
        draws = Draws((dim,), (sizes[dim],), labels("chain", dim), draw)
    if draws.size == 0:
        raise InputError(f"{what} holds no draws. Check that sampling got past the warm-up.")
    limits.check_limit("The number of draws", draws.size, limits.MAX_DRAWS, "Thin the draws.")
    for name, values in zip(DRAW_DIMS, (draws.chain, draws.draw), strict=True):
        if values is not None and pd.isna(values).any():
            raise InputError(f"{what} has missing {name} labels. Give every draw its {name}.")
    return draws


def on_grid(data: xr.Dataset, draws: Draws) -> xr.Dataset:
    """The variables that have draws, as (chain, draw, ...). Nothing is loaded or copied yet."""
    if draws.dims == DRAW_DIMS and all(v.dims[:2] == DRAW_DIMS for v in data.data_vars.values()):
        return data
    variables = {
        name: _on_grid(name, array.variable, draws)
        for name, array in data.data_vars.items()
        if set(draws.dims) <= set(array.dims)
    }
    if draws.dims == DRAW_DIMS:
        return xr.Dataset(variables, data.coords, data.attrs)
    along_draws = [n for n, c in data.coords.items() if draws.dims[0] in c.dims or n in DRAW_DIMS]
    grid = xr.Dataset(variables, data.drop_vars(along_draws).coords, data.attrs)
    chain, draw = (np.asarray(draws.keys.get_level_values(i))[draws.grid] for i in (0, 1))
    longest = draw[np.argmax((draws.grid >= 0).sum(axis=1))]
    # Chains that label their draws differently have no common coordinate.
    shared = {"draw": longest} if ((draw == longest) | (draws.grid < 0)).all() else {}
    grid = grid.assign_coords(chain=chain[:, 0], **shared)
    if TABLE_ROW in data.coords:
        grid.encoding = {TABLE_ROW: data[TABLE_ROW].values[draws.grid]}
    return grid


def _on_grid(name: Hashable, variable: xr.Variable, draws: Draws) -> xr.Variable:
    if variable.dims[:2] == DRAW_DIMS:
        return variable
    others = [dim for dim in variable.dims if dim not in draws.dims]
    padded = bool((draws.grid < 0).any())
    dtype = np.dtype(float) if padded and variable.dtype.kind in "biu" else variable.dtype

    def read(box: Box) -> NDArray[Any]:
        part = variable.isel(dict(zip(others, box[2:], strict=True))).compute()
        values = part.transpose(*draws.dims, *others).values
        rows = draws.grid[box[:2]]
        taken = values[np.unravel_index(np.maximum(rows, 0), draws.shape)].astype(dtype, copy=False)
        if padded and dtype.kind in "fc":
            taken[rows < 0] = np.nan
        return taken

    shape = (*draws.grid.shape, *(variable.sizes[dim] for dim in others))
    return lazy_variable(name, (*DRAW_DIMS, *others), shape, dtype, read)


def pair(posterior: Draws, other: Draws, name: str) -> Rows:
    """For each row of the posterior, the row of `other` that has the same labels."""
    levels = ((posterior.chain, other.chain), (posterior.draw, other.draw))
    if posterior.shape == other.shape:
        _check_order_is_plain(posterior, other, name)
        if all(a is None or b is None or np.array_equal(a, b) for a, b in levels):
            return np.arange(posterior.size)
    if posterior.draw is None or other.draw is None:
        if posterior.shape != other.shape:
            raise InputError(
                f"The posterior has {posterior.describe()} and {name} has {other.describe()}, with "
                "no draw labels to pair them by. Each draw needs its own log-likelihood: give "
                "both the same chains and draws, in the same order."
            )
        labelled = posterior.draw if other.draw is None else other.draw
        posterior, other = (Draws(d.dims, d.shape, d.chain, labelled) for d in (posterior, other))
    for what, keys in (("the posterior", posterior.keys), (name, other.keys)):
        if not keys.is_unique:
            raise InputError(
                f"These (chain, draw) labels occur more than once in {what}, so draws cannot be "
                f"paired with their log-likelihood: {listing(keys[keys.duplicated()])}. Number the "
                "chains and draws uniquely, and alike in both."
            )
    rows = other.keys.get_indexer(posterior.keys)
    unpaired = rows < 0
    if unpaired.any():
        raise InputError(
            f"{name} has no values for {int(unpaired.sum()):,} of the posterior's "
            f"{counted(posterior.size, 'draw')}, by (chain, draw) label: "
            f"{listing(posterior.keys[unpaired])}. Its own labels start {listing(other.keys[:3])}. "
            "Each draw needs its own log-likelihood: select the same draws in both groups, as "
            "fit.sel(draw=...) does, or compute the log-likelihood again."
        )
    return np.asarray(rows, dtype=np.intp)


def _check_order_is_plain(posterior: Draws, other: Draws, name: str) -> None:
    """Rows without labels are paired by position, unless their partners have been reordered."""
    for labelled, bare in ((posterior, other), (other, posterior)):
        if len(labelled.dims) == 1:
            lone = [labelled.keys] if bare.draw is None and labelled.draw is not None else []
        else:
            levels = ((labelled.chain, bare.chain), (labelled.draw, bare.draw))
            lone = [pd.Index(a) for a, b in levels if a is not None and b is None]
        if not all(labels.is_monotonic_increasing for labels in lone):
            raise InputError(
                f"Of the posterior and {name}, one has no chain or draw labels and the other has "
                "them out of order, so it is unclear how to pair the draws. Label both, or, if "
                "they are in the same order, give the log-likelihood as a plain array."
            )


def padding(posterior: xr.Dataset) -> NDArray[np.bool_] | None:
    """(chain, draw): where a chain has not begun or has ended, and every variable is NaN."""
    if posterior.sizes["chain"] == 1:
        return None
    floats = [v for v in posterior.data_vars.values() if v.dtype.kind == "f" and v.size]
    empty = None
    for array in sorted(floats, key=lambda array: array.size):
        missing = np.isnan(array.variable[(..., *[0] * (array.ndim - 2))].values)
        empty = missing if empty is None else empty & missing
        if not empty.any():
            return None
    if empty is None or empty.all(axis=1).any():
        return None
    leading = np.logical_and.accumulate(empty, axis=1)
    return leading | np.logical_and.accumulate(empty[:, ::-1], axis=1)[:, ::-1]
