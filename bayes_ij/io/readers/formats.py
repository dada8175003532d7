"""Recognising what a fit was given as, and handing it to the reader of that format."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from bayes_ij.errors import InputError, listing
from bayes_ij.io.log_lik import variable_search
from bayes_ij.io.log_lik.given import given_shape, is_given_as_values, log_lik_names
from bayes_ij.io.readers.approximations import check_groups
from bayes_ij.io.readers.arrays import check_row_order, read_arrays, variables_of
from bayes_ij.io.readers.indexed_columns import gaps_among
from bayes_ij.io.storage.trees import fit_groups, with_draw_labels
from bayes_ij.io.storage.unwritten import guarded_group
from bayes_ij.io.stored_fit import LazyGroups, StoredFit

_ACCEPTED = (
    "Give a DataTree, an InferenceData, a CmdStanMCMC, a path, or plain arrays with log_lik=. "
    "ArviZ converts most other fits, as with az.from_numpyro."
)


def read_source(data: Any, log_lik: Any = None) -> StoredFit:
    """The fit's groups. `log_lik` shows which axes of plain arrays index draws."""
    source = _read(data, log_lik)
    where, stored = source.paths[0] if source.paths else "The fit", source.groups
    if "posterior" not in stored:
        found = f"only {listing(stored)}" if stored else "no groups"
        raise InputError(
            f"{where} has no posterior group ({found}). Give a fit as ArviZ saves it after "
            "sampling."
        )
    groups = LazyGroups(list(stored), lambda name: guarded_group(name, stored[name]))
    doubts = check_groups(where, stored)
    if isinstance(log_lik, pd.DataFrame):
        doubts += gaps_among(log_lik.columns)
    return replace(source, groups=groups, warnings=(*source.warnings, *doubts))


def _is_cmdstanpy(data: Any) -> bool:
    return any(kind.__module__.startswith("cmdstanpy") for kind in type(data).__mro__)


def prepared(data: Any, log_lik: Any) -> tuple[Any, Any]:
    """A given `log_lik` is treated as a fit's groups are, and a CmdStanGQ joins its draws."""
    if isinstance(log_lik, xr.DataArray):
        named = log_lik.to_dataset(name="log_lik")
        return data, guarded_group("", named)["log_lik"].rename(log_lik.name)
    if isinstance(log_lik, xr.Dataset | xr.DataTree) and log_lik.data_vars:
        return data, guarded_group("log_lik", _as_dataset(log_lik))
    if not _is_cmdstanpy(log_lik):
        return data, log_lik
    if not _is_cmdstanpy(data):
        raise InputError(f"A {type(log_lik).__name__} holds its own draws. Give it as the fit.")
    return [data, log_lik], None


def _read(data: Any, log_lik: Any) -> StoredFit:
    items = data if isinstance(data, list | tuple) else [data]
    if items and all(isinstance(item, str | os.PathLike) for item in items):
        from bayes_ij.io.readers.paths import read_paths

        is_npz = len(items) == 1 and os.fspath(items[0]).lower().endswith(".npz")
        return read_paths(items, given_shape(log_lik) if is_npz else None, log_lik_names(log_lik))
    if labelled := _read_labelled(data):
        return labelled
    if items and all(map(_is_cmdstanpy, items)):
        from bayes_ij.io.readers.stan_csv import read_cmdstanpy

        return read_cmdstanpy(items)
    if isinstance(data, pd.DataFrame):
        from bayes_ij.io.readers.draws_table import labels_draws, read_frame

        if labels_draws(data) or not is_given_as_values(log_lik):
            return read_frame(data)
    if not isinstance(data, Mapping | list | tuple) and not hasattr(data, "__array__"):
        raise InputError(f"A {type(data).__name__} cannot be read as a fit. {_ACCEPTED}")
    shape = given_shape(log_lik) or variable_search.shape_among(
        variables_of(data), log_lik_names(log_lik)
    )
    check_row_order(data, log_lik)
    return read_arrays(data, shape)


def _read_labelled(data: Any) -> StoredFit | None:
    if isinstance(data, xr.DataTree) and data.children:
        return StoredFit(_tree_groups(data, is_posterior=False), "DataTree")
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="x" if data.name is None else data.name)
    if isinstance(data, xr.DataTree | xr.Dataset):
        return StoredFit({"posterior": _as_dataset(data)}, "Dataset")
    if not isinstance(data, Mapping) or not data:
        return None
    # An InferenceData is a mapping of Datasets, whose groups may load only when they are used.
    first = data[next(iter(data))]
    if isinstance(first, xr.DataArray) and all(isinstance(v, xr.DataArray) for v in data.values()):
        return StoredFit({"posterior": _merged(data)}, "Dataset")
    if isinstance(first, Mapping):
        return StoredFit(
            LazyGroups(list(data), lambda name: _as_dataset(data[name])), "InferenceData"
        )
    return None


def _tree_groups(tree: xr.DataTree, is_posterior: bool) -> LazyGroups:
    nodes = {node.path: node for node in (*tree.parents, *tree.subtree)}

    def load(path: str) -> xr.Dataset:
        return nodes[path].to_dataset(inherit=False)

    return fit_groups("The tree", list(nodes), load, tree.path, is_posterior)


def _merged(arrays: Mapping[Any, xr.DataArray]) -> xr.Dataset:
    try:
        return xr.Dataset(dict(zip(arrays, xr.align(*arrays.values(), join="exact"), strict=True)))
    except ValueError as error:
        raise InputError(
            f"The variables {listing(arrays)} differ in their labels, so their draws cannot be "
            "paired. Select the same chains and draws in all of them."
        ) from error


def _as_dataset(group: Any) -> xr.Dataset:
    if isinstance(group, xr.DataTree):
        return _tree_groups(group, is_posterior=True)["posterior"]
    if not isinstance(group, xr.Dataset):
        raise InputError(f"A group of the fit is a {type(group).__name__}. Use az.from_dict.")
    return with_draw_labels(group)
