"""What a pass leaves behind: a score for each unit and quantity, and covariances made from them.

They cost a factor of the number of quantities more than the diagonal, so they are computed only
when asked for. Each function takes `slabs`, which yields signs with the kernel's centred and
scaled block contributions as (quantity, block, unit) arrays, and may be called more than once.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bayes_ij.core.design import Design, Floats
from bayes_ij.core.monte_carlo import Blocks, pair_share_without, resampling_weights
from bayes_ij.core.variance import Variance
from bayes_ij.errors import InputError

Slabs = Callable[[], Iterable[tuple[int, Floats]]]

# Their own noise, 5%, is below that of having only about 40 blocks.
N_RESAMPLES = 200
WORKSPACE_BYTES = 256 * 2**20

_SCORES_PER_STEP = 2**17


def _matrices(slabs: Slabs, size: int, left: Floats, right: Floats | None) -> Iterator[Floats]:
    """For each row of block weights, sum_n (left u_n)(right u_n)', made symmetric."""
    per_pass = max(WORKSPACE_BYTES // (8 * size * size), 1)
    for first in range(0, len(left), per_pass):
        rows = range(first, min(first + per_pass, len(left)))
        totals = np.zeros((len(rows), size, size))
        for sign, slab in slabs():
            for total, row in zip(totals, rows, strict=True):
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


def resampled_mcse(slabs: Slabs, covariance: Floats, blocks: Blocks, seed: int) -> Floats:
    """The block-bootstrap error of each entry."""
    weights = resampling_weights(blocks.shares, seed)[:N_RESAMPLES]
    return _spread(_matrices(slabs, len(covariance), weights, None), covariance)


def debiased_covariance(slabs: Slabs, covariance: Floats, blocks: Blocks) -> Floats:
    """The covariance without the products of each block with itself."""
    same_block = np.zeros_like(covariance)
    for sign, slab in slabs():
        flat = slab.reshape(len(slab), -1)
        same_block += sign * (flat @ flat.T)
    return (covariance - same_block) / (1 - blocks.shares @ blocks.shares)


def debiased_covariance_mcse(slabs: Slabs, debiased: Floats, blocks: Blocks) -> Floats:
    """The leave-one-block-out jackknife error of each entry."""
    if len(blocks) < 3:
        return np.full_like(debiased, np.nan)
    shares, own = blocks.shares, np.eye(len(blocks))
    total = debiased * (1 - shares @ shares)
    pairs = _matrices(slabs, len(debiased), own, 1 - own)
    left_out = (
        (total - 2 * pair) / remaining
        for pair, remaining in zip(pairs, pair_share_without(shares), strict=True)
    )
    return np.sqrt(len(blocks) - 1) * _spread(left_out, debiased)


def posterior_covariance_mcse(centred: Floats, covariance: Floats, blocks: Blocks) -> Floats:
    """The block-bootstrap error of each entry. The statistic is linear, so no resampling is due."""
    squares = np.zeros_like(covariance)
    runs = (centred[run] for run in blocks.runs())
    for run, share in zip(runs, blocks.shares, strict=True):
        squares += (run.T @ run / (len(centred) - 1) - share * covariance) ** 2
    return np.sqrt(squares)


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
        step = max(_SCORES_PER_STEP // len(self.scores), 1)
        runs = (slice(first, first + step) for first in range(0, self.scores.shape[1], step))
        parts = [self.variance.diagonal([s[:, run] for s in self.term_scores]) for run in runs]
        return np.concatenate(parts)

    def covariance(self) -> Floats:
        return self.variance.matrix(self.term_scores)

    def covariance_mcse(self) -> Floats:
        return self._cached(
            "covariance_mcse",
            lambda slabs: resampled_mcse(slabs, self.covariance(), self.blocks, self.seed),
        )

    def debiased(self) -> Floats:
        return self._cached(
            "debiased",
            lambda slabs: debiased_covariance(slabs, self.covariance(), self.blocks),
        )

    def debiased_mcse(self) -> Floats:
        return self._cached(
            "debiased_mcse",
            lambda slabs: debiased_covariance_mcse(slabs, self.debiased(), self.blocks),
        )

    def _cached(self, name: str, compute: Callable[[Slabs], Floats]) -> Floats:
        if name not in self.matrices:
            if self.slabs is None:
                raise InputError(
                    "This matrix needs the log-likelihood, and with so many quantities it was not "
                    "computed when the result was saved. Run ij() on the fit and ask for it before "
                    "saving, or select fewer quantities. summary() has its diagonal."
                )
            self.matrices[name] = compute(self.slabs)
        return self.matrices[name].copy()
