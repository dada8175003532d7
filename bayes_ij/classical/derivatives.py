"""Numerical derivatives of scores and quantities, and inverses, whatever the parameters' units."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.classical.equations import Equations, Function
from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, listing, warn
from bayes_ij.language.compiler import values_of
from bayes_ij.language.names import position_of
from bayes_ij.language.syntax import parse
from bayes_ij.refit.refitter import indexed_labels
from bayes_ij.support.arguments import finite_floats

Slope = Callable[[Floats], Floats | None]

# A step aims to change the function by this share of its size.
_CHANGE = 1e-4
_ROUNDING = 1e-13
# Steps of h and h/2 that agree this well end the search; past the second, there is no slope.
_SETTLED, _ROUGH = 1e-6, 1e-3
_BALANCING_PASSES = 100
_WEAK = 1e-6
# The relative accuracy of a Jacobian's entries.
_GIVEN_ACCURACY, _NUMERICAL_ACCURACY = 1e-13, 1e-11
_JACOBIAN_MISMATCH = 0.1
# In standard errors: the delta method presumes that a quantity is nearly linear over one.
_QUANTITY_STEP = 1e-3


def _slope(function: Function, point: Floats, direction: Floats) -> Floats | None:
    """The derivative of an (observation, equation) function along `direction`, if it is smooth.

    The step is sized by its effect on the function, since neither a parameter's value nor 1 says
    what a small change in it is. Central differences at h and h/2 are then extrapolated.
    """
    sizes = np.abs(function(point)).sum(axis=0)
    step = _step(function, point, direction, sizes)
    best, least = None, _ROUGH
    for factor in (1, 0.1, 10, 0.01, 100, 0.001):
        coarse = central_difference(function, point, direction, step * factor)
        fine = central_difference(function, point, direction, step * factor / 2)
        if coarse is None or fine is None:
            continue
        gap = np.abs(fine - coarse).sum(axis=0) - _ROUNDING * sizes / (step * factor)
        spread = (np.abs(fine) + np.abs(coarse)).sum(axis=0)
        error = np.divide(gap, spread, out=np.zeros_like(gap), where=gap > 0).max()
        if error < least:
            best, least = (4 * fine - coarse) / 3, error
        if least < _SETTLED:
            break
    return best


def central_difference(
    function: Function, point: Floats, direction: Floats, step: float
) -> Floats | None:
    """A central difference, or None where the step leaves the function's domain."""
    above, below = point + step * direction, point - step * direction
    # The step that rounding left, which matters for a parameter far from zero.
    taken = (above - below) @ direction / (direction @ direction)
    try:
        with np.errstate(all="ignore"):
            change = (function(above) - function(below)) / taken
    except (ArithmeticError, ValueError):
        return None
    return change if np.isfinite(change).all() else None


def _step(function: Function, point: Floats, direction: Floats, sizes: Floats) -> float:
    moved = direction != 0
    magnitude = float(np.abs(point[moved] / direction[moved]).min())
    floor = 1e-12 * magnitude
    step = _CHANGE * (magnitude or 1.0)
    for _ in range(40):
        change = central_difference(function, point, direction, step)
        if change is None:
            factor = 0.01
        else:
            shares = step * np.abs(change).sum(axis=0)[sizes > 0] / sizes[sizes > 0]
            shares = shares[shares > _ROUNDING]
            # The median, because an equation that one observation solves exactly has no size.
            factor = float(np.clip(_CHANGE / np.median(shares), 1e-3, 1e3)) if shares.size else 1e3
        if 0.2 < factor < 5 or (factor < 1 and step <= floor):
            break
        step = max(step * factor, floor)
    return step


def quantity_gradients(
    quantities: Mapping[str, str | Callable[[Any], Any]], equations: Equations, se: Floats
) -> tuple[pd.Index, Floats, Floats]:
    """The quantities' labels, their values, and their (quantity, parameter) gradients."""
    if not isinstance(quantities, Mapping) or not quantities:
        raise InputError('Give quantities as a dict, as in {"odds_ratio": "exp(treated)"}.')
    point = equations.estimate
    steps = np.maximum(_QUANTITY_STEP * se, 1e-12 * np.abs(point))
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
            rounding = _ROUNDING * np.abs(value) / steps[index]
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


def inverse_jacobian(equations: Equations, weights: Floats, prior: Function) -> Floats:
    score, names, estimate = equations.score, equations.names, equations.estimate

    def total_slope(direction: Floats) -> Floats | None:
        if score is None:
            return None
        terms = _slope(
            lambda values: np.vstack([score(values) * weights[:, None], prior(values)]),
            estimate,
            direction,
        )
        return None if terms is None else terms.sum(axis=0)

    if equations.jacobian is not None:
        if not equations.users_jacobian:
            return _inverse(equations.jacobian, names, _GIVEN_ACCURACY, total_slope)
        bread = _inverse(equations.jacobian, names, _GIVEN_ACCURACY)
        _check_jacobian(bread, np.sqrt(weights @ equations.scores**2), total_slope, weights.sum())
        return bread
    columns = [total_slope(direction) for direction in np.eye(len(names))]
    rough = [name for name, column in zip(names, columns, strict=True) if column is None]
    if rough:
        raise InputError(
            f"The scores are not smooth in {listing(rough)} at params, so they have no numerical "
            "Jacobian: they jump, as a quantile's do, or params lies on a boundary. Give "
            "`jacobian`, or use bij.ij() on posterior draws, which needs none."
        )
    return _inverse(np.array(columns).T, names, _NUMERICAL_ACCURACY, total_slope)


def _check_jacobian(bread: Floats, sizes: Floats, total_slope: Slope, n_rows: float) -> None:
    """Compare a given Jacobian with the slope along the direction that should give `sizes`."""
    found = total_slope(bread @ sizes) if sizes.any() else None
    if found is None or not found.any():
        return
    live = sizes > 0
    # The sign of J does not reach the covariance.
    ratio = abs(float(np.median(found[live] / sizes[live])))
    if n_rows > 2 and abs(ratio / n_rows - 1) < 0.25:
        raise InputError(
            f"jacobian is about 1/{n_rows:,.0f} of the slope of the summed scores, so it looks "
            "like their mean derivative. Multiply it by the number of observations."
        )
    if abs(ratio - 1) > _JACOBIAN_MISMATCH:
        warn(
            f"The summed scores change {ratio:.3g} times as fast as `jacobian` says, and the "
            "standard errors rest on it. Check that it is their observed derivative, with any "
            "prior's curvature, or leave it out to have it found numerically."
        )


def _inverse(
    jacobian: Floats, names: pd.Index, accuracy: float, slope_along: Slope | None = None
) -> Floats:
    """Invert a Jacobian whose entries have the given relative accuracy, or say why it has none.

    Where its columns nearly cancel, as those of a year and its square do, their errors swamp what
    is left. `slope_along` measures the slope in such directions afresh.
    """
    flat = ~jacobian.any(axis=0)
    if flat.any():
        raise _singular(
            f"the scores do not change with {listing(names[flat])}. Such a parameter is unused or "
            "at a boundary, or the scores are step functions, which need a given `jacobian`"
        )
    idle = ~jacobian.any(axis=1)
    if idle.any():
        raise _singular(f"the scores for {listing(names[idle])} depend on no parameter")
    rows, columns = np.ones(len(names)), np.ones(len(names))
    for _ in range(_BALANCING_PASSES):
        sizes = np.abs(jacobian) * rows[:, None] * columns
        rows, columns = rows / np.sqrt(sizes.sum(axis=1)), columns / np.sqrt(sizes.sum(axis=0))
    balanced = jacobian * rows[:, None] * columns
    _refuse_ties(balanced, names, accuracy)
    _, strengths, directions = np.linalg.svd(balanced)
    slopes = balanced @ directions.T
    if slope_along is not None:
        for weak in np.flatnonzero(strengths < _WEAK * strengths[0]):
            found = slope_along(columns * directions[weak])
            if found is not None:
                slopes[:, weak] = rows * found
        _refuse_ties(slopes @ directions, names, accuracy)
    return columns[:, None] * (directions.T @ np.linalg.inv(slopes)) * rows


def dependent_columns(balanced: Floats, names: pd.Index, accuracy: float) -> pd.Index:
    """The columns, all of about one size, that take part in a linear dependence."""
    _, singular_values, directions = np.linalg.svd(balanced, full_matrices=False)
    null = directions[singular_values <= accuracy * singular_values[0]]
    return names[np.linalg.norm(null, axis=0) > 1e-4]


def _refuse_ties(balanced: Floats, names: pd.Index, accuracy: float) -> None:
    tied = dependent_columns(balanced, names, accuracy)
    if len(tied):
        raise _singular(
            f"the data cannot tell apart {listing(tied)}, as with collinear predictors or a "
            "variance estimated as zero. Drop one of them, or centre predictors far from zero"
        )


def _singular(cause: str) -> InputError:
    return InputError(
        f"The Jacobian is singular, so there is no sandwich: {cause}. bij.ij() needs no Jacobian, "
        "and gives standard errors from posterior draws of such a model."
    )
