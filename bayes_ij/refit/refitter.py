"""A series of refits of a `fit(weights, seed)`: running them, and reading what each returns."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, counted, listing
from bayes_ij.language.names import Variable, label_texts
from bayes_ij.refit.checkpoint import Checkpoint, digest
from bayes_ij.refit.loop import Outcome, as_executor, outcome_of, run_tasks, seed_for
from bayes_ij.refit.weights import (
    Strata,
    Weights,
    checked_strata,
    resample_weights,
    weights_without,
)
from bayes_ij.support.arguments import whole_number
from bayes_ij.support.files import PathLike
from bayes_ij.support.limits import MAX_OBSERVATIONS, MAX_QUANTITIES, check_limit

FitFunction = Callable[[Weights, int], Any]
# Only the stratified jackknife gives fractions.
WeightMaker = Callable[[], Any]

# Fits by name, each with the function that makes its weights.
Plan = Mapping[str, WeightMaker]

_FULL = "full data"
# Two machines may round differently.
_SAME_TO_WITHIN = 1e-9
_MAX_REASON_LENGTH = 300


def call_fit(fit: FitFunction, weights: WeightMaker, seed: int) -> dict[str, Any]:
    """One task. The weights are made where it runs, which saves sending them."""
    returned = fit(weights(), seed)
    doubts = getattr(returned, "attrs", {}).get("warnings", ())
    doubts = [doubts] if isinstance(doubts, str) else list(map(str, doubts))
    return {"estimates": named_estimates(returned), "warnings": doubts}


def named_estimates(returned: Any) -> pd.Series:
    """Finite numbers, labelled as ArviZ labels them. Unnamed ones are numbered from 0."""
    if isinstance(returned, Mapping):
        parts = [_labelled(str(name), value) for name, value in returned.items()]
        estimates = pd.concat(parts) if parts else pd.Series([])
    elif isinstance(returned, pd.Series) and not isinstance(returned.index, pd.RangeIndex):
        estimates = pd.Series(_numbers(returned), index=label_texts(returned.index))
    else:
        estimates = pd.Series(_numbers(returned).ravel())
    if estimates.empty:
        raise InputError("fit returned no estimates. Return at least one number.")
    check_limit("The number of estimates", len(estimates), MAX_QUANTITIES, "Return fewer.")
    if estimates.index.has_duplicates:
        repeated = estimates.index[estimates.index.duplicated()].unique()
        raise InputError(f"fit returned these names twice: {listing(repeated)}. Rename them.")
    wrong = ~np.isfinite(estimates)
    if wrong.any():
        raise InputError(f"These estimates are not finite: {listing(estimates.index[wrong])}.")
    return estimates


def indexed_labels(name: str, *axes: Any) -> pd.Index:
    """Labels such as `beta[3, yes]`, as `ij` writes them. With no axes, the name alone."""
    labels = {str(at): pd.Index(axis, tupleize_cols=False) for at, axis in enumerate(axes)}
    return pd.Index(Variable(name, labels).row_names())


def _numbers(value: Any) -> Floats:
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(value):
            raise TypeError
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"fit returned a {type(value).__name__} that is not made of real numbers. Return the "
            "estimates, such as posterior means, as a number, an array, a dict or a Series."
        ) from error


def _labelled(name: str, value: Any) -> pd.Series:
    numbers = _numbers(value)
    if hasattr(value, "dims"):
        axes = [value.get_index(dim) for dim in value.dims]
    else:
        axes = getattr(value, "axes", list(map(range, numbers.shape)))
    return pd.Series(numbers.ravel(), index=indexed_labels(name, *axes))


@dataclass(frozen=True)
class Refits:
    """The estimate from all the data, and those from other weights."""

    estimate: pd.Series
    # A row for each fit, with NaN where it failed.
    table: pd.DataFrame
    n_units: int
    strata: Strata | None = None
    # Why fits failed, the commonest reason first.
    reasons: Sequence[str] = ()
    # What the fits themselves warned of.
    doubts: Sequence[str] = ()
    cpu_seconds: float = 0.0


class Refitter:
    """Checks the arguments of `bootstrap` or `jackknife`, and begins by fitting all the data."""

    def __init__(
        self,
        method: str,
        fit: FitFunction,
        n_units: int,
        seed: int,
        executor: Any,
        checkpoint: PathLike | None,
        strata: Any,
    ) -> None:
        if not callable(fit):
            raise InputError(
                f"fit is a {type(fit).__name__}. Give a function fit(weights, seed) that fits the "
                "model with a weight on each unit and returns its estimates."
            )
        n_units, seed = whole_number("n_units", n_units, 2), whole_number("seed", seed, 0)
        check_limit("n_units", n_units, MAX_OBSERVATIONS, "Resample clusters.")
        expected = getattr(fit, "n_units", n_units)
        if expected != n_units:
            raise InputError(f"n_units is {n_units:,}, but fit has {expected:,}. Pass fit.n_units.")
        self.fit, self.n_units, self.seed = fit, n_units, seed
        self.executor = as_executor(executor)
        units = getattr(fit, "units", None)
        self.units = units if isinstance(units, pd.Index) else pd.RangeIndex(n_units)
        self.strata = checked_strata(strata, self.units, getattr(fit, "unit_of_row", None))
        self.cpu_seconds = 0.0
        self.checkpoint = None if checkpoint is None else self._opened(checkpoint, method)
        self.estimate, self.doubts = self._full_fit()

    def unweighted(self, *names: str) -> Plan:
        return dict.fromkeys(names, partial(np.full, self.n_units, np.int64(1)))

    def resample(self, number: int) -> WeightMaker:
        seed = seed_for(self.seed, "weights", number)
        if self.strata is not None:
            return partial(self.strata.resample, seed)
        return partial(resample_weights, self.n_units, seed)

    def deletion(self, unit: int) -> WeightMaker:
        if self.strata is not None:
            return partial(self.strata.without, unit)
        return partial(weights_without, self.n_units, unit)

    def refits(self, plan: Plan, description: str, rows: pd.Index | None = None) -> Refits:
        names = self.estimate.index
        outcomes = [_checked(each, names) for each in self._run(plan, description, self.checkpoint)]
        values = np.full((len(plan), len(names)), np.nan)
        errors: Counter[str] = Counter()
        doubts: Counter[str] = Counter()
        for row, outcome in zip(values, outcomes, strict=True):
            if outcome.error is None:
                row[:] = outcome.value["estimates"].reindex(names)
                doubts.update(outcome.value["warnings"])
            else:
                errors[outcome.error.removeprefix("InputError: ")[:_MAX_REASON_LENGTH]] += 1
        reasons = [f"{count:,} with {error!r}" for error, count in errors.most_common()]
        warned = [f"{n:,} of {counted(len(plan), 'refit')}: {doubt}" for doubt, n in doubts.items()]
        return Refits(
            self.estimate,
            pd.DataFrame(values, rows, names),
            self.n_units,
            self.strata,
            reasons,
            self.doubts + warned,
            self.cpu_seconds,
        )

    def check_takes_fractions(self) -> None:
        """Refuse a function that fails on fractional weights, or rounds them to whole ones."""
        (outcome,) = self._run({_FULL: partial(_fractions, self.n_units)}, "Checking", None)
        if outcome.error is None and not _agree(outcome, self.estimate, 1e-13):
            return
        found = f"fails on them, with {outcome.error!r}" if outcome.error else "ignores fractions"
        raise InputError(
            f"With strata the jackknife gives fractional weights, and fit {found}. Let the weights "
            "multiply the units' log-likelihoods, or use bootstrap, whose weights are whole."
        )

    def _full_fit(self) -> tuple[pd.Series, list[str]]:
        """The estimates from all the data, and the fit's doubts about them."""
        (outcome,) = self._run(self.unweighted(_FULL), "Fitting", self.checkpoint)
        if outcome.error is not None:
            details = "" if outcome.error.startswith("InputError") else f"\n{outcome.traceback}"
            raise InputError(
                f"fit(weights, seed) failed on all the data, with {self.n_units:,} weights of 1, "
                f"so nothing was refitted. {outcome.error.removeprefix('InputError: ')}{details}"
            )
        doubts = [f"The fit of all the data: {doubt}" for doubt in outcome.value["warnings"]]
        return outcome.value["estimates"], doubts

    def _opened(self, path: PathLike, method: str) -> Checkpoint:
        fingerprint = getattr(self.fit, "fingerprint", None)
        run: dict[str, Any] = {"method": method, "n_units": self.n_units, "seed": self.seed}
        run["fingerprint"] = None if fingerprint is None else digest(str(fingerprint))
        if self.strata is not None:
            run["strata"] = digest(self.strata.of_unit.tolist())
        checkpoint = Checkpoint(path, run)
        if fingerprint is None and _FULL in checkpoint.records:
            self._check_same_fit(
                checkpoint, self.resample if method == "bootstrap" else self.deletion
            )
        return checkpoint

    def _check_same_fit(
        self, checkpoint: Checkpoint, weights_of: Callable[[int], WeightMaker]
    ) -> None:
        """Refuse a checkpoint whose stored fits this function does not reproduce.

        The full fit sees every unit. The weighted ones see the units' order, and how weights are
        used. `weights_of` gives the weights of a refit from its number.
        """
        numbers = sorted(int(name) for name in checkpoint.records if name.isdecimal())
        weighted = {str(number): weights_of(number) for number in numbers[:1] + numbers[-1:]}
        trial = {**self.unweighted(_FULL), **weighted}
        for name, outcome in zip(trial, self._run(trial, "Checking", None), strict=True):
            if not _agree(outcome, outcome_of(checkpoint.records[name]).value["estimates"]):
                found = f"fails with {outcome.error}" if outcome.error else "gives other estimates"
                raise checkpoint.refusal(
                    f"with the stored weights and seed, this function {found}. Either it or its "
                    "data have changed, or it is random and does not use its seed"
                )
        # The stored fits bring their own times.
        self.cpu_seconds = 0.0

    def _run(self, plan: Plan, description: str, checkpoint: Checkpoint | None) -> list[Outcome]:
        tasks = {
            name: partial(call_fit, self.fit, weights, seed_for(self.seed, "fit", name))
            for name, weights in plan.items()
        }
        outcomes = run_tasks(tasks, description, self.executor, checkpoint)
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


def _agree(now: Outcome, before: pd.Series, within: float = _SAME_TO_WITHIN) -> bool:
    return _checked(now, before.index).error is None and np.allclose(
        now.value["estimates"].reindex(before.index), before, rtol=within, atol=0
    )
