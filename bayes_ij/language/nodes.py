"""A line as a graph of arrays, of which any box of draws and elements can be computed alone.

Values are (draw, *axes), where data have one draw. A box is prepared once, which computes all
that depends on data alone, and is then evaluated a few draws at a time, within the CPU's cache.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.language.axes import Axes, Axis, Places, broadcast, order_like
from bayes_ij.language.names import DRAW_DIMS
from bayes_ij.support import limits
from bayes_ij.support.boxes import Box, pieces, runs, shape_of, whole, within
from bayes_ij.support.threads import threaded_map

Array = NDArray[Any]
# From a run of the box's draws, chain after chain, to their values.
Prepared = Callable[[slice], Array]
_NO_DRAWS = (slice(0, 1), slice(0, 1))
# A block's temporary arrays stay in the CPU's cache.
_BLOCK_VALUES = 1 << 16
_BLOCKS_PER_TASK = 16
_WIDEST = 4096


@dataclass(frozen=True, eq=False)
class Node(ABC):
    axes: Axes

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def whole(self) -> Box:
        return whole(self.shape)

    @property
    def children(self) -> Sequence["Node"]:
        return ()

    @cached_property
    def varies(self) -> bool:
        """Whether it depends on the draws."""
        return any(child.varies for child in self.children)

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def prepare(self, draws: Box, box: Box) -> Prepared:
        evaluate = self._prepare(draws, box)
        if self.varies:
            return evaluate
        values = evaluate(slice(0, 1))
        return lambda rows: values

    def at(self, draws: Box = _NO_DRAWS) -> Array:
        """All elements, at one draw."""
        what = "The number of values in a part of the formula"
        limits.check_limit(what, prod(self.shape), limits.MAX_VALUES_IN_MEMORY, "Index it.")
        with np.errstate(all="ignore"):
            return self.prepare(draws, self.whole)(slice(0, 1))[0, ...]

    @abstractmethod
    def _prepare(self, draws: Box, box: Box) -> Prepared: ...


@dataclass(frozen=True, eq=False)
class Data(Node):
    values: Array
    # As the line spells it; empty for a number.
    name: str = ""

    def _prepare(self, draws: Box, box: Box) -> Prepared:
        return lambda rows: self.values[(None, *box)]


@dataclass(frozen=True, eq=False)
class Parameter(Node):
    # (chain, draw, *axes), perhaps still in its file.
    variable: xr.Variable
    name: str
    varies = True

    def loaded(self) -> "Parameter":
        return replace(self, variable=self.variable.compute().astype(np.float64, copy=False))

    def _prepare(self, draws: Box, box: Box) -> Prepared:
        values = np.asarray(self.variable[(*draws, *box)].values, dtype=np.float64)
        return values.reshape(-1, *shape_of(box)).__getitem__


@dataclass(frozen=True, eq=False)
class Gather(Node):
    """Elements of the source: for each of its axes, positions that broadcast over our own."""

    source: Node
    positions: tuple[Array, ...]

    @property
    def children(self) -> Sequence[Node]:
        return (self.source,)

    def _prepare(self, draws: Box, box: Box) -> Prepared:
        wanted = [np.broadcast_to(each, self.shape)[box] for each in self.positions]
        bounds = tuple(slice(int(each.min()), int(each.max()) + 1) for each in wanted)
        if isinstance(self.source, Parameter) and self.source.variable._in_memory:
            # NumPy would copy a part before taking from it.
            bounds = self.source.whole
        offsets = [each - side.start for each, side in zip(wanted, bounds, strict=True)]
        flat = np.ravel_multi_index(offsets, shape_of(bounds))
        source = self.source.prepare(draws, bounds)
        return lambda rows: source(rows).reshape(-1, prod(shape_of(bounds))).take(flat, axis=1)


@dataclass(frozen=True, eq=False)
class Apply(Node):
    """A function of operands whose leading axes broadcast. Their other axes are taken whole."""

    function: Callable[..., Array]
    operands: tuple[Node, ...]
    places: tuple[Places, ...]
    # How many of our axes, at the end, the function itself makes.
    made: int = 0

    @property
    def children(self) -> Sequence[Node]:
        return self.operands

    def arguments(self, draws: Box, box: Box) -> Callable[[slice], list[Array]]:
        """The operands, each with an axis for each of ours."""
        shared = box[: len(box) - self.made]
        parts = [
            _placed(operand, places, draws, shared)
            for operand, places in zip(self.operands, self.places, strict=True)
        ]
        return lambda rows: [part(rows) for part in parts]

    def _prepare(self, draws: Box, box: Box) -> Prepared:
        arguments = self.arguments(draws, box)
        own: Any = (..., *box[len(box) - self.made :])
        return lambda rows: self.function(*arguments(rows))[own]


def _placed(operand: Node, places: Places, draws: Box, box: Box) -> Prepared:
    count = len(places)
    evaluate = operand.prepare(draws, (*(box[place] for place in places), *operand.whole[count:]))
    order = (0, *(np.argsort(places) + 1), *range(count + 1, len(operand.axes) + 1))
    spread = (slice(None), *(slice(None) if i in places else None for i in range(len(box))))
    return lambda rows: evaluate(rows).transpose(order)[spread]


@dataclass(frozen=True, eq=False)
class Product(Node):
    """The sum over the last axis of `left` and the first of `right`."""

    left: Node
    right: Node

    @property
    def children(self) -> Sequence[Node]:
        return self.left, self.right

    def _prepare(self, draws: Box, box: Box) -> Prepared:
        split, inner = len(self.left.axes) - 1, self.right.shape[0]
        left = self.left.prepare(draws, (*box[:split], slice(0, inner)))
        right = self.right.prepare(draws, (slice(0, inner), *box[split:]))

        def evaluate(rows: slice) -> Array:
            a, b = left(rows), right(rows)
            a, b = a.reshape(len(a), -1, inner), b.reshape(len(b), inner, -1)
            # A design matrix and coefficients make one product for all of the draws.
            values = b[..., 0] @ a[0].T if len(a) == b.shape[2] == 1 else a @ b
            return values.reshape(-1, *shape_of(box))

        return evaluate


def along(values: Array, places: Places, ndim: int) -> Array:
    """An array whose axes lie at these places among `ndim`."""
    spread = tuple(slice(None) if i in places else None for i in range(ndim))
    return values.transpose(np.argsort(places))[(*spread, ...)]


def ordered_like(node: Node, position: int, wanted: Axis, what: str) -> Node:
    """`node`, with one of its axes in the order of the labels of `wanted`."""
    order = order_like(node.axes[position], wanted, what)
    if order is None:
        return node
    positions = [np.arange(size) for size in node.shape]
    positions[position] = order
    axis = Axis(node.axes[position].name, wanted.labels)
    axes = (*node.axes[:position], axis, *node.axes[position + 1 :])
    return Gather(axes, node.loaded() if isinstance(node, Parameter) else node, np.ix_(*positions))


def applied(
    function: Callable[..., Array],
    operands: Sequence[Node],
    what: str,
    ranks: Sequence[int] | None = None,
    made: Axes = (),
) -> Apply:
    """`function` over the operands' broadcast axes, but for the last `ranks` of each."""
    ranks = ranks or [0] * len(operands)
    leading = [n.axes[: len(n.axes) - rank] for n, rank in zip(operands, ranks, strict=True)]
    axes, places = broadcast(leading)
    ordered = []
    for node, own in zip(operands, places, strict=True):
        for position, place in enumerate(own):
            node = ordered_like(node, position, axes[place], what)
        ordered.append(node)
    return Apply((*axes, *made), function, tuple(ordered), tuple(places), len(made))


def evaluated(node: Node, grid: tuple[int, ...]) -> xr.DataArray:
    """All of a formula's values, as (chain, draw, ...) with the labels of its axes."""
    values = Reader(node)(whole((*grid, *node.shape)))
    array = xr.DataArray(values, dims=(*DRAW_DIMS, *(axis.name for axis in node.axes)))
    return array.assign_coords({a.name: a.labels.to_flat_index().rename(a.name) for a in node.axes})


@dataclass(frozen=True)
class Reader:
    """From a box of (chain, draw, *axes) to its values, which ignore the number of threads."""

    line: Node

    def __call__(self, box: Box) -> Array:
        draws, elements = box[:2], box[2:]
        values = np.empty((prod(shape_of(draws)), *shape_of(elements)))
        # Only the first axis is cut.
        for part in pieces(elements, [1], _WIDEST):
            self._fill(values[:, *within(part, elements)], draws, part)
        return values.reshape(shape_of(box))

    def _fill(self, values: Array, draws: Box, elements: Box) -> None:
        with np.errstate(all="ignore"):
            evaluate = self.line.prepare(draws, elements)
        step = max(_BLOCK_VALUES // (values[0].size * self._depth()), 1)

        def fill(task: slice) -> None:
            with np.errstate(all="ignore"):
                for rows in runs(task, step):
                    values[rows] = evaluate(rows)

        list(threaded_map(fill, runs(slice(0, len(values)), step * _BLOCKS_PER_TASK)))

    def _depth(self) -> int:
        """The most values that a part holds for each of the line's own, as categories make."""
        parts = (n for n in self.line.walk() if n.varies)
        return max(1, max((prod(n.shape) for n in parts), default=1) // prod(self.line.shape))
