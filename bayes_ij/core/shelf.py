"""Arrays that are put aside in a scratch file, which has no name and so goes with its owner."""

import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np

from bayes_ij.core.design import Floats, Ints
from bayes_ij.errors import InputError

# Shared, so that a shelf that has spilled nothing can be pickled.
_FILE_LOCK = Lock()


@contextmanager
def _reporting() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"This design needs scratch space in {tempfile.gettempdir()}, up to the size of "
            f"the log-likelihood: {error.strerror or error}. Set TMPDIR to a folder with room."
        ) from error


class _Scratch:
    """Positions count values, not bytes."""

    @cached_property
    def _file(self) -> Any:
        file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def _write(self, position: int, values: Floats) -> None:
        rest = np.ascontiguousarray(values).data.cast("B")
        self._file.seek(8 * position)
        while rest:
            rest = rest[self._file.write(rest) :]

    def _read(self, position: int, into: Floats) -> None:
        rest = into.data.cast("B")
        self._file.seek(8 * position)
        while rest:
            if not (count := self._file.readinto(rest)):
                raise OSError("the scratch file was cut short")
            rest = rest[count:]


class RowFile(_Scratch):
    """A matrix on disk, indexed by rows. A row must be written before it is read."""

    def __init__(self, width: int) -> None:
        self._width = width

    def __getitem__(self, rows: slice | Ints) -> Floats:
        numbers = _numbers(rows)
        values = np.empty((len(numbers), self._width))
        with _reporting():
            for number, row in zip(numbers, values, strict=True):
                self._read(number * self._width, row)
        return values

    def __setitem__(self, rows: slice | Ints, values: Floats) -> None:
        with _reporting():
            for number, row in zip(_numbers(rows), values, strict=True):
                self._write(number * self._width, row)


def _numbers(rows: slice | Ints) -> list[int]:
    return list(range(rows.start, rows.stop) if isinstance(rows, slice) else rows.tolist())


@dataclass(frozen=True)
class Spilled:
    position: int
    shape: tuple[int, ...]


Shelved = Floats | Spilled


class Shelf(_Scratch):
    """Keeps arrays in memory while they fit."""

    def __init__(self, memory_bytes: int) -> None:
        self._room, self._end = memory_bytes, 0

    def put(self, values: Floats) -> Shelved:
        self._room -= values.nbytes
        if self._room >= 0:
            return values
        spilled, self._end = Spilled(self._end, values.shape), self._end + values.size
        with _reporting():
            self._write(spilled.position, values)
        return spilled

    def get(self, item: Shelved, rows: slice) -> Floats:
        """Consecutive rows of what was put. Threads may call it once all has been put."""
        if not isinstance(item, Spilled):
            return item[rows]
        start, stop, _ = rows.indices(item.shape[0])
        values = np.empty((stop - start, *item.shape[1:]))
        with _FILE_LOCK, _reporting():
            self._read(item.position + start * int(np.prod(item.shape[1:])), values)
        return values
