"""The data that were fitted, as `table=` gives them: a table, or Stan's named arrays.

Stan's data may also be in R's dump format, as stan_rdump() writes it. Such a file is never run.
"""

import json
import os
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_ij.errors import IJWarning, InputError, listing, unknown_name
from bayes_ij.io.stored_fit import Stamp, first_bytes, reading
from bayes_ij.io.tables.cells import decode
from bayes_ij.io.tables.reader import check_numbers, is_typed, read_table
from bayes_ij.language.names import check_distinct
from bayes_ij.support import limits

# Stands for the user's table in a suggested call.
SOME_TABLE = "DATA.csv"

_ASSIGNMENT = re.compile(r"""(?:^|[\n;])\s*["'`]?([^\W\d][\w.]*)["'`]?\s*<-""")
_STRUCTURE = re.compile(r"structure\((.*),(?:\.Dim|dim)=(.*)\)")
_EMPTY = re.compile(r"(?:integer|double|numeric)\((\d*)\)")
_WORDS = {"TRUE": "1", "FALSE": "0", "NA": "nan"}


@dataclass(frozen=True)
class FittedTable:
    """Once it is a fit's, it has one row for each observation, in the observations' order."""

    # Its index is the DataFrame's own, or the file's row numbers.
    rows: pd.DataFrame
    path: Path | None = None
    # Set where labels are read again from the file, by their spelling.
    stamp: Stamp | None = None
    # All of Stan's data, of any shape. The rows are those that are as long as the observations.
    arrays: Mapping[str, NDArray[Any]] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return list(self.rows.columns)

    @property
    def title(self) -> str:
        return str(self.path or "the table")

    def find(self, name: str) -> str | None:
        """The column of this name, or else the only one that differs just in case or in spaces.

        R writes a space in a name as a dot.
        """
        if name in self.names:
            return name
        alike = [each for each in self.names if loosely(each) == loosely(name)]
        return alike[0] if len(alike) == 1 else None

    def column(self, name: str, numeric: bool = False) -> pd.Series:
        """One value for each observation, as labels or as numbers, with none missing."""
        name = self.find(name) or name
        if name not in self.names:
            raise unknown_name(f"column in {self.title}", name, self.names)
        values = self.rows[name]
        if self.stamp and values.dtype.kind != "i" and not numeric:
            values = self.spelled(name)
        missing = values.isna()
        if missing.any():
            raise InputError(
                f"Values are missing from the column {name} of {self.title}, in the rows "
                f"{listing(values.index[missing])}. Fill them in; if NA is a real label, rename it."
            )
        values = values.infer_objects() if values.dtype == object else values
        if numeric:
            if isinstance(values.dtype, pd.CategoricalDtype):
                values = values.astype(values.cat.categories.dtype)
            check_numbers(self.title, values)
        return values.reset_index(drop=True)

    def spelled(self, name: str) -> pd.Series:
        """A column in which 1.1 and 1.10 are different labels. Cells may be missing."""
        if self.stamp is None:
            return self.rows[name]
        with reading(self.stamp.path, "a table"):
            self.stamp.check()
        column = read_table(self.stamp.path, columns=[name], labels=[name])[name]
        return column.reindex(self.rows.index)

    def take(self, positions: NDArray[np.intp]) -> "FittedTable":
        return replace(self, rows=self.rows.iloc[positions])

    def with_length(self, n_rows: int) -> "FittedTable":
        """Stan's data, with the vectors of this length as the columns. They count from 1."""
        columns = {name: v for name, v in self.arrays.items() if v.shape == (n_rows,)}
        return replace(self, rows=pd.DataFrame(columns, index=pd.RangeIndex(1, n_rows + 1)))


def loosely(name: str) -> str:
    return re.sub(r"[\s._]+", " ", name).strip().casefold()


def read_fitted_table(table: Any) -> FittedTable:
    """The table as it was given, not yet matched to any observations."""
    if isinstance(table, FittedTable):
        return table
    if isinstance(table, pd.DataFrame):
        return FittedTable(_with_text_names(table))
    if isinstance(table, Mapping):
        return FittedTable(pd.DataFrame(), arrays=_arrays(table, "table"))
    if not isinstance(table, str | os.PathLike):
        raise InputError(
            f"table is a {type(table).__name__}. Give a pandas DataFrame, a dict of Stan's data, "
            "or the path of a file, such as CSV, xlsx, Parquet or JSON."
        )
    return _read_file(Path(table).expanduser())


def _with_text_names(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy whose columns, and the named levels of whose index, can be asked for by name."""
    names = pd.Index([str(name) for name in frame.columns], dtype=object)
    check_distinct("table", "columns", names)
    rows = frame.copy().set_axis(names, axis=1)
    for level, name in enumerate(frame.index.names):
        if name is not None and str(name) not in rows:
            rows[str(name)] = frame.index.get_level_values(level)
    return rows


def _read_file(path: Path) -> FittedTable:
    start = first_bytes(path)
    stamp = Stamp.of(path)
    is_json = path.suffix.lower() == ".json" or start.lstrip().startswith(b"{")
    if is_json or _ASSIGNMENT.match(_without_comments(start.decode("utf-8-sig", "replace"))):
        with reading(path, "Stan's JSON" if is_json else "Stan's data"):
            text = decode(path.read_bytes())[0]
            data = json.loads(text) if is_json else _read_r_dump(text, path)
        if not isinstance(data, dict):
            raise InputError(
                f'{path} is not Stan\'s JSON, which is one object such as {{"y": [1, 2]}}. Save '
                "the data in that form, or as CSV."
            )
        return FittedTable(pd.DataFrame(), path, arrays=_arrays(data, str(path)))
    with warnings.catch_warnings():
        # Doubts about a column's labels are raised when that column is asked for.
        warnings.simplefilter("ignore", IJWarning)
        rows = read_table(path)
    return FittedTable(rows, path, None if is_typed(path, start) else stamp)


def _arrays(data: Mapping[Any, Any], where: str) -> dict[str, NDArray[Any]]:
    arrays = {}
    for name, given in data.items():
        # Stan's tuples are objects, and nothing here can name their slots.
        if isinstance(given, Mapping):
            continue
        try:
            values = np.array(given)
        except ValueError:
            raise InputError(
                f"{name} in {where} is not rectangular. Give all of its rows the same length."
            ) from None
        arrays[str(name)] = _with_special_numbers(values) if values.dtype.kind in "UO" else values
    if not arrays:
        raise InputError(f'{where} holds no arrays. Give the data as in {{"y": [1, 2]}}.')
    return arrays


def _with_special_numbers(values: NDArray[Any]) -> NDArray[Any]:
    """Stan writes NaN and Inf as strings. Other strings are labels, even if they are digits."""
    special = {"nan", "inf", "infinity", "none"}
    if any(str(cell).lower().lstrip("+-") in special for cell in values.flat):
        with suppress(TypeError, ValueError):
            return values.astype(np.float64)
    return values.astype(object)


def _without_comments(text: str) -> str:
    return re.sub(r"#.*", "", text)


def _read_r_dump(text: str, where: object) -> dict[str, NDArray[Any]]:
    _, *parts = _ASSIGNMENT.split(_without_comments(text))
    arrays = {}
    for name, written in zip(parts[::2], parts[1::2], strict=True):
        try:
            arrays[name] = _value(re.sub(r"[\s;]", "", written))
        except InputError:
            raise
        except ValueError:
            raise InputError(
                f"{name} in {where} is not a number, c(...), a range or a structure() with .Dim. "
                "Write the file with rstan::stan_rdump(), or save the data as JSON."
            ) from None
    return arrays


def _value(text: str) -> NDArray[Any]:
    if match := _STRUCTURE.fullmatch(text):
        # R fills an array column by column.
        return _value(match[1]).reshape(_value(match[2]).astype(int), order="F")
    if match := _EMPTY.fullmatch(text):
        return _range(1, int(match[1] or 0), step=1) * 0
    is_vector = text.startswith("c(") and text.endswith(")")
    cells = text[2:-1].split(",") if is_vector else [text]
    values = np.concatenate([_numbers(cell) for cell in cells if cell] or [np.zeros(0)])
    # NaN and infinities fail the first test.
    if np.abs(values).max(initial=0) < 2**53 and not (values % 1).any():
        values = values.astype(np.int64)
    return values if is_vector or ":" in text else values.reshape(())


def _numbers(cell: str) -> NDArray[Any]:
    if ":" not in cell:
        return np.array([float(_WORDS.get(cell, cell.removesuffix("L")))])
    first, last = (int(end.removesuffix("L")) for end in cell.split(":"))
    return _range(first, last, step=1 if last >= first else -1)


def _range(first: int, last: int, step: int) -> NDArray[Any]:
    limits.check_limit("A range's length", abs(last - first), limits.MAX_OBSERVATIONS, "Check it.")
    return np.arange(first, last + step, step)
