"""Every operator and function of the language but the densities. All can be pickled."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from bayes_ij.language.densities import log1m_exp, log1p_exp


@dataclass(frozen=True)
class Definition:
    compute: Callable[..., Any]
    # How many trailing axes it takes of each argument, and how many it gives.
    ranks: tuple[int, ...] = (0,)
    made: int = 0


def _if_else(test: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, a, b))


def _log_mix(share: Any, a: Any, b: Any) -> Any:
    return np.logaddexp(np.log(share) + a, np.log1p(-share) + b)


_TWO, _THREE = (0, 0), (0, 0, 0)
FUNCTIONS = {
    "abs": Definition(np.abs),
    "cos": Definition(np.cos),
    "diag_pre_multiply": Definition(lambda v, m: v[..., None] * m, (1, 2), 2),
    "dot_product": Definition(lambda a, b: np.einsum("...k,...k->...", a, b), (1, 1)),
    "exp": Definition(np.exp),
    "expit": Definition(special.expit),
    "expm1": Definition(np.expm1),
    "if_else": Definition(_if_else, _THREE),
    "inv_cloglog": Definition(lambda x: -np.expm1(-np.exp(x))),
    "inv_logit": Definition(special.expit),
    "lgamma": Definition(special.gammaln),
    "log": Definition(np.log),
    "log10": Definition(np.log10),
    "log1m": Definition(lambda x: np.log1p(-x)),
    "log1m_exp": Definition(log1m_exp),
    "log1p": Definition(np.log1p),
    "log1p_exp": Definition(log1p_exp),
    "log2": Definition(np.log2),
    "log_diff_exp": Definition(lambda a, b: a + log1m_exp(b - a), _TWO),
    "log_mix": Definition(_log_mix, _THREE),
    "log_sum_exp": Definition(np.logaddexp, _TWO),
    "logit": Definition(lambda p: np.log(p) - np.log1p(-p)),
    "max": Definition(np.maximum, _TWO),
    "min": Definition(np.minimum, _TWO),
    "Phi": Definition(special.ndtr),
    "pow": Definition(np.power, _TWO),
    "quad_form_diag": Definition(lambda m, v: v[..., None] * m * v[..., None, :], (2, 1), 2),
    "sin": Definition(np.sin),
    "sqrt": Definition(np.sqrt),
    "square": Definition(np.square),
    "tan": Definition(np.tan),
    "tanh": Definition(np.tanh),
}


def _indicator(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """A test as 0 or 1. An undefined operand gives NaN, which a plain comparison would hide."""
    return lambda a, b: test(a, b) * 1.0 + 0.0 * np.sign(a) + 0.0 * np.sign(b)


def _listed(*items: Any) -> Any:
    return np.stack(np.broadcast_arrays(*items), axis=-1)


OR, _AND, COMPARISON, _SUM, _PRODUCT, SIGN, POWER = range(1, 8)
# Symbol: (precedence, function).
OPERATORS: dict[str, tuple[int, Callable[[Any, Any], Any]]] = {
    **dict.fromkeys(("|", "||", "or"), (OR, _indicator(np.logical_or))),
    **dict.fromkeys(("&", "&&", "and"), (_AND, _indicator(np.logical_and))),
    "<": (COMPARISON, _indicator(operator.lt)),
    "<=": (COMPARISON, _indicator(operator.le)),
    ">": (COMPARISON, _indicator(operator.gt)),
    ">=": (COMPARISON, _indicator(operator.ge)),
    "==": (COMPARISON, _indicator(operator.eq)),
    "!=": (COMPARISON, _indicator(operator.ne)),
    "+": (_SUM, operator.add),
    "-": (_SUM, operator.sub),
    **dict.fromkeys(("*", ".*"), (_PRODUCT, operator.mul)),
    **dict.fromkeys(("/", "./"), (_PRODUCT, operator.truediv)),
    # Stan's integer division and remainder, which round toward zero.
    "%/%": (_PRODUCT, lambda a, b: np.trunc(a / b)),
    "%": (_PRODUCT, np.fmod),
    "@": (_PRODUCT, operator.matmul),
    **dict.fromkeys(("**", "^", ".^"), (POWER, operator.pow)),
}
_INTERNAL: dict[str, Callable[..., Any]] = {
    "negative": operator.neg,
    "same": np.asarray,
    "[]": _listed,
}


@dataclass(frozen=True)
class Function:
    name: str

    def __call__(self, *values: Any) -> Any:
        if self.name in OPERATORS:
            return reduce(OPERATORS[self.name][1], values)
        if self.name in FUNCTIONS:
            return FUNCTIONS[self.name].compute(*values)
        return _INTERNAL[self.name](*values)
