"""Reducing each tile's block contributions to scores and sums, and adding those up over a pass."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.cancellation import Absorbed, absorbed
from bayes_ij.core.design import Floats, Ints, as_run, slices
from bayes_ij.core.kernel import Contributions, Projection
from bayes_ij.core.sensitivity import Slabs
from bayes_ij.core.units import Job, Spread, Tile, Tiled, map_units
from bayes_ij.core.variance import Term
from bayes_ij.errors import InputError
from bayes_ij.scratch import RowFile, Shelf

# A unit's leverage is about Var(l_n). Among units below the first bound, whose mean is below the
# second, what is left out of the leverage is under 0.001, or 0.1% of a jackknife error.
_QUIET_VARIANCE, _QUIET_MEAN_VARIANCE = 0.004, 0.001
_SCREENED_DRAWS = 64
# So many quiet units of each tile are treated in full all the same, to measure their leverage.
_PROBES = 16
# Smaller fits take too little time for a screen to be worth its 0.1%.
SCREEN_FROM_UNITS = 5000

# Up to this size the u_bn are kept, so that later questions need no second pass.
KEEP_BYTES = 32 * 2**20
# The u_bn of coupled units are all needed at once. Past this size they wait in a scratch file.
PERIOD_BYTES = 96 * 2**20
_VALUES_PER_SLAB = 2**21


@dataclass(frozen=True)
class Loud:
    """The units of a tile whose leverage may matter, and among them the quiet probes."""

    columns: Ints
    probes: Ints


def screen(tile: Tile) -> Loud | None:
    """From a few draws. None means that all units are loud."""
    variances = tile[:: max(len(tile) // _SCREENED_DRAWS, 1)].var(axis=0, dtype=np.float64)
    loud = ~(variances < _QUIET_VARIANCE)
    if loud.mean() > 0.25 or variances[~loud].mean() > _QUIET_MEAN_VARIANCE:
        return None
    probes = np.flatnonzero(~loud)[:_PROBES]
    loud[probes] = True
    columns = np.flatnonzero(loud)
    return Loud(columns, np.searchsorted(columns, probes))


@dataclass(frozen=True)
class OwnScores:
    """What units add to some quantities' scores: as rows of an average, or as a control variate."""

    quantities: Ints
    # (unit, one of those quantities), and a last axis of blocks unless they share it by their size.
    values: NDArray[Any]
    # Those whose own scores cancel, since they come from so few units.
    thin: tuple[int, ...] = ()

    def only(self, units: Ints | slice) -> "OwnScores":
        return OwnScores(self.quantities, self.values[units])

    def add_to(self, u: Floats, first: int, shares: Floats) -> None:
        """To (quantity, block, unit) values that start at the quantity `first`."""
        for quantity, values in zip(self.quantities, self.values.swapaxes(0, 1), strict=True):
            if first <= quantity < first + len(u):
                u[quantity - first] += values.T if values.ndim == 2 else np.outer(shares, values)


class Second:
    """What the robust error needs of the loud units. Quiet ones count as zero."""

    def __init__(self, projection: Projection, n_units: int, strata: Ints) -> None:
        size, n_blocks = projection.n_quantities, len(projection.blocks)
        n_folds = len(projection.folds)
        self.strata = strata
        # The sums of u_bn k_b'n, and of k_bn in each stratum.
        self.cross = np.zeros((size, n_blocks, n_blocks), projection.dtype)
        self.totals = np.zeros((size, n_blocks, len(strata)))
        # The same for v with itself, by fold and over all strata.
        self.fold_products = np.zeros((size, n_folds, n_folds))
        self.fold_totals = np.zeros((size, n_folds))
        # Over the probes: the sums of c k and of c^2.
        self.probed = np.zeros((2, size))
        self.absorbed: list[Absorbed] = []
        self.k, self.v = np.empty((size, n_units)), np.empty((size, n_units))
        # The units and the v of each tile that was added.
        self.tiles: list[tuple[Ints, Floats]] = []

    def add(self, units: Ints, tile: "Second") -> None:
        self.cross += tile.cross
        self.totals[:, :, tile.strata] += tile.totals
        self.fold_products += tile.fold_products
        self.fold_totals += tile.fold_totals
        self.probed += tile.probed
        self.absorbed += tile.absorbed
        self.tiles.append((units, tile.v))


class Sums:
    """What a pass finds for some units: those of one tile, or all."""

    def __init__(self, projection: Projection, n_units: int, strata: Ints) -> None:
        size, n_blocks = projection.n_quantities, len(projection.blocks)
        self.strata = strata
        self.scores = np.empty((size, n_units), projection.dtype).T
        # The sums of u_bn u_b'n, and of u_bn in each stratum.
        self.products = np.zeros((size, n_blocks, n_blocks))
        self.totals = np.zeros((size, n_blocks, len(strata)))
        # At each draw: the units' sum, less a constant.
        self.log_lik = np.zeros(projection.n_draws)
        self.second: Second | None = None
        # Of a tile: its u if they are kept, and its loud units if it was screened.
        self.contributions: Floats | None = None
        self.loud: Loud | None = None

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.products).all())


@dataclass(frozen=True)
class Reduction:
    """The work on one tile. It holds only its own units' share of the design."""

    projection: Projection
    weights: Floats
    # None where all units have the same.
    scale: Floats | None
    stratum_of: Ints
    own: Sequence[OwnScores]
    log_prior: Floats | None
    keeps: bool
    robust: bool
    screens: bool
    # Whether it is given `Projection.shortened` values and not draws.
    shortened: bool

    def only(self, columns: Ints) -> "Reduction":
        """For some columns of the `values`, which are all treated in full."""
        return replace(
            self,
            weights=self.weights[columns],
            scale=None if self.scale is None else self.scale[columns],
            stratum_of=self.stratum_of[columns],
            own=[each.only(columns) for each in self.own],
            log_prior=None,
            screens=False,
        )

    def values(self, tile: Tile) -> Tile:
        """Those whose covariances with the quantities are the scores."""
        return tile if self.log_prior is None else tile + self.log_prior

    def __call__(self, tile: Tile) -> Sums:
        tile = self.values(tile)
        loud = screen(tile) if self.screens else None
        sums = self._reduced(tile, self.robust and not loud)
        if loud:
            second = self.only(loud.columns).second(tile[:, loud.columns], sums.strata)
            c = sums.scores.T[:, loud.columns[loud.probes]]
            second.probed += (c * np.stack([second.k[:, loud.probes], c])).sum(axis=2)
            sums.second, sums.loud = second, loud
        return sums

    def second(self, tile: Tile, strata: Ints) -> Second:
        second = Second(self.projection, tile.shape[1], strata)
        for part in self._parts(tile, True, strata):
            self._add_second(second, tile, *part)
        return second

    def _reduced(self, tile: Tile, robust: bool) -> Sums:
        n_units, strata = tile.shape[1], np.flatnonzero(np.bincount(self.stratum_of))
        sums = Sums(self.projection, n_units, strata)
        if robust:
            sums.second = Second(self.projection, n_units, strata)
        if self.keeps:
            sums.contributions = np.empty((*sums.products.shape[:2], n_units))
        for part, run, membership in self._parts(tile, robust, strata, sums.log_lik):
            rows, u = part.rows, part.u
            if sums.second:
                self._add_second(sums.second, tile, part, run, membership)
            if sums.contributions is not None:
                sums.contributions[rows, :, run] = u
            sums.scores.T[rows, run] = np.ones(u.shape[1]) @ u
            sums.totals[rows] += u @ membership
            # This changes u in place, so it comes last.
            if self.scale is not None:
                u *= self.scale[run]
            sums.products[rows] += u @ u.transpose(0, 2, 1)
        return sums

    def _parts(
        self, tile: Tile, second: bool, strata: Ints, total: Floats | None = None
    ) -> Iterator[tuple[Contributions, slice, Floats]]:
        """Contributions, with their run of units and its (unit, stratum) weights."""
        projection = self.projection
        for run in slices(tile.shape[1], projection.units_per_product(narrow=second)):
            weights = np.array(self.weights[run])
            membership = np.equal.outer(self.stratum_of[run], strata) * weights[:, None]
            if self.shortened:
                u = np.array(tile[:, run], np.float64, order="C")
                u = u.reshape(projection.n_quantities, len(projection.blocks), -1)
                parts = iter([Contributions(slice(0, len(u)), u)])
            else:
                summing = None if total is None else (weights, total)
                parts = projection.contributions(tile[:, run], second, summing)
            for part in parts:
                for own in self.own:
                    own.only(run).add_to(part.u, part.rows.start, projection.blocks.shares)
                yield part, run, membership

    def _add_second(
        self, second: Second, tile: Tile, part: Contributions, run: slice, membership: Floats
    ) -> None:
        rows, u, k, v = part.rows, part.u, part.k, part.v
        assert k is not None and v is not None and part.quantities is not None
        second.k[rows, run], second.v[rows, run] = np.ones(k.shape[1]) @ k, v.sum(axis=1)
        second.absorbed += absorbed(part.quantities, tile[:, run], second.v[rows, run], rows.start)
        second.totals[rows] += k @ membership
        if self.scale is not None:
            k *= self.scale[run] ** 2
        second.cross[rows] += u @ k.transpose(0, 2, 1)
        weighted = v * self.weights[run]
        second.fold_products[rows] += weighted @ v.transpose(0, 2, 1)
        second.fold_totals[rows] += weighted.sum(axis=2)


def _share(values: Any, units: Ints) -> Any:
    """The units' values. One value that is broadcast to all units still takes no memory."""
    return values[: len(units)] if values.strides == (0,) else values[units]


class Accumulator(Sums):
    """The sums over all units of one term. It makes the work on each tile, and adds that up."""

    def __init__(
        self,
        projection: Projection,
        term: Term,
        own: Sequence[OwnScores],
        log_prior: Floats | None = None,
        robust: bool = False,
        screening: bool = False,
    ) -> None:
        self.projection, self.term, self.design = projection, term, term.design
        self.own, self.log_prior = own, log_prior
        n_labels, n_rows = len(self.design.labels), projection.n_quantities * len(projection.blocks)
        super().__init__(projection, n_labels, np.arange(len(self.design.stratum_sizes)))
        # It has no units of its own: their v stay with the tiles that were added.
        self.second = Second(projection, 0, self.strata) if robust else None
        self.scale = term.scale()
        self.is_uniform = self.scale.strides == (0,)
        self.contribution_bytes = 8 * n_rows * n_labels
        self._keeps = term.coupling is not None or self.contribution_bytes <= KEEP_BYTES
        self._screens = robust and screening and n_labels >= SCREEN_FROM_UNITS
        # The cells of two ways need no squares, so their u can be summed in place of their draws.
        is_linear = term.is_overlap and self.design.unit_of is not None and log_prior is None
        self._shortens = is_linear and n_rows < projection.n_draws
        self._n_rows = n_rows if self._shortens else projection.n_draws
        self._shelf = Shelf(max(PERIOD_BYTES, KEEP_BYTES))
        self._kept: list[tuple[Ints, Floats | RowFile]] = []
        self._smoothed: list[Floats | RowFile] = []

    def job(self) -> Job[Any]:
        shorten = self.projection.shortened if self._shortens else None
        return Job(self.design, self.task, self._n_rows, shorten)

    def task(self, units: Ints) -> Reduction:
        return Reduction(
            self.projection,
            weights=_share(self.design.weights, units),
            scale=None if self.is_uniform else self.scale[units],
            stratum_of=_share(self.design.strata, units),
            own=[each.only(as_run(units)) for each in self.own],
            log_prior=None if self.log_prior is None else self.log_prior[:, as_run(units)],
            keeps=self._keeps,
            robust=self.second is not None,
            screens=self._screens,
            shortened=self._shortens,
        )

    def add(self, units: Ints, tile: Sums) -> None:
        self.scores[as_run(units)] = tile.scores
        if tile.contributions is not None:
            self._kept.append((units, self._shelf.put(tile.contributions)))
        with np.errstate(invalid="ignore", over="ignore"):
            self.products += tile.products
            self.totals[:, :, tile.strata] += tile.totals
            self.log_lik += tile.log_lik
            if self.second and tile.second:
                self.second.add(units[tile.loud.columns] if tile.loud else units, tile.second)

    def centred(self, products: Floats, totals: Floats, rows: slice = slice(None)) -> Floats:
        """The products of u with values that have those totals, both centred in each stratum."""
        factors = self.term.factors
        weighted = self.totals[rows] * (factors * self.design.centring)
        centred = products[rows] * np.float64(factors[0] if self.is_uniform else 1.0)
        centred -= weighted @ totals[rows].transpose(0, 2, 1)
        return centred

    def signed_products(self, spread: Spread) -> Floats:
        """The term's K, with its sign. Call it once."""
        if self.term.coupling is None:
            return self.term.sign * self.centred(self.products, self.totals)
        self._shelf, products = Shelf(PERIOD_BYTES), []
        for smoothed, product in spread(self._coupled, slices(len(self.products), 1)):
            products.append(product)
            self._smoothed.append(self._shelf.put(smoothed))
        self._kept = []
        return np.array(products)

    def _coupled(self, quantity: slice) -> tuple[Floats, Floats]:
        """One quantity's (component, block) values, and their K."""
        assert self.term.coupling is not None
        u = np.empty((len(self.projection.blocks), len(self.design.labels)))
        for units, kept in self._kept:
            u[:, as_run(units)] = kept[quantity][0]
        u -= u.mean(axis=1, keepdims=True)
        components = self.term.coupling(u, self.term.factors[0]).T
        return components, self.term.squared(components)

    def finish(self, source: Tiled, make_task: Callable[[Ints], Any]) -> Slabs:
        """A small result lets go of the log-likelihood; a large one reads it again if it must.

        The `values` of each task must be those whose u were added.
        """
        self.second = None
        if not self._keeps:
            return partial(self._read_again, source, make_task)
        self.log_prior = None
        return self._kept_slabs

    def _slab(self, units: Ints, u: Floats) -> tuple[int, Floats]:
        """The sign, and u centred and scaled like `Term.residuals`."""
        means = self.totals * self.design.centring
        return self.term.sign, (u - means[:, :, self.design.strata[units]]) * self.scale[units]

    def _kept_slabs(self) -> Iterator[tuple[int, Floats]]:
        for units, kept in self._kept:
            yield self._slab(units, kept[:])
        if not self._smoothed:
            return
        length, n_blocks = self._smoothed[0].shape
        step = _VALUES_PER_SLAB // (n_blocks * len(self._smoothed))
        for sign, whole in self.term.signed_runs(length):
            for run in slices(whole.stop, step, whole.start):
                yield sign, np.stack([each[run].T for each in self._smoothed])

    def _read_again(
        self, source: Tiled, make_task: Callable[[Ints], Any]
    ) -> Iterator[tuple[int, Floats]]:
        projection = self.projection
        rounding = 1e-5 if self.scores.dtype == np.float32 else 1e-6
        tolerance = rounding * np.abs(self.scores).max(axis=0)
        tiles = map_units(source, self.design, projection.n_draws, lambda at: make_task(at).values)
        for units, tile in tiles:
            for run in slices(len(units), projection.units_per_product(narrow=True)):
                u = projection.stacked(tile[:, run])
                for own in self.own:
                    own.only(units[run]).add_to(u, 0, projection.blocks.shares)
                if not (np.abs(u.sum(axis=1).T - self.scores[units[run]]) <= tolerance).all():
                    raise InputError(
                        "The log-likelihood has changed since ij() read it, and this matrix needs "
                        "it again. Run ij() again."
                    )
                yield self._slab(units[run], u)
