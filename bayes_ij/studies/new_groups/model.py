"""Random-intercept models: their data, and their likelihood with and without the intercepts.

The predictor is intercept + slope * x + group_slope * z + effect, where z and the effect belong to
the group and effect ~ N(0, tau). The first axis of an array is the observation or the group, and
the others run over data sets, chains or draws.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.sparse import csr_array
from scipy.special import expit, logsumexp

from bayes_ij.core.design import Floats, Ints

Family = Literal["Gaussian", "Bernoulli", "Poisson"]

# The sd of tau's half-normal prior. The coefficients and log sigma have flat priors.
TAU_PRIOR_SD = 2.0
COEFFICIENTS = ("intercept", "slope", "group_slope")
# For each family, the true coefficients and the typical size of the groups' effects.
_TRUTHS = {
    "Gaussian": ((1.0, 0.5, 0.5), 1.0),
    "Bernoulli": ((0.0, 0.5, 0.5), 1.0),
    "Poisson": ((0.5, 0.25, 0.25), 0.5),
}
_NODES, _NODE_WEIGHTS = hermegauss(9)
_NEWTON_STEPS = 2


@dataclass(frozen=True)
class Groups:
    """Data sets, one a column, that share a family and the groups' sizes."""

    family: Family
    sizes: Ints
    x: Floats
    z: Floats
    y: Floats

    @cached_property
    def group_of(self) -> Ints:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def _membership(self) -> csr_array:
        n = len(self.group_of)
        return csr_array((np.ones(n), (self.group_of, np.arange(n))))

    def totals(self, values: Floats) -> Floats:
        """Sums over each group's observations."""
        return self._membership @ values

    def columns(self, chosen: Ints | list[int]) -> "Groups":
        x, z, y = (values.take(chosen, axis=1) for values in (self.x, self.z, self.y))
        return Groups(self.family, self.sizes, x, z, y)

    def predictor(self, coefficients: Floats, effects: Floats | float) -> Floats:
        intercept, slope, group_slope = coefficients
        return (intercept + group_slope * self.z + effects)[self.group_of] + slope * self.x

    def log_lik(self, predictor: Floats, sigma: Floats) -> Floats:
        """Of each observation, less what depends on y alone."""
        if self.family == "Gaussian":
            return (self.y - predictor) ** 2 * (-0.5 / sigma**2) - np.log(sigma)
        rate = np.exp(predictor)
        return self.y * predictor - (rate if self.family == "Poisson" else np.log(1 + rate))

    def score_and_information(self, predictor: Floats, sigma: Floats) -> tuple[Floats, Floats]:
        """The first derivative of `log_lik` in the predictor, and minus the second."""
        if self.family == "Gaussian":
            return (self.y - predictor) / sigma**2, np.ones_like(predictor) / sigma**2
        if self.family == "Poisson":
            return self.y - (mean := np.exp(predictor)), mean
        return self.y - (mean := expit(predictor)), mean * (1 - mean)


def simulate(
    family: Family, sizes: Ints, effect_scale: float, n_sets: int, rng: np.random.Generator
) -> Groups:
    """New groups for each data set, from a process that the model gets wrong in two ways.

    The effects' variance is proportional to 1 + z^2, and each group has its own slope.
    """
    (intercept, slope, group_slope), spread = _TRUTHS[family]
    z, effects, slopes = rng.normal(size=(3, len(sizes), n_sets))
    x = rng.normal(size=(sizes.sum(), n_sets))
    levels = intercept + group_slope * z + effect_scale * spread * np.sqrt((1 + z**2) / 2) * effects
    predictor = levels.repeat(sizes, 0) + (slope + spread / 2 * slopes).repeat(sizes, 0) * x
    if family == "Gaussian":
        y = rng.normal(predictor)
    elif family == "Poisson":
        y = rng.poisson(np.exp(predictor)).astype(np.float64)
    else:
        y = rng.binomial(1, expit(predictor)).astype(np.float64)
    return Groups(family, sizes, x, z, y)


def log_prior(effects: Floats, tau: Floats) -> Floats:
    return -0.5 * (effects / tau) ** 2 - np.log(tau * np.sqrt(2 * np.pi))


def marginal_log_lik(
    data: Groups, coefficients: Floats, tau: Floats, sigma: Floats, start: Floats
) -> Floats:
    """Of each group, its effect integrated out by adaptive Gauss-Hermite quadrature.

    `start` is near the effects' conditional mode, as a posterior draw of them is.
    """
    fixed, mode = data.predictor(coefficients, 0.0), start
    for _ in range(_NEWTON_STEPS):
        score, information = data.score_and_information(fixed + mode[data.group_of], sigma)
        precision = data.totals(information) + tau**-2
        mode = mode + (data.totals(score) - mode / tau**2) / precision
    terms = []
    for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
        effects = mode + node / np.sqrt(precision)
        log_lik = data.totals(data.log_lik(fixed + effects[data.group_of], sigma))
        terms.append(log_lik + log_prior(effects, tau) + node**2 / 2 + np.log(weight))
    return logsumexp(terms, axis=0) - np.log(precision) / 2
