"""What the data that a fit stores say about a table that claims to hold the same rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.language.labels import is_unnamed, label_keys

DATA_GROUPS = ("observed_data", "constant_data")
# Fewer distinct values than this may fill two unrelated columns equally often, by design.
_TELLING_VALUES = 8


@dataclass(frozen=True)
class Evidence:
    """Stored variables that a column equals; and phrases for those that are in doubt."""

    equal: list[str] = field(default_factory=list)
    reordered: list[str] = field(default_factory=list)
    different: list[str] = field(default_factory=list)


def stored_columns(
    layout: xr.DataArray, groups: Mapping[str, xr.Dataset]
) -> dict[str, NDArray[Any]]:
    """The fit's data that have one value for each observation, by group/name."""
    found = {
        f"coordinate/{name}": coord.values
        for name, coord in layout.coords.items()
        if layout.ndim == 1 and coord.ndim == 1 and not _is_index(layout, name)
    }
    for group in (group for group in DATA_GROUPS if group in groups):
        for name, array in groups[group].data_vars.items():
            if (values := _along(array, layout)) is not None:
                found[f"{group}/{name}"] = values
    return found


def _is_index(layout: xr.DataArray, name: Any) -> bool:
    return name in layout.dims and layout.get_index(name).is_unique


def _along(array: xr.DataArray, layout: xr.DataArray) -> NDArray[Any] | None:
    if array.dims and set(array.dims) == set(layout.dims):
        array = array.transpose(*layout.dims)
        for dim in layout.dims:
            own, wanted = array.get_index(dim), layout.get_index(dim)
            if dim in layout.xindexes and not own.equals(wanted):
                if not own.is_unique or (order := own.get_indexer(wanted)).min() < 0:
                    return None
                array = array.isel({dim: order})
    elif not (all(map(is_unnamed, array.dims)) or all(map(is_unnamed, layout.dims))):
        return None
    return array.values.ravel() if array.shape == layout.shape else None


def weigh(rows: pd.DataFrame, stored: Mapping[str, NDArray[Any]]) -> Evidence:
    evidence = Evidence()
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
            evidence.equal.append(place)
            continue
        ordered = np.sort(values)
        alike = [name for name, column in columns.items() if same_values(np.sort(column), ordered)]
        if any(_recodes(columns[name], values) for name in {own, *alike} & set(columns)):
            evidence.equal.append(place)
        elif alike:
            name = own if own in alike else alike[0]
            balanced = np.ptp(np.unique(values, return_counts=True)[1]) == 0
            telling = len(distinct) >= _TELLING_VALUES and not _is_numbering(distinct, balanced)
            phrase = f"its column {name} has the values of {place} in another order"
            if name == own or telling:
                evidence.reordered.append(phrase)
            elif not balanced:
                evidence.different.append(phrase)
        elif own in columns:
            evidence.different.append(f"its column {own} differs from {place}")
    return evidence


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
