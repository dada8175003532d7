"""A PyMC model on the sampler's unconstrained scale."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pytensor
import xarray as xr
from numpy.typing import NDArray
from pytensor.gradient import NullTypeGradError
from pytensor.graph import clone_replace

from bayes_ij.bridges.protocol import Space, UnsuitedError
from bayes_ij.bridges.pymc.factors import likelihoods
from bayes_ij.bridges.pymc.graphs import (
    at_each,
    function_of,
    kept_draws,
    labelled_dims,
    pointwise_logp,
    unconstraining,
    without_c_compiler,
)
from bayes_ij.core.design import Floats
from bayes_ij.io.fit import Fit

Arrays = list[NDArray[Any]]


def space_of(model: Any, fit: Fit) -> Space:
    if model.discrete_value_vars:
        raise UnsuitedError("the model has discrete parameters")
    inputs = model.value_vars
    with without_c_compiler():
        parts = at_each(unconstraining(model), [kept_draws(model, v, fit) for v in model.free_RVs])
    edges = np.cumsum([part[0].size for part in parts])[:-1]
    forms = [(part.shape[1:], each.dtype) for part, each in zip(parts, inputs, strict=True)]

    def compiled(outputs: list[Any]) -> Callable[[Floats], Arrays]:
        function = function_of(inputs, outputs)
        function.trust_input = True

        def evaluate(points: Floats) -> Arrays:
            columns = zip(np.split(points, edges, axis=1), forms, strict=True)
            shaped = [
                own.astype(dtype).reshape(len(own), *shape) for own, (shape, dtype) in columns
            ]
            return at_each(function, shaped)

        return evaluate

    logp = model.logp()
    try:
        with_gradient = compiled([logp, *pytensor.grad(logp, inputs, disconnected_inputs="ignore")])
    except (NotImplementedError, NullTypeGradError):
        raise UnsuitedError("PyTensor has no gradient for a part of the model") from None

    def density(points: Floats) -> tuple[Floats, Floats]:
        value, *gradient = with_gradient(points)
        return value, _joined(gradient)

    named = [*model.free_RVs, *model.deterministics]
    constrained = cache(lambda: compiled(model.replace_rvs_by_values(named)))

    def variables(points: Floats) -> dict[str, xr.DataArray]:
        found = {}
        for variable, values in zip(named, constrained()(points), strict=True):
            dims, coords = labelled_dims(model, variable.name, values.shape[1:])
            found[variable.name] = xr.DataArray(values, coords, ("draw", *dims))
        return found

    terms = [_on_the_samplers_scale(model, name) for name in likelihoods(model, fit)]
    return Space(_joined(parts), density, compiled(terms), variables)


def _on_the_samplers_scale(model: Any, name: str) -> Any:
    stand_ins, logp = pointwise_logp(model, model[name])
    values = model.replace_rvs_by_values([model[own] for own in stand_ins])
    return clone_replace(logp, dict(zip(stand_ins.values(), values, strict=True)))


def _joined(parts: Arrays) -> Floats:
    return np.hstack([part.reshape(len(part), -1) for part in parts])
