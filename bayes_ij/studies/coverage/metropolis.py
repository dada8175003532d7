"""Posterior draws for logistic, Poisson and median regressions with few coefficients."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from bayes_ij.core.design import Floats

# Of the normal prior on each coefficient. The logistic one is weakly informative, as is usual,
# since a rare exposure can separate the outcomes.
PRIOR_SD = {"logistic": 2.5, "poisson": 10.0}
_PROPOSAL_DF, _WARMUP, _THINNING = 6, 50, 2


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
