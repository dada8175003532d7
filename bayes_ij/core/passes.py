"""Running the kernel over a log-likelihood: once for every variance, again only when asked."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from bayes_ij.core.design import Design, Floats, Ints, as_run
from bayes_ij.core.jackknife import Jackknife, LeaveOut
from bayes_ij.core.kernel import Projection
from bayes_ij.core.reduction import (
    Accumulator,
    Loud,
    OwnScores,
    Partial,
    Reduction,
    SecondMoments,
    screen,
)
from bayes_ij.core.robust import MAX_QUIET_LEVERAGE, Correction, correction
from bayes_ij.core.sensitivity import Sensitivity
from bayes_ij.core.units import Job, MakeTask, Spread, Task, Tile, Tiled, map_jobs, map_units
from bayes_ij.core.variance import Variance
from bayes_ij.errors import InputError

# A second pass keeps what it read if that fits in this size, so that there is no third.
REPLAY_KEEP_BYTES = 512 * 2**20
# Smaller fits take too little time for a screen to be worth its 0.1%.
SCREEN_FROM_UNITS = 5000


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
    # One for each term.
    corrections: tuple[Correction, ...]
    left_out: LeftOut | None
    # At each draw: the sum over all observations, less a constant.
    log_lik: Floats
    posterior_variance: Floats


@dataclass(frozen=True)
class _Work:
    """All that is done with one tile of one term's units."""

    reduce: Reduction
    log_prior: Floats | None
    robust: bool
    screens: bool
    # For the jackknife, with whether quiet units may take the IJ's shifts.
    shifts: tuple[LeaveOut, Reduction, bool] | None

    def with_prior(self, tile: Tile) -> Tile:
        return tile if self.log_prior is None else tile + self.log_prior

    def __call__(self, tile: Tile) -> tuple[Partial, tuple[Partial, Floats, Floats] | None]:
        values = self.with_prior(tile)
        loud = screen(values) if self.screens else None
        first = self.reduce.screened(values, loud) if loud else self.reduce(values, self.robust)
        if self.shifts is None or not np.isfinite(first.products).all():
            return first, None
        leave_out, reduce, linear = self.shifts
        if not (loud and linear):
            weights = leave_out(tile)
            return first, (reduce(weights.values), weights.pareto_k, weights.extrapolated)
        chosen, reduce = tile[:, loud.columns], reduce.only(loud.columns)
        weights = leave_out(chosen)
        pareto_k, extrapolated = np.full(tile.shape[1], np.nan), np.zeros(tile.shape[1])
        pareto_k[loud.columns], extrapolated[loud.columns] = weights.pareto_k, weights.extrapolated
        slope = _quiet_slope(chosen, weights.values, loud)
        shifts = _mixed(first, reduce(chosen), reduce(weights.values), loud, slope)
        return first, (shifts, pareto_k, extrapolated)

    def reweighted(self, tile: Tile) -> Tile:
        """The values whose covariances are the shifts, for a second pass."""
        assert self.shifts is not None
        leave_out, _, linear = self.shifts
        if not (linear and self.screens and (loud := screen(tile))):
            return leave_out(tile).values
        chosen = tile[:, loud.columns]
        weights = leave_out(chosen).values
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


def _mixed(
    ij: Partial, loud_ij: Partial, loud_shifts: Partial, loud: Loud, slope: float
) -> Partial:
    """The shifts of a tile whose quiet units move a mean by `slope` times their score."""
    scores, kept = slope * ij.scores, None if ij.contributions is None else slope * ij.contributions
    scores[:, loud.columns] = loud_shifts.scores
    if kept is not None:
        kept[:, :, loud.columns] = loud_shifts.contributions
    products = slope**2 * (ij.products - loud_ij.products) + loud_shifts.products
    totals = slope * (ij.totals - loud_ij.totals) + loud_shifts.totals
    return Partial(scores, products, ij.strata, totals, kept, ij.log_lik, None)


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
    sums = [
        Accumulator(projection, term, [*_by_unit(own, term.design), *controls[at : at + 1]])
        for at, term in enumerate(variance.terms)
    ]
    priors = [*log_priors, *[None] * (len(sums) - len(log_priors))]
    shifts = None
    if jackknife:
        design = variance.design
        # Without a unit, a mean moves the other way, and the other units' weights grow.
        dropped = _by_unit(own, design, -design.n_units / (design.n_units - 1))
        shifts = Accumulator(projection, replace(variance.terms[0], power=-1), dropped)
    pareto_k, extrapolated = np.zeros((2, len(variance.design.labels) if jackknife else 0))
    makers = [
        partial(_work, each, prior, screening, jackknife, shifts)
        for each, prior in zip(sums, priors, strict=True)
    ]
    jobs = list(map(_job, sums, priors, makers))
    for job, units, (first, second) in map_jobs(source, jobs, spread):
        sums[job].add(units, first)
        if shifts and second:
            shifts.add(units, second[0])
            pareto_k[units], extrapolated[units] = second[1:]
        # With many quantities they are large, and would last through the next tile.
        del first, second
    if not all(each.is_finite for each in sums):
        raise NotFiniteError
    log_lik = sums[0].log_lik - (
        0.0 if priors[0] is None else priors[0] @ np.array(sums[0].design.weights)
    )
    once_more = partial(
        run_pass, source, variance, projection, seed, priors, jackknife, spread, own, controls
    )
    if jackknife and jackknife.add_surrogate(log_lik, pareto_k):
        return once_more(screening)

    products = [each.products(spread) for each in sums]
    corrections = tuple(map(partial(correction, spread=spread), sums, products))
    # Var(l_n) understates leverage where the model's scale is far too large.
    if any(each.shares.quiet_leverage.max() > MAX_QUIET_LEVERAGE for each in corrections):
        return once_more(screening=False)
    for each in sums:
        each.second = SecondMoments()
    again = [partial(_bound, _Work.with_prior, make) for make in makers]
    ij = _finished(variance, sums, products, source, again, seed)
    left_out = None
    if shifts:
        again = [partial(_bound, _Work.reweighted, makers[0])]
        found = _finished(
            Variance((shifts.term,)), [shifts], [shifts.products(spread)], source, again, seed
        )
        left_out = LeftOut(found, pareto_k, extrapolated)
    return Passed(ij, corrections, left_out, log_lik, projection.variances)


def _by_unit(own: OwnScores | None, design: Design, factor: float = 1.0) -> list[OwnScores]:
    return [OwnScores(own.quantities, factor * design.sum_to_units(own.values))] if own else []


def _job(sums: Accumulator, log_prior: Floats | None, make: Callable[[Ints], _Work]) -> Job[Any]:
    """The cells of two ways need no squares, so their u can be summed in place of their draws."""
    projection = sums.projection
    n_rows = projection.n_quantities * len(projection.blocks)
    linear = sums.term.is_overlap and sums.design.unit_of is not None and log_prior is None
    if linear and n_rows < projection.n_draws:
        return Job(sums.design, partial(_shortened, make), n_rows, projection.shortened)
    return Job(sums.design, make, projection.n_draws)


def _shortened(make: Callable[[Ints], _Work], units: Ints) -> _Work:
    work = make(units)
    return replace(work, reduce=replace(work.reduce, shortened=True))


def _work(
    sums: Accumulator,
    log_prior: Floats | None,
    screening: bool,
    jackknife: Jackknife | None,
    shifts: Accumulator | None,
    units: Ints,
) -> _Work:
    robust = not sums.term.is_overlap
    linear = sums.is_uniform and log_prior is None and not sums.own
    return _Work(
        sums.task(units),
        None if log_prior is None else log_prior[:, as_run(units)],
        robust,
        robust and screening and len(sums.design.labels) >= SCREEN_FROM_UNITS,
        (jackknife.task(units), shifts.task(units), linear) if jackknife and shifts else None,
    )


def _bound(
    method: Callable[[_Work, Tile], Tile], make: Callable[[Ints], _Work], units: Ints
) -> Task[Tile]:
    return partial(method, make(units))


def _finished(
    variance: Variance,
    sums: Sequence[Accumulator],
    products: Sequence[Floats],
    source: Tiled,
    again: Sequence[MakeTask[Tile]],
    seed: int,
) -> Sensitivity:
    # A small result lets go of the log-likelihood; a large one reads it again if it must.
    origins = [None if s.keeps else (source, make) for s, make in zip(sums, again, strict=True)]
    slabs = _Slabs(list(zip(sums, origins, strict=True)))
    scores = tuple(each.scores for each in sums)
    return Sensitivity(
        variance, sums[0].projection.blocks, seed, scores, reduce(np.add, products), slabs
    )


@dataclass
class _Slabs:
    """Each term's sign and centred block contributions, from memory or from the log-likelihood."""

    terms: list[tuple[Accumulator, tuple[Tiled, MakeTask[Tile]] | None]]
    kept: list[tuple[int, Floats]] | None = None

    def __call__(self) -> Iterator[tuple[int, Floats]]:
        size = sum(done.contribution_bytes for done, _ in self.terms)
        if self.kept is None and size <= REPLAY_KEEP_BYTES:
            self.kept = list(self._read())
        return self._read() if self.kept is None else iter(self.kept)

    def _read(self) -> Iterator[tuple[int, Floats]]:
        for done, origin in self.terms:
            if origin is None:
                yield from done.kept_residuals()
            else:
                yield from ((done.term.sign, slab) for slab in _read_again(done, *origin))


def _read_again(done: Accumulator, source: Tiled, prepare: MakeTask[Tile]) -> Iterator[Floats]:
    rounding = 1e-5 if done.scores.dtype == np.float32 else 1e-6
    tolerance = rounding * np.abs(done.scores).max(axis=0)
    step = done.projection.units_per_product(narrow=True)
    for units, tile in map_units(source, done.design, done.projection.n_draws, prepare):
        for run in (slice(first, first + step) for first in range(0, len(units), step)):
            contributions = done.projection.stacked(tile[:, run])
            for own in done.own:
                own.only(units[run]).add_to(contributions, 0, done.projection.blocks.shares)
            change = np.abs(contributions.sum(axis=1).T - done.scores[units[run]])
            if not (change <= tolerance).all():
                raise InputError(
                    "The log-likelihood has changed since ij() read it, and this matrix needs it "
                    "again. Run ij() again."
                )
            yield done.residuals(units[run], contributions)
