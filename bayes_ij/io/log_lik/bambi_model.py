"""The PyMC model behind `model=`, and draws of its free variables, which Bambi does not keep."""

import copy
import sys
from typing import Any

import numpy as np
import xarray as xr

from bayes_ij.errors import InputError
from bayes_ij.support.extras import require


def is_bambi(model: Any) -> bool:
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def built(model: Any) -> Any:
    """`model`, or a built copy of a Bambi model that was only specified."""
    if is_bambi(model) and not model.built:
        model = copy.copy(model)
        model.build()
    return model


def pymc_model_of(model: Any) -> Any:
    """The PyMC model of a PyMC or a Bambi model."""
    if is_bambi(model):
        return built(model).backend.model
    if not isinstance(model, require("pymc", "pymc", "model=").Model):
        raise InputError(
            f"model is a {type(model).__name__}, and must be a PyMC model or a Bambi model."
        )
    return model


def as_sampled(model: Any, posterior: xr.Dataset) -> xr.Dataset:
    """The posterior with the values that the free variables of `pymc_model_of(model)` had.

    Bambi samples the intercept of centred predictors, and reports that of the raw ones under the
    same name. It also drops the standardised effects, `_offset`.
    """
    if not is_bambi(model):
        return posterior
    backend = built(model).backend
    return posterior.assign(_centred_intercepts(backend, posterior) | _offsets(backend, posterior))


def _centred_intercepts(backend: Any, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    free = {rv.name for rv in backend.model.free_RVs}
    intercepts = {}
    for part in backend.distributional_components.values():
        if part.design_matrix_without_intercept is None:
            continue
        name = _name(part.component.intercept_term)
        terms = part.component.common_terms.values()
        if name in free and name in posterior:
            shifts = (_at_mean(backend.model, term, posterior) for term in terms)
            intercepts[name] = sum(shifts, posterior[name])
    return intercepts


def _at_mean(model: Any, term: Any, posterior: xr.Dataset) -> xr.DataArray:
    """A term's part in the linear predictor, at the mean of its columns."""
    name = _name(term)
    if name not in posterior:
        raise no_draws(name)
    means = np.asarray(term.data, float).mean(axis=0)
    if not term.coords:
        return posterior[name] * means.item()
    dim = model.named_vars_to_dims[name][0]
    levels, slopes = list(model.coords[dim]), posterior[name]
    if dim in slopes.xindexes and set(slopes.indexes[dim]) == set(levels):
        slopes = slopes.sel({dim: levels})
    if slopes.sizes.get(dim) != len(levels):
        raise InputError(
            f"{name} has other levels in the posterior than in the model. Give the model that was "
            "fitted."
        )
    return (slopes * xr.DataArray(means, dims=dim)).sum(dim, skipna=False)


def _offsets(backend: Any, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    """An effect is its offset times a scale, whose name an alias may have changed."""
    from pytensor.graph import ancestors

    named = backend.model.named_vars
    offsets = {}
    for effect in backend.model.deterministics:
        name = f"{effect.name}_offset"
        if name not in named or name in posterior:
            continue
        others = [variable for variable in named.values() if variable is not effect]
        parents = set(ancestors([effect], others)) & set(others)
        (scale,) = (parent.name for parent in parents if parent.name != name)
        if absent := [each for each in (effect.name, scale) if each not in posterior]:
            raise no_draws(absent[0])
        offsets[name] = posterior[effect.name] / posterior[scale]
    return offsets


def _name(term: Any) -> str:
    return term.alias or term.name


def no_draws(name: str) -> InputError:
    return InputError(
        f"The posterior has no draws of {name}, which the model's likelihood needs. Give the model "
        "that was fitted, and a fit that keeps all of its free variables."
    )
