"""The posterior of the poisson_re template, exactly.

With n_g observations that total t_g in group g, lambda_g given gamma is
Gamma(SHAPE + t_g, RATE + n_g e^gamma). That leaves one dimension, for quadrature.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from bayes_ij.core.design import Floats
from bayes_ij.models.templates.poisson_re import RATE, SHAPE

GAMMA = 1.5
# In approximate posterior sds. The rectangle rule converges very fast for a smooth bell.
_GRID = np.linspace(-9, 9, 61)


@dataclass(frozen=True)
class Counts:
    y: NDArray[np.int64]
    group: NDArray[np.int64]

    @classmethod
    def simulate(cls, effects: Floats, n_units: int, rng: np.random.Generator) -> "Counts":
        """Each observation falls in one of the groups at random."""
        group = rng.integers(len(effects), size=n_units)
        return cls(rng.poisson(np.exp(GAMMA) * effects[group]), group)

    def posterior_mean(self, weights: NDArray[Any] | None = None) -> float:
        gamma, mass, _, _ = self._posterior(np.ones(len(self.y)) if weights is None else weights)
        return float(mass @ gamma)

    def ij_variance(self) -> float:
        gamma, mass, sizes, totals = self._posterior(np.ones(len(self.y)))
        centred = mass * (gamma - mass @ gamma)
        distinct, kind = np.unique(sizes, return_inverse=True)
        # Given gamma, a group's rate is Gamma(SHAPE + t_g) times this scale.
        scale = 1 / (RATE * np.exp(-gamma)[:, None] + distinct)
        log_rate = (centred @ np.log(scale))[kind]
        rate = (centred @ scale)[kind] * (SHAPE + totals)
        covariances = self.y * log_rate[self.group] - rate[self.group]
        return float(len(self.y) * covariances.var(ddof=1))

    def _posterior(self, weights: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """A grid of gamma and its posterior mass, and the groups' sizes and totals."""
        sizes, totals = (
            np.bincount(self.group, w).astype(float) for w in (weights, weights * self.y)
        )
        seen = sizes > 0
        centre = np.log(np.mean(totals[seen] / sizes[seen]) * RATE / SHAPE)
        gamma = centre + _GRID * np.sqrt(1 / (SHAPE * seen.sum()) + 1 / totals.sum())
        distinct, kind = np.unique(sizes, return_inverse=True)
        log_rates = np.log(RATE + np.exp(gamma)[:, None] * distinct)
        log_density = gamma * totals.sum() - log_rates @ np.bincount(kind, SHAPE + totals)
        return gamma, softmax(log_density), sizes, totals
