"""The study's sizes, its run and its report."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.errors import IJWarning, InputError
from bayes_ij.posterior.api import ij
from bayes_ij.report.canvas import add_legend, new_figure
from bayes_ij.report.drawing import grouped_estimates
from bayes_ij.studies.dependent import data
from bayes_ij.studies.harness.study import Report, Study, means_with_errors

_N_DRAWS = 1000
_LEVEL = 0.05
_SLOPES = ["b1", "b2", "b3"]
_MEANS = {"m0": "b0", **{f"m{arm}": f"b0 + b{arm}" for arm in (1, 2, 3)}}
Simulate = Callable[[np.random.Generator], pd.DataFrame]
# The kind of measure, the design, the estimator and the outcome.
Row = tuple[str, str, str, bool]


def _intervals(
    simulate: Simulate, designs: dict[str, dict[str, Any]], name: str, rng: np.random.Generator
) -> Iterator[Row]:
    """The slope's intervals, and the flag, on one kind of data.

    `designs` holds the arguments of `ij` that allow for the dependence, by the name of their row.
    """
    table = simulate(rng)
    draws, log_lik = data.posterior(table, _N_DRAWS, rng)
    plain = ij(draws, log_lik=log_lik).summary()
    yield "flag", name, "dependent", any("dependent" in own for own in plain["flags"])
    for label, design in designs.items():
        own = ij(draws, "b1", log_lik=log_lik, table=table, **design).summary()
        row = f"{name}, {label}"
        yield "alarm", row, "scores_cancel", "scores_cancel" in own.at["b1", "flags"]
        yield "coverage", row, "ij: independent rows", _covers(plain, "ci")
        yield "coverage", row, "ij", _covers(own, "ci")
        yield "coverage", row, "robust", _covers(own, "robust")
        yield "coverage", row, "total", _covers(own, "total")


def _covers(summary: pd.DataFrame, interval: str) -> bool:
    """A negative variance gives no interval, which counts as a miss."""
    lower, upper = (summary.at["b1", f"{interval}_{end}"] for end in ("lower", "upper"))
    return bool(lower <= data.TRUE_COEFFICIENT <= upper)


def _tests(
    predictors: str,
    contrasts: dict[str, tuple[list[str], float]],
    name: str,
    rng: np.random.Generator,
) -> Iterator[Row]:
    """Tests of true hypotheses, with one kind of predictors.

    `contrasts` holds more restrictions and their value, by the name of their row.
    """
    table = data.clusters(rng, predictors)
    draws, log_lik = data.posterior(table, _N_DRAWS, rng)
    means = _MEANS if predictors == "arms" else None
    result = ij(draws, _SLOPES, quantities=means, log_lik=log_lik, cluster=table["cluster"])
    for label, test in {name: (_SLOPES, data.TRUE_COEFFICIENT), **contrasts}.items():
        with warnings.catch_warnings(record=True) as issued:
            warnings.simplefilter("always", IJWarning)
            try:
                robust, total = (result.test(*test, by).p_value for by in ("robust", "total"))
            except InputError:
                robust = total = np.nan
        yield "size", label, "ij", result.test(*test, method="ij")["p_value"] < _LEVEL
        yield "size", label, "robust", robust < _LEVEL
        yield "size", label, "total", total < _LEVEL
        yield "test", label, "refused", np.isnan(robust)
        yield "test", label, "collinear", any("collinear" in str(w.message) for w in issued)


_TWO_WAY = {"two-way": {"cluster": ["firm", "year"]}}
_COSINES: dict[str, dict[str, Any]] = {"cosines": {"time": "period"}}
_LAGS = {"4 lags": {"time": "period", "lags": 4}}
_EQUAL = (["b1 - b2", "b2 - b3"], 0.0)
_ARMS = ([f"m{arm} - m0" for arm in (1, 2, 3)], data.TRUE_COEFFICIENT)
_CASES = {
    "40 firms by 12 years": partial(_intervals, data.firms_and_years, _TWO_WAY),
    "AR(1), T = 200": partial(_intervals, data.series, _COSINES | _LAGS),
    "5 firms, T = 100": partial(_intervals, data.long_panel, _COSINES),
    "independent, n = 200": partial(_intervals, data.independent, {}),
    "independent, a skewed trend": partial(_intervals, data.independent_with_a_trend, {}),
    "cluster-level": partial(_tests, "between", {"cluster-level, 2 contrasts": _EQUAL}),
    "within clusters": partial(_tests, "within", {}),
    "one of each kind": partial(_tests, "mixed", {}),
    "3 dummies": partial(_tests, "arms", {"4 means, 3 contrasts": _ARMS}),
    "cluster-level cubic": partial(_tests, "cubic", {}),
}
# These get a quarter of the data sets.
_SIDE_CASES = ("independent, a skewed trend", "one of each kind", "cluster-level cubic")
_HEADINGS = {
    "ij: independent rows": "As independent rows",
    "ij": "IJ",
    "robust": "Robust",
    "total": "Total",
    "scores_cancel": "scores_cancel",
    "dependent": "Flagged",
    "refused": "Refused",
    "collinear": "Warned as collinear",
}


def run(study: Study) -> Report:
    n_batches, n_sets = study.pick(quick=(1, 3), default=(20, 100), full=(200, 100))
    batches = ((name, k) for k in range(n_batches) for name in _CASES)
    cases = {(name, k): name for name, k in batches if name not in _SIDE_CASES or k % 4 == 0}
    done = study.map("data sets", partial(_batch, n_sets), cases)
    keys = ["measure", "design", "estimator"]
    rows = pd.DataFrame([row for batch in done.values() for row in batch], columns=[*keys, "rate"])
    results = means_with_errors(rows.astype({"rate": float}), keys)
    results["n_sets"] = rows.groupby(keys, sort=False).size().to_numpy()
    return Report(
        title="Panels, time series and joint tests",
        size=(
            f"{results['n_sets'].max():,} data sets for each design, with {_N_DRAWS:,} exact draws "
            f"each; {results['n_sets'].min():,} for these: {'; '.join(_SIDE_CASES)}."
        ),
        body=_body(results),
        results=results,
        figures={"dependent": _figure(results)},
    )


def _batch(n_sets: int, name: str, seed: int) -> list[Row]:
    rng = np.random.default_rng(seed)
    return [(*row[:3], bool(row[3])) for _ in range(n_sets) for row in _CASES[name](name, rng)]


def _table(results: pd.DataFrame, *measures: str) -> pd.DataFrame:
    rows = results[results["measure"].isin(measures)].set_index("design")
    texts = rows["rate"].combine(rows["rate_mcse"], "{:.3f} ± {:.3f}".format)
    columns = {_HEADINGS[k]: own for k, own in texts.groupby(rows["estimator"].values, sort=False)}
    return pd.DataFrame(columns, rows.index.unique()).rename_axis("Design")


def _body(results: pd.DataFrame) -> list[str | pd.DataFrame]:
    return [
        "Every model is a normal regression that takes its rows to be independent. Entries are "
        "shares of the data sets, with one Monte Carlo error.",
        "## Coverage of 95% intervals for the slope",
        "With firms and years, predictor and error each add a firm's, a year's and a row's own "
        "noise. In the series both are AR(1) at 0.7, and the 5 firms share half of such a series.",
        _table(results, "coverage", "alarm"),
        f"## Size of a 5% joint test with {data.N_CLUSTERS} clusters",
        "Three slopes are tested at their true values, or contrasts of them. Clusters have 5 to 15 "
        "rows and an intraclass correlation of 0.3. A refusal counts as no rejection.",
        _table(results, "size", "test"),
        "## The flag dependent",
        "The share of fits in which any quantity has it, when no design is given.",
        _table(results, "flag"),
    ]


def _figure(results: pd.DataFrame) -> Any:
    figure, axes = new_figure(2, 1, panel=(8.0, 2.9))
    panels = {
        "coverage": ("Coverage of 95% intervals", 1 - _LEVEL),
        "size": (f"Size of a 5% joint test, {data.N_CLUSTERS} clusters", _LEVEL),
    }
    for ax, (measure, (title, nominal)) in zip(axes, panels.items(), strict=True):
        rows = results[results["measure"] == measure]
        grouped_estimates(ax, rows, "design", "rate", "rate_mcse", reference=nominal)
        ax.set(title=title, xlabel="Share of data sets, ±2 errors")
    add_legend(figure, columns=4)
    return figure
