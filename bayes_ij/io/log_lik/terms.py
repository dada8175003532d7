"""One log-likelihood variable, read as (draw, observation) columns."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from bayes_ij.io.draws import Rows
from bayes_ij.io.storage.lazy import chunks_of, in_memory
from bayes_ij.io.storage.uncompressed import unpacked
from bayes_ij.support.boxes import Box, boxes_of_run, pieces, shape_of, within

# The most values that are read at once in order to be summed.
_SUMMED_VALUES = 4 << 20


@dataclass(frozen=True)
class Term:
    """Dimensions that index neither draws nor observations are summed."""

    name: str
    variable: xr.Variable
    draw_dims: tuple[Hashable, ...]
    observation_dims: tuple[Hashable, ...]
    # The rows to take from the flattened draw dimensions; None takes all, in order.
    rows: Rows | None = None
    # The stored column of each observation, with -1 where it has none and counts as zero.
    columns: Rows | None = None

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.variable.sizes[dim] for dim in self.observation_dims)

    @property
    def size(self) -> int:
        return prod(self.shape) if self.columns is None else len(self.columns)

    @cached_property
    def n_rows(self) -> int:
        return prod(self.variable.sizes[dim] for dim in self.draw_dims)

    @property
    def is_dask(self) -> bool:
        return not in_memory(self.variable) and self.variable.chunks is not None

    @property
    def grain(self) -> int:
        """The shortest run of observations that splits no stored chunk."""
        chunks = dict(zip(self.variable.dims, chunks_of(self.variable), strict=True))
        for position, dim in enumerate(self.observation_dims):
            if chunks[dim] > 1:
                return chunks[dim] * prod(self.shape[position + 1 :])
        return 1

    def unpacked(self) -> "Term":
        return replace(self, variable=unpacked(self.name, self.variable))

    def holding(self, values: Any) -> "Term":
        """With other (row, ...) values in place of its draws."""
        own = {dim: n for dim, n in self.variable.sizes.items() if dim not in self.draw_dims}
        variable = xr.Variable(("draw", *own), values.reshape(len(values), *own.values()))
        return replace(self, variable=variable, draw_dims=("draw",), rows=None)

    def read(self, start: int, stop: int) -> Any:
        """These columns: a view if possible, and a Dask array if the variable is one."""
        if self.columns is None:
            return self._read_stored(start, stop)
        wanted = self.columns[start:stop]
        used = np.sort(wanted[wanted >= 0])
        ends = np.flatnonzero(np.diff(used // max(len(wanted), self.grain))) + 1
        parts = [
            self._read_stored(int(run[0]), int(run[-1]) + 1)[:, run - run[0]]
            for run in np.split(used, ends)
            if len(run)
        ]
        zeros = np.zeros((self.n_rows if self.rows is None else len(self.rows), 1))
        places = np.where(wanted < 0, len(used), np.searchsorted(used, wanted))
        return np.concatenate([*parts, zeros], axis=1)[:, places]

    def _read_stored(self, start: int, stop: int) -> Any:
        parts = [self._read_box(box) for box in boxes_of_run(start, stop, self.shape)]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        if self.rows is not None:
            values = values[self.rows]
        return values if values.dtype in (np.float32, np.float64) else values.astype(np.float64)

    def _read_box(self, observations: Box) -> Any:
        sides = dict(zip(self.observation_dims, observations, strict=True))
        box = tuple(sides.get(dim, slice(0, n)) for dim, n in self.variable.sizes.items())
        kept = [self.variable.dims.index(d) for d in (*self.draw_dims, *self.observation_dims)]
        if len(kept) == len(box):
            values = self._values(box).transpose(kept)
        elif in_memory(self.variable) or self.is_dask:
            values = self._summed(box, kept)
        else:
            values = np.zeros([shape_of(box)[axis] for axis in kept])
            for piece in pieces(box, chunks_of(self.variable), _SUMMED_VALUES):
                place = within(piece, box)
                values[tuple(place[axis] for axis in kept)] += self._summed(piece, kept)
        return values.reshape(self.n_rows, -1)

    def _summed(self, box: Box, kept: list[int]) -> Any:
        summed = [axis for axis in range(len(box)) if axis not in kept]
        values = self._values(box).transpose(kept + summed)
        with np.errstate(invalid="ignore", over="ignore"):
            return values.sum(axis=tuple(range(len(kept), len(box))), dtype=np.float64)

    def _values(self, box: Box) -> Any:
        if in_memory(self.variable):
            return self.variable.values[box]
        return self.variable.data[box] if self.is_dask else self.variable[box].values
