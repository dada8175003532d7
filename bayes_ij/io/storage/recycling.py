"""Using memory again from tile to tile, since the system is slow to hand out cleared pages."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

# glibc always returns blocks of 32 MiB to the system.
_LARGEST_KEPT_BLOCK = 30 << 20
Spares = list[NDArray[np.uint8]]
# xarray stands between a window and its reader, and passes on no `out`.
_SPARES: ContextVar[Spares | None] = ContextVar("spares", default=None)


def keep_freed_memory(tile_bytes: int) -> None:
    """Once glibc has freed a block, it keeps twice as much for reuse. This one is never touched."""
    np.empty(min(tile_bytes, _LARGEST_KEPT_BLOCK), np.uint8)


@contextmanager
def recycling(spares: Spares) -> Iterator[None]:
    """`empty` takes its memory from `spares`, to which it returns once nothing views it."""
    token = _SPARES.set(spares)
    try:
        yield
    finally:
        _SPARES.reset(token)


def empty(shape: Sequence[int], dtype: DTypeLike) -> NDArray[Any]:
    spares, count = _SPARES.get(), prod(shape)
    if spares is None:
        return np.empty(shape, dtype)
    size = count * np.dtype(dtype).itemsize
    if spares and len(spares[-1]) < size:
        spares.pop()
        return empty(shape, dtype)
    memory = spares.pop() if spares else np.empty(size, np.uint8)
    # Through the memoryview, every later view has this array as its base, and keeps it alive.
    values = np.frombuffer(memory.data, dtype, count)
    weakref.finalize(values, spares.append, memory)
    return values.reshape(shape)
