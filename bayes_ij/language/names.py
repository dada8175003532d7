"""The names of quantities, and the labels and dimensions that they are made of."""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.support.text import label_text

DRAW_DIMS = ("chain", "draw")
# With the dimension into which those two may be stacked.
ANY_DRAW_DIMS = frozenset({*DRAW_DIMS, "sample", "__sample__"})
_WHOLE = re.compile(r"-?[0-9]+\.0")

# Stan writes array indexes after dots, tuple slots after colons, and .real and .imag last.
_DOT_INDEX = re.compile(r"\.([0-9]{1,9})(?=[.:]|$)")


def is_unnamed(dim: Hashable) -> bool:
    """Whether a tool made the dimension's name up, as in beta_dim_0."""
    return bool(re.search(r"(^|_)dim_?\d+$", str(dim)))


def numbered_dims(name: str, count: int) -> list[str]:
    return [f"{name}_dim_{axis}" for axis in range(count)]


def own_dims(array: xr.DataArray) -> list[Hashable]:
    """The dimensions of one draw."""
    return [dim for dim in array.dims if dim not in DRAW_DIMS]


def index_of(array: xr.DataArray, dim: Hashable) -> pd.Index:
    return array.indexes[dim] if dim in array.xindexes else pd.RangeIndex(array.sizes[dim])


def is_positions(index: pd.Index) -> bool:
    """Whether labels are just 0, 1, 2, ..., as tools write where there are none."""
    return index.dtype.kind in "iu" and bool(index.equals(pd.RangeIndex(len(index))))


def has_labels(array: xr.DataArray, dim: Hashable) -> bool:
    return not is_positions(index_of(array, dim))


def label_texts(index: pd.Index) -> list[str]:
    """Labels as they stand between the brackets of a row's name."""
    if isinstance(index, pd.DatetimeIndex):
        return list(index.astype(str))
    return [label_text(label) for label in index]


def label_keys(labels: Any) -> pd.Index:
    """Labels as text in which 3, 3.0 and '3' are one, and so are a date and its ISO spelling."""
    codes, distinct = pd.Index(labels).factorize(use_na_sentinel=False)
    keys = [t[:-2] if _WHOLE.fullmatch(t) else t for t in map(str, label_texts(distinct))]
    return pd.Index(np.array(keys, dtype=object)[codes], dtype=object)


def label_position(index: pd.Index, label: Any, dim: Hashable) -> int:
    """Where a label that the user typed is."""
    texts = label_texts(index)
    text = str(label)
    spaced = ", ".join(part.strip() for part in text.split(","))
    candidates = (text, text.strip(), text.strip().strip("'\""), spaced)
    found = next((candidate for candidate in candidates if candidate in texts), None)
    if found is None:
        if index.is_unique and not isinstance(label, str) and label in index:
            return int(index.get_loc(label))
        error = unknown_name(f"label of {dim}", text.strip(), texts)
        zero_based = index.equals(pd.RangeIndex(len(index)))
        raise InputError(f"{error} Positions count from 0, also for Stan.") if zero_based else error
    if texts.count(found) > 1:
        raise InputError(f"The label {found!r} occurs more than once in {dim}. Make them unique.")
    return texts.index(found)


@dataclass(frozen=True)
class Name:
    """A variable, and the text between its brackets if it has any."""

    variable: str
    index: str | None = None

    def __str__(self) -> str:
        return self.variable if self.index is None else f"{self.variable}[{self.index}]"

    @classmethod
    def printed(cls, text: str, variables: Collection[object] = ()) -> "Name":
        """From a name as tables print it. Known `variables` may have brackets of their own."""
        starts = [match.start() for match in re.finditer(r"(?<=.)\[", text, re.DOTALL)]
        if text in variables or not starts or not text.endswith("]"):
            return cls(text)
        start = next((at for at in reversed(starts) if text[:at] in variables), starts[0])
        return cls(text[:start], text[start + 1 : -1])

    @classmethod
    def of_column(cls, text: str) -> "Name":
        """From a column of draws: theta[2,1], Stan's theta.2.1, or data.frame()'s theta.2.1."""
        name = cls.printed(text)
        if name.index:
            return name
        parts = _DOT_INDEX.split(text.removesuffix("."))
        return cls("".join(parts[::2]), ",".join(parts[1::2])) if len(parts) > 1 else cls(text)

    @property
    def labels(self) -> tuple[str, ...]:
        return () if self.index is None else tuple(part.strip() for part in self.index.split(","))

    @property
    def key(self) -> tuple[str, ...]:
        """Equal for spellings that differ only in quotes, and in spaces around the labels."""
        return self.variable, *(re.sub("['\"]", "", label) for label in self.labels)


@dataclass(frozen=True)
class Variable:
    """Consecutive quantities that form one array, with the labels of each of its dimensions."""

    name: str
    labels: Mapping[str, pd.Index]

    @classmethod
    def of(cls, name: str, array: xr.DataArray) -> "Variable":
        return cls(name, {str(dim): array.get_index(dim) for dim in own_dims(array)})

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(index) for index in self.labels.values())

    def row_names(self) -> list[str]:
        if not self.labels:
            return [self.name]
        cells = product(*map(label_texts, self.labels.values()))
        return [f"{self.name}[{', '.join(cell)}]" for cell in cells]


def check_distinct(where: object, kind: str, names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{where} has several {kind} named {listing(repeated)}. Rename them.")


def position_of(text: str, names: Iterable[object], kind: str) -> int:
    """Where a name that the user typed is among printed ones."""
    texts = list(map(str, names))
    found = [at for at, each in enumerate(texts) if each == text]
    if not found:
        key = Name.printed(text).key
        found = [at for at, each in enumerate(texts) if Name.printed(each).key == key]
    if not found:
        raise unknown_name(kind, text, texts)
    if len(found) > 1:
        raise InputError(f"Several are named {text!r}. Give each {kind} its own name.")
    return found[0]


def split_outside_brackets(text: str, separator: str = ",") -> list[str]:
    """So that beta[a, b] and f(a, b) stay whole."""
    parts, depth = [""], 0
    for character in text:
        depth = max(depth + (character in "([{") - (character in ")]}"), 0)
        if character == separator and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]
