"""The cells of a text table or a workbook, as rows of trimmed text with their row numbers."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, time
from itertools import islice
from pathlib import Path
from typing import IO, Any

from bayes_ij.errors import InputError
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
_SAMPLED_ROWS = 200
_BINARY = re.compile("[\x00-\x08\x0e-\x19]")
_INVISIBLE = " \t\r\n\xa0\u2007\u200b\u202f\u3000\ufeff\x1a"
# For bytes that are not UTF-8. Five are undefined, and stay distinct so that no labels merge.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_MAX_TEXT_BYTES = 2 << 30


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


def is_r_data(path: Path) -> bool:
    """Whether saveRDS() or save() wrote a file, in binary or in text."""
    with open_bytes(path) as file:
        start = file.read(32)
    if re.match(rb"(RD[ABX][23]\r?\n)?([XB]\n[\0\2\3]|A\r?\n[23]\r?\n[0-9]{6}\r?\n)", start):
        return True
    # R 4.5 can compress them with zstd.
    return start.startswith(b"\x28\xb5\x2f\xfd") and path.suffix.lower() in _R_SUFFIXES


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
