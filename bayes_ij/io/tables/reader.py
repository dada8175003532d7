"""The one reader of tables as people save them: text, xlsx, Parquet, Stata, SAS and SPSS."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_ij.errors import InputError, counted, listing, unknown_name, warn
from bayes_ij.io.storage.lazy import check_in_memory
from bayes_ij.io.stored_fit import first_bytes, reading
from bayes_ij.io.tables.cells import (
    Row,
    Sheet,
    as_labels,
    as_number,
    as_values,
    decimal_marks,
    read_text,
    read_workbook,
    refuse_r_data,
)
from bayes_ij.language.names import check_distinct
from bayes_ij.support import limits
from bayes_ij.support.extras import require
from bayes_ij.support.files import PathLike

_ROWS_SEARCHED_FOR_HEADER = 50
_CELLS_SEARCHED_FOR_MARKS = 20_000
# How the files of statistical packages start, and pyreadstat's function for each.
_PACKAGES = {
    b"<stata_dta>": "read_dta",
    b"HEADER RECORD*******LIB": "read_xport",
    bytes(12) + b"\xc2\xea\x81\x60": "read_sas7bdat",
    b"$FL2": "read_sav",
    b"$FL3": "read_sav",
}


def read_table(
    path: PathLike, *, columns: Collection[str] | None = None, labels: Collection[str] = ()
) -> pd.DataFrame:
    """A table whose index holds the file's own row numbers.

    A column is numeric if all of its cells are unambiguous numbers, and otherwise text; missing
    cells are NaN. `columns` keeps only those. Columns in `labels` are read by their spelling, so
    that 1.1 and 1.10 stay apart. Codes such as 007 always are.
    """
    path = Path(path).expanduser()
    expected = [*(columns or ()), *labels]
    start = first_bytes(path)
    with reading(path, "a table"):
        if start.startswith(b"PAR1"):
            return _read_parquet(path, columns)
        if function := _package_reader(path, start):
            return _read_package_file(path, function, columns)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
        refuse_r_data(path)
        is_workbook = start.startswith(b"PK\x03\x04")
        sheet = _choose(path, read_workbook(path), expected) if is_workbook else read_text(path)
    with limits.within_memory(f"Reading {path}", "Save it as Parquet."):
        names, rows = _split_header(path, sheet.rows, expected)
        sample = islice(chain.from_iterable(cells for _, cells in rows), _CELLS_SEARCHED_FOR_MARKS)
        marks = decimal_marks(sample, sheet.delimiter)
        table = {}
        for name, position in _positions(path, names, columns).items():
            cells = [row[position] if position < len(row) else "" for _, row in rows]
            if sheet.encoding_guessed:
                _warn_of_guess(path, cells)
            table[name] = (
                as_labels(name, cells) if name in labels else as_values(name, cells, marks)
            )
        return pd.DataFrame(table).set_axis(pd.Index([number for number, _ in rows], name="row"))


def check_numbers(where: object, values: pd.Series) -> None:
    """Refuse a column that was left as text, and name the cells that are the cause."""
    if pd.api.types.is_numeric_dtype(values):
        return
    present = values.dropna()
    wrong = present[pd.to_numeric(present, errors="coerce").isna()]
    cells = [f"{cell!r} in row {row}" for row, cell in (wrong if len(wrong) else present).items()]
    raise InputError(
        f"The column {values.name} of {where} must hold numbers, but these are unreadable or "
        f"ambiguous: {listing(cells)}. Write them plainly, as in 1500 or 1.5."
    )


def _warn_of_guess(path: Path, cells: list[str]) -> None:
    if example := next((cell for cell in cells if not cell.isascii()), None):
        warn(
            f"{path} is not UTF-8, so it is read as Windows-1252. If labels such as {example!r} "
            "look wrong, save it as UTF-8."
        )


def _positions(path: Path, names: list[str], wanted: Iterable[str] | None) -> dict[str, int]:
    known = {name: position for position, name in enumerate(names)}
    chosen = dict.fromkeys(filter(None, names) if wanted is None else wanted)
    for name in chosen:
        if name not in known:
            raise unknown_name(f"column in {path}", name, filter(None, known))
    check_distinct(path, "columns", (name for name in names if name in chosen))
    return {name: known[name] for name in chosen}


def _choose(path: Path, sheets: dict[str, Sheet], expected: list[str]) -> Sheet:
    named = [n for n, s in sheets.items() if _row_naming(s.rows, expected) is not None]
    tables = [n for n, s in sheets.items() if sum(len(cells) > 1 for _, cells in s.rows) > 1]
    candidates = named or tables or list(sheets)[:1]
    if len(candidates) > 1:
        raise InputError(
            f"{path} has several sheets that could hold the table: {listing(candidates)}. Save the "
            "right one as a file of its own."
        )
    return sheets[candidates[0]] if candidates else Sheet([])


def _row_naming(rows: list[Row], names: list[str]) -> int | None:
    """The row near the top that holds these names; the widest, since a title may hold one too."""
    top = rows[:_ROWS_SEARCHED_FOR_HEADER]
    found = [i for i, (_, cells) in enumerate(top) if names and set(names) <= set(cells)]
    return max(found, key=lambda i: len(top[i][1]), default=None)


def _first_full_row(rows: list[Row]) -> int:
    """Titles and comments above the header fill few of the table's columns."""
    body = [cells for _, cells in rows[: 4 * _ROWS_SEARCHED_FOR_HEADER] if cells[0][:1] != "#"]
    width = Counter(map(len, body[::-1])).most_common(1)[0][0] if body else 1
    for position, (_, cells) in enumerate(rows[:_ROWS_SEARCHED_FOR_HEADER]):
        filled = sum(map(bool, cells)) + (not cells[0])
        is_comment = cells[0].startswith("#") and (len(cells) != width or width == 1)
        if not is_comment and filled > width / 2 and not _is_title(rows, position, width):
            return position
    return 0


def _is_title(rows: list[Row], position: int, width: int) -> bool:
    """Whether a row that could be the header is set apart from a better one below it."""
    if position + 2 >= len(rows) or (position and width == 1):
        return False
    (number, cells), (next_number, following) = rows[position : position + 2]
    set_apart = next_number > number + 1 and rows[position + 2][0] == next_number + 1
    only_words = len(following) >= width and not any(map(_is_number, following))
    return only_words and (len(cells) < width or (set_apart and width == 1))


def _is_number(cell: str) -> bool:
    return any(as_number(cell, mark) is not None for mark in ".,")


def _split_header(path: Path, rows: list[Row], expected: list[str]) -> tuple[list[str], list[Row]]:
    position = _row_naming(rows, expected)
    position = _first_full_row(rows) if position is None else position
    if len(rows) < position + 2:
        raise InputError(f"{path} has no rows of data under a header row.")
    header_number, names = rows[position]
    if all(map(_is_number, filter(None, names))):
        raise InputError(
            f"{path} has no header: row {header_number} holds numbers. Add a row that names the "
            "columns."
        )
    # Files that were joined repeat their header.
    body = [row for row in rows[position + 1 :] if row[1] != names or len(names) == 1]
    body = [row for row in body if not (row[1][0].startswith("# ") and len(row[1]) < len(names))]
    if long := [number for number, cells in body if len(cells) > len(names)]:
        raise InputError(
            f"The header of {path} (row {header_number}) names {counted(len(names), 'column')}, "
            f"but these rows have more cells: {listing(long)}. Name every column (in R, write "
            "with row.names = FALSE), and put quotation marks around cells that hold the separator."
        )
    return names, body


def _package_reader(path: Path, start: bytes) -> str | None:
    # Before version 13, Stata's files start with little more than a version number.
    if path.suffix.lower() == ".dta":
        return "read_dta"
    return next((name for mark, name in _PACKAGES.items() if start.startswith(mark)), None)


def is_typed(path: Path, start: bytes) -> bool:
    """Whether the format stores each column's type, so that no spelling is lost in reading."""
    return start.startswith(b"PAR1") or _package_reader(path, start) is not None


def _read_package_file(path: Path, function: str, columns: Collection[str] | None) -> pd.DataFrame:
    """Values keep their codes, and not their labels. Codes that were declared missing are NaN."""
    read = getattr(require("pyreadstat", "tables", "Reading Stata, SAS or SPSS"), function)
    names = read(str(path), metadataonly=True)[1].column_names
    table = read(str(path), usecols=list(_positions(path, names, columns)))[0]
    for name, column in table.items():
        # These formats store whole numbers as floats, and missing text as nothing.
        if column.dtype.kind == "f" and (column % 1 == 0).all() and column.abs().max() < 2**53:
            table[name] = column.astype("int64")
        elif column.dtype.kind == "O":
            table[name] = column.mask(column == "").infer_objects()
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))


@contextmanager
def open_parquet(path: Path, metadata: Any = None) -> Iterator[Any]:
    """One Parquet file. pyarrow's dataset reader would also follow folders and addresses."""
    import pyarrow.parquet

    with pyarrow.OSFile(str(path)) as source:
        yield pyarrow.parquet.ParquetFile(source, metadata=metadata)


def _read_parquet(path: Path, columns: Collection[str] | None) -> pd.DataFrame:
    with open_parquet(path) as file:
        names = [n for n in file.schema_arrow.names if not n.startswith("__index_level_")]
        chosen = list(_positions(path, names, columns))
        check_in_memory(path, (file.metadata.num_rows, len(chosen)))
        table = file.read(chosen).to_pandas(ignore_metadata=True)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))
