"""Designs in which a slope's error rests on few units, and others in which nothing is wrong."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from bayes_ij.core.design import Floats, Ints
from bayes_ij.studies.harness.least_squares import LeastSquares

# Of the normal prior on each coefficient. The logistic one is weakly informative, as is usual,
# since a rare exposure can separate the outcomes.
PRIOR_SD = {"logistic": 2.5, "poisson": 10.0}
_PROPOSAL_DF, _WARMUP, _THINNING = 6, 50, 2
TRUE_SLOPE = 0.5


def glm_posterior(
    family: str, x: Floats, y: Floats, n_draws: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Coefficients, and the log-likelihood less a constant."""
    is_logistic, precision = family == "logistic", PRIOR_SD[family] ** -2
    mode = np.zeros(x.shape[1])
    for _ in range(15):
        mean = expit(x @ mode) if is_logistic else np.exp(x @ mode)
        curvature = x.T * mean * (1 - is_logistic * mean) @ x + precision * np.eye(len(mode))
        mode += np.clip(np.linalg.solve(curvature, (y - mean) @ x - precision * mode), -1, 1)
    rows, kind, counts = np.unique(x, axis=0, return_inverse=True, return_counts=True)

    def cumulants(coefficients: Floats) -> Floats:
        rates = np.exp(coefficients @ rows.T)
        return np.log1p(rates) if is_logistic else rates

    def log_density(coefficients: Floats) -> Floats:
        log_prior = -precision / 2 * (coefficients**2).sum(axis=1)
        return coefficients @ (y @ x) - cumulants(coefficients) @ counts + log_prior

    draws = _independence_chain(log_density, mode, np.linalg.inv(curvature), n_draws, rng)
    return draws, draws @ (x.T * y) - cumulants(draws)[:, kind.ravel()]


def median_posterior(
    x: Floats, y: Floats, n_draws: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Coefficients, sigma and the asymmetric Laplace log-likelihood at the median.

    The prior is flat in the coefficients and log sigma, so sigma can be integrated out.
    """
    centre = np.zeros(x.shape[1])
    for _ in range(15):
        weights = 1 / np.maximum(np.abs(y - x @ centre), 0.05 * y.std())
        centre = np.linalg.solve(x.T * weights @ x, x.T * weights @ y)

    def losses(coefficients: Floats) -> Floats:
        return np.abs(y - coefficients @ x.T) / 2

    def log_density(coefficients: Floats) -> Floats:
        return -len(y) * np.log(losses(coefficients).sum(axis=1))

    spread = 1.2 * np.var(y - x @ centre) * np.linalg.inv(x.T @ x)
    draws = _independence_chain(log_density, centre, spread, n_draws, rng)
    loss = losses(draws)
    sigma = loss.sum(axis=1) / rng.gamma(len(y), size=n_draws)
    return draws, sigma, -loss / sigma[:, None] - np.log(sigma)[:, None]


def _independence_chain(
    log_density: Callable[[Floats], Floats],
    centre: Floats,
    spread: Floats,
    n_draws: int,
    rng: np.random.Generator,
) -> Floats:
    """Metropolis-Hastings with t proposals that ignore the state, so all are evaluated at once."""
    size = _WARMUP + _THINNING * n_draws
    steps = rng.normal(size=(size, len(centre)))
    steps /= np.sqrt(rng.chisquare(_PROPOSAL_DF, (size, 1)) / _PROPOSAL_DF)
    proposals = centre + steps @ np.linalg.cholesky(spread).T
    surprise = (_PROPOSAL_DF + len(centre)) / 2 * np.log1p((steps**2).sum(axis=1) / _PROPOSAL_DF)
    log_weights = log_density(proposals) + surprise
    bars, weights = (log_weights + rng.exponential(size=size)).tolist(), log_weights.tolist()
    state, visited = 0, []
    for proposal, bar in enumerate(bars):
        if bar > weights[state]:
            state = proposal
        visited.append(state)
    return proposals[visited[_WARMUP::_THINNING]]


@dataclass(frozen=True)
class DataSet:
    """The columns of x are the slope's predictor, a constant, and any others."""

    x: Floats
    y: Floats
    cluster: Ints | None = None
    family: str = "normal"

    def least_squares(self) -> LeastSquares | None:
        return LeastSquares(self.x, self.y, self.cluster) if self.family == "normal" else None

    def posterior(self, n_draws: int, rng: Generator) -> tuple[dict[str, Floats], Floats]:
        """The parameters' draws, and the (draw, observation) log-likelihood."""
        draws = {}
        fit = self.least_squares()
        if fit:
            draws["sigma"] = sigma = fit.sigma_draws(n_draws, rng)
            normal = rng.normal(size=(n_draws, self.x.shape[1]))
            coefficients = fit.coefficient_draws(sigma, normal)
            log_lik = fit.log_likelihood(sigma, normal)
        elif self.family == "median":
            coefficients, draws["sigma"], log_lik = median_posterior(self.x, self.y, n_draws, rng)
        else:
            coefficients, log_lik = glm_posterior(self.family, self.x, self.y, n_draws, rng)
        if coefficients.shape[1] > 2:
            draws["others"] = coefficients[:, 2:]
        return {"slope": coefficients[:, 0], "intercept": coefficients[:, 1], **draws}, log_lik


def _columns(x: Floats, *others: Floats) -> Floats:
    return np.column_stack([x, np.ones(len(x)), *others])


def _first(n_exposed: int, n: int) -> Floats:
    return (np.arange(n) < n_exposed).astype(np.float64)


def _correlated(cluster: Ints, icc: float, rng: Generator) -> Floats:
    shared = rng.normal(size=cluster.max() + 1)[cluster]
    return icc**0.5 * shared + (1 - icc) ** 0.5 * rng.normal(size=len(cluster))


def _clustered(x: Floats, cluster: Ints, icc: float, rng: Generator) -> DataSet:
    return DataSet(_columns(x), TRUE_SLOPE * x + _correlated(cluster, icc, rng), cluster)


def _independent(x: Floats, sd: Floats | float, rng: Generator, *others: Floats) -> DataSet:
    return DataSet(_columns(x, *others), TRUE_SLOPE * x + sd * rng.normal(size=len(x)))


def _few_treated(rng: Generator) -> DataSet:
    x = _first(5, 100)
    return _independent(x, 1 + x, rng)


def _few_treated_clusters(rng: Generator) -> DataSet:
    return _clustered(_first(40, 400), np.arange(400) // 10, 0.25, rng)


def _unequal_clusters(rng: Generator) -> DataSet:
    shares = np.exp(8 * np.arange(1, 51) / 50)
    sizes = np.maximum(np.round(500 * shares / shares.sum()), 1).astype(np.intp)
    sizes[-1] += 500 - sizes.sum()
    cluster = np.arange(50).repeat(sizes)
    return _clustered(rng.permutation(_first(25, 50))[cluster], cluster, 0.25, rng)


def _skewed_predictor(rng: Generator) -> DataSet:
    x = rng.lognormal(size=100)
    return _independent(x, np.sqrt(x), rng)


def _ten_clusters(rng: Generator) -> DataSet:
    cluster = np.arange(200) // 20
    return _clustered(_correlated(cluster, 0.3, rng), cluster, 0.5, rng)


def _many_predictors(rng: Generator) -> DataSet:
    x = rng.normal(size=200)
    return _independent(x, np.abs(x), rng, rng.normal(size=(200, 59)))


def _pairs(rng: Generator) -> DataSet:
    return _independent(np.tile([0.0, 1.0], 80), 1.0, rng, np.eye(80).repeat(2, axis=0)[:, 1:])


def _nothing_wrong(n: int, rng: Generator) -> DataSet:
    return _independent(rng.normal(size=n), 1.0, rng)


def _logistic(n: int, n_exposed: int | None, intercept: float, rng: Generator) -> DataSet:
    x = rng.normal(size=n) if n_exposed is None else _first(n_exposed, n)
    y = rng.random(n) < expit(intercept + TRUE_SLOPE * x)
    return DataSet(_columns(x), y.astype(np.float64), family="logistic")


def _overdispersed(n: int, n_exposed: int | None, rng: Generator) -> DataSet:
    x = rng.normal(size=n) if n_exposed is None else _first(n_exposed, n)
    y = rng.poisson(np.exp(1 + TRUE_SLOPE * x) * rng.gamma(2, 0.5, n))
    return DataSet(_columns(x), y.astype(np.float64), family="poisson")


def _median(rng: Generator) -> DataSet:
    x = rng.normal(size=100)
    return DataSet(_columns(x), TRUE_SLOPE * x + rng.normal(size=100), family="median")


DESIGNS: dict[str, Callable[[Generator], DataSet]] = {
    "5 of 100 treated, with twice the sd": _few_treated,
    "4 of 40 clusters of 10 treated": _few_treated_clusters,
    "50 very unequal clusters": _unequal_clusters,
    "Lognormal x, variance x, n = 100": _skewed_predictor,
    "10 clusters of 20": _ten_clusters,
    "60 predictors, variance x², n = 200": _many_predictors,
    "80 pairs with fixed effects": _pairs,
    "Nothing wrong, n = 100": partial(_nothing_wrong, 100),
    "Nothing wrong, n = 300": partial(_nothing_wrong, 300),
    "Logistic, n = 100": partial(_logistic, 100, None, 0.0),
    "Logistic, 15 of 300 exposed": partial(_logistic, 300, 15, -0.5),
    "Overdispersed Poisson, n = 100": partial(_overdispersed, 100, None),
    "Overdispersed Poisson, 8 of 100 exposed": partial(_overdispersed, 100, 8),
    "Asymmetric Laplace median, n = 100": _median,
}
