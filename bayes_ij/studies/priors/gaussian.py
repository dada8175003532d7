"""A normal regression with a normal prior on some coefficients, and exact draws from it."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.linalg import eigh
from scipy.special import softmax

from bayes_ij.core.design import Floats

# The prior of an unknown scale is half-normal with this sd, on a fine grid.
SCALE_PRIOR_SD = 2.0
_SCALES = np.geomspace(0.002, 8, 160)
# The grid for sigma, as multiples of the residual sd of least squares.
_SIGMAS = np.geomspace(0.5, 2, 120)


@dataclass(frozen=True)
class Posterior:
    coefficients: Floats  # (draw, column)
    sigma: Floats
    scale: Floats
    log_lik: Floats  # (draw, observation)


@dataclass(frozen=True)
class Regression:
    """The first `n_flat` columns of x have flat priors, as has log sigma.

    The other coefficients are N(0, scale), where a scale of None is learnt from the data.
    """

    x: Floats
    y: Floats
    n_flat: int
    scale: float | None = 1.0

    def posterior(self, n_draws: int, rng: Generator) -> Posterior:
        n_rows, n_columns = self.x.shape
        penalty = np.diag(np.arange(n_columns) >= self.n_flat).astype(np.float64)
        # In this basis the data's information and the penalty are both diagonal, and add up to 1.
        penalised, basis = eigh(penalty, self.x.T @ self.x + penalty)
        penalised = penalised.clip(0, 1)
        projected = self.y @ self.x @ basis
        informed = penalised < 1 - 1e-9
        explained = (projected[informed] ** 2 / (1 - penalised[informed])).sum()
        residual_sd = np.sqrt((self.y @ self.y - explained) / (n_rows - informed.sum()))

        scales = _SCALES if self.scale is None else np.array([self.scale])
        sigma, scale = (grid.ravel() for grid in np.meshgrid(residual_sd * _SIGMAS, scales))
        precision = np.outer(sigma**-2, 1 - penalised) + np.outer(scale**-2, penalised)
        fitted = (1 / precision) @ projected**2 / sigma**4
        log_density = (fitted - self.y @ self.y / sigma**2 - np.log(precision).sum(axis=1)) / 2
        log_density -= n_rows * np.log(sigma) + (n_columns - self.n_flat) * np.log(scale)
        # The grid is even in the log of the scale.
        log_density += np.log(scale) - (scale / SCALE_PRIOR_SD) ** 2 / 2

        points = rng.choice(len(sigma), n_draws, p=softmax(log_density))
        sigma, scale, precision = sigma[points], scale[points], precision[points]
        mean = projected / precision / sigma[:, None] ** 2
        coefficients = (mean + rng.normal(size=mean.shape) / np.sqrt(precision)) @ basis.T
        log_lik = np.square(self.y - coefficients @ self.x.T) * (-0.5 / sigma**2)[:, None]
        log_lik -= np.log(sigma)[:, None]
        return Posterior(coefficients, sigma, scale, log_lik)
