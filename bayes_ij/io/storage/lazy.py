"""xarray variables that are read a box at a time, and refused if nobody wrote their values.

netCDF-C leaves a default in them and no attribute that says so. xarray takes it for a number, so
it also reaches fits in memory and files that were converted.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from math import prod
from typing import Any, NoReturn

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from bayes_ij.errors import InputError
from bayes_ij.language.names import ANY_DRAW_DIMS
from bayes_ij.support import limits
from bayes_ij.support.boxes import Box, shape_of

Reader = Callable[[Box], NDArray[Any]]

# NC_FILL_* of netcdf.h.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {
    **{"i1": -127, "i2": -32767, "i4": -2147483647, "i8": -9223372036854775806},
    **{"u1": 255, "u2": 65535, "u4": 4294967295, "u8": 18446744073709551614},
}
_SEARCHED_WHOLE = 1 << 18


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


def refuse_unwritten(name: str, sign: str, *_: Any) -> NoReturn:
    raise InputError(
        f"Values of {name} were never written ({sign}), as happens when a run or its saving is "
        "interrupted. Save the fit again, or select the draws that were completed."
    )


def guarded(name: str, variable: xr.Variable) -> xr.Variable:
    """`variable`, or one like it that is refused if a default fill value is read from it."""
    check_known_shape(name, variable.shape)
    if variable.dtype.kind not in "fiu" or not variable.size:
        return variable
    check = partial(_checked, name, variable.dims)
    if in_memory(variable):
        with suppress(InputError):
            check(variable.values)
            return variable
    elif variable.chunks is not None:
        return variable.copy(data=variable.data.map_blocks(check, meta=np.empty(0, variable.dtype)))
    read = partial(_read_checked, name, variable)
    result = lazy_variable(name, variable.dims, variable.shape, variable.dtype, read)
    result.attrs, result.encoding = variable.attrs, variable.encoding
    return result


def guarded_group(group: str, data: xr.Dataset) -> xr.Dataset:
    """`data` with every variable and coordinate `guarded`."""
    changed, indexed = {}, set(data.xindexes)
    for name, variable in data.variables.items():
        path = f"{group}/{name}".lstrip("/")
        if name not in indexed:
            checked = guarded(path, variable)
            if checked is not variable:
                changed[name] = checked
        elif variable.dtype.kind in "fiu":
            _checked(path, (), variable.values)
    return data.assign(changed) if changed else data


def _read_checked(name: str, variable: xr.Variable, box: Box) -> NDArray[Any]:
    return _checked(name, variable.dims, variable[box].values)


def _checked(name: str, dims: Sequence[Hashable], values: NDArray[Any]) -> NDArray[Any]:
    parts = [values]
    if values.size > _SEARCHED_WHOLE and any(dim in ANY_DRAW_DIMS for dim in dims):
        # Only values that are the same in all draws could pass unseen: any others give errors
        # near 1e36. So one draw of all elements, and one element of all draws, are enough.
        parts = [
            values[tuple(-1 if (dim in ANY_DRAW_DIMS) == side else slice(None) for dim in dims)]
            for side in (True, False)
        ]
    for part in parts:
        fill = _fill_among(np.asarray(part))
        if fill is not None:
            refuse_unwritten(name, f"they hold NetCDF's fill value, {fill}")
    return values


def _fill_among(values: NDArray[Any]) -> str | None:
    if values.dtype.kind == "f":
        if values.itemsize < 4:
            return None
        # Written as text, it has lost digits.
        near = (values > _FLOAT_FILL * (1 - 1e-4)) & (values < _FLOAT_FILL * (1 + 1e-4))
        return f"{_FLOAT_FILL:.3g}" if near.any() else None
    fill = _INTEGER_FILLS[f"{values.dtype.kind}{values.itemsize}"]
    is_fill = values == fill
    if not is_fill.any():
        return None
    # Narrow integers can honestly reach it, and then have other values in that part of the range.
    if values.itemsize <= 2 and (np.abs(values[~is_fill].astype(int) - fill) < abs(fill) / 4).any():
        return None
    return str(fill)
