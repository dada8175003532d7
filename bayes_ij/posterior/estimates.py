"""An analysis as estimate records, one for each method."""

import re
from functools import partial

import numpy as np

from bayes_ij.core.design import Floats
from bayes_ij.core.entries import posterior_covariance_mcse
from bayes_ij.errors import InputError, unknown_name
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.results.estimate import Estimate

METHODS = ("ij", "debiased", "jackknife")
# In comparisons, "jackknife" is the one by refits.
_ESTIMATOR_OF = {"jackknife": "one_fit_jackknife"}


def available(analysis: Analysis) -> list[str]:
    return [method for method in METHODS if f"{method}_variance" in analysis.table]


def estimate(analysis: Analysis, method: str, *, or_posterior: bool = False) -> Estimate:
    allowed = (*METHODS, "posterior") if or_posterior else METHODS
    if method not in allowed:
        raise unknown_name("method", method, allowed)
    table, names = analysis.table, analysis.draws.names
    if f"{method}_variance" not in table:
        raise InputError(
            "The jackknife was not computed for this result. Compute it again from the fit, "
            "with jackknife=True / --jackknife."
        )
    columns = {name: np.asarray(values) for name, values in table.items()}
    variance, se_mcse = columns[f"{method}_variance"], columns.get(f"{method}_se_mcse")
    error = columns.get(f"{method}_variance_mcse")
    return Estimate(
        estimator=_ESTIMATOR_OF.get(method, method),
        names=names.copy(),
        mean=columns["mean"],
        variance=variance,
        variance_mcse=2 * np.sqrt(variance) * se_mcse if error is None else error,
        df=analysis.ij.variance.df,
        covariance=partial(_covariance, analysis, method),
        covariance_mcse=partial(_covariance_mcse, analysis, method),
        mean_mcse=columns["mean_mcse"],
        resampled_se_mcse=se_mcse,
        basis="derivative" if method == "ij" else None,
        # A plain array of draws is called x, as in ArviZ, and its elements have no labels.
        unnamed=all(re.fullmatch(r"x(\[[\d, ]+\])?", name) for name in names),
    )


def _covariance(analysis: Analysis, method: str) -> Floats:
    if method == "posterior":
        centred = analysis.draws.centred()
        return centred.T @ centred / (len(centred) - 1)
    source = analysis.sensitivity(method)
    return source.debiased() if method == "debiased" else source.covariance()


def _covariance_mcse(analysis: Analysis, method: str) -> Floats:
    source = analysis.sensitivity(method)
    if method == "posterior":
        covariance = _covariance(analysis, method)
        return posterior_covariance_mcse(analysis.draws.centred(), covariance, source.blocks)
    matrix = source.debiased_mcse() if method == "debiased" else source.covariance_mcse()
    np.fill_diagonal(matrix, analysis.table[f"{method}_variance_mcse"].to_numpy())
    return matrix
