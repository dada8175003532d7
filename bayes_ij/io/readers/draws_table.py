"""Tables with one row for each draw, as R's posterior package and cmdstanpy write them."""

import csv
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError, listing
from bayes_ij.io.draws import TABLE_ROW
from bayes_ij.io.readers.approximations import check_columns
from bayes_ij.io.readers.arrays import as_numbers
from bayes_ij.io.readers.indexed_columns import (
    LOG_LIK_NAME,
    Columns,
    Variables,
    as_groups,
    doubt_gaps,
    gather,
    note_renumbering,
)
from bayes_ij.io.readers.wide_text import Line, lines_of, parse_lines
from bayes_ij.io.storage.lazy import check_in_memory, guarded, lazy_variable
from bayes_ij.io.stored_fit import Stamp, StoredFit, check_dimension, first_bytes, reading
from bayes_ij.io.tables.cells import open_bytes
from bayes_ij.io.tables.reader import check_numbers, open_parquet, read_table
from bayes_ij.language.names import Name
from bayes_ij.remarks import doubt, note
from bayes_ij.support.boxes import Box, shape_of

_CHAIN = (".chain", "chain", "chain__")
_DRAW = (".iteration", "iter__", ".draw", "draw", "draw__", "iteration")
_LP = ("lp__", "log-posterior")
_LIKE_A_NUMBER = r"[-+\u2212]?[0-9][0-9., ]*([eE][-+]?[0-9]+)?"
_NO_DENSITY = (
    "The log posterior is 0 in every row, as Stan writes it for variational inference. If the "
    "draws are not from MCMC, the results are not standard errors: fit the model with MCMC."
)
_KIND = "a table of draws"
# Larger text files are streamed, which needs them to be plain comma-separated numbers.
STREAMED_BYTES = 256 << 10


def labels_draws(frame: pd.DataFrame) -> bool:
    """Whether a DataFrame says which chain and draw each row is."""
    return any(map(_is_label, [*frame.columns, *frame.index.names]))


def _is_label(name: object) -> bool:
    return str(name).lower() in _CHAIN + _DRAW


def _variables(names: Sequence[str], where: object) -> list[Columns]:
    check_columns(where, names)
    if ".log_weight" in names:
        raise InputError(
            f"{where} holds weighted draws (.log_weight), which are not draws from the posterior. "
            "Resample them first, as posterior::resample_draws does."
        )
    return gather(["" if _is_label(n) or n.startswith("__index_") else n for n in names], where)


def _source(
    variables: Variables,
    labels: dict[str, NDArray[Any]],
    names: Sequence[str],
    rows: pd.Index,
    path: Path | None,
    text: Sequence[str] = (),
) -> StoredFit:
    """`rows` are the table's own numbers or labels for its rows."""
    chain, draw = _chain_and_draw(labels, len(rows))
    for name, values in labels.items():
        if (values is chain or values is draw) and pd.isna(values).any():
            raise InputError(
                f"{path or 'The table'} has missing {name.strip('._')} labels, in the rows "
                f"{listing(rows[pd.isna(values)])}. Fill in the column {name}."
            )
    keys = pd.MultiIndex.from_arrays([chain, draw])
    if not keys.is_unique:
        repeated = [f"({c}, {d})" for c, d in keys[keys.duplicated()].unique()]
        raise InputError(
            f"These (chain, draw) labels are on several rows of {path or 'the table'}: "
            f"{listing(repeated)}. Give one row for each draw, with a column for each variable."
        )
    if text:
        note(f"These columns hold text and are left out: {listing(text)}.")
    if not any(name.lower() in _CHAIN for name in labels):
        note("The table has no .chain column, so its rows are read as one chain.")
    groups = as_groups(variables, chain, draw)
    groups["posterior"].coords[TABLE_ROW] = ("sample", rows.to_numpy())
    lp = next((values for columns, values in variables.items() if columns.name in _LP), None)
    if lp is not None and not np.any(lp.values):
        doubt(_NO_DENSITY)
    note_renumbering(variables)
    paths = (path,) if path else ()
    return StoredFit(groups, "table of draws", paths, check=partial(doubt_gaps, names))


def _text_columns(names: Sequence[str], is_numeric: Sequence[bool]) -> dict[int, bool]:
    """By position, whether each must hold numbers, being of a log-likelihood or a numeric array."""
    text = [i for i, name in enumerate(names) if not is_numeric[i] and not _is_label(name)]
    parts = [Name.of_column(name) for name in names] if text else []
    arrays = {part.variable for part in compress(parts, is_numeric) if part.index}
    arrays |= {part.variable for part in parts if LOG_LIK_NAME.search(part.variable)}
    return {i: bool(parts[i].index) and parts[i].variable in arrays for i in text}


def read_frame(frame: pd.DataFrame, path: Path | None = None) -> StoredFit:
    own_rows = frame.index.to_flat_index()
    frame = _with_label_columns(frame)
    names, text = [str(name) for name in frame.columns], []
    check_columns(path or "The table", names)
    is_numeric = [pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes]
    for position, needed in _text_columns(names, is_numeric).items():
        column = frame.iloc[:, position].infer_objects()
        if needed or column.astype(str).str.fullmatch(_LIKE_A_NUMBER).any():
            check_numbers(path or "the table", column)
        elif not pd.api.types.is_numeric_dtype(column):
            text.append(names[position])
            names[position] = ""

    def read(rows: slice, positions: NDArray[np.intp]) -> NDArray[Any]:
        return frame.iloc[rows, positions].to_numpy(np.float64, na_value=np.nan)

    labels = {n: frame.iloc[:, i].to_numpy() for i, n in enumerate(names) if _is_label(n)}
    variables = _lazily(names, len(frame), read, path or "The table")
    return _source(variables, labels, names, own_rows, path, text)


def labelled_matrix(frame: pd.DataFrame) -> xr.DataArray:
    """A (draw, observation) table whose rows keep their chain and draw labels."""
    frame = _with_label_columns(frame)
    labels = {name: frame[name].to_numpy() for name in frame.columns if _is_label(name)}
    chain, draw = _chain_and_draw(labels, len(frame))
    values = frame.drop(columns=list(labels))
    coords = {"chain": ("sample", chain), "draw": ("sample", draw)}
    cells = xr.Variable(("sample", "observation"), as_numbers(values, "log_lik"))
    matrix = xr.DataArray(guarded("log_lik", cells), coords)
    return matrix.assign_coords(observation=values.columns.to_flat_index())


def _with_label_columns(frame: pd.DataFrame) -> pd.DataFrame:
    levels = [name for name in frame.index.names if _is_label(name) and name not in frame]
    return frame.reset_index(levels) if levels else frame


def _chain_and_draw(labels: dict[str, NDArray[Any]], n_rows: int) -> tuple[NDArray[Any], ...]:
    for name, values in labels.items():
        if values.dtype.kind == "f" and (np.nan_to_num(values) % 1).any():
            raise InputError(
                f"A column named {name} numbers the chains or draws, but this one holds fractions. "
                "If it is a variable, rename it."
            )
    labels = {name.lower(): values for name, values in labels.items()}
    chain = next((labels[name] for name in _CHAIN if name in labels), np.zeros(n_rows, int))
    return chain, next((labels[name] for name in _DRAW if name in labels), np.arange(n_rows))


def _lazily(names: list[str], n_rows: int, read: Callable[..., Any], where: object) -> Variables:
    """`read` gives a (row, column) array, from a slice of rows and the positions of columns."""

    def variable(columns: Columns) -> xr.Variable:
        def read_box(box: Box) -> NDArray[Any]:
            return read(box[0], np.ravel(columns.positions[box[1:]])).reshape(shape_of(box))

        shape = (n_rows, *columns.positions.shape)
        return lazy_variable(columns.name, columns.dims, shape, np.float64, read_box)

    return {columns: variable(columns) for columns in _variables(names, where)}


def read_draws_table(path: Path) -> StoredFit:
    if first_bytes(path).startswith(b"PAR1"):
        return _read_parquet(path)
    streamed = _read_plain_csv(path) if path.stat().st_size > STREAMED_BYTES else None
    return streamed or read_frame(read_table(path), path)


def _read_plain_csv(path: Path) -> StoredFit | None:
    """None if the file needs the forgiving reader, which is slower and holds all of it."""
    with reading(path, _KIND), open_bytes(path) as file:
        lines = (line for line in lines_of(path, file) if not line.text.isspace())
        header = next(lines)
        try:
            names = [n.strip() for n in next(csv.reader([header.text.decode("utf-8-sig")]))]
        except (UnicodeDecodeError, csv.Error):
            return None
        labels = [Columns(n, np.array(i)) for i, n in enumerate(names) if _is_label(n)]
        if not labels and not any(name.endswith("]") for name in names):
            return None
        variables = _variables(names, path)
        # Numbers take about twice the bytes of their names.
        expected = path.stat().st_size // (2 * len(header.text))
        rows: list[int] = []
        try:
            parsed = parse_lines(_noting(lines, rows), names, labels + variables, expected)
        except InputError:
            return None
    values = {label.name: parsed.variables.pop(label).values for label in labels}
    return _source(parsed.variables, values, names, pd.Index(rows), path)


def _noting(lines: Iterator[Line], numbers: list[int]) -> Iterator[Line]:
    """The lines with values, whose empty cells are spelled NA."""
    for line in lines:
        text = line.text
        if b",," in text or text.startswith(b",") or text[-3:].rstrip().endswith(b","):
            if not text.strip(b", \r\n"):
                continue
            text = b",".join(cell or b"NA" for cell in text.strip().split(b",")) + b"\n"
        numbers.append(line.number)
        yield replace(line, text=text)


def _read_parquet(path: Path) -> StoredFit:
    import pyarrow.types as types

    stamp = Stamp.of(path)
    with reading(path, _KIND), open_parquet(path) as file:
        metadata, schema = file.metadata, file.schema_arrow
        check_dimension(path, "draw", metadata.num_rows)
        names, own_rows = schema.names, pd.RangeIndex(1, metadata.num_rows + 1)
        labels = {name: file.read([name]).column(0).to_numpy() for name in filter(_is_label, names)}
        is_number = (types.is_floating, types.is_integer, types.is_boolean)
        is_numeric = [any(test(field.type) for test in is_number) for field in schema]
        text = []
        for position, needed in _text_columns(names, is_numeric).items():
            if needed:
                cells = file.read([names[position]]).column(0).to_pylist()
                check_numbers(path, pd.Series(cells, own_rows, object, names[position]))
            text.append(names[position])
            names[position] = ""

    def read(rows: slice, positions: NDArray[np.intp]) -> NDArray[Any]:
        check_in_memory(path, (metadata.num_rows, len(positions)))
        values = np.empty((len(positions), rows.stop - rows.start))
        with reading(path, _KIND), open_parquet(stamp.path, metadata) as file:
            stamp.check()
            # A few columns at a time, so that Arrow's copy of them stays small.
            for start in range(0, len(positions), 256):
                wanted = [names[position] for position in positions[start : start + 256]]
                table = file.read(wanted)
                for row, name in enumerate(wanted, start):
                    values[row] = table.column(name).to_numpy()[rows]
        return values.T

    return _source(_lazily(names, len(own_rows), read, path), labels, names, own_rows, path, text)
