"""Which row of `table=` belongs to each observation.

Each way in which the rows could have been fitted is a candidate. The data that the fit stores
speak for or against each one, and exactly one must be left.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError, counted, listing
from bayes_ij.io.fitted_table import FittedTable
from bayes_ij.io.log_lik.observations import index_of, is_positions
from bayes_ij.io.table_evidence import Evidence, stored_columns, weigh
from bayes_ij.language.labels import label_keys

_MOST_SETS_OF_ROWS = 4096


@dataclass(frozen=True)
class MatchedTable:
    table: FittedTable
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Candidate:
    positions: NDArray[np.intp]
    how: str
    note: str = ""


def match_table(
    table: FittedTable, layouts: Sequence[xr.DataArray], groups: Mapping[str, xr.Dataset]
) -> MatchedTable:
    """`table` with one row for each observation of `layouts`, in their order."""
    size = sum(layout.size for layout in layouts)
    if table.arrays:
        table = table.with_length(size)
        if not any(size == v.size or size in v.shape for v in table.arrays.values()):
            shapes = [f"{name} {v.shape}" for name, v in table.arrays.items() if v.ndim]
            raise InputError(
                f"Nothing in {table.title} has a value for each of the "
                f"{counted(size, 'observation')}: {listing(shapes)}. Give the fitted data."
            )
    layout = layouts[0] if len(layouts) == 1 else None
    # Stan's arrays are used whole, so they keep their order.
    labelled = [] if layout is None or table.arrays else _distinct(_by_label(table, layout))
    candidates = labelled or _distinct(_by_position(table, size))
    if not candidates:
        raise _wrong_length(table, size)
    stored = {} if layout is None else stored_columns(layout, groups)
    weighed = [(c, weigh(table.take(c.positions).rows, stored)) for c in candidates]
    chosen, evidence = _best(table, size, weighed)
    warnings = []
    if evidence.different:
        warnings.append(
            f"{table.title} does not agree with the data that the fit stores: "
            f"{listing(evidence.different)}. Check that it holds the rows that were fitted, in "
            "their order."
        )
    is_grid = layout is not None and sum(length > 1 for length in layout.shape) > 1
    if (
        is_grid
        and layout is not None
        and table.names
        and not (table.arrays or labelled or evidence.equal)
    ):
        warnings.append(
            f"The rows of {table.title} are taken to run through ({listing(layout.dims)}), with "
            f"{layout.dims[-1]} changing fastest. To match them by label, give it a column of "
            "each of these names."
        )
    notes = (chosen.note,) if chosen.note else ()
    return MatchedTable(table.take(chosen.positions), notes, tuple(warnings))


def _best(
    table: FittedTable, size: int, weighed: list[tuple[_Candidate, Evidence]]
) -> tuple[_Candidate, Evidence]:
    possible = [pair for pair in weighed if not pair[1].reordered]
    if not possible:
        raise InputError(
            f"{table.title} is in another order than the data that were fitted: "
            f"{listing(weighed[0][1].reordered)}. Give the table as it was when it was fitted, "
            "before any sorting or merging."
        )
    most = max(len(evidence.equal) for _, evidence in possible)
    best = [pair for pair in possible if len(pair[1].equal) == most]
    if len(best) == 1:
        return best[0]
    fix = (
        "Give only the rows that were fitted, in their order"
        if len(table.rows) > size
        else "Give it in the order in which it was fitted"
    )
    raise InputError(
        f"It is unclear which row of {table.title} belongs to each of the "
        f"{counted(size, 'observation')}: they could be matched "
        f"{', or '.join(candidate.how for candidate, _ in best[:3])}. {fix}"
        f"{'' if table.path else ', and then call reset_index(drop=True)'}."
    )


def _distinct(candidates: Iterator[_Candidate]) -> list[_Candidate]:
    found: dict[bytes, _Candidate] = {}
    for candidate in candidates:
        found.setdefault(candidate.positions.astype(np.intp).tobytes(), candidate)
    return list(found.values())


def _by_label(table: FittedTable, layout: xr.DataArray) -> Iterator[_Candidate]:
    rows, dims = table.rows, [str(dim) for dim in layout.dims]
    indexes = [index_of(layout, dim) for dim in layout.dims]
    if len(dims) == 1 and isinstance(indexes[0], pd.MultiIndex):
        dims = [str(name) for name in indexes[0].names]
        levels = [indexes[0].get_level_values(level) for level in range(len(dims))]
    elif len(dims) > 1:
        cells = np.unravel_index(np.arange(layout.size), layout.shape)
        levels = [index[positions] for index, positions in zip(indexes, cells, strict=True)]
    elif dims and not is_positions(indexes[0]):
        levels = indexes
    else:
        return
    wanted = _keys(levels)
    if not wanted.is_unique:
        return
    if set(dims) <= set(table.names):
        given = _keys([table.spelled(dim) for dim in dims])
        if found := _located(given, wanted, f"by {listing(dims)}"):
            yield found
            return
        if given.is_unique and wanted.isin(given).sum() > 0 and not _counts(levels[0]):
            raise InputError(
                f"{table.title} has no row for these observations, going by {listing(dims)}: "
                f"{listing(wanted[~wanted.isin(given)])}. Give the rows that were fitted."
            )
    if len(levels) == 1 and not is_positions(levels[0].sort_values()):
        yield from _by_any_name(table, levels[0], wanted)
    elif len(levels) == 1 and not table.path and len(rows) >= layout.size:
        # Shuffled positions: the table may be the one from before the shuffle, or from after.
        yield from filter(None, [_located(label_keys(rows.index), wanted, "by its index")])
        if len(rows) == layout.size and is_positions(rows.index):
            yield _Candidate(np.arange(len(rows)), "by position")


def _by_any_name(table: FittedTable, labels: pd.Index, wanted: pd.Index) -> Iterator[_Candidate]:
    """An index or a column that holds the observations' labels. Any ranking holds 1, 2, 3, ..."""
    rows = table.rows
    has_index = not table.path
    if has_index and not (_counts(labels) and is_positions(rows.index)):
        yield from filter(None, [_located(label_keys(rows.index), wanted, "by its index")])
    for name in [] if _counts(labels) else table.names:
        present = rows[name].dropna()
        if len(present) >= len(wanted) and present.is_unique:
            yield from filter(None, [_located(label_keys(rows[name]), wanted, f"by {name}")])


def _counts(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iu" and is_positions(labels - 1)


def _keys(levels: Sequence[Any]) -> pd.Index:
    keys = [label_keys(level) for level in levels]
    return keys[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)


def _located(given: pd.Index, wanted: pd.Index, how: str) -> _Candidate | None:
    useful = np.flatnonzero(given.isin(wanted))
    if len(useful) != len(wanted) or not given[useful].is_unique:
        return None
    positions = useful[given[useful].get_indexer(wanted)]
    if np.array_equal(positions, np.arange(len(given))):
        return _Candidate(positions, how)
    spare = len(given) - len(wanted)
    left_out = f", which leaves out {counted(spare, 'row')}" if spare else ""
    return _Candidate(positions, how, f"The table is matched to the observations {how}{left_out}.")


def _by_position(table: FittedTable, size: int) -> Iterator[_Candidate]:
    rows = table.rows
    if len(rows) == size:
        yield _Candidate(np.arange(size), "by position")
        shuffled = not table.path and rows.index.dtype.kind in "iu"
        if shuffled and is_positions(rows.index.sort_values()):
            note = "The table is put back in the order of its index, as the fit's data show."
            yield _Candidate(np.argsort(rows.index), "by its index, as sort_index() does", note)
    elif len(rows) > size:
        for dropped, names in _incomplete_rows(rows, len(rows) - size):
            how = f"without the rows that lack {' or '.join(names)}"
            yield _Candidate(np.flatnonzero(~dropped), how, dropped_note(table, dropped, names))


def dropped_note(table: FittedTable, dropped: NDArray[np.bool_], names: Sequence[str]) -> str:
    return (
        f"The fit is taken to have dropped the {counted(int(dropped.sum()), 'row')} of "
        f"{table.title} with no value for {' or '.join(names)}: "
        f"{listing(table.rows.index[dropped])}."
    )


def _incomplete_rows(rows: pd.DataFrame, count: int) -> list[tuple[NDArray[np.bool_], list[str]]]:
    """Each set of `count` rows that a model of some of the columns would have dropped."""
    unions: dict[int, list[str]] = {0: []}
    for name in rows.columns:
        missing = int.from_bytes(np.packbits(rows[name].isna(), bitorder="little"), "little")
        for union, names in list(unions.items()):
            if (union | missing).bit_count() <= count:
                unions.setdefault(union | missing, [*names, name])
        if len(unions) > _MOST_SETS_OF_ROWS:
            return []
    return [
        (rows[names].isna().any(axis=1).to_numpy(), names)
        for union, names in unions.items()
        if union.bit_count() == count
    ]


def _wrong_length(table: FittedTable, size: int) -> InputError:
    fix = "Give the rows that were fitted, in their order."
    if len(table.rows) > size:
        fix = (
            "It is not certain from its missing values which rows the fit dropped. Give only those "
            "that were fitted, in their order: fit$data in brms, model.frame(fit) in rstanarm, "
            "model.data in Bambi."
        )
    return InputError(
        f"{table.title} has {counted(len(table.rows), 'row')} for {counted(size, 'observation')}. "
        f"{fix}"
    )
