"""A series of refits of a `fit(weights, seed)`: running them, and reading what each returns."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats, Ints
from bayes_ij.errors import InputError, counted, listing
from bayes_ij.language.names import Variable, label_texts
from bayes_ij.refit.checkpoint import Checkpoint, digest
from bayes_ij.refit.loop import Outcome, as_executor, outcome_of, run_tasks, seed_for
from bayes_ij.refit.weights import (
    Weights,
    checked_strata,
    resample_weights,
    resample_within,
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


def _call_fit(fit: FitFunction, weights: WeightMaker, seed: int) -> dict[str, Any]:
    """One task. The weights are made where it runs, which saves sending them."""
    returned = fit(weights(), seed)
    doubts = getattr(returned, "attrs", {}).get("warnings", ())
    doubts = [doubts] if isinstance(doubts, str) else list(map(str, doubts))
    return {"estimates": _named_estimates(returned), "warnings": doubts}


def _named_estimates(returned: Any) -> pd.Series:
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
    strata: Ints | None = None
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
        self.method, self.fit, self.n_units, self.seed = method, fit, n_units, seed
        self.executor = as_executor(executor)
        units = getattr(fit, "units", None)
        self.units = units if isinstance(units, pd.Index) else pd.RangeIndex(n_units)
        self.strata = checked_strata(strata, self.units, getattr(fit, "unit_of_row", None))
        self.checkpoint = None if checkpoint is None else self._opened(checkpoint)
        (self.full,) = self._run(self.unweighted(_FULL), "Fitting", self.checkpoint)
        if self.full.error is not None:
            reason = self.full.error.removeprefix("InputError: ")
            details = "" if self.full.error.startswith("InputError") else f"\n{self.full.traceback}"
            raise InputError(
                f"fit(weights, seed) failed on all the data, with {n_units:,} weights of 1, so "
                f"nothing was refitted. {reason}{details}"
            )
        self.estimate: pd.Series = self.full.value["estimates"]

    def unweighted(self, *names: str) -> Plan:
        return dict.fromkeys(names, partial(np.full, self.n_units, np.int64(1)))

    def numbered(self, numbers: Iterable[int]) -> Plan:
        """The bootstrap's resamples of these numbers, or the jackknife's deletions of units."""
        return {str(number): self._weights(number) for number in numbers}

    def refits(self, plan: Plan, description: str, rows: pd.Index | None = None) -> Refits:
        names, outcomes = self.estimate.index, self._run(plan, description, self.checkpoint)
        values = np.full((len(plan), len(names)), np.nan)
        errors: Counter[str] = Counter()
        warned: Counter[str] = Counter()
        for row, outcome in zip(values, outcomes, strict=True):
            failure = _failure(outcome, names)
            if failure is not None:
                errors[failure] += 1
            else:
                row[:] = outcome.value["estimates"].reindex(names)
                warned.update(outcome.value["warnings"])
        reasons = [f"{count:,} with {error!r}" for error, count in errors.most_common()]
        doubts = [f"The fit of all the data: {doubt}" for doubt in self.full.value["warnings"]]
        doubts += [f"{n:,} of {counted(len(plan), 'refit')}: {text}" for text, n in warned.items()]
        table = pd.DataFrame(values, rows, names)
        seconds = self.full.seconds + sum(outcome.seconds for outcome in outcomes)
        return Refits(self.estimate, table, self.n_units, self.strata, reasons, doubts, seconds)

    def check_takes_fractions(self) -> None:
        """Refuse a function that fails on fractional weights, or rounds them to whole ones."""
        # These all round to 1.
        near_one = np.random.default_rng(0).uniform(1, 1.49, self.n_units)
        (outcome,) = self._run({_FULL: partial(np.copy, near_one)}, "Checking", None)
        if outcome.error is None and not _agree(outcome, self.estimate, 1e-13):
            return
        found = f"fails on them, with {outcome.error!r}" if outcome.error else "ignores fractions"
        raise InputError(
            f"With strata the jackknife gives fractional weights, and fit {found}. Let the weights "
            "multiply the units' log-likelihoods, or use bootstrap, whose weights are whole."
        )

    def _weights(self, number: int) -> WeightMaker:
        if self.method == "jackknife":
            return partial(weights_without, self.n_units, number, self.strata)
        seed = seed_for(self.seed, "weights", number)
        if self.strata is None:
            return partial(resample_weights, self.n_units, seed)
        return partial(resample_within, self.strata, seed)

    def _opened(self, path: PathLike) -> Checkpoint:
        fingerprint = getattr(self.fit, "fingerprint", None)
        run: dict[str, Any] = {"method": self.method, "n_units": self.n_units, "seed": self.seed}
        run["fingerprint"] = None if fingerprint is None else digest(str(fingerprint))
        if self.strata is not None:
            run["strata"] = digest(self.strata.tolist())
        checkpoint = Checkpoint(path, run)
        if fingerprint is None and _FULL in checkpoint.records:
            self._check_same_fit(checkpoint)
        return checkpoint

    def _check_same_fit(self, checkpoint: Checkpoint) -> None:
        """Refuse a checkpoint whose stored fits this function does not reproduce.

        The full fit sees every unit. The weighted ones see the units' order, and how weights are
        used.
        """
        numbers = sorted(int(name) for name in checkpoint.records if name.isdecimal())
        trial = {**self.unweighted(_FULL), **self.numbered(numbers[:1] + numbers[-1:])}
        for name, outcome in zip(trial, self._run(trial, "Checking", None), strict=True):
            if not _agree(outcome, outcome_of(checkpoint.records[name]).value["estimates"]):
                found = f"fails with {outcome.error}" if outcome.error else "gives other estimates"
                raise checkpoint.refusal(
                    f"with the stored weights and seed, this function {found}. Either it or its "
                    "data have changed, or it is random and does not use its seed"
                )

    def _run(self, plan: Plan, description: str, checkpoint: Checkpoint | None) -> list[Outcome]:
        tasks = {
            name: partial(_call_fit, self.fit, weights, seed_for(self.seed, "fit", name))
            for name, weights in plan.items()
        }
        return list(run_tasks(tasks, description, self.executor, checkpoint).values())


def _failure(outcome: Outcome, names: pd.Index) -> str | None:
    """Why a refit gives no estimates of these names, if it does not."""
    if outcome.error is not None:
        return outcome.error.removeprefix("InputError: ")[:_MAX_REASON_LENGTH]
    found = outcome.value["estimates"].index
    is_same = found.equals(names) or (len(found) == len(names) and found.isin(names).all())
    return None if is_same else "It returned other quantities than for all the data."


def _agree(now: Outcome, before: pd.Series, within: float = _SAME_TO_WITHIN) -> bool:
    return _failure(now, before.index) is None and np.allclose(
        now.value["estimates"].reindex(before.index), before, rtol=within, atol=0
    )
