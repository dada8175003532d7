"""NumPyro's MCMC object as the groups of a fit, and as a model with its arguments."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayes_ij.errors import InputError
from bayes_ij.language.labels import DRAW_DIMS, numbered_dims

_BIND = "Give model=functools.partial(model, ...) with the data that were fitted, or model=mcmc."


def dataset(values: dict[str, Any], leading: tuple[str, ...] = DRAW_DIMS) -> xr.Dataset:
    arrays = {name: np.asarray(each) for name, each in values.items()}
    return xr.Dataset(
        {
            name: ((*leading, *numbered_dims(name, array.ndim - len(leading))), array)
            for name, array in arrays.items()
        }
    )


def groups_of(mcmc: Any) -> dict[str, xr.Dataset]:
    if mcmc.last_state is None:
        raise InputError("This MCMC object has no draws. Call its run() first.")
    samples = mcmc.get_samples(group_by_chain=True)
    if not isinstance(samples, dict):
        raise InputError(
            "This MCMC object ran on a potential function, which has no named sites. Give its "
            "draws as arrays, with the pointwise log-likelihood as log_lik=."
        )
    groups = {"posterior": dataset(samples).assign_attrs(inference_library="numpyro")}
    energy = mcmc.get_extra_fields(group_by_chain=True).get("potential_energy")
    return groups if energy is None else groups | {"sample_stats": dataset({"lp": -energy})}


def with_arguments(model: Any, mcmc: Any) -> Callable[[], Any]:
    """The model with the arguments of the run, unless it has its own."""
    if mcmc is not None and (model is None or model is mcmc):
        model = getattr(mcmc.sampler, "model", None)
    if not callable(model):
        raise InputError("model must be the NumPyro model's function. Give it as model=.")
    if mcmc is not None and _takes(model, *mcmc._args, **mcmc._kwargs):
        return partial(model, *mcmc._args, **mcmc._kwargs)
    if not _takes(model):
        raise InputError(f"The NumPyro model needs its arguments. {_BIND}")
    return model


def _takes(model: Any, /, *arguments: Any, **keywords: Any) -> bool:
    try:
        inspect.signature(model).bind(*arguments, **keywords)
    except TypeError:
        return False
    return True


def data_among_arguments(model: Any) -> dict[str, Any]:
    """The arrays, by the names of their parameters, so that options can name them."""
    if not isinstance(model, partial):
        return {}
    bound = inspect.signature(model.func).bind_partial(*model.args, **model.keywords).arguments
    return {
        name: value
        for name, value in (bound | model.keywords).items()
        if getattr(value, "ndim", 0) in (1, 2) and not hasattr(value, "columns")
        if name not in DRAW_DIMS and hasattr(value, "__array__")
    }
