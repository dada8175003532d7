"""Arrays that are put aside in a temporary file, which has no name and so goes with its owner."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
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


@dataclass(frozen=True)
class RowFile:
    """An array on disk, indexed by rows. A row must be written before it is read."""

    shape: tuple[int, ...]
    scratch: Scratch = field(default_factory=Scratch)
    offset: int = 0

    def __getitem__(self, rows: slice | Ints) -> Floats:
        numbers = range(self.shape[0])[rows] if isinstance(rows, slice) else rows
        values = np.empty((len(numbers), *self.shape[1:]))
        for part, offset in self._placed(rows, values):
            self.scratch.read_into(part, offset)
        return values

    def __setitem__(self, rows: slice | Ints, values: Floats) -> None:
        for part, offset in self._placed(rows, values):
            self.scratch.write(part, offset)

    def _placed(self, rows: slice | Ints, values: Floats) -> Iterable[tuple[Floats, int]]:
        """The rows' values with their offsets. Those of a slice lie in one piece."""
        row_bytes = 8 * prod(self.shape[1:])
        if isinstance(rows, slice):
            return [(values, self.offset + row_bytes * int(rows.start or 0))]
        return zip(values, (self.offset + row_bytes * rows).tolist(), strict=True)


class Shelf:
    """Keeps arrays in memory while they fit, and the rest in one file."""

    def __init__(self, memory_bytes: int) -> None:
        self._room, self._scratch = memory_bytes, Scratch()

    def put(self, values: Floats) -> Floats | RowFile:
        self._room -= values.nbytes
        if self._room >= 0:
            return values
        return RowFile(values.shape, self._scratch, self._scratch.write(values))
