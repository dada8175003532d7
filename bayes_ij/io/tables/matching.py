"""Which row of `table=` belongs to each observation.

Each way in which the rows could have been fitted is a candidate. The data that the fit stores
speak for or against each one, and exactly one must be left.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError, counted, listing
from bayes_ij.io.fitted_table import FittedTable
from bayes_ij.io.stored_fit import DATA_GROUPS, Groups
from bayes_ij.language.names import index_of, is_positions, is_unnamed, label_keys
from bayes_ij.remarks import doubt, note

_MOST_SETS_OF_ROWS = 4096
# Fewer distinct values than this may fill two unrelated columns equally often, by design.
_TELLING_VALUES = 8


@dataclass(frozen=True)
class _Candidate:
    positions: NDArray[np.intp]
    how: str
    note: str = ""
    # Stored variables that a column equals; and phrases for those that are in doubt.
    equal: list[str] = field(default_factory=list)
    reordered: list[str] = field(default_factory=list)
    different: list[str] = field(default_factory=list)


def _stored_columns(layout: xr.DataArray, groups: Groups) -> dict[str, NDArray[Any]]:
    """The fit's data that have one value for each observation, by group/name."""
    found = {
        f"coordinate/{name}": coord.values
        for name, coord in layout.coords.items()
        if layout.ndim == 1 and coord.ndim == 1
        if name not in layout.dims or not layout.get_index(name).is_unique
    }
    for group in (group for group in DATA_GROUPS if group in groups):
        for name, array in groups[group].data_vars.items():
            values = _along(array, layout)
            if values is not None:
                found[f"{group}/{name}"] = values
    return found


def _along(array: xr.DataArray, layout: xr.DataArray) -> NDArray[Any] | None:
    if array.dims and set(array.dims) == set(layout.dims):
        array = array.transpose(*layout.dims)
        for dim in layout.dims:
            own, wanted = array.get_index(dim), layout.get_index(dim)
            if dim in layout.xindexes and not own.equals(wanted):
                if not own.is_unique or not wanted.isin(own).all():
                    return None
                array = array.isel({dim: own.get_indexer(wanted)})
    elif not (all(map(is_unnamed, array.dims)) or all(map(is_unnamed, layout.dims))):
        return None
    return array.values.ravel() if array.shape == layout.shape else None


def _weigh(candidate: _Candidate, table: FittedTable, stored: Mapping[str, NDArray[Any]]) -> None:
    rows = table.take(candidate.positions).rows
    columns = {name: comparable(rows[name]) for name in rows.columns} if stored else {}
    # An outcome is often fitted as its log, and stored under another name.
    positive = {n: v for n, v in columns.items() if v.dtype.kind == "f" and (v > 0).all()}
    columns = {f"log({name})": np.log(values) for name, values in positive.items()} | columns
    for place, given in stored.items():
        values, own = comparable(given), place.partition("/")[2]
        distinct = np.unique(values)
        if len(distinct) < 2:
            continue
        if any(same_values(column, values) for column in columns.values()):
            candidate.equal.append(place)
            continue
        ordered = np.sort(values)
        alike = [name for name, column in columns.items() if same_values(np.sort(column), ordered)]
        if any(_recodes(columns[name], values) for name in {own, *alike} & set(columns)):
            candidate.equal.append(place)
        elif alike:
            name = own if own in alike else alike[0]
            balanced = np.ptp(np.unique(values, return_counts=True)[1]) == 0
            telling = len(distinct) >= _TELLING_VALUES and not _is_numbering(distinct, balanced)
            phrase = f"its column {name} has the values of {place} in another order"
            if name == own or telling:
                candidate.reordered.append(phrase)
            elif not balanced:
                candidate.different.append(phrase)
        elif own in columns:
            candidate.different.append(f"its column {own} differs from {place}")


def _is_numbering(distinct: NDArray[Any], balanced: bool) -> bool:
    """Crossed factors of one size, or an id and a rank, hold the same numbers by design."""
    return bool(balanced and distinct.dtype.kind == "f" and (np.diff(distinct) == 1).all())


def comparable(values: Any) -> NDArray[Any]:
    """Floats if the values are numbers, and otherwise text."""
    series = pd.Series(np.asarray(values).ravel()).infer_objects()
    if series.dtype.kind in "biuf":
        return series.to_numpy(np.float64, na_value=np.nan)
    return np.asarray(label_keys(series), dtype=str)


def same_values(a: NDArray[Any], b: NDArray[Any]) -> bool:
    """Equal, up to the digits that single precision or a text file keeps."""
    if a.dtype.kind != "f" or b.dtype.kind != "f":
        return a.dtype.kind == b.dtype.kind and np.array_equal(a, b)
    finite = b[np.isfinite(b)]
    spread = float(finite.std()) if finite.size else 0.0
    return bool(np.allclose(a, b, rtol=2e-7, atol=1e-4 * spread, equal_nan=True))


def _recodes(column: NDArray[Any], stored: NDArray[Any]) -> bool:
    """Whether the fit stores the column rescaled, transformed, or as codes of its labels."""
    pairs = pd.DataFrame({"column": column, "stored": stored}).dropna().drop_duplicates()
    counts = pairs.nunique()
    if counts.min() == len(pairs) and len(pairs) <= len(stored) / 2:
        return True
    if column.dtype.kind != "f" or stored.dtype.kind != "f":
        # Labels that are all different say nothing against their codes.
        return column.dtype.kind != stored.dtype.kind and counts.min() == len(pairs)
    rising = pairs.sort_values(["column", "stored"])["stored"].is_monotonic_increasing
    falling = pairs.sort_values(["column", "stored"], ascending=[True, False])["stored"]
    return bool(counts.min() > 1 and (rising or falling.is_monotonic_decreasing))


def match_table(table: FittedTable, layouts: Sequence[xr.DataArray], groups: Groups) -> FittedTable:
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
    stored = {} if layout is None else _stored_columns(layout, groups)
    for candidate in candidates:
        _weigh(candidate, table, stored)
    chosen = _best(table, size, candidates)
    if chosen.different:
        doubt(
            f"{table.title} does not agree with the data that the fit stores: "
            f"{listing(chosen.different)}. Check that it holds the rows that were fitted, in "
            "their order."
        )
    is_guess = table.names and not (table.arrays or labelled or chosen.equal)
    if is_guess and layout is not None and sum(length > 1 for length in layout.shape) > 1:
        doubt(
            f"The rows of {table.title} are taken to run through ({listing(layout.dims)}), with "
            f"{layout.dims[-1]} changing fastest. To match them by label, give it a column of "
            "each of these names."
        )
    if chosen.note:
        note(chosen.note)
    return table.take(chosen.positions)


def _best(table: FittedTable, size: int, candidates: list[_Candidate]) -> _Candidate:
    possible = [each for each in candidates if not each.reordered]
    if not possible:
        raise InputError(
            f"{table.title} is in another order than the data that were fitted: "
            f"{listing(candidates[0].reordered)}. Give the table as it was when it was fitted, "
            "before any sorting or merging."
        )
    most = max(len(each.equal) for each in possible)
    best = [each for each in possible if len(each.equal) == most]
    if len(best) == 1:
        return best[0]
    fix = "Give it in the order in which it was fitted"
    if len(table.rows) > size:
        fix = "Give only the rows that were fitted, in their order"
    raise InputError(
        f"It is unclear which row of {table.title} belongs to each of the "
        f"{counted(size, 'observation')}: they could be matched "
        f"{', or '.join(each.how for each in best[:3])}. {fix}"
        f"{'' if table.path else ', and then call reset_index(drop=True)'}."
    )


def _distinct(candidates: Iterator[_Candidate | None]) -> list[_Candidate]:
    found: dict[bytes, _Candidate] = {}
    for candidate in filter(None, candidates):
        found.setdefault(candidate.positions.astype(np.intp).tobytes(), candidate)
    return list(found.values())


def _by_label(table: FittedTable, layout: xr.DataArray) -> Iterator[_Candidate | None]:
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
    if len(levels) > 1:
        return
    # An index or a column may hold the labels under any name. But any ranking holds 1, 2, 3, ...
    is_ranking = _counts(levels[0])
    if not table.path and not (is_ranking and is_positions(rows.index)):
        yield _located(label_keys(rows.index), wanted, "by its index")
    if is_positions(levels[0].sort_values()):
        # Shuffled positions: the table may be the one from before the shuffle, or from after.
        if not table.path and len(rows) == layout.size and is_positions(rows.index):
            yield _Candidate(np.arange(len(rows)), "by position")
    elif not is_ranking:
        for name in table.names:
            present = rows[name].dropna()
            if len(present) >= len(wanted) and present.is_unique:
                yield _located(label_keys(rows[name]), wanted, f"by {name}")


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
            text = "The table is put back in the order of its index, as the fit's data show."
            yield _Candidate(np.argsort(rows.index), "by its index, as sort_index() does", text)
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
