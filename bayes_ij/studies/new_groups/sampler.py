"""Metropolis-within-Gibbs for the random-intercept models, a chain for each column of the data.

Each sweep updates the coefficients and tau twice: given the groups' levels, which mixes well when
groups are informative, and given the standardised effects, which does when they are not (the
interweaving of Yu and Meng).
"""

from collections.abc import Iterator

import numpy as np

from bayes_ij.core.design import Floats
from bayes_ij.studies.new_groups.model import TAU_PRIOR_SD, Groups

# A random walk's best step in one dimension, in conditional standard deviations.
_STEP = 2.4
_SWEEPS_BETWEEN_TUNING = 20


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
