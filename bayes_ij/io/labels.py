"""One value for each observation (a cluster, a stratum, a count), however it was given."""

import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError, counted, listing, unknown_name
from bayes_ij.io.fit import Fit
from bayes_ij.io.log_lik.observations import index_of, is_positions

_DATA_GROUPS = ("constant_data", "observed_data")
_DRAW_DIMS = {"chain", "draw", "sample"}


def observation_values(fit: Fit, spec: Any, what: str) -> Any:
    """The values of `spec` in the order of the observations. `what` names the option."""
    if spec is None:
        return None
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
        return np.asarray(spec).ravel()
    return spec


def label_file(spec: Any) -> Path | None:
    """The file that a FILE:COLUMN names, if it is one."""
    found = _split_file(spec) if isinstance(spec, str) else None
    return found[0] if found else None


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
        return fit.table.column(name, numeric=what == "freq_weights")
    layouts = fit.log_lik.layouts
    if all(name in layout.coords or name in layout.dims for layout in layouts):
        return _joined([_spread(layout[name], layout, what) for layout in layouts])
    group, _, variable = name.partition("/")
    groups = {"posterior": fit.posterior} if group == "posterior" else fit.groups
    if variable and group in groups:
        if variable not in groups[group].variables:
            raise unknown_name(f"variable in {group}", variable, groups[group].variables)
        return _from_labelled(fit, groups[group][variable], what)
    homes = {group: fit.groups[group] for group in _DATA_GROUPS if group in fit.groups}
    matches = {group: data[name] for group, data in homes.items() if name in data.variables}
    if not matches and name in fit.posterior.variables:
        matches = {"posterior": fit.posterior[name]}
    if not matches:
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
    error = unknown_name(f"coordinate or data variable for {what}", name, dict.fromkeys(known))
    return InputError(f"{error} Values from a table are given as FILE:COLUMN.")


def _from_table(fit: Fit, path: Path, column: str, what: str) -> pd.Series:
    from bayes_ij.io.tables.reader import read_column

    values = read_column(path, column, numeric=what == "freq_weights")
    if len(values) != len(fit.log_lik.labels):
        raise InputError(
            f"{what} has the wrong length: {path} has {counted(len(values), 'row')} for "
            f"{counted(len(fit.log_lik.labels), 'observation')}. Give one row for each, in the "
            "order of the data that were fitted, leaving out any rows that the fit dropped."
        )
    return values.reset_index(drop=True)


def _from_series(fit: Fit, series: pd.Series, what: str) -> Any:
    layouts, labels = fit.log_lik.layouts, fit.log_lik.labels
    if len(layouts) == 1 and layouts[0].ndim == 1:
        labels = index_of(layouts[0], layouts[0].dims[0])
    elif len(layouts) == 1 and set(series.index.names) == set(layouts[0].dims):
        labels = pd.MultiIndex.from_product([index_of(layouts[0], d) for d in series.index.names])
        order = label_order(series.index, labels, what, positional=False)
        shape = [layouts[0].sizes[dim] for dim in series.index.names]
        cells = xr.DataArray(series.to_numpy()[order].reshape(shape), dims=series.index.names)
        return _spread(cells, layouts[0], what)
    elif all(series.index.name in layout.dims for layout in layouts):
        return _from_labelled(fit, xr.DataArray(series), what)
    return series.iloc[label_order(series.index, labels, what, positional=True)]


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
    if _DRAW_DIMS & set(array.dims) - {dim for layout in layouts for dim in layout.dims}:
        raise InputError(
            f"{what} is {array.name!r}, which varies over draws. Give data, with one value for "
            "each observation."
        )
    if len(layouts) > 1 and array.shape == (len(fit.log_lik.labels),):
        return _as_text(array.values)
    if len(layouts) > 1 and not all(set(array.dims) <= set(layout.dims) for layout in layouts):
        raise InputError(
            f"{what} has the dimensions ({listing(array.dims)}), which not all of the stacked "
            f"log-likelihoods have. Give one value for each of the {len(fit.log_lik.labels):,} "
            f"observations, in the order {fit.log_lik.name}."
        )
    return _joined([_spread(array, layout, what) for layout in layouts])


def _spread(array: xr.DataArray, layout: xr.DataArray, what: str) -> NDArray[Any]:
    """`array`, matched to the observations of `layout`, broadcast over them and flattened."""
    dims = _matching_dims(array, layout, what)
    variable = array.variable.to_base_variable().compute()
    for own, dim in zip(array.dims, dims, strict=True):
        if own in array.xindexes and dim in layout.xindexes:
            order = label_order(index_of(array, own), index_of(layout, dim), what, positional=False)
            variable = variable.isel({own: order})
    if variable.shape != tuple(layout.sizes[dim] for dim in dims):
        raise _misshapen(array, layout, what)
    renamed = xr.Variable(dims, variable.values)
    return _as_text(renamed.set_dims(dict(layout.sizes)).values.ravel())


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
    return (
        np.char.decode(values, "utf-8", "backslashreplace") if values.dtype.kind == "S" else values
    )


def _joined(parts: list[NDArray[Any]]) -> NDArray[Any]:
    return parts[0] if len(parts) == 1 else np.concatenate([part.astype(object) for part in parts])
