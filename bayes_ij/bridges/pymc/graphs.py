"""What is read from a PyMC model: a pointwise density, its labels, and draws in its order."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.bridges.protocol import other_shape, sampled
from bayes_ij.io.draws import Draws, find_draws
from bayes_ij.io.fit import Fit
from bayes_ij.language.names import is_positions, numbered_dims


def without_c_compiler() -> Any:
    """For graphs that run a few times, and are not worth compiling."""
    import pytensor

    return pytensor.config.change_flags(cxx="", mode="FAST_COMPILE")


def upstream(variables: Iterable[Any], stops: Sequence[Any] = ()) -> set[Any]:
    """The variables and all that enters them, without looking behind any of the `stops`."""
    from pytensor.graph import ancestors

    return set(ancestors(variables, stops))


def free_parents(model: Any, variables: Iterable[Any]) -> set[Any]:
    return upstream(variables, model.free_RVs) & set(model.free_RVs)


def plain(variable: Any) -> Any:
    """A variable of pymc.dims without its names."""
    return getattr(variable, "values", variable)


def pointwise(model: Any, rv: Any) -> tuple[dict[Any, Any], Any]:
    """A stand-in for each free variable, on its own scale, and the log density of `rv` in them.

    That of a Potential or a Deterministic is its own value.
    """
    from pymc.logprob.basic import transformed_conditional_logp
    from pytensor.graph import clone_replace

    free = {each: each.type(name=each.name) for each in model.free_RVs}
    values = {**model.rvs_to_values, **free}
    if any(rv is each for each in model.potentials):
        return free, clone_replace(_unsummed(plain(rv)), values)
    if any(rv is each for each in model.deterministics):
        return free, clone_replace(plain(rv), values)
    (logp,) = transformed_conditional_logp(
        [rv], rvs_to_values=values, rvs_to_transforms=dict.fromkeys(values)
    )
    return free, plain(logp)


def _unsummed(potential: Any) -> Any:
    """PyMC adds up a Potential's terms itself, but many models do it first."""
    is_sum = potential.owner and type(potential.owner.op).__name__ == "Sum" and not potential.ndim
    return potential.owner.inputs[0] if is_sum else potential


def pointwise_logp(model: Any, rv: Any) -> tuple[dict[str, Any], Any]:
    """The free variables that the log density of `rv` needs, on their own scale, and its graph."""
    from pytensor.compile import SharedVariable
    from pytensor.graph import clone_replace
    from pytensor.tensor import TensorType, constant

    def now(data: Any) -> Any:
        make = constant if isinstance(data.type, TensorType) else data.type.make_constant
        return make(data.get_value())

    values, logp = pointwise(model, rv)
    shared = [each for each in upstream([logp]) if isinstance(each, SharedVariable)]
    arrays = [each for each in shared if isinstance(each.get_value(borrow=True), np.ndarray)]
    # The data are frozen, so that a later pass sees the same ones.
    logp = clone_replace(logp, {each: now(each) for each in arrays})
    used = upstream([logp])
    return {value.name: value for value in values.values() if value in used}, logp


def function_of(inputs: Iterable[Any], outputs: list[Any], mode: Any = None) -> Any:
    from pymc import pytensorf

    outputs = [plain(each) for each in outputs]
    return pytensorf.compile(list(inputs), outputs, mode=mode, on_unused_input="ignore")


def at_each(function: Any, arguments: list[NDArray[Any]]) -> list[NDArray[Any]]:
    """The (point, ...) outputs of a compiled function, from its (point, ...) arguments."""
    points = range(len(arguments[0]))
    found = [function(*(each[at, ...] for each in arguments)) for at in points]
    return [np.array(each) for each in zip(*found, strict=True)]


def unconstraining(model: Any) -> Any:
    """A function from the free variables' values to those on the sampler's scale."""
    from pytensor.graph import clone_replace

    def unconstrained(rv: Any) -> Any:
        transform = model.rvs_to_transforms[rv]
        return rv if transform is None else transform.forward(rv, *rv.owner.inputs)

    free = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
    observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    outputs = clone_replace([unconstrained(rv) for rv in free], observed | free)
    return function_of(free.values(), outputs)


def current_data(model: Any, name: str) -> NDArray[Any] | None:
    """The values of an observed variable or a pm.Data. None if there are none of that name."""
    from pymc.pytensorf import extract_obs_data

    variable = model.named_vars.get(name)
    if any(variable is rv for rv in model.observed_RVs):
        variable = model.rvs_to_values[variable]
    try:
        return np.asarray(extract_obs_data(variable))
    except (TypeError, AttributeError, ValueError):
        return None


def labelled_dims(
    model: Any, name: str, shape: Sequence[int]
) -> tuple[list[str], dict[str, NDArray[Any]]]:
    """The names of the leading dimensions of a variable, and the labels that they have."""
    declared = (*model.named_vars_to_dims.get(name, ()), *[None] * len(shape))
    dims = [
        d or default for d, default in zip(declared, numbered_dims(name, len(shape)), strict=False)
    ]
    labels = {dim: pd.Index(model.coords.get(dim) or ()) for dim in dims}
    return dims, {
        dim: labels[dim].to_flat_index().to_numpy()
        for dim, size in zip(dims, shape, strict=True)
        if len(labels[dim]) == size and not is_positions(labels[dim])
    }


def in_model_order(model: Any, array: xr.DataArray, draw_dims: Sequence[Hashable]) -> NDArray[Any]:
    """A posterior variable, with its dimensions and labels in the model's order."""
    array = array.compute()
    dims = [dim for dim in model.named_vars_to_dims.get(array.name, ()) if dim in array.dims]
    for dim in (dim for dim in dims if model.coords.get(dim) is not None and dim in array.xindexes):
        saved, wanted = array.indexes[dim], pd.Index(model.coords[dim])
        order = saved.get_indexer(wanted) if saved.is_unique else np.array([-1])
        array = array.isel({dim: order}) if (order >= 0).all() else array
    named = dims if len(dims) == array.ndim - len(draw_dims) else [...]
    return array.transpose(*draw_dims, *named).values


def draws_of(model: Any, value: Any, posterior: xr.Dataset, draws: Draws) -> NDArray[Any]:
    """A free variable's draws, as the model takes them."""
    values = in_model_order(model, sampled(posterior, value.name), draws.dims)
    shape = values.shape[len(draws.dims) :]
    declared = value.type.shape
    if len(shape) != len(declared) or any(
        n not in (None, m) for n, m in zip(declared, shape, strict=True)
    ):
        raise other_shape(value.name, shape, declared)
    # The NaN that pads a shorter chain is no integer; those draws are dropped later.
    return np.asarray(values if "float" in value.dtype else np.nan_to_num(values), value.dtype)


def kept_draws(model: Any, value: Any, fit: Fit) -> NDArray[Any]:
    """The same as (kept draw, ...)."""
    grid = find_draws(fit.posterior, "The posterior")
    return np.asarray(draws_of(model, value, fit.posterior, grid)[fit.kept])
