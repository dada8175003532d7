"""A study that is one table: the coverage of some intervals in each of some designs."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.posterior.presentation import has_flag, is_void
from bayes_ij.posterior.result import IJResult, analysis_of
from bayes_ij.report.canvas import add_legend, new_figure
from bayes_ij.report.drawing import grouped_estimates
from bayes_ij.results.base import t_interval
from bayes_ij.studies.harness.study import Report, Study, means_with_errors

CI_PROB = 0.95
# From a design's name, a number of draws and a generator: one data set's row for each estimator.
DataSet = Callable[[str, int, np.random.Generator], Mapping[str, Mapping[str, float]]]


def measured(result: IJResult, method: str, truth: Any) -> dict[str, float]:
    """Means over the result's quantities. The posterior's interval is its mean ± 1.96 sds."""
    table = result.summary(CI_PROB, "ij" if method == "posterior" else method)
    lower, upper = table["ci_lower"], table["ci_upper"]
    if method == "posterior":
        lower, upper = t_interval(table["mean"], table["sd"], np.inf, CI_PROB)
    return {
        "coverage": ((lower <= truth) & (truth <= upper)).mean(),
        "width": (upper - lower).mean(),
        "prior_share": table["prior_share"].mean(),
        "prior": has_flag(table, "prior").mean(),
        "scores_cancel": has_flag(table, "scores_cancel").mean(),
        "mismatch": has_flag(table, "mismatch").mean(),
        "in_doubt": is_void(analysis_of(result)).mean(),
    }


def simulate(
    study: Study, data_set: DataSet, batches: Mapping[str, int], n_sets: int, n_draws: int
) -> pd.DataFrame:
    """`batches` gives each design's number of batches of `n_sets` data sets."""
    numbers = range(max(batches.values()))
    cases = {(name, k): name for k in numbers for name in batches if k < batches[name]}
    rows = pd.concat(
        study.map("data sets", partial(_batch, data_set, n_sets, n_draws), cases).values()
    )
    results = means_with_errors(rows, ["design", "estimator"])
    return results.assign(n_sets=results["design"].map(batches) * n_sets, n_draws=n_draws)


def _batch(data_set: DataSet, n_sets: int, n_draws: int, name: str, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    found = (pair for _ in range(n_sets) for pair in data_set(name, n_draws, rng).items())
    return pd.DataFrame({"design": name, "estimator": key, **row} for key, row in found)


def report(study: Study, title: str, text: str, results: pd.DataFrame, **columns: Any) -> Report:
    """`columns` are added to the table of coverages. The flags are those of the last estimator."""
    of = dict(list(results.set_index("design").groupby("estimator", sort=False)))
    shown = {name: rows["coverage"].map("{:.3f}".format) for name, rows in of.items()}
    *_, (last, rows) = of.items()
    shown[last] += rows["coverage_mcse"].map(" ± {:.3f}".format)
    shown |= {name.replace("_", " "): values for name, values in columns.items()}
    shown["in doubt"] = rows["in_doubt"].map("{:.1%}".format)
    figure, (ax,) = new_figure(panel=(8.5, 1.5 + 0.11 * len(results)))
    grouped_estimates(ax, results, "design", "coverage", "coverage_mcse", reference=CI_PROB)
    ax.set_xlabel("Coverage of 95% intervals, ±2 errors")
    add_legend(figure, columns=len(of))
    counts = " to ".join(f"{count:,}" for count in sorted(set(results["n_sets"])))
    how = (
        "Entries are the coverage of 95% intervals, with one Monte Carlo error. The last column is "
        "the share of rows with a flag that puts their error in doubt."
    )
    return Report(
        title=title,
        size=f"{counts} data sets for each design, with {results['n_draws'].max():,} draws each.",
        body=[text, how, pd.DataFrame(shown).rename_axis("Design")],
        results=results,
        figures={study.name: figure},
    )
