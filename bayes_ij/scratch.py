"""The one temporary file. It has no name, and so goes with its owner."""

import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_ij.errors import InputError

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
