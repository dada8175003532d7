"""Running the kernel over a log-likelihood: once for every variance, again only when asked."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain, zip_longest
from typing import Any

import numpy as np

from bayes_ij.core.design import Design, Floats, Ints
from bayes_ij.core.jackknife import Jackknife, LeaveOut
from bayes_ij.core.kernel import Projection
from bayes_ij.core.monte_carlo import debiased_and_left_out
from bayes_ij.core.reduction import Accumulator, Loud, OwnScores, Reduction, Sums, screen
from bayes_ij.core.robust import MAX_QUIET_LEVERAGE, Correction, correction
from bayes_ij.core.sensitivity import Sensitivity, Slabs
from bayes_ij.core.units import Job, Spread, Tile, Tiled, map_jobs
from bayes_ij.core.variance import Variance

# A second pass keeps what it read if that fits in this size, so that there is no third.
REPLAY_KEEP_BYTES = 512 * 2**20


class NotFiniteError(ArithmeticError):
    """The log-likelihood holds a NaN or an infinity, or its products overflow."""


@dataclass(frozen=True)
class LeftOut:
    """The jackknife's shifts, with each unit's Pareto k and whether it was extrapolated.

    k is NaN for a unit that moves the posterior too little to need importance sampling.
    """

    sensitivity: Sensitivity
    pareto_k: Floats
    extrapolated: Floats


@dataclass(frozen=True)
class Passed:
    ij: Sensitivity
    # One for each way; and each overlap's variance, laid out as theirs are.
    corrections: tuple[Correction, ...]
    overlaps: tuple[Floats, ...]
    left_out: LeftOut | None
    # At each draw: the sum over all observations, less a constant.
    log_lik: Floats
    posterior_variance: Floats


@dataclass(frozen=True)
class _Shifts:
    """The work on one tile, where the jackknife is wanted with the IJ."""

    ij: Reduction
    leave_out: LeaveOut
    reduce: Reduction
    # Whether quiet units may take the IJ's shifts.
    is_linear: bool

    def __call__(self, tile: Tile) -> tuple[Sums, tuple[Sums, Floats, Floats] | None]:
        """The IJ's sums; and those of the shifts, with the Pareto k and what was extrapolated."""
        ij = self.ij(tile)
        if not ij.is_finite:
            return ij, None
        if not (ij.loud and self.is_linear):
            weights, pareto_k, extrapolated = self.leave_out(tile)
            return ij, (self.reduce(weights), pareto_k, extrapolated)
        columns = ij.loud.columns
        chosen, reduce = tile[:, columns], self.reduce.only(columns)
        pareto_k, extrapolated = np.full(tile.shape[1], np.nan), np.zeros(tile.shape[1])
        weights, pareto_k[columns], extrapolated[columns] = self.leave_out(chosen)
        slope = _quiet_slope(chosen, weights, ij.loud)
        shifts = _mixed(ij, reduce(chosen), reduce(weights), columns, slope)
        return ij, (shifts, pareto_k, extrapolated)

    def values(self, tile: Tile) -> Tile:
        """Those whose covariances with the quantities are the shifts, for a second pass."""
        loud = screen(tile) if self.is_linear and self.ij.screens else None
        if not loud:
            return self.leave_out(tile)[0]
        chosen = tile[:, loud.columns]
        weights = self.leave_out(chosen)[0]
        values = np.multiply(tile, _quiet_slope(chosen, weights, loud), dtype=np.float64)
        values[:, loud.columns] = weights
        return values


def _quiet_slope(log_lik: Tile, weights: Floats, loud: Loud) -> float:
    """Of a quiet unit's weights in its log-likelihood: -1, but for leverage and smoothing."""
    probes = log_lik[:, loud.probes].astype(np.float64)
    probes -= probes.mean(axis=0)
    squares = (probes * probes).sum(axis=0)
    products = (probes * weights[:, loud.probes]).sum(axis=0)
    return float(np.median(products[squares > 0] / squares[squares > 0])) if squares.any() else -1.0


def _mixed(ij: Sums, loud_ij: Sums, loud_shifts: Sums, columns: Ints, slope: float) -> Sums:
    """The shifts of a tile whose quiet units move a mean by `slope` times their score."""
    shifts = copy(ij)
    shifts.scores = slope * ij.scores
    shifts.scores[columns] = loud_shifts.scores
    if ij.contributions is not None:
        shifts.contributions = slope * ij.contributions
        shifts.contributions[:, :, columns] = loud_shifts.contributions
    shifts.products = slope**2 * (ij.products - loud_ij.products) + loud_shifts.products
    shifts.totals = slope * (ij.totals - loud_ij.totals) + loud_shifts.totals
    return shifts


class _WithJackknife:
    """Takes the place of the one term's `Accumulator`, and adds up the shifts beside it."""

    def __init__(self, ij: Accumulator, jackknife: Jackknife, own: OwnScores | None) -> None:
        self.ij, self.jackknife, design = ij, jackknife, ij.design
        # Without a unit, a mean moves the other way, and the other units' weights grow.
        dropped = _by_unit(own, design, -design.n_units / (design.n_units - 1))
        self.shifts = Accumulator(ij.projection, replace(ij.term, power=-1), dropped)
        self.is_linear = ij.is_uniform and ij.log_prior is None and not ij.own
        self.pareto_k, self.extrapolated = np.zeros((2, len(design.labels)))

    def job(self) -> Job[Any]:
        return replace(self.ij.job(), make_task=self.task)

    def task(self, units: Ints) -> _Shifts:
        ij, shifts = self.ij.task(units), self.shifts.task(units)
        return _Shifts(ij, self.jackknife.task(units), shifts, self.is_linear)

    def add(self, units: Ints, found: Any) -> None:
        ij, left_out = found
        self.ij.add(units, ij)
        if left_out:
            shifts, self.pareto_k[units], self.extrapolated[units] = left_out
            self.shifts.add(units, shifts)

    def left_out(self, source: Tiled, seed: int, spread: Spread) -> LeftOut:
        shifts = self.shifts
        slabs = _Slabs([shifts.finish(source, self.task)], shifts.contribution_bytes)
        variance, products = Variance((shifts.term,)), shifts.signed_products(spread)
        blocks = shifts.projection.blocks
        found = Sensitivity(variance, blocks, seed, (shifts.scores,), products, slabs)
        return LeftOut(found, self.pareto_k, self.extrapolated)


def run_pass(
    source: Tiled,
    variance: Variance,
    projection: Projection,
    seed: int,
    log_priors: Sequence[Floats | None] = (),
    jackknife: Jackknife | None = None,
    spread: Spread = map,
    own: OwnScores | None = None,
    controls: Sequence[OwnScores] = (),
    screening: bool = True,
) -> Passed:
    """The IJ, its corrections, and the jackknife if it is wanted, from one visit to each tile.

    `log_priors` are (draw, unit), by term. The jackknife does not use them: without a cluster's
    observations, its effects follow their prior and integrate out exactly. `own` is by
    observation, and `controls` are by term.
    """
    sums = []
    for term, prior, control in zip_longest(variance.terms, log_priors, controls):
        added = _by_unit(own, term.design) + ([control] if control else [])
        robust = not term.is_overlap
        sums.append(Accumulator(projection, term, added, prior, robust, screening))
    both = _WithJackknife(sums[0], jackknife, own) if jackknife else None
    takers: Sequence[Accumulator | _WithJackknife] = [both] if both else sums
    for job, units, found in map_jobs(source, [each.job() for each in takers], spread):
        takers[job].add(units, found)
        # With many quantities it is large, and would last through the next tile.
        del found
    if not all(each.is_finite for each in sums):
        raise NotFiniteError
    log_lik = sums[0].log_lik
    if sums[0].log_prior is not None:
        log_lik = log_lik - sums[0].log_prior @ np.array(sums[0].design.weights)
    once_more = partial(
        run_pass, source, variance, projection, seed, log_priors, jackknife, spread, own, controls
    )
    if both and both.jackknife.add_surrogate(log_lik, both.pareto_k):
        return once_more(screening)

    products = [each.signed_products(spread) for each in sums]
    n_ways = len(variance.ways)
    corrections = tuple(map(partial(correction, spread=spread), sums[:n_ways], products))
    overlaps = tuple(debiased_and_left_out(k, projection.blocks.shares) for k in products[n_ways:])
    # Var(l_n) understates leverage where the model's scale is far too large.
    if any(each.shares.quiet_leverage.max() > MAX_QUIET_LEVERAGE for each in corrections):
        return once_more(screening=False)
    terms = [each.finish(source, each.task) for each in sums]
    slabs = _Slabs(terms, sum(each.contribution_bytes for each in sums))
    scores = tuple(each.scores for each in sums)
    ij = Sensitivity(variance, projection.blocks, seed, scores, reduce(np.add, products), slabs)
    left_out = both.left_out(source, seed, spread) if both else None
    return Passed(ij, corrections, overlaps, left_out, log_lik, projection.variances)


def _by_unit(own: OwnScores | None, design: Design, factor: float = 1.0) -> list[OwnScores]:
    return [OwnScores(own.quantities, factor * design.sum_to_units(own.values))] if own else []


@dataclass
class _Slabs:
    """The slabs of all terms, with their size in bytes."""

    terms: list[Slabs]
    size: int
    kept: list[tuple[int, Floats]] | None = None

    def __call__(self) -> Iterable[tuple[int, Floats]]:
        slabs = chain.from_iterable(term() for term in self.terms)
        if self.kept is None and self.size <= REPLAY_KEEP_BYTES:
            self.kept = list(slabs)
        return slabs if self.kept is None else self.kept
