"""Log densities with Stan's parameters and all of their constants, for valid arguments.

Terms are grouped so that as few operations as possible span both draws and observations.
"""

from typing import Any

import numpy as np
from scipy.special import betaln, gammaln, xlog1py, xlogy

from bayes_ij.language.tails import log1m_exp, log1p_exp

_HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)


def normal(y: Any, mu: Any, sigma: Any) -> Any:
    z = (y - mu) * (np.sqrt(0.5) / sigma)
    z *= z
    return np.subtract(-_HALF_LOG_2PI - np.log(sigma), z, out=z)


def student_t(y: Any, nu: Any, mu: Any, sigma: Any) -> Any:
    constant = -betaln(nu / 2, 0.5) - 0.5 * np.log(nu) - np.log(sigma)
    return constant - (nu + 1) / 2 * np.log1p(np.square((y - mu) / sigma) / nu)


def cauchy(y: Any, mu: Any, sigma: Any) -> Any:
    return -np.log(np.pi * sigma) - np.log1p(np.square((y - mu) / sigma))


def double_exponential(y: Any, mu: Any, sigma: Any) -> Any:
    return -np.log(2 * sigma) - np.abs(y - mu) / sigma


def logistic(y: Any, mu: Any, sigma: Any) -> Any:
    z = np.abs(y - mu) / sigma
    return -np.log(sigma) - z - 2 * np.log1p(np.exp(-z))


def lognormal(y: Any, mu: Any, sigma: Any) -> Any:
    return normal(np.log(y), mu, sigma) - np.log(y)


def gamma(y: Any, alpha: Any, beta: Any) -> Any:
    return alpha * np.log(beta) - gammaln(alpha) + _times_log(alpha - 1, y) - beta * y


def exponential(y: Any, beta: Any) -> Any:
    return np.log(beta) - beta * y


def weibull(y: Any, alpha: Any, sigma: Any) -> Any:
    return np.log(alpha / sigma) + _times_log(alpha - 1, y / sigma) - (y / sigma) ** alpha


def beta(y: Any, a: Any, b: Any) -> Any:
    return _times_log(a - 1, y) + xlog1py(b - 1, -y) - betaln(a, b)


def _times_log(factor: Any, x: Any) -> Any:
    """xlogy, which is slow, and needed only where x is 0."""
    return factor * np.log(x) if np.all(x) else xlogy(factor, x)


def bernoulli(y: Any, theta: Any) -> Any:
    return np.where(y == 1, np.log(theta), np.log1p(-theta))


def bernoulli_logit(y: Any, alpha: Any) -> Any:
    return -log1p_exp((1 - 2 * y) * alpha)


def _log_choose(trials: Any, n: Any) -> Any:
    return np.where(n > trials, -np.inf, -np.log1p(trials) - betaln(trials - n + 1, n + 1))


def binomial(n: Any, trials: Any, theta: Any) -> Any:
    return _log_choose(trials, n) + _times_log(n, theta) + xlog1py(trials - n, -theta)


def binomial_logit(n: Any, trials: Any, alpha: Any) -> Any:
    return _log_choose(trials, n) - n * log1p_exp(-alpha) - (trials - n) * log1p_exp(alpha)


def poisson(n: Any, rate: Any) -> Any:
    return _times_log(n, rate) - rate - gammaln(n + 1)


def poisson_log(n: Any, alpha: Any) -> Any:
    return n * alpha - np.exp(alpha) - gammaln(n + 1)


def neg_binomial_2(n: Any, mu: Any, phi: Any) -> Any:
    ways = -np.log(n + phi) - betaln(phi, n + 1)
    return ways + _times_log(n, mu / (mu + phi)) - phi * np.log1p(mu / phi)


def neg_binomial_2_log(n: Any, eta: Any, phi: Any) -> Any:
    odds = eta - np.log(phi)
    ways = -np.log(n + phi) - betaln(phi, n + 1)
    return ways - n * log1p_exp(-odds) - phi * log1p_exp(odds)


def _picked(values: Any, position: Any) -> Any:
    return np.take_along_axis(values, position[..., None].astype(np.intp), axis=-1)[..., 0]


def categorical(position: Any, theta: Any) -> Any:
    return np.log(_picked(theta, position))


def categorical_logit(position: Any, beta: Any) -> Any:
    shifted = beta - beta.max(axis=-1, keepdims=True)
    return _picked(shifted, position) - np.log(np.exp(shifted).sum(axis=-1))


def ordered_logistic(position: Any, eta: Any, cutpoints: Any) -> Any:
    end = np.full((*cutpoints.shape[:-1], 1), np.inf)
    edges = np.concatenate([-end, cutpoints, end], axis=-1)
    low, high = _picked(edges, position), _picked(edges, position + 1)
    # expit(a) - expit(b) = expit(a) expit(-b) (1 - exp(b - a)), in which nothing cancels.
    return _picked(log1m_exp(-np.diff(edges)), position) - (
        log1p_exp(low - eta) + log1p_exp(eta - high)
    )


def multi_normal_cholesky(y: Any, mu: Any, factor: Any) -> Any:
    """By forward substitution, so that a draw that is not valid gives NaN and no exception."""
    residual = y - mu
    solved: list[Any] = []
    for row in range(factor.shape[-1]):
        known = sum(factor[..., row, column] * z for column, z in enumerate(solved))
        solved.append((residual[..., row] - known) / factor[..., row, row])
    log_scale = np.log(np.diagonal(factor, axis1=-2, axis2=-1)).sum(axis=-1)
    return -0.5 * sum(z * z for z in solved) - (log_scale + len(solved) * _HALF_LOG_2PI)


def multi_normal(y: Any, mu: Any, covariance: Any) -> Any:
    valid = is_covariance(covariance)[..., None, None]
    factor = np.linalg.cholesky(np.where(valid, covariance, np.eye(covariance.shape[-1])))
    return multi_normal_cholesky(y, mu, factor)


def is_covariance(matrix: Any) -> Any:
    """Positive definite, and symmetric to the digits that a text file keeps."""
    scale = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
    correlation = matrix / scale[..., None] / scale[..., None, :]
    symmetric = (np.abs(correlation - np.swapaxes(correlation, -1, -2)) < 1e-4).all(axis=(-2, -1))
    correlation = np.where(symmetric[..., None, None], correlation, 0.0)
    return np.linalg.eigvalsh(correlation)[..., 0] > 1e-14


def is_cholesky_factor(matrix: Any) -> Any:
    lower = (np.triu(matrix, 1) == 0).all(axis=(-2, -1))
    return lower & (np.diagonal(matrix, axis1=-2, axis2=-1) > 0).all(axis=-1)
