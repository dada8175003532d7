"""The names of quantities: how they are printed, and every spelling in which they are read."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import product

import pandas as pd
import xarray as xr

from bayes_ij.errors import InputError, unknown_name
from bayes_ij.language.labels import label_texts, own_dims

# Stan writes array indexes after dots, tuple slots after colons, and .real and .imag last.
_DOT_INDEX = re.compile(r"\.([0-9]{1,9})(?=[.:]|$)")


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
