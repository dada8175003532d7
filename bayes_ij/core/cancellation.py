"""Finding quantities whose scores cancel by design, so that no number of draws would show them.

A unit's noise shows in its score only as far as the fit does not absorb it. A cluster with a dummy
of its own absorbs all of it. With H_n the unit's information and e the quantity's direction, both
in posterior sds, the unit holds the share v_n = e'H_n e, of which |H_n e|^2 is absorbed.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.design import Floats, Ints, slices
from bayes_ij.core.units import Tile

# A unit is measured only if it holds so much of the information, and so many Monte Carlo errors.
_MIN_SHARE, _MIN_ERRORS = 0.04, 5
# The log-likelihood of a unit with the leverage h has a variance of at least h^2 / 2.
_MIN_VARIANCE = 0.25
_SCREENED_DRAWS, _PAIRS_PER_STEP = 256, 32
# Scores cancel if units that hold this share have this leverage, and one over a half beyond doubt.
MIN_HIDDEN_SHARE, HIDING_LEVERAGE, _ERRORS = 0.2, 0.75, 3


@dataclass(frozen=True)
class Absorbed:
    """For some pairs of a quantity and a unit."""

    quantity: Ints
    share: Floats
    absorbed: Floats
    # The Monte Carlo variance of `absorbed`.
    noise: Floats


def absorbed(quantities: Floats, tile: Tile, v: Floats, first: int) -> list[Absorbed]:
    """`quantities` are centred (quantity, draw) values from `first` on, and v is by unit."""
    rows, units = np.nonzero(v > _MIN_SHARE)
    if not len(rows):
        return []
    distinct, position = np.unique(units, return_inverse=True)
    step = max(len(tile) // _SCREENED_DRAWS, 1)
    variance = tile[::step, distinct].var(axis=0, dtype=np.float64)[position]
    clear = v[rows, units] > _MIN_ERRORS * np.sqrt(2 * variance / len(tile))
    rows, units = (each[clear & (variance > _MIN_VARIANCE)] for each in (rows, units))
    return [
        Absorbed(first + rows[run], *_measured(quantities[rows[run]], tile[:, units[run]].T))
        for run in slices(len(rows), _PAIRS_PER_STEP)
    ]


def _measured(g: Floats, log_lik: Tile) -> tuple[Floats, Floats, Floats]:
    """From (pair, draw) values.

    What a quadratic in g leaves of l_n has a variance that grows with g^2, at the rate
    |H_n e|^2 - v_n^2.
    """

    def mean(values: Floats) -> Floats:
        return np.asarray(values.mean(axis=1, keepdims=True))

    z = g / np.sqrt(mean(g * g))
    square = z * z - 1 - z * mean(z * z * z)
    size = np.maximum(mean(square * square), np.finfo(float).tiny)

    def regressed(values: Floats) -> tuple[Floats, Floats]:
        centred = values - mean(values)
        slope = mean(centred * square) / size
        return slope[:, 0], centred - z * mean(centred * z) - slope * square

    slope, left = regressed(log_lik.astype(np.float64))
    growth, left = regressed(left * left)
    noise = mean(np.square(left * square / size))[:, 0] / g.shape[1]
    return -2 * slope, 4 * slope**2 + growth, noise


def hides_noise(parts: list[Absorbed], n_quantities: int) -> NDArray[np.bool_]:
    """Whether the few units with most of a quantity's information absorb nearly all their noise."""
    found = np.zeros(n_quantities, dtype=bool)
    if not parts:
        return found
    quantity = np.concatenate([part.quantity for part in parts])
    values = np.concatenate([[part.share, part.absorbed, part.noise] for part in parts], axis=1)
    order = np.lexsort((-values[0], quantity))
    rows, firsts = np.unique(quantity[order], return_index=True)
    for row, own in zip(rows, np.split(values[:, order], firsts[1:], axis=1), strict=True):
        share, lost, noise = own.cumsum(axis=1)
        hides = (lost > HIDING_LEVERAGE * share) & (lost - _ERRORS * np.sqrt(noise) > share / 2)
        found[row] = (hides & (share > MIN_HIDDEN_SHARE)).any()
    return found
