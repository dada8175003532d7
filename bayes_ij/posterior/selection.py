"""Choosing posterior variables and their elements, by ArviZ's keywords or by label."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.language.labels import DRAW_DIMS, label_position, own_dims
from bayes_ij.language.names import Name


def select_names(
    available: Sequence[str], var_names: str | Sequence[str], filter_vars: str | None
) -> list[str]:
    """Names as ArviZ selects them: `~` excludes, and `filter_vars` is None, "like" or "regex".

    A name such as beta[x] is passed through, to be looked up as one element.
    """
    if filter_vars not in (None, "like", "regex"):
        raise InputError(f"filter_vars is {filter_vars!r}. Give None, 'like' or 'regex'.")
    patterns = [var_names] if isinstance(var_names, str) else [str(name) for name in var_names]
    is_name = [Name.printed(text, available).variable in available for text in patterns]
    negated = [t for t, own in zip(patterns, is_name, strict=True) if t.startswith("~") and not own]
    wanted = [text for text in patterns if text not in negated]
    unwanted = {name for text in negated for name in _matches(text[1:], available, filter_vars)}
    if elements := unwanted - set(available):
        raise InputError(f"~ excludes whole variables, not {listing(elements)}. Use coords.")
    chosen = [name for text in wanted for name in _matches(text, available, filter_vars)]
    everything_else = negated and not wanted
    return [n for n in dict.fromkeys(available if everything_else else chosen) if n not in unwanted]


def _matches(pattern: str, available: Sequence[str], filter_vars: str | None) -> list[str]:
    if filter_vars is None:
        known = Name.printed(pattern, available).variable in available
        found = [pattern] if known else []
    else:
        try:
            compiled = re.compile(pattern if filter_vars == "regex" else re.escape(pattern))
        except re.error as error:
            raise InputError(f"{pattern!r} is not a regular expression: {error}.") from error
        found = [name for name in available if compiled.search(name)]
    if not found:
        raise unknown_name("posterior variable", pattern, available)
    return found


def check_coords(coords: Mapping[str, Any], arrays: Sequence[xr.DataArray]) -> None:
    for dim in coords:
        if dim in DRAW_DIMS:
            raise InputError(
                f"coords cannot select by {dim}, because the log-likelihood must lose the same "
                f"draws. Select from the whole fit first, as in fit.sel({dim}=...)."
            )
        known = dict.fromkeys(own for array in arrays for own in own_dims(array))
        if dim not in known:
            raise unknown_name("dimension of the posterior", dim, known)


def with_coords(array: xr.DataArray, coords: Mapping[str, Any]) -> xr.DataArray:
    """The elements that `coords` names. They keep their labels, also when there is only one."""
    for dim in set(coords) & set(own_dims(array)):
        index, wanted = array.get_index(dim), coords[dim]
        if isinstance(wanted, slice):
            positions = np.arange(len(index))[index.slice_indexer(wanted.start, wanted.stop)]
            positions = positions[:: wanted.step]
        else:
            labels = wanted if isinstance(wanted, list) else np.atleast_1d(wanted)
            positions = np.array([label_position(index, label, dim) for label in labels], dtype=int)
        array = array.assign_coords({} if dim in array.xindexes else {dim: index})
        array = array.isel({dim: positions})
    return array
