"""One value for each observation (a cluster, a stratum, a count), however it was given."""

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.errors import InputError, UnknownNameError, counted, listing, unknown_name
from bayes_ij.io.fit import Fit, LogLik
from bayes_ij.io.fitted_table import FittedTable
from bayes_ij.io.label_matching import (
    NUMBERS,
    by_coordinate,
    by_position,
    from_labelled,
    from_series,
)
from bayes_ij.io.stored_fit import DATA_GROUPS
from bayes_ij.io.tables.reader import read_table

# A longer list holds labels, and not the names of columns.
_MOST_WAYS = 8


def observation_values(fit: Fit, spec: Any, what: str) -> Any:
    """The values of `spec` in the order of the observations. `what` names the option.

    Doubts about the match are added to `fit.matching_doubts`.
    """
    if spec is None:
        return None
    rows, observed = fit.log_lik.all_rows, fit.log_lik.is_observed
    if rows is None or observed is None:
        return _matched(fit, spec, what)
    # Values may be given for the observed rows, or for the imputed ones as well.
    with suppress(InputError):
        values = _matched(fit, spec, what)
        if np.shape(values) == (observed.sum(),):
            return values
    with suppress(InputError):
        values = _matched(replace(fit, log_lik=cast(LogLik, rows)), spec, what)
        if np.shape(values) == observed.shape:
            return pd.Series(values)[observed]
    return _matched(fit, spec, what)


def _matched(fit: Fit, spec: Any, what: str) -> Any:
    if isinstance(spec, str | os.PathLike):
        return _by_name(fit, os.fspath(spec), what)
    if isinstance(spec, xr.DataArray):
        return from_labelled(fit, spec, what)
    if isinstance(spec, pd.Series):
        return from_series(fit, spec, what)
    if isinstance(spec, pd.DataFrame) and spec.shape[1] == 1:
        return from_series(fit, spec.iloc[:, 0], what)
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
        return by_position(fit, fit.table.column(name, numeric=what in NUMBERS), what)
    layouts = fit.log_lik.layouts
    if all(name in layout.coords or name in layout.dims for layout in layouts):
        return by_coordinate(fit, name, what)
    group, _, variable = name.partition("/")
    groups = {"posterior": fit.posterior} if group == "posterior" else fit.groups
    if variable and group in groups:
        if variable not in groups[group].variables:
            raise unknown_name(f"variable in {group}", variable, groups[group].variables)
        return from_labelled(fit, groups[group][variable], what)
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
    return from_labelled(fit, first, what)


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
    column, numeric = column.strip(), what in NUMBERS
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
