"""The cells of a text table or a workbook, read as numbers or labels without guessing."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, time
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from bayes_ij.errors import InputError, listing, warn
from bayes_ij.io.stored_fit import reading
from bayes_ij.support import limits

Row = tuple[int, list[str]]

# UTF-32 comes first because its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_DELIMITERS = ("\t", ";", "|", ",")
_R_SUFFIXES = (".rds", ".rda", ".rdata")
_R_DATA = re.compile(rb"(RD[ABX][23]\r?\n)?([XB]\n[\0\2\3]|A\r?\n[23]\r?\n[0-9]{6}\r?\n)")
_SAMPLED_ROWS = 200
_BINARY = re.compile("[\x00-\x08\x0e-\x19]")
_INVISIBLE = " \t\r\n\xa0\u2007\u200b\u202f\u3000\ufeff\x1a"
# For bytes that are not UTF-8. Five are undefined, and stay distinct so that no labels merge.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_MAX_TEXT_BYTES = 2 << 30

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


@dataclass(frozen=True)
class Sheet:
    # Rows that are not empty, without their trailing empty cells.
    rows: list[Row]
    delimiter: str = ""
    encoding_guessed: bool = False


def open_bytes(path: Path) -> IO[bytes]:
    """A file's contents, decompressed if they are compressed."""
    with path.open("rb") as file:
        start = file.read(8)
    for magic, opener in _COMPRESSED.items():
        if start.startswith(magic):
            return opener(path, "rb")
    return path.open("rb", buffering=1 << 20)


def first_contents(path: Path) -> bytes:
    """The start of a file, decompressed if it is compressed."""
    with reading(path, "a fit or a table"), open_bytes(path) as file:
        return file.read(4096)


def refuse_r_data(path: Path) -> None:
    """What saveRDS() or save() wrote, in binary or in text."""
    start = first_contents(path)
    # R 4.5 can compress them with zstd.
    is_zstd = start.startswith(b"\x28\xb5\x2f\xfd") and path.suffix.lower() in _R_SUFFIXES
    if is_zstd or _R_DATA.match(start):
        raise InputError(
            f"{path} is an R data file, which only R can read. In R, write a fit and its data with "
            "write_for_ij(), from docs/from-r.md, or a table with write.csv()."
        )


def decode(data: bytes) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding), False
    start = data[:2000]
    if start.count(0) > len(start) / 4:
        little = start[1::2].count(0) > start[::2].count(0)
        return data.decode("utf-16-le" if little else "utf-16-be"), False
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode("utf-8"), False
    except UnicodeDecodeError:
        # Files pasted together mix encodings, and one label must read the same in all of them.
        return data.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252), True


def _check_size(path: Path, size: int) -> None:
    limits.check_limit(f"The number of bytes in {path}", size, _MAX_TEXT_BYTES, "Use Parquet.")
    # The bytes, their text, and each cell as an object.
    limits.check_memory(f"Reading {path}", 5 * size, "Save it as Parquet.")


def read_text(path: Path) -> Sheet:
    _check_size(path, path.stat().st_size)
    data = bytearray()
    with open_bytes(path) as file:
        while block := file.read(16 << 20):
            data += block
            _check_size(path, len(data))
    text, guessed = decode(bytes(data))
    if _BINARY.search(text, 0, 10_000):
        raise InputError(f"{path} is not a table. Save it as CSV, xlsx or Parquet.")
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        text, delimiter = text[declared.end() :], declared[1]
    else:
        delimiter = _delimiter(text)
    return Sheet(list(_rows(path, text, delimiter)), delimiter, guessed)


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _delimiter(text: str) -> str:
    """The first candidate that splits most rows alike. Commas come last: numbers hold them too."""
    text = text[: 4 << 20]
    for delimiter in (d for d in _DELIMITERS[:-1] if d in text):
        try:
            rows = (row for row in _reader(text, delimiter) if "".join(row).strip()[:1] not in "#")
            widths = Counter(map(len, islice(rows, _SAMPLED_ROWS)))
        except csv.Error:
            continue
        if widths[1] < widths.total() / 2 and not (widths[1] and _commas_split_all(text)):
            return delimiter
    return ","


def _commas_split_all(text: str) -> bool:
    """Whether commas split every row alike, where another delimiter left some rows whole."""
    widths = {len(row) for row in islice(_reader(text, ","), _SAMPLED_ROWS) if row}
    return len(widths) == 1 and widths != {1}


def _rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    # The added last row is swallowed if a quotation mark is never closed.
    reader = _reader(text + "\n\0", delimiter)
    number = 1
    for cells in reader:
        if cells and cells[-1].endswith("\n\0"):
            raise InputError(f"Row {number} of {path} opens a quotation mark that never closes.")
        trimmed = _trimmed(cells)
        if trimmed and cells != ["\0"]:
            yield number, trimmed
        number = reader.line_num + 1


def _trimmed(cells: list[str]) -> list[str]:
    trimmed = [cell.strip(_INVISIBLE) for cell in cells]
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    return trimmed


def read_workbook(path: Path) -> dict[str, Sheet]:
    """The visible sheets that hold anything. Formulas give the values last saved with them."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        _check_size(path, sum(member.file_size for member in archive.infolist()))
    sheets = {}
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            # Writers often declare a wrong size.
            sheet.reset_dimensions()
            texts = (_trimmed([*map(_text, row)]) for row in sheet.iter_rows(values_only=True))
            rows = [(number, cells) for number, cells in enumerate(texts, start=1) if cells]
            if rows and sheet.sheet_state == "visible":
                sheets[sheet.title] = Sheet(rows)
    return sheets


def _text(value: object) -> str:
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    return "" if value is None else str(value)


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
