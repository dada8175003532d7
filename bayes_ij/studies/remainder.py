"""Four intervals for a clustered, cross-fitted AIPW estimator whose remainder may matter.

After section 5 of "Refined Inference for Asymptotically Linear Estimators with Non-Negligible
Second-Order Remainders", whose own design is in another paper.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from bayes_ij.classical.sandwich import sandwich
from bayes_ij.core.design import Floats, make_design
from bayes_ij.core.variance import Term
from bayes_ij.refit.statistics import acceleration, bca_interval
from bayes_ij.refit.weights import resample_weights
from bayes_ij.results.base import t_interval
from bayes_ij.studies.harness.display import COVERAGE, Axis, draw
from bayes_ij.studies.harness.study import Report, Study, means_with_errors

EFFECT = 0.5
CLUSTER_SIZE = 20
ICC = 0.05
FOLDS = 5
FEWEST_COVARIATES = 2
CLUSTERS_PER_COVARIATE = 5
REGIMES = {"fixed": "2 covariates", "growing": "G/5 covariates"}

_DESIGN = f"""\
G clusters of {CLUSTER_SIZE} have p standard normal covariates each, whose sum over sqrt(p) is u. \
A cluster is treated with the probability expit(0.5 u). A person's outcome is {EFFECT} if treated, \
plus 0.3 u, plus normal noise of variance 1 and intra-cluster correlation {ICC}. The mean effect \
is estimated by AIPW, cross-fitted over {FOLDS} folds of clusters, with ridge regressions (penalty \
1) for the outcome and the propensity, which is held within 0.1 and 0.9. With p = \
{FEWEST_COVARIATES} the remainder vanishes faster than the first-order term. With p = \
G/{CLUSTERS_PER_COVARIATE} its variance stays of the order 1/G, the paper's near-boundary regime.

The sandwich treats the two regressions as known, and has the factor G/(G-1). The jackknife and \
the bootstrap refit them, deleting or resampling whole clusters, each of which stays in its fold. \
Intervals are 95%, and those from a standard error use t with G - 1 degrees of freedom."""

_PAPER = """\
In the paper's stepped-wedge design the sandwich covers 4 to 12 points too little, the jackknife \
covers 0.948 to 0.956, both bootstrap intervals fall below the sandwich at 10 clusters, and the \
variance ratio stays above 1.14."""


@dataclass(frozen=True)
class Trial:
    # (cluster, covariate), (cluster,) and (cluster, person)
    covariates: Floats
    treated: Floats
    outcomes: Floats


def run(study: Study) -> Report:
    batch, batches, n_resamples = study.pick(
        quick=(6, 1, 50), default=(50, 20, 200), full=(50, 100, 1000)
    )
    sizes = study.pick(quick=(10, 30), default=(10, 30, 50, 100), full=(10, 30, 50, 100, 200))
    cases = {
        (regime, size, number): (regime, size, batch, n_resamples)
        for regime in REGIMES
        for size in sizes
        for number in range(batches)
    }
    fits = pd.concat(study.map("simulate", _simulate, cases).values(), ignore_index=True)
    keys = ["regime", "n_clusters", "estimator"]
    fits["variance_over_true"] = pd.concat(_over_true(cell) for _, cell in fits.groupby(keys))
    measures = ["coverage", "width", "variance_over_true", "variance_ratio", "bias"]
    table = means_with_errors(fits.rename(columns={"error": "bias"})[keys + measures], keys)
    jackknife = table[table.estimator == "jackknife"]
    ratio = Axis("variance_ratio", "Jackknife / sandwich variance", 1)
    regimes = table.regime.map(REGIMES)
    panels = COVERAGE.panels(table, regimes) + ratio.panels(jackknife, regimes)
    clusters = Axis("n_clusters", "Clusters, G", log=True)
    return Report(
        size=f"{batch * batches:,} data sets in each cell, {n_resamples:,} resamples of each.",
        body=[
            _DESIGN,
            _PAPER,
            "`variance_over_true` is the mean estimated variance over the variance across data "
            "sets.",
            "## Intervals",
            table.set_index(keys).filter(regex="^(coverage|width|variance_over_true)"),
            "## The jackknife's variance over the sandwich's, and the estimator's bias",
            jackknife.set_index(keys[:2]).filter(regex="^(variance_ratio|bias)"),
        ],
        results=table,
        figures={"remainder": draw(panels, clusters, columns=2, sharey="row")},
    )


def _over_true(cell: pd.DataFrame) -> pd.Series:
    """The mean variance over the true one, linearised so that its error covers both."""
    spread = cell.error.var()
    ratio = cell.variance.mean() / spread
    squares = (cell.error - cell.error.mean()) ** 2 * len(cell) / (len(cell) - 1)
    return ratio + (cell.variance - ratio * squares) / spread


def simulate_trial(n_clusters: int, n_covariates: int, rng: np.random.Generator) -> Trial:
    covariates = rng.normal(size=(n_clusters, n_covariates))
    index = covariates.sum(axis=1) / np.sqrt(n_covariates)
    treated = (rng.random(n_clusters) < expit(0.5 * index)).astype(np.float64)
    means = EFFECT * treated + 0.3 * index + np.sqrt(ICC) * rng.normal(size=n_clusters)
    noise = np.sqrt(1 - ICC) * rng.normal(size=(n_clusters, CLUSTER_SIZE))
    return Trial(covariates, treated, means[:, None] + noise)


def aipw_terms(trial: Trial, weights: Floats) -> Floats:
    """Each cluster's AIPW term, with the regressions refitted for each row of cluster weights.

    All refits are solved at once, because the study makes two million of them.
    """
    treated, outcome = trial.treated, trial.outcomes.mean(axis=1)
    predictors = np.column_stack([np.ones_like(treated), trial.covariates, treated])
    size = predictors.shape[1]
    columns = np.column_stack([predictors, outcome])
    products = np.einsum("gp,gq->gpq", predictors, columns).reshape(len(treated), -1)
    # The intercept and the effect are barely penalised, so that a resample may lack an arm.
    penalty = np.diag([0.01, *[1.0] * (size - 2), 0.01])
    terms = np.empty_like(weights)
    for fold in range(FOLDS):
        held = np.arange(len(treated)) % FOLDS == fold
        sums = (weights[:, ~held] @ products[~held]).reshape(len(weights), size, -1)
        gram = sums[:, :, :-1] + penalty
        slopes = np.linalg.solve(gram, sums[:, :, -1:])[:, :, 0]
        selection = np.linalg.solve(gram[:, :-1, :-1], gram[:, :-1, -1:])[:, :, 0]
        chance = np.clip(selection @ predictors[held, :-1].T, 0.1, 0.9)
        residuals = outcome[held] - slopes @ predictors[held].T
        balance = (treated[held] - chance) / (chance * (1 - chance))
        terms[:, held] = slopes[:, -1:] + balance * residuals
    return terms


def _simulate(regime: str, size: int, n_sets: int, n_resamples: int, seed: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng(seed), []
    n_covariates = FEWEST_COVARIATES if regime == "fixed" else size // CLUSTERS_PER_COVARIATE
    for _ in range(n_sets):
        rows += intervals(simulate_trial(size, n_covariates, rng), n_resamples, rng)
    return pd.DataFrame(rows).assign(regime=regime, n_clusters=size)


def intervals(trial: Trial, n_resamples: int, rng: np.random.Generator) -> list[dict[str, object]]:
    size = len(trial.treated)
    resampled = [resample_weights(size, rng) for _ in range(n_resamples)]
    weights = np.vstack([np.ones(size), 1 - np.eye(size), resampled])
    terms = aipw_terms(trial, weights)
    estimates = np.average(terms, axis=1, weights=weights)[:, None]
    estimate, deleted, refits = estimates[0], estimates[1 : size + 1], estimates[size + 1 :]
    linear = sandwich(terms[0] - estimate, estimate, -size, small_sample=True)
    variances = {
        "sandwich": linear.se.to_numpy() ** 2,
        "jackknife": Term(make_design(size), power=-1).diagonal(deleted),
        "bootstrap": refits.var(axis=0, ddof=1),
    }
    ends = {
        name: t_interval(estimate, np.sqrt(variance), size - 1, 0.95)
        for name, variance in variances.items()
    }
    ends["bootstrap: BCa"] = bca_interval(estimate, refits, acceleration(-deleted), 0.95)
    variances["bootstrap: BCa"] = variances["bootstrap"]
    return [
        {
            "estimator": name,
            "error": estimate[0] - EFFECT,
            "variance": variances[name][0],
            "variance_ratio": variances[name][0] / variances["sandwich"][0],
            # An undefined BCa interval counts as a miss.
            "coverage": float(lower[0] <= EFFECT <= upper[0]),
            "width": upper[0] - lower[0],
        }
        for name, (lower, upper) in ends.items()
    ]
