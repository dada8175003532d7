"""A Gaussian version of the election model, whose posterior is exact at any weights.

Each poll's observed logit is normal about its true one, with the binomial's variance, and the
non-response series has its prior mean correlation. All else is as in the template.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve
from scipy.special import logit

from bayes_ij.core.design import Floats
from bayes_ij.models.templates import election_prior as prior

_STEP = 1e-4


@dataclass(frozen=True)
class GaussianElection:
    states: prior.States
    # Each poll's observed logit less the prior mean, and its sampling variance.
    deviation: Floats
    variance: Floats
    # The prior covariance of the polls' true logits, and the part that is the surveys' own.
    covariance: Floats
    survey_covariance: Floats

    @classmethod
    def of(cls, data: Mapping[str, Any]) -> "GaussianElection":
        """From the Stan program's data."""

        def same(name: str) -> Floats:
            return np.equal.outer(data[name], data[name])

        days = data["days_before"]
        nonresponse = 1 + prior.CORRELATION_MEAN ** np.abs(np.subtract.outer(days, days))
        survey_covariance = prior.SURVEY_SD**2 * same("survey")
        covariance = (
            prior.NATIONAL_SD**2
            + prior.BIAS_SD**2
            + prior.STEP_SD**2 * np.minimum.outer(days, days)
            + sum(sd**2 * same(name) for name, sd in prior.EFFECT_SD.items())
            + prior.NONRESPONSE_SD**2 * np.outer(*[data["unadjusted"]] * 2) * nonresponse
            + survey_covariance
        )
        states = prior.States.of(data)
        share = data["democrat"] / data["two_party"]
        variance = 1 / (data["two_party"] * share * (1 - share))
        deviation = logit(share) - states.national_prior
        return cls(states, deviation, variance, covariance, survey_covariance)

    def with_new_surveys(self) -> "GaussianElection":
        """The same posterior, but a poll that is drawn twice has two independent survey effects."""
        return replace(
            self,
            variance=self.variance + np.diag(self.survey_covariance),
            covariance=self.covariance - self.survey_covariance,
            survey_covariance=np.zeros_like(self.covariance),
        )

    def mean_shares(self, weights: NDArray[Any]) -> Floats:
        """The posterior means of the national share and the states'."""
        return self.states.mean_shares(*self._national(weights)[:2])

    def scores(self) -> Floats:
        """(poll, share): the derivative of each posterior mean in each poll's weight."""
        mean, variance, gain = self._national(np.ones(len(self.variance)))
        surprise = np.linalg.solve(self._total_covariance(), self.deviation)
        # A weight moves the national logit's mean, and narrows its posterior.
        moves, narrows = gain * self.variance * surprise, -(gain**2) * self.variance
        shares = self.states.mean_shares
        by_mean = shares(mean + _STEP, variance) - shares(mean - _STEP, variance)
        by_variance = shares(mean, variance + _STEP) - shares(mean, variance - _STEP)
        return (np.outer(moves, by_mean) + np.outer(narrows, by_variance)) / (2 * _STEP)

    def sample(self, n_draws: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Independent draws of the national logit, and of each poll's log-likelihood."""
        # The national logit goes first. Its prior covariance with every poll is its own variance.
        joint = np.pad(self.covariance, (1, 0), constant_values=prior.NATIONAL_SD**2)
        gain = np.linalg.solve(self._total_covariance(), joint[1:]).T
        draws = rng.multivariate_normal(
            gain @ self.deviation, joint - gain @ joint[1:], n_draws, method="eigh"
        )
        log_lik = -0.5 * (self.deviation - draws[:, 1:]) ** 2 / self.variance
        return self.states.national_prior + draws[:, 0], log_lik

    def _total_covariance(self) -> Floats:
        return self.covariance + np.diag(self.variance)

    def _national(self, weights: NDArray[Any]) -> tuple[Floats, Floats, Floats]:
        """The national logit's posterior mean and variance, and its slope in each poll used."""
        used = np.flatnonzero(weights)
        total = self.covariance[np.ix_(used, used)] + np.diag(self.variance[used] / weights[used])
        gain = cho_solve(cho_factor(total), np.full(len(used), prior.NATIONAL_SD**2))
        mean = self.states.national_prior + gain @ self.deviation[used]
        return np.asarray(mean), prior.NATIONAL_SD**2 * (1 - gain.sum()), gain
