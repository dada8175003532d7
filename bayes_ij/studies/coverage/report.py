"""The study's text and figures. Every number in them comes from the run."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.studies.harness.display import COVERAGE, Axis, as_text, draw, wide

_FLAGS = ("few_units", "high_leverage", "scores_cancel", "dependent", "any")
_DRAWN = ["posterior", "ij", "total", "cr2"]
_WIDTH = Axis("relative_width", "Mean width / ideal", 1)


def body(designs: pd.DataFrame, cells: pd.DataFrame) -> list[str | pd.DataFrame]:
    one_fit = cells[cells["estimator"] == "one_fit_jackknife"].set_index("cell")
    gap = one_fit["coverage_less_exact_jackknife"]
    gap_mcse = np.linalg.norm(one_fit["coverage_less_exact_jackknife_mcse"]) / len(gap)
    cells = cells.assign(
        error=np.sqrt(cells["se_mse"]) / cells["true_se"], milliseconds=1000 * cells["seconds"]
    )
    return [
        "Coverage is that of 95% intervals. `ij` is the plain IJ. `cr2` is exact, has the degrees "
        "of freedom of Bell and McCaffrey, and needs the design matrix; the robust interval has "
        "only the draws.",
        "## Coverage in hard designs",
        "Linear models assume independent errors with one variance, and have exact draws. The "
        "others are sampled by Metropolis-Hastings. hard-designs.csv has every measure.",
        wide(designs, ["cell"], "coverage"),
        "## Coverage in the cells of Yang, Luo and Ji",
        "The slope of y = 1 + 2x + error is estimated under a model of independent errors with "
        "one variance. The errors either share an effect within each of G clusters of m "
        "observations, or have the variance 1 + gamma x² (Yang, Luo and Ji 2025, section 5).",
        "The posterior interval is also that of naive least squares. Robust, total and CR2 have "
        "their own degrees of freedom. The others use t with one less than there are units, but "
        "for the z interval. The sandwich is CR1 or HC1. After a pre-test, the interval is the "
        "sandwich's if the test rejects, and the posterior's otherwise.",
        wide(cells, ["cell"], "coverage"),
        f"The one-fit jackknife's lowest coverage is {one_fit['coverage'].min():.1%} "
        f"({one_fit['coverage'].idxmin()}). On average it differs from the exact jackknife's by "
        f"{100 * gap.mean():+.2f} ± {100 * gap_mcse:.2f} points.",
        "## The robust interval's width, and the flags",
        "Widths are ratios of means. The last six columns are shares of the data sets: a flag "
        "counts if the slope, the intercept or sigma raises it, and so does the plain reading's "
        "verdict that a posterior sd is too small or too large (`accused`).",
        _robust_table(pd.concat([designs, cells])),
        "## Mean width",
        wide(cells, ["cell"], "width"),
        "## Root mean squared error of the standard error, over the true one",
        wide(cells, ["cell"], "error"),
        "## CPU time for one data set, in milliseconds",
        "The robust error, which comes with the plain IJ, and the one-fit jackknife start from the "
        "draws, and include their diagnostics. The others use the closed form of least squares. "
        "With MCMC, the exact jackknife would cost a fit for each unit, and the bootstrap one for "
        "each resample.",
        wide(cells.dropna(subset="seconds"), ["cell"], "milliseconds"),
        "## Pre-tests and the one-fit jackknife's flag, as shares of the data sets",
        "The pre-test, at the 5% level, is the likelihood-ratio test of no cluster effect, or the "
        "Breusch-Pagan test on x. The latter has little power here, since the variance is "
        "symmetric in x.",
        one_fit[["pretest_rejected", "pareto_k_flagged"]].map("{:.1%}".format),
    ]


def _robust_table(results: pd.DataFrame) -> pd.DataFrame:
    indexed = results.set_index(["estimator", "cell"])
    robust = indexed.xs("robust")
    table = robust[["width_over_ij", "width_over_cr2", "median_df"]]
    table = table.assign(total_over_robust=indexed.xs("total")["width_over_robust"])
    shares = robust[[*(f"{flag}_flagged" for flag in _FLAGS), "accused"]]
    # Only linear models have CR2.
    return as_text(table).mask(table.isna(), "").join(shares.map("{:.1%}".format))


def _drawn(results: pd.DataFrame) -> pd.DataFrame:
    return results[results["estimator"].isin(_DRAWN)].replace({"estimator": {"cr2": "Exact CR2"}})


def figures(designs: pd.DataFrame, cells: pd.DataFrame) -> dict[str, Any]:
    designs, cells = _drawn(designs), _drawn(cells)
    titles = [f"Clusters of {m}" if m > 1 else "Unequal variances" for m in cells["cluster_size"]]
    return {
        "hard-designs": draw(
            [("", designs, COVERAGE), ("", designs, _WIDTH)], "cell", 2, sharey=True
        ),
        "coverage": draw(COVERAGE.panels(cells, titles), "cell", 3, sharex=True),
        "width": draw(_WIDTH.panels(cells, titles), "cell", 3, sharex=True),
    }
