"""The bias of each bagging variance against the number of members (Peng, Mentch and Stefanski)."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_ij.classical.ensemble import ensemble_variance
from bayes_ij.classical.members import from_scikit_learn
from bayes_ij.core.design import Floats
from bayes_ij.refit.weights import resample_weights
from bayes_ij.studies.harness.display import Axis, draw, wide
from bayes_ij.studies.harness.study import Report, Study, means_with_errors, ratios
from bayes_ij.support.extras import require

N_UNITS = 100
STATISTICS = ("mean", "variance", "maximum")
ESTIMATORS = {
    "ij": "ij",
    "jackknife": "Jackknife form",
    "regression": "Regression form",
    "jab": "jackknife: after bootstrap",
    "peng": "Corrected by 3.17",
    "wager": "Corrected by 3.18",
    "debiased": "debiased",
}
# The same in every data set.
TEST_POINTS = np.random.default_rng(0).random((20, 5))

_DESIGN = f"""\
Each data set has {N_UNITS} observations. The mean, variance and maximum are those of a standard \
normal sample. The forest is scikit-learn's, with 2 of 5 uniform predictors tried at each split \
and 5 observations in a leaf, fitted to Friedman's first function with standard normal noise; its \
variances are averaged over {len(TEST_POINTS)} test points. `ratio` is an estimator's mean over \
the true sampling variance of the infinite ensemble, found from further data sets. Its error \
includes the truth's, which the rows of a statistic share. The regression form needs more members \
than observations."""

_PAPER = """\
The paper finds that the uncorrected IJ is inflated by about n/B times the members' variance, that \
3.17 and 3.18 remove most of that, and that what remains as B grows is small for the mean and the \
variance, and large for the maximum."""


def run(study: Study) -> Report:
    require("sklearn", "studies", "The bagging study")
    # A task has 10 data sets for the statistics, one for the forest, or `truth_sets` for the truth.
    members, statistic_tasks, forest_tasks, truth_tasks, truth_sets = study.pick(
        quick=([50, 120], 1, 2, 2, 3),
        default=([50, 100, 200, 400, 800, 1600], 60, 40, 20, 20),
        full=([50, 100, 200, 400, 800, 1600, 3200, 6400], 500, 200, 100, 40),
    )
    estimates = study.repeat("statistics", _statistics, members, statistic_tasks)
    estimates += study.repeat("forests", _forest, members, forest_tasks)
    truths = study.repeat("truth", _truth, truth_sets, truth_tasks)
    table = means_with_errors(pd.concat(estimates), ["statistic", "n_members", "method"])
    table = table.merge(means_with_errors(pd.concat(truths), ["statistic"]))
    table[["ratio", "ratio_mcse"]] = ratios(table, ["variance"], "truth")
    named = table.assign(estimator=table.method.map(ESTIMATORS))
    panels = Axis("ratio", "Estimate / true variance", 1, log=True).panels(named, "statistic")
    return Report(
        size=(
            f"{10 * statistic_tasks:,} data sets for the three statistics and "
            f"{forest_tasks:,} for the forest, with up to {members[-1]:,} members."
        ),
        body=[_DESIGN, _PAPER, wide(named, ["statistic", "n_members"], "ratio").sort_index()],
        results=table,
        figures={"bagging": draw(panels, Axis("n_members", "Members, B", log=True), columns=2)},
    )


def _estimates(predictions: Floats, counts: NDArray[Any], sizes: list[int]) -> pd.DataFrame:
    """Each method's variances from the ensemble's first members: (n_members, method) by column."""
    found = {}
    for n_members in sizes:
        result = ensemble_variance(predictions[:n_members], counts[:n_members])
        for method in ESTIMATORS:
            if method != "regression" or n_members > N_UNITS + 1:
                found[n_members, method] = result.variance(method).to_numpy()
    index = pd.MultiIndex.from_tuples(found, names=["n_members", "method"])
    return pd.DataFrame(list(found.values()), index=index)


def _statistics(sizes: list[int], seed: int) -> pd.DataFrame:
    rng, tables = np.random.default_rng(seed), []
    for x in rng.normal(size=(10, N_UNITS)):
        counts = np.array([resample_weights(N_UNITS, rng) for _ in range(sizes[-1])])
        mean = counts @ x / N_UNITS
        maximum = np.where(counts > 0, x, -np.inf).max(axis=1)
        values = np.column_stack([mean, counts @ x**2 / N_UNITS - mean**2, maximum])
        tables.append(_estimates(values, counts, sizes).set_axis(STATISTICS, axis=1))
    stacked = pd.concat(tables).rename_axis(columns="statistic").stack()
    return stacked.rename("variance").reset_index()


def _grown_forest(n_trees: int, rng: np.random.Generator) -> tuple[Floats, NDArray[Any]]:
    """The trees' predictions and counts, for a new data set."""
    from sklearn.datasets import make_friedman1
    from sklearn.ensemble import RandomForestRegressor

    X, y = make_friedman1(N_UNITS, 5, noise=1.0, random_state=rng.integers(2**31))
    forest = RandomForestRegressor(
        n_trees, max_features=2, min_samples_leaf=5, random_state=rng.integers(2**31)
    )
    members = from_scikit_learn(forest.fit(X, y), TEST_POINTS)
    return members.predictions, members.counts


def _forest(sizes: list[int], seed: int) -> pd.DataFrame:
    table = _estimates(*_grown_forest(sizes[-1], np.random.default_rng(seed)), sizes)
    return table.mean(axis=1).rename("variance").reset_index().assign(statistic="forest")


def infinite_ensembles(samples: Floats) -> Floats:
    """The mean over all resamples of each of STATISTICS, for each row of samples."""
    n = samples.shape[1]
    chance_of_being_largest = np.diff((np.arange(n + 1) / n) ** n)
    maximum = np.sort(samples) @ chance_of_being_largest
    return np.column_stack([samples.mean(axis=1), samples.var(axis=1) * (n - 1) / n, maximum])


def _truth(n_sets: int, seed: int) -> pd.DataFrame:
    """One unbiased estimate of each true variance."""
    rng = np.random.default_rng(seed)
    exact = infinite_ensembles(rng.normal(size=(500 * n_sets, N_UNITS))).var(axis=0, ddof=1)
    trees = np.array([_grown_forest(25, rng)[0] for _ in range(n_sets)])
    # Less what comes from having only 25 trees.
    forest = trees.mean(axis=1).var(axis=0, ddof=1).mean() - trees.var(axis=1, ddof=1).mean() / 25
    return pd.DataFrame({"statistic": [*STATISTICS, "forest"], "truth": [*exact, forest]})
