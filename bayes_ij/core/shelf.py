"""Arrays that are put aside and fetched again: in memory while they fit, then in a scratch file."""

import tempfile
import weakref
from dataclasses import dataclass
from threading import Lock
from typing import IO

import numpy as np

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError


@dataclass(frozen=True)
class Spilled:
    offset: int
    shape: tuple[int, ...]


Shelved = Floats | Spilled
# Shared, so that a shelf that has spilled nothing can be pickled.
_FILE_LOCK = Lock()


class Shelf:
    """The file has no name, so it goes when the shelf or the process does."""

    def __init__(self, memory_bytes: int) -> None:
        self._room = memory_bytes
        self._file: IO[bytes] | None = None

    def put(self, values: Floats) -> Shelved:
        """Threads may call it at once if the shelf has no room in memory."""
        self._room -= values.nbytes
        if self._room >= 0:
            return values
        try:
            with _FILE_LOCK:
                if self._file is None:
                    self._file = tempfile.TemporaryFile()  # noqa: SIM115
                    weakref.finalize(self, self._file.close)
                offset = self._file.seek(0, 2)
                self._file.write(np.ascontiguousarray(values).data)
                self._file.flush()
        except OSError as error:
            raise InputError(
                f"This design needs scratch space in {tempfile.gettempdir()}, up to the size of "
                f"the log-likelihood: {error.strerror or error}. Set TMPDIR to a folder with room."
            ) from error
        return Spilled(offset, values.shape)

    def get(self, item: Shelved, rows: slice) -> Floats:
        """Consecutive rows of what was put. Threads may call it once all has been put."""
        if not isinstance(item, Spilled):
            return item[rows]
        assert self._file is not None
        start, stop, _ = rows.indices(item.shape[0])
        values = np.empty((stop - start, *item.shape[1:]))
        with _FILE_LOCK:
            self._file.seek(item.offset + start * 8 * int(np.prod(item.shape[1:])))
            self._file.readinto(values.data)  # type: ignore[attr-defined]
        return values


@dataclass(frozen=True)
class Putter:
    """Puts from a task's own thread. Sent to another process, it hands the values back instead."""

    shelf: Shelf | None

    def __call__(self, values: Floats) -> Shelved:
        return self.shelf.put(values) if self.shelf else values

    def __reduce__(self) -> tuple[type["Putter"], tuple[None]]:
        return Putter, (None,)
