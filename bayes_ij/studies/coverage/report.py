"""The study's text and figures. Every number in them comes from the run."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_ij.report.canvas import add_legend, new_figure
from bayes_ij.report.drawing import grouped_estimates
from bayes_ij.studies.coverage.model import CELLS
from bayes_ij.studies.harness.intervals import CI_PROB

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PRETESTED = "sandwich: after a pre-test"
_HEADINGS = {
    "posterior": "Posterior",
    "ij: z interval": "Plain IJ, z",
    "ij": "Plain IJ",
    "debiased": "Debiased",
    "robust": "Robust",
    "total": "Total",
    "cr2": "Exact CR2",
    "one_fit_jackknife": "One-fit jackknife",
    "jackknife": "Exact jackknife",
    "sandwich": "Sandwich",
    PRETESTED: "Pre-tested",
    "bootstrap": "Bootstrap",
}
_FLAGS = ("few_units", "high_leverage", "scores_cancel", "dependent")
_DRAWN = {"posterior": "posterior", "ij": "ij", "total": "total", "cr2": "Exact CR2"}
_COVERAGE = "Coverage, ±2 Monte Carlo errors"
_WIDTH = "Mean width over the ideal width"


def body(designs: pd.DataFrame, cells: pd.DataFrame) -> list[str | pd.DataFrame]:
    error = 100 * np.sqrt(CI_PROB * (1 - CI_PROB) / cells["n_sets"].max())
    return [
        "Coverage is that of 95% intervals, in percent. Near 95%, its Monte Carlo error is "
        f"{error:.1f} points. Exact CR2 has the degrees of freedom of Bell and McCaffrey, and "
        "needs the design matrix; the robust interval has only the draws. Widths are ratios of "
        "means.",
        "The last six columns are percentages of the data sets: a flag counts if the slope, the "
        "intercept or sigma raises it, and so does the plain reading's verdict that a posterior "
        "sd is too small or too large (accused).",
        "## The robust interval in hard designs",
        "Linear models assume independent errors with one variance, and have exact draws. The "
        "others are sampled by Metropolis-Hastings. hard-designs.csv has every measure.",
        robust_table(designs),
        "## The robust interval in the cells of Yang, Luo and Ji",
        "The slope of y = 1 + 2x + error is estimated under a model of independent errors with "
        "one variance. The errors either share an effect within each of G clusters of m "
        "observations, or have the variance 1 + gamma x² (Yang, Luo and Ji 2025, section 5).",
        robust_table(cells),
        *_comparators(cells),
    ]


def robust_table(results: pd.DataFrame) -> pd.DataFrame:
    coverage = _wide(results, 100 * results["coverage"], "{:.1f}")
    robust = results[results["estimator"] == "robust"].set_index("cell")
    total = results[results["estimator"] == "total"].set_index("cell")
    columns = {
        "Total's width over robust": (total["width_over_robust"], "{:.3f}"),
        "Width over plain IJ's": (robust["width_over_ij"], "{:.2f}"),
        "Width over CR2's": (robust["width_over_cr2"], "{:.2f}"),
        "Median df": (robust["median_df"], "{:.0f}"),
        **{flag: (100 * robust[f"{flag}_flagged"], "{:.1f}") for flag in _FLAGS},
        "Any flag": (100 * robust["any_flagged"], "{:.1f}"),
        "Accused": (100 * robust["accused"], "{:.1f}"),
    }
    shown = {name: values.dropna().map(form.format) for name, (values, form) in columns.items()}
    coverage = coverage[["Posterior", "Plain IJ", "Robust", "Total", "Exact CR2"]]
    return coverage.assign(**shown).fillna("")


def _comparators(results: pd.DataFrame) -> list[str | pd.DataFrame]:
    one_fit = results[results["estimator"] == "one_fit_jackknife"].set_index("cell")
    gap = one_fit["coverage_less_exact_jackknife"]
    gap_mcse = np.linalg.norm(one_fit["coverage_less_exact_jackknife_mcse"]) / len(gap)
    checks = one_fit[["pretest_rejected", "pareto_k_flagged"]].rename_axis("Cell")
    checks.columns = pd.Index(["Pre-test rejects", "pareto_k flag"])
    return [
        "## Coverage of every interval in those cells",
        f"The one-fit jackknife's lowest coverage is {one_fit['coverage'].min():.1%} "
        f"({one_fit['coverage'].idxmin()}). On average it differs from the exact jackknife's by "
        f"{100 * gap.mean():+.2f} ± {100 * gap_mcse:.2f} points.",
        "The posterior interval is also that of naive least squares. Robust and CR2 have their own "
        "degrees of freedom. The others use t with one less than there are units, but for 'Plain "
        "IJ, z'. The sandwich is CR1 or HC1. 'Pre-tested' takes the sandwich if the pre-test "
        "rejects, and the posterior otherwise.",
        _wide(results, 100 * results["coverage"], "{:.1f}"),
        "## Mean width",
        _wide(results, results["width"], "{:.3f}"),
        "## Root mean squared error of the standard error, in percent of the true one",
        _wide(results, 100 * np.sqrt(results["se_mse"]) / results["true_se"], "{:.0f}"),
        "## CPU time for one data set, in milliseconds",
        "The robust error, which comes with the plain IJ, and the one-fit jackknife start from the "
        "draws, and include their diagnostics. The others use the closed form of least squares. "
        "With MCMC, the exact jackknife would cost a fit for each unit, and the bootstrap one for "
        "each resample.",
        _wide(results, 1000 * results["seconds"], "{:.2f}"),
        "## Pre-tests and the one-fit jackknife's flag, in percent of data sets",
        "The pre-test, at the 5% level, is the likelihood-ratio test of no cluster effect, or the "
        "Breusch-Pagan test on x. The latter has little power here, since the variance is "
        "symmetric in x.",
        (100 * checks).map("{:.1f}".format),
    ]


def _wide(results: pd.DataFrame, values: pd.Series, pattern: str) -> pd.DataFrame:
    table = results.assign(value=values).pivot(index="cell", columns="estimator", values="value")
    table = table.reindex(results["cell"].unique(), columns=list(_HEADINGS))
    table = table.dropna(axis=1, how="all").rename(columns=_HEADINGS)
    return table.rename_axis(index="Cell", columns=None).map(pattern.format, na_action="ignore")


def figures(designs: pd.DataFrame, cells: pd.DataFrame) -> dict[str, "Figure"]:
    return {
        "hard-designs": _hard_designs(_drawn(designs)),
        "coverage": _by_cluster_size(_drawn(cells), "coverage", _COVERAGE, CI_PROB),
        "width": _by_cluster_size(_drawn(cells), "relative_width", _WIDTH, 1.0),
    }


def _hard_designs(drawn: pd.DataFrame) -> "Figure":
    figure, (left, right) = new_figure(1, 2, panel=(5.6, 6.4), sharey=True)
    grouped_estimates(left, drawn, "cell", "coverage", "coverage_mcse", reference=CI_PROB)
    grouped_estimates(right, drawn, "cell", "relative_width", "relative_width_mcse", reference=1)
    left.set_yticks(left.get_yticks(), drawn["cell"].unique())
    left.set_xlabel(_COVERAGE)
    right.set_xlabel(_WIDTH)
    add_legend(figure, columns=len(_DRAWN))
    return figure


def _drawn(results: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(
        results[results["estimator"] == name].assign(estimator=look)
        for name, look in _DRAWN.items()
    )


def _by_cluster_size(drawn: pd.DataFrame, column: str, label: str, reference: float) -> "Figure":
    figure, axes = new_figure(1, 3, panel=(4.0, 5.0), sharex=True)
    labels = {cell.label: f"{cell.n_units}, {cell.icc or cell.gamma:g}" for cell in CELLS}
    drawn = drawn.assign(cell=drawn["cell"].map(labels))
    for ax, (size, panel) in zip(axes, drawn.groupby("cluster_size", sort=False), strict=True):
        grouped_estimates(ax, panel, "cell", column, f"{column}_mcse", reference=reference)
        title = f"Clusters of {size}: G, ICC" if size > 1 else "Unequal variances: n, gamma"
        ax.set(xlabel=label, title=title)
    add_legend(figure, columns=len(_DRAWN))
    return figure
