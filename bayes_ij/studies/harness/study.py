"""What a study is given, and what it hands back."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
import pandas as pd

from bayes_ij import __version__
from bayes_ij.core.design import Floats
from bayes_ij.errors import IJWarning, InputError, counted
from bayes_ij.refit.checkpoint import Checkpoint, digest
from bayes_ij.refit.loop import Outcome, run_tasks, seed_for
from bayes_ij.refit.refitter import FitFunction
from bayes_ij.refit.resampling import bootstrap
from bayes_ij.refit.results import BootstrapResult, cpu_seconds
from bayes_ij.studies.harness.datasets import data_files, data_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

K = TypeVar("K")
T = TypeVar("T")
Size = Literal["quick", "default", "full"]


@dataclass(frozen=True)
class Report:
    # One sentence with the numbers that set this run's size.
    size: str
    # Markdown paragraphs and headings, and tables to be rounded for display.
    body: Sequence[str | pd.DataFrame]
    # The columns of results.csv.
    results: pd.DataFrame
    # NAME.png for each.
    figures: Mapping[str, "Figure"]
    # NAME.csv for each.
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)


@dataclass
class Study:
    """One run of a study. It keeps account of the CPU time and of the data used."""

    name: str
    size: Size
    seed: int
    checkpoints: Path
    executor: Executor | None = None
    folder: Path | None = None
    models: Sequence[str] | None = None
    note: Callable[[str], None] = lambda message: None
    cpu_seconds: float = field(default=0.0, init=False)
    credits: list[str] = field(default_factory=list, init=False)

    def pick(self, *, quick: T, default: T, full: T) -> T:
        return {"quick": quick, "default": default, "full": full}[self.size]

    def data(self, *names: str) -> Path:
        """The folder that holds these files, as in "bats/leisleri.txt", checked and credited."""
        needed = data_files(names)
        self.credits = list(dict.fromkeys([*self.credits, *(file.credit for file in needed)]))
        return data_folder(needed, self.folder)

    def seed_for(self, *names: object) -> int:
        return seed_for(self.seed, self.name, *names)

    def map(self, stage: str, task: Callable[..., Any], cases: Mapping[K, Any]) -> dict[K, Any]:
        """`task(case, seed)` for each case, or `task(*case, seed)` for a tuple.

        One failure stops the study.
        """
        return {key: done.value for key, done in self.outcomes(stage, task, cases).items()}

    def repeat(self, stage: str, task: Callable[..., Any], case: Any, count: int) -> list[Any]:
        """`map` for one case, with `count` seeds."""
        return list(self.map(stage, task, dict.fromkeys(range(count), case)).values())

    def outcomes(
        self, stage: str, task: Callable[..., Any], cases: Mapping[K, Any]
    ) -> dict[K, Outcome]:
        """Like `map`, with each task's CPU time."""
        # A stored task is reused only for the same inputs.
        names = {key: f"{key} {digest([task, case])}" for key, case in cases.items()}
        tasks = {
            names[key]: partial(_quietly, task, case, self.seed_for(stage, key))
            for key, case in cases.items()
        }
        checkpoint = Checkpoint(
            self._checkpoint_path(stage),
            {"study": self.name, "stage": stage, "seed": self.seed, "bayes-ij": __version__},
        )
        resumed = sum(name in checkpoint.records for name in tasks)
        already = f", {resumed:,} already done" if resumed else ""
        self.note(f"{stage}: {counted(len(tasks), 'task')}{already}")
        done = run_tasks(tasks, stage, self.executor, checkpoint, stop_at_failure=True)
        for key, name in names.items():
            if name in done and done[name].error:
                failed = f"The task {key} of '{stage}' failed."
                kind, _, message = str(done[name].error).partition(": ")
                if kind == InputError.__name__:
                    raise InputError(f"{failed} {message}")
                raise RuntimeError(f"{failed}\n{done[name].traceback}")
        self.cpu_seconds += sum(outcome.seconds for outcome in done.values())
        return {key: done[name] for key, name in names.items()}

    def bootstrap(
        self, stage: str, fit: FitFunction, n_units: int, n_resamples: int
    ) -> BootstrapResult:
        """`bij.bootstrap` with this run's seed, workers and checkpoints."""
        self.note(f"{stage}: {counted(n_resamples, 'refit')}")
        path = self._checkpoint_path(stage)
        result = bootstrap(fit, n_units, n_resamples, self.seed_for(stage), self.executor, path)
        self.cpu_seconds += cpu_seconds(result)
        return result

    def _checkpoint_path(self, stage: str) -> Path:
        self.checkpoints.mkdir(parents=True, exist_ok=True)
        return self.checkpoints / f"{stage.replace('/', '-').replace(' ', '-')}.checkpoint"


def _quietly(task: Callable[..., Any], case: Any, seed: int) -> Any:
    """Studies provoke doubts on purpose, by the thousand, and report the flags instead."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IJWarning)
        return task(*case, seed) if isinstance(case, tuple) else task(case, seed)


def means_with_errors(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The mean of each other column within `keys`, and beside it `<column>_mcse`."""
    groups = rows.groupby(keys, sort=False)
    means, errors = groups.mean(), groups.sem().add_suffix("_mcse")
    order = [name for pair in zip(means, errors, strict=True) for name in pair]
    return means.join(errors)[order].reset_index()


def pooled(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Means within `keys` of independent estimates that each come with `<column>_mcse`."""
    errors = list(rows.filter(like="_mcse"))
    groups = rows.assign(**rows[errors] ** 2).groupby(keys)
    return groups.mean().assign(**np.sqrt(groups[errors].sum()).div(groups.size(), axis=0))


def ratios(table: pd.DataFrame, names: Iterable[str], reference: str) -> pd.DataFrame:
    """Each of these columns over the reference, whose error is independent of theirs."""
    columns = {}
    for name in names:
        columns[name] = table[name] / table[reference]
        error = np.hypot(table[f"{name}_mcse"], columns[name] * table[f"{reference}_mcse"])
        columns[f"{name}_mcse"] = error / abs(table[reference])
    return pd.DataFrame(columns)


def in_chains(values: Floats, n_chains: int = 4) -> Floats:
    """(draw, ...) as (chain, draw, ...)."""
    return values.reshape(n_chains, -1, *values.shape[1:])
