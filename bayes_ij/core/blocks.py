"""Cutting chains into blocks of draws whose Monte Carlo errors are nearly independent."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from bayes_ij.core.design import Floats, Ints

MAX_BLOCKS = 40
_MIN_BLOCKS = 8
_MIN_FOLDS, _MAX_FOLDS = 4, 16
_EFFECTIVE_DRAWS_PER_BLOCK = 10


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

    @property
    def chain(self) -> Ints:
        """The chain of each block. Very many chains that share blocks count as one."""
        ends = self.progress == 1
        return np.cumsum(ends) - ends

    def folds(self) -> Ints:
        """The first block of each of 4 to 16 long runs: whole chains, or equal parts of a few."""
        n_chains = int(self.chain[-1]) + 1
        parts = -(-_MIN_FOLDS // n_chains)
        fold = self.chain * parts + np.ceil(self.progress * parts - 1e-9).astype(int) - 1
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
