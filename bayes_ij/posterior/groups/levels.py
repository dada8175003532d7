"""Matching the rows of the data to the levels that a library wrote into its names."""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from bayes_ij.bridges.factor import Membership, columns_of
from bayes_ij.core.design import Ints, make_design
from bayes_ij.errors import InputError, counted, listing, unknown_name
from bayes_ij.io.fit import Fit
from bayes_ij.io.labels import observation_values
from bayes_ij.language.names import label_texts

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?")


def has_column(fit: Fit, name: str) -> bool:
    """Whether the table or the fit's data hold a column of this name."""
    return (
        bool(fit.table and fit.table.find(name))
        or ("constant_data" in fit.groups and name in fit.groups["constant_data"].data_vars)
        or any(name in layout.coords or name in layout.dims for layout in fit.log_lik.layouts)
    )


def column(fit: Fit, name: str) -> Membership:
    """The groups that a column of the data forms."""
    values = observation_values(fit, name, "groups")
    try:
        design = make_design(fit.log_lik.labels, values)
    except InputError as error:
        raise InputError(f"The column {name!r} cannot give the groups: {error}") from None
    return Membership(np.asarray(design.unit_of), design.labels)


def stored_column(fit: Fit, name: str, levels: pd.Index) -> Membership:
    """The groups in a column that was stored with the very labels of `levels`."""
    groups = column(fit, f"constant_data/{name}")
    positions = _among(label_texts(groups.levels), label_texts(levels))
    if (positions < 0).any():
        raise InputError(
            f"The fit has no effects for these groups of {name}: "
            f"{listing(groups.levels[positions < 0])}. Give the whole fit."
        )
    return Membership(positions[groups.level_of], levels)


def matched(
    fit: Fit,
    factor: str,
    levels: Sequence[str],
    separator: str = ":",
    spelled: Callable[[str], str] = str,
) -> Membership:
    """The library joins an interaction's labels by `separator`, and writes each as `spelled`."""
    cell_of, parts = _cells(fit, factor)
    cells = list(zip(*map(label_texts, parts), strict=True))
    texts = [separator.join(map(spelled, cell)) for cell in cells]
    level_of_cell = _positions(texts, levels, separator)
    if (level_of_cell < 0).any():
        raise InputError(
            f"The data have groups of {factor} that the fit has no effects for: "
            f"{listing(np.array(texts)[level_of_cell < 0])}. The fit's are {listing(levels)}. "
            "Give the table that was fitted, with the ids as they were then."
        )
    names = np.array(levels, dtype=object)
    level_of = level_of_cell[cell_of]
    names[level_of_cell] = parts[0] if len(parts) == 1 else [":".join(cell) for cell in cells]
    unused, warning = np.delete(names, level_of_cell), ""
    # Bambi has an effect for every combination, also for those that do not occur.
    if len(unused) and len(parts) == 1:
        warning = (
            f"The fit has effects for {counted(len(unused), 'group')} of {factor} that no row "
            f"belongs to: {listing(unused)}. Check that the table is the one that was fitted."
        )
    return Membership(level_of, pd.Index(names, dtype=object, tupleize_cols=False), warning)


def _cells(fit: Fit, factor: str) -> tuple[Ints, list[pd.Index]]:
    """Each observation's combination of the columns, and each column's label in each of them."""
    names = columns_of(factor)
    for name in names:
        if has_column(fit, name):
            continue
        if fit.table:
            error = unknown_name("column of the table", name, fit.table.names)
            raise InputError(f"The fit has effects for {factor}, whose groups are needed. {error}")
        raise InputError(
            f"The fit does not say which group of {factor} each observation is in. Give the data "
            f"that were fitted, with the column {name!r}, as table= / --table."
        )
    columns = [column(fit, name) for name in names]
    cell_of = columns[0].level_of
    for other in columns[1:]:
        cell_of = pd.factorize(cell_of * len(other.levels) + other.level_of)[0]
    row = np.empty(cell_of.max() + 1, dtype=np.intp)
    row[cell_of] = np.arange(len(cell_of))
    return cell_of, [each.levels[each.level_of[row]] for each in columns]


def _positions(texts: Sequence[str], levels: Sequence[str], separator: str) -> Ints:
    """By spelling, or else by value if that leaves no two groups with the same id."""
    exact = _among(texts, levels)
    if (exact >= 0).all():
        return exact
    ours, theirs = (
        [separator.join(map(_by_value, text.split(separator))) for text in side]
        for side in (texts, levels)
    )
    certain = len(set(ours)) == len(ours) and len(set(theirs)) == len(theirs)
    return _among(ours, theirs) if certain else exact


def _among(wanted: Sequence[str], known: Sequence[str]) -> Ints:
    position = {text: at for at, text in enumerate(known)}
    return np.array([position.get(text, -1) for text in wanted], dtype=np.intp)


def _by_value(text: str) -> str:
    """One spelling for 100000, 100000.0 and R's 1e+05, and for True and R's TRUE.

    R's packages write the spaces at the ends of a label as dots or underscores.
    """
    text = text.strip()
    if _NUMBER.fullmatch(text):
        return "{}/{}".format(*Decimal(text).as_integer_ratio())
    return text.lower() if text.lower() in ("true", "false") else text.strip("._")


def are_codes(clusters: pd.Index | np.ndarray) -> bool:
    """Whether the labels count from 0 or 1."""
    counting = (np.arange(len(clusters)) + first for first in (0, 1))
    return clusters.dtype.kind in "iuf" and any(np.array_equal(clusters, c) for c in counting)
