"""The coverage of intervals under new groups, with few groups, slopes, nesting and crossing."""

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.posterior.api import ij
from bayes_ij.posterior.reading import has_flag
from bayes_ij.studies.harness.study import Study, means_with_errors
from bayes_ij.studies.new_groups import linear_mixed

N_DRAWS = 1000
HEADINGS = {
    "posterior": "Posterior",
    "ij: same groups": "IJ, no options",
    "ij: new groups": "IJ, new groups",
    "robust: new groups": "Robust, new groups",
    "total: same groups": "Total, no options",
    "total: new groups": "Total, new groups",
}
ALARMS = {
    "pairing": "Pairing warning",
    "high_leverage": "high_leverage",
    "scores_cancel": "scores_cancel",
}
_MEASURES = ["coverage", "width", "df", *ALARMS]


def coverage(study: Study) -> pd.DataFrame:
    """A row for each design, estimator and coefficient."""
    n_batches, n_sets = study.pick(quick=(1, 2), default=(20, 50), full=(200, 50))
    cases = {(name, k): (name, n_sets) for k in range(n_batches) for name in linear_mixed.DESIGNS}
    done = study.map("coverage", _batch, cases)
    levels = [range(n_sets), list(HEADINGS), list(linear_mixed.COEFFICIENTS.values())]
    index = pd.MultiIndex.from_product(levels, names=["set", "estimator", "quantity"])
    rows = pd.concat(
        pd.DataFrame(values.reshape(len(index), -1), index, _MEASURES).assign(design=name)
        for (name, _), values in done.items()
    )
    keys = ["design", "estimator", "quantity"]
    table = means_with_errors(rows.droplevel("set").reset_index(), keys)
    return table.assign(n_sets=n_batches * n_sets)


def _batch(design: str, n_sets: int, seed: int) -> Floats:
    rng = np.random.default_rng(seed)
    return np.array([_one_data_set(design, rng) for _ in range(n_sets)])


def _one_data_set(design: str, rng: np.random.Generator) -> Floats:
    """(estimator, coefficient, measure). An alarm counts if any shared parameter raises it."""
    data = linear_mixed.DESIGNS[design](rng)
    fit, names = linear_mixed.posterior(data, N_DRAWS, rng), list(linear_mixed.COEFFICIENTS)
    shared = [str(name) for name in fit["posterior"].data_vars if not str(name).startswith("r_")]
    same = ij(fit, names).summary()
    result = ij(fit, shared, table=data.table, groups=data.outermost)
    table = result.summary()
    alarms = [
        any("paired with the wrong" in warning for warning in result.warnings),
        has_flag(table, "high_leverage").any(),
        has_flag(table, "scores_cancel").any(),
    ]
    new = table.loc[names]
    draws = [np.ravel(fit["posterior"].dataset[name]) for name in names]
    ends = [np.quantile(draws, [0.025, 0.975], axis=1)]
    for rows, kind in [(same, "ci"), (new, "ci"), (new, "robust"), (same, "total"), (new, "total")]:
        ends.append(rows[[f"{kind}_lower", f"{kind}_upper"]].to_numpy().T)
    lower, upper = np.swapaxes(ends, 0, 1) - linear_mixed.TRUE_COEFFICIENT
    measures = (lower <= 0) & (upper >= 0), upper - lower, new["robust_df"].to_numpy(), *alarms
    return np.stack(np.broadcast_arrays(*measures), axis=-1)


def section(results: pd.DataFrame) -> list[str | pd.DataFrame]:
    by_estimator = dict(list(results.set_index(["design", "quantity"]).groupby("estimator")))
    shown = {
        title: by_estimator[name]["coverage"].map("{:.3f}".format)
        for name, title in HEADINGS.items()
    }
    robust = by_estimator["robust: new groups"]
    shown["Mean df"] = robust["df"].map("{:.1f}".format)
    alarms = robust[list(ALARMS)].groupby("design", sort=False).first().map("{:.3f}".format)
    return [
        "## Coverage with few groups, slopes, nesting and crossing",
        "These Gaussian models are wrong in the same two ways. The one with random slopes instead "
        "misses noise that grows with x. The intervals "
        "for new groups come from `groups=`. One Monte Carlo error is at most "
        f"{robust['coverage_mcse'].max():.3f} for the robust interval.",
        pd.DataFrame(shown).rename_axis(["Design", "Quantity"]),
        "The share of fits with a false alarm, for any of the shared parameters:",
        alarms.rename(columns=ALARMS).rename_axis("Design"),
    ]
