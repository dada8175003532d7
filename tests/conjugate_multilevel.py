"""A multilevel regression whose posterior, and so whose scores, are known in closed form.

y ~ N(a + b x + u[group], sigma^2), with every coefficient normal about 0 in proportion to sigma,
and sigma^2 inverse gamma. The joint posterior is not normal, so gradients leave some noise.
"""

from dataclasses import dataclass

import numpy as np
import stanli
import xarray as xr
from scipy.special import digamma

PROGRAM = """
data { int N; int G; vector[N] x; vector[N] y; array[N] int group; }
parameters { real a; real b; vector[G] u; real<lower=0> variance; }
model {
  real sigma = sqrt(variance);
  variance ~ inv_gamma(2, 2);
  a ~ normal(0, 5 * sigma);
  b ~ normal(0, 5 * sigma);
  u ~ normal(0, sigma);
  y ~ normal(a + b * x + u[group], sigma);
}
generated quantities {
  vector[N] log_lik;
  vector[G] u_log_prior;
  for (n in 1:N) log_lik[n] = normal_lpdf(y[n] | a + b * x[n] + u[group[n]], sqrt(variance));
  for (g in 1:G) u_log_prior[g] = normal_lpdf(u[g] | 0, sqrt(variance));
}
"""
QUANTITIES = {"a": "a", "b": "b", "u0": "u[0]", "log_variance": "log(variance)"}


@dataclass
class Conjugate:
    x: np.ndarray
    y: np.ndarray
    group: np.ndarray

    @classmethod
    def simulate(cls, n_groups=25, size=4, seed=0):
        rng = np.random.default_rng(seed)
        group = np.repeat(np.arange(n_groups), size)
        x = rng.normal(size=len(group))
        noise = (0.5 + np.abs(x)) * rng.normal(size=len(x))
        return cls(x, 1 + x + rng.normal(size=n_groups)[group] + noise, group)

    @property
    def n_groups(self):
        return int(self.group.max()) + 1

    @property
    def design(self):
        return np.column_stack([np.ones(len(self.x)), self.x, np.eye(self.n_groups)[self.group]])

    def posterior(self, weights, prior_weights):
        """The coefficients' mean and precision over sigma^2, and sigma^2's shape and rate."""
        weighted = self.design.T * weights
        precision = weighted @ self.design + np.diag([1 / 25, 1 / 25, *prior_weights])
        mean = np.linalg.solve(precision, weighted @ self.y)
        shape = 2 + (weights.sum() + prior_weights.sum() - self.n_groups) / 2
        return mean, precision, shape, 2 + (weights @ self.y**2 - mean @ precision @ mean) / 2

    def scores(self, by_group=False, with_prior=False):
        """(unit, quantity): how QUANTITIES' posterior means move with each unit's weight."""

        def means(weights):
            rows = weights[self.group] if by_group else weights
            mean, _, shape, rate = self.posterior(
                rows, weights if with_prior else np.ones(self.n_groups)
            )
            return np.array([*mean[:3], np.log(rate) - digamma(shape)])

        steps = 1e-5 * np.eye(self.n_groups if by_group else len(self.y))
        return np.array([means(1 + step) - means(1 - step) for step in steps]) / 2e-5

    def fit(self, n_draws, seed):
        """Independent draws, in four chains."""
        rng = np.random.default_rng(seed)
        mean, precision, shape, rate = self.posterior(np.ones(len(self.y)), np.ones(self.n_groups))
        variance = rate / rng.gamma(shape, size=(4, n_draws // 4, 1))
        spread = rng.multivariate_normal(0 * mean, np.linalg.inv(precision), variance.shape[:2])
        beta = mean + np.sqrt(variance) * spread
        log_lik = -((self.y - beta @ self.design.T) ** 2 / variance + np.log(variance)) / 2
        dims = ("chain", "draw")
        variables = {"a": beta[..., 0], "b": beta[..., 1], "variance": variance[..., 0]}
        return xr.Dataset(
            {name: (dims, values) for name, values in variables.items()}
            | {"u": ((*dims, "u_dim_0"), beta[..., 2:]), "log_lik": ((*dims, "row"), log_lik)}
        )

    def model(self, program=PROGRAM):
        data = {"N": len(self.y), "G": self.n_groups, "x": self.x, "y": self.y}
        return stanli.bridgestan_model(stan_code=program, data=data | {"group": self.group + 1})
