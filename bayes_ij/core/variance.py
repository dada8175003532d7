"""How units' scores combine into a variance: a signed sum of squares of linear maps of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Design, Floats, make_design, one_each
from bayes_ij.core.periods import TimeWeights, as_periods, calendar
from bayes_ij.core.plan import Plan
from bayes_ij.errors import InputError, counted

_SHORT_PANEL = 50


@dataclass(frozen=True)
class Term:
    """sign * sum_h (n_h / (n_h - 1)) ** power * sum_n (c_n - mean_h c)^2, over a design's units.

    `power` is 1 for the IJ, -1 for the jackknife, and 0 for no small-sample factor.
    """

    design: Design
    power: int = 1
    sign: int = 1
    # Where the units are periods: how neighbours' centred scores are combined before squaring.
    time: TimeWeights | None = None

    @property
    def factors(self) -> Floats:
        """The small-sample factor of each stratum."""
        return (self.design.stratum_sizes / (self.design.stratum_sizes - 1)) ** self.power

    @property
    def df(self) -> float:
        if self.time:
            return self.time.df
        return self.design.n_units - len(self.design.stratum_sizes)

    def scale(self) -> Floats:
        """Each unit's factor in `residuals`."""
        design = self.design
        if design.copies is None and design.stratum_of is None:
            return np.broadcast_to(np.sqrt(self.factors), len(design.labels))
        return np.sqrt(design.weights * self.factors[design.strata])

    def residuals(self, scores: Floats) -> Floats:
        """The matrix R whose R'R is this term without its sign, from (unit, quantity) scores."""
        centred = self.design.centred(scores)
        if self.time:
            return self.time(centred.T, self.factors[0]).T
        centred *= self.scale()[:, None]
        return centred

    def diagonal(self, scores: Floats) -> Floats:
        residuals = self.residuals(scores)
        return self.sign * np.einsum("np,np->p", residuals, residuals)

    def matrix(self, scores: Floats) -> Floats:
        residuals = self.residuals(scores)
        return self.sign * (residuals.T @ residuals)


@dataclass(frozen=True)
class Variance:
    """A sum of terms. Each takes the scores of its own units, and the last has the finest."""

    terms: tuple[Term, ...]
    # What was chosen on the user's behalf, and doubts about the design.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def design(self) -> Design:
        return self.terms[-1].design

    @property
    def time(self) -> TimeWeights | None:
        return self.terms[0].time

    @property
    def df(self) -> float:
        return min(term.df for term in self.terms)

    def diagonal(self, scores: Sequence[Floats]) -> Floats:
        return np.sum(list(map(Term.diagonal, self.terms, scores)), axis=0)

    def matrix(self, scores: Sequence[Floats]) -> Floats:
        return np.sum(list(map(Term.matrix, self.terms, scores)), axis=0)


def make_variance(observations: pd.Index | int, plan: Plan, power: int = 1) -> Variance:
    """The terms for a plan that has been read, so that it holds each observation's values."""
    labels = pd.RangeIndex(observations) if isinstance(observations, int) else observations
    clusters, freq_weights = plan.cluster or [], plan.freq_weights
    _check_combination(len(clusters), plan.strata is not None, plan.time is not None, plan.lags)
    if plan.time is not None:
        return _over_time(labels, plan.time, plan.lags, freq_weights, power)
    designs = [make_design(labels, each, plan.strata, freq_weights) for each in clusters or [None]]
    if len(designs) == 1:
        return Variance((Term(designs[0], power),))
    return _two_way(labels, designs, freq_weights, power)


def _check_combination(n_clusters: int, strata: bool, time: bool, lags: Any) -> None:
    refusals = {
        f"cluster is given {n_clusters} times, and at most two ways of clustering can be combined. "
        "Leave out one that lies inside another, or matters least.": n_clusters > 2,
        "lags needs time= / --time, the period of each observation.": lags is not None and not time,
        "time cannot be combined with cluster or groups. It already allows any correlation within "
        "a period, and between periods that are near. For lasting effects of firms in a short "
        "panel, give the firm and the period as two clusters instead.": time and n_clusters,
        "strata cannot be combined with time or with two ways of clustering. Leave strata out: "
        "the errors then err on the safe side.": strata and (time or n_clusters > 1),
    }
    for message, applies in refusals.items():
        if applies:
            raise InputError(message)
    if lags is not None and (isinstance(lags, bool) or not isinstance(lags, Integral) or lags < 0):
        raise InputError(f"lags is {lags!r}. Give a whole number from 0 up.")


def _two_way(labels: pd.Index, designs: list[Design], freq_weights: Any, power: int) -> Variance:
    """Cameron, Gelbach and Miller (2011): V_a + V_b - V_cells."""
    a, b = (np.asarray(design.unit_of) for design in designs)
    width = len(designs[1].labels)
    cells = make_design(labels, a * width + b, freq_weights=freq_weights)
    for inner, outer in (designs, designs[::-1]):
        if len(cells.labels) == len(inner.labels):
            note = (
                f"Each of the {len(inner.labels):,} clusters of one kind lies inside one of the "
                f"{len(outer.labels):,} of the other, so only those {len(outer.labels):,} count."
            )
            return Variance((Term(outer, power),), (note,))
    if len(cells.labels) == len(labels) and freq_weights is None:
        cells = Design(labels)
    else:
        in_a, in_b = np.divmod(cells.labels.to_numpy(), width)
        first, second = (np.array([f"{x}" for x in each.labels], object) for each in designs)
        cells = replace(cells, labels=pd.Index((first + ", ")[in_a] + second[in_b]))
    return Variance((*(Term(design, power) for design in designs), Term(cells, power, sign=-1)))


def _over_time(
    labels: pd.Index, time: Any, lags: int | None, freq_weights: Any, power: int
) -> Variance:
    periods = as_periods(one_each(time, "time", labels).reset_index(drop=True))
    design = make_design(labels, periods, freq_weights=freq_weights, option="time")
    if design.copies is not None:
        raise InputError("Some periods have only freq_weights of zero. Leave their rows out.")
    if len(design.labels) == len(labels) and freq_weights is None:
        design = Design(design.labels[np.asarray(design.unit_of)])
    position, step = calendar(design.labels)
    weights = TimeWeights(position, None if lags is None else int(lags))
    if lags is not None and lags >= weights.span:
        raise InputError(
            f"lags is {lags}, and the data span only {counted(weights.span, 'period')}. Give "
            "fewer, or leave lags out for cosine weights."
        )
    notes, warnings = [], []
    if design.unit_of is not None and len(position) < _SHORT_PANEL:
        notes.append(
            "time does not allow for effects that last, such as a firm's, unless the model has "
            "them. In a short panel, give the firm and the period as two clusters."
        )
    if gaps := weights.span - len(position):
        text = f"time has steps of {step}, and {gaps:,} of its {weights.span:,} periods are gaps."
        if lags and gaps > len(position):
            warnings.append(
                f"{text} lags counts those steps, so few periods may be within its reach. Round "
                "or number the periods, or leave lags out."
            )
        else:
            notes.append(text)
    return Variance((Term(design, power, time=weights),), tuple(notes), tuple(warnings))


def ways_of_clustering(cluster: Any, shape: tuple[int, ...], size: int) -> list[Any]:
    """One entry for each way. A list with an entry for each of the `size` observations is one."""
    if cluster is None:
        return []
    is_table = isinstance(cluster, pd.DataFrame | np.ndarray) and cluster.shape != shape
    if is_table and cluster.shape in [(size, ways) for ways in range(2, 5)]:
        return (
            [column for _, column in cluster.items()] if hasattr(cluster, "items") else [*cluster.T]
        )
    is_short = isinstance(cluster, list | tuple) and 0 < len(cluster) < min(size, 5)
    if is_short and all(isinstance(each, str) or np.size(each) > 1 for each in cluster):
        return list(cluster)
    return [cluster]


def described(variance: Variance, names: Sequence[str | None] = ()) -> str:
    """The units in words, as in "50 clusters of firm by 10 clusters of year"."""
    parts = []
    for term, name in zip(variance.terms[:2], [*names, None, None], strict=False):
        noun = "period" if term.time else "unit" if term.design.unit_of is None else "cluster"
        parts.append(counted(term.design.n_units, noun) + (f" of {name}" if name else ""))
    if (time := variance.time) is None:
        return " by ".join(parts)
    if time.lags is None:
        return f"{parts[0]} ({counted(time.n_cosines, 'cosine weight')})"
    return f"{parts[0]} (Newey-West, {counted(time.lags, 'lag')})"
