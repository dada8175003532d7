"""Arrays that are put aside in a scratch file."""

from dataclasses import dataclass

import numpy as np

from bayes_ij.core.design import Floats, Ints
from bayes_ij.scratch import Scratch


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
