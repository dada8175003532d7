"""The one-pass kernel: covariances of quantities with each unit, block by block.

Block b contributes u_bn = sum_{draws in b} (g - mean g)(l_n - mean l_n) / (M - 1) to the
covariance c_n. One batched product a tile gives every u_bn; they are reduced at once to c_n and
to the products K_bb' = sum_n u_bn u_b'n, from which all Monte Carlo errors follow.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_ij.core.blocks import Blocks
from bayes_ij.core.design import Floats, Ints
from bayes_ij.core.units import Tile
from bayes_ij.core.variance import Term

# These bound the u_bn that a thread holds at once.
_QUANTITIES_PER_PRODUCT = 128
UNITS_PER_PRODUCT = 1024
# Past this size a constant in the log-likelihood is taken out before it can cost digits.
_LARGE_OFFSET = 1e4
# Up to this size the u_bn are kept, so that later questions need no second pass.
KEEP_BYTES = 32 * 2**20


class Projection:
    """Centred quantities, laid out to multiply tiles."""

    def __init__(self, centred: Floats, blocks: Blocks) -> None:
        self.n_draws, self.n_quantities = centred.shape
        self.blocks = blocks
        self._groups = []
        for first in range(0, self.n_quantities, _QUANTITIES_PER_PRODUCT):
            rows = slice(first, first + _QUANTITIES_PER_PRODUCT)
            scaled = centred[:, rows] / (self.n_draws - 1)
            # The extra row gives the tile's means, and shows any value that is not finite.
            left = np.vstack([scaled.T, np.full(self.n_draws, 1 / self.n_draws)])
            self._groups.append((rows, left, blocks.sums(scaled).T))

    def contributions(self, tile: Tile) -> list[tuple[slice, Floats]]:
        """u for groups of quantities, each as (quantity, block, unit)."""
        if tile.dtype != np.float64 or np.abs(tile[0]).max() > _LARGE_OFFSET:
            tile = np.subtract(tile, tile[0], dtype=np.float64)
        return [(rows, self._product(left, sums, tile)) for rows, left, sums in self._groups]

    def _product(self, left: Floats, block_sums: Floats, tile: Tile) -> Floats:
        product = np.empty((len(left), len(self.blocks), tile.shape[1]))
        for blocks, draws in self.blocks.batches():
            count = blocks.stop - blocks.start
            np.matmul(
                left[:, draws].reshape(len(left), count, -1).transpose(1, 0, 2),
                tile[draws].reshape(count, -1, tile.shape[1]),
                out=product[:, blocks].transpose(1, 0, 2),
            )
        means = product[-1].sum(axis=0)
        for quantity, sums in zip(product[:-1], block_sums, strict=True):
            quantity -= np.multiply.outer(sums, means)
        return product[:-1]

    def stacked(self, tile: Tile) -> Floats:
        """u for all quantities."""
        return np.concatenate([part for _, part in self.contributions(tile)])

    @property
    def units_per_product(self) -> int:
        return max(UNITS_PER_PRODUCT // len(self._groups), min(UNITS_PER_PRODUCT, 128))


@dataclass(frozen=True)
class Partial:
    """One tile's part of a pass."""

    scores: Floats  # (quantity, unit)
    products: Floats  # (quantity, block, block)
    strata: Ints
    totals: Floats  # (quantity, block, stratum)
    contributions: Floats | None


@dataclass(frozen=True)
class Reduction:
    """The work on one tile. It holds only its own units' share of the design."""

    projection: Projection
    weights: Floats
    scale: Floats
    stratum_of: Ints
    keep: bool

    def __call__(self, tile: Tile) -> Partial:
        n_units = tile.shape[1]
        shape = (self.projection.n_quantities, len(self.projection.blocks))
        strata, position = np.unique(self.stratum_of, return_inverse=True)
        scores = np.empty((shape[0], n_units))
        products = np.zeros((*shape, shape[1]))
        totals = np.zeros((*shape, len(strata)))
        kept = np.empty((*shape, n_units)) if self.keep else None
        step = self.projection.units_per_product
        with np.errstate(invalid="ignore", over="ignore"):
            for run in (slice(first, first + step) for first in range(0, n_units, step)):
                membership = np.equal.outer(position[run], np.arange(len(strata)))
                membership = membership * self.weights[run, None]
                for rows, part in self.projection.contributions(tile[:, run]):
                    if kept is not None:
                        kept[rows, :, run] = part
                    scores[rows, run] = part.sum(axis=1)
                    totals[rows] += part @ membership
                    part *= self.scale[run]
                    products[rows] += part @ part.transpose(0, 2, 1)
        return Partial(scores, products, strata, totals, kept)


def _share(values: Any, units: Ints) -> Any:
    """The units' values. One value that is broadcast to all units still takes no memory."""
    return values[: len(units)] if values.strides == (0,) else values[units]


class Accumulator:
    """Adds up the tiles of one pass."""

    def __init__(self, projection: Projection, term: Term) -> None:
        self.projection, self.term, self.design = projection, term, term.design
        shape = (projection.n_quantities, len(projection.blocks))
        n_labels = len(self.design.labels)
        self.scale = term.scale()
        self.scores = np.empty((shape[0], n_labels)).T
        self.contribution_bytes = 8 * shape[0] * shape[1] * n_labels
        small = self.contribution_bytes <= KEEP_BYTES
        self.contributions = np.empty((*shape, n_labels)) if small else None
        self._products = np.zeros((*shape, shape[1]))
        self._totals = np.zeros((*shape, len(self.design.stratum_sizes)))

    def task(self, units: Ints) -> Reduction:
        per_unit = (self.design.weights, self.scale, self.design.strata)
        weights, scale, strata = (_share(values, units) for values in per_unit)
        return Reduction(self.projection, weights, scale, strata, self.contributions is not None)

    def add(self, units: Ints, partial: Partial) -> None:
        self.scores[units] = partial.scores.T
        if self.contributions is not None:
            self.contributions[:, :, units] = partial.contributions
        with np.errstate(invalid="ignore", over="ignore"):
            self._products += partial.products
            self._totals[:, :, partial.strata] += partial.totals

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self._products).all())

    def products(self) -> Floats:
        """K, centred over the units of each stratum."""
        weighted = self._totals * (self.term.factors / self.design.stratum_sizes)
        return self._products - weighted @ self._totals.transpose(0, 2, 1)

    def residuals(self, units: Ints, contributions: Floats) -> Floats:
        """u centred and scaled like `Term.residuals`. Valid once the pass is complete."""
        means = self._totals / self.design.stratum_sizes
        return (contributions - means[:, :, self.design.strata[units]]) * self.scale[units]
