"""From a posterior to the labelled scalar quantities that are reported."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.core.design import Floats, Ints
from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.io.line.scope import Scope
from bayes_ij.io.not_finite import name_draws
from bayes_ij.language.axes import describe
from bayes_ij.language.compiler import Compiler
from bayes_ij.language.names import DRAW_DIMS, Name, Variable, label_keys, label_position, own_dims
from bayes_ij.language.nodes import Apply, Node, Parameter, evaluated
from bayes_ij.language.syntax import Tree, parse
from bayes_ij.support import limits

Definition = str | Callable[[xr.Dataset], Any]
Quantities = Mapping[str, Definition] | Sequence[str] | str
_SELECT_FEWER = "Select fewer with var_names (--var-names)."


@dataclass(frozen=True)
class QuantityDraws:
    """(draw, quantity) values, chain after chain."""

    values: Floats
    names: pd.Index
    variables: tuple[Variable, ...]
    chain_lengths: tuple[int, ...]

    @cached_property
    def is_constant(self) -> NDArray[np.bool_]:
        """Equal in every draw, up to rounding error."""
        spread = np.ptp(self.values, axis=0)
        return np.asarray(spread <= 4 * np.finfo(float).eps * np.abs(self.values[0]))

    @cached_property
    def mean(self) -> Floats:
        return np.where(self.is_constant, self.values[0], self.values.mean(axis=0))

    def centred(self, columns: slice = slice(None)) -> Floats:
        centred = self.values[:, columns] - self.mean[columns]
        centred[:, self.is_constant[columns]] = 0.0
        return centred

    def only(self, columns: Ints) -> "QuantityDraws":
        """Some of the quantities, which form no whole variables."""
        return QuantityDraws(self.values[:, columns], self.names[columns], (), self.chain_lengths)


def is_real(array: xr.DataArray) -> bool:
    return array.dtype.kind in "biuf"


def flat_draws(array: xr.DataArray, kept: NDArray[np.bool_]) -> Floats:
    """A copy of a (chain, draw, ...) array as (draw, element)."""
    values = np.asarray(array.variable.transpose(*DRAW_DIMS, ...).values[kept], dtype=np.float64)
    return values.reshape(len(values), -1)


def quantity_draws(
    posterior: xr.Dataset,
    var_names: str | Sequence[str] | None = None,
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    quantities: Quantities | None = None,
    *,
    kept: NDArray[np.bool_] | None = None,
    skip: Collection[str] = (),
) -> QuantityDraws:
    """The selected variables, then the defined quantities. With neither, all but `skip`."""
    if kept is None:
        kept = np.ones([posterior.sizes[dim] for dim in DRAW_DIMS], dtype=bool)
    available = [str(name) for name in posterior.data_vars]
    defined = definitions(quantities)
    if var_names is not None:
        names = select_names(available, var_names, filter_vars)
    else:
        names = [] if defined else [name for name in available if name not in skip]
    # An average is a variable that is always reported, under its own name.
    names = [name for name in names if defined.get(name) != name]
    arrays = [(name, _selected(posterior, name)) for name in names]
    arrays += [(name, _defined(posterior, name, how)) for name, how in defined.items()]
    if coords:
        _check_coords(coords, [*posterior.values(), *(array for _, array in arrays)])
        arrays = [(name, _with_coords(array, coords)) for name, array in arrays]

    _check_size(sum(array.size for _, array in arrays) // kept.size, kept.size)
    arrays = [(name, array) for name, array in arrays if array.size]
    for name, array in arrays:
        if not is_real(array):
            raise InputError(
                f"{name} holds values of type {array.dtype}, not real numbers. Leave it out, or "
                "define a real quantity from it with a function."
            )
    if not arrays:
        raise InputError(f"No quantity is selected. The posterior holds: {listing(available)}.")
    variables = tuple(Variable.of(name, array) for name, array in arrays)
    columns = [flat_draws(array, kept) for _, array in arrays]
    draws = QuantityDraws(
        np.concatenate(columns, axis=1) if len(columns) > 1 else columns[0],
        pd.Index([row for variable in variables for row in variable.row_names()]),
        variables,
        tuple(int(length) for length in kept.sum(axis=1) if length),
    )
    _check_draws(draws, posterior, kept)
    return draws


def _check_size(n_quantities: int, n_draws: int) -> None:
    limits.check_limit(
        "The number of quantities", n_quantities, limits.MAX_QUANTITIES, _SELECT_FEWER
    )
    limits.check_limit(
        "Draws times quantities", n_quantities * n_draws, limits.MAX_VALUES_IN_MEMORY, _SELECT_FEWER
    )


def _check_draws(draws: QuantityDraws, posterior: xr.Dataset, kept: NDArray[np.bool_]) -> None:
    if draws.names.has_duplicates:
        repeated = draws.names[draws.names.duplicated()].unique()
        raise InputError(
            f"These names stand for more than one quantity: {listing(repeated)}. Give each "
            "quantity a name of its own, and each coordinate unique labels."
        )
    if len(draws.values) < 2:
        raise InputError("The fit holds fewer than 2 draws, so it has no covariances. Draw more.")
    finite = np.isfinite(draws.values).all(axis=0)
    if not finite.all():
        where = name_draws(posterior, kept, np.asarray(~np.isfinite(draws.values).all(axis=1)))
        raise InputError(
            f"These quantities are not finite in some draws: {listing(draws.names[~finite])}. "
            f"They are missing or infinite in {where}. Check the draws and the definitions (the "
            "log of a negative number, a division by zero), or leave them out with var_names "
            "(--var-names '~name')."
        )


def definitions(quantities: Quantities | None) -> dict[str, Definition]:
    if quantities is None:
        return {}
    if isinstance(quantities, Mapping):
        return {str(name): how for name, how in quantities.items()}
    texts = [quantities] if isinstance(quantities, str) else quantities
    if not isinstance(texts, Collection) or not all(isinstance(text, str) for text in texts):
        raise InputError("quantities need names. Give a dict, as in {'gap': function}.")
    return {text: text for text in texts}


def _selected(posterior: xr.Dataset, name: str) -> xr.DataArray:
    if name in posterior.data_vars:
        return posterior[name]
    return _evaluated(posterior, Name.printed(name, posterior.data_vars), name)


def _formula(posterior: xr.Dataset, text: str) -> Tree:
    """The text may be, or hold, any name that a table prints."""
    mentioned = [str(name) for name in posterior.data_vars if str(name) in text]
    rows = [row for name in mentioned for row in Variable.of(name, posterior[name]).row_names()]
    if text in rows or text in mentioned:
        return Name(text)
    return parse(text, [*mentioned, *rows])


def _defined(posterior: xr.Dataset, name: str, how: Definition) -> xr.DataArray:
    if isinstance(how, str):
        value = _evaluated(posterior, _formula(posterior, how), how)
    elif callable(how):
        try:
            with np.errstate(all="ignore"):
                value = how(posterior.copy())
        except (AttributeError, KeyError) as error:
            raise InputError(
                f"The function for {name!r} failed: {error}. It is given the posterior as an "
                f"xarray Dataset, with the variables {listing(posterior.data_vars)}."
            ) from error
    else:
        raise InputError(f"The quantity {name!r} must be an expression or a function.")
    return _one_for_each_draw(posterior, name, value)


def _evaluated(posterior: xr.Dataset, tree: Tree, text: str) -> xr.DataArray:
    node = Compiler(Scope(posterior, {}, None)).node(tree)
    if not node.varies:
        return xr.DataArray(node.at())
    _check_pairing(node, text)
    grid = tuple(posterior.sizes[dim] for dim in DRAW_DIMS)
    _check_size(math.prod(node.shape), math.prod(grid))
    array = evaluated(node, grid)
    # The dimensions come in the order in which the formula mentions them.
    mentioned = (a.name for part in node.walk() if isinstance(part, Parameter) for a in part.axes)
    order = [dim for dim in dict.fromkeys(mentioned) if dim in array.dims]
    return array.transpose(*DRAW_DIMS, *order, ...)


def _check_pairing(node: Node, text: str) -> None:
    """A line's outcome shows when its vectors are paired wrongly, and a quantity has none."""
    fix = "Index them, as in a[0] - b[0], or use a function."
    sources = (part for part in node.walk() if not isinstance(part, Apply) or part.made)
    if len(node.axes) > max(len(part.axes) for part in sources):
        raise InputError(
            f"{text!r} combines variables along different dimensions {describe(node.axes)}, which "
            f"would pair every element of one with every element of the other. {fix}"
        )
    for part in (part for part in node.walk() if isinstance(part, Apply)):
        for operand, places in zip(part.operands, part.places, strict=True):
            for axis, place in zip(operand.axes, places, strict=False):
                if not label_keys(axis.labels).equals(label_keys(part.axes[place].labels)):
                    raise InputError(
                        f"{text!r} combines arrays whose elements have different labels. {fix}"
                    )


def _one_for_each_draw(posterior: xr.Dataset, name: str, value: Any) -> xr.DataArray:
    shape = tuple(posterior.sizes[dim] for dim in DRAW_DIMS)
    if not isinstance(value, xr.DataArray) and np.shape(value)[:2] == shape:
        extra = [f"{name}_dim_{axis}" for axis in range(np.ndim(value) - 2)]
        return xr.DataArray(np.asarray(value), dims=[*DRAW_DIMS, *extra])
    if isinstance(value, xr.DataArray) and tuple(map(value.sizes.get, DRAW_DIMS)) == shape:
        wanted = {dim: posterior.get_index(dim) for dim in DRAW_DIMS if dim in value.xindexes}
        if all(value.get_index(dim).equals(index) for dim, index in wanted.items()):
            return value
    raise InputError(
        f"The quantity {name!r} does not have one value for each draw, in the posterior's order: "
        f"its shape is {np.shape(value)}, and (chain, draw) is {shape}. Compute it from "
        "posterior variables, draw by draw."
    )


def select_names(
    available: Sequence[str], var_names: str | Sequence[str], filter_vars: str | None
) -> list[str]:
    """Names as ArviZ selects them: `~` excludes, and `filter_vars` is None, "like" or "regex".

    A name such as beta[x] is passed through, to be looked up as one element.
    """
    if filter_vars not in (None, "like", "regex"):
        raise InputError(f"filter_vars is {filter_vars!r}. Give None, 'like' or 'regex'.")
    patterns = [var_names] if isinstance(var_names, str) else [str(name) for name in var_names]
    marked = [text for text in patterns if text.startswith("~")]
    negated = [text for text in marked if Name.printed(text, available).variable not in available]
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


def _check_coords(coords: Mapping[str, Any], arrays: Sequence[xr.DataArray]) -> None:
    for dim in coords:
        if dim in DRAW_DIMS:
            raise InputError(
                f"coords cannot select by {dim}, because the log-likelihood must lose the same "
                f"draws. Select from the whole fit first, as in fit.sel({dim}=...)."
            )
        known = dict.fromkeys(own for array in arrays for own in own_dims(array))
        if dim not in known:
            raise unknown_name("dimension of the posterior", dim, known)


def _with_coords(array: xr.DataArray, coords: Mapping[str, Any]) -> xr.DataArray:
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
