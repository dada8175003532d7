"""Arrays that are put aside in a temporary file, which has no name and so goes with its owner."""

import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_ij.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
# Shared, so that an owner that has written nothing can be pickled.
_LOCK = Lock()


class Scratch:
    """Offsets count bytes. The file is made on first use, and threads may share it."""

    def __init__(self) -> None:
        self._size = 0

    @cached_property
    def file(self) -> Any:
        file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    @contextmanager
    def _alone(self) -> Iterator[None]:
        try:
            with _LOCK:
                yield
        except OSError as error:
            raise InputError(
                f"This needs a temporary file in {tempfile.gettempdir()}, up to the size of the "
                f"log-likelihood: {error.strerror or error}. Set TMPDIR to a folder with room."
            ) from error

    def write(self, values: NDArray[Any], offset: int | None = None) -> int:
        """Write at `offset`, or else at the end, and return where the values start."""
        rest = np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
        with self._alone():
            offset = self._size if offset is None else offset
            self._size = max(self._size, offset + len(rest))
            self.file.seek(offset)
            while rest:
                rest = rest[self.file.write(rest) :]
        return offset

    def read_into(self, values: NDArray[Any], offset: int) -> None:
        rest = values.data.cast("B")
        with self._alone():
            self.file.seek(offset)
            while rest:
                count = self.file.readinto(rest)
                if not count:
                    raise OSError("the file was cut short")
                rest = rest[count:]


class RowFile:
    """A matrix on disk, indexed by rows. A row must be written before it is read."""

    def __init__(self, width: int) -> None:
        self._width, self._scratch = width, Scratch()

    def __getitem__(self, rows: slice | Ints) -> Floats:
        numbers = _numbers(rows)
        values = np.empty((len(numbers), self._width))
        for number, row in zip(numbers, values, strict=True):
            self._scratch.read_into(row, 8 * number * self._width)
        return values

    def __setitem__(self, rows: slice | Ints, values: Floats) -> None:
        for number, row in zip(_numbers(rows), values, strict=True):
            self._scratch.write(row, 8 * number * self._width)


def _numbers(rows: slice | Ints) -> list[int]:
    return list(range(rows.start, rows.stop) if isinstance(rows, slice) else rows.tolist())


@dataclass(frozen=True)
class Spilled:
    offset: int
    shape: tuple[int, ...]


Shelved = Floats | Spilled


class Shelf:
    """Keeps arrays in memory while they fit."""

    def __init__(self, memory_bytes: int) -> None:
        self._room, self._scratch = memory_bytes, Scratch()

    def put(self, values: Floats) -> Shelved:
        self._room -= values.nbytes
        if self._room >= 0:
            return values
        return Spilled(self._scratch.write(values), values.shape)

    def get(self, item: Shelved, rows: slice) -> Floats:
        """Consecutive rows of what was put. Threads may call it once all has been put."""
        if not isinstance(item, Spilled):
            return item[rows]
        start, stop, _ = rows.indices(item.shape[0])
        values = np.empty((stop - start, *item.shape[1:]))
        self._scratch.read_into(values, item.offset + 8 * start * int(np.prod(item.shape[1:])))
        return values
