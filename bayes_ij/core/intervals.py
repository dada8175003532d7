"""Confidence intervals from standard errors."""

from numbers import Real

import numpy as np
from scipy.special import ndtri, stdtrit

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError


def check_ci_prob(ci_prob: float) -> None:
    if not isinstance(ci_prob, Real) or not 0 < ci_prob < 1:
        raise InputError(f"ci_prob is {ci_prob!r}. Give a probability between 0 and 1, as in 0.95.")


def t_quantile(df: Floats | float, ci_prob: float) -> Floats:
    """Half the interval's width, in standard errors. An infinite `df` gives the normal's."""
    check_ci_prob(ci_prob)
    upper = (1 + ci_prob) / 2
    return np.where(np.isinf(df), ndtri(upper), stdtrit(df, upper))


def t_interval(
    estimate: Floats, se: Floats, df: Floats | float, ci_prob: float
) -> tuple[Floats, Floats]:
    half = t_quantile(df, ci_prob) * se
    return estimate - half, estimate + half
