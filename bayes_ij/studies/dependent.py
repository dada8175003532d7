"""Panels, time series and joint tests: coverage, size, and the rates of the flag `dependent`.

A table holds the predictors x1, x2, ..., the error, and the columns that say how its rows hang
together. `posterior` adds the true line to the error.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from bayes_ij.core.design import Floats
from bayes_ij.errors import IJWarning, InputError
from bayes_ij.posterior.api import ij
from bayes_ij.studies.harness.display import COVERAGE, Axis, draw, wide
from bayes_ij.studies.harness.least_squares import LeastSquares
from bayes_ij.studies.harness.study import Report, Study, in_chains, means_with_errors

Simulate = Callable[[np.random.Generator], pd.DataFrame]
# The kind of measure, the design, the estimator and the outcome.
Row = tuple[str, str, str, bool]

TRUE_COEFFICIENT = 0.5
_N_CLUSTERS = 20
_PERSISTENCE = 0.7

_N_DRAWS = 1000
_LEVEL = 0.05
_SLOPES = ["b1", "b2", "b3"]
_MEANS = {"m0": "b0", **{f"m{arm}": f"b0 + b{arm}" for arm in (1, 2, 3)}}


def _autoregressive(rng: np.random.Generator, *shape: int) -> Floats:
    """Stationary AR(1) series of variance 1 along the last axis."""
    shocks = rng.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - _PERSISTENCE**2)
    return np.asarray(lfilter([1.0], [1.0, -_PERSISTENCE], shocks))


def firms_and_years(rng: np.random.Generator) -> pd.DataFrame:
    """Predictor and error each add a firm's, a year's and a row's own standard normal."""
    firm, year = np.divmod(np.arange(40 * 12), 12)
    x, y = (
        rng.normal(size=(2, 40))[:, firm]
        + rng.normal(size=(2, 12))[:, year]
        + rng.normal(size=(2, len(firm)))
    )
    return pd.DataFrame({"error": y, "x1": x, "firm": firm, "year": year})


def series(rng: np.random.Generator) -> pd.DataFrame:
    x, y = _autoregressive(rng, 2, 200)
    return pd.DataFrame({"error": y, "x1": x, "period": range(200)})


def long_panel(rng: np.random.Generator) -> pd.DataFrame:
    """Predictor and error each add an AR(1) series that all firms share to one of their own."""
    own, shared = _autoregressive(rng, 2, 5, 100), _autoregressive(rng, 2, 1, 100)
    x, y = (own + shared).reshape(2, -1)
    return pd.DataFrame({"error": y, "x1": x, "period": np.tile(np.arange(100), 5)})


def independent(rng: np.random.Generator) -> pd.DataFrame:
    x, y = rng.normal(size=(2, 200))
    return pd.DataFrame({"error": y, "x1": x, "period": range(200)})


def independent_with_a_trend(rng: np.random.Generator) -> pd.DataFrame:
    """Rows in the order of the predictor, with skewed errors whose spread grows along it."""
    x = np.linspace(0, 2, 100)
    return pd.DataFrame({"error": np.exp(x) * (rng.exponential(size=len(x)) - 1), "x1": x})


def clusters(rng: np.random.Generator, predictors: str) -> pd.DataFrame:
    """Clusters of 5 to 15 rows with an intraclass correlation of 0.3.

    A predictor that varies within clusters has its own slope in each.
    """
    cluster = np.arange(_N_CLUSTERS).repeat(rng.integers(5, 16, _N_CLUSTERS))
    between, within = rng.normal(size=(_N_CLUSTERS, 3))[cluster], rng.normal(size=(len(cluster), 3))
    arms = np.equal.outer(cluster % 4, [1, 2, 3]).astype(np.float64)
    x = {
        "between": between,
        "within": within,
        "arms": arms,
        "cubic": (5 + between[:, :1] / 3) ** [1, 2, 3] / [1, 5, 25],
        "mixed": np.column_stack([between[:, 0], within[:, 0], arms[:, 0]]),
    }[predictors]
    varies = np.ptp(x[cluster == 0], axis=0) > 0
    slopes = 0.3 * rng.normal(size=(_N_CLUSTERS, 3))[cluster] * varies
    y = np.sqrt(0.3) * rng.normal(size=_N_CLUSTERS)[cluster] + np.sqrt(0.7) * rng.normal(
        size=len(x)
    )
    y += (slopes * x).sum(axis=1)
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(error=y, cluster=cluster)


def posterior(
    table: pd.DataFrame, n_draws: int, rng: np.random.Generator
) -> tuple[dict[str, Floats], Floats]:
    """Exact draws and their log-likelihood, for flat priors on the coefficients and log sigma."""
    names = [name for name in table if str(name).startswith("x")]
    X = np.column_stack([np.ones(len(table)), table[names]])
    y = TRUE_COEFFICIENT * X.sum(axis=1) + table["error"].to_numpy()
    # The intercept goes last, so that its draws rest on the first normal alone.
    fit = LeastSquares(X[:, ::-1], y)
    sigma = fit.sigma_draws(n_draws, rng)
    normal = rng.normal(size=(n_draws, X.shape[1]))[:, ::-1]
    beta = in_chains(fit.coefficient_draws(sigma, normal)[:, ::-1])
    draws = {f"b{j}": beta[..., j] for j in range(X.shape[1])}
    return draws | {"sigma": in_chains(sigma)}, in_chains(fit.log_likelihood(sigma, normal))


def _intervals(
    simulate: Simulate, designs: dict[str, dict[str, Any]], name: str, rng: np.random.Generator
) -> Iterator[Row]:
    """The slope's intervals, and the flag, on one kind of data.

    `designs` holds the arguments of `ij` that allow for the dependence, by the name of their row.
    """
    table = simulate(rng)
    draws, log_lik = posterior(table, _N_DRAWS, rng)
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
    return bool(lower <= TRUE_COEFFICIENT <= upper)


def _tests(
    predictors: str,
    contrasts: dict[str, tuple[list[str], float]],
    name: str,
    rng: np.random.Generator,
) -> Iterator[Row]:
    """Tests of true hypotheses, with one kind of predictors.

    `contrasts` holds more restrictions and their value, by the name of their row.
    """
    table = clusters(rng, predictors)
    draws, log_lik = posterior(table, _N_DRAWS, rng)
    means = _MEANS if predictors == "arms" else None
    result = ij(draws, _SLOPES, quantities=means, log_lik=log_lik, cluster=table["cluster"])
    for label, test in {name: (_SLOPES, TRUE_COEFFICIENT), **contrasts}.items():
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
_ARMS = ([f"m{arm} - m0" for arm in (1, 2, 3)], TRUE_COEFFICIENT)
_CASES = {
    "40 firms by 12 years": partial(_intervals, firms_and_years, _TWO_WAY),
    "AR(1), T = 200": partial(_intervals, series, _COSINES | _LAGS),
    "5 firms, T = 100": partial(_intervals, long_panel, _COSINES),
    "independent, n = 200": partial(_intervals, independent, {}),
    "independent, a skewed trend": partial(_intervals, independent_with_a_trend, {}),
    "cluster-level": partial(_tests, "between", {"cluster-level, 2 contrasts": _EQUAL}),
    "within clusters": partial(_tests, "within", {}),
    "one of each kind": partial(_tests, "mixed", {}),
    "3 dummies": partial(_tests, "arms", {"4 means, 3 contrasts": _ARMS}),
    "cluster-level cubic": partial(_tests, "cubic", {}),
}
# These get a quarter of the data sets.
_SIDE_CASES = ("independent, a skewed trend", "one of each kind", "cluster-level cubic")


def run(study: Study) -> Report:
    n_batches, n_sets = study.pick(quick=(1, 3), default=(20, 100), full=(200, 100))
    batches = ((name, k) for k in range(n_batches) for name in _CASES)
    cases = {(name, k): name for name, k in batches if name not in _SIDE_CASES or k % 4 == 0}
    done = study.map("data sets", partial(_batch, n_sets), cases)
    keys = ["measure", "design", "estimator"]
    rows = pd.DataFrame([row for batch in done.values() for row in batch], columns=[*keys, "rate"])
    results = means_with_errors(rows.astype({"rate": float}), keys)
    results["n_sets"] = rows.groupby(keys, sort=False).size().to_numpy()
    rates = dict(list(results.groupby("measure")))
    coverage = Axis("rate", COVERAGE.label, 1 - _LEVEL)
    size = Axis("rate", f"Size of a 5% joint test, {_N_CLUSTERS} clusters", _LEVEL)
    panels = [("", rates["coverage"], coverage), ("", rates["size"], size)]
    return Report(
        size=(
            f"{results['n_sets'].max():,} data sets for each design, with {_N_DRAWS:,} exact draws "
            f"each; {results['n_sets'].min():,} for these: {'; '.join(_SIDE_CASES)}."
        ),
        body=_body(results),
        results=results,
        figures={"dependent": draw(panels, "design")},
    )


def _batch(n_sets: int, name: str, seed: int) -> list[Row]:
    rng = np.random.default_rng(seed)
    return [(*row[:3], bool(row[3])) for _ in range(n_sets) for row in _CASES[name](name, rng)]


def _table(results: pd.DataFrame, *measures: str) -> pd.DataFrame:
    return wide(results[results["measure"].isin(measures)], ["design"], "rate")


def _body(results: pd.DataFrame) -> list[str | pd.DataFrame]:
    return [
        "Every model is a normal regression that takes its rows to be independent. Entries are "
        "shares of the data sets. `ij` is the plain IJ, and `scores_cancel` a flag.",
        "## Coverage of 95% intervals for the slope",
        "With firms and years, predictor and error each add a firm's, a year's and a row's own "
        "noise. In the series both are AR(1) at 0.7, and the 5 firms share half of such a series.",
        _table(results, "coverage", "alarm"),
        f"## Size of a 5% joint test with {_N_CLUSTERS} clusters",
        "Three slopes are tested at their true values, or contrasts of them. Clusters have 5 to 15 "
        "rows and an intraclass correlation of 0.3. A test that is `refused` counts as no "
        "rejection, and `collinear` is its warning of collinear restrictions.",
        _table(results, "size", "test"),
        "## The flag dependent",
        "The share of fits in which any quantity has it, when no design is given.",
        _table(results, "flag"),
    ]
