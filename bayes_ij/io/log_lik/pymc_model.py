"""The log-likelihood of a PyMC model, computed for a run of observations at a time."""

from collections.abc import Mapping
from dataclasses import replace
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.io.draws import Draws
from bayes_ij.io.log_lik.bambi_model import as_sampled, built, no_draws, pymc_model_of
from bayes_ij.io.log_lik.observations import Named, is_positions
from bayes_ij.io.readers.arrays import numbered_dims
from bayes_ij.io.storage.boxes import Box, shape_of
from bayes_ij.io.storage.lazy import lazy_variable


def model_log_lik(
    model: Any, groups: Mapping[str, xr.Dataset], draws: Draws, names: list[str]
) -> list[Named]:
    """One variable for each observed variable of the model, or for those that are named."""
    given = built(model)
    model = pymc_model_of(given)
    observed = {rv.name: rv for rv in model.observed_RVs}
    if not observed:
        raise InputError(
            "The model has no observed variables. If its likelihood is a Potential, store the "
            "pointwise terms in a Deterministic, and give its name as log_lik=."
        )
    names = [name.removeprefix("log_likelihood/") for name in names] or list(observed)
    for name in names:
        if name not in observed:
            raise unknown_name("observed variable in the model", name, observed)
    _check_same_data(model, groups)
    posterior = as_sampled(given, groups["posterior"])
    first, *rest = [_variable(model, observed[n], posterior, draws) for n in dict.fromkeys(names)]
    potentials = [potential.name for potential in model.potentials]
    note = f"Potentials count as prior, not as observations: {listing(potentials)}."
    return [replace(first, notes=(note,) if potentials else ()), *rest]


def _check_same_data(model: Any, groups: Mapping[str, xr.Dataset]) -> None:
    """pm.set_data, as used for predictions, would pair the draws with data they never saw."""
    from pymc.pytensorf import extract_obs_data

    changed = []
    for group in (groups[name] for name in ("observed_data", "constant_data") if name in groups):
        for name, saved in group.data_vars.items():
            variable = model.named_vars.get(name)
            if any(variable is rv for rv in model.observed_RVs):
                variable = model.rvs_to_values[variable]
            try:
                current = np.asarray(extract_obs_data(variable), float).squeeze()
            except (TypeError, AttributeError, ValueError):
                continue
            then = np.asarray(saved.values, float).squeeze()
            if current.shape != then.shape or not np.allclose(current, then, 1e-6, 0, True):
                changed.append(name)
    if changed:
        raise InputError(
            f"The model's data differ from those saved in the fit: {listing(changed)}. Set them "
            "back to the data that were fitted, with pm.set_data."
        )


def _pointwise(model: Any, rv: Any) -> tuple[dict[str, Any], Any]:
    """The free variables that the log density of `rv` needs, on their own scale, and its graph."""
    from pymc.logprob.basic import transformed_conditional_logp
    from pytensor.compile import SharedVariable
    from pytensor.graph import ancestors, clone_replace
    from pytensor.tensor import TensorType, constant

    free = {each: each.type(name=each.name) for each in model.free_RVs}
    values = {**model.rvs_to_values, **free}
    (logp,) = transformed_conditional_logp(
        [rv], rvs_to_values=values, rvs_to_transforms=dict.fromkeys(values)
    )
    used = set(ancestors([logp]))
    # The data are frozen, so that a later pass sees the same ones.
    frozen = {
        each: constant(each.get_value())
        for each in used
        if isinstance(each, SharedVariable) and isinstance(each.type, TensorType)
    }
    logp = clone_replace(getattr(logp, "values", logp), frozen)
    used = set(ancestors([logp]))
    return {value.name: value for value in free.values() if value in used}, logp


def _draws_of(model: Any, value: Any, posterior: xr.Dataset, draws: Draws) -> NDArray[Any]:
    """A free variable's draws, with its dimensions and labels in the model's order."""
    if value.name not in posterior.data_vars:
        raise no_draws(value.name)
    array = posterior[value.name].compute()
    dims = [dim for dim in model.named_vars_to_dims.get(value.name, ()) if dim in array.dims]
    for dim in (dim for dim in dims if model.coords.get(dim) is not None and dim in array.xindexes):
        saved, wanted = array.indexes[dim], pd.Index(model.coords[dim])
        order = saved.get_indexer(wanted) if saved.is_unique else np.array([-1])
        array = array.isel({dim: order}) if (order >= 0).all() else array
    named = dims if len(dims) == array.ndim - len(draws.dims) else [...]
    values = array.transpose(*draws.dims, *named).values
    shape = values.shape[len(draws.dims) :]
    declared = value.type.shape
    if len(shape) != len(declared) or any(
        n not in (None, m) for n, m in zip(declared, shape, strict=True)
    ):
        raise InputError(
            f"{value.name} has the shape {shape} in the posterior and {declared} in the model. "
            "Give the model that was fitted."
        )
    # The NaN that pads a shorter chain is no integer; those draws are dropped later.
    return (values if "float" in value.dtype else np.nan_to_num(values)).astype(value.dtype)


def _variable(model: Any, rv: Any, posterior: xr.Dataset, draws: Draws) -> Named:
    import pytensor.tensor as pt
    from pymc import pytensorf

    inputs, logp = _pointwise(model, rv)
    arguments: list[Any] = [_draws_of(model, value, posterior, draws) for value in inputs.values()]
    start, stop = pt.lscalar(), pt.lscalar()
    # PyTensor moves the slice inward where it can, so that other observations are not computed.
    compiled = pytensorf.compile(
        [start, stop, *inputs.values()],
        logp[start:stop] if logp.ndim else logp,
        on_unused_input="ignore",
    )
    lock = Lock()

    def evaluate(draw: tuple[int, ...], side: slice) -> NDArray[Any]:
        return np.asarray(compiled(side.start, side.stop, *(a[(*draw, ...)] for a in arguments)))

    shape = evaluate((0,) * len(draws.dims), slice(0, 2**62)).shape

    def read(box: Box) -> NDArray[Any]:
        draw_box, observations = box[: len(draws.dims)], box[len(draws.dims) :]
        first, rest = (observations[0], (slice(None), *observations[1:])) if shape else (box[0], ())
        values = np.empty(shape_of(box))
        with lock, np.errstate(all="ignore"):
            for place in np.ndindex(shape_of(draw_box)):
                draw = tuple(side.start + i for side, i in zip(draw_box, place, strict=True))
                values[place] = evaluate(draw, first)[rest]
        return values

    declared = (*model.named_vars_to_dims.get(rv.name, ()), *[None] * len(shape))
    dims = [
        d or default
        for d, default in zip(declared, numbered_dims(rv.name, len(shape)), strict=False)
    ]
    labels = {dim: pd.Index(model.coords.get(dim) or ()) for dim in dims}
    coords = {
        dim: labels[dim].to_flat_index().to_numpy()
        for dim, size in zip(dims, shape, strict=True)
        if len(labels[dim]) == size and not is_positions(labels[dim])
    }
    variable = lazy_variable(rv.name, (*draws.dims, *dims), (*draws.shape, *shape), float, read)
    return Named(f"model/{rv.name}", xr.DataArray(variable, coords), draws, np.arange(draws.size))
