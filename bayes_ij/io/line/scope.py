"""What the names in a line stand for: posterior variables, the fit's data, and the table."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.io.fitted_table import FittedTable
from bayes_ij.io.stored_fit import DATA_GROUPS, Groups
from bayes_ij.io.tables.matching import comparable, same_values
from bayes_ij.language.axes import Axes, Axis, numbered_axes
from bayes_ij.language.names import index_of
from bayes_ij.language.nodes import Data, Node, Parameter, ordered_like
from bayes_ij.remarks import note

# A larger posterior variable, such as a fitted mean, is read from its file a tile at a time.
_LOADED_VALUES = 4 << 20


def axes_of(array: xr.DataArray, skip: int = 0) -> Axes:
    return tuple(Axis(str(dim), index_of(array, dim)) for dim in array.dims[skip:])


class Scope:
    """`rows` are the axes that the table's rows run through, where they are known."""

    def __init__(
        self, posterior: xr.Dataset, groups: Groups, table: FittedTable | None, rows: Axes = ()
    ) -> None:
        self.posterior, self.table, self.rows = posterior, table, rows
        homes = [groups[group] for group in DATA_GROUPS if group in groups]
        self.observed = groups["observed_data"] if "observed_data" in groups else xr.Dataset()
        # Variables come before coordinates, and observed data before constant data.
        self.data: dict[str, xr.Dataset] = {}
        named = [
            *((name, home) for home in homes for name in home.data_vars),
            *((name, home) for home in (*homes, posterior) for name in home.coords),
        ]
        for name, home in named:
            if not {"chain", "draw"} & set(home.variables[name].dims):
                self.data.setdefault(str(name), home)
        # The names in each place.
        self._names: dict[str, Any] = {
            "posterior": posterior.data_vars,
            "data": self.data,
            "table": (table.arrays or table.names) if table else (),
        }
        self.has_data = bool(homes or table)
        self.parameters: dict[str, Parameter] = {}
        self._axes = {axis.name: axis for axis in rows}

    def _homes(self, spelled: str) -> tuple[list[str], str]:
        prefix, _, rest = spelled.partition(".")
        homes = [place for place in self._names if spelled in self._names[place]]
        if homes or prefix not in self._names:
            return homes, spelled
        allowed = ("data", "table") if prefix == "data" else (prefix,)
        return [place for place in allowed if rest in self._names[place]], rest

    def known(self) -> list[str]:
        return list(dict.fromkeys(str(name) for names in self._names.values() for name in names))

    def holds(self, spelled: str) -> bool:
        return bool(self._homes(spelled)[0])

    def locate(self, spelled: str) -> tuple[str, str]:
        """The place of a name, and the name there. The fit's data come before the table's."""
        homes, name = self._homes(spelled)
        if not homes:
            error = unknown_name("parameter or data variable", spelled, self.known())
            hint = "" if self.table else " A line's data can also be given as table= / --table."
            raise InputError(f"{error}{hint}")
        if homes[0] == "posterior" and len(homes) > 1:
            raise InputError(
                f"{name} is both a parameter and data. Write posterior.{name} for the one and "
                f"data.{name} for the other."
            )
        # A dimension's labels are not the column of that name, which has one for each row.
        is_dimension = homes[0] == "data" and name in self.data[name].dims
        return homes[-1] if is_dimension else homes[0], name

    def node(self, spelled: str, numeric: bool = True) -> Node:
        place, name = self.locate(spelled)
        node: Node
        if place == "posterior":
            node = self._parameter(name)
        elif place == "data":
            array = self.data[name][name]
            node = Data(self._along_rows(axes_of(array)), np.asarray(array.values), spelled)
            if spelled == name and self._table_differs(name, node.values):
                note(f"{name} is the fit's own. The table's is written table.{name}.")
        else:
            node = self._from_table(name, spelled, numeric)
        if numeric and isinstance(node, Data):
            node = replace(node, values=_numbers(node))
        for position, axis in enumerate(node.axes):
            first = self._axes.setdefault(axis.name, axis)
            node = ordered_like(node, position, first, spelled) if first.size == axis.size else node
        return node

    def _table_differs(self, name: str, values: Any) -> bool:
        if self.table is None or name not in self._names["table"]:
            return False
        theirs = comparable((self.table.arrays or self.table.rows)[name])
        return theirs.size != values.size or not same_values(theirs, comparable(values))

    def loaded(self, parameter: Parameter) -> Parameter:
        """In memory, and there only once however often the line indexes it."""
        self.parameters[parameter.name] = self.parameters[parameter.name].loaded()
        return self.parameters[parameter.name]

    def _parameter(self, name: str) -> Parameter:
        if name not in self.parameters:
            array = self.posterior[name]
            if array.dtype.kind not in "biuf" or not array.size:
                raise InputError(f"{name} holds no real numbers, so a formula cannot use it.")
            node = Parameter(axes_of(array, 2), array.variable, name)
            self.parameters[name] = node.loaded() if array.size <= _LOADED_VALUES else node
        return self.parameters[name]

    def _along_rows(self, axes: Axes) -> Axes:
        """PyMC's users often give the predictors' rows another name than the outcome's."""
        if len(self.rows) != 1 or not axes or axes[0].size != self.rows[0].size:
            return axes
        is_other = axes[0].name in self.posterior.dims or any(
            axis.name == self.rows[0].name for axis in axes
        )
        if is_other or (axes[0].is_labelled and not self.rows[0].is_labelled):
            return axes
        labels = axes[0].labels if axes[0].is_labelled else self.rows[0].labels
        return (Axis(self.rows[0].name, labels), *axes[1:])

    def _from_table(self, name: str, spelled: str, numeric: bool) -> Data:
        assert self.table is not None
        if name in self.table.arrays:
            values = self.table.arrays[name]
            return Data(numbered_axes(name, values.shape), values, spelled)
        axes = self.rows or numbered_axes("row", [len(self.table.rows)])
        try:
            values = self.table.column(name, numeric).to_numpy()
        except InputError as error:
            column = self.table.rows[name]
            if column.isna().any() or pd.to_numeric(column, errors="coerce").notna().any():
                raise
            raise _holds_labels(spelled, column.to_numpy()) from error
        return Data(axes, values.reshape([axis.size for axis in axes]), spelled)


def _numbers(data: Data) -> Any:
    if not data.values.size:
        raise InputError(f"{data.name} is empty, so a line cannot use it.")
    values = data.values
    if values.dtype == object:
        values = pd.Series(values.ravel()).infer_objects().to_numpy().reshape(values.shape)
    if values.dtype.kind not in "biuf":
        raise _holds_labels(data.name, values)
    return values.astype(np.float64, copy=False)


def _holds_labels(name: str, values: Any) -> InputError:
    shown = pd.unique(values.ravel())[:3]
    return InputError(
        f"{name} holds labels ({listing(shown)}, ...) where the line needs numbers. Index a "
        f"parameter by it, as in a[{name}], or compare it, as in ({name} == {str(shown[0])!r})."
    )
