"""Blocks of nearly independent draws, and the Monte Carlo errors that their products K give."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby, pairwise

import numpy as np
from scipy.special import stdtrit

from bayes_ij.core.design import Floats, Ints

MAX_BLOCKS = 40
_MIN_BLOCKS = 8
_MIN_FOLDS, _MAX_FOLDS = 4, 16
_EFFECTIVE_DRAWS_PER_BLOCK = 10

N_RESAMPLES = 1000


@dataclass(frozen=True)
class Blocks:
    """Consecutive runs of draws that cover them all."""

    sizes: Ints
    # How far through its chain each block ends, in (0, 1].
    progress: Floats

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def shares(self) -> Floats:
        return self.sizes / self.sizes.sum()

    def runs(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise([0, *np.cumsum(self.sizes).tolist()])]

    def sums(self, values: Floats) -> Floats:
        """Sum (draw, ...) values within each block."""
        return np.add.reduceat(values, np.cumsum(self.sizes) - self.sizes, axis=0)

    def batches(self, most_draws: int) -> Iterator[tuple[slice, slice]]:
        """(blocks, draws) for runs of equal blocks, which one batched product can take."""
        block = draw = 0
        for size, run in groupby(self.sizes.tolist()):
            left = len(list(run))
            while count := min(left, max(most_draws // size, 1)):
                yield slice(block, block + count), slice(draw, draw + count * size)
                block, draw, left = block + count, draw + count * size, left - count

    def folds(self) -> Ints:
        """The first block of each of 4 to 16 long runs: whole chains, or equal parts of a few."""
        # Very many chains that share blocks count as one.
        ends = self.progress == 1
        chain, n_chains = np.cumsum(ends) - ends, int(ends.sum())
        parts = -(-_MIN_FOLDS // n_chains)
        fold = chain * parts + np.ceil(self.progress * parts - 1e-9).astype(int) - 1
        fold = fold * min(n_chains, _MAX_FOLDS) // n_chains
        return np.flatnonzero(np.diff(fold, prepend=-1))

    def in_folds(self) -> "Blocks":
        firsts = self.folds()
        return Blocks(
            np.add.reduceat(self.sizes, firsts), np.maximum.reduceat(self.progress, firsts)
        )


def make_blocks(chain_lengths: Sequence[int], ess: float) -> Blocks:
    """About 40 blocks, and fewer when `ess` says that mixing is slow. No draw is dropped."""
    if len(chain_lengths) > 2 * MAX_BLOCKS:
        # Whole chains are independent, so very many of them may share a block.
        groups = np.array_split(np.asarray(chain_lengths), MAX_BLOCKS)
        sizes = [int(group.sum()) for group in groups]
        return Blocks(np.array(sizes), np.cumsum(sizes) / sum(sizes))
    wanted = np.clip(np.nan_to_num(ess) / _EFFECTIVE_DRAWS_PER_BLOCK, _MIN_BLOCKS, MAX_BLOCKS)
    sizes, progress = [], []
    for length in chain_lengths:
        count = min(max(round(wanted * length / sum(chain_lengths)), 1), length)
        size, longer = divmod(length, count)
        sizes += [size + 1] * longer + [size] * (count - longer)
        progress += [(block + 1) / count for block in range(count)]
    return Blocks(np.array(sizes), np.array(progress))


def resampling_weights(shares: Floats, seed: int) -> Floats:
    """(resample, block) bootstrap counts, scaled so that each resample has as many draws."""
    counts = _resampling_counts(len(shares), seed)
    return counts / (counts @ shares)[:, None]


@lru_cache(maxsize=8)
def _resampling_counts(n_blocks: int, seed: int) -> Floats:
    uniform = np.full(n_blocks, 1 / n_blocks)
    counts = np.random.default_rng(seed).multinomial(n_blocks, uniform, size=N_RESAMPLES)
    return counts.astype(np.float64)


def beyond_error(n_blocks: int, level: float = 0.05) -> float:
    """How many Monte Carlo errors a difference must exceed to count, in a two-sided test."""
    return float(stdtrit(max(n_blocks - 1, 1), 1 - level / 2))


def pairs(products: Floats) -> Floats:
    """(block, quantity): the sum of K_bb' over all other blocks b'."""
    return np.asarray(products.sum(axis=2) - np.einsum("pbb->pb", products)).T


def debiased(paired: Floats, shares: Floats) -> Floats:
    """The variance from the `pairs` of different blocks only, whose noise is independent."""
    return paired.sum(axis=0) / (1 - shares @ shares)


def pair_share_without(shares: Floats) -> Floats:
    """For each block, the share of all pairs of draws that lie in two other, different blocks."""
    return (1 - shares) ** 2 - (shares @ shares - shares**2)


def _leave_one_out(paired: Floats, shares: Floats) -> Floats:
    """`debiased` without each block in turn."""
    if len(shares) < 3:
        return np.full(paired.shape, np.nan)
    return (paired.sum(axis=0) - 2 * paired) / pair_share_without(shares)[:, None]


def debiased_and_left_out(products: Floats, shares: Floats) -> Floats:
    """(1 + block, quantity): row 0 is `debiased`, and row b + 1 leaves out block b."""
    paired = pairs(products)
    return np.vstack([debiased(paired, shares), _leave_one_out(paired, shares)])


def jackknife_error(left_out: Floats) -> Floats:
    return np.asarray(np.sqrt(len(left_out) - 1) * left_out.std(axis=0))


def resampled_errors(products: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The block-bootstrap errors of each quantity's variance, and of its root.

    It holds (quantity, resample, block) values, so give it a few quantities at a time.
    """
    resampled = np.einsum("prb,rb->pr", weights @ products, weights)  # w'Kw
    return resampled.std(axis=1, ddof=1), np.sqrt(np.maximum(resampled, 0.0)).std(axis=1, ddof=1)


def root(variance: Floats) -> Floats:
    """The square root, and NaN for a negative variance, which is never clipped to zero."""
    return np.sqrt(np.where(variance < 0, np.nan, variance))


def root_error(variance: Floats, error: Floats) -> Floats:
    """The error of `root(variance)`, by the delta method. At zero it is the error's own root."""
    se, error = root(np.asarray(variance)), np.asarray(error)
    return np.where(se == 0, np.sqrt(error), error / np.where(se == 0, 1.0, 2 * se))
