"""The one-pass kernel: covariances of quantities with each unit, block by block.

Block b contributes u_bn = sum_{draws in b} (g - mean g)(l_n - mean l_n) / (M - 1) to the
covariance c_n. Batched products give every u_bn of a tile; they are reduced at once to c_n and to
the products K_bb' = sum_n u_bn u_b'n, from which all Monte Carlo errors follow. The robust error
needs two more covariances of the same form: k_n, of g with (l_n - mean l_n)^2, and the share of
information v_n, of (g - mean g)^2 with l_n.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayes_ij.core.blocks import Blocks
from bayes_ij.core.design import Floats, Ints
from bayes_ij.core.units import Tile

# These bound the u_bn that a thread holds at once.
_QUANTITIES_PER_PRODUCT = 128
UNITS_PER_PRODUCT = 1024
# So many values stay in cache while they are multiplied and squared.
_VALUES_PER_BATCH = 2**17
# Draws are summed while in cache. With under 500 results, NumPy holds the GIL through a product.
_DRAWS_PER_SUM = 512
# Past this size a constant in the log-likelihood is taken out before it can cost digits.
_LARGE_OFFSET = 1e3
# With more quantities, centring a tile costs less than correcting their products.
_CENTRE_FROM_QUANTITIES = 48
# A unit's leverage is about Var(l_n). Among units below the first bound, whose mean is below the
# second, what is left out of the leverage is under 0.001, or 0.1% of a jackknife error.
_QUIET_VARIANCE, _QUIET_MEAN_VARIANCE = 0.004, 0.001
_SCREENED_DRAWS = 64
# So many quiet units of each tile are treated in full all the same, to measure their leverage.
_PROBES = 16


@dataclass(frozen=True)
class Contributions:
    """For a group of quantities. The arrays are (quantity, block, unit), and v is by fold."""

    rows: slice
    u: Floats
    k: Floats | None = None
    v: Floats | None = None


class Projection:
    """Centred quantities, laid out to multiply tiles."""

    def __init__(self, centred: Floats, blocks: Blocks, information: Floats | None = None) -> None:
        """`information` is (draw, quantity), and its product with l_n is v_n."""
        self.n_draws, self.n_quantities = centred.shape
        self.variances = np.einsum("mp,mp->p", centred, centred) / (self.n_draws - 1)
        self.blocks, self.folds = blocks, blocks.folds()
        fold_of = np.searchsorted(self.folds, np.arange(len(blocks)), side="right") - 1
        self._in_fold = np.eye(len(self.folds))[:, fold_of]
        self._groups = []
        for first in range(0, self.n_quantities, _QUANTITIES_PER_PRODUCT):
            rows = slice(first, first + _QUANTITIES_PER_PRODUCT)
            scaled = centred[:, rows] / (self.n_draws - 1)
            # The middle row gives the tile's means, and shows any value that is not finite.
            parts = [scaled.T, np.full(self.n_draws, 1 / self.n_draws)]
            parts += [] if information is None else [information[:, rows].T]
            left = np.ascontiguousarray(np.vstack(parts))
            self._groups.append((rows, left, blocks.sums(scaled).T))

    def contributions(
        self, tile: Tile, second: bool = False, total: tuple[Floats, Floats] | None = None
    ) -> Iterator[Contributions]:
        """`total` is the units' weights, and the (draw,) array to which their sum is added."""
        is_centred = self.n_quantities >= _CENTRE_FROM_QUANTITIES
        if is_centred or tile.dtype != np.float64 or np.abs(tile[0]).max() > _LARGE_OFFSET:
            tile = np.subtract(tile, tile[0], dtype=np.float64)
        if is_centred:
            tile -= tile.mean(axis=0)
        for rows, left, sums in self._groups:
            size = len(sums)
            product, k = self._product(left if second else left[: size + 1], size, tile, total)
            total = None
            u, means = product[:size], product[size].sum(axis=0)
            for at, block_sums in enumerate(() if is_centred else sums):
                shared = np.multiply.outer(block_sums, means)
                u[at] -= shared
                if k is not None:
                    k[at] -= (2 * u[at] + shared) * means
            v = self._in_fold @ product[size + 1 :] if second else None
            yield Contributions(rows, u, k, v)

    def _product(
        self, left: Floats, size: int, tile: Tile, total: tuple[Floats, Floats] | None
    ) -> tuple[Floats, Floats | None]:
        width = tile.shape[1]
        # With many quantities BLAS is quicker where it writes each block in one piece.
        order = (1, 0, 2) if size >= _CENTRE_FROM_QUANTITIES else (0, 1, 2)
        shape = np.array([len(left), len(self.blocks), width])[list(order)]
        product = np.empty(shape).transpose(order)
        k = np.empty_like(product[:size]) if len(left) > size + 1 else None
        most_values = _VALUES_PER_BATCH * (1 if k is not None else 8)
        summed = 0
        for blocks, draws in self.blocks.batches(most_values // width):
            count = blocks.stop - blocks.start
            factors = left[:, draws].reshape(len(left), count, -1).transpose(1, 0, 2)
            values = tile[draws].reshape(count, -1, width)
            np.matmul(factors, values, out=product[:, blocks].transpose(1, 0, 2))
            if k is not None:
                np.matmul(factors[:, :size], np.square(values), out=k[:, blocks].transpose(1, 0, 2))
            if total is not None and draws.stop >= min(summed + _DRAWS_PER_SUM, len(tile)):
                total[1][summed : draws.stop] += tile[summed : draws.stop] @ total[0]
                summed = draws.stop
        return product, k

    def stacked(self, tile: Tile) -> Floats:
        """u for all quantities."""
        return np.concatenate([part.u for part in self.contributions(tile)])

    def shortened(self, tile: Tile) -> Floats:
        """The same as (quantity and block, unit)."""
        with np.errstate(invalid="ignore", over="ignore"):
            return self.stacked(tile).reshape(-1, tile.shape[1])

    @property
    def units_per_product(self) -> int:
        return max(UNITS_PER_PRODUCT // len(self._groups), min(UNITS_PER_PRODUCT, 256))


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
class Second:
    """What the robust error needs of a tile's loud units. Quiet ones count as zero."""

    columns: Ints
    cross: Floats  # sum_n u_bn k_b'n, as (quantity, block, block)
    totals: Floats  # of k, as (quantity, block, stratum)
    k: Floats  # (quantity, unit)
    v: Floats  # (quantity, unit)
    fold_products: Floats  # of v, as (quantity, fold, fold)
    fold_totals: Floats  # of v, as (quantity, fold)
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
    # Whether it is given `Projection.shortened` values and not draws.
    shortened: bool = False

    def only(self, columns: Ints) -> "Reduction":
        scale = None if self.scale is None else self.scale[columns]
        strata = self.stratum_of[columns]
        return replace(self, weights=self.weights[columns], scale=scale, stratum_of=strata)

    def screened(self, tile: Tile, loud: Loud) -> Partial:
        first = self(tile)
        chosen = replace(self.only(loud.columns), keep=False)
        second = chosen(tile[:, loud.columns], True, first.strata).second
        assert second is not None
        return replace(first, second=replace(second, columns=loud.columns, probes=loud.probes))

    def __call__(self, tile: Tile, robust: bool = False, strata: Ints | None = None) -> Partial:
        projection, n_units = self.projection, tile.shape[1]
        size, n_blocks, n_folds = (
            projection.n_quantities,
            len(projection.blocks),
            len(projection.folds),
        )
        strata = np.flatnonzero(np.bincount(self.stratum_of)) if strata is None else strata
        done = Partial(
            np.empty((size, n_units)),
            np.zeros((size, n_blocks, n_blocks)),
            strata,
            np.zeros((size, n_blocks, len(strata))),
            np.empty((size, n_blocks, n_units)) if self.keep else None,
            np.zeros(projection.n_draws),
            None,
        )
        if robust:
            sums = (np.zeros(done.products.shape), np.zeros(done.totals.shape))
            folds = (np.zeros((size, n_folds, n_folds)), np.zeros((size, n_folds)))
            each = (np.empty((size, n_units)), np.empty((size, n_units)))
            done = replace(done, second=Second(np.arange(n_units), *sums, *each, *folds))
        step = projection.units_per_product if robust else UNITS_PER_PRODUCT
        with np.errstate(invalid="ignore", over="ignore"):
            for run in (slice(first, first + step) for first in range(0, n_units, step)):
                weights = np.array(self.weights[run])
                membership = np.equal.outer(self.stratum_of[run], strata) * weights[:, None]
                if self.shortened:
                    u = np.array(tile[:, run], np.float64, order="C").reshape(size, n_blocks, -1)
                    self._add(done, Contributions(slice(None), u), run, membership)
                    continue
                for part in projection.contributions(tile[:, run], robust, (weights, done.log_lik)):
                    self._add(done, part, run, membership)
        return done

    def _add(self, done: Partial, part: Contributions, run: slice, membership: Floats) -> None:
        rows, u, k, v, second = part.rows, part.u, part.k, part.v, done.second
        if done.contributions is not None:
            done.contributions[rows, :, run] = u
        done.scores[rows, run] = np.ones(u.shape[1]) @ u
        done.totals[rows] += u @ membership
        if self.scale is not None:
            u *= self.scale[run]
        done.products[rows] += u @ u.transpose(0, 2, 1)
        if second and k is not None and v is not None:
            second.k[rows, run], second.v[rows, run] = np.ones(k.shape[1]) @ k, v.sum(axis=1)
            second.totals[rows] += k @ membership
            if self.scale is not None:
                k *= self.scale[run]
            second.cross[rows] += u @ k.transpose(0, 2, 1)
            weighted = v * self.weights[run]
            second.fold_products[rows] += weighted @ v.transpose(0, 2, 1)
            second.fold_totals[rows] += weighted.sum(axis=2)
