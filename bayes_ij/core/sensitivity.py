"""What a pass leaves behind: a score for each unit and quantity, and covariances made from them.

They cost a factor of the number of quantities more than the diagonal, so they are computed only
when asked for.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bayes_ij.core.design import Design, Floats, slices
from bayes_ij.core.monte_carlo import Blocks, pair_share_without, resampling_weights
from bayes_ij.core.variance import Variance
from bayes_ij.errors import InputError

# Yields signs with the kernel's centred and scaled block contributions, as (quantity, block, unit)
# arrays. It may be called more than once.
Slabs = Callable[[], Iterable[tuple[int, Floats]]]

# Their own noise, 5%, is below that of having only about 40 blocks.
N_RESAMPLES = 200
WORKSPACE_BYTES = 256 * 2**20

_SCORES_PER_STEP = 2**17


def _matrices(slabs: Slabs, size: int, left: Floats, right: Floats | None) -> Iterator[Floats]:
    """For each row of block weights, sum_n (left u_n)(right u_n)', made symmetric."""
    for rows in slices(len(left), WORKSPACE_BYTES // (8 * size * size)):
        totals = np.zeros((rows.stop - rows.start, size, size))
        for sign, slab in slabs():
            for row, total in enumerate(totals, rows.start):
                one = left[row] @ slab
                total += sign * (one @ (one if right is None else right[row] @ slab).T)
        yield from totals if right is None else ((total + total.T) / 2 for total in totals)


def _spread(matrices: Iterable[Floats], near: Floats) -> Floats:
    """The standard deviation of each entry. `near` is close to their mean, to keep digits."""
    count, total, squares = 0, np.zeros_like(near), np.zeros_like(near)
    for matrix in matrices:
        deviation = matrix - near
        count += 1
        total += deviation
        squares += deviation**2
    return np.sqrt(np.maximum(squares / count - (total / count) ** 2, 0.0))


def posterior_covariance_mcse(centred: Floats, covariance: Floats, blocks: Blocks) -> Floats:
    """The block-bootstrap error of each entry. The statistic is linear, so no resampling is due."""
    squares = np.zeros_like(covariance)
    for run, share in zip(blocks.runs(), blocks.shares, strict=True):
        squares += (centred[run].T @ centred[run] / (len(centred) - 1) - share * covariance) ** 2
    return np.sqrt(squares)


def _costly(compute: Callable[["Sensitivity", Slabs], Floats]) -> Callable[["Sensitivity"], Floats]:
    """A matrix that is computed from the slabs once, and kept under its method's name."""

    def kept(self: "Sensitivity") -> Floats:
        if compute.__name__ not in self.matrices:
            if self.slabs is None:
                raise InputError(
                    "This matrix needs the log-likelihood, and with so many quantities it was not "
                    "computed when the result was saved. Run ij() on the fit and ask for it before "
                    "saving, or select fewer quantities. summary() has its diagonal."
                )
            self.matrices[compute.__name__] = compute(self, self.slabs)
        return self.matrices[compute.__name__].copy()

    return kept


@dataclass(frozen=True)
class Sensitivity:
    """The IJ's covariances c_n, or the jackknife's shifts."""

    variance: Variance
    blocks: Blocks
    seed: int
    term_scores: tuple[Floats, ...]  # (unit, quantity), for each term; in the kernel's precision
    products: Floats  # K, as (quantity, block, block)
    # None once the log-likelihood is out of reach, as in a loaded result.
    slabs: Slabs | None
    # The costly matrices that have been computed so far.
    matrices: dict[str, Floats] = field(default_factory=dict)

    @property
    def design(self) -> Design:
        return self.variance.design

    @property
    def scores(self) -> Floats:
        """Those of the finest units."""
        return self.term_scores[-1]

    @property
    def way_scores(self) -> tuple[Floats, ...]:
        return self.term_scores[: len(self.variance.ways)]

    @cached_property
    def variances(self) -> Floats:
        runs = slices(self.scores.shape[1], _SCORES_PER_STEP // len(self.scores))
        parts = [self.variance.diagonal([s[:, run] for s in self.term_scores]) for run in runs]
        return np.concatenate(parts)

    def covariance(self) -> Floats:
        return self.variance.matrix(self.term_scores)

    @_costly
    def covariance_mcse(self, slabs: Slabs) -> Floats:
        """The block-bootstrap error of each entry."""
        weights = resampling_weights(self.blocks.shares, self.seed)[:N_RESAMPLES]
        return _spread(_matrices(slabs, len(self.products), weights, None), self.covariance())

    @_costly
    def debiased(self, slabs: Slabs) -> Floats:
        """The covariance without the products of each block with itself."""
        covariance, shares = self.covariance(), self.blocks.shares
        same_block = np.zeros_like(covariance)
        for sign, slab in slabs():
            flat = slab.reshape(len(slab), -1)
            same_block += sign * (flat @ flat.T)
        return (covariance - same_block) / (1 - shares @ shares)

    @_costly
    def debiased_mcse(self, slabs: Slabs) -> Floats:
        """The leave-one-block-out jackknife error of each entry."""
        debiased, shares = self.debiased(), self.blocks.shares
        if len(shares) < 3:
            return np.full_like(debiased, np.nan)
        total, own = debiased * (1 - shares @ shares), np.eye(len(shares))
        pairs = _matrices(slabs, len(debiased), own, 1 - own)
        left_out = (
            (total - 2 * pair) / remaining
            for pair, remaining in zip(pairs, pair_share_without(shares), strict=True)
        )
        return np.sqrt(len(shares) - 1) * _spread(left_out, debiased)
