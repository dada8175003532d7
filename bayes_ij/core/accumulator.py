"""Adding up the tiles of one pass, for one term of a variance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_ij.core.cancellation import Absorbed
from bayes_ij.core.design import Floats, Ints, as_run
from bayes_ij.core.kernel import Projection
from bayes_ij.core.reduction import OwnScores, Partial, Reduction, Second
from bayes_ij.core.shelf import Shelf, Shelved
from bayes_ij.core.units import Spread
from bayes_ij.core.variance import Term

# Up to this size the u_bn are kept, so that later questions need no second pass.
KEEP_BYTES = 32 * 2**20
# The u_bn of coupled units are all needed at once. Past this size they wait in a scratch file.
PERIOD_BYTES = 96 * 2**20
_VALUES_PER_SLAB = 2**21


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
