"""The logs of distribution functions, also where the functions themselves underflow."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

# Below this a probability is computed as its log. So far out, the fractions converge at once.
_TINY = 1e-280
_TERMS = 60


def log1m_exp(x: Any) -> Any:
    """log(1 - exp(x))."""
    return np.where(x > -np.log(2), np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


def log1p_exp(x: Any) -> Any:
    """log(1 + exp(x)), several times faster than logaddexp."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log_of(
    probability: Callable[..., Any],
    complement: Callable[..., Any],
    far: Callable[..., Any],
    *arguments: Any,
) -> Any:
    arrays = np.broadcast_arrays(*map(np.atleast_1d, arguments))
    value = probability(*arrays)
    result = np.log(value)
    near_one, tiny = value > 0.99, value < _TINY
    if near_one.any():
        result[near_one] = np.log1p(-complement(*(array[near_one] for array in arrays)))
    if tiny.any():
        result[tiny] = far(*(array[tiny] for array in arrays))
    return result


def log_gamma_below(a: Any, x: Any) -> Any:
    """log P(a, x), of the regularised incomplete gamma function."""
    return _log_of(special.gammainc, special.gammaincc, _far_gamma_below, a, x)


def log_gamma_above(a: Any, x: Any) -> Any:
    """log Q(a, x)."""
    return _log_of(special.gammaincc, special.gammainc, _far_gamma_above, a, x)


def log_beta_below(a: Any, b: Any, x: Any, rest: Any) -> Any:
    """log I_x(a, b). `rest` is 1 - x, which the caller can often give to more digits."""
    return _log_of(_beta_below, _beta_above, _far_beta_below, a, b, x, rest)


def _beta_below(a: Any, b: Any, x: Any, rest: Any) -> Any:
    value = special.betainc(a, b, x)
    close = rest < 1e-4
    if close.any():
        value[close] = special.betaincc(b[close], a[close], rest[close])
    return value


def _beta_above(a: Any, b: Any, x: Any, rest: Any) -> Any:
    return _beta_below(b, a, rest, x)


def _far_gamma_below(a: Any, x: Any) -> Any:
    """DLMF 8.9.1."""
    fraction = a + 2 * _TERMS
    for k in range(_TERMS, 0, -1):
        fraction = a + 2 * k - 2 - (a + k - 1) * x / (a + 2 * k - 1 + k * x / fraction)
    return special.xlogy(a, x) - x - special.gammaln(a) - np.log(fraction)


def _far_gamma_above(a: Any, x: Any) -> Any:
    """Legendre's continued fraction."""
    fraction = x + 2 * _TERMS + 1 - a
    for k in range(_TERMS, 0, -1):
        fraction = x + 2 * k - 1 - a - k * (k - a) / fraction
    value = special.xlogy(a, x) - x - special.gammaln(a) - np.log(fraction)
    return np.where(np.isinf(x), -np.inf, value)


def _far_beta_below(a: Any, b: Any, x: Any, rest: Any) -> Any:
    """DLMF 8.17.22."""
    fraction = np.ones_like(x)
    for m in range(_TERMS, -1, -1):
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        fraction = 1 + odd / (1 + even / fraction)
    front = special.xlogy(a, x) + special.xlogy(b, rest) - special.betaln(a, b)
    return front - np.log(a * fraction)


def student_t_below(z: Any, nu: Any) -> Any:
    square = z * z
    beyond = log_beta_below(nu / 2, 0.5, nu / (nu + square), 1 / (1 + nu / square)) - np.log(2)
    return np.where(z < 0, beyond, np.log1p(-np.exp(beyond)))


def cauchy_below(z: Any) -> Any:
    beyond = np.arctan2(1, np.abs(z)) / np.pi
    return np.where(z < 0, np.log(beyond), np.log1p(-beyond))


def double_exponential_below(z: Any) -> Any:
    return np.where(z < 0, z - np.log(2), np.log1p(-0.5 * np.exp(-np.abs(z))))


def weibull_below(y: Any, alpha: Any, sigma: Any) -> Any:
    log_hazard = alpha * np.log(y / sigma)
    return np.where(log_hazard < -40, log_hazard, log1m_exp(-np.exp(log_hazard)))


def poisson_below(n: Any, rate: Any) -> Any:
    return np.where(n < 0, -np.inf, log_gamma_above(np.maximum(n, 0) + 1, rate))


def poisson_above(n: Any, rate: Any) -> Any:
    return np.where(n < 0, 0.0, log_gamma_below(np.maximum(n, 0) + 1, rate))


def neg_binomial_below(n: Any, mu: Any, phi: Any) -> Any:
    value = log_beta_below(phi, np.maximum(n, 0) + 1, phi / (mu + phi), mu / (mu + phi))
    return np.where(n < 0, -np.inf, value)


def neg_binomial_above(n: Any, mu: Any, phi: Any) -> Any:
    value = log_beta_below(np.maximum(n, 0) + 1, phi, mu / (mu + phi), phi / (mu + phi))
    return np.where(n < 0, 0.0, value)


def binomial_below(n: Any, trials: Any, theta: Any) -> Any:
    value = log_beta_below(np.maximum(trials - n, 1), np.maximum(n, 0) + 1, 1 - theta, theta)
    return np.where(n < 0, -np.inf, np.where(n >= trials, 0.0, value))


def binomial_above(n: Any, trials: Any, theta: Any) -> Any:
    value = log_beta_below(np.maximum(n, 0) + 1, np.maximum(trials - n, 1), theta, 1 - theta)
    return np.where(n < 0, 0.0, np.where(n >= trials, -np.inf, value))
