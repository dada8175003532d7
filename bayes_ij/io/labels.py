"""One value for each observation, however it was given, matched by label where both have any."""

import os
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice, permutations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError, UnknownNameError, counted, listing, unknown_name
from bayes_ij.io.fit import Fit
from bayes_ij.io.fitted_table import FittedTable
from bayes_ij.io.log_lik.observations import levels_of, may_be_positions, order_by_levels
from bayes_ij.io.stored_fit import DATA_GROUPS
from bayes_ij.io.tables.reader import read_table
from bayes_ij.language.names import ANY_DRAW_DIMS, has_labels, index_of, is_positions, is_unnamed
from bayes_ij.remarks import doubt

# A longer list holds labels, and not the names of columns.
_MOST_WAYS = 8
# The most that are tried: choices of coordinates for an index's levels, and orders of variables.
_MOST_GUESSES, _MOST_ORDERS = 60, 120

# Options whose columns are read as numbers.
_NUMBERS = ("freq_weights", "base_weights", "replicate_weights", "fpc", "location")
# Options whose values count. Of the others it only matters which observations share one.
_NUMERIC = (*_NUMBERS, "time", "where", "by")


def observation_values(fit: Fit, spec: Any, what: str) -> Any:
    """The values of `spec` in the order of the observations. `what` names the option."""
    rows, observed = fit.log_lik.all_rows, fit.log_lik.is_observed
    # Values may be given for the observed rows, or for the imputed ones as well.
    if rows is not None and observed is not None:
        with suppress(InputError):
            values = _matched(fit, spec, what)
            if np.shape(values) == (observed.sum(),):
                return values
        with suppress(InputError):
            values = _matched(replace(fit, log_lik=rows), spec, what)
            if np.shape(values) == observed.shape:
                return pd.Series(values)[observed]
    return _matched(fit, spec, what)


def _matched(fit: Fit, spec: Any, what: str) -> Any:
    if isinstance(spec, str | os.PathLike):
        return _by_name(fit, os.fspath(spec), what)
    if isinstance(spec, xr.DataArray):
        return _from_labelled(fit, spec, what)
    if isinstance(spec, pd.Series):
        return _from_series(fit, spec, what)
    if isinstance(spec, pd.DataFrame) and spec.shape[1] == 1:
        return _from_series(fit, spec.iloc[:, 0], what)
    shape = tuple(fit.log_lik.dims.values())
    if len(shape) > 1 and getattr(spec, "shape", None) == shape:
        spec = np.asarray(spec).ravel()
    return by_position(fit, spec, what)


def label_column(spec: str) -> str:
    """The column that a NAME or a FILE:COLUMN names."""
    found = _split_file(spec)
    return found[1] if found else spec


def label_files(specs: Iterable[Any]) -> list[Path]:
    """The files that any of these options name, as FILE:COLUMN."""
    files = []
    for spec in specs:
        ways = spec[:_MOST_WAYS] if isinstance(spec, list | tuple) else [spec]
        found = (_split_file(way) for way in ways if isinstance(way, str))
        files += [path for path, _ in filter(None, found)]
    return files


def _split_file(spec: str) -> tuple[Path, str] | None:
    # Both a path and a column name may hold colons.
    for position in (i for i, character in enumerate(spec) if character == ":"):
        path = Path(os.path.expanduser(spec[:position]))  # noqa: PTH111
        if os.path.exists(path) and not path.is_dir():  # noqa: PTH110
            return path, spec[position + 1 :]
    return None


def _by_name(fit: Fit, name: str, what: str) -> Any:
    if found := _split_file(name):
        return _from_table(fit, *found, what)
    if fit.table and name in fit.table.names:
        return by_position(fit, fit.table.column(name, numeric=what in _NUMBERS), what)
    layouts = fit.log_lik.layouts
    if all(name in layout.coords or name in layout.dims for layout in layouts):
        return _joined([_spread(fit, layout[name], layout, what) for layout in layouts])
    group, _, variable = name.partition("/")
    groups = {"posterior": fit.posterior} if group == "posterior" else fit.groups
    if variable and group in groups:
        if variable not in groups[group].variables:
            raise unknown_name(f"variable in {group}", variable, groups[group].variables)
        return _from_labelled(fit, groups[group][variable], what)
    homes = {group: fit.groups[group] for group in sorted(DATA_GROUPS) if group in fit.groups}
    matches = {group: data[name] for group, data in homes.items() if name in data.variables}
    if not matches and name in fit.posterior.variables:
        matches = {"posterior": fit.posterior[name]}
    if not matches:
        column = fit.table.find(name) if fit.table else None
        if column:
            return _by_name(fit, column, what)
        raise _not_found(fit, name, what, homes)
    first, *rest = matches.values()
    if not all(first.variable.equals(other.variable) for other in rest):
        raise InputError(
            f"{what} is {name!r}, which has different values in different groups. Give one of "
            f"{listing([f'{group}/{name}' for group in matches])}."
        )
    return _from_labelled(fit, first, what)


def _not_found(fit: Fit, name: str, what: str, homes: dict[str, xr.Dataset]) -> InputError:
    if os.path.isfile(name):  # noqa: PTH113
        return InputError(f"{what} names the file {name} but no column. Write {name}:COLUMN.")
    if ":" in name:
        return InputError(
            f"{what} is {name!r}, but there is no file {name.rpartition(':')[0]}, and the fit has "
            "no variable of that name. Check the path."
        )
    known = [key for layout in fit.log_lik.layouts for key in layout.coords]
    known += [key for data in homes.values() for key in data.variables]
    known += fit.table.names if fit.table else []
    if "," in name and set(map(str.strip, name.split(","))) <= set(known):
        return InputError(f"{what} is {name!r}. For several, give a list, or repeat the option.")
    error = unknown_name(f"coordinate or data variable for {what}", name, dict.fromkeys(known))
    return InputError(f"{error} For a table's column, give table= / --table, or FILE:COLUMN.")


def _from_table(fit: Fit, path: Path, column: str, what: str) -> pd.Series:
    column, numeric = column.strip(), what in _NUMBERS
    try:
        rows = read_table(path, columns=[column], labels=[] if numeric else [column])
    except UnknownNameError:
        alike = FittedTable(read_table(path)).find(column)
        if alike is None or alike == column:
            raise
        return _from_table(fit, path, alike, what)
    values = FittedTable(rows, path).column(column, numeric)
    if len(values) != len(fit.log_lik.labels):
        raise InputError(
            f"{what} has the wrong length: {path} has {counted(len(values), 'row')} for "
            f"{counted(len(fit.log_lik.labels), 'observation')}. Give one row for each, in the "
            "order of the data that were fitted, leaving out any rows that the fit dropped."
        )
    return by_position(fit, values, what)


def by_position(fit: Fit, values: Any, what: str) -> Any:
    """`values`, with a doubt if they would mean something else in another order."""
    log_lik = fit.log_lik
    if log_lik.guessed_order is None or np.shape(values) != (len(log_lik.labels),):
        return values
    sizes = [layout.size for layout in log_lik.layouts]
    if len(sizes) < 2 or _order_matters(pd.factorize(pd.Series(values))[0], sizes, what):
        how = "stacked" if len(sizes) > 1 else "summed, but list their rows in different orders,"
        doubt(
            f"{what} is matched by position, so the errors are wrong unless its rows follow the "
            f"order of the log-likelihoods. These are {how} and {log_lik.guessed_order}"
        )
    return values


def _from_series(fit: Fit, series: pd.Series, what: str) -> Any:
    layouts, labels = fit.log_lik.layouts, fit.log_lik.labels
    orders = [_by_levels(fit, series.index, layout, what) for layout in layouts]
    if all(order is not None for order in orders):
        return series.iloc[np.concatenate(orders)]
    if len(layouts) == 1 and layouts[0].ndim == 1:
        labels = index_of(layouts[0], layouts[0].dims[0])
    elif len(layouts) == 1 and set(series.index.names) == set(layouts[0].dims):
        labels = pd.MultiIndex.from_product([index_of(layouts[0], d) for d in layouts[0].dims])
        given = series.index.reorder_levels(layouts[0].dims)
        return _as_text(series.to_numpy()[label_order(given, labels, what, positional=False)])
    elif all(series.index.name in layout.dims for layout in layouts):
        return _from_labelled(fit, xr.DataArray(series), what)
    else:
        order = _by_stacked_labels(fit, series.index, what)
        if order is not None:
            return series.iloc[order]
    order = label_order(series.index, labels, what, positional=True)
    by_label = not isinstance(order, slice) or (
        series.index.equals(labels) and not is_positions(labels)
    )
    return series.iloc[order] if by_label else by_position(fit, series, what)


def _by_levels(fit: Fit, given: pd.Index, layout: xr.DataArray, what: str) -> Any:
    """The order of values that are labelled by the observations' other coordinates, or None."""
    if layout.ndim != 1 or not given.is_unique:
        return None
    levels = levels_of(layout, layout.dims[0])
    is_named = set(given.names) <= set(levels)
    if is_named:
        choices = [tuple(given.names)]
    elif has_labels(layout, layout.dims[0]) or given.dtype.kind in "iu":
        # Whole numbers without a name may be no more than the rows of a table.
        return None
    else:
        choices = list(islice(permutations(levels, given.nlevels), _MOST_GUESSES))
    keys = given if isinstance(given, pd.MultiIndex) else pd.MultiIndex.from_arrays([given])
    orders = [keys.get_indexer(pd.MultiIndex.from_arrays([levels[n] for n in c])) for c in choices]
    whole = [order for order in orders if (order >= 0).all()]
    if whole and all(np.array_equal(order, whole[0]) for order in whole):
        return whole[0]
    if is_named or any((order >= 0).any() for order in orders):
        doubt(_unmatched_levels(what, levels))
    return None


def _unmatched_levels(what: str, levels: Any) -> str:
    return (
        f"{what} could not be matched to the observations by their coordinates "
        f"({listing(levels)}), so the errors are wrong unless it is in their order. Label it with "
        "the same values, under the same names."
    )


def _by_stacked_labels(fit: Fit, given: pd.Index, what: str, is_named: bool = False) -> Any:
    """The order of values that bear the stacked variables' own labels; None if they do not."""
    layouts = fit.log_lik.layouts
    order = _stacked_order(given, layouts) if len(layouts) > 1 else None
    is_bare = is_positions(given) and not is_named and len(given) == len(fit.log_lik.labels)
    if order is None or not is_bare or np.array_equal(order, given):
        return order
    # An order that the user named outweighs labels that may be no more than positions.
    by_label = fit.log_lik.guessed_order is not None
    doubt(
        f"{what} is numbered 0, 1, 2, ..., and the stacked observations bear those numbers in "
        f"another order. It is matched by {'label' if by_label else 'position'}. To match by "
        "position, pass a plain array and name the order in log_lik=; to match by label, pass a "
        "DataArray along a dimension that you name.",
    )
    return order if by_label else None


def label_order(given: pd.Index, wanted: pd.Index, what: str, positional: bool) -> Any:
    """Where each of the `wanted` labels is among the `given` ones.

    With `positional`, labels 0, 1, 2, ... may be no more than the positions in a table, so they
    are not trusted where matching by label and by position would differ.
    """
    if given.equals(wanted):
        return slice(None)
    comparable = given.is_unique and given.nlevels == wanted.nlevels
    order = given.get_indexer(wanted) if comparable else np.full(len(wanted), -1)
    unlabelled = is_positions(given) or is_positions(wanted)
    if (order >= 0).all():
        if not (positional and unlabelled):
            return order
        if len(given) == len(wanted):
            raise InputError(
                f"{what} is a Series whose index is in another order than the observations, and "
                "one of the two is just 0, 1, 2, ..., so it is unclear whether to match by label "
                "or by position. Pass series.to_numpy() if it is in the order of the data that "
                "were fitted, or else put it in that order first."
            )
    if unlabelled and (len(given) == len(wanted) or positional):
        return slice(None)
    raise InputError(
        f"{what} is labelled, but it does not have exactly one value for these observations: "
        f"{listing(wanted[order < 0])}. Its own labels start {listing(given[:3])}. Give it the "
        "observations' labels, or pass a plain array in their order."
    )


def _from_labelled(fit: Fit, array: xr.DataArray, what: str) -> NDArray[Any]:
    layouts = fit.log_lik.layouts
    if ANY_DRAW_DIMS & set(array.dims) - {dim for layout in layouts for dim in layout.dims}:
        raise InputError(
            f"{what} is {array.name!r}, which varies over draws. Give data, with one value for "
            "each observation."
        )
    if len(layouts) > 1 and not all(set(array.dims) <= set(layout.dims) for layout in layouts):
        if array.ndim == 1 and array.dims[0] in array.xindexes:
            given, is_named = index_of(array, array.dims[0]), not is_unnamed(array.dims[0])
            order = _by_stacked_labels(fit, given, what, is_named)
            if order is not None:
                return _as_text(array.values[order])
        if array.shape == (len(fit.log_lik.labels),):
            return by_position(fit, _as_text(array.values), what)
        raise InputError(
            f"{what} has the dimensions ({listing(array.dims)}), which not all of the stacked "
            f"log-likelihoods have. Give one value for each of the {len(fit.log_lik.labels):,} "
            f"observations, in the order {fit.log_lik.name}."
        )
    return _joined([_spread(fit, array, layout, what) for layout in layouts])


def _spread(fit: Fit, array: xr.DataArray, layout: xr.DataArray, what: str) -> NDArray[Any]:
    """`array`, matched to the observations of `layout`, broadcast over them and flattened."""
    dims = _matching_dims(array, layout, what)
    variable = array.variable.to_base_variable().compute()
    by_label = False
    for own, dim in zip(array.dims, dims, strict=True):
        order = order_by_levels(array, own, layout, dim)
        if order is not None and (order >= 0).all():
            variable, by_label = variable.isel({own: order}), True
            continue
        if order is not None:
            doubt(_unmatched_levels(what, levels_of(layout, dim)))
        if own in array.xindexes and dim in layout.xindexes:
            order = label_order(index_of(array, own), index_of(layout, dim), what, positional=False)
            variable = variable.isel({own: order})
            by_label |= not is_positions(index_of(array, own))
            if not isinstance(order, slice) and may_be_positions(array, own, layout, dim):
                doubt(
                    f"{what} is matched by label, but of its dimension {own} and the observations' "
                    f"{dim} one is only numbered 0, 1, 2, ... If both are in the same order, the "
                    "errors are wrong: pass a plain array, or give both the same dimension.",
                )
    if variable.shape != tuple(layout.sizes[dim] for dim in dims):
        raise _misshapen(array, layout, what)
    renamed = xr.Variable(dims, variable.values)
    values = _as_text(renamed.set_dims(dict(layout.sizes)).values.ravel())
    return values if by_label or array.dims == dims else by_position(fit, values, what)


def _matching_dims(array: xr.DataArray, layout: xr.DataArray, what: str) -> tuple[Hashable, ...]:
    """The observation dimension that each dimension of `array` stands for.

    Data saved without named dimensions have names of their own, such as county_dim_0.
    """
    if set(array.dims) <= set(layout.dims):
        return array.dims
    if summed := [dim for dim in array.dims if dim in layout.attrs.get("summed", ())]:
        raise InputError(
            f"{what} lies along {listing(summed)}, which is summed because it is not in unit_dim. "
            f"Give one value for each of ({listing(layout.dims)}), or leave unit_dim out."
        )
    if array.shape == layout.shape and not set(array.dims) & set(layout.dims):
        return layout.dims
    same_length = [dim for dim, size in layout.sizes.items() if (size,) == array.shape]
    if len(same_length) != 1:
        raise _misshapen(array, layout, what)
    return (same_length[0],)


def _misshapen(array: xr.DataArray, layout: xr.DataArray, what: str) -> InputError:
    return InputError(
        f"{what} has the wrong length or shape: its dimensions are {dict(array.sizes)}, and the "
        f"observations' are {dict(layout.sizes)}. Give one value for each observation, along "
        "dimensions of the same names."
    )


def _as_text(values: NDArray[Any]) -> NDArray[Any]:
    is_bytes = values.dtype.kind == "S"
    return np.char.decode(values, "utf-8", "backslashreplace") if is_bytes else values


def _joined(parts: list[NDArray[Any]]) -> NDArray[Any]:
    # As objects, numbers do not turn into text; but dates would turn into numbers.
    if len({part.dtype.kind for part in parts}) > 1:
        parts = [part.astype(object) for part in parts]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _stacked_order(given: pd.Index, layouts: Sequence[xr.DataArray]) -> NDArray[np.intp] | None:
    """Where each stacked observation is among the `given` labels, if its own label says so."""
    if not given.is_unique or any(layout.ndim != 1 for layout in layouts):
        return None
    indexes = [index_of(layout, layout.dims[0]) for layout in layouts]
    if any(index.nlevels != given.nlevels for index in indexes):
        return None
    order = np.concatenate([given.get_indexer(index) for index in indexes])
    # Variables without labels all count from 0, which does not make their rows the same.
    distinct = len(np.unique(order)) == len(order)
    is_labelled = distinct or all(has_labels(layout, layout.dims[0]) for layout in layouts)
    return order if is_labelled and (order >= 0).all() else None


def _order_matters(codes: NDArray[np.intp], sizes: list[int], what: str) -> bool:
    """Tries all orders of a few variables. For many, also some that move the first ones."""
    parts = list(range(len(sizes)))
    far = [parts[::-1], parts[1:] + parts[:1], [1, 0, *parts[2:]]]
    for order in (*far, *islice(permutations(parts), 1, _MOST_ORDERS)):
        ends = np.cumsum([sizes[part] for part in order])
        pieces = dict(zip(order, np.split(codes, ends[:-1]), strict=True))
        moved = np.concatenate([pieces[part] for part in parts])
        if not np.array_equal(codes, moved if what in _NUMERIC else pd.factorize(moved)[0]):
            return True
    return False
