"""Estimating equations, from the user's function or from a statsmodels fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, counted, listing, unknown_name, warn
from bayes_ij.refit.refitter import indexed_labels
from bayes_ij.support.arguments import check_same_rows, finite_floats, is_reordered, other_order

Function = Callable[[Floats], Floats]

_LEAST_SQUARES = ("OLS", "WLS")
_EXACT_HESSIAN = ("Logit", "Probit", "Poisson")
# Their scores are those of the estimator, and are differentiated numerically.
_SCORES_ONLY = (
    "MNLogit",
    "NegativeBinomial",
    "NegativeBinomialP",
    "GeneralizedPoisson",
    "ZeroInflatedPoisson",
    "BetaModel",
)
_MODELS = (*_LEAST_SQUARES, "GLM", *_EXACT_HESSIAN, *_SCORES_ONLY)
_BY_HAND = "Give its scores instead, as in sandwich(score, params)"


@dataclass(frozen=True)
class Equations:
    """An estimate, and what is known of the equations that it solves."""

    names: pd.Index
    estimate: Floats
    # (observation, parameter), at the estimate. A row is that of one of its `freq_weights`.
    scores: Floats
    # The scores at other parameters, where they can be had.
    score: Function | None
    # The derivative of the summed scores, where it is given.
    jacobian: Floats | None
    # Parameters in the form that the user's functions take.
    as_given: Callable[[Floats], Any]
    # From an option's values and name, to its value for each row of the scores.
    aligned: Callable[[Any, str], Any]
    freq_weights: Floats | None = None
    # Whether the names were made up, so that `compare` matches by position.
    unnamed: bool = False
    # The user's own Jacobian is checked, but never replaced.
    users_jacobian: bool = False


def from_scores(score: Any, params: Any, jacobian: Any) -> Equations:
    if params is None:
        raise InputError(
            f"sandwich() got a {type(score).__name__} and no params. Give a fitted statsmodels "
            "model (the result of .fit()), or a score function and the estimate that solves it."
        )
    given = pd.Series(params) if isinstance(params, Mapping) else params
    estimate = np.array(finite_floats(given, "params"), ndmin=1)
    if estimate.ndim != 1 or not estimate.size:
        raise InputError(f"params has the shape {estimate.shape}. Give a flat list of numbers.")
    size = len(estimate)
    labelled = isinstance(given, pd.Series)
    names = given.index.map(str) if labelled else indexed_labels("params", range(size))

    def as_given(values: Floats) -> Any:
        return pd.Series(values, index=given.index, copy=True) if labelled else values.copy()

    def score_at(values: Floats) -> Floats:
        # A copy, in case the function fills the same array on every call.
        return np.array(score(as_given(values)), dtype=np.float64).reshape(-1, size)

    table = score(as_given(estimate)) if callable(score) else score
    scores = finite_floats(table, "The score")
    if scores.ndim == size == 1:
        scores = scores[:, None]
    if scores.ndim != 2 or scores.shape[1] != size:
        raise InputError(
            f"The scores have the shape {scores.shape}, for {counted(size, 'parameter')}. Give "
            "one row for each observation and one column for each parameter; do not sum them."
        )
    if jacobian is not None:
        jacobian = jacobian(as_given(estimate)) if callable(jacobian) else jacobian
        if isinstance(table, pd.DataFrame):
            check_parameter_order(table.columns, "The columns of the scores", names)
        for axis in getattr(jacobian, "axes", ()):
            check_parameter_order(axis, "The labels of jacobian", names)
        jacobian = np.atleast_2d(finite_floats(jacobian, "jacobian"))
        if jacobian.shape != (size, size):
            raise InputError(
                f"jacobian has the shape {jacobian.shape}. Give the derivative of the summed "
                f"scores, ({size}, {size}), with one column for each parameter."
            )
    elif not callable(score):
        raise InputError(
            "An array of scores cannot be differentiated. Give `jacobian` too, or give the scores "
            "as a function of the parameters."
        )

    def aligned(values: Any, name: str) -> Any:
        if isinstance(table, pd.Series | pd.DataFrame):
            check_same_rows(values, name, table.index)
        return values

    return Equations(
        names,
        estimate,
        scores.copy(),
        score_at if callable(score) else None,
        jacobian,
        as_given,
        aligned,
        unnamed=not labelled,
        users_jacobian=jacobian is not None,
    )


def check_parameter_order(labels: pd.Index, what: str, names: pd.Index) -> None:
    given = labels.map(str)
    if is_reordered(given, names):
        raise InputError(
            f"{what} are {listing(given)}, but params has the order {listing(names)}, so values "
            "would go to the wrong parameters. Put both in one order."
        )


def is_statsmodels_fit(candidate: Any) -> bool:
    classes = type(getattr(candidate, "model", None)).__mro__
    return any(cls.__module__.startswith("statsmodels.") for cls in classes)


def from_statsmodels(fit: Any) -> Equations:
    model, kind = fit.model, _supported_kind(fit)
    estimate = np.array(fit.params, dtype=np.float64).ravel(order="F")
    names = pd.Index(map(str, model.exog_names))
    score: Any = getattr(model, "score_obs", None)
    jacobian, counts = None, None
    if kind in _LEAST_SQUARES:
        score, jacobian = partial(_least_squares_scores, model), -model.wexog.T @ model.wexog
    elif kind == "GLM":
        score = partial(_glm_scores, model)
        counts = None if np.all(model.freq_weights == 1) else np.asarray(model.freq_weights)
        # Its Hessian divides by the weights.
        if np.all(model.iweights * model.n_trials > 0):
            jacobian = model.hessian(estimate, scale=1.0, observed=True)
    elif kind in _EXACT_HESSIAN:
        jacobian = model.hessian(estimate)
    if kind == "MNLogit":
        outcomes = [model._ynames_map[code] for code in range(1, model.J)]
        names = pd.Index([f"{name}[{outcome}]" for outcome in outcomes for name in names])
    labelled = isinstance(fit.params, pd.Series | pd.DataFrame)
    return Equations(
        names,
        estimate,
        finite_floats(score(estimate), "The fit's score"),
        score,
        None if jacobian is None else finite_floats(jacobian, "The fit's Hessian"),
        (lambda values: pd.Series(values, index=names, copy=True)) if labelled else np.copy,
        partial(_fitted_rows, fit),
        counts,
        unnamed=not labelled,
    )


def _least_squares_scores(model: Any, params: Floats) -> Floats:
    return model.wexog * (model.wendog - model.wexog @ params)[:, None]


def _glm_scores(model: Any, params: Floats) -> Floats:
    """The dispersion cancels. statsmodels multiplies each row's score by its frequency."""
    copies = np.where(model.freq_weights > 0, model.freq_weights, 1)
    return model.score_obs(params, scale=1.0) / copies[:, None]


def _supported_kind(fit: Any) -> str:
    """The model's class. A subclass may solve other equations than the scores that it inherits."""
    cls = type(fit.model)
    if cls.__name__ not in _MODELS or not cls.__module__.startswith("statsmodels."):
        raise InputError(
            f"sandwich() does not know which equations a {cls.__name__} fit solves. It takes "
            f"{', '.join(_MODELS)}. {_BY_HAND}, or use bij.ij() on a Bayesian fit."
        )
    if type(fit).__name__.startswith(("L1", "Regularized")) or getattr(fit, "regularized", False):
        raise InputError(
            "This fit is penalised, and statsmodels' scores leave the penalty out. "
            f"{_BY_HAND}, with the gradient of a smooth penalty as prior_score."
        )
    if getattr(fit, "constraints", None) is not None:
        raise InputError(
            "This fit is constrained, so it does not solve its model's equations. Write the "
            "constraint into the predictors or an offset, and fit again."
        )
    if fit.model.endog is None:
        raise InputError("This fit's data were removed, and the scores need them. Fit it again.")
    return cls.__name__


def _fitted_rows(fit: Any, values: Any, name: str) -> Any:
    """`values`, or the column of that name, without the rows that the fit dropped."""
    data = fit.model.data
    if isinstance(values, str):
        frame = getattr(data, "frame", None)
        if frame is None:
            raise InputError(
                f"{name} is the name {values!r}, but only a fit from a formula keeps its table. "
                "Give the column itself."
            )
        if values not in frame:
            raise unknown_name("column", values, frame)
        values = frame[values]
    n_rows, rows = len(fit.model.endog), data.row_labels
    dropped = getattr(data, "missing_row_idx", [])
    by_position = None
    if np.ndim(values) == 1 and len(values) in (n_rows, n_rows + len(dropped)):
        kept = np.delete(np.arange(len(values)), dropped if len(values) > n_rows else [])
        by_position = pd.Series(values).iloc[kept]
    labelled = isinstance(values, pd.Series) and rows is not None
    if labelled and values.index.is_unique and rows.is_unique and rows.isin(values.index).all():
        if by_position is not None and not by_position.index.equals(rows):
            raise other_order(name)
        return values.loc[rows]
    if labelled and by_position is not None:
        check_same_rows(by_position, name, rows)
    return values if by_position is None else by_position


def warn_of_unused_dependence(fit: Any) -> None:
    """For a call without clusters or time, on a fit whose own errors allow for dependence."""
    cov_type = str(getattr(fit, "cov_type", ""))
    if cov_type.lower().startswith(("cluster", "hac", "nw-")):
        warn(
            f"The fit has cov_type={cov_type!r}, but sandwich() treats observations as "
            "independent unless it is told otherwise. Pass the groups as `cluster`, or the periods "
            "as `time`, with `lags` for Newey-West."
        )
