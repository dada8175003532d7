"""The public functions for a posterior: `ij`, `summary` and `load`."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bayes_ij.core.intervals import check_ci_prob
from bayes_ij.errors import unknown_name, warn
from bayes_ij.io.opening import open_fit
from bayes_ij.posterior import storage
from bayes_ij.posterior.analysis import analyse
from bayes_ij.posterior.estimates import METHODS
from bayes_ij.posterior.quantities import Quantities
from bayes_ij.posterior.request import Request
from bayes_ij.posterior.result import IJResult
from bayes_ij.support.files import PathLike


def ij(
    data: Any,
    var_names: str | Sequence[str] | None = None,
    filter_vars: str | None = None,
    coords: Mapping[str, Any] | None = None,
    quantities: Quantities | None = None,
    log_lik: Any = None,
    combine: str | None = None,
    unit_dim: str | Sequence[str] | None = None,
    cluster: Any = None,
    strata: Any = None,
    freq_weights: Any = None,
    cluster_log_prior: Any = None,
    jackknife: bool = False,
    seed: int = 0,
    *,
    model: Any = None,
    table: Any = None,
    groups: str | Sequence[str] | None = None,
    time: Any = None,
    lags: int | None = None,
) -> IJResult:
    """Frequentist standard errors of posterior means, valid when the model is wrong.

    With c_n the posterior covariance of the quantities with unit n's log-likelihood,

        Var(posterior mean) = N / (N - 1) * sum_n (c_n - mean c)(c_n - mean c)'

    (Giordano and Broderick 2023, Algorithm 3).

    Parameters
    ----------
    data
        A DataTree, InferenceData, CmdStanMCMC or path(s); or, with an array as `log_lik`, an
        array, DataFrame or dict of arrays with the same leading axes.
    var_names, filter_vars, coords
        Select variables as in ArviZ. By default all are reported, except those that hold a value
        for each observation.
    quantities
        Names and definitions: expressions such as ``"log(sigma)"``, or functions of the posterior
        Dataset. Without `var_names`, only these are reported.
    log_lik
        A name, ``"group/name"``, a list of them, a (draw, observation) or (chain, draw,
        observation) array, or a function that returns such an array for a slice of observations.
    combine
        For several likelihoods: "sum" if they share their units, "stack" if they do not.
    unit_dim
        The log-likelihood dimension(s) that index units. The others are summed.
    cluster, strata, freq_weights
        One value for each observation: an array, the name of one in the fit, or "FILE:COLUMN".
        Frequency weights count identical observations. Survey weights belong in the model.
    cluster_log_prior
        Each cluster's log prior density as a (chain, draw, cluster) array, its name, or a list
        of names. The errors are then, approximately, those under new groups.
    jackknife
        Also estimate the leave-one-unit-out jackknife from this one fit.
    seed
        For the block bootstrap behind the Monte Carlo errors. Nothing else is random.
    model
        A PyMC model, to compute the log-likelihood tile by tile when the fit has none.
    table
        The rows that were fitted, as a DataFrame or a file. Other arguments can name its columns.

    Raises
    ------
    InputError
        For input that cannot give a trustworthy answer. Doubts are issued as IJWarnings.
    """
    request = Request(
        var_names=var_names,
        filter_vars=filter_vars,
        coords=coords,
        quantities=quantities,
        unit_dim=unit_dim,
        cluster=cluster,
        strata=strata,
        freq_weights=freq_weights,
        cluster_log_prior=cluster_log_prior,
        groups=groups,
        time=time,
        lags=lags,
        jackknife=jackknife,
        seed=seed,
    )
    return run(data, request, log_lik=log_lik, combine=combine, model=model, table=table)


def run(data: Any, request: Request, **reading: Any) -> IJResult:
    """`ij` for the command, which has one more way of reading than the library."""
    with open_fit(data, unit_dim=request.unit_dim, **reading) as fit:
        result = IJResult(analyse(fit, request))
    for message in result.warnings:
        warn(message)
    return result


def summary(
    data: Any, *arguments: Any, ci_prob: float = 0.95, method: str = "ij", **keywords: Any
) -> pd.DataFrame:
    """``ij(data, ...).summary(ci_prob, method)``. The method "jackknife" implies jackknife=True."""
    check_ci_prob(ci_prob)
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if method == "jackknife":
        keywords["jackknife"] = True
    return ij(data, *arguments, **keywords).summary(ci_prob, method)


def load(path: PathLike) -> IJResult:
    """Open a result that `to_netcdf` or ``--save`` wrote."""
    return IJResult(storage.read(path))
