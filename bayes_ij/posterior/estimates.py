"""An analysis as estimate records, one for each method."""

import re
from functools import partial

import numpy as np

from bayes_ij.core.design import Floats
from bayes_ij.core.monte_carlo import beyond_error
from bayes_ij.core.sensitivity import posterior_covariance_mcse
from bayes_ij.core.total import prior_part
from bayes_ij.core.variance import Term, Variance
from bayes_ij.errors import InputError, unknown_name
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.results.base import Estimate

METHODS = ("ij", "debiased", "jackknife", "robust", "total")
_LACKING = {
    "robust": "This result was saved in format 1, before the robust error existed, so it has no "
    "robust columns. They need the log-likelihood: compute the result again from the fit.",
    "total": "This result was saved before the total error existed, so it has no total columns and "
    "no prior_share. They need the log-likelihood: compute the result again from the fit.",
    "jackknife": "The jackknife was not computed for this result. Compute it again from the fit, "
    "with jackknife=True / --jackknife.",
}


def available(analysis: Analysis) -> list[str]:
    return [method for method in METHODS if f"{method}_variance" in analysis.table]


def estimate(analysis: Analysis, method: str, *, or_posterior: bool = False) -> Estimate:
    allowed = (*METHODS, "posterior") if or_posterior else METHODS
    if method not in allowed:
        raise unknown_name("method", method, allowed)
    columns, names = analysis.numbers, analysis.draws.names
    if f"{method}_variance" not in columns:
        raise InputError(_LACKING[method])
    variance, se_mcse = columns[f"{method}_variance"], columns.get(f"{method}_se_mcse")
    error = columns.get(f"{method}_variance_mcse")
    return Estimate(
        # In comparisons, "jackknife" is the one by refits.
        estimator="one_fit_jackknife" if method == "jackknife" else method,
        names=names.copy(),
        mean=columns["mean"],
        variance=variance,
        variance_mcse=2 * np.sqrt(variance) * se_mcse if error is None else error,
        df=columns.get(f"{method}_df", analysis.ij.variance.df),
        covariance=partial(_covariance, analysis, method),
        covariance_mcse=partial(_covariance_mcse, analysis, method),
        mean_mcse=columns["mean_mcse"],
        resampled_se_mcse=se_mcse,
        basis="derivative" if method == "ij" else None,
        # A plain array of draws is called x, as in ArviZ, and its elements have no labels.
        unnamed=all(re.fullmatch(r"x(\[[\d, ]+\])?", name) for name in names.tolist()),
    )


def leading_method(analysis: Analysis) -> str:
    """The error that we tell people to report."""
    return "total" if analysis.has_total else "robust" if analysis.has_robust else "ij"


def what_it_lacks(analysis: Analysis) -> list[str]:
    """Why a result that an earlier release saved has fewer columns."""
    return [_LACKING[method] for method in ("robust", "total") if method not in available(analysis)]


def total_covariance(
    analysis: Analysis, centred: Floats, robust: Floats, variance: Floats
) -> Floats:
    """For any functions of the draws, given their robust covariance and their total variances."""
    assert analysis.densities is not None
    added = np.sqrt(np.maximum(variance - np.diag(robust), 0))
    prior = _standardised(prior_part(centred, robust, analysis.densities, analysis.ij.blocks))
    se = np.sqrt(variance)
    return _standardised(robust + prior * np.outer(added, added)) * np.outer(se, se)


def _covariance(analysis: Analysis, method: str) -> Floats:
    if method == "posterior":
        centred = analysis.draws.centred()
        return centred.T @ centred / (len(centred) - 1)
    if method == "robust":
        se = np.sqrt(analysis.numbers["robust_variance"])
        return _robust_correlation(analysis) * np.outer(se, se)
    if method == "total":
        robust, variance = _covariance(analysis, "robust"), analysis.numbers["total_variance"]
        return total_covariance(analysis, analysis.draws.centred(), robust, variance)
    source = analysis.sensitivity(method)
    return source.debiased() if method == "debiased" else source.covariance()


def _robust_correlation(analysis: Analysis) -> Floats:
    """That of the debiased covariance, made positive semidefinite.

    A row whose debiased variance is lost in the noise, or far from the robust one because that was
    raised to a floor, takes the correlations of the plain positive terms.
    """
    ij, variance = analysis.ij, analysis.numbers["debiased_variance"]
    clear = variance > beyond_error(len(ij.blocks)) * analysis.numbers["debiased_variance_mcse"]
    correlation = _standardised(ij.debiased())
    if len(ij.variance.terms) > 1:
        largest = np.max(list(map(Term.diagonal, ij.variance.ways, ij.way_scores)), axis=0)
        clear &= variance > largest / 2
    if not clear.all():
        positive = Variance(ij.variance.ways).matrix(ij.way_scores)
        correlation = np.where(np.outer(clear, clear), correlation, _standardised(positive))
    sizes, directions = np.linalg.eigh(correlation)
    if sizes[0] < -1e-9:
        # A negative direction is noise of that size, which is no evidence of a zero variance.
        correlation = _standardised(directions * np.abs(sizes) @ directions.T)
    return correlation


def _standardised(covariance: Floats) -> Floats:
    scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf))
    correlation = covariance / np.outer(scale, scale)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def _covariance_mcse(analysis: Analysis, method: str) -> Floats:
    source = analysis.sensitivity(method)
    if method == "posterior":
        covariance = _covariance(analysis, method)
        return posterior_covariance_mcse(analysis.draws.centred(), covariance, source.blocks)
    if method == "total":
        matrix = _covariance_mcse(analysis, "robust")
        squares = analysis.numbers["total_variance_mcse"] ** 2 - np.diag(matrix) ** 2
        added = np.sqrt(np.maximum(squares, 0))
        # A product of two variables has half the variance of a square, unless they correlate.
        alike = (1 + _standardised(_covariance(analysis, "posterior")) ** 2) / 2
        return np.asarray(np.sqrt(matrix**2 + alike * np.outer(added, added)))
    is_debiased = method in ("debiased", "robust")
    matrix = source.debiased_mcse() if is_debiased else source.covariance_mcse()
    own = analysis.numbers[f"{method}_variance_mcse"]
    if method == "robust":
        plain = analysis.numbers["debiased_variance_mcse"]
        factors = np.sqrt(own / np.where(plain > 0, plain, np.inf))
        matrix *= np.outer(factors, factors)
    np.fill_diagonal(matrix, own)
    return matrix
