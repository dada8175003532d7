"""The regressions of Yang, Luo and Ji (section 5): data, exact posterior draws and comparators.

The working model is y ~ N(intercept + slope * x, sigma), flat in the coefficients and log sigma.
Its posterior mean is least squares under any weights, so refits have a closed form.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from bayes_ij.core.design import Floats, make_design
from bayes_ij.core.variance import Term
from bayes_ij.refit.weights import resample_weights
from bayes_ij.studies.harness.least_squares import LeastSquares

TRUE_SLOPE = 2.0
_X_CORRELATION = 0.3
# Values of (variance of a cluster's mean error) / (the same without a cluster effect).
_INFLATIONS = np.geomspace(1, 1000, 600)


@dataclass(frozen=True)
class Cell:
    n_units: int
    cluster_size: int
    # The errors' intra-class correlation.
    icc: float = 0.0
    # The errors' variance is 1 + gamma x^2.
    gamma: float = 0.0

    @property
    def clustered(self) -> bool:
        return self.cluster_size > 1

    @property
    def label(self) -> str:
        if self.clustered:
            return f"G = {self.n_units}, m = {self.cluster_size}, ICC {self.icc:g}"
        return f"n = {self.n_units}, gamma {self.gamma:g}"


CELLS = (
    *(Cell(g, m, icc=icc) for g in (10, 50, 100) for m in (5, 20) for icc in (0.1, 0.3, 0.5)),
    *(Cell(n, 1, gamma=gamma) for n in (100, 500, 2000) for gamma in (0.0, 0.5, 1.0)),
)


@dataclass(frozen=True)
class Regression:
    """x and y are (unit, observation)."""

    x: Floats
    y: Floats

    @cached_property
    def sums(self) -> Floats:
        """Each unit's sums of 1, x, y, x^2, xy and y^2."""
        x, y = self.x, self.y
        return np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=-1).sum(axis=1)

    @cached_property
    def slope(self) -> float:
        return float(_slope(self.sums.sum(axis=0)))

    @cached_property
    def centred_x(self) -> Floats:
        return self.x - self.x.mean()

    @cached_property
    def residuals(self) -> Floats:
        return self.y - self.y.mean() - self.slope * self.centred_x

    def least_squares(self) -> LeastSquares:
        n_units, size = self.x.shape
        cluster = np.arange(n_units).repeat(size) if size > 1 else None
        return LeastSquares(
            np.column_stack([self.x.ravel(), np.ones(self.x.size)]), self.y.ravel(), cluster
        )


def simulate(cell: Cell, rng: np.random.Generator) -> Regression:
    shape, each_unit = (cell.n_units, cell.cluster_size), (cell.n_units, 1)
    x = np.sqrt(_X_CORRELATION) * rng.normal(size=each_unit)
    x = x + np.sqrt(1 - _X_CORRELATION) * rng.normal(size=shape)
    effects = np.sqrt(cell.icc / (1 - cell.icc)) * rng.normal(size=each_unit)
    errors = np.sqrt(1 + cell.gamma * x**2) * rng.normal(size=shape)
    return Regression(x, 1 + TRUE_SLOPE * x + effects + errors)


def posterior_draws(
    data: Regression, shape: tuple[int, int], rng: np.random.Generator
) -> dict[str, Floats]:
    fit = LeastSquares(np.column_stack([np.ones(data.x.size), data.x.ravel()]), data.y.ravel())
    sigma = fit.sigma_draws(shape[0] * shape[1], rng)
    for_slope, for_level = rng.normal(size=(2, len(sigma)))
    intercept, slope = fit.coefficient_draws(sigma, np.column_stack([for_level, for_slope])).T
    draws = {"intercept": intercept, "slope": slope, "sigma": sigma}
    return {name: values.reshape(shape) for name, values in draws.items()}


def log_likelihood(data: Regression, draws: dict[str, Floats]) -> Floats:
    """(chain, draw, unit), less a constant. It is linear in each unit's sums."""
    a, b, sigma = draws["intercept"], draws["slope"], draws["sigma"]
    square = np.stack([a * a, 2 * a * b, -2 * a, b * b, -2 * b, np.ones_like(a)], axis=-1)
    factors = -0.5 * square / sigma[..., None] ** 2
    factors[..., 0] -= np.log(sigma)
    return factors @ data.sums.T


def _slope(sums: Floats) -> Floats:
    n, x, y, xx, xy, _ = sums.T
    return (xy - x * y / n) / (xx - x * x / n)


def naive_se(data: Regression) -> float:
    variance = (data.residuals**2).sum() / (data.y.size - 2)
    return float(np.sqrt(variance / (data.centred_x**2).sum()))


def sandwich_se(data: Regression) -> float:
    """CR1, which is HC1 for units of one observation."""
    influence = (data.centred_x * data.residuals).sum(axis=1) / (data.centred_x**2).sum()
    variance = Term(make_design(len(influence))).diagonal(influence[:, None])[0]
    return float(np.sqrt(variance * (data.y.size - 1) / (data.y.size - 2)))


def jackknife_se(data: Regression) -> float:
    left_out = _slope(data.sums.sum(axis=0) - data.sums)
    return float(np.sqrt(Term(make_design(len(left_out)), power=-1).diagonal(left_out[:, None])[0]))


def bootstrap_se(data: Regression, n_resamples: int, rng: np.random.Generator) -> float:
    weights = np.array([resample_weights(len(data.y), rng) for _ in range(n_resamples)], float)
    return float(_slope(weights @ data.sums).std(ddof=1))


def cluster_effect_p_value(data: Regression) -> float:
    """The likelihood-ratio test of no random intercept. The null lies on the boundary."""
    size = data.x.shape[1]
    pair = np.stack([data.centred_x, data.residuals])
    means = pair.mean(axis=2)
    between = size * means @ means.T
    within = np.einsum("iuo,juo->ij", pair, pair) - between
    squares = within + between / _INFLATIONS[:, None, None]
    unexplained = squares[:, 1, 1] - squares[:, 0, 1] ** 2 / squares[:, 0, 0]
    deviance = data.y.size * np.log(unexplained) + len(data.y) * np.log(_INFLATIONS)
    return float(chdtrc(1, deviance[0] - deviance.min()) / 2)


def breusch_pagan_p_value(data: Regression) -> float:
    """Koenker's form, against a variance that is linear in x."""
    correlation = np.corrcoef(data.x.ravel(), data.residuals.ravel() ** 2)[0, 1]
    return float(chdtrc(1, data.y.size * correlation**2))
