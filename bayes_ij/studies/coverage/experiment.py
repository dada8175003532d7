"""The study's sizes, its tasks and its measures.

Each task gives a row for each of a batch of data sets, with the columns (what, of what).
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij import IJResult, ij
from bayes_ij.core.design import Floats
from bayes_ij.posterior.estimates import estimate
from bayes_ij.posterior.flags.catalogue import MEANINGS
from bayes_ij.posterior.presentation import verdicts
from bayes_ij.posterior.result import analysis_of
from bayes_ij.results.base import t_interval, t_quantile
from bayes_ij.studies.coverage import model, report
from bayes_ij.studies.coverage.designs import DESIGNS, TRUE_SLOPE
from bayes_ij.studies.harness.intervals import CI_PROB
from bayes_ij.studies.harness.study import Report, Study, in_chains, means_with_errors

_REFERENCES = {"cr2": "cr2", "jackknife": "exact_jackknife"}
_TEST_LEVEL = 0.05
_CHAINS = 2
_CLOSED_FORMS = {
    "posterior": model.naive_se,
    "sandwich": model.sandwich_se,
    "jackknife": model.jackknife_se,
}
Row = dict[tuple[str, str], Any]


@dataclass(frozen=True)
class Batch:
    cell: model.Cell
    n_sets: int
    n_draws: int
    n_resamples: int


def run(study: Study) -> Report:
    # `cell_draws` are for up to 100 units and for more, as the cost is draws times units.
    n_batches, n_sets, n_resamples, design_draws, cell_draws = study.pick(
        quick=(1, 3, 30, 400, (400, 200)),
        default=(20, 100, 200, 2000, (1000, 500)),
        full=(20, 100, 1000, 4000, (4000, 4000)),
    )
    numbers = range(n_batches)
    hard = {(name, n): (name, n_sets, design_draws) for n in numbers for name in DESIGNS}
    batches = {
        (cell.label, n): Batch(cell, n_sets, cell_draws[cell.n_units > 100], n_resamples)
        for n in numbers
        for cell in model.CELLS
    }
    designs = study.map("hard designs", hard_design, hard)
    cells = study.map("simulate", paper_cell, batches)
    # The costliest estimator goes last, on the same data sets and draws.
    again = {key: (batch, study.seed_for("simulate", key)) for key, batch in batches.items()}
    left_out = study.map("one-fit jackknife", one_fit_jackknife, again)
    cells = {key: sets.join(left_out[key]) for key, sets in cells.items()}
    ours = pd.concat(_cell_results(designs, name) for name in DESIGNS)
    papers = pd.concat(_cell_results(cells, cell.label, **asdict(cell)) for cell in model.CELLS)
    return Report(
        size=(
            f"{n_batches * n_sets:,} data sets in each of {len(model.CELLS)} cells, with "
            f"{n_resamples:,} bootstrap refits and {cell_draws[0]:,} exact posterior "
            f"draws ({cell_draws[1]:,} with over 100 units); as many in each of "
            f"{len(DESIGNS)} further designs, with {design_draws:,} draws."
        ),
        body=report.body(ours, papers),
        results=papers,
        figures=report.figures(ours, papers),
        tables={"hard-designs": ours},
    )


def _cell_results(batches: dict[Any, pd.DataFrame], cell: str, **about: Any) -> pd.DataFrame:
    """A row for each estimator. Cells are kept apart, as not all have the same ones."""
    sets = pd.concat([own for key, own in batches.items() if key[0] == cell], ignore_index=True)
    se, lower, width, facts = (sets[what] for what in ("se", "lower", "width", "fact"))
    true_se = facts["error"].std()
    # An interval that is NaN covers nothing.
    covered = ((lower <= 0) & (lower + width >= 0)).astype(np.float64)
    measures = {"coverage": covered}
    for name, label in _REFERENCES.items():
        if name in covered:
            measures[f"coverage_less_{label}"] = covered.sub(covered[name], axis=0)
    measures |= {
        "width": width,
        "relative_width": width / (2 * t_quantile(np.inf, CI_PROB) * true_se),
        "se": se,
        "se_mse": (se - true_se) ** 2,
    }
    rows = pd.DataFrame({name: values.unstack() for name, values in measures.items()})
    rows = rows.droplevel(1).reset_index(names="estimator")
    table = means_with_errors(rows, ["estimator"]).set_index("estimator")
    for name in ("ij", "cr2", "robust"):
        if name in width:
            table[f"width_over_{name}"] = width.mean() / width[name].mean()
            table[f"median_width_over_{name}"] = width.div(width[name], axis=0).median()
    table = table.assign(
        median_df=sets["df"].median(), n_undefined=se.isna().sum(), true_se=true_se
    )
    if "rejected" in facts:
        table = table.assign(
            coverage_if_rejected=covered[facts["rejected"]].mean(),
            seconds=sets["seconds"].median(),
            pretest_rejected=facts["rejected"].mean(),
        )
    table = table.assign(**_doubts(facts)).reset_index()
    return pd.DataFrame([{"cell": cell, **about, "n_sets": len(sets)}]).merge(table, how="cross")


def _doubts(facts: pd.DataFrame) -> dict[str, float]:
    """Shares of the data sets."""
    raised = facts["flags"].str.get_dummies(",").reindex(columns=list(MEANINGS), fill_value=0)
    if "pareto_k" in facts:
        raised["pareto_k"] = facts["pareto_k"]
    return {
        "accused": facts["accused"].mean(),
        "any_flagged": (facts["flags"] != "").mean(),
        "slope_flagged": (facts["slope_flags"] != "").mean(),
        **{f"{flag}_flagged": shares.mean() for flag, shares in raised.items()},
    }


def hard_design(name: str, n_sets: int, n_draws: int, seed: int) -> pd.DataFrame:
    rng, rows, truth = np.random.default_rng(seed), [], TRUE_SLOPE
    for _ in range(n_sets):
        data = DESIGNS[name](rng)
        draws, log_lik = data.posterior(n_draws, rng)
        result = ij(
            {key: in_chains(values, _CHAINS) for key, values in draws.items()},
            [key for key in draws if key != "others"],
            log_lik=in_chains(log_lik, _CHAINS),
            cluster=data.cluster,
        )
        row = _one_fit(result, truth)
        credible = np.quantile(draws["slope"] - truth, [(1 - CI_PROB) / 2, (1 + CI_PROB) / 2])
        row |= _interval("posterior", draws["slope"].std(ddof=1), np.inf, *credible)
        error = draws["slope"].mean() - truth
        if fit := data.least_squares():
            error = fit.coefficients[0] - truth
            row |= _wald("cr2", error, *fit.cr2())
        rows.append(row | {("fact", "error"): error})
    return _table(rows)


def paper_cell(batch: Batch, seed: int) -> pd.DataFrame:
    test = model.cluster_effect_p_value if batch.cell.clustered else model.breusch_pagan_p_value
    rows, freedom = [], batch.cell.n_units - 1
    for data, draws, bootstrap_se in _data_sets(batch, seed):
        analyse = partial(ij, draws, log_lik=model.log_likelihood(data, draws))
        result, error = analyse(), data.slope - model.TRUE_SLOPE
        row = _one_fit(result, model.TRUE_SLOPE)
        row |= _wald("ij: z interval", row["lower", "ij"] + row["width", "ij"] / 2, row["se", "ij"])
        spreads: dict[str, tuple[float, float]] = {
            name: (method(data), data.y.size - 2 if name == "posterior" else freedom)
            for name, method in _CLOSED_FORMS.items()
        }
        spreads |= {"bootstrap": (bootstrap_se, freedom), "cr2": data.least_squares().cr2()}
        rejected = test(data) < _TEST_LEVEL
        spreads["sandwich: after a pre-test"] = spreads["sandwich" if rejected else "posterior"]
        for name, spread in spreads.items():
            row |= _wald(name, error, *spread)
        rows.append(row | {("fact", "error"): error, ("fact", "rejected"): rejected})
    # Timed on the last data set, when all is imported. A copy of it has nothing cached.
    timed: dict[str, Callable[[], Any]] = {
        name: partial(method, replace(data)) for name, method in _CLOSED_FORMS.items()
    }
    rng = np.random.default_rng(seed)
    timed["bootstrap"] = partial(model.bootstrap_se, replace(data), batch.n_resamples, rng)
    for name, method in (timed | {"robust": analyse}).items():
        start = time.process_time()
        method()
        rows[-1]["seconds", name] = time.process_time() - start
    return _table(rows)


def one_fit_jackknife(batch: Batch, seed: int, _: int) -> pd.DataFrame:
    """For the data sets and draws of `paper_cell`, given that task's seed."""
    rows = []
    for data, draws, _se in _data_sets(batch, seed):
        log_lik, start = model.log_likelihood(data, draws), time.process_time()
        analysis = analysis_of(ij(draws, "slope", log_lik=log_lik, jackknife=True))
        row: Row = {("seconds", "one_fit_jackknife"): time.process_time() - start}
        found = estimate(analysis, "jackknife")
        row |= _wald(found.estimator, found.mean[0] - model.TRUE_SLOPE, found.se[0], found.df)
        rows.append(row | {("fact", "pareto_k"): "pareto_k" in analysis.table["flags"].iloc[0]})
    return _table(rows)


def _data_sets(
    batch: Batch, seed: int
) -> Iterator[tuple[model.Regression, dict[str, Floats], float]]:
    """Each with its posterior draws and its bootstrap error, from one stream of random numbers."""
    rng = np.random.default_rng(seed)
    for _ in range(batch.n_sets):
        data = model.simulate(batch.cell, rng)
        draws = model.posterior_draws(data, (_CHAINS, batch.n_draws // _CHAINS), rng)
        yield data, draws, model.bootstrap_se(data, batch.n_resamples, rng)


def _one_fit(result: IJResult, truth: float) -> Row:
    """The slope's intervals and its own flags, and what the result says of any quantity."""
    analysis = analysis_of(result)
    row: Row = {}
    at, flags = analysis.column("slope"), analysis.table["flags"]
    for method in ("ij", "debiased", "robust", "total"):
        found = estimate(analysis, method)
        df = np.broadcast_to(found.df, found.mean.shape)[at]
        row |= _wald(method, found.mean[at] - truth, found.se[at], df)
    row["fact", "flags"] = ",".join(filter(None, flags))
    row["fact", "slope_flags"] = flags["slope"]
    row["fact", "accused"] = bool({"too small", "too large"} & set(verdicts(analysis)["verdict"]))
    return row


def _wald(name: str, error: Any, se: Any, df: Any = np.inf) -> Row:
    return _interval(name, se, df, *t_interval(error, se, df, CI_PROB))


def _interval(name: str, se: Any, df: Any, lower: Any, upper: Any) -> Row:
    """The ends are measured from the true slope."""
    found = {"se": se, "df": df, "lower": lower, "width": upper - lower}
    return {(what, name): float(value) for what, value in found.items()}


def _table(rows: list[Row]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    return table.set_axis(pd.MultiIndex.from_tuples(list(table)), axis=1)
