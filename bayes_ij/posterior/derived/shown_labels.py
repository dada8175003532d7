"""Labels as people see them. Floats are rounded; summary(), CSV and JSON keep every digit."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_ij.language.labels import label_texts
from bayes_ij.language.names import Variable
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.support.text import label_text

_MIN_DIGITS, _EXACT_DIGITS = 4, 17
# A label that is exact in so many digits was probably typed, as 0.03125 is.
_TYPED_DIGITS = 6


def _rounded(label: object, digits: int) -> object:
    if isinstance(label, tuple):
        return tuple(_rounded(part, digits) for part in label)
    if not isinstance(label, float | np.floating) or not math.isfinite(label):
        return label
    if float(f"{label:.{_TYPED_DIGITS}g}") == label:
        return float(label)
    # Two decimals at least, so that years and large ids keep what tells them apart.
    return float(f"{label:.{max(digits, len(str(abs(int(label)))) + 2)}g}")


def short_labels(labels: pd.Index, among: pd.Index | None = None) -> list[str]:
    """With the fewest digits that tell the labels from each other, and from those `among`."""
    if labels.dtype.kind not in "fO":
        return label_texts(labels)
    rivals = set(labels)
    if among is not None and among.dtype.kind == "f":
        ordered = np.unique(among)
        at = np.searchsorted(ordered, labels)
        rivals |= set(ordered[np.clip(np.r_[at - 1, at + 1], 0, len(ordered) - 1)].tolist())
    for digits in range(_MIN_DIGITS, _EXACT_DIGITS + 1):
        if len({_rounded(label, digits) for label in rivals}) == len(rivals):
            break
    return [label_text(_rounded(label, digits)) for label in labels]


def shown_names(analysis: Analysis, names: Iterable[str]) -> list[str]:
    """The names of quantities, with their labels rounded."""
    shown: dict[str, str] = {}
    for variable in analysis.draws.variables:
        if any(index.dtype.kind in "fO" for index in variable.labels.values()):
            short = {dim: pd.Index(short_labels(index)) for dim, index in variable.labels.items()}
            rows = Variable(variable.name, short).row_names()
            shown |= dict(zip(variable.row_names(), rows, strict=True))
    # A rounded name may be that of a quantity in another variable.
    taken = set(analysis.draws.names)
    return [name if shown.get(name, name) in taken else shown[name] for name in names]


def with_shown_names(analysis: Analysis) -> Analysis:
    """For sentences: its table, folded rows and warnings have the rounded names."""
    table, about = analysis.table, analysis.about
    shown = dict(zip(table.index, shown_names(analysis, table.index), strict=True))
    changed = {name: short for name, short in shown.items() if name != short}

    def reworded(text: str) -> str:
        for name, short in changed.items():
            text = text.replace(name, short)
        return text

    folded = tuple(shown[name] for name in about.folded)
    about = replace(about, folded=folded, warnings=tuple(map(reworded, about.warnings)))
    return replace(analysis, table=table.rename(index=changed), about=about)
