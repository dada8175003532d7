"""Bulk effective sample size and rank-normalised split R-hat, for many quantities at once.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021), and the
tests hold us to ArviZ's numbers. arviz-stats is not used because importing it takes about as long
as reading a large fit, and its loop over quantities half as long as the whole kernel.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from bayes_ij.core.design import Floats, Ints, slices
from bayes_ij.posterior.quantities import QuantityDraws
from bayes_ij.support.threads import threaded_map

_VALUES_PER_STEP, _VALUES_FOR_THREADS = 2**17, 20_000

MIN_DRAWS = 4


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
    lengths = [length for length in draws.chain_lengths if length >= MIN_DRAWS]
    if not lengths:
        return ess, r_hat
    fullest = max(set(lengths), key=lambda n: (n * sum(m >= n for m in lengths), n))
    varying = np.flatnonzero(~draws.is_constant)
    step = max(min(_VALUES_PER_STEP // len(draws.values), -(-len(varying) // 2)), 1)
    step = len(varying) + 1 if draws.values.size < _VALUES_FOR_THREADS else step
    runs = [varying[run] for run in slices(len(varying), step)]

    def fill(columns: Ints) -> None:
        values = draws.values[:, columns]
        chains = _rectangle(values, draws.chain_lengths, fullest)
        ess[columns], r_hat[columns] = of_equal_chains(chains)
        ess[columns] *= len(values) / chains[0].size
        if fullest > min(lengths):
            chains = _rectangle(values, draws.chain_lengths, min(lengths))
            r_hat[columns] = of_equal_chains(chains)[1]

    list(threaded_map(fill, runs))
    return ess, r_hat


def of_equal_chains(chains: Floats) -> tuple[Floats, Floats]:
    """Both, for (quantity, chain, draw) values. R-hat is NaN for a single chain."""
    half = chains.shape[2] // 2
    split = np.concatenate([chains[:, :, :half], chains[:, :, -half:]], axis=1)
    bulk, median = _normal_scores(split)
    with np.errstate(divide="ignore", invalid="ignore"):
        ess = np.where(np.ptp(bulk, axis=(1, 2)) > 0, _ess(bulk), bulk[0].size)
        if chains.shape[1] == 1:
            return ess, np.full(len(chains), np.nan)
        folded, _ = _normal_scores(np.abs(split - median[:, None, None]))
        return ess, np.fmax(_r_hat(bulk), _r_hat(folded))


def _normal_scores(chains: Floats) -> tuple[Floats, Floats]:
    """The normal quantiles of each quantity's ranks, which ties share, and its median."""
    flat = chains.reshape(len(chains), -1)
    size = flat.shape[1]
    order = np.argsort(flat, axis=1) + np.arange(0, flat.size, size)[:, None]
    ordered = flat.ravel()[order]
    is_new = np.ones(flat.shape, dtype=bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=is_new[:, 1:])
    starts, scores = np.flatnonzero(is_new), np.empty(flat.size)
    if len(starts) == flat.size:
        scores[order] = _quantiles(size)[::2]
    else:
        lengths = np.diff(starts, append=flat.size)
        tied = np.repeat(_quantiles(size)[2 * (starts % size) + lengths - 1], lengths)
        scores[order] = tied.reshape(flat.shape)
    return scores.reshape(chains.shape), ordered[:, [(size - 1) // 2, size // 2]].mean(axis=1)


@lru_cache(maxsize=2)
def _quantiles(size: int) -> Floats:
    """Mean ranks are multiples of a half, so one table serves every quantity."""
    return np.asarray(ndtri((np.arange(2 * size - 1) / 2 + 1 - 3 / 8) / (size + 1 / 4)))


def _variances(chains: Floats) -> tuple[Floats, Floats]:
    """The variance within chains, and the estimate of the whole that adds the one between them."""
    length = chains.shape[2]
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (length - 1) / length + chains.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(chains: Floats) -> Floats:
    within, whole = _variances(chains)
    return np.sqrt(whole / within)


def _ess(chains: Floats) -> Floats:
    length, size = chains.shape[2], chains[0].size
    padded = 1 << (2 * length - 1).bit_length()
    spectra = np.fft.rfft(chains - chains.mean(axis=2, keepdims=True), padded)
    power = (spectra.real**2 + spectra.imag**2).mean(axis=1)
    autocovariance = np.fft.irfft(power, padded)[:, :length] / length
    within, whole = _variances(chains)
    correlation = 1 - (within[:, None] - autocovariance) / whole[:, None]
    correlation[:, 0] = 1.0

    # Geyer's initial monotone sequence: sum pairs of lags while they stay positive.
    n_pairs = max((length - 3) // 2, 0) + 1
    even = correlation[:, 0 : 2 * n_pairs : 2]
    pairs = even + correlation[:, 1 : 2 * n_pairs : 2]
    counted = np.logical_and.accumulate(pairs > 0, axis=1)
    counted[:, -1] = False
    stop = np.arange(len(chains)), counted.sum(axis=1)
    last = np.where((even[stop] > 0) | (pairs[stop] >= 0), even[stop], 0.0)
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * counted).sum(axis=1) - 1 + last
    return size / np.maximum(time, 1 / np.log10(size))
