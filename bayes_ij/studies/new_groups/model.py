"""Random-intercept models: their data, and their likelihood with and without the intercepts.

The predictor is intercept + slope * x + group_slope * z + effect, where z and the effect belong to
the group and effect ~ N(0, tau). The first axis of an array is the observation or the group, and
the others run over data sets, chains or draws.
"""

from collections.abc import Iterator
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
# A random walk's best step in one dimension, in conditional standard deviations.
_STEP = 2.4
_SWEEPS_BETWEEN_TUNING = 20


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
        mean = np.exp(predictor) if self.family == "Poisson" else expit(predictor)
        return self.y - mean, mean if self.family == "Poisson" else mean * (1 - mean)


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


class Chains:
    """The current draw of every chain."""

    def __init__(self, data: Groups, rng: np.random.Generator) -> None:
        self._data, self._rng = data, rng
        n_chains = data.y.shape[1]
        self.coefficients = np.zeros((3, n_chains))
        self.effects = rng.normal(scale=0.5, size=data.z.shape)
        self.tau, self.sigma = np.full(n_chains, 0.5), np.ones(n_chains)
        self._log_lik = self._group_log_lik(self.coefficients, self.effects)
        self._z_mean = data.z.mean(axis=0)
        self._z_centred = data.z - self._z_mean
        self._z_squares = (self._z_centred**2).sum(axis=0)

    def run(self, warmup: int, draws: int, thin: int = 1) -> Iterator["Chains"]:
        for sweep in range(warmup):
            if sweep % _SWEEPS_BETWEEN_TUNING == 0:
                self._tune()
            self._sweep()
        for _ in range(draws):
            for _ in range(thin):
                self._sweep()
            yield self

    def _tune(self) -> None:
        data = self._data
        predictor = data.predictor(self.coefficients, self.effects)
        information = data.score_and_information(predictor, self.sigma)[1]
        self._group_information = data.totals(information)
        design = np.stack([np.ones_like(data.x), data.x, data.z[data.group_of]])
        precision = np.einsum("inc,jnc->cij", design * information, design)
        self._coefficient_step = _STEP / np.sqrt(3) * np.linalg.cholesky(np.linalg.inv(precision))
        self._tau_step = _STEP / np.sqrt(information.sum(axis=0))

    def _sweep(self) -> None:
        self._move_effects()
        self._draw_given_levels()
        self._move_coefficients()
        self._move_tau()
        if self._data.family == "Gaussian":
            self._draw_sigma()

    def _group_log_lik(self, coefficients: Floats, effects: Floats) -> Floats:
        data = self._data
        return data.totals(data.log_lik(data.predictor(coefficients, effects), self.sigma))

    def _accepts(self, log_ratio: Floats) -> np.ndarray:
        return log_ratio > -self._rng.standard_exponential(log_ratio.shape)

    def _tau_prior_change(self, proposal: Floats) -> Floats:
        return (self.tau**2 - proposal**2) / (2 * TAU_PRIOR_SD**2)

    def _move_effects(self) -> None:
        step = _STEP / np.sqrt(self._group_information + self.tau**-2)
        proposal = self.effects + step * self._rng.standard_normal(step.shape)
        log_lik = self._group_log_lik(self.coefficients, proposal)
        prior_change = (self.effects**2 - proposal**2) / (2 * self.tau**2)
        accepted = self._accepts(log_lik - self._log_lik + prior_change)
        self.effects = np.where(accepted, proposal, self.effects)
        self._log_lik = np.where(accepted, log_lik, self._log_lik)

    def _draw_given_levels(self) -> None:
        """A regression of the groups' levels on z, which leaves the likelihood as it is."""
        n_groups = len(self.effects)
        noise = self.tau * self._rng.standard_normal((2, len(self.tau)))
        shift = self.effects.mean(axis=0) + noise[0] / np.sqrt(n_groups)
        tilt = (self.effects * self._z_centred).sum(axis=0) / self._z_squares
        tilt += noise[1] / np.sqrt(self._z_squares)
        self.effects = self.effects - shift - tilt * self._z_centred
        self.coefficients[0] += shift - tilt * self._z_mean
        self.coefficients[2] += tilt
        # An exact draw under a flat prior, so only the prior decides whether it is accepted.
        squares = (self.effects**2).sum(axis=0)
        proposal = np.sqrt(squares / self._rng.chisquare(n_groups - 1, len(squares)))
        self.tau = np.where(self._accepts(self._tau_prior_change(proposal)), proposal, self.tau)

    def _move_coefficients(self) -> None:
        noise = self._rng.standard_normal(self.coefficients.shape)
        proposal = self.coefficients + np.einsum("cij,jc->ic", self._coefficient_step, noise)
        log_lik = self._group_log_lik(proposal, self.effects)
        accepted = self._accepts((log_lik - self._log_lik).sum(axis=0))
        self.coefficients = np.where(accepted, proposal, self.coefficients)
        self._log_lik = np.where(accepted, log_lik, self._log_lik)

    def _move_tau(self) -> None:
        """Rescale the effects with tau. Passing through zero flips their signs."""
        proposal = self.tau + self._tau_step * self._rng.standard_normal(len(self.tau))
        effects = self.effects * (proposal / self.tau)
        log_lik = self._group_log_lik(self.coefficients, effects)
        change = (log_lik - self._log_lik).sum(axis=0) + self._tau_prior_change(proposal)
        accepted = self._accepts(change)
        self.tau = np.where(accepted, np.abs(proposal), self.tau)
        self.effects = np.where(accepted, effects, self.effects)
        self._log_lik = np.where(accepted, log_lik, self._log_lik)

    def _draw_sigma(self) -> None:
        sizes = self._data.sizes[:, None]
        squares = -2 * self.sigma**2 * (self._log_lik + sizes * np.log(self.sigma))
        self.sigma = np.sqrt(squares.sum(axis=0) / self._rng.chisquare(sizes.sum(), len(self.tau)))
        self._log_lik = -0.5 * squares / self.sigma**2 - sizes * np.log(self.sigma)
