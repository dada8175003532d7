"""Computing a line for a box of draws and elements, on all cores."""

from dataclasses import dataclass
from math import prod

import numpy as np
import xarray as xr

from bayes_ij.language.labels import DRAW_DIMS
from bayes_ij.language.nodes import Array, Node
from bayes_ij.support.boxes import Box, runs, shape_of
from bayes_ij.support.threads import threaded_map

# A block's temporary arrays stay in the CPU's cache.
_BLOCK_VALUES = 1 << 16
_BLOCKS_PER_TASK = 16
_WIDEST = 4096


def evaluated(node: Node, grid: tuple[int, ...]) -> xr.DataArray:
    """All of a formula's values, as (chain, draw, ...) with the labels of its axes."""
    values = Reader(node)((*(slice(0, size) for size in grid), *node.whole))
    array = xr.DataArray(values, dims=(*DRAW_DIMS, *(axis.name for axis in node.axes)))
    return array.assign_coords({a.name: a.labels.to_flat_index().rename(a.name) for a in node.axes})


@dataclass(frozen=True)
class Reader:
    """From a box of (chain, draw, *axes) to its values, which ignore the number of threads."""

    line: Node

    def __call__(self, box: Box) -> Array:
        draws, elements = box[:2], box[2:]
        values = np.empty((prod(shape_of(draws)), *shape_of(elements)))
        if not elements:
            self._fill(values, draws, elements)
            return values.reshape(shape_of(box))
        first, *others = elements
        for run in runs(first, max(_WIDEST // prod(shape_of(tuple(others))), 1)):
            columns = values[:, run.start - first.start : run.stop - first.start]
            self._fill(columns, draws, (run, *others))
        return values.reshape(shape_of(box))

    def _fill(self, values: Array, draws: Box, elements: Box) -> None:
        with np.errstate(all="ignore"):
            evaluate = self.line.prepare(draws, elements)
        step = max(_BLOCK_VALUES // (values[0].size * self._depth()), 1)

        def fill(task: slice) -> None:
            with np.errstate(all="ignore"):
                for rows in runs(task, step):
                    values[rows] = evaluate(rows)

        tasks = list(runs(slice(0, len(values)), step * _BLOCKS_PER_TASK))
        for _ in threaded_map(fill, tasks):
            pass

    def _depth(self) -> int:
        """The most values that a part holds for each of the line's own, as categories make."""
        parts = (n for n in self.line.walk() if n.varies)
        return max(1, max((prod(n.shape) for n in parts), default=1) // prod(self.line.shape))
