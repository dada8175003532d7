"""A series of refits of one function: running them, and accounting for each."""

from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, counted
from bayes_ij.refit.checkpoint import Checkpoint
from bayes_ij.refit.estimates import FitFunction, WeightMaker, call_fit
from bayes_ij.refit.loop import Outcome, Task, outcome_of, run_tasks, seed_for
from bayes_ij.refit.weights import Strata

# Fits by name, each with the function that makes its weights.
Plan = Mapping[str, WeightMaker]

_FULL = "full data"
# Two machines may round differently.
_SAME_TO_WITHIN = 1e-9
_MAX_REASON_LENGTH = 300


@dataclass(frozen=True)
class Refits:
    # A row for each fit, with NaN where it failed.
    table: pd.DataFrame
    # Why fits failed, the commonest reason first.
    reasons: list[str]
    # What the fits themselves warned of.
    doubts: list[str]


@dataclass
class Refitter:
    fit: FitFunction
    n_units: int
    seed: int
    executor: Executor | None = None
    checkpoint: Checkpoint | None = None
    strata: Strata | None = None
    cpu_seconds: float = field(default=0.0, init=False)

    def unweighted(self, *names: str) -> Plan:
        return dict.fromkeys(names, partial(np.full, self.n_units, np.int64(1)))

    def full_fit(self) -> tuple[pd.Series, list[str]]:
        """The estimates from all the data, and the fit's doubts about them."""
        (outcome,) = self._run(self.unweighted(_FULL), "Fitting")
        if outcome.error is not None:
            details = "" if outcome.error.startswith("InputError") else f"\n{outcome.traceback}"
            raise InputError(
                f"fit(weights, seed) failed on all the data, with {self.n_units:,} weights of 1, "
                f"so nothing was refitted. {outcome.error.removeprefix('InputError: ')}{details}"
            )
        doubts = [f"The fit of all the data: {doubt}" for doubt in outcome.value["warnings"]]
        return outcome.value["estimates"], doubts

    def refits(self, plan: Plan, names: pd.Index, description: str) -> Refits:
        outcomes = [_checked(outcome, names) for outcome in self._run(plan, description)]
        values = np.full((len(plan), len(names)), np.nan)
        errors: Counter[str] = Counter()
        doubts: Counter[str] = Counter()
        for row, outcome in zip(values, outcomes, strict=True):
            if outcome.error is None:
                row[:] = outcome.value["estimates"].reindex(names)
                doubts.update(outcome.value["warnings"])
            else:
                errors[outcome.error.removeprefix("InputError: ")[:_MAX_REASON_LENGTH]] += 1
        return Refits(
            pd.DataFrame(values, columns=names),
            [f"{count:,} with {error!r}" for error, count in errors.most_common()],
            [f"{n:,} of {counted(len(plan), 'refit')}: {doubt}" for doubt, n in doubts.items()],
        )

    def check_same_fit(self, weights_of: Callable[["Refitter", int], WeightMaker]) -> None:
        """Refuse a checkpoint whose stored fits this function does not reproduce.

        The full fit sees every unit. The weighted ones see the units' order, and how weights are
        used. `weights_of` gives the weights of a refit from its number.
        """
        checkpoint = self.checkpoint
        if checkpoint is None or _FULL not in checkpoint.records:
            return
        numbers = sorted(int(name) for name in checkpoint.records if name.isdecimal())
        weighted = {str(number): weights_of(self, number) for number in numbers[:1] + numbers[-1:]}
        trial = {**self.unweighted(_FULL), **weighted}
        for name, outcome in run_tasks(self._tasks(trial), "Checking", self.executor).items():
            if not _agree(outcome, outcome_of(checkpoint.records[name])):
                found = f"fails with {outcome.error}" if outcome.error else "gives other estimates"
                raise checkpoint.refusal(
                    f"with the stored weights and seed, this function {found}. Either it or its "
                    "data have changed, or it is random and does not use its seed"
                )

    def check_takes_fractions(self, estimate: pd.Series) -> None:
        """Refuse a function that fails on fractional weights, or rounds them to whole ones."""
        trial = self._tasks({_FULL: partial(_fractions, self.n_units)})
        (outcome,) = run_tasks(trial, "Checking", self.executor).values()
        self.cpu_seconds += outcome.seconds
        if outcome.error is None and not _agree(outcome, Outcome({"estimates": estimate}), 1e-13):
            return
        found = f"fails on them, with {outcome.error!r}" if outcome.error else "ignores fractions"
        raise InputError(
            f"With strata the jackknife gives fractional weights, and fit {found}. Let the weights "
            "multiply the units' log-likelihoods, or use bootstrap, whose weights are whole."
        )

    def _tasks(self, plan: Plan) -> dict[str, Task]:
        return {
            name: partial(call_fit, self.fit, weights, seed_for(self.seed, "fit", name))
            for name, weights in plan.items()
        }

    def _run(self, plan: Plan, description: str) -> list[Outcome]:
        outcomes = run_tasks(self._tasks(plan), description, self.executor, self.checkpoint)
        self.cpu_seconds += sum(outcome.seconds for outcome in outcomes.values())
        return list(outcomes.values())


def _fractions(n_units: int) -> Floats:
    """Weights that round to 1."""
    return np.random.default_rng(0).uniform(1, 1.49, n_units)


def _checked(outcome: Outcome, names: pd.Index) -> Outcome:
    if outcome.error is None:
        found = outcome.value["estimates"].index
        if len(found) != len(names) or not (found.equals(names) or found.isin(names).all()):
            return replace(outcome, error="It returned other quantities than for all the data.")
    return outcome


def _agree(now: Outcome, stored: Outcome, within: float = _SAME_TO_WITHIN) -> bool:
    before = stored.value["estimates"]
    return _checked(now, before.index).error is None and np.allclose(
        now.value["estimates"].reindex(before.index), before, rtol=within, atol=0
    )
