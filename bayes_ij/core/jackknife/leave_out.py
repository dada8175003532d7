"""Leave-one-unit-out posteriors as weights on the draws of the one fit.

The shift of a mean under normalised weights w is its covariance with (M - 1) w. So the weights
take the place of the log-likelihood, and the same kernel gives the jackknife and its errors.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_ij.core.design import Design, Floats, Ints
from bayes_ij.core.jackknife.extrapolation import Surrogate, make_surrogate, whitened
from bayes_ij.core.jackknife.psis import pareto_k_threshold, smoothed_weights
from bayes_ij.core.units import Tile, Tiled, map_units

_VALUES_PER_STEP = 2**17
# From this Pareto k on, a surrogate that fits the posterior well is more accurate than the weights.
_INFINITE_VARIANCE = 0.5


@dataclass(frozen=True)
class Reweighted:
    """(draw, unit) weights on the kernel's scale, and how each unit's were obtained."""

    values: Floats
    pareto_k: Floats
    extrapolated: Floats


@dataclass(frozen=True)
class LeaveOut:
    """Reweights the units of one tile."""

    surrogate: Surrogate | None
    # With strata: each unit's stratum as a row of `totals`, and that stratum's size.
    totals: Floats | None = None
    rows: Ints | None = None
    sizes: Floats | None = None

    def __call__(self, tile: Tile) -> Reweighted:
        n_draws, n_units = tile.shape
        weights = np.empty((n_units, n_draws))
        pareto_k, extrapolated = np.empty(n_units), np.zeros(n_units)
        limit = pareto_k_threshold(n_draws)
        if self.surrogate and self.surrogate.data_dominate:
            limit = min(limit, _INFINITE_VARIANCE)
        step = max(_VALUES_PER_STEP // n_draws, 1)
        for first in range(0, n_units, step):
            run = slice(first, first + step)
            with np.errstate(invalid="ignore", over="ignore"):
                log_ratios = self._log_ratios(tile, run)
                weights[run], pareto_k[run] = smoothed_weights(log_ratios)
            for unit in np.flatnonzero(pareto_k[run] > limit):
                better = self.surrogate.weights(log_ratios[unit]) if self.surrogate else None
                if better is not None:
                    weights[first + unit], extrapolated[first + unit] = better, 1.0
        weights *= n_draws - 1
        return Reweighted(weights.T, pareto_k, extrapolated)

    def _log_ratios(self, tile: Tile, run: slice) -> Floats:
        dropped = np.negative(tile[:, run].T, dtype=np.float64, order="C")
        if self.totals is None or self.rows is None or self.sizes is None:
            return dropped
        # The rest of the stratum is weighted up to keep its size, as in the survey jackknife.
        return dropped + (self.totals[self.rows[run]] + dropped) / (self.sizes[run, None] - 1)


def _stratum_sums(rows: Ints, weights: Floats, tile: Tile) -> Floats:
    membership = np.equal.outer(np.arange(rows.max() + 1), rows) * weights
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(membership @ tile.T)


class Jackknife:
    """Makes the `LeaveOut` of each tile. Strata take one pass first, for their totals."""

    def __init__(self, source: Tiled, design: Design, parameters: Floats) -> None:
        """`parameters` is (draw, parameter), with no columns for a model too large to fit."""
        self._design = design
        self._parameters: Floats | None = parameters
        self._surrogate: Surrogate | None = None
        self._totals = np.zeros((len(design.stratum_sizes), len(parameters)))
        if len(self._totals) > 1:
            with np.errstate(invalid="ignore", over="ignore"):
                for units, sums in map_units(source, design, len(parameters), self._summing):
                    self._totals[np.unique(design.strata[units])] += sums

    def add_surrogate(self, total: Floats, pareto_k: Floats) -> bool:
        """After a pass: fit the surrogate if some unit needs it. True asks for another pass."""
        parameters, self._parameters = self._parameters, None
        limit = min(pareto_k_threshold(len(total)), _INFINITE_VARIANCE)
        if (
            parameters is None
            or not (pareto_k > limit).any()
            or (z := whitened(parameters)) is None
        ):
            return False
        self._surrogate = make_surrogate(z, total)
        return self._surrogate is not None

    def _summing(self, units: Ints) -> partial[Floats]:
        rows = np.unique(self._design.strata[units], return_inverse=True)[1]
        return partial(_stratum_sums, rows, self._design.weights[units])

    def task(self, units: Ints) -> LeaveOut:
        if len(self._totals) == 1:
            return LeaveOut(self._surrogate)
        strata = self._design.strata[units]
        present, rows = np.unique(strata, return_inverse=True)
        sizes = self._design.stratum_sizes[strata]
        return LeaveOut(self._surrogate, self._totals[present], rows, sizes)
