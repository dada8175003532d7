"""Reducing each tile's block contributions to scores and sums, and adding those up over a pass."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.cancellation import Absorbed, absorbed
from bayes_ij.core.design import Floats, Ints, as_run
from bayes_ij.core.kernel import Contributions, Projection
from bayes_ij.core.units import Spread, Tile
from bayes_ij.core.variance import Term
from bayes_ij.scratch import Shelf, Shelved

# A unit's leverage is about Var(l_n). Among units below the first bound, whose mean is below the
# second, what is left out of the leverage is under 0.001, or 0.1% of a jackknife error.
_QUIET_VARIANCE, _QUIET_MEAN_VARIANCE = 0.004, 0.001
_SCREENED_DRAWS = 64
# So many quiet units of each tile are treated in full all the same, to measure their leverage.
_PROBES = 16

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
    with np.errstate(invalid="ignore", over="ignore"):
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


@dataclass(frozen=True)
class Second:
    """What the robust error needs of a tile's loud units. Quiet ones count as zero."""

    columns: Ints
    cross: Floats  # sum_n u_bn k_b'n, as (quantity, block, block)
    totals: Floats  # of k, as (quantity, block, stratum)
    k: Floats  # (quantity, unit)
    v: Floats  # (quantity, unit)
    fold_products: Floats  # of v, as (quantity, fold, fold)
    fold_totals: Floats  # of v, as (quantity, fold)
    absorbed: list[Absorbed]
    # Positions among `columns`, if the tile was screened.
    probes: Ints | None = None


@dataclass(frozen=True)
class Partial:
    """One tile's part of a pass."""

    scores: Floats  # (quantity, unit)
    products: Floats  # (quantity, block, block)
    strata: Ints
    totals: Floats  # (quantity, block, stratum)
    contributions: Floats | None
    log_lik: Floats  # (draw,): the units' sum, less a constant
    second: Second | None


@dataclass(frozen=True)
class Reduction:
    """The work on one tile. It holds only its own units' share of the design."""

    projection: Projection
    weights: Floats
    # None where all units have the same.
    scale: Floats | None
    stratum_of: Ints
    keep: bool
    own: Sequence[OwnScores] = ()
    # Whether it is given `Projection.shortened` values and not draws.
    shortened: bool = False

    def only(self, columns: Ints) -> "Reduction":
        scale = None if self.scale is None else self.scale[columns]
        strata, own = self.stratum_of[columns], [each.only(columns) for each in self.own]
        return replace(self, weights=self.weights[columns], scale=scale, stratum_of=strata, own=own)

    def __call__(self, tile: Tile, robust: bool = False) -> Partial:
        n_units, strata = tile.shape[1], np.flatnonzero(np.bincount(self.stratum_of))
        shape = (self.projection.n_quantities, len(self.projection.blocks))
        done = Partial(
            np.empty((shape[0], n_units), self.projection.dtype),
            np.zeros((*shape, shape[1])),
            strata,
            np.zeros((*shape, len(strata))),
            np.empty((*shape, n_units)) if self.keep else None,
            np.zeros(self.projection.n_draws),
            self._no_second(np.arange(n_units), strata) if robust else None,
        )
        with np.errstate(invalid="ignore", over="ignore"):
            for part in self._parts(tile, robust, strata, done.log_lik):
                if done.second:
                    self._add_second(done.second, tile, *part)
                self._add(done, *part)
        return done

    def screened(self, tile: Tile, loud: Loud) -> Partial:
        first = self(tile)
        second = self.only(loud.columns).second(tile[:, loud.columns], loud, first.strata)
        return replace(first, second=second)

    def second(self, tile: Tile, loud: Loud, strata: Ints) -> Second:
        second = self._no_second(loud.columns, strata, loud.probes)
        with np.errstate(invalid="ignore", over="ignore"):
            for part in self._parts(tile, True, strata):
                self._add_second(second, tile, *part)
        return second

    def _no_second(self, columns: Ints, strata: Ints, probes: Ints | None = None) -> Second:
        size, n_blocks = self.projection.n_quantities, len(self.projection.blocks)
        n_folds = len(self.projection.folds)
        cross = np.zeros((size, n_blocks, n_blocks), self.projection.dtype)
        sums = (cross, np.zeros((size, n_blocks, len(strata))))
        each = (np.empty((size, len(columns))), np.empty((size, len(columns))))
        folds = (np.zeros((size, n_folds, n_folds)), np.zeros((size, n_folds)))
        return Second(columns, *sums, *each, *folds, [], probes)

    def _parts(
        self, tile: Tile, second: bool, strata: Ints, total: Floats | None = None
    ) -> Iterator[tuple[Contributions, slice, Floats]]:
        """Contributions, with their run of units and its (unit, stratum) weights."""
        projection = self.projection
        step = projection.units_per_product(narrow=second)
        for run in (slice(first, first + step) for first in range(0, tile.shape[1], step)):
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

    def _add(self, done: Partial, part: Contributions, run: slice, membership: Floats) -> None:
        """It scales u in place, so it comes last."""
        rows, u = part.rows, part.u
        if done.contributions is not None:
            done.contributions[rows, :, run] = u
        done.scores[rows, run] = np.ones(u.shape[1]) @ u
        done.totals[rows] += u @ membership
        if self.scale is not None:
            u *= self.scale[run]
        done.products[rows] += u @ u.transpose(0, 2, 1)

    def _add_second(
        self, second: Second, tile: Tile, part: Contributions, run: slice, membership: Floats
    ) -> None:
        rows, u, k, v = part.rows, part.u, part.k, part.v
        assert k is not None and v is not None
        second.k[rows, run], second.v[rows, run] = np.ones(k.shape[1]) @ k, v.sum(axis=1)
        quantities, shares = self.projection.centred(rows), second.v[rows, run]
        second.absorbed.extend(absorbed(quantities, tile[:, run], shares, rows.start))
        second.totals[rows] += k @ membership
        if self.scale is not None:
            k *= self.scale[run] ** 2
        second.cross[rows] += u @ k.transpose(0, 2, 1)
        weighted = v * self.weights[run]
        second.fold_products[rows] += weighted @ v.transpose(0, 2, 1)
        second.fold_totals[rows] += weighted.sum(axis=2)


@dataclass
class SecondMoments:
    """The sums of `Second` over all tiles."""

    cross: Any = 0.0
    fold_products: Any = 0.0
    fold_totals: Any = 0.0
    # Each tile's loud units, and their (quantity, unit) v.
    units: list[Ints] = field(default_factory=list)
    v: list[Floats] = field(default_factory=list)
    absorbed: list[Absorbed] = field(default_factory=list)
    # Over the probes: the sums of c k and of c^2.
    probed: Any = 0.0


def _share(values: Any, units: Ints) -> Any:
    """The units' values. One value that is broadcast to all units still takes no memory."""
    return values[: len(units)] if values.strides == (0,) else values[units]


class Accumulator:
    def __init__(self, projection: Projection, term: Term, own: Sequence[OwnScores] = ()) -> None:
        self.own = own
        self.projection, self.term, self.design = projection, term, term.design
        shape = (projection.n_quantities, len(projection.blocks))
        n_labels = len(self.design.labels)
        self.scale = term.scale()
        self.is_uniform = self.scale.strides == (0,)
        self.scores = np.empty((shape[0], n_labels), projection.dtype).T
        self.log_lik = np.zeros(projection.n_draws)
        self.second = SecondMoments()
        self.contribution_bytes = 8 * shape[0] * shape[1] * n_labels
        self.keeps = term.coupling is not None or self.contribution_bytes <= KEEP_BYTES
        self._shelf = Shelf(max(PERIOD_BYTES, KEEP_BYTES))
        self._kept: list[tuple[Ints, Shelved]] = []
        self._smoothed: list[Shelved] = []
        self._products = np.zeros((*shape, shape[1]))
        self._totals, self._k_totals = np.zeros((2, *shape, len(self.design.stratum_sizes)))

    def task(self, units: Ints) -> Reduction:
        weights, strata = (
            _share(each, units) for each in (self.design.weights, self.design.strata)
        )
        scale = None if self.is_uniform else self.scale[units]
        own = [each.only(as_run(units)) for each in self.own]
        return Reduction(self.projection, weights, scale, strata, self.keeps, own)

    def add(self, units: Ints, partial: Partial) -> None:
        self.scores[as_run(units)] = partial.scores.T
        if partial.contributions is not None:
            self._kept.append((units, self._shelf.put(partial.contributions)))
        with np.errstate(invalid="ignore", over="ignore"):
            self._products += partial.products
            self._totals[:, :, partial.strata] += partial.totals
            self.log_lik += partial.log_lik
            if partial.second:
                self._add_second(units, partial, partial.second)

    def _add_second(self, units: Ints, partial: Partial, second: Second) -> None:
        sums = self.second
        sums.cross += second.cross
        sums.fold_products += second.fold_products
        sums.fold_totals += second.fold_totals
        self._k_totals[:, :, partial.strata] += second.totals
        sums.units.append(units[second.columns])
        sums.v.append(second.v)
        sums.absorbed += second.absorbed
        if second.probes is not None:
            c = partial.scores[:, second.columns[second.probes]]
            sums.probed += (c * np.stack([second.k[:, second.probes], c])).sum(axis=2)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self._products).all())

    def unit_products(self, rows: slice = slice(None)) -> Floats:
        """K, centred over the units of each stratum, with no weights over time."""
        return self._centred(self._products, self._totals, rows)

    def cross_products(self, rows: slice) -> Floats:
        """The same for u with k, made symmetric."""
        cross = self._centred(self.second.cross, self._k_totals, rows)
        return (cross + cross.transpose(0, 2, 1)) / 2

    def _centred(self, products: Floats, other_totals: Floats, rows: slice) -> Floats:
        factors = self.term.factors
        weighted = self._totals[rows] * (factors * self.design.centring)
        centred = products[rows] * np.float64(factors[0] if self.is_uniform else 1.0)
        centred -= weighted @ other_totals[rows].transpose(0, 2, 1)
        return centred

    def products(self, spread: Spread) -> Floats:
        """The term's K, with its sign. Call it once."""
        if self.term.coupling is None:
            return self.term.sign * self.unit_products()
        shelf, products = Shelf(PERIOD_BYTES), []
        for smoothed, product in spread(self._coupled, range(self.projection.n_quantities)):
            products.append(product)
            self._smoothed.append(shelf.put(smoothed))
        self._shelf, self._kept = shelf, []
        return np.array(products)

    def _coupled(self, quantity: int) -> tuple[Floats, Floats]:
        """One quantity's (component, block) values, and their K."""
        assert self.term.coupling is not None
        u = np.empty((len(self.projection.blocks), len(self.design.labels)))
        for units, kept in self._kept:
            u[:, as_run(units)] = self._shelf.get(kept, slice(quantity, quantity + 1))[0]
        u -= u.mean(axis=1, keepdims=True)
        components = self.term.coupling(u, self.term.factors[0]).T
        return components, self.term.squared(components)

    def residuals(self, units: Ints, contributions: Floats) -> Floats:
        """u centred and scaled like `Term.residuals`. Valid once the pass is complete."""
        means = self._totals * self.design.centring
        return (contributions - means[:, :, self.design.strata[units]]) * self.scale[units]

    def kept_residuals(self) -> Iterator[tuple[int, Floats]]:
        """Slabs of components, each with the sign of its squares."""
        for units, kept in self._kept:
            yield self.term.sign, self.residuals(units, self._shelf.get(kept, slice(None)))
        if not self._smoothed:
            return
        length, n_blocks = self._smoothed[0].shape
        step = max(_VALUES_PER_SLAB // (n_blocks * len(self._smoothed)), 1)
        for sign, whole in self.term.signed_runs(length):
            for first in range(whole.start, whole.stop, step):
                run = slice(first, min(first + step, whole.stop))
                yield sign, np.stack([self._shelf.get(each, run).T for each in self._smoothed])
