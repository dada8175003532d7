"""Which of the variables that a line does not use seem to be terms of the likelihood.

The others are derived from those that it does use, or are predictions or hyperparameters.
"""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.design import Floats, Ints
from bayes_ij.io.fit import Fit
from bayes_ij.posterior.flags.mismatch.case import (
    MAJORITY,
    MAX_FOR_PRODUCTS,
    Case,
    correlation_time,
    parameter_sizes,
    parameter_values,
    within_chains,
)
from bayes_ij.posterior.structure import per_observation_variables

_MAX_UNUSED, _MAX_ELEMENTS, _FIRST_ELEMENTS = 30, 400, 8
# Of a variable's variance, the used parameters leave less than the first share if it is derived
# from them, the second if it is another form of their effects, and the third if it is their mean.
_DERIVED, _FORM_OF_EFFECTS, _EXPLAINED_BY_EFFECTS = 0.05, 0.5, 0.7
# Fewer elements have no spread for a hyperparameter to set.
_MIN_EFFECTS = 3
# In its own sds: how near the mean of effects lies to their average.
_CENTRAL = 0.5
# The variance of a standardised square, which is 2 for a normal variable.
_NORMAL_SQUARE = (1, 4)
# A parameter has the curvature 1 in lp, and a prediction none.
_CURVATURE_OF_A_TERM, _ERRORS = 0.4, 3
# A scale is skewed, or moves with the spread of a vector. The log variance of the effects' mean
# rises with the log of their scale at the slope 2, and that of a coefficient hardly at all.
_SKEW_OF_A_SCALE, _MOVES_WITH_SPREAD = 0.3, 0.2
_SLOPE_OF_A_MEAN, _SLOPE_OF_A_TERM = 2, 0.6
_PREDICTION = re.compile(r"pred|rep|new|tilde|sim|ppc|ppd|prior|r_?2|rsq|mis|imput", re.IGNORECASE)
_LOCATION = re.compile(r"mu|mean|bar|gamma|hyper", re.IGNORECASE)
_SCALE = re.compile(r"sd|sig|tau|scale|var|prec|lam|omega|kappa|cor|rho|chol|icc|^L", re.IGNORECASE)


@dataclass(frozen=True)
class Unused:
    missing: list[str]
    # Also True where that cannot be told.
    has_hyperparameters: bool


def unused_terms(case: Case) -> Unused:
    fit, used, rows, lp = case.fit, case.sizes, case.rows, case.lp
    sizes = parameter_sizes(fit, [*used, *per_observation_variables(fit)])
    if not sizes:
        return Unused([], False)
    most = min(_MAX_ELEMENTS, rows.size // 4)
    known, known_names = parameter_values(fit, used, rows, most)
    if not used or set(known_names) != set(used) or len(known_names) == most:
        return Unused([], True)
    values, names = _first_elements(fit, sizes, rows)
    if not names:
        return Unused([], False)
    left, free = _beyond(known, values, len(rows))
    vectors = [known[:, np.equal(known_names, n)] for n in used if used[n] >= _MIN_EFFECTS]
    is_scale = _are_scales(values, names, vectors) & (free > _DERIVED)
    log_scales = np.log(values[:, is_scale & (values.min(axis=0) > 0)])
    # Beside an intercept, effects mostly have the mean zero, and only scales as hyperparameters.
    has_intercept = any("intercept" in name.lower() and size == 1 for name, size in used.items())

    def is_term(j: int) -> bool:
        square, size = left[:, j] ** 2 / left[:, j].var() - 1, sizes[names[j]]
        if free[j] < _DERIVED or is_scale[j]:
            return False
        if not _NORMAL_SQUARE[0] < square.var() < _NORMAL_SQUARE[1]:
            return False
        is_like_effects = size in used.values() or free[j] < _FORM_OF_EFFECTS
        if vectors and size > 1 and (not has_intercept or is_like_effects):
            return False
        gaps = (abs(each.mean() - values[:, j].mean()) for each in vectors)
        is_central = any(gap < _CENTRAL * values[:, j].std() for gap in gaps)
        may_locate = not has_intercept or is_central or _LOCATION.search(names[j])
        if vectors and may_locate and _locates_effects(square, free[j], log_scales):
            return False
        # A prediction is free too, but leaves the sampler's density alone.
        if lp is None:
            return True
        products = -square * within_chains(lp, len(rows))
        error = products.std() * np.sqrt(correlation_time(square)[0] / len(square))
        return bool(products.mean() > min(_CURVATURE_OF_A_TERM, 1 - _ERRORS * error))

    votes: dict[str, list[bool]] = {}
    for j, name in enumerate(names):
        votes.setdefault(name, []).append(is_term(j))
    missing = [n for n in votes if np.mean(votes[n]) > MAJORITY and not _PREDICTION.search(n)]
    return Unused(missing, bool(vectors) and bool((free > _DERIVED).any()))


def _first_elements(fit: Fit, sizes: dict[str, int], rows: Ints) -> tuple[Floats, list[str]]:
    columns, names = [np.empty((rows.size, 0))], list[str]()
    for name, size in list(sizes.items())[:_MAX_UNUSED]:
        values = parameter_values(fit, {name: size}, rows, _MAX_ELEMENTS)[0]
        columns.append(values[:, :_FIRST_ELEMENTS])
        names += [name] * columns[-1].shape[1]
    return np.concatenate(columns, axis=1), names


def _beyond(known: Floats, values: Floats, n_chains: int) -> tuple[Floats, Floats]:
    """What the known parameters leave of each column, and its share of the variance."""
    known, values = within_chains(known, n_chains), within_chains(values, n_chains)
    known /= np.maximum(known.std(axis=0), np.finfo(float).tiny)
    if known.shape[1] <= MAX_FOR_PRODUCTS:
        first, second = np.triu_indices(known.shape[1])
        products = within_chains(known[:, first] * known[:, second], n_chains)
        known = np.column_stack([known, products])
    gram = known.T @ known + 1e-9 * len(known) * np.eye(known.shape[1])
    left = values - known @ np.linalg.solve(gram, known.T @ values)
    return left, left.var(axis=0) / values.var(axis=0) / (1 - known.shape[1] / len(known))


def _are_scales(values: Floats, names: list[str], vectors: list[Floats]) -> NDArray[np.bool_]:
    """Those that may set the spread of a vector: by name, by skew, or by moving with it."""
    if not vectors:
        return np.zeros(len(names), dtype=bool)
    standard = (values - values.mean(axis=0)) / values.std(axis=0)
    spreads = np.column_stack([each.std(axis=1) for each in vectors])
    moves = standard.T @ ((spreads - spreads.mean(axis=0)) / spreads.std(axis=0)) / len(values)
    is_skewed = (standard**3).mean(axis=0) > _SKEW_OF_A_SCALE
    named = np.array([bool(_SCALE.search(name)) for name in names], dtype=bool)
    return np.asarray(named | is_skewed | (np.abs(moves).max(axis=1) > _MOVES_WITH_SPREAD))


def _locates_effects(square: Floats, free: float, log_scales: Floats) -> bool:
    """Whether a variable may be the mean of group effects, or a slope in that mean.

    With a pooling factor w, the effects explain 1 - w of such a variable, and the variance of the
    rest is proportional to that of the effects.
    """
    if not log_scales.shape[1]:
        return True
    logs = log_scales - log_scales.mean(axis=0)
    slopes = square @ logs / (logs * logs).sum(axis=0)
    errors = np.sqrt(square.var() * correlation_time(square) / (logs * logs).sum(axis=0))
    is_flat = (slopes <= _SLOPE_OF_A_TERM) & (slopes + _ERRORS * errors < _SLOPE_OF_A_MEAN)
    return bool(free < _EXPLAINED_BY_EFFECTS or not is_flat.all())
