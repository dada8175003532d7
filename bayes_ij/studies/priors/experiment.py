"""The study's sizes, its run and its report."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.intervals import t_interval
from bayes_ij.posterior.api import ij
from bayes_ij.posterior.reading import has_flag, is_void
from bayes_ij.posterior.result import analysis_of
from bayes_ij.report.canvas import add_legend, new_figure
from bayes_ij.report.drawing import grouped_estimates
from bayes_ij.studies.harness.study import Report, Study, means_with_errors
from bayes_ij.studies.priors.designs import DESIGNS
from bayes_ij.studies.priors.sampled import SAMPLED

_CI_PROB = 0.95
_HEADINGS = {"posterior": "Posterior", "robust": "Robust", "total": "Total"}
_ALL = DESIGNS | SAMPLED
# A horseshoe is slow to sample, and each of its data sets has 20 intervals.
_FEWER = 5


def run(study: Study) -> Report:
    n_batches, n_sets, n_draws = study.pick(
        quick=(1, 2, 400), default=(40, 25, 2000), full=(200, 25, 4000)
    )
    cases = {
        (name, k): (name, n_sets, n_draws)
        for k in range(n_batches)
        for name in _ALL
        if k % _FEWER == 0 or not name.startswith("Horseshoe")
    }
    rows = pd.concat(study.map("data sets", _batch, cases).values())
    results = means_with_errors(rows, ["design", "estimator"])
    results["n_sets"] = rows.groupby(["design", "estimator"], sort=False).size().to_numpy()
    return Report(
        title="The total error where the prior matters",
        size=(
            f"{results['n_sets'].max():,} data sets for each design, and "
            f"{results['n_sets'].min():,} for the horseshoe, with {n_draws:,} draws each."
        ),
        body=_body(results),
        results=results,
        figures={"priors": _figure(results)},
    )


def _batch(case: tuple[str, int, int], seed: int) -> pd.DataFrame:
    name, n_sets, n_draws = case
    rng = np.random.default_rng(seed)
    return pd.DataFrame([row for _ in range(n_sets) for row in _data_set(name, n_draws, rng)])


def _data_set(name: str, n_draws: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    """A row for each estimator, with its means over the design's quantities."""
    case = _ALL[name](n_draws, rng)
    result = ij(case.fit, "target", **case.options)
    table, analysis = result.summary(_CI_PROB), analysis_of(result)
    ends = {
        "posterior": t_interval(table["mean"], table["sd"], np.inf, _CI_PROB),
        "robust": (table["robust_lower"], table["robust_upper"]),
        "total": (table["total_lower"], table["total_upper"]),
    }
    return [
        {
            "design": name,
            "estimator": estimator,
            "coverage": ((lower <= case.truth) & (case.truth <= upper)).mean(),
            "width": (upper - lower).mean(),
            "prior_share": table["prior_share"].mean(),
            "marked_prior": has_flag(table, "prior").mean(),
            "marked_doubtful": is_void(analysis).mean(),
            "scores_cancel": has_flag(table, "scores_cancel").mean(),
        }
        for estimator, (lower, upper) in ends.items()
    ]


def _body(results: pd.DataFrame) -> list[str | pd.DataFrame]:
    of = dict(list(results.set_index("design").groupby("estimator")))
    total = of["total"]
    shown = {title: of[name]["coverage"].map("{:.3f}".format) for name, title in _HEADINGS.items()}
    shown["Total"] += total["coverage_mcse"].map(" ± {:.3f}".format)
    shown["Width over robust"] = (total["width"] / of["robust"]["width"]).map("{:.3f}".format)
    shown["Prior share"] = total["prior_share"].map("{:.2f}".format)
    shown["Marked prior"] = total["marked_prior"].map("{:.1%}".format)
    shown["Marked ?"] = total["marked_doubtful"].map("{:.1%}".format)
    return [
        "Coverage of 95% intervals, with one Monte Carlo error. The posterior's is the mean ± 1.96 "
        "sds. The truth is drawn from the prior, except for flat priors, a group-level sd, and the "
        "spline's curve, whose coverage is an average along it. With unequal variances the errors' "
        "sd is 0.3 + |x|, and the model takes it for constant. Gaussian models have exact draws; "
        "Stan samples the last four. The last two columns are shares of the table's rows.",
        pd.DataFrame(shown).rename_axis("Design"),
    ]


def _figure(results: pd.DataFrame) -> Any:
    figure, (ax,) = new_figure(panel=(8.5, 9.0))
    grouped_estimates(ax, results, "design", "coverage", "coverage_mcse", reference=_CI_PROB)
    ax.set_xlabel("Coverage of 95% intervals, ±2 errors")
    add_legend(figure, columns=len(_HEADINGS))
    return figure
