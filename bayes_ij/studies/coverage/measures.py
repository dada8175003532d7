"""A cell's data sets, summed up in a row for each estimator."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.intervals import t_quantile
from bayes_ij.posterior.flags.catalogue import MEANINGS
from bayes_ij.studies.coverage.tasks import CI_PROB
from bayes_ij.studies.harness.averages import means_with_errors

_REFERENCES = {"cr2": "cr2", "jackknife": "exact_jackknife"}


def cell_results(sets: pd.DataFrame, **about: Any) -> pd.DataFrame:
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
    table = table.assign(**_doubts(facts))
    return pd.DataFrame([{**about, "n_sets": len(sets)}]).merge(table.reset_index(), how="cross")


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
