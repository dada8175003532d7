"""The study's sizes, its run and its report."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.intervals import t_interval
from bayes_ij.posterior.api import summary
from bayes_ij.report.canvas import add_legend, new_figure
from bayes_ij.report.drawing import grouped_estimates
from bayes_ij.studies.coverage import model
from bayes_ij.studies.coverage.model import CELLS, Cell
from bayes_ij.studies.harness.averages import means_with_errors
from bayes_ij.studies.harness.study import Report, Study

_CI_PROB = 0.95
_TEST_LEVEL = 0.05
_CHAINS = 2
_PRETESTED = "sandwich: after a pre-test"
_HEADINGS = {
    "posterior": "Posterior",
    "ij: z interval": "IJ, z",
    "ij": "IJ",
    "debiased": "Debiased",
    "one_fit_jackknife": "One-fit jackknife",
    "jackknife": "Exact jackknife",
    "sandwich": "Sandwich",
    _PRETESTED: "Pre-tested",
    "bootstrap": "Bootstrap",
}
_DRAWN = ("posterior", "ij", "one_fit_jackknife", "jackknife", "bootstrap")


@dataclass(frozen=True)
class _Batch:
    cell: Cell
    n_sets: int
    n_draws: int
    n_resamples: int


def run(study: Study) -> Report:
    n_batches, n_sets, n_resamples = study.pick(
        quick=(1, 3, 30), default=(20, 100, 200), full=(20, 100, 1000)
    )
    # For up to 100 units and for more, since the cost grows with draws times units.
    n_draws = study.pick(quick=(400, 200), default=(1000, 500), full=(4000, 4000))
    cases = {
        (cell.label, number): _Batch(cell, n_sets, n_draws[cell.n_units > 100], n_resamples)
        for cell in CELLS
        for number in range(n_batches)
    }
    done = study.map("simulate", _simulate, cases)
    results = pd.concat(
        [_cell_results(cell, [done[cell.label, n] for n in range(n_batches)]) for cell in CELLS],
        ignore_index=True,
    )
    return Report(
        title="Coverage with few clusters or unequal variances",
        size=(
            f"{n_batches * n_sets:,} data sets in each of {len(CELLS)} cells. Each has "
            f"{n_resamples:,} bootstrap refits and {n_draws[0]:,} exact posterior draws "
            f"({n_draws[1]:,} with over 100 units)."
        ),
        body=_body(results),
        results=results,
        figures={
            "coverage": _figure(results, "coverage", "Coverage, ±2 Monte Carlo errors", _CI_PROB),
            "width": _figure(results, "relative_width", "Mean width over the ideal width", 1.0),
        },
    )


def _simulate(batch: _Batch, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    test = model.cluster_effect_p_value if batch.cell.clustered else model.breusch_pagan_p_value
    closed_forms: dict[str, Callable[[model.Regression], float]] = {
        "posterior": model.naive_se,
        "sandwich": model.sandwich_se,
        "jackknife": model.jackknife_se,
        "bootstrap": partial(model.bootstrap_se, n_resamples=batch.n_resamples, rng=rng),
    }
    intervals, facts = [], []
    for _ in range(batch.n_sets):
        data = model.simulate(batch.cell, rng)
        draws = model.posterior_draws(data, (_CHAINS, batch.n_draws // _CHAINS), rng)
        summarize = partial(summary, draws, "slope", log_lik=model.log_likelihood(data, draws))
        row = summarize(method="jackknife", ci_prob=_CI_PROB).loc["slope"]
        errors = {name: method(data) for name, method in closed_forms.items()}
        rejected = test(data) < _TEST_LEVEL
        intervals.append(_intervals(data, row, errors, rejected))
        facts.append([data.slope, rejected, "pareto_k" in row["flags"]])
    # Timed on the last data set, when all is imported. A copy of it has nothing cached.
    timed = {name: partial(method, replace(data)) for name, method in closed_forms.items()}
    timed |= {"ij": summarize, "one_fit_jackknife": partial(summarize, method="jackknife")}
    return {
        "intervals": np.array(intervals),
        "facts": np.array(facts, dtype=np.float64),
        "seconds": pd.Series({name: _seconds(method) for name, method in timed.items()}),
    }


def _seconds(method: Callable[[], Any]) -> float:
    start = time.process_time()
    method()
    return time.process_time() - start


def _intervals(
    data: model.Regression, row: pd.Series, errors: dict[str, float], rejected: bool
) -> list[Any]:
    """(se, lower, upper) for each estimator, in the order of the headings."""
    freedom = len(data.y) - 1

    def wald(estimate: Any, se: Any, degrees_of_freedom: float = freedom) -> tuple[Any, ...]:
        return (se, *t_interval(estimate, se, degrees_of_freedom, _CI_PROB))

    ends = {name: wald(data.slope, errors[name]) for name in ("jackknife", "sandwich", "bootstrap")}
    ends["posterior"] = wald(data.slope, errors["posterior"], data.y.size - 2)
    ends[_PRETESTED] = ends["sandwich" if rejected else "posterior"]
    ends["ij: z interval"] = wald(row["mean"], row["ij_se"], np.inf)
    ends["ij"] = wald(row["mean"], row["ij_se"])
    ends["debiased"] = wald(row["mean"], row["ij_se_debiased"])
    ends["one_fit_jackknife"] = (row["jackknife_se"], row["ci_lower"], row["ci_upper"])
    return [ends[name] for name in _HEADINGS]


def _cell_results(cell: Cell, batches: list[dict[str, Any]]) -> pd.DataFrame:
    se, lower, upper = (
        pd.DataFrame(values, columns=list(_HEADINGS))
        for values in np.concatenate([batch["intervals"] for batch in batches]).transpose(2, 0, 1)
    )
    slopes, rejected, flagged = np.concatenate([batch["facts"] for batch in batches]).T
    true_se = slopes.std(ddof=1)
    # An interval that is NaN covers nothing.
    covered = ((lower <= model.TRUE_SLOPE) & (upper >= model.TRUE_SLOPE)).astype(np.float64)
    gain = covered.sub(covered["jackknife"], axis=0)
    width, squared_error = upper - lower, (se - true_se) ** 2
    ideal_width = np.ptp(t_interval(np.zeros(1), true_se, np.inf, _CI_PROB))
    measures = {
        "coverage": covered,
        "coverage_less_exact_jackknife": gain,
        "width": width,
        "relative_width": width / ideal_width,
        "se": se,
        "se_mse": squared_error,
    }
    rows = pd.DataFrame({name: values.unstack() for name, values in measures.items()})
    rows = rows.droplevel(1).reset_index(names="estimator")
    table = means_with_errors(rows, ["estimator"]).set_index("estimator")
    table = table.assign(
        coverage_if_rejected=covered[rejected == 1].mean(),
        n_undefined=se.isna().sum(),
        seconds=pd.DataFrame([batch["seconds"] for batch in batches]).median(),
        true_se=true_se,
        pretest_rejected=rejected.mean(),
        pareto_k_flagged=flagged.mean(),
    )
    about = pd.DataFrame([{"cell": cell.label, **asdict(cell), "n_sets": len(slopes)}])
    return about.merge(table.reset_index(), how="cross")


def _wide(results: pd.DataFrame, values: pd.Series, pattern: str) -> pd.DataFrame:
    table = results.assign(value=values).pivot(index="cell", columns="estimator", values="value")
    table = table.loc[results["cell"].unique(), list(_HEADINGS)].dropna(axis=1, how="all")
    return table.rename(columns=_HEADINGS).rename_axis("Cell").map(pattern.format)


def _body(results: pd.DataFrame) -> list[str | pd.DataFrame]:
    one_fit = results[results["estimator"] == "one_fit_jackknife"].set_index("cell")
    gap = one_fit["coverage_less_exact_jackknife"]
    gap_mcse = np.linalg.norm(one_fit["coverage_less_exact_jackknife_mcse"]) / len(gap)
    checks = one_fit[["pretest_rejected", "pareto_k_flagged"]].rename_axis("Cell")
    checks.columns = pd.Index(["Pre-test rejects", "pareto_k flag"])
    return [
        "The slope of y = 1 + 2x + error is estimated under a model of independent errors with "
        "one variance. The errors either share an effect within each of G clusters of m "
        "observations, or have the variance 1 + gamma x² (Yang, Luo and Ji 2025, section 5).",
        f"The one-fit jackknife's lowest coverage is {one_fit['coverage'].min():.1%} "
        f"({one_fit['coverage'].idxmin()}). On average it differs from the exact jackknife's by "
        f"{100 * gap.mean():+.2f} ± {100 * gap_mcse:.2f} points.",
        "## Coverage of 95% intervals, in percent",
        f"Near 95%, the Monte Carlo error is "
        f"{100 * np.sqrt(_CI_PROB * (1 - _CI_PROB) / results['n_sets'].max()):.1f} points. The "
        "posterior interval is also that of naive least squares. The others use t with one degree "
        "of freedom less than there are units, but for 'IJ, z'. The sandwich is CR1 or HC1. "
        "'Pre-tested' takes the sandwich if the pre-test rejects, and the posterior otherwise.",
        _wide(results, 100 * results["coverage"], "{:.1f}"),
        "## Mean width",
        _wide(results, results["width"], "{:.3f}"),
        "## Root mean squared error of the standard error, in percent of the true one",
        _wide(results, 100 * np.sqrt(results["se_mse"]) / results["true_se"], "{:.0f}"),
        "## CPU time for one data set, in milliseconds",
        "The IJ and the one-fit jackknife start from the draws, and include their diagnostics. The "
        "others use the closed form of least squares. With MCMC, the exact jackknife would cost a "
        "fit for each unit, and the bootstrap one for each resample.",
        _wide(results, 1000 * results["seconds"], "{:.2f}"),
        "## Pre-tests and flags, in percent of data sets",
        "The pre-test, at the 5% level, is the likelihood-ratio test of no cluster effect, or the "
        "Breusch-Pagan test on x. The latter has little power here, since the variance is "
        "symmetric in x.",
        (100 * checks).map("{:.1f}".format),
    ]


def _figure(results: pd.DataFrame, column: str, label: str, reference: float) -> Any:
    figure, axes = new_figure(1, 3, panel=(4.4, 6.0), sharex=True)
    drawn = results[results["estimator"].isin(_DRAWN)]
    drawn = drawn.assign(cell=drawn["cell"].map({cell.label: cell.short_label for cell in CELLS}))
    for ax, (size, panel) in zip(axes, drawn.groupby("cluster_size", sort=False), strict=True):
        grouped_estimates(ax, panel, "cell", column, f"{column}_mcse", reference=reference)
        ax.set(
            xlabel=label,
            title=f"Clusters of {size}: G, ICC" if size > 1 else "Unequal variances: n, gamma",
        )
    add_legend(figure, columns=len(_DRAWN))
    return figure
