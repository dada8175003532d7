"""The one-pass kernel: covariances of quantities with each unit, block by block.

Block b contributes u_bn = sum_{draws in b} (g - mean g)(l_n - mean l_n) / (M - 1) to the
covariance c_n. Batched products give every u_bn of a tile; they are reduced at once to c_n and to
the products K_bb' = sum_n u_bn u_b'n, from which all Monte Carlo errors follow. The robust error
needs two more covariances of the same form: k_n, of g with (l_n - mean l_n)^2, and the share of
information v_n, of (g - mean g)^2 with l_n.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_ij.core.design import Floats, slices
from bayes_ij.core.monte_carlo import Blocks
from bayes_ij.core.units import Spread, Tile

# These bound the u_bn that a thread holds at once. With the row of means BLAS gets 120 rows, which
# fill its registers evenly, and a power of two in the width would make rows collide in the cache.
_QUANTITIES_PER_PRODUCT = 119
_UNITS_PER_PRODUCT = 1000
# So many values stay in cache while they are multiplied and squared.
_VALUES_PER_BATCH = 2**17
# So many u_bn stay in cache from their centring to their last sum.
_VALUES_PER_PART = 2**19
# Summing draws is the quickest way to bring them into cache, so it runs ahead of their product.
# With under 500 results, NumPy would hold the GIL through it.
_DRAWS_PER_SUM = 512
# Past this size a constant in the log-likelihood is taken out before it can cost digits.
_LARGE_OFFSET = 1e3
# With more quantities, centring a tile costs less than correcting their products.
_CENTRE_FROM_QUANTITIES = 48
# From so many multiplications on, centred products are taken in single precision, at twice the
# speed. That moves an error by under 0.0001 of its Monte Carlo error.
SINGLE_FROM_WORK = 2e10
# Its range is narrow, so the variances must be within so many powers of ten of 1.
_SINGLE_DECADES = 20


@dataclass(frozen=True)
class Contributions:
    """For a run of quantities. The arrays are (quantity, block, unit), and v is by fold."""

    rows: slice
    u: Floats
    k: Floats | None = None
    v: Floats | None = None
    # Their centred (quantity, draw) values, up to a factor.
    quantities: Floats | None = None


def _doubled(values: Any) -> Any:
    return values if values.dtype == np.float64 else values.astype(np.float64, order="C")


def _near_zero(tile: Tile) -> Tile:
    """In double precision, and with no constant so large that it would cost digits."""
    if tile.dtype == np.float64 and not np.abs(tile[0]).max() > _LARGE_OFFSET:
        return tile
    return np.subtract(tile, tile[0], dtype=np.float64)


def _take_out_means(product: Floats, k: Floats | None, block_sums: Floats) -> None:
    """Turn the products with a tile, and with its square, into those with the centred tile."""
    means = product[len(block_sums)].sum(axis=0)
    for row, sums in enumerate(block_sums):
        shared = np.einsum("b,n->bn", sums, means)
        product[row] -= shared
        if k is not None:
            k[row] -= (2 * product[row] + shared) * means


class Projection:
    """Centred quantities, laid out to multiply tiles."""

    def __init__(
        self,
        centred: Floats,
        blocks: Blocks,
        information: Callable[[Floats], Floats],
        spread: Spread = map,
        n_units: int = 0,
    ) -> None:
        """`information` turns (draw, quantity) values into those whose product with l_n is v_n."""
        self.n_draws, self.n_quantities = centred.shape
        self.variances = np.einsum("mp,mp->p", centred, centred) / (self.n_draws - 1)
        self._is_centred = self.n_quantities >= _CENTRE_FROM_QUANTITIES
        is_single = self._is_centred and centred.size * n_units >= SINGLE_FROM_WORK
        in_range = np.abs(np.log10(self.variances[self.variances > 0])) < _SINGLE_DECADES
        self.dtype: Any = np.float32 if is_single and in_range.all() else np.float64
        self.blocks, self.folds = blocks, blocks.folds()
        fold_of = np.searchsorted(self.folds, np.arange(len(blocks)), side="right") - 1
        self._in_fold = np.eye(len(self.folds))[:, fold_of]

        def group(rows: slice) -> tuple[int, Floats, Floats]:
            own = centred[:, rows]
            size, scaled = own.shape[1], own / (self.n_draws - 1)
            # The middle row gives the tile's means, and shows any value that is not finite.
            left = np.empty((2 * size + 1, self.n_draws), self.dtype)
            left[:size], left[size] = scaled.T, 1 / self.n_draws
            left[size + 1 :] = information(own).T
            return rows.start, left, blocks.sums(scaled).T

        self._groups = list(spread(group, slices(self.n_quantities, _QUANTITIES_PER_PRODUCT)))

    def contributions(
        self, tile: Tile, second: bool = False, total: tuple[Floats, Floats] | None = None
    ) -> Iterator[Contributions]:
        """Each part's arrays may be overwritten by the next.

        `total` is the units' weights, and the (draw,) array to which their sum is added.
        """
        n_rows = (3 if second else 1) * len(self._groups[0][2]) + 1
        n_blocks, width = len(self.blocks), tile.shape[1]
        if self._is_centred:
            tile, total = self._centred(tile, total), None
            # With many quantities BLAS is quicker where it writes each block in one piece.
            space = np.empty((n_blocks, n_rows, width), self.dtype).transpose(1, 0, 2)
        else:
            tile, space = _near_zero(tile), np.empty((n_rows, n_blocks, width))
        for first, left, block_sums in self._groups:
            size = len(block_sums)
            left = left if second else left[: size + 1]
            product, k = space[: len(left)], space[-size:] if second else None
            self._multiply(left, tile, product, k, total if first == 0 else None)
            if not self._is_centred:
                _take_out_means(product, k, block_sums)
            for at in slices(size, _VALUES_PER_PART // (n_blocks * width)):
                rows, u = slice(first + at.start, first + at.stop), _doubled(product[at])
                if k is None:
                    yield Contributions(rows, u)
                else:
                    v = self._in_fold @ product[size + 1 :][at]
                    yield Contributions(rows, u, _doubled(k[at]), v, left[at])

    def _centred(self, tile: Tile, total: tuple[Floats, Floats] | None) -> Tile:
        """A copy in the precision of the products. The sum for `total` is taken before rounding."""
        if self.dtype == np.float64:
            tile = centred = np.subtract(tile, tile[0], dtype=np.float64)
        else:
            tile, centred = _near_zero(tile), np.empty(tile.shape, self.dtype)
        if total is not None:
            total[1][:] += tile @ total[0]
        return np.subtract(tile, tile.mean(axis=0), out=centred)

    def _multiply(
        self,
        left: Floats,
        tile: Tile,
        product: Floats,
        k: Floats | None,
        total: tuple[Floats, Floats] | None,
    ) -> None:
        width, summed = tile.shape[1], 0
        most_values = _VALUES_PER_BATCH * (4 if k is None else 1)
        for blocks, draws in self.blocks.batches(most_values // width):
            if total is not None and summed < draws.stop:
                ahead = slice(summed, max(draws.stop, summed + _DRAWS_PER_SUM))
                summed = ahead.stop
                total[1][ahead] += tile[ahead] @ total[0]
            count = blocks.stop - blocks.start
            factors = left[:, draws].reshape(len(left), count, -1).transpose(1, 0, 2)
            values = tile[draws].reshape(count, -1, width)
            np.matmul(factors, values, out=product[:, blocks].transpose(1, 0, 2))
            if k is not None:
                squares = np.square(values)
                np.matmul(factors[:, : len(k)], squares, out=k[:, blocks].transpose(1, 0, 2))

    def stacked(self, tile: Tile) -> Floats:
        """u for all quantities."""
        u = np.empty((self.n_quantities, len(self.blocks), tile.shape[1]))
        for part in self.contributions(tile):
            u[part.rows] = part.u
        return u

    def shortened(self, tile: Tile) -> Floats:
        """The same as (quantity and block, unit)."""
        return self.stacked(tile).reshape(-1, tile.shape[1])

    def units_per_product(self, narrow: bool) -> int:
        """`narrow` is for products that hold more than the u of one group of quantities."""
        fewer = max(_UNITS_PER_PRODUCT // len(self._groups), min(_UNITS_PER_PRODUCT, 250))
        return fewer if narrow else _UNITS_PER_PRODUCT // (2 if self._is_centred else 1)
