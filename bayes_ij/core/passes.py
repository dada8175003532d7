"""Running the kernel over a log-likelihood: once for every variance, again only when asked."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_ij.core.design import Design, Floats, Ints
from bayes_ij.core.kernel import Accumulator, Partial, Projection, Reduction
from bayes_ij.core.leave_out import Jackknife, LeaveOut
from bayes_ij.core.sensitivity import Sensitivity
from bayes_ij.core.units import Task, Tile, Tiled, map_units
from bayes_ij.core.variance import Term, Variance
from bayes_ij.errors import InputError

# A second pass keeps what it read if that fits in this size, so that there is no third.
REPLAY_KEEP_BYTES = 512 * 2**20


class NotFiniteError(ArithmeticError):
    """The log-likelihood holds a NaN or an infinity, or its products overflow."""


@dataclass(frozen=True)
class LeftOut:
    """The jackknife's shifts, with each unit's Pareto k and whether it was extrapolated."""

    sensitivity: Sensitivity
    pareto_k: Floats
    extrapolated: Floats


def _plus(log_prior: Floats | None, tile: Tile) -> Tile:
    return tile if log_prior is None else tile + log_prior


def _reweighted(leave_out: LeaveOut, tile: Tile) -> Tile:
    return leave_out(tile).values


def _work(
    prepare: Task[Tile], reduce: Reduction, second: tuple[LeaveOut, Reduction] | None, tile: Tile
) -> tuple[Partial, tuple[Partial, Floats, Floats] | None]:
    first = reduce(prepare(tile))
    if second is None or not np.isfinite(first.products).all():
        return first, None
    leave_out, reduce_weights = second
    weights = leave_out(tile)
    return first, (reduce_weights(weights.values), weights.pareto_k, weights.extrapolated)


def run_pass(
    source: Tiled,
    design: Design,
    projection: Projection,
    seed: int,
    log_prior: Floats | None = None,
    jackknife: Jackknife | None = None,
) -> tuple[Sensitivity, LeftOut | None]:
    """The IJ, and the jackknife if it is wanted, from one visit to each tile.

    `log_prior` is (draw, unit). The jackknife does not use it: without a cluster's observations,
    its effects follow their prior and integrate out exactly.
    """
    ij = Accumulator(projection, Term(design))
    shifts = Accumulator(projection, Term(design, power=-1)) if jackknife else None
    pareto_k, extrapolated = np.zeros((2, len(design.labels) if jackknife else 0))
    prepare = partial(_adding, log_prior)

    def make_task(units: Ints) -> Task[tuple[Partial, tuple[Partial, Floats, Floats] | None]]:
        second = (jackknife.task(units), shifts.task(units)) if jackknife and shifts else None
        return partial(_work, prepare(units), ij.task(units), second)

    for units, (first, second) in map_units(source, design, projection.n_draws, make_task):
        ij.add(units, first)
        if shifts and second:
            shifts.add(units, second[0])
            pareto_k[units], extrapolated[units] = second[1:]
    if not ij.is_finite:
        raise NotFiniteError
    result = _finished(ij, source, prepare, seed)
    if not (jackknife and shifts):
        return result, None
    left_out = _finished(shifts, source, partial(_reweighting, jackknife), seed)
    return result, LeftOut(left_out, pareto_k, extrapolated)


def _adding(log_prior: Floats | None, units: Ints) -> Task[Tile]:
    return partial(_plus, None if log_prior is None else log_prior[:, units])


def _reweighting(jackknife: Jackknife, units: Ints) -> Task[Tile]:
    return partial(_reweighted, jackknife.task(units))


def _finished(
    done: Accumulator, source: Tiled, prepare: Callable[[Ints], Task[Tile]], seed: int
) -> Sensitivity:
    # A small result lets go of the log-likelihood; a large one reads it again if it must.
    slabs = _Slabs(done, None if done.contributions is not None else (source, prepare))
    blocks = done.projection.blocks
    return Sensitivity(Variance((done.term,)), blocks, seed, done.scores, done.products(), slabs)


@dataclass
class _Slabs:
    """The centred block contributions, from memory or from the log-likelihood."""

    done: Accumulator
    origin: tuple[Tiled, Callable[[Ints], Task[Tile]]] | None
    kept: list[Floats] | None = None

    def __call__(self) -> Iterator[Floats]:
        if self.kept is None and self.done.contribution_bytes <= REPLAY_KEEP_BYTES:
            self.kept = list(self._read())
        return self._read() if self.kept is None else iter(self.kept)

    def _read(self) -> Iterator[Floats]:
        done = self.done
        if self.origin is None:
            yield done.residuals(np.arange(len(done.scores)), np.asarray(done.contributions))
            return
        source, prepare = self.origin
        tolerance = 1e-6 * np.abs(done.scores).max(axis=0)
        step = done.projection.units_per_product
        for units, tile in map_units(source, done.design, done.projection.n_draws, prepare):
            for run in (slice(first, first + step) for first in range(0, len(units), step)):
                contributions = done.projection.stacked(tile[:, run])
                change = np.abs(contributions.sum(axis=1).T - done.scores[units[run]])
                if not (change <= tolerance).all():
                    raise InputError(
                        "The log-likelihood has changed since ij() read it, and this matrix "
                        "needs it again. Run ij() again."
                    )
                yield done.residuals(units[run], contributions)
