"""Posteriors that can be sampled exactly, for tests against closed forms."""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import signal

import bayes_ij as bij
from bayes_ij.support.threads import threaded_map

# A miss of this many Monte Carlo errors has a chance of about 1 in 4,000 with 40 blocks.
SIGMAS = 4


def quiet_ij(*arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bij.IJWarning)
        return bij.ij(*arguments, **keywords)


def flags_of(result):
    return {flag for row in result.summary()["flags"] for flag in row.split(",") if flag}


def normal_chains(rng, shape, autocorrelation=0.0):
    """Stationary standard normal (chain, draw, ...) values."""
    noise = rng.standard_normal(shape)
    if not autocorrelation:
        return noise
    noise[:, 1:] *= np.sqrt(1 - autocorrelation**2)
    return signal.lfilter([1.0], [1.0, -autocorrelation], noise, axis=1)


@dataclass
class Regression:
    X: np.ndarray
    y: np.ndarray
    beta: np.ndarray
    sigma: np.ndarray
    log_lik: np.ndarray

    @property
    def posterior(self):
        return {"beta": self.beta, "sigma": self.sigma}

    def ij(self, **keywords):
        return quiet_ij(self.posterior, **{"log_lik": self.log_lik, **keywords})

    def tree(self, **constant_data):
        chains, draws, n = self.log_lik.shape
        grid = {"chain": np.arange(chains), "draw": np.arange(draws)}
        rows = {"row": [f"r{i}" for i in range(n)]}
        terms = {"term": ["one", "x", "z", "w"][: self.X.shape[1]]}
        dims = ("chain", "draw")
        variables = {"beta": ((*dims, "term"), self.beta), "sigma": (dims, self.sigma)}
        groups = {
            "posterior": xr.Dataset(variables, grid | terms),
            "log_likelihood": xr.Dataset({"y": ((*dims, "row"), self.log_lik)}, grid | rows),
            "constant_data": xr.Dataset({k: ("row", v) for k, v in constant_data.items()}, rows),
        }
        return xr.DataTree.from_dict(groups)


def fit_regression(rng, X, y, chains=4, draws=1000, weights=None, sigma=None, autocorrelation=0.0):
    """Normal regression with flat priors on beta and log sigma. `log_lik` is unweighted."""
    weights = np.ones(len(y)) if weights is None else weights
    inverse = np.linalg.inv(X.T @ (X * weights[:, None]))
    estimate = inverse @ X.T @ (weights * y)
    if sigma is None:
        squares = weights @ (y - X @ estimate) ** 2
        sigma = np.sqrt(squares / rng.chisquare(weights.sum() - X.shape[1], (chains, draws)))
    sigma = np.broadcast_to(sigma, (chains, draws)).astype(float)
    noise = normal_chains(rng, (chains, draws, X.shape[1]), autocorrelation)
    beta = estimate + sigma[..., None] * (noise @ np.linalg.cholesky(inverse).T)
    log_lik = -0.5 * ((y - beta @ X.T) / sigma[..., None]) ** 2 - np.log(sigma)[..., None]
    return Regression(X, y, beta, sigma, log_lik)


def regression(seed=0, n=200, heteroskedastic=False, **keywords):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    scale = np.abs(X[:, 1]) + 0.2 if heteroskedastic else 1.0
    return fit_regression(rng, X, X @ [1.0, 2.0, -1.0] + scale * rng.normal(size=n), **keywords)


@dataclass
class RandomIntercepts:
    group: np.ndarray
    mu: np.ndarray
    effect: np.ndarray
    log_lik: np.ndarray
    log_prior: np.ndarray
    # Each group's exact covariance of mu with its marginal log-likelihood, up to a constant.
    marginal_scores: np.ndarray

    def ij(self, **keywords):
        given = {"var_names": "mu", "log_lik": self.log_lik, "cluster": self.group, **keywords}
        return quiet_ij({"mu": self.mu, "effect": self.effect}, **given)


def random_intercepts(seed=0, n_groups=40, draws=2000):
    """y ~ N(effect[group], 1) and effect ~ N(mu, 1), with mu flat and unequal groups."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 9, n_groups)
    group = rng.permutation(np.repeat(np.arange(n_groups), sizes))
    y = 1.5 * rng.normal(size=n_groups)[group] + rng.normal(size=len(group))
    means, precision = np.bincount(group, y) / sizes, 1 / (1 + 1 / sizes)
    estimate = precision @ means / precision.sum()
    mu = estimate + rng.normal(size=(4, draws)) / np.sqrt(precision.sum())
    effect = (sizes * means + mu[..., None]) / (sizes + 1)
    effect = effect + rng.normal(size=effect.shape) / np.sqrt(sizes + 1)
    return RandomIntercepts(
        group,
        mu,
        effect,
        log_lik=-0.5 * (y - effect[..., group]) ** 2,
        log_prior=-0.5 * (effect - mu[..., None]) ** 2,
        marginal_scores=precision * (means - estimate) / precision.sum(),
    )


def assert_within_mcse(result, expected, method="debiased"):
    """The leading block of a covariance agrees with `expected` to Monte Carlo error."""
    expected = np.atleast_2d(expected)
    block = np.s_[: len(expected), : len(expected)]
    found, error = result.cov(method).to_numpy()[block], result.cov_mcse(method).to_numpy()[block]
    assert (np.diag(error) < 0.1 * np.diag(expected)).all(), "too noisy to test anything"
    np.testing.assert_array_less(np.abs(found - expected), SIGMAS * error)


class Tiled:
    def __init__(self, values, width, threads=1):
        self.values, self.width, self.threads = values, width, threads

    def tiles(self):
        n = self.values.shape[1]
        return [slice(i, min(i + self.width, n)) for i in range(0, n, self.width)]

    def map(self, tasks):
        return threaded_map(lambda pair: pair[1](self.values[:, pair[0]]), tasks, self.threads)
