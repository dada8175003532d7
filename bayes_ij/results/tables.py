"""Tables for people: rounded to their Monte Carlo error, as text, Markdown, HTML or CSV."""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping
from html import escape
from itertools import zip_longest

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from rich.cells import cell_len, chop_cells

from bayes_ij.support.text import markdown_text, printable, spreadsheet_text

WIDTH = 100
_GAP = "  "
_MIN_NAME_WIDTH, _MAX_TEXT_WIDTH = 12, 40
_DEFAULT_DIGITS = 4
_MAX_DIGITS = 12
_JOINTS = re.compile(r"(?<=[_\[:|.,])(?=[^_])")


def rounded(value: float, error: float = math.nan) -> str:
    """`value` down to the first digit of `error`, or the second if that leaves a single digit.

    With no error it keeps four significant digits.
    """
    if not math.isfinite(value) or value == 0:
        return "0" if value == 0 else str(float(value))
    leading = math.floor(math.log10(abs(value)))
    digits = _DEFAULT_DIGITS
    if math.isfinite(error) and error > 0:
        supported = leading - math.floor(math.log10(error)) + 1
        digits = max(supported + 1, 1) if supported < 2 else min(supported, _MAX_DIGITS)
    scientific = f"{value:.{digits - 1}e}"
    leading = int(scientific.partition("e")[2])
    if -5 < leading < max(digits, 7):
        return f"{float(scientific):.{max(digits - 1 - leading, 0)}f}"
    return scientific


def display_table(
    table: pd.DataFrame, errors: Mapping[str, ArrayLike] | None = None
) -> pd.DataFrame:
    """A table as text. A column's error is in `errors`, or in the column `<name>_mcse`."""
    shown = {}
    for name, column in table.items():
        if pd.api.types.is_integer_dtype(column):
            shown[name] = [str(value) for value in column]
        elif pd.api.types.is_float_dtype(column):
            own_error = column if str(name).endswith("_mcse") else math.nan
            error = (errors or {}).get(str(name), table.get(f"{name}_mcse", own_error))
            shown[name] = list(map(rounded, column, np.broadcast_to(error, len(column))))
        else:
            shown[name] = [printable(value) for value in column]
    return pd.DataFrame(shown, index=table.index, dtype=object)


def wrapped(text: str) -> str:
    """A paragraph that is safe to print and fits the terminal table's width."""
    return textwrap.fill(printable(text), WIDTH, break_on_hyphens=False)


def _columns(shown: pd.DataFrame, max_rows: int | None = None) -> list[list[str]]:
    """Each column as its heading and cells, the index first, with the middle rows elided."""
    index = shown.index
    pairs = [(name or "", index.get_level_values(i)) for i, name in enumerate(index.names)]
    columns = [
        [printable(name), *map(printable, cells)] for name, cells in [*pairs, *shown.items()]
    ]
    if max_rows is None or len(shown) <= max_rows:
        return columns
    half = max_rows // 2
    return [[*column[: half + 1], "...", *column[-half:]] for column in columns]


def is_numeric(cells: Iterable[str]) -> bool:
    filled = [
        cell.lstrip("<").rstrip("%?").replace(",", "") for cell in cells if cell not in ("", "...")
    ]
    try:
        return bool([float(cell) for cell in filled])
    except ValueError:
        return False


def _folded(cell: str, width: int) -> list[str]:
    """Lines that break at spaces, else after the punctuation of a name, else anywhere."""
    if cell_len(cell) <= width:
        return [cell]
    lines = [""]
    for word in cell.split():
        parts = [word] if cell_len(word) <= width else _JOINTS.split(word)
        pieces = [piece for part in parts for piece in chop_cells(part, width)]
        for position, piece in enumerate(pieces):
            joined = lines[-1] + " " * bool(lines[-1] and not position) + piece
            lines[-1:] = [joined] if cell_len(joined) <= width else [lines[-1], piece]
    return lines


def text_table(shown: pd.DataFrame, max_rows: int | None = None) -> str:
    """A table of text within 100 columns. Long text folds; columns that do not fit go below."""
    columns = _columns(shown, max_rows)
    n_index = shown.index.nlevels
    right = [i >= n_index and is_numeric(column[1:]) for i, column in enumerate(columns)]
    caps = [min(_MAX_TEXT_WIDTH, 60 // n_index)] * n_index + [_MAX_TEXT_WIDTH] * shown.shape[1]
    caps[-1] = WIDTH
    widths = [min(max(map(cell_len, col)), cap) for col, cap in zip(columns, caps, strict=True)]

    def room(panel: list[int]) -> int:
        return WIDTH - sum(widths[i] + len(_GAP) for i in panel)

    def narrowest(i: int) -> int:
        words = [word for cell in columns[i] for word in cell.split()] or [""]
        width = widths[i] if right[i] else min(max(map(cell_len, words)), widths[i])
        return max(width, min(cell_len(columns[i][0]), widths[i]))

    # Long names fold sooner than send the last column, such as the flags, below.
    spare = room(list(range(len(columns) - 1))) - narrowest(len(columns) - 1)
    if spare < 0 and widths[0] + spare >= _MIN_NAME_WIDTH:
        widths[0] += spare
    panels = [list(range(n_index))]
    for i in range(n_index, len(columns)):
        if narrowest(i) > room(panels[-1]) and len(panels[-1]) > n_index:
            panels.append(list(range(n_index)))
        widths[i] = min(widths[i], room(panels[-1]))
        panels[-1].append(i)

    def padded(cell: str, i: int) -> str:
        padding = " " * (widths[i] - cell_len(cell))
        return padding + cell if right[i] else cell + padding

    def lines(panel: list[int], row: int) -> list[str]:
        if panel is not panels[0] and not any(columns[i][row] for i in panel[n_index:]):
            return []
        cells = [_folded(columns[i][row], widths[i]) for i in panel]
        return [
            _GAP.join(map(padded, line, panel)).rstrip()
            for line in zip_longest(*cells, fillvalue="")
        ]

    return "\n\n".join(
        "\n".join(line for row in range(len(columns[0])) for line in lines(panel, row))
        for panel in panels
    )


def markdown_table(shown: pd.DataFrame) -> str:
    columns = _columns(shown)
    rule = ["---:" if is_numeric(column[1:]) else "---" for column in columns]
    heading, *rows = (list(map(markdown_text, row)) for row in zip(*columns, strict=True))
    return "\n".join(f"| {' | '.join(row)} |" for row in [heading, rule, *rows])


def html_table(shown: pd.DataFrame, max_rows: int | None = None) -> str:
    heading, *rows = (list(map(escape, r)) for r in zip(*_columns(shown, max_rows), strict=True))
    n_index = shown.index.nlevels
    head = "".join(f'<th scope="col">{cell}</th>' for cell in heading)
    body = "\n".join(
        "<tr>"
        + "".join(f'<th scope="row">{cell}</th>' for cell in row[:n_index])
        + "".join(f"<td>{cell}</td>" for cell in row[n_index:])
        + "</tr>"
        for row in rows
    )
    return f"<table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{body}\n</tbody>\n</table>"


def csv_table(table: pd.DataFrame) -> str:
    """The columns (not the index) at full precision, with no text that a spreadsheet would run."""
    safe = table.rename(columns=spreadsheet_text)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].astype(object).map(_inert, na_action="ignore")
    return str(safe.to_csv(index=False, lineterminator="\n"))


def _inert(cell: object) -> object:
    return cell if isinstance(cell, int | float | np.number) else spreadsheet_text(cell)
