"""A study that is one table: the coverage of some intervals in each of some designs."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.posterior.presentation import has_flag, is_void
from bayes_ij.posterior.result import IJResult, analysis_of
from bayes_ij.results.base import t_interval
from bayes_ij.studies.harness.display import COVERAGE, draw, wide
from bayes_ij.studies.harness.study import Report, Study, means_with_errors

CI_PROB = 0.95
# From a design's name, a number of draws and a generator: one data set's row for each estimator,
# of which `total` is the last. Its width is compared with that of the one before it.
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


def report(
    study: Study,
    text: str,
    data_set: DataSet,
    batches: Mapping[str, int],
    n_sets: int,
    n_draws: int,
) -> Report:
    """`batches` gives each design's number of batches of `n_sets` data sets."""
    numbers = range(max(batches.values()))
    cases = {(name, k): name for k in numbers for name in batches if k < batches[name]}
    done = study.map("data sets", partial(_batch, data_set, n_sets, n_draws), cases)
    results = means_with_errors(pd.concat(done.values()), ["design", "estimator"])
    results = results.assign(n_sets=results["design"].map(batches) * n_sets, n_draws=n_draws)
    of = dict(list(results.set_index("design").groupby("estimator", sort=False)))
    rival, total = list(of)[-2], of["total"]
    doubts = total[["prior_share", "prior", "in_doubt"]].map("{:.1%}".format)
    counts = " to ".join(f"{count:,}" for count in sorted(set(results["n_sets"])))
    return Report(
        size=f"{counts} data sets for each design, with {n_draws:,} draws each.",
        body=[
            text,
            "## Coverage of 95% intervals",
            wide(results, ["design"], "coverage"),
            "## The total interval",
            "The prior's share of its variance; the shares of rows with the flag `prior`, and with "
            f"any that puts their error in doubt; and its mean width over that of `{rival}`.",
            doubts.assign(width_ratio=total["width"] / of[rival]["width"]),
        ],
        results=results,
        figures={study.name: draw([("", results, COVERAGE)], "design")},
    )


def _batch(data_set: DataSet, n_sets: int, n_draws: int, name: str, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    found = (pair for _ in range(n_sets) for pair in data_set(name, n_draws, rng).items())
    return pd.DataFrame({"design": name, "estimator": key, **row} for key, row in found)
