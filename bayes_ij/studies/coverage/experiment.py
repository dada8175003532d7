"""The study's sizes, its run and its measures."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.intervals import t_quantile
from bayes_ij.posterior.flags.catalogue import MEANINGS
from bayes_ij.studies.coverage import report, tasks
from bayes_ij.studies.coverage.designs import DESIGNS
from bayes_ij.studies.coverage.model import CELLS
from bayes_ij.studies.coverage.tasks import CI_PROB
from bayes_ij.studies.harness.study import Report, Study, means_with_errors

_REFERENCES = {"cr2": "cr2", "jackknife": "exact_jackknife"}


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
        (cell.label, n): tasks.Batch(cell, n_sets, cell_draws[cell.n_units > 100], n_resamples)
        for n in numbers
        for cell in CELLS
    }
    designs = pd.concat(study.map("hard designs", tasks.hard_design, hard))
    cells = pd.concat(study.map("simulate", tasks.paper_cell, batches))
    # The costliest estimator goes last, on the same data sets and draws.
    again = {key: (batch, study.seed_for("simulate", key)) for key, batch in batches.items()}
    cells = cells.join(pd.concat(study.map("one-fit jackknife", tasks.one_fit_jackknife, again)))
    ours = pd.concat([cell_results(designs, name) for name in DESIGNS], ignore_index=True)
    papers = pd.concat(
        [cell_results(cells, cell.label, **asdict(cell)) for cell in CELLS], ignore_index=True
    )
    return Report(
        title="Coverage of intervals for a slope",
        size=(
            f"{n_batches * n_sets:,} data sets in each of {len(CELLS)} cells, with "
            f"{n_resamples:,} bootstrap refits and {cell_draws[0]:,} exact posterior "
            f"draws ({cell_draws[1]:,} with over 100 units); as many in each of "
            f"{len(DESIGNS)} further designs, with {design_draws:,} draws."
        ),
        body=report.body(ours, papers),
        results=papers,
        figures=report.figures(ours, papers),
        tables={"hard-designs": ours},
    )


def cell_results(stage: pd.DataFrame, cell: str, **about: Any) -> pd.DataFrame:
    sets = stage.loc[cell].reset_index(drop=True)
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
