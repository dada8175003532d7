"""A template fitted to data: its IJ, its bootstrap, and the two side by side."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from bayes_ij import IJResult, compare, ij
from bayes_ij.core.monte_carlo import root, root_error
from bayes_ij.models.base import Template
from bayes_ij.refit.results import BootstrapResult
from bayes_ij.refit.statistics import z_and_delta
from bayes_ij.report.canvas import add_legend, new_figure
from bayes_ij.report.drawing import grouped_estimates
from bayes_ij.studies.harness.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ONE_FIT = ("posterior", "ij", "debiased", "robust")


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


def by_estimator(table: pd.DataFrame, estimators: Iterable[str]) -> pd.DataFrame:
    """A row for each estimator and row of `table`, with `value` and `mcse`, as figures take it."""
    parts = [
        table.assign(estimator=name, value=table[name], mcse=table[f"{name}_mcse"])
        for name in estimators
    ]
    return pd.concat(parts).reset_index()


def panels_figure(
    table: pd.DataFrame, estimators: Sequence[str], axis_label: str, columns: int
) -> "Figure":
    """A panel with its own scale for each row of `table`, which has a column for each estimator."""
    figure, panels = new_figure(-(-len(table) // columns), columns, panel=(2.7, 1.9))
    for ax, name in zip(panels, table.index, strict=True):
        rows = by_estimator(table.loc[[name]], estimators).assign(blank="")
        grouped_estimates(ax, rows, "blank", "value", "mcse", reference=0)
        ax.set_title(name, size="medium")
        ax.set_xlabel(axis_label)
        ax.locator_params(axis="x", nbins=4)
    add_legend(figure, columns=len(estimators))
    return figure
