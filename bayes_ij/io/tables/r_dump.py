"""Stan's data in R's dump format, as stan_rdump() writes .data.R files. It is never run."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_ij.errors import InputError
from bayes_ij.support import limits

_ASSIGNMENT = re.compile(r"""(?:^|[\n;])\s*["'`]?([^\W\d][\w.]*)["'`]?\s*<-""")
_STRUCTURE = re.compile(r"structure\((.*),(?:\.Dim|dim)=(.*)\)")
_EMPTY = re.compile(r"(?:integer|double|numeric)\((\d*)\)")
_WORDS = {"TRUE": "1", "FALSE": "0", "NA": "nan"}


def is_r_dump(start: bytes) -> bool:
    return bool(_ASSIGNMENT.match(_without_comments(start.decode("utf-8-sig", "replace"))))


def _without_comments(text: str) -> str:
    return re.sub(r"#.*", "", text)


def read_r_dump(text: str, where: object) -> dict[str, NDArray[Any]]:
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
