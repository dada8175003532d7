"""The densities and tails under Stan's names, and the values that each argument may take.

The formulas have Stan's parameters and all of their constants, and hold for valid arguments. Terms
are grouped so that as few operations as possible span both draws and observations.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.special import betaln, gammaln, log_ndtr, xlog1py, xlogy

Formula = Callable[..., Any]

_HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)
# Below this a probability is computed as its log. So far out, the fractions converge at once.
_TINY = 1e-280
_TERMS = 60


def log1m_exp(x: Any) -> Any:
    """log(1 - exp(x))."""
    return np.where(x > -np.log(2), np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


def log1p_exp(x: Any) -> Any:
    """log(1 + exp(x)), several times faster than logaddexp."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log_of(probability: Formula, complement: Formula, far: Formula, *arguments: Any) -> Any:
    arrays = np.broadcast_arrays(*map(np.atleast_1d, arguments))
    value = probability(*arrays)
    result = np.log(value)
    near_one, tiny = value > 0.99, value < _TINY
    if near_one.any():
        result[near_one] = np.log1p(-complement(*(array[near_one] for array in arrays)))
    if tiny.any():
        result[tiny] = far(*(array[tiny] for array in arrays))
    return result


def _log_gamma_below(a: Any, x: Any) -> Any:
    """log P(a, x), of the regularised incomplete gamma function."""
    return _log_of(special.gammainc, special.gammaincc, _far_gamma_below, a, x)


def _log_gamma_above(a: Any, x: Any) -> Any:
    """log Q(a, x)."""
    return _log_of(special.gammaincc, special.gammainc, _far_gamma_above, a, x)


def _log_beta_below(a: Any, b: Any, x: Any, rest: Any) -> Any:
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


def _student_t_below(z: Any, nu: Any) -> Any:
    square = z * z
    beyond = _log_beta_below(nu / 2, 0.5, nu / (nu + square), 1 / (1 + nu / square)) - np.log(2)
    return np.where(z < 0, beyond, np.log1p(-np.exp(beyond)))


def _cauchy_below(z: Any) -> Any:
    beyond = np.arctan2(1, np.abs(z)) / np.pi
    return np.where(z < 0, np.log(beyond), np.log1p(-beyond))


def _double_exponential_below(z: Any) -> Any:
    return np.where(z < 0, z - np.log(2), np.log1p(-0.5 * np.exp(-np.abs(z))))


def _weibull_below(y: Any, alpha: Any, sigma: Any) -> Any:
    log_hazard = alpha * np.log(y / sigma)
    return np.where(log_hazard < -40, log_hazard, log1m_exp(-np.exp(log_hazard)))


def _binomial_below(n: Any, trials: Any, theta: Any) -> Any:
    value = _log_beta_below(np.maximum(trials - n, 1), n + 1, 1 - theta, theta)
    return np.where(n >= trials, 0.0, value)


def _binomial_above(n: Any, trials: Any, theta: Any) -> Any:
    value = _log_beta_below(n + 1, np.maximum(trials - n, 1), theta, 1 - theta)
    return np.where(n >= trials, -np.inf, value)


@dataclass(frozen=True)
class Domain:
    text: str
    holds: Callable[[Any], Any] | None = None
    # The number of trailing axes that make one value: 1 for a vector, 2 for a matrix.
    rank: int = 0


def _is_covariance(matrix: Any) -> Any:
    """Positive definite, and symmetric to the digits that a text file keeps."""
    scale = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
    correlation = matrix / scale[..., None] / scale[..., None, :]
    symmetric = (np.abs(correlation - np.swapaxes(correlation, -1, -2)) < 1e-4).all(axis=(-2, -1))
    correlation = np.where(symmetric[..., None, None], correlation, 0.0)
    return np.linalg.eigvalsh(correlation)[..., 0] > 1e-14


def _is_cholesky_factor(matrix: Any) -> Any:
    lower = (np.triu(matrix, 1) == 0).all(axis=(-2, -1))
    return lower & (np.diagonal(matrix, axis1=-2, axis2=-1) > 0).all(axis=-1)


REAL = Domain("a number")
POSITIVE = Domain("above 0", lambda x: x > 0)
NOT_NEGATIVE = Domain("0 or more", lambda x: x >= 0)
UNIT = Domain("from 0 to 1", lambda x: (x >= 0) & (x <= 1))
WHOLE = Domain("a whole number", lambda x: x == np.floor(x))
COUNT = Domain("a whole number from 0 up", lambda x: (x >= 0) & (x == np.floor(x)))
BINARY = Domain("0 or 1", lambda x: (x == 0) | (x == 1))
# The position of a category, which is found from the outcome's codes or labels.
CATEGORY = Domain("a category")
VECTOR = Domain("a vector", rank=1)
SIMPLEX = Domain(
    "probabilities that sum to 1", lambda x: (x >= 0).all(-1) & (np.abs(x.sum(-1) - 1) < 1e-4), 1
)
CUTPOINTS = Domain("in rising order", lambda x: (np.diff(x) >= 0).all(-1), 1)
COVARIANCE = Domain("symmetric and positive definite", _is_covariance, 2)
CHOLESKY = Domain("lower triangular, with a positive diagonal", _is_cholesky_factor, 2)


@dataclass(frozen=True)
class Density:
    """Outside the support it is -inf. A tail there, or a parameter out of range, gives NaN."""

    name: str
    formula: Formula
    # The outcome comes first.
    arguments: dict[str, Domain]

    @property
    def is_tail(self) -> bool:
        return self.name.endswith("cdf")

    @property
    def signature(self) -> str:
        outcome, *parameters = self.arguments
        return f"{self.name}({outcome}{' | ' if parameters else ''}{', '.join(parameters)})"

    def __call__(self, *values: Any) -> Any:
        result = self.formula(*values)
        for position, domain in enumerate(self.arguments.values()):
            valid = domain.holds(values[position]) if domain.holds else True
            if not np.all(valid):
                impossible = position == 0 and not self.is_tail and ~np.isnan(values[0])
                result = np.where(valid, result, np.where(impossible, -np.inf, np.nan))
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return density_named, (self.name,)


DENSITIES: dict[str, Density] = {}


def density_named(name: str) -> Density | None:
    return DENSITIES.get(re.sub(r"_lu(p[dm]f)$", r"_l\1", name))


def _density(**arguments: Domain) -> Callable[[Formula], Formula]:
    """Add a formula as the density of the family that it is named after."""

    def add(formula: Formula) -> Formula:
        discrete = arguments["y"] in (COUNT, BINARY, CATEGORY)
        name = f"{formula.__name__}_{'lpmf' if discrete else 'lpdf'}"
        DENSITIES[name] = Density(name, formula, arguments)
        return formula

    return add


def _times_log(factor: Any, x: Any) -> Any:
    """xlogy, which is slow, and needed only where x is 0."""
    return factor * np.log(x) if np.all(x) else xlogy(factor, x)


@_density(y=REAL, mu=REAL, sigma=POSITIVE)
def normal(y: Any, mu: Any, sigma: Any) -> Any:
    z = (y - mu) * (np.sqrt(0.5) / sigma)
    z *= z
    return np.subtract(-_HALF_LOG_2PI - np.log(sigma), z, out=z)


@_density(y=REAL, mu=REAL, sigma=POSITIVE)
def cauchy(y: Any, mu: Any, sigma: Any) -> Any:
    return -np.log(np.pi * sigma) - np.log1p(np.square((y - mu) / sigma))


@_density(y=REAL, mu=REAL, sigma=POSITIVE)
def double_exponential(y: Any, mu: Any, sigma: Any) -> Any:
    return -np.log(2 * sigma) - np.abs(y - mu) / sigma


@_density(y=REAL, mu=REAL, sigma=POSITIVE)
def logistic(y: Any, mu: Any, sigma: Any) -> Any:
    z = np.abs(y - mu) / sigma
    return -np.log(sigma) - z - 2 * np.log1p(np.exp(-z))


@_density(y=REAL)
def std_normal(y: Any) -> Any:
    return normal(y, 0, 1)


@_density(y=REAL, nu=POSITIVE, mu=REAL, sigma=POSITIVE)
def student_t(y: Any, nu: Any, mu: Any, sigma: Any) -> Any:
    constant = -betaln(nu / 2, 0.5) - 0.5 * np.log(nu) - np.log(sigma)
    return constant - (nu + 1) / 2 * np.log1p(np.square((y - mu) / sigma) / nu)


@_density(y=POSITIVE, mu=REAL, sigma=POSITIVE)
def lognormal(y: Any, mu: Any, sigma: Any) -> Any:
    return normal(np.log(y), mu, sigma) - np.log(y)


@_density(y=POSITIVE, shape=POSITIVE, rate=POSITIVE)
def gamma(y: Any, alpha: Any, beta: Any) -> Any:
    return alpha * np.log(beta) - gammaln(alpha) + _times_log(alpha - 1, y) - beta * y


@_density(y=NOT_NEGATIVE, rate=POSITIVE)
def exponential(y: Any, beta: Any) -> Any:
    return np.log(beta) - beta * y


@_density(y=POSITIVE, shape=POSITIVE, scale=POSITIVE)
def weibull(y: Any, alpha: Any, sigma: Any) -> Any:
    return np.log(alpha / sigma) + _times_log(alpha - 1, y / sigma) - (y / sigma) ** alpha


@_density(y=UNIT, alpha=POSITIVE, beta=POSITIVE)
def beta(y: Any, a: Any, b: Any) -> Any:
    return _times_log(a - 1, y) + xlog1py(b - 1, -y) - betaln(a, b)


@_density(y=BINARY, probability=UNIT)
def bernoulli(y: Any, theta: Any) -> Any:
    return np.where(y == 1, np.log(theta), np.log1p(-theta))


@_density(y=BINARY, log_odds=REAL)
def bernoulli_logit(y: Any, alpha: Any) -> Any:
    return -log1p_exp((1 - 2 * y) * alpha)


def _log_choose(trials: Any, n: Any) -> Any:
    return np.where(n > trials, -np.inf, -np.log1p(trials) - betaln(trials - n + 1, n + 1))


@_density(y=COUNT, trials=COUNT, probability=UNIT)
def binomial(n: Any, trials: Any, theta: Any) -> Any:
    return _log_choose(trials, n) + _times_log(n, theta) + xlog1py(trials - n, -theta)


@_density(y=COUNT, trials=COUNT, log_odds=REAL)
def binomial_logit(n: Any, trials: Any, alpha: Any) -> Any:
    return _log_choose(trials, n) - n * log1p_exp(-alpha) - (trials - n) * log1p_exp(alpha)


@_density(y=COUNT, rate=NOT_NEGATIVE)
def poisson(n: Any, rate: Any) -> Any:
    return _times_log(n, rate) - rate - gammaln(n + 1)


@_density(y=COUNT, log_rate=REAL)
def poisson_log(n: Any, alpha: Any) -> Any:
    return n * alpha - np.exp(alpha) - gammaln(n + 1)


@_density(y=COUNT, mu=NOT_NEGATIVE, phi=POSITIVE)
def neg_binomial_2(n: Any, mu: Any, phi: Any) -> Any:
    ways = -np.log(n + phi) - betaln(phi, n + 1)
    return ways + _times_log(n, mu / (mu + phi)) - phi * np.log1p(mu / phi)


@_density(y=COUNT, log_mu=REAL, phi=POSITIVE)
def neg_binomial_2_log(n: Any, eta: Any, phi: Any) -> Any:
    odds = eta - np.log(phi)
    ways = -np.log(n + phi) - betaln(phi, n + 1)
    return ways - n * log1p_exp(-odds) - phi * log1p_exp(odds)


def _picked(values: Any, position: Any) -> Any:
    return np.take_along_axis(values, position[..., None].astype(np.intp), axis=-1)[..., 0]


@_density(y=CATEGORY, probabilities=SIMPLEX)
def categorical(position: Any, theta: Any) -> Any:
    return np.log(_picked(theta, position))


@_density(y=CATEGORY, logits=VECTOR)
def categorical_logit(position: Any, beta: Any) -> Any:
    shifted = beta - beta.max(axis=-1, keepdims=True)
    return _picked(shifted, position) - np.log(np.exp(shifted).sum(axis=-1))


@_density(y=CATEGORY, eta=REAL, cutpoints=CUTPOINTS)
def ordered_logistic(position: Any, eta: Any, cutpoints: Any) -> Any:
    end = np.full((*cutpoints.shape[:-1], 1), np.inf)
    edges = np.concatenate([-end, cutpoints, end], axis=-1)
    low, high = _picked(edges, position), _picked(edges, position + 1)
    # expit(a) - expit(b) = expit(a) expit(-b) (1 - exp(b - a)), in which nothing cancels.
    return _picked(log1m_exp(-np.diff(edges)), position) - (
        log1p_exp(low - eta) + log1p_exp(eta - high)
    )


@_density(y=VECTOR, mu=VECTOR, Sigma=COVARIANCE)
def multi_normal(y: Any, mu: Any, covariance: Any) -> Any:
    valid = _is_covariance(covariance)[..., None, None]
    factor = np.linalg.cholesky(np.where(valid, covariance, np.eye(covariance.shape[-1])))
    return multi_normal_cholesky(y, mu, factor)


@_density(y=VECTOR, mu=VECTOR, L=CHOLESKY)
def multi_normal_cholesky(y: Any, mu: Any, factor: Any) -> Any:
    """By forward substitution, so that a draw that is not valid gives NaN and no exception."""
    residual = y - mu
    solved: list[Any] = []
    for row in range(factor.shape[-1]):
        known = sum(factor[..., row, column] * z for column, z in enumerate(solved))
        solved.append((residual[..., row] - known) / factor[..., row, row])
    log_scale = np.log(np.diagonal(factor, axis1=-2, axis2=-1)).sum(axis=-1)
    return -0.5 * sum(z * z for z in solved) - (log_scale + len(solved) * _HALF_LOG_2PI)


def _from_zero(tail: Formula, outside: float) -> Formula:
    """The tail of a count, which is `outside` for a negative one."""
    return lambda n, *parameters: np.where(n < 0, outside, tail(np.maximum(n, 0), *parameters))


def _add_tails(density: str, below: Formula, above: Formula) -> None:
    family, _, kind = density.rpartition("_")
    arguments = DENSITIES[density].arguments
    # P(Y >= y) is written with y - 1, and an interval may start at 0.
    support = arguments["y"]
    reach = WHOLE if kind == "lpmf" else NOT_NEGATIVE if support is POSITIVE else support
    if kind == "lpmf":
        below, above = _from_zero(below, -np.inf), _from_zero(above, 0.0)
    for name, tail in ((f"{family}_lcdf", below), (f"{family}_lccdf", above)):
        DENSITIES[name] = Density(name, tail, {**arguments, "y": reach})


def _add_symmetric_tails(density: str, below: Formula) -> None:
    _add_tails(
        density,
        lambda y, mu, sigma: below((y - mu) / sigma),
        lambda y, mu, sigma: below((mu - y) / sigma),
    )


_add_symmetric_tails("normal_lpdf", log_ndtr)
_add_symmetric_tails("cauchy_lpdf", _cauchy_below)
_add_symmetric_tails("double_exponential_lpdf", _double_exponential_below)
_add_symmetric_tails("logistic_lpdf", lambda z: -log1p_exp(-z))
_add_tails("std_normal_lpdf", log_ndtr, lambda y: log_ndtr(-y))
_add_tails(
    "student_t_lpdf",
    lambda y, nu, mu, sigma: _student_t_below((y - mu) / sigma, nu),
    lambda y, nu, mu, sigma: _student_t_below((mu - y) / sigma, nu),
)
_add_tails(
    "lognormal_lpdf",
    lambda y, mu, sigma: log_ndtr((np.log(y) - mu) / sigma),
    lambda y, mu, sigma: log_ndtr((mu - np.log(y)) / sigma),
)
_add_tails(
    "gamma_lpdf",
    lambda y, alpha, beta: _log_gamma_below(alpha, beta * y),
    lambda y, alpha, beta: _log_gamma_above(alpha, beta * y),
)
_add_tails("exponential_lpdf", lambda y, beta: log1m_exp(-beta * y), lambda y, beta: -beta * y)
_add_tails("weibull_lpdf", _weibull_below, lambda y, alpha, sigma: -((y / sigma) ** alpha))
_add_tails(
    "beta_lpdf",
    lambda y, a, b: _log_beta_below(a, b, y, 1 - y),
    lambda y, a, b: _log_beta_below(b, a, 1 - y, y),
)
_add_tails(
    "bernoulli_lpmf",
    lambda y, theta: _binomial_below(y, 1, theta),
    lambda y, theta: _binomial_above(y, 1, theta),
)
_add_tails("binomial_lpmf", _binomial_below, _binomial_above)
_add_tails(
    "poisson_lpmf",
    lambda n, rate: _log_gamma_above(n + 1, rate),
    lambda n, rate: _log_gamma_below(n + 1, rate),
)
_add_tails(
    "neg_binomial_2_lpmf",
    lambda n, mu, phi: _log_beta_below(phi, n + 1, phi / (mu + phi), mu / (mu + phi)),
    lambda n, mu, phi: _log_beta_below(n + 1, phi, mu / (mu + phi), phi / (mu + phi)),
)
