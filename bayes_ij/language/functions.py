"""The functions of a line that are no densities. Like all of a line, they can be pickled."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from bayes_ij.language import syntax
from bayes_ij.language.tails import log1m_exp, log1p_exp


def _if_else(test: Any, a: Any, b: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, a, b))


# Name: (function, the number of trailing axes that it takes of each argument, and that it gives).
FUNCTIONS: dict[str, tuple[Callable[..., Any], tuple[int, ...], int]] = {
    **{name: (f, (0,) * count, 0) for name, (f, count) in syntax.FUNCTIONS.items()},
    "expit": (special.expit, (0,), 0),
    "inv_logit": (special.expit, (0,), 0),
    "inv_cloglog": (lambda x: -np.expm1(-np.exp(x)), (0,), 0),
    "Phi": (special.ndtr, (0,), 0),
    "lgamma": (special.gammaln, (0,), 0),
    "log1m": (lambda x: np.log1p(-x), (0,), 0),
    "log1m_exp": (log1m_exp, (0,), 0),
    "log1p_exp": (log1p_exp, (0,), 0),
    "log_diff_exp": (lambda a, b: a + log1m_exp(b - a), (0, 0), 0),
    "log_sum_exp": (np.logaddexp, (0, 0), 0),
    "log_mix": (lambda p, a, b: np.logaddexp(np.log(p) + a, np.log1p(-p) + b), (0, 0, 0), 0),
    "pow": (np.power, (0, 0), 0),
    "square": (np.square, (0,), 0),
    "if_else": (_if_else, (0, 0, 0), 0),
    "dot_product": (lambda a, b: np.einsum("...k,...k->...", a, b), (1, 1), 0),
    "diag_pre_multiply": (lambda v, m: v[..., None] * m, (1, 2), 2),
    "quad_form_diag": (lambda m, v: v[..., None] * m * v[..., None, :], (2, 1), 2),
}
_OTHERS: dict[str, Callable[..., Any]] = {
    **{symbol: function for symbol, (_, function) in syntax.OPERATORS.items()},
    "+": lambda *terms: reduce(operator.add, terms),
    "negative": operator.neg,
    "same": lambda x: x,
    "[]": lambda *items: np.stack(np.broadcast_arrays(*items), axis=-1),
}


@dataclass(frozen=True)
class Function:
    name: str

    def __call__(self, *values: Any) -> Any:
        return (FUNCTIONS[self.name][0] if self.name in FUNCTIONS else _OTHERS[self.name])(*values)
