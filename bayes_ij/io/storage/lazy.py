"""xarray variables whose values are read, a box at a time, only when they are asked for."""

from collections.abc import Callable, Hashable, Sequence
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from bayes_ij.errors import InputError
from bayes_ij.support import limits
from bayes_ij.support.boxes import Box, shape_of

Reader = Callable[[Box], NDArray[Any]]


def check_in_memory(name: object, shape: Sequence[int]) -> None:
    limits.check_limit(
        f"The number of values in {name}",
        prod(shape),
        limits.MAX_VALUES_IN_MEMORY,
        "Leave that variable out, or thin the draws.",
    )


def check_known_shape(name: object, shape: Sequence[float]) -> None:
    if any(size != size for size in shape):
        raise InputError(
            f"{name} is a Dask array whose chunk sizes are unknown, as after selecting with a "
            "mask. Call its compute_chunk_sizes() first."
        )


class _BoxArray(BackendArray):
    def __init__(self, name: str, shape: Sequence[int], dtype: DTypeLike, read: Reader) -> None:
        self.name = name
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)
        self.read = read

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._basic)

    def _basic(self, key: tuple[int | slice, ...]) -> NDArray[Any]:
        box: list[slice] = []
        rest: list[int | slice] = []
        for item, size in zip(key, self.shape, strict=True):
            chosen = range(size)[item]
            if isinstance(chosen, range):
                box.append(slice(chosen[0], chosen[-1] + 1) if chosen else slice(0, 0))
                rest.append(slice(None, None, chosen.step))
            else:
                box.append(slice(chosen, chosen + 1))
                rest.append(0)
        shape = shape_of(tuple(box))
        check_in_memory(self.name, shape)
        limits.check_memory(
            f"Reading {self.name}", prod(shape) * self.dtype.itemsize, "Leave it out, or thin it."
        )
        values = self.read(tuple(box)) if all(shape) else np.empty(shape, self.dtype)
        return values[(*rest, ...)]


def lazy_variable(
    name: object,
    dims: Sequence[Hashable],
    shape: Sequence[int],
    dtype: DTypeLike,
    read: Reader,
    chunks: Sequence[int] | None = None,
) -> xr.Variable:
    """A variable backed by `read`. `chunks` is the shape that can only be read whole."""
    data = indexing.LazilyIndexedArray(_BoxArray(str(name), shape, dtype, read))
    encoding = {"preferred_chunks": dict(zip(dims, chunks, strict=True))} if chunks else None
    return xr.Variable(tuple(dims), data, encoding=encoding)


def in_memory(variable: xr.Variable) -> bool:
    return bool(variable._in_memory)


def chunks_of(variable: xr.Variable) -> tuple[int, ...]:
    """The shape in which a variable is stored; ones where any part is as cheap as another."""
    if in_memory(variable):
        return (1,) * variable.ndim
    if variable.chunks is not None:
        return tuple(max(*sizes, 1) for sizes in variable.chunks)
    stored = variable.encoding.get("preferred_chunks", {})
    return tuple(max(1, min(int(np.max(stored.get(d, 1))), n)) for d, n in variable.sizes.items())


def reordered(name: str, variable: xr.Variable, dim: Hashable, order: NDArray[Any]) -> xr.Variable:
    """`variable` taken in `order` along `dim`, with no copy until a box is read."""
    axis = variable.dims.index(dim)
    chunks = chunks_of(variable)

    def read(box: Box) -> NDArray[Any]:
        wanted = order[box[axis]]
        if in_memory(variable):
            key: Any = (*box[:axis], wanted, *box[axis + 1 :])
            return variable.values[key]
        values = np.empty(shape_of(box), variable.dtype)
        width = max(len(wanted), chunks[axis])
        for run in np.unique(wanted // width):
            here = wanted // width == run
            side = slice(int(run * width), int((run + 1) * width))
            part = variable[(*box[:axis], side, *box[axis + 1 :])].values
            values[(*[slice(None)] * axis, here)] = part.take(wanted[here] % width, axis)
        return values

    return lazy_variable(name, variable.dims, variable.shape, variable.dtype, read)
