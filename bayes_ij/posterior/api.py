"""The public functions for a posterior: `ij`, `summary` and `load`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from inspect import Parameter, cleandoc, signature
from textwrap import fill, indent
from typing import Any

import pandas as pd

from bayes_ij.bridges.choice import with_bridge
from bayes_ij.core.plan import OPTIONS, Plan
from bayes_ij.errors import unknown_name, warn
from bayes_ij.io.opening import open_fit
from bayes_ij.posterior import storage
from bayes_ij.posterior.analysis import analyse
from bayes_ij.posterior.columns import split_survey
from bayes_ij.posterior.estimates import METHODS
from bayes_ij.posterior.quantities import Quantities
from bayes_ij.posterior.reported import Request
from bayes_ij.posterior.result import IJResult
from bayes_ij.results.base import check_ci_prob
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
    averages: Mapping[str, Any] | None = None,
    effects: str | Sequence[str] | None = None,
    gradients: bool = False,
    **design: Any,
) -> IJResult:
    """Robust standard errors of posterior means, from one fit. They hold when the model is wrong.

    Report `total_se`, with the interval from `total_lower` to `total_upper`. The rows are taken
    to be independent unless you say otherwise: give `groups` for a multilevel model, `cluster` for
    clustered rows, or `time` for a series.

    Parameters
    ----------
    data
        A DataTree, InferenceData, CmdStanMCMC, NumPyro MCMC, table of draws or path(s); or, with
        an array as `log_lik`, an array, DataFrame or dict of arrays with the same leading axes.
    var_names, filter_vars, coords
        Select variables as in ArviZ. By default all are reported, except those that hold a value
        for each observation and, under new groups, the groups' own effects.
    quantities
        Names and definitions: expressions such as ``"log(sigma)"``, or functions of the posterior
        Dataset. Without `var_names`, only these are reported.
    log_lik
        By default the fit's own. Otherwise a name or ``"group/name"``; a line with Stan's names
        for the densities, such as ``"normal_lpdf(y | a[site] + b * x, sigma)"``; a list of those;
        a (draw, observation) or (chain, draw, observation) array; or a function that returns such
        an array for a slice of observations.
    combine
        For several likelihoods: "sum" if they share their units, "stack" if they do not.
    {design}
    jackknife
        Also estimate the leave-one-unit-out jackknife from this one fit. It needs independent
        units, so not with `time`, `location`, replicate weights, or crossed clusters or groups.
    seed
        For the block bootstrap behind the Monte Carlo errors. Nothing else is random.
    model
        The PyMC, Bambi or NumPyro model that was fitted. It gives the log-likelihood, tile by tile,
        if the fit has none, and shows `groups` the effects and their prior. A NumPyro function
        gets its arguments from an MCMC object as `data`; otherwise bind them with `partial`. A
        BridgeStan model serves `gradients` alone.
    table
        The rows that were fitted: a DataFrame, Stan's data, or a CSV, xlsx, Parquet, Stata, SAS or
        SPSS file. `groups`, `cluster`, `time`, a line and the rest can then name its columns.
    averages
        Names and definitions of means over the rows, such as an average effect. Their errors count
        that the rows are a sample too. Each is a formula of parameters and columns, which may end
        in ``where treated == 1`` and in ``by sex``; a function of the posterior, or an array, with
        a value for each draw and row; or a dict with the keys "of", "where", "by" and "rows".
        `quantities` can use them. Without `var_names`, only those two are reported.
    effects
        With a Bambi model: predictors whose average contrast or slope on the outcome's scale is
        wanted, each perhaps with ``where`` or ``by``. It is reported as ``effect(NAME)``.
    gradients
        Use the gradients of `model` to cut the Monte Carlo noise of the errors, often tenfold or
        more in variance. Try it when a row is flagged ``mc_noise``.

    Returns
    -------
    IJResult
        Print it for a table and its reading, or call `summary()` for a DataFrame. Its `se` and
        `cov()` are the plain IJ's; ``cov("total")`` goes with `total_se`.

    Raises
    ------
    InputError
        For input that cannot give a trustworthy answer.

    Warns
    -----
    IJWarning
        For each doubt, such as a flag in the table.

    See Also
    --------
    summary : The same table as a DataFrame, in one call.
    plot_comparison : The intervals as a plot.
    bootstrap : The same question, answered by refits.

    Notes
    -----
    With c_n the posterior covariance of the quantities with unit n's log-likelihood, the plain
    infinitesimal jackknife (IJ) of Giordano and Broderick (2023, Algorithm 3) is ::

        Var(posterior mean) = N / (N - 1) * sum_n (c_n - mean c)(c_n - mean c)'

    Its root is `ij_se`. The robust error removes its Monte Carlo bias, corrects it for leverage,
    and has degrees of freedom of its own. The total error adds the prior's share of the posterior
    variance, which is the mean squared bias from shrinkage. Those two and `groups` are this
    package's extensions.

    References
    ----------
    Giordano, R. and Broderick, T. (2023). The Bayesian infinitesimal jackknife for variance.
    arXiv:2305.06466.

    Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
    with multi-stage samples. Survey Methodology 28(2), 169-181.

    Examples
    --------
    A regression that wrongly assumes equal variances, from the file in a checkout:

    >>> import bayes_ij as bij
    >>> table = bij.ij("examples/engel.nc").summary()
    >>> table.loc["slope", ["mean", "sd", "total_se"]].astype(float).round(2).to_dict()
    {'mean': 0.48, 'sd': 0.01, 'total_se': 0.06}

    A fit that was saved without its log-likelihood needs only a line:

    >>> line = "normal_lpdf(food | intercept + slope * income, sigma)"
    >>> print(f"{bij.ij('examples/engel.nc', log_lik=line).summary().total_se['slope']:.2f}")
    0.06

    In a multilevel model, new groups move the intercept far more than new rows do:

    >>> model = bij.models.template("glmm", formula="y ~ x + (1 | group)")
    >>> trace = model.fit(model.simulate(400, n_groups=20), chains=2, warmup=300)
    >>> same = bij.ij(trace, "beta[Intercept]").summary()
    >>> new = bij.ij(trace, "beta[Intercept]", groups="group").summary()
    >>> new.robust_se.item() > 2 * same.robust_se.item()
    True
    """
    if unknown := [name for name in design if name not in OPTIONS]:
        raise TypeError(unknown_name("argument of ij", unknown[0], signature(ij).parameters))
    plan = Plan(
        unit_dim=unit_dim,
        cluster=cluster,
        strata=strata,
        freq_weights=freq_weights,
        cluster_log_prior=cluster_log_prior,
        **design,
    )
    request = Request(
        var_names, filter_vars, coords, quantities, jackknife, seed, averages, effects, gradients
    )
    return run(data, plan, request, model, table, log_lik=log_lik, combine=combine)


def run(
    data: Any, plan: Plan, request: Request, model: Any, table: Any, **reading: Any
) -> IJResult:
    """`ij` for the command, which has one more way of reading than the library."""
    whole = None
    if plan.subpopulation is not None:
        whole, table = split_survey(table, plan.subpopulation)
    data, bridge = with_bridge(data, model)
    with open_fit(data, unit_dim=plan.unit_dim, model=bridge, table=table, **reading) as fit:
        result = IJResult(analyse(replace(fit, whole_table=whole), plan, request))
    for message in result.warnings:
        warn(message)
    return result


def summary(
    *arguments: Any, ci_prob: float = 0.95, method: str = "ij", **keywords: Any
) -> pd.DataFrame:
    """The table of `ij` as a DataFrame: ``ij(data, ...).summary(ci_prob, method)``.

    Parameters
    ----------
    {arguments}
        As for `ij`.
    ci_prob
        The intervals' probability.
    method
        The error behind `ci_lower` and `ci_upper`: "ij", "debiased", "robust", "total", or
        "jackknife", which implies ``jackknife=True``. The total's columns are there in any case.

    Returns
    -------
    pandas.DataFrame
        An unrounded row for each quantity, with the columns of `IJResult.summary`. Report
        `total_se`, `total_lower` and `total_upper`.

    See Also
    --------
    ij : The whole result, with covariances, tests and influential units.

    Examples
    --------
    >>> import bayes_ij as bij
    >>> table = bij.summary("examples/engel.nc", "slope", ci_prob=0.9)
    >>> table[["mean", "total_lower", "total_upper"]].round(1).loc["slope"].tolist()
    [0.5, 0.4, 0.6]
    """
    check_ci_prob(ci_prob)
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    given = signature(ij).bind(*arguments, **keywords).arguments
    if method == "jackknife":
        given["jackknife"] = True
    return ij(**given).summary(ci_prob, method)


def _spell_out(function: Any, parameters: list[Parameter], mark: str, text: str) -> None:
    """Give a function these parameters, and put `text` for the mark in its docstring."""
    function.__signature__ = signature(function).replace(parameters=parameters)
    # Python 3.13 takes a docstring's margin away, and -OO the docstring.
    function.__doc__ = cleandoc(function.__doc__ or "").replace(mark, text)


def _spell_out_keywords() -> None:
    """`ij` takes the design's options as they are declared, and `summary` all that `ij` takes."""
    *named, _ = signature(ij).parameters.values()
    more = [name for name in OPTIONS if name not in signature(ij).parameters]
    named += [Parameter(name, Parameter.KEYWORD_ONLY, default=None) for name in more]
    entries = (
        f"{name}\n{indent(fill(option.doc, 92), ' ' * 4)}" for name, option in OPTIONS.items()
    )
    _spell_out(ij, named, "{design}", "\n".join(entries))
    _, *own, _ = signature(summary).parameters.values()
    _spell_out(summary, [*named, *own], "{arguments}", ", ".join(each.name for each in named))


_spell_out_keywords()


def load(path: PathLike) -> IJResult:
    """Open a result that `IJResult.to_netcdf` or ``--save`` wrote.

    Parameters
    ----------
    path
        The saved result. For a fit, call `ij` instead.

    Returns
    -------
    IJResult

    See Also
    --------
    IJResult.to_netcdf : Saves a result.

    Examples
    --------
    >>> import bayes_ij as bij
    >>> bij.ij("examples/engel.nc").to_netcdf("result.nc")
    >>> bij.load("result.nc").n_units
    235
    """
    return IJResult(storage.read(path))
