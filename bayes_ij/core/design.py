"""The sampling design: which observations form a unit, and how units were sampled."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bayes_ij.errors import InputError, counted, listing

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]


@dataclass(frozen=True)
class Design:
    """Observations grouped into units, and units into strata.

    `unit_of` is None when each observation is a unit. Frequency weights are then the units'
    `copies`; inside clusters they are the observations' `multiplier` instead.
    """

    labels: pd.Index
    unit_of: Ints | None = None
    multiplier: Floats | None = None
    copies: Floats | None = None
    stratum_of: Ints | None = None
    stratum_labels: Any = None

    @cached_property
    def weights(self) -> Floats:
        """How many sampled units each label stands for."""
        return np.broadcast_to(1.0, len(self.labels)) if self.copies is None else self.copies

    @cached_property
    def strata(self) -> Ints:
        """The stratum of each unit."""
        if self.stratum_of is None:
            return np.broadcast_to(np.intp(0), len(self.labels))
        return self.stratum_of

    @cached_property
    def stratum_sizes(self) -> Floats:
        return np.bincount(self.strata, self.weights).astype(np.float64)

    @cached_property
    def centring(self) -> Floats:
        """A unit's weight in its stratum's mean. A stratum of one unit is not centred."""
        return np.where(self.stratum_sizes > 1, 1 / np.maximum(self.stratum_sizes, 1), 0.0)

    @property
    def n_units(self) -> int:
        return round(self.stratum_sizes.sum())

    def refuse_strata(self, lonely: NDArray[np.bool_], other_fix: str = "") -> None:
        if lonely.any():
            raise InputError(
                "A stratum of one unit gives no estimate of its variance. Merge each of these "
                f"strata with a similar one{other_fix}: {listing(self.stratum_labels[lonely])}."
            )

    def sum_to_units(self, values: Floats) -> Floats:
        """Sum rows, one for each observation, into one for each unit."""
        if self.unit_of is None:
            return values
        if self.multiplier is not None:
            values = values * self.multiplier[:, None]
        return sum_by_group(values, self.unit_of, len(self.labels))

    def centred(self, scores: Floats) -> Floats:
        """(unit, quantity) scores less the mean of their stratum."""
        if self.stratum_of is None:
            return scores - self.weights @ scores / self.n_units
        totals = sum_by_group(scores * self.weights[:, None], self.strata, len(self.stratum_sizes))
        return scores - (totals * self.centring[:, None])[self.strata]


def as_run(units: Ints) -> slice | Ints:
    """Units as a slice if they are consecutive, which indexes without a copy."""
    is_run = units[-1] - units[0] == len(units) - 1 and (units[1:] > units[:-1]).all()
    return slice(units[0], units[-1] + 1) if is_run else units


def slices(stop: int, step: int, start: int = 0) -> list[slice]:
    """The positions from `start` to `stop`, in runs of `step` but of at least one."""
    step = max(step, 1)
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


def sum_by_group(values: Floats, group: Ints, n_groups: int) -> Floats:
    """Sum the rows of `values` within each group."""
    totals = np.zeros((n_groups, *values.shape[1:]))
    np.add.at(totals, group, values)
    return totals


def make_design(
    observations: pd.Index | int,
    cluster: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    freq_weights: ArrayLike | None = None,
    option: str = "cluster",
    nest: bool = False,
) -> Design:
    """Check a design given as one label or weight for each observation. Clusters are sorted."""
    labels = pd.RangeIndex(observations) if isinstance(observations, int) else observations
    counts = None if freq_weights is None else _counts(freq_weights, labels)
    design = Design(labels, copies=counts)
    if strata is not None:
        stratum_of, stratum_labels = _codes(strata, "strata", labels)
        design = replace(design, stratum_of=stratum_of, stratum_labels=stratum_labels)
    if cluster is not None:
        design = _in_clusters(design, *_codes(cluster, option, labels), nest)
    if design.n_units < 2:
        fix = (
            "Give a pointwise log-likelihood, with one value for each independent observation."
            if cluster is None
            else f"Give as {option} a variable that takes several values."
        )
        raise InputError(
            f"The data hold only {'one unit' if design.n_units else '0 units'}, and a standard "
            f"error comes from how units differ: it needs at least 2. {fix}"
        )
    return design


def one_each(values: Any, name: str, observations: pd.Index) -> pd.Series:
    if isinstance(values, list) and values and all(isinstance(v, tuple) for v in values):
        values = pd.Series(values)
    if not isinstance(values, pd.Series | pd.Index | pd.Categorical):
        values = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
        if values.ndim != 1:
            raise InputError(
                f"{name} has the shape {values.shape}. Give a one-dimensional array with one "
                f"value for each of the {counted(len(observations), 'observation')}."
            )
    if len(values) != len(observations):
        raise InputError(
            f"{name} has the wrong length: {counted(len(values), 'value')} for "
            f"{counted(len(observations), 'observation')}. Give one for each, in the order of "
            "the data that were fitted, leaving out any rows that the fit dropped."
        )
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    return pd.Series(values).infer_objects()


def _codes(values: Any, name: str, observations: pd.Index) -> tuple[Ints, pd.Index]:
    series = one_each(values, name, observations)
    try:
        codes, labels = pd.factorize(series, sort=True)
    except TypeError:
        codes, labels = pd.factorize(series.map(str, na_action="ignore"), sort=True)
    labels = pd.Index(labels.tolist(), tupleize_cols=False)
    texts = () if labels.dtype.kind in "iufmM" else labels
    blank = [code for code, label in enumerate(texts) if not str(label).strip()]
    missing = np.isin(codes, [-1, *blank])
    if missing.any():
        raise InputError(
            f"{name} labels are missing for {counted(int(missing.sum()), 'observation')}: "
            f"{listing(observations[missing])}. Give every observation a label."
        )
    return codes.astype(np.intp), labels


def numbers_of(values: Any, name: str, observations: pd.Index, least: float = 0) -> Floats:
    """A finite number for each observation."""
    series = pd.to_numeric(one_each(values, name, observations), errors="coerce")
    numbers = series.to_numpy(np.float64, na_value=np.nan)
    wrong = ~np.isfinite(numbers) | (numbers < least)
    if wrong.any():
        kind = "numbers from 0 up" if least == 0 else "numbers"
        raise InputError(
            f"{name} must be {kind}, and is not for these observations: "
            f"{listing(observations[wrong])}. Correct them, or leave those rows out of the fit."
        )
    return np.asarray(numbers)


def _counts(values: Any, observations: pd.Index) -> Floats:
    series = one_each(values, "freq_weights", observations)
    counts = pd.to_numeric(series, errors="coerce").to_numpy(np.float64, na_value=np.nan, copy=True)
    wrong = ~np.isfinite(counts) | (counts < 0) | (counts != np.round(counts))
    if wrong.any():
        raise InputError(
            "freq_weights count identical observations, so each must be a whole number from 0 "
            f"up; those of these observations are not: {listing(observations[wrong])}. Survey "
            "weights belong in the model's log-likelihood, and are named here as base_weights."
        )
    return counts


def _in_clusters(rows: Design, unit_of: Ints, units: pd.Index, nest: bool) -> Design:
    """From the design in which each observation is a unit."""
    stratum_of = None
    if rows.stratum_of is not None:
        if nest:
            unit_of, pairs = pd.factorize(rows.stratum_of * len(units) + unit_of, sort=True)
            places = zip(*np.divmod(pairs, len(units)), strict=True)
            units = pd.Index([f"{rows.stratum_labels[h]}, {units[unit]}" for h, unit in places])
        stratum_of = np.empty(len(units), dtype=np.intp)
        stratum_of[unit_of] = rows.stratum_of
        split = np.unique(unit_of[stratum_of[unit_of] != rows.stratum_of])
        if split.size:
            raise InputError(
                f"These clusters lie in more than one stratum: {listing(units[split])}. If cluster "
                "labels restart in each stratum, give nest=True / --nest."
            )
    # A cluster whose observations all have the count zero is not in the data.
    present = np.bincount(unit_of, rows.copies) > 0
    copies = None if present.all() else present.astype(np.float64)
    return Design(units, unit_of, rows.copies, copies, stratum_of, rows.stratum_labels)
