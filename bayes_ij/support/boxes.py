"""Boxes: rectangular parts of an array, as one slice for each axis."""

from collections.abc import Iterator, Sequence
from itertools import product
from math import prod

Box = tuple[slice, ...]


def whole(shape: Sequence[int]) -> Box:
    return tuple(slice(0, size) for size in shape)


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(side.stop - side.start for side in box)


def within(inner: Box, outer: Box) -> Box:
    """`inner`, counted from the corner of `outer`."""
    return tuple(
        slice(side.start - frame.start, side.stop - frame.start)
        for side, frame in zip(inner, outer, strict=True)
    )


def runs(side: slice, step: int) -> list[slice]:
    """`side` cut at the multiples of `step`."""
    starts = range(side.start - side.start % step, side.stop, step)
    return [slice(max(start, side.start), min(start + step, side.stop)) for start in starts]


def cells(box: Box, steps: Sequence[int]) -> Iterator[Box]:
    """`box` cut along a grid."""
    return product(*map(runs, box, steps))


def pieces(box: Box, chunks: Sequence[int], max_values: int) -> Iterator[Box]:
    """`box` cut between chunks, outer axes first, into pieces of `max_values` or one chunk."""
    sizes = list(shape_of(box))
    steps = [max(side.stop, 1) for side in box]
    for axis, chunk in enumerate(chunks):
        if prod(sizes) <= max_values:
            break
        fitting = max_values // (prod(sizes) // sizes[axis])
        steps[axis] = max(fitting // chunk, 1) * chunk
        sizes[axis] = min(sizes[axis], steps[axis])
    return cells(box, steps)


def boxes_of_run(start: int, stop: int, shape: Sequence[int]) -> Iterator[Box]:
    """The boxes that hold the positions start:stop of a flattened array, in order."""
    if not shape:
        yield ()
        return
    inner = prod(shape[1:])
    while start < stop:
        row, offset = divmod(start, inner)
        if offset == 0 and stop - start >= inner:
            count = (stop - start) // inner
            yield (slice(row, row + count), *whole(shape[1:]))
            start += count * inner
        else:
            end = min(inner, offset + stop - start)
            for rest in boxes_of_run(offset, end, shape[1:]):
                yield (slice(row, row + 1), *rest)
            start += end - offset
