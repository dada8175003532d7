"""Functions of the parameters, and their gradients for the delta method."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.classical.derivatives import Function, central_difference
from bayes_ij.classical.equations import Equations
from bayes_ij.classical.inputs import finite_floats
from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError
from bayes_ij.language.compiler import values_of
from bayes_ij.language.names import position_of
from bayes_ij.language.syntax import parse
from bayes_ij.refit.estimates import indexed_labels

# In standard errors: the delta method presumes that a quantity is nearly linear over one.
_STEP = 1e-3


def quantity_gradients(
    quantities: Mapping[str, str | Callable[[Any], Any]], equations: Equations, se: Floats
) -> tuple[pd.Index, Floats, Floats]:
    """The quantities' labels, their values, and their (quantity, parameter) gradients."""
    if not isinstance(quantities, Mapping) or not quantities:
        raise InputError('Give quantities as a dict, as in {"odds_ratio": "exp(treated)"}.')
    point = equations.estimate
    steps = np.maximum(_STEP * se, 1e-12 * np.abs(point))
    labels, values, gradients = [], [], []
    for name, definition in quantities.items():
        function = _function(name, definition, equations)
        value = finite_floats(function(point), f"The quantity {name!r}")
        labels += list(indexed_labels(name, *map(range, value.shape)))
        values.append(value.ravel())
        gradient = np.zeros((value.size, len(point)))
        for index, direction in enumerate(np.eye(len(point))):
            if se[index] == 0:
                continue
            coarse = central_difference(function, point, direction, steps[index])
            fine = central_difference(function, point, direction, steps[index] / 2)
            rounding = 1e-13 * np.abs(value) / steps[index]
            if coarse is None or fine is None or _disagree(coarse, fine, rounding):
                raise InputError(
                    f"The quantity {name!r} is not smooth in {equations.names[index]} at the "
                    "estimate, so the delta method does not apply. Use bij.ij() or bij.bootstrap()."
                )
            gradient[:, index] = ((4 * fine - coarse) / 3).ravel()
        gradients.append(gradient)
    return pd.Index(labels), np.concatenate(values), np.vstack(gradients)


def _disagree(coarse: Floats, fine: Floats, rounding: Floats) -> bool:
    return bool((np.abs(fine - coarse) > 0.01 * np.abs(fine) + rounding).any())


def _function(name: str, definition: Any, equations: Equations) -> Function:
    if callable(definition):
        return lambda values: np.array(definition(equations.as_given(values)), dtype=np.float64)
    if not isinstance(definition, str):
        raise InputError(f"The quantity {name!r} must be an expression or a function.")
    tree = parse(definition, map(str, equations.names))
    position = cache(lambda name: position_of(name, equations.names, "parameter"))
    return lambda values: values_of(tree, lambda name: values[position(name)])
