"""Reading columns of text as numbers or labels, without guessing where a spelling is ambiguous."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bayes_ij.errors import listing, warn

_MISSING = {"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "."}
_GAPS = " '\xa0\u2009\u202f\u2019"
_PLAIN = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf(inity)?)", re.IGNORECASE)
_INTEGER = re.compile(r"-?[1-9][0-9]{0,17}|0")
_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{other}{_GAPS}][0-9]{{3}})+([{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}
_UNGROUP = {
    ".": str.maketrans("", "", "," + _GAPS),
    ",": str.maketrans(",", ".", "." + _GAPS),
}
_TRUTH = {"true": True, "false": False}


def as_number(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark; None if it is then no number."""
    cell = cell.replace("\u2212", "-")
    if _GROUPED[mark].fullmatch(cell):
        cell = cell.translate(_UNGROUP[mark])
    elif mark == ",":
        cell = "" if "." in cell else cell.replace(",", ".")
    return float(cell) if _PLAIN.fullmatch(cell) else None


def decimal_marks(cells: Iterable[str], delimiter: str) -> str:
    """The decimal marks that a table may use: '1,5' shows one, and '1,500' does not."""
    if not delimiter:
        return "."
    shown: set[str] = set()
    for cell in cells:
        if "." in cell or "," in cell:
            readings = [mark for mark in ".," if as_number(cell, mark) is not None]
            shown.update(readings if len(readings) == 1 else ())
    if len(shown) == 1:
        return shown.pop()
    return ".," if shown or delimiter == ";" else "."


def as_values(name: str, cells: Sequence[str], marks: str) -> pd.Series:
    """Numbers or truth values if all the cells are, and otherwise labels."""
    present = set(cells) - _MISSING
    if not any(map(_CODE.fullmatch, present)):
        if all(map(_INTEGER.fullmatch, present)):
            return pd.Series([np.nan if cell in _MISSING else int(cell) for cell in cells])
        if numbers := _numbers(present, marks):
            return pd.Series([numbers.get(cell, np.nan) for cell in cells], dtype=np.float64)
    if all(cell.lower() in _TRUTH for cell in present):
        return pd.Series([_TRUTH.get(cell.lower(), np.nan) for cell in cells])
    return _as_text(name, cells)


def _numbers(cells: set[str], marks: str) -> dict[str, float | None] | None:
    readings = {}
    for mark in ".,":
        if as_number(next(iter(cells)), mark) is not None:
            numbers = {cell: as_number(cell, mark) for cell in cells}
            if None not in numbers.values():
                readings[mark] = numbers
    if len(readings) == 2 and readings["."] != readings[","]:
        # 1,500 is read only where the rest of the table shows what a comma means.
        unshown = marks == "." and any("," in cell for cell in cells)
        return None if len(marks) == 2 or unshown else readings[marks]
    return next(iter(readings.values()), None)


def as_labels(name: str, cells: Sequence[str]) -> pd.Series:
    """Cells that are spelled differently stay different labels: 7 is not 007, nor 1.1 1.10."""
    present = set(cells) - _MISSING
    # A program that held whole numbers as floats ends every one of them in .0.
    ending = ".0" if all(cell.endswith(".0") for cell in present) else ""
    if all(_INTEGER.fullmatch(cell.removesuffix(ending)) for cell in present):
        labels = [None if cell in _MISSING else int(cell.removesuffix(ending)) for cell in cells]
        return pd.Series(labels, dtype=object if None in labels else np.int64)
    series = _as_text(name, cells)
    spellings: dict[object, list[str]] = {}
    for cell in sorted(series.dropna().unique()):
        number = as_number(cell, ".") if len(cell) < 16 else None
        key = " ".join(cell.casefold().split()) if number is None else number
        spellings.setdefault(key, []).append(cell)
    if alike := [" and ".join(map(repr, same)) for same in spellings.values() if len(same) > 1]:
        warn(
            f"In the column {name}, these count as different labels: {listing(alike)}. If they "
            "mean the same, spell them alike."
        )
    return series


def _as_text(name: str, cells: Sequence[str]) -> pd.Series:
    distinct = set(cells)
    missing = set(_MISSING)
    others = distinct - missing
    if "NA" in distinct and others and all(re.fullmatch("[A-Z]{2,5}", cell) for cell in others):
        missing.remove("NA")
        warn(
            f"The column {name} holds codes, so NA is read as one too (Namibia, North America). "
            "If it marks missing values, fill them in."
        )
    labels = {cell: unicodedata.normalize("NFC", cell) for cell in distinct - missing}
    return pd.Series([labels.get(cell, np.nan) for cell in cells], dtype=object)
