"""The densities and tails under Stan's names, and the values that each argument may take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from bayes_ij.language import formulas, tails


@dataclass(frozen=True)
class Domain:
    text: str
    holds: Callable[[Any], Any] | None = None
    # The number of trailing axes that make one value: 1 for a vector, 2 for a matrix.
    rank: int = 0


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
COVARIANCE = Domain("symmetric and positive definite", formulas.is_covariance, 2)
CHOLESKY = Domain("lower triangular, with a positive diagonal", formulas.is_cholesky_factor, 2)


@dataclass(frozen=True)
class Density:
    """Outside the support it is -inf. A tail there, or a parameter out of range, gives NaN."""

    name: str
    formula: Callable[..., Any]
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
            if domain.holds and not np.all(valid := domain.holds(values[position])):
                impossible = position == 0 and not self.is_tail and ~np.isnan(values[0])
                result = np.where(valid, result, np.where(impossible, -np.inf, np.nan))
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self.name,)


DENSITIES: dict[str, Density] = {}


def _named(name: str) -> Density:
    return DENSITIES[name]


def _add(
    family: str,
    formula: Callable[..., Any],
    below: Callable[..., Any] | None = None,
    above: Callable[..., Any] | None = None,
    **arguments: Domain,
) -> None:
    outcome, support = next(iter(arguments.items()))
    discrete = support in (COUNT, BINARY, CATEGORY)
    name = f"{family}_{'lpmf' if discrete else 'lpdf'}"
    DENSITIES[name] = Density(name, formula, arguments)
    # P(Y >= y) is written with y - 1, and an interval may start at 0.
    reach = WHOLE if discrete else NOT_NEGATIVE if support is POSITIVE else support
    for name, tail in ((f"{family}_lcdf", below), (f"{family}_lccdf", above)):
        if tail:
            DENSITIES[name] = Density(name, tail, {**arguments, outcome: reach})


def _add_symmetric(family: str, formula: Callable[..., Any], below: Callable[[Any], Any]) -> None:
    _add(
        family,
        formula,
        lambda y, mu, sigma: below((y - mu) / sigma),
        lambda y, mu, sigma: below((mu - y) / sigma),
        y=REAL,
        mu=REAL,
        sigma=POSITIVE,
    )


_add_symmetric("normal", formulas.normal, log_ndtr)
_add_symmetric("cauchy", formulas.cauchy, tails.cauchy_below)
_add_symmetric("double_exponential", formulas.double_exponential, tails.double_exponential_below)
_add_symmetric("logistic", formulas.logistic, lambda z: -tails.log1p_exp(-z))
_add("std_normal", lambda y: formulas.normal(y, 0, 1), log_ndtr, lambda y: log_ndtr(-y), y=REAL)
_add(
    "student_t",
    formulas.student_t,
    lambda y, nu, mu, sigma: tails.student_t_below((y - mu) / sigma, nu),
    lambda y, nu, mu, sigma: tails.student_t_below((mu - y) / sigma, nu),
    y=REAL,
    nu=POSITIVE,
    mu=REAL,
    sigma=POSITIVE,
)
_add(
    "lognormal",
    formulas.lognormal,
    lambda y, mu, sigma: log_ndtr((np.log(y) - mu) / sigma),
    lambda y, mu, sigma: log_ndtr((mu - np.log(y)) / sigma),
    y=POSITIVE,
    mu=REAL,
    sigma=POSITIVE,
)
_add(
    "gamma",
    formulas.gamma,
    lambda y, alpha, beta: tails.log_gamma_below(alpha, beta * y),
    lambda y, alpha, beta: tails.log_gamma_above(alpha, beta * y),
    y=POSITIVE,
    shape=POSITIVE,
    rate=POSITIVE,
)
_add(
    "exponential",
    formulas.exponential,
    lambda y, beta: tails.log1m_exp(-beta * y),
    lambda y, beta: -beta * y,
    y=NOT_NEGATIVE,
    rate=POSITIVE,
)
_add(
    "weibull",
    formulas.weibull,
    tails.weibull_below,
    lambda y, alpha, sigma: -((y / sigma) ** alpha),
    y=POSITIVE,
    shape=POSITIVE,
    scale=POSITIVE,
)
_add(
    "beta",
    formulas.beta,
    lambda y, a, b: tails.log_beta_below(a, b, y, 1 - y),
    lambda y, a, b: tails.log_beta_below(b, a, 1 - y, y),
    y=UNIT,
    alpha=POSITIVE,
    beta=POSITIVE,
)
_add(
    "bernoulli",
    formulas.bernoulli,
    lambda y, theta: tails.binomial_below(y, 1, theta),
    lambda y, theta: tails.binomial_above(y, 1, theta),
    y=BINARY,
    probability=UNIT,
)
_add("bernoulli_logit", formulas.bernoulli_logit, y=BINARY, log_odds=REAL)
_add(
    "binomial",
    formulas.binomial,
    tails.binomial_below,
    tails.binomial_above,
    y=COUNT,
    trials=COUNT,
    probability=UNIT,
)
_add("binomial_logit", formulas.binomial_logit, y=COUNT, trials=COUNT, log_odds=REAL)
_add(
    "poisson",
    formulas.poisson,
    tails.poisson_below,
    tails.poisson_above,
    y=COUNT,
    rate=NOT_NEGATIVE,
)
_add("poisson_log", formulas.poisson_log, y=COUNT, log_rate=REAL)
_add(
    "neg_binomial_2",
    formulas.neg_binomial_2,
    tails.neg_binomial_below,
    tails.neg_binomial_above,
    y=COUNT,
    mu=NOT_NEGATIVE,
    phi=POSITIVE,
)
_add("neg_binomial_2_log", formulas.neg_binomial_2_log, y=COUNT, log_mu=REAL, phi=POSITIVE)
_add("categorical", formulas.categorical, y=CATEGORY, probabilities=SIMPLEX)
_add("categorical_logit", formulas.categorical_logit, y=CATEGORY, logits=VECTOR)
_add("ordered_logistic", formulas.ordered_logistic, y=CATEGORY, eta=REAL, cutpoints=CUTPOINTS)
_add("multi_normal", formulas.multi_normal, y=VECTOR, mu=VECTOR, Sigma=COVARIANCE)
_add("multi_normal_cholesky", formulas.multi_normal_cholesky, y=VECTOR, mu=VECTOR, L=CHOLESKY)
