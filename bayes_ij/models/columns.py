"""Data as checked columns. Every error names the column and the rows."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.io.stored_fit import reading
from bayes_ij.io.tables.cells import as_labels, as_number
from bayes_ij.io.tables.reader import check_numbers, read_table
from bayes_ij.support.arguments import check_same_rows

# The attribute of a table that says which file it was read from.
_FILE = "bayes_ij_file"


def read_data(path: Path) -> Any:
    """Stan JSON as a dict, and anything else as a table."""
    if path.suffix.lower() == ".json":
        return read_stan_json(path)
    table = read_table(path)
    table.attrs[_FILE] = path
    return table


def read_stan_json(path: Path) -> Any:
    with reading(path, "valid JSON in UTF-8"):
        return json.loads(path.read_bytes())


class Columns:
    """A DataFrame, or a mapping such as Stan's data, whose columns are checked as they are used."""

    def __init__(self, data: Any, n_rows: int | None = None) -> None:
        if not isinstance(data, pd.DataFrame | Mapping):
            raise InputError(
                f"The data are of the type {type(data).__name__}. Give a DataFrame, a dict of "
                "columns, or the path of a table or of Stan JSON."
            )
        self._data: Any = data
        self._file = data.attrs.get(_FILE) if isinstance(data, pd.DataFrame) else None
        self._first = None if n_rows is None else ("the model", n_rows)

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self._data]

    def series(self, name: str) -> pd.Series:
        """A column as it is given, with no missing value."""
        if name not in self.names:
            raise unknown_name("column", name, self.names)
        values = self._data[list(self._data)[self.names.index(name)]]
        if self.names.count(name) > 1 or np.asarray(values, dtype=object).ndim != 1:
            raise InputError(f"{name!r} is not one column. Give it one value for each row.")
        check_order(values, name, self._data)
        series = pd.Series(values).reset_index(drop=True)
        if len(series) < 2:
            raise InputError(f"The column {name!r} has fewer than 2 rows. A fit needs more data.")
        self._first = self._first or (repr(name), len(series))
        if len(series) != self._first[1]:
            raise InputError(
                f"The column {name!r} has {len(series):,} rows, but {self._first[0]} has "
                f"{self._first[1]:,}. Give each column one value for each observation."
            )
        blank = series.isna() | (series.astype(str).str.strip() == "")
        self.refuse(name, blank, series, "is missing", "Fill in or remove those rows.")
        return series

    def numbers(self, name: str) -> Floats:
        series = self.series(name)
        if self._file is not None:
            check_numbers(self._file, self._data[name])
        values = as_floats(series)
        self.refuse(
            name, ~np.isfinite(values), series, "is not a finite number", "Correct those rows."
        )
        return values

    def counts(self, name: str) -> NDArray[np.int64]:
        values = self.numbers(name)
        wrong = (values < 0) | (values != np.round(values)) | (values >= 2**31)
        self.refuse(name, wrong, values, "is not a count", "Give whole numbers from 0 to 2^31 - 1.")
        return values.astype(np.int64)

    def weights(self, name: str) -> Floats:
        values = self.numbers(name)
        self.refuse(name, values < 0, values, "is negative", "Give weights from 0 up.")
        return values

    def levels(self, name: str) -> tuple[NDArray[np.intp], pd.Index]:
        """Each row's level, counted from 0, and the sorted labels of the levels."""
        series = self.series(name)
        if self._file is not None and series.dtype.kind == "f":
            # By their spelling, so that the groups 1.1 and 1.10 stay apart, but in numeric order.
            codes, labels = factorize(read_table(self._file, columns=[name], labels=[name])[name])
            order = np.argsort(series.groupby(codes).first().to_numpy(), kind="stable")
            return np.argsort(order)[codes], labels[order]
        codes, labels = factorize(series)
        if labels.dtype.kind not in "iuf":
            # For its warning of labels that differ only in case or spacing.
            as_labels(name, [label for label in labels if label != "NA"])
        return codes, labels

    def holds_categories(self, name: str) -> bool:
        """Text with numbers among it is a numeric column with slips, and is refused."""
        series = self.series(name)
        if isinstance(series.dtype, pd.CategoricalDtype):
            return True
        if pd.api.types.is_numeric_dtype(series):
            return False
        cells = series.astype(str).str.strip()
        numeric = {c for c in set(cells) if any(as_number(c, mark) is not None for mark in ".,")}
        if numeric:
            fix = f"Correct those rows, or write factor({name}) if it holds categories."
            self.refuse(name, ~cells.isin(numeric), series, "is not a number", fix)
        return not numeric

    def refuse(self, name: str, wrong: Any, values: Any, problem: str, fix: str) -> None:
        """Like `refuse_rows`, but a file's rows have the numbers that an editor shows."""
        rows = None if self._file is None else self._data.index
        refuse_rows(name, wrong, values, problem, fix, rows)


def check_order(values: Any, name: str, data: Any) -> None:
    """Rows are paired by position, so refuse a Series whose index would pair them otherwise."""
    for part in data.values() if isinstance(data, Mapping) else [data]:
        if isinstance(part, pd.Series | pd.DataFrame):
            check_same_rows(values, name, part.index)


def as_floats(series: pd.Series) -> Floats:
    """The values as numbers, with NaN for what is not one."""
    if not pd.api.types.is_numeric_dtype(series):
        series = pd.to_numeric(series.astype(str), errors="coerce")
    return series.to_numpy(np.float64, na_value=np.nan)


def factorize(series: pd.Series) -> tuple[NDArray[np.intp], pd.Index]:
    """Codes and labels. Whole numbers become integers, and all that is not a number text."""
    if not isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.kind not in "iuf":
        series = series.astype(str).str.normalize("NFC")
    codes, found = pd.factorize(series, sort=True)
    labels = pd.Index(found.tolist())
    if labels.dtype.kind == "f" and all(abs(x) < 2**53 and x.is_integer() for x in labels):
        labels = labels.astype(np.int64)
    return codes, labels if labels.dtype.kind in "iuf" else labels.map(str)


def refuse_rows(
    name: str, wrong: Any, values: Any, problem: str, fix: str, file_rows: pd.Index | None = None
) -> None:
    """Raise if any row is wrong. `problem` follows the column's name, as in 'is missing'."""
    positions = np.flatnonzero(wrong)
    if positions.size:
        rows = positions + 1 if file_rows is None else file_rows[positions]
        found = np.asarray(values, dtype=object)[positions]
        places = [f"row {row} ({str(cell)[:30]!r})" for row, cell in zip(rows, found, strict=True)]
        counting = ", counting rows of data from 1" if file_rows is None else " of the file"
        raise InputError(f"The column {name!r} {problem} in {listing(places)}{counting}. {fix}")


def checked_weights(weights: Any, n_units: int) -> Floats:
    """One finite, non-negative weight for each unit; all 1 by default."""
    if weights is None:
        return np.ones(n_units)
    if np.shape(weights) != (n_units,):
        raise InputError(
            f"The weights have the shape {np.shape(weights)}. Give one for each of the "
            f"{n_units:,} units."
        )
    values = as_floats(pd.Series(weights))
    wrong = ~np.isfinite(values) | (values < 0)
    refuse_rows("weights", wrong, weights, "is negative or not a number", "Give numbers from 0 up.")
    if not values.any():
        raise InputError("Every weight is 0, which leaves no data. Give some positive weights.")
    return values


def mean_and_sd(values: Floats, weights: Floats, name: str) -> tuple[float, float]:
    """They scale default priors. A weight of 2 gives the same as a duplicated row."""
    if np.ptp(values[weights > 0]) == 0:
        raise InputError(
            f"{name!r} has the same value in every row that has weight, so the data say nothing "
            "about it and cannot scale its prior. Check the column, or leave it out."
        )
    mean = np.average(values, weights=weights)
    n = max(weights.sum(), 2.0)
    with np.errstate(over="ignore"):
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights) * n / (n - 1))
    if not 0 < sd < np.inf:
        raise InputError(f"The values of {name!r} are too extreme to square. Rescale the column.")
    return float(mean), float(sd)
