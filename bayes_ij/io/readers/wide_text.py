"""Comma-separated numbers in very many columns, parsed on all cores and in bounded memory."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import pyarrow.csv
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError, counted, listing
from bayes_ij.io.readers.indexed_columns import Columns, Variables, doubt_gaps
from bayes_ij.io.storage.disk import c_strides, read_scratch
from bayes_ij.io.storage.lazy import check_in_memory, lazy_variable
from bayes_ij.remarks import doubt
from bayes_ij.scratch import Scratch
from bayes_ij.support import limits
from bayes_ij.support.progress import progress
from bayes_ij.support.threads import thread_count, threaded_map

BLOCK_BYTES = 2 << 20
# Variables with this many columns go to a temporary file once they fill this much memory.
WIDE = 256
HELD_BYTES = 32 << 20
_MAX_LINE_BYTES = 1 << 30
# Draws that span fewer steps of their last digit get over about 1% of their variance from it.
_FEWEST_STEPS = 20
_OTHER_SPELLINGS = [
    (re.compile(rb"1\.#INF0*"), b"inf"),
    (re.compile(rb"1\.#(IND|[QS]NAN)0*|\bNA\b"), b"nan"),
]


@dataclass(frozen=True)
class Line:
    path: Path
    number: int
    text: bytes


def lines_of(path: Path, file: Any) -> Iterator[Line]:
    # Splitting a line into its names or numbers takes several copies of it.
    longest = min(_MAX_LINE_BYTES, max(limits.usable_memory() // 8, 1 << 20))
    for number, text in enumerate(iter(partial(file.readline, longest + 1), b""), start=1):
        if len(text) > longest:
            why = "" if longest == _MAX_LINE_BYTES else " that the memory here allows"
            raise InputError(
                f"Line {number} of {path} is past the limit of {longest:,} bytes{why}. Check that "
                "the file is sound, and save so wide a fit as NetCDF."
            )
        yield Line(path, number, text)


def _numbers(text: bytes) -> NDArray[np.float64]:
    # One long column parses several times faster than many short ones.
    table = pyarrow.csv.read_csv(
        pyarrow.py_buffer(text.replace(b",", b"\n")),
        pyarrow.csv.ReadOptions(column_names=["value"], use_threads=False),
        pyarrow.csv.ParseOptions(ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(column_types={"value": pyarrow.float64()}, null_values=[]),
        memory_pool=pyarrow.system_memory_pool(),
    )
    chunks = table.column(0).chunks
    return np.concatenate([np.frombuffer(c.buffers()[1], np.float64, len(c)) for c in chunks])


def _parse_line(line: Line, names: Sequence[str]) -> NDArray[np.float64]:
    """The slow way, which knows rare spellings and can say what is wrong."""
    text = line.text.strip()
    for spelling, plain in _OTHER_SPELLINGS:
        text = spelling.sub(plain, text)
    cells = text.split(b",")
    if len(cells) != len(names):
        raise InputError(
            f"Line {line.number} of {line.path} has {len(cells):,} values for {len(names):,} "
            "columns. The file is damaged: copy it again, or run the sampler again."
        )
    with suppress(ValueError):
        return _numbers(text + b"\n").reshape(len(names))
    values = []
    for name, cell in zip(names, cells, strict=True):
        try:
            values.append(float(cell))
        except ValueError:
            raise InputError(
                f"Line {line.number} of {line.path} has {cell[:40].decode(errors='replace')!r} in "
                f"the column {name}, which is not a number. Correct it, or write the file again."
            ) from None
    return np.array(values)


def _parse(lines: list[Line], names: Sequence[str]) -> NDArray[np.float64]:
    commas = (np.count_nonzero(np.frombuffer(line.text, np.uint8) == ord(",")) for line in lines)
    if all(count == len(names) - 1 for count in commas):
        with suppress(ValueError):
            return _numbers(b"".join(line.text for line in lines)).reshape(len(lines), len(names))
    return np.array([_parse_line(line, names) for line in lines])


def _blocks(lines: Iterable[Line]) -> Iterator[list[Line]]:
    block: list[Line] = []
    size = 0
    for line in lines:
        block.append(line)
        size += len(line.text)
        if size >= BLOCK_BYTES:
            yield block
            block, size = [], 0
    if block:
        yield block


class _Matrix:
    """Rows of some variables, each variable's columns together and in C order."""

    def __init__(self, variables: Sequence[Columns], may_spill: bool) -> None:
        self.variables = variables
        self.order = np.concatenate([np.empty(0, int), *(v.positions.ravel() for v in variables)])
        self._may_spill = may_spill
        self._held: list[NDArray[np.float64]] = []
        self._scratch: Scratch | None = None
        self.n_rows = 0

    def append(self, rows: NDArray[np.float64]) -> None:
        self.n_rows += len(rows)
        self._held.append(rows)
        if self._may_spill and 8 * self.n_rows * len(self.order) > HELD_BYTES:
            self._scratch = self._scratch or Scratch()
            while self._held:
                self._scratch.write(self._held.pop(0))
        else:
            check_in_memory("the draws", (self.n_rows, len(self.order)))

    def as_variables(self) -> Iterator[tuple[Columns, xr.Variable]]:
        held = np.concatenate(self._held) if self._held else np.empty((0, len(self.order)))
        self._held, start = [], 0
        for columns in self.variables:
            dims, shape = columns.dims, (self.n_rows, *columns.positions.shape)
            stop = start + columns.positions.size
            if self._scratch is None:
                yield columns, xr.Variable(dims, held[:, start:stop].reshape(shape))
            else:
                strides = [8 * len(self.order), *c_strides(shape[1:], np.float64)]
                read = partial(read_scratch, self._scratch, 8 * start, strides, np.float64)
                yield columns, lazy_variable(columns.name, dims, shape, np.float64, read)
            start = stop


@dataclass(frozen=True)
class Parsed:
    names: Sequence[str]
    variables: Variables
    # The smallest and the largest value of each of the file's columns.
    low: NDArray[np.float64]
    high: NDArray[np.float64]

    def check(self, digits: int | None, fix: str, log_lik: list[str]) -> None:
        """Doubt gaps in the log-likelihood, and too few significant digits."""
        doubt_gaps(self.names, log_lik)
        if digits and (coarse := self._coarsely_rounded(digits, log_lik)):
            doubt(
                f"The sampler printed {counted(digits, 'significant digit')}, too few for the "
                f"spread of {listing(coarse)}, so rounding distorts the result. {fix}"
            )

    @np.errstate(all="ignore")
    def _coarsely_rounded(self, digits: int, log_lik: list[str]) -> list[str]:
        """The variables whose spread is too small for the significant digits that were printed."""
        size = np.maximum(np.abs(self.low), np.abs(self.high))
        step = np.nan_to_num(10.0 ** (np.floor(np.log10(size)) + 1 - digits), posinf=0)
        span = np.nan_to_num(self.high - self.low, posinf=0)
        coarse = []
        for columns in self.variables:
            steps, spans = step[columns.positions], span[columns.positions]
            if columns.name in log_lik or columns.positions.size >= WIDE:
                is_coarse = np.sum(spans**2) < np.sum((_FEWEST_STEPS * steps) ** 2)
                is_coarse &= columns.name in log_lik or spans.any()
            else:
                # A small constant is a constant; a large one may be a spread that was rounded away.
                is_coarse = ((spans < _FEWEST_STEPS * steps) & ((spans > 0) | (steps >= 1))).any()
            coarse += [columns.name] if is_coarse else []
        return coarse


def parse_lines(
    lines: Iterable[Line], names: Sequence[str], variables: Sequence[Columns], expected_rows: int
) -> Parsed:
    """Read every line once. `expected_rows` only sizes the progress bar."""
    narrow = _Matrix([v for v in variables if v.positions.size < WIDE], may_spill=False)
    wide = _Matrix([v for v in variables if v.positions.size >= WIDE], may_spill=True)
    low, high = np.full(len(names), np.nan), np.full(len(names), np.nan)

    def parse(block: list[Line]) -> tuple[Any, ...]:
        rows = _parse(block, names)
        extremes = np.fmin.reduce(rows), np.fmax.reduce(rows)
        return *extremes, rows.take(narrow.order, 1), rows.take(wide.order, 1)

    blocks = _blocks(progress(lines, expected_rows, "Reading draws"))
    while batch := list(islice(blocks, 4 * thread_count())):
        for least, most, narrow_rows, wide_rows in threaded_map(parse, batch):
            low, high = np.fmin(low, least), np.fmax(high, most)
            narrow.append(narrow_rows)
            wide.append(wide_rows)
    read = dict([*narrow.as_variables(), *wide.as_variables()])
    return Parsed(names, {columns: read[columns] for columns in variables}, low, high)


def check_twins(chains: Iterable[tuple[Path, bytes]]) -> None:
    """Refuse files whose draws have the same fingerprint."""
    seen: dict[bytes, Path] = {}
    for path, fingerprint in chains:
        if fingerprint in seen:
            raise InputError(
                f"{seen[fingerprint]} and {path} hold the same draws, which would understate Monte "
                "Carlo error. Leave one out; run each chain with its own id or seed."
            )
        seen[fingerprint] = path
