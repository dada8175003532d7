"""A template fitted to data: its IJ, its bootstrap, and the two side by side."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij import IJResult, compare, ij
from bayes_ij.core.monte_carlo import root, root_error
from bayes_ij.errors import counted
from bayes_ij.models.base import Template
from bayes_ij.refit.results import BootstrapResult, cpu_seconds
from bayes_ij.refit.statistics import z_and_delta
from bayes_ij.studies.harness.display import Axis, Panel, by_estimator
from bayes_ij.studies.harness.study import Report, Study, means_with_errors

ONE_FIT = ("posterior", "ij", "debiased", "robust")
ESTIMATORS = (*ONE_FIT, "bootstrap")


@dataclass(frozen=True)
class Chains:
    chains: int = 4
    draws: int = 1000
    warmup: int = 1000

    @property
    def n_draws(self) -> int:
        return self.chains * self.draws


@dataclass(frozen=True)
class Problem:
    template: Template
    data: Any
    chains: Chains
    cluster: str | None = None
    groups: str | None = None

    def sample(self, seed: int) -> xr.DataTree:
        return self.template.fit(self.data, cluster=self.cluster, seed=seed, **vars(self.chains))

    def bootstrap(self, study: Study, stage: str, n_refits: int) -> BootstrapResult:
        fit = self.template.refit(self.data, cluster=self.cluster, **vars(self.chains))
        return study.bootstrap(stage, fit, fit.n_units, n_refits)


def divergences(trace: xr.DataTree) -> int:
    return int(trace["sample_stats"]["diverging"].sum())


def fit_once(problem: Problem, seed: int) -> dict[str, Any]:
    """One fit and its IJ. `covariances` has a row for each pair of quantities.

    If the problem names `groups`, `new_groups` holds the same analysis under new groups.
    """
    start = time.process_time()
    trace = problem.sample(seed)
    sampled = time.process_time()
    analyse = partial(ij, trace, quantities=problem.template.quantities, seed=seed)
    found = _analysis(analyse(cluster=problem.cluster))
    found["sampling_seconds"] = sampled - start
    found["ij_seconds"] = time.process_time() - sampled
    found["divergences"] = divergences(trace)
    if problem.groups is not None:
        found["new_groups"] = _analysis(analyse(groups=problem.groups))
    return found


def _analysis(result: IJResult) -> dict[str, Any]:
    influence = result.influence.to_pandas()
    squares = (influence - influence.mean()) ** 2
    return {
        "covariances": compare(result).reset_index(),
        "summary": result.summary(),
        "n_units": result.n_units,
        # How far each IJ variance, a mean of squares over units, would move with other data.
        "sampling_error": squares.sem() / result.n_units,
    }


def with_differences(table: pd.DataFrame) -> pd.DataFrame:
    """Adds `z_<estimator>` and `delta_<estimator>`, against the bootstrap."""
    added = {}
    for name in ONE_FIT:
        columns = table[[name, f"{name}_mcse", "bootstrap", "bootstrap_mcse"]]
        added[f"z_{name}"], added[f"delta_{name}"] = z_and_delta(*columns.to_numpy().T)
    return table.assign(**added)


def variances(covariances: pd.DataFrame) -> pd.DataFrame:
    """The diagonal, indexed by quantity."""
    diagonal = covariances[covariances["row"] == covariances["column"]]
    return diagonal.drop(columns="column").set_index("row").rename_axis("quantity")


def standard_errors(table: pd.DataFrame, estimators: Iterable[str]) -> pd.DataFrame:
    """The roots of columns of variances, with their errors. A negative variance gives NaN."""
    columns = {}
    for name in estimators:
        columns[name] = root(table[name].to_numpy())
        columns[f"{name}_mcse"] = root_error(table[name], table[f"{name}_mcse"])
    return pd.DataFrame(columns, table.index)


def panels(table: pd.DataFrame, estimators: Iterable[str], label: str) -> list[Panel]:
    """One for each quantity of `table`, to be drawn against the column `blank`."""
    rows = by_estimator(table, estimators).assign(blank="")
    return Axis("value", label, 0).panels(rows, "quantity")


def side_by_side(study: Study, template: Template, data: Any, text: str, **known: Any) -> Report:
    """The report on one data set: posterior, IJ and bootstrap, and what each of them cost.

    It has no figure yet. The `known` means become columns beside the posterior means.
    """
    paper = (Chains(), 10, 200)
    chains, n_fits, n_refits = study.pick(
        quick=(Chains(2, 500, 200), 2, 8), default=paper, full=paper
    )
    problem = Problem(template, data, chains)
    # The first is reported. The others show how far its numbers move, and steady its timing.
    repeats = study.repeat("fits", fit_once, problem, n_fits)
    bootstrap = problem.bootstrap(study, "bootstrap", n_refits)
    covariances = repeats[0]["covariances"].join(compare(bootstrap), on=["row", "column"])
    covariances = with_differences(covariances)
    diagonal = variances(covariances)
    stacked = pd.concat([variances(fit["covariances"])[list(ONE_FIT)] for fit in repeats])
    over_fits = means_with_errors(stacked.reset_index(), ["quantity"]).set_index("quantity")
    return Report(
        size=(
            f"{repeats[0]['n_units']} units; {n_fits} fits and {n_refits} bootstrap "
            f"refits, each of {chains.n_draws:,} draws."
        ),
        body=[
            text,
            "## Posterior means",
            _means(repeats).join(pd.DataFrame(known).astype(str)),
            "## Standard errors",
            "From the first fit. `ij` is the plain IJ, `debiased` is free of its Monte Carlo "
            "bias, and `robust` also allows for leverage. results.csv holds every covariance.",
            standard_errors(diagonal, ESTIMATORS),
            "Each variance against the bootstrap's: Z is the difference in combined Monte "
            "Carlo errors, and Delta the relative difference.",
            diagonal.filter(regex="^(z|delta)_").map("{:.2f}".format),
            "## The same fit with other seeds",
            f"The mean standard errors of all {n_fits} fits. Here the Monte Carlo "
            "errors come from the spread between fits.",
            standard_errors(over_fits, ONE_FIT),
            "## Cost and sampling",
            _cost(repeats, cpu_seconds(bootstrap)),
            f"The fits had {counted(sum(fit['divergences'] for fit in repeats), 'divergence')}"
            f" in all. {bootstrap.n_failed} of {n_refits} refits failed.",
            *bootstrap.warnings,
        ],
        results=covariances,
        figures={},
    )


def _means(repeats: list[dict[str, Any]]) -> pd.DataFrame:
    """The posterior means over all fits, with the first fit's diagnostics."""
    means = pd.concat([fit["summary"]["mean"] for fit in repeats], axis=1)
    table = pd.DataFrame({"mean": means.mean(axis=1), "mean_mcse": means.sem(axis=1)})
    first = repeats[0]["summary"][["ess_bulk", "leverage", "robust_df", "flags"]]
    return table.join(first.round({"ess_bulk": 0}).astype({"ess_bulk": int}))


def _cost(repeats: list[dict[str, Any]], refits: float) -> str:
    sampling = np.median([fit["sampling_seconds"] for fit in repeats])
    analysis = np.median([fit["ij_seconds"] for fit in repeats])
    return (
        f"One fit took {sampling:.2f} CPU seconds and its IJ, with all Monte Carlo errors, "
        f"{analysis:.2f} more (medians over the fits). The bootstrap took {refits:.0f}. **The IJ, "
        f"with its fit, cost 1/{refits / (sampling + analysis):.0f} of the bootstrap.** Refits run "
        "chains as long as the fit's, but store no log-likelihood."
    )
