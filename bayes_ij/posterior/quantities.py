"""From a posterior to the labelled scalar quantities that are reported."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, listing
from bayes_ij.io.not_finite import name_draws
from bayes_ij.language.syntax import parse
from bayes_ij.posterior import selection
from bayes_ij.posterior.selection import DRAW_DIMS, label_texts, own_dims
from bayes_ij.support import limits

Definition = str | Callable[[xr.Dataset], Any]
Quantities = Mapping[str, Definition] | Sequence[str] | str
_SELECT_FEWER = "Select fewer with var_names (--var-names)."


@dataclass(frozen=True)
class Variable:
    """Consecutive quantities that form one array, with the labels of each of its dimensions."""

    name: str
    labels: Mapping[str, pd.Index]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(index) for index in self.labels.values())

    def row_names(self) -> list[str]:
        if not self.labels:
            return [self.name]
        cells = product(*map(label_texts, self.labels.values()))
        return [f"{self.name}[{', '.join(cell)}]" for cell in cells]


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
    definitions = _definitions(quantities)
    if var_names is not None:
        names = selection.select_names(available, var_names, filter_vars)
    else:
        names = [] if definitions else [name for name in available if name not in skip]
    arrays = [(name, _selected(posterior, name)) for name in names]
    arrays += [(name, _defined(posterior, name, how)) for name, how in definitions.items()]
    if coords:
        selection.check_coords(coords, [*posterior.values(), *(array for _, array in arrays)])
        arrays = [(name, selection.with_coords(array, coords)) for name, array in arrays]

    _check_size(sum(array.size for _, array in arrays) // kept.size, kept.size)
    arrays = [(name, _real(name, array)) for name, array in arrays if array.size]
    if not arrays:
        raise InputError(f"No quantity is selected. The posterior holds: {listing(available)}.")
    variables = tuple(
        Variable(name, {str(dim): array.get_index(dim) for dim in own_dims(array)})
        for name, array in arrays
    )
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


def _real(name: str, array: xr.DataArray) -> xr.DataArray:
    if not is_real(array):
        raise InputError(
            f"{name} holds values of type {array.dtype}, not real numbers. Leave it out, or "
            "define a real quantity from it with a function."
        )
    return array


def _definitions(quantities: Quantities | None) -> dict[str, Definition]:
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
    return selection.look_up(posterior, selection.as_reference(name))


def _defined(posterior: xr.Dataset, name: str, how: Definition) -> xr.DataArray:
    if isinstance(how, str):
        value = posterior[how] if how in posterior.data_vars else _evaluated(posterior, how)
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


def _evaluated(posterior: xr.Dataset, text: str) -> Any:
    expression = parse(text)
    arrays = {ref: selection.look_up(posterior, ref) for ref in expression.references}
    arrays = {ref: _with_shared_dims(array, arrays.values()) for ref, array in arrays.items()}
    sizes = {dim: array.sizes[dim] for array in arrays.values() for dim in own_dims(array)}
    own = [set(own_dims(array)) for array in arrays.values()]
    if sizes and set(sizes) not in own:
        raise InputError(
            f"{text!r} combines variables along different dimensions ({listing(sizes)}), which "
            "would pair every element of one with every element of the other. Index them, as in "
            "a[0] - b[0], or use a function."
        )
    try:
        xr.align(*arrays.values(), join="exact", copy=False)
    except ValueError:
        raise InputError(
            f"{text!r} combines arrays whose elements have different labels. Index them, as in "
            "a[0] - b[0], or use a function."
        ) from None
    _check_size(math.prod(sizes.values()), posterior.sizes["chain"] * posterior.sizes["draw"])
    floats = {ref: _real(ref.name, array).astype(np.float64) for ref, array in arrays.items()}
    return expression.evaluate(floats.__getitem__)


def _with_shared_dims(array: xr.DataArray, operands: Collection[xr.DataArray]) -> xr.DataArray:
    """Arrays of one shape whose dimensions nobody named, as Stan's, combine element by element."""

    def unnamed_shape(operand: xr.DataArray) -> list[int] | None:
        dims = own_dims(operand)
        unnamed = all(selection.is_unnamed(dim) for dim in dims)
        return [operand.sizes[dim] for dim in dims] if unnamed else None

    if not (shape := unnamed_shape(array)):
        return array
    first = next(operand for operand in operands if unnamed_shape(operand) == shape)
    renamed = zip(own_dims(array), own_dims(first), strict=True)
    return array.rename({old: new for old, new in renamed if old != new})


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
