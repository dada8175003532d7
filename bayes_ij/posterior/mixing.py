"""Effective sample sizes and R-hat of the quantities, also for chains of unequal length."""

from collections.abc import Sequence

import numpy as np

from bayes_ij.core import mixing
from bayes_ij.core.design import Floats, Ints
from bayes_ij.posterior.quantities import QuantityDraws
from bayes_ij.support.threads import threaded_map

_VALUES_PER_STEP, _VALUES_FOR_THREADS = 2**17, 20_000


def _rectangle(values: Floats, lengths: Sequence[int], length: int) -> Floats:
    """(quantity, chain, draw): the first `length` draws of every chain that has so many."""
    chains = np.split(values, np.cumsum(lengths)[:-1])
    return np.stack([chain[:length].T for chain in chains if len(chain) >= length], axis=1)


def ess_and_r_hat(draws: QuantityDraws) -> tuple[Floats, Floats]:
    """Bulk ESS and rank-normalised split R-hat; NaN where they are not defined.

    Both need chains of one length. For unequal chains the ESS is scaled up from the largest
    equal part, and R-hat compares all chains over the length of the shortest.
    """
    ess, r_hat = np.full((2, len(draws.names)), np.nan)
    lengths = [length for length in draws.chain_lengths if length >= mixing.MIN_DRAWS]
    if not lengths:
        return ess, r_hat
    fullest = max(set(lengths), key=lambda n: (n * sum(m >= n for m in lengths), n))
    varying = np.flatnonzero(~draws.is_constant)
    step = max(min(_VALUES_PER_STEP // len(draws.values), -(-len(varying) // 2)), 1)
    step = len(varying) + 1 if draws.values.size < _VALUES_FOR_THREADS else step
    runs = [varying[first : first + step] for first in range(0, len(varying), step)]

    def fill(columns: Ints) -> None:
        values = draws.values[:, columns]
        chains = _rectangle(values, draws.chain_lengths, fullest)
        ess[columns], r_hat[columns] = mixing.ess_and_r_hat(chains)
        ess[columns] *= len(values) / chains[0].size
        if fullest > min(lengths):
            chains = _rectangle(values, draws.chain_lengths, min(lengths))
            r_hat[columns] = mixing.ess_and_r_hat(chains)[1]

    list(threaded_map(fill, runs))
    return ess, r_hat
