"""The classical infinitesimal jackknife of an M-estimator."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ij.classical.derivatives import inverse_jacobian, quantity_gradients
from bayes_ij.classical.equations import (
    Equations,
    Function,
    check_parameter_order,
    from_scores,
    from_statsmodels,
    is_statsmodels_fit,
    warn_of_unused_dependence,
)
from bayes_ij.core.design import Floats, make_design
from bayes_ij.core.plan import Plan
from bayes_ij.core.terms import make_variance, ways_of_clustering
from bayes_ij.core.variance import Variance
from bayes_ij.errors import InputError, counted, listing, warn
from bayes_ij.remarks import gathering
from bayes_ij.results.base import Estimate, Result
from bayes_ij.support.arguments import finite_floats

# The distance from params to the solution, in standard errors.
_DOUBTFUL_DISTANCE, _REFUSED_DISTANCE = 0.1, 1.0


class SandwichResult(Result):
    """Estimates with their sandwich covariance. `bayes_ij.sandwich` makes one.

    Attributes
    ----------
    se : pandas.Series
        The standard errors. With two ways of clustering, a negative variance gives NaN.
    n_units : int
        The number of observations, clusters or periods; with two ways, of their cells.

    Examples
    --------
    >>> import numpy as np
    >>> import bayes_ij as bij
    >>> y = np.array([1.0, 2.0, 4.0, 9.0])
    >>> result = bij.sandwich(lambda p: y - p["mu"], {"mu": y.mean()})
    >>> result.n_units, round(float(result.cov().loc["mu", "mu"]), 3)
    (4, 2.375)
    """

    def __init__(
        self,
        solved: Equations,
        variance: Variance,
        shifts: list[Floats],
        form: str,
        notes: list[str],
    ) -> None:
        size, self._variance, self._form = len(solved.names), variance, form
        self._notes = notes
        self._record = Estimate(
            estimator="sandwich",
            names=solved.names.rename("quantity"),
            mean=solved.estimate,
            variance=variance.diagonal(shifts),
            variance_mcse=np.zeros(size),
            df=variance.df,
            covariance=partial(variance.matrix, shifts),
            covariance_mcse=partial(np.zeros, (size, size)),
            basis="derivative",
            unnamed=solved.unnamed,
        )

    @property
    def n_units(self) -> int:
        """The number of observations, clusters or periods; with two ways, of their cells."""
        return self._variance.design.n_units

    def summary(self, ci_prob: float = 0.95) -> pd.DataFrame:
        """The estimates, their standard errors and t intervals.

        Parameters
        ----------
        ci_prob
            The intervals' probability.

        Returns
        -------
        pandas.DataFrame
            An unrounded row for each quantity, with `mean`, `sandwich_se`, `ci_lower` and
            `ci_upper`.

        Examples
        --------
        >>> import numpy as np
        >>> import bayes_ij as bij
        >>> y = np.array([1.0, 2.0, 4.0, 9.0])
        >>> table = bij.sandwich(lambda p: y - p["mu"], {"mu": y.mean()}).summary(0.9)
        >>> table.loc["mu"].round(2).to_dict()
        {'mean': 4.0, 'sandwich_se': 1.54, 'ci_lower': 0.37, 'ci_upper': 7.63}
        """
        own = self._record
        lower, upper = own.interval(ci_prob)
        columns = {"mean": own.mean, "sandwich_se": own.se, "ci_lower": lower, "ci_upper": upper}
        return pd.DataFrame(columns, own.names)

    def _estimate(self) -> Estimate:
        return self._record

    def _asides(self) -> list[str]:
        return [f"Note: {note}" for note in self._notes]

    def _title(self) -> str:
        return f"Sandwich standard errors {self._form}"


def sandwich(
    score: Any,
    params: Any = None,
    jacobian: ArrayLike | Callable[[Any], ArrayLike] | None = None,
    cluster: ArrayLike | str | None = None,
    *,
    strata: ArrayLike | str | None = None,
    freq_weights: ArrayLike | None = None,
    prior_score: Callable[[Any], ArrayLike] | None = None,
    quantities: Mapping[str, str | Callable[[Any], Any]] | None = None,
    small_sample: bool = False,
    time: ArrayLike | str | None = None,
    lags: int | None = None,
) -> SandwichResult:
    """Standard errors for the estimate that solves sum_n score_n(params) + prior_score(params) = 0.

    With J the derivative of that sum, and s_u the summed scores of unit u less their mean,

        cov = J^-1 (sum_u s_u s_u') J^-T.

    For least squares this is HC0, and Liang-Zeger with clusters.

    Parameters
    ----------
    score
        A function from the parameters to (observation, parameter) scores; those scores at
        `params`, if `jacobian` is given; or a fitted statsmodels model.
    params
        The estimate. A Series or a dict names the parameters, and functions then get a Series.
    jacobian
        J, or a function that gives it: a sum over observations, not a mean, and with the prior's
        curvature. By default it is found numerically.
    cluster, strata, freq_weights
        One value for each observation, as in `ij`. `cluster` may be a list of two, for two-way
        clustering. For a fit from a formula, `cluster`, `strata` and `time` may name a column.
    prior_score
        The gradient of the log prior, where `params` is the posterior mode (Giordano and
        Broderick, Algorithm 1).
    quantities
        Expressions in the parameters, or functions of them, to report in their place by the
        delta method.
    small_sample
        Multiply the covariance by G/(G-1) * (N-1)/(N-P), for G units, N observations and P
        parameters. Without clusters that is HC1. Cosine weights need no G/(G-1), and get none.
    time
        The period of each observation, for a series or a panel. Periods that are near may then be
        correlated, and cosine weights allow for it.
    lags
        With `time`: Newey-West weights over this many lags instead (Driscoll-Kraay for a panel).

    Returns
    -------
    SandwichResult

    Raises
    ------
    InputError
        If `params` does not solve the equations, J is singular, or the design cannot be used.

    See Also
    --------
    ij : The same question, for a posterior.

    References
    ----------
    Liang, K.-Y. and Zeger, S. L. (1986). Longitudinal data analysis using generalized linear
    models. Biometrika 73(1), 13-22.

    Examples
    --------
    The mean of a series that drifts, with independent rows and then with Newey-West weights:

    >>> import numpy as np
    >>> import bayes_ij as bij
    >>> y = np.sin(np.arange(60) / 3)
    >>> for design in ({}, {"time": np.arange(60), "lags": 4}):
    ...     result = bij.sandwich(lambda p: y - p["mu"], {"mu": y.mean()}, **design)
    ...     print(f"{result.se['mu']:.2f}")
    0.09
    0.18
    """
    if is_statsmodels_fit(score):
        if any(given is not None for given in (params, jacobian, freq_weights, prior_score)):
            raise InputError(
                "A statsmodels fit holds its own params, jacobian and freq_weights, and has no "
                "prior. Leave those out, and give clusters by keyword: sandwich(fit, cluster=...)."
            )
        equations = from_statsmodels(score)
        freq_weights = equations.freq_weights
        if cluster is None and time is None:
            warn_of_unused_dependence(score)
    else:
        equations = from_scores(score, params, jacobian)
    size = len(equations.scores)
    ways = ways_of_clustering(cluster, (size,), size)
    plan = Plan(
        cluster=ways or None, strata=strata, freq_weights=freq_weights, time=time, lags=lags
    ).read(equations.aligned)
    with gathering() as remarks:
        variance = make_variance(size, plan, int(bool(small_sample)))
    rows = make_design(size, freq_weights=plan.freq_weights)
    n_parameters = len(equations.names)
    if rows.n_units <= n_parameters and (prior_score is None or small_sample):
        raise InputError(
            f"{counted(n_parameters, 'parameter')} fit {counted(rows.n_units, 'observation')} "
            "exactly, which leaves no variation to estimate a standard error from. Use fewer."
        )

    prior = _prior_gradient(prior_score, equations)
    bread = inverse_jacobian(equations, rows.weights, prior)
    shifts = -equations.scores @ bread.T
    # Standard errors that no cancellation in clusters or centring can bring to zero.
    yardstick = np.sqrt(rows.weights @ shifts**2)
    newton_step = rows.weights @ shifts - bread @ prior(equations.estimate)
    _check_solution(equations, newton_step, yardstick)

    if quantities is not None:
        names, values, gradients = quantity_gradients(quantities, equations, yardstick)
        equations = replace(equations, names=names, estimate=values, unnamed=False)
        shifts = shifts @ gradients.T
    factor = (rows.n_units - 1) / (rows.n_units - n_parameters) if small_sample else 1.0
    result = SandwichResult(
        equations,
        variance,
        [term.design.sum_to_units(shifts) * np.sqrt(factor) for term in variance.terms],
        f"({'posterior mode, ' if prior_score else ''}{'with the' if small_sample else 'no'} "
        f"small-sample factor) from {_units_in_words(variance, ways or [time])}",
        remarks.notes,
    )
    for message in remarks.warnings:
        warn(message)
    _doubt_errors(result.se, np.sqrt(rows.weights @ shifts**2))
    return result


def _units_in_words(variance: Variance, given: list[Any]) -> str:
    if given[0] is None:
        return counted(variance.design.n_units, "observation")
    names = [each if isinstance(each, str) else getattr(each, "name", None) for each in given]
    # Of two nested ways, only one is left.
    return variance.described(names if len(names) <= len(variance.ways) else [])


def _prior_gradient(prior_score: Callable[[Any], Any] | None, equations: Equations) -> Function:
    if prior_score is None:
        return np.zeros_like
    if not callable(prior_score):
        raise InputError("prior_score must be a function that gives the log prior's gradient.")
    gradient = prior_score(equations.as_given(equations.estimate))
    if isinstance(gradient, pd.Series):
        check_parameter_order(gradient.index, "The labels of prior_score", equations.names)
    at_estimate = finite_floats(gradient, "prior_score")
    if at_estimate.size != len(equations.names):
        raise InputError(
            f"prior_score gave {counted(at_estimate.size, 'value')}. Give the gradient of the log "
            f"prior, with one value for each of the {len(equations.names):,} parameters."
        )
    return lambda values: np.array(prior_score(equations.as_given(values)), dtype=float).ravel()


def _check_solution(equations: Equations, newton_step: Floats, se: Floats) -> None:
    beyond_rounding = np.abs(newton_step) - 1e-9 * np.abs(equations.estimate)
    distance = np.divide(beyond_rounding, se, out=np.zeros_like(se), where=se > 0)
    if distance.max() <= _DOUBTFUL_DISTANCE:
        return
    message = (
        f"The estimate does not solve its equations: a Newton step would move "
        f"{listing(equations.names[distance > _DOUBTFUL_DISTANCE])} by up to {distance.max():.2g} "
        "standard errors, and the sandwich holds only at the solution. Run the optimiser to "
        "convergence, and give a prior or penalty as prior_score. If the optimum is infinite or on "
        "a boundary (separation, a variance of zero), use bij.ij() on posterior draws."
    )
    if distance.max() > _REFUSED_DISTANCE:
        raise InputError(message)
    warn(message)


def _doubt_errors(se: pd.Series, uncancelled: Floats) -> None:
    negative = se.index[se.isna()]
    if len(negative):
        warn(
            f"The two-way variance of {listing(negative)} is negative, which happens by chance "
            "when the clusters matter little, so the error is NaN. Report the larger one-way error."
        )
    zero = se.index[se.to_numpy() <= 1e-6 * uncancelled]
    if len(zero):
        warn(
            f"The standard error of {listing(zero)} is zero to rounding, which is no measure of "
            "precision: the scores cancel within each unit (an effect of one cluster), the "
            "estimate is on a boundary, or the quantity is flat there. Do not report it; on a "
            "boundary, use bij.ij() on posterior draws."
        )
