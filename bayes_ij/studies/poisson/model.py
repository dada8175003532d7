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
from bayes_ij.core.robust import MAX_LEVERAGE
from bayes_ij.models.templates.poisson_re import RATE, SHAPE

GAMMA = 1.5
# In approximate posterior sds. The rectangle rule converges very fast for a smooth bell.
_GRID = np.linspace(-9, 9, 61)
_FINE_GRID = np.linspace(-9, 9, 1201)


@dataclass(frozen=True)
class Counts:
    y: NDArray[np.int64]
    group: NDArray[np.int64]

    @classmethod
    def simulate(cls, effects: Floats, n_units: int, rng: np.random.Generator) -> "Counts":
        """Each observation falls in one of the groups at random."""
        return cls.observe(effects, rng.integers(len(effects), size=n_units), rng)

    @classmethod
    def observe(
        cls, effects: Floats, group: NDArray[np.int64], rng: np.random.Generator
    ) -> "Counts":
        return cls(rng.poisson(np.exp(GAMMA) * effects[group]), group)

    def posterior_mean(self, weights: NDArray[Any] | None = None) -> float:
        gamma, mass, _, _ = self._posterior(np.ones(len(self.y)) if weights is None else weights)
        return float(mass @ gamma)

    def variances(self) -> tuple[float, float]:
        """The plain IJ's and the robust variance of gamma's mean, free of Monte Carlo error."""
        gamma, mass, sizes, totals = self._posterior(np.ones(len(self.y)))
        distinct, kind = np.unique(sizes, return_inverse=True)
        y, shape, n = self.y, (SHAPE + totals)[self.group], len(self.y)

        def with_gamma(values: Floats) -> Floats:
            return (mass * (gamma - mass @ gamma) @ values)[kind[self.group]]

        # Given gamma, a group's rate is Gamma(shape) times this scale.
        scale = 1 / (RATE * np.exp(-gamma)[:, None] + distinct)
        logs, rates = (values - mass @ values for values in (np.log(scale), scale))
        first = y * with_gamma(logs) - shape * with_gamma(rates)
        # The square of the log-likelihood's mean given gamma, and then its variance given gamma.
        second = y * y * with_gamma(logs**2) - 2 * y * shape * with_gamma(logs * rates)
        second += shape**2 * with_gamma(rates**2)
        second += shape * with_gamma(scale**2) - 2 * y * with_gamma(scale)
        first -= first.mean()
        squares = first @ first
        leverage = np.clip(-first @ second / (2 * squares), 1 / n, MAX_LEVERAGE)
        return float(squares * n / (n - 1)), float(squares / (1 - leverage))

    def sample(self, n_draws: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Independent draws of gamma, and the log-likelihood less a constant."""
        grid, mass, sizes, totals = self._posterior(np.ones(len(self.y)), _FINE_GRID)
        gamma = np.interp(rng.random(n_draws), mass.cumsum() - mass / 2, grid)
        seen, group = np.unique(self.group, return_inverse=True)
        rates = rng.standard_gamma(SHAPE + totals[seen], (n_draws, len(seen)))
        rates /= RATE * np.exp(-gamma)[:, None] + sizes[seen]
        return gamma, self.y * np.log(rates)[:, group] - rates[:, group]

    def _posterior(
        self, weights: Floats, grid: Floats = _GRID
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """A grid of gamma and its posterior mass, and the groups' sizes and totals."""
        sizes, totals = (
            np.bincount(self.group, w).astype(float) for w in (weights, weights * self.y)
        )
        seen = sizes > 0
        centre = np.log(np.mean(totals[seen] / sizes[seen]) * RATE / SHAPE)
        gamma = centre + grid * np.sqrt(1 / (SHAPE * seen.sum()) + 1 / totals.sum())
        distinct, kind = np.unique(sizes, return_inverse=True)
        log_rates = np.log(RATE + np.exp(gamma)[:, None] * distinct)
        log_density = gamma * totals.sum() - log_rates @ np.bincount(kind, SHAPE + totals)
        return gamma, softmax(log_density), sizes, totals
