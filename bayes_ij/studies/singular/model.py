"""y = beta x + a group effect + noise, with the effects integrated out.

tau is the effects' sd over sigma, as in the glmm template, whose priors these are.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import softmax

from bayes_ij.core.design import Floats
from bayes_ij.models.templates.glmm import PRIOR_SCALE

FORMULA = "y ~ 0 + x + (1 | group)"
QUANTITIES = ("beta[x]", "log_sigma", "log_variance[group:Intercept]")
_LOG_TAU = np.linspace(-16, 1, 171)
# In posterior sds of log sigma.
_SIGMA_GRID = np.linspace(-8, 8, 33)


@dataclass(frozen=True)
class Grouped:
    x: Floats
    y: Floats
    group: NDArray[np.int64]

    @classmethod
    def simulate(cls, n_units: int, n_groups: int, rng: np.random.Generator) -> "Grouped":
        """The paper's equation 36: unequal variances, and no group effect at all."""
        x, noise = rng.normal(size=(2, n_units))
        return cls(x, x + x**2 * noise, rng.integers(n_groups, size=n_units))

    def maximum_likelihood(self) -> pd.Series:
        """The marginal likelihood's maximum, with tau found to 5%."""
        tau = np.append(0, np.exp(_LOG_TAU))
        xx, xy, yy, log_det = self._products(tau)
        variance = (yy - xy**2 / xx) / len(self.y)
        best = np.argmin(len(self.y) * np.log(variance) + log_det)
        sigma = np.sqrt(variance[best])
        return pd.Series(
            {"beta": xy[best] / xx[best], "log_sigma": np.log(sigma), "group_sd": sigma * tau[best]}
        )

    def posterior_means(self) -> Floats:
        """Of QUANTITIES, by quadrature over sigma and tau, with beta in closed form."""
        n, tau, scale = len(self.y), np.exp(_LOG_TAU), self.y.std(ddof=1)
        xx, xy, yy, log_det = self._products(tau)
        log_sigma = np.log((yy - xy**2 / xx) / n) / 2 + _SIGMA_GRID[:, None] / np.sqrt(2 * n)
        variance = np.exp(2 * log_sigma)
        precision = xx / variance + (self.x.std(ddof=1) / (PRIOR_SCALE * scale)) ** 2
        beta = xy / variance / precision
        misfit = log_det + np.log(precision) + (yy - beta * xy) / variance
        log_prior = log_sigma - np.exp(log_sigma) / scale + _LOG_TAU - tau
        mass = softmax(log_prior - n * log_sigma - misfit / 2)
        return np.array([np.sum(mass * g) for g in (beta, log_sigma, 2 * (log_sigma + _LOG_TAU))])

    def scores(self, params: pd.Series) -> Floats:
        """(group, parameter): the gradient of each group's marginal log-likelihood."""
        variance, residual = np.exp(2 * params["log_sigma"]), self.y - params["beta"] * self.x
        n, x, r = self._sum(np.ones_like(self.x)), self._sum(self.x), self._sum(residual)
        between = variance + n * params["group_sd"] ** 2
        by_between = (r**2 / (n * between) - 1) / (2 * between)
        return np.column_stack(
            [
                (self._sum(self.x * residual) - x * r / n) / variance + x * r / (n * between),
                (self._sum(residual**2) - r**2 / n) / variance - n + 1 + 2 * variance * by_between,
                2 * n * params["group_sd"] * by_between,
            ]
        )

    def _sum(self, values: Floats) -> Floats:
        return np.bincount(self.group, values).astype(float)[np.bincount(self.group) > 0]

    def _products(self, tau: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """x'Ax, x'Ay, y'Ay and -log det A for each tau, where sigma^2 / A is y's covariance."""
        n, x, y = self._sum(np.ones_like(self.x)), self._sum(self.x), self._sum(self.y)
        inflation = 1 + tau[:, None] ** 2 * n
        shrink = tau[:, None] ** 2 / inflation
        return (
            self.x @ self.x - shrink @ x**2,
            self.x @ self.y - shrink @ (x * y),
            self.y @ self.y - shrink @ y**2,
            np.log(inflation).sum(axis=1),
        )
