"""The effective degrees of freedom of a robust variance.

Satterthwaite's are one over the sum of the squares of the units' expected shares of the variance.
Each step refines that sum, and benchmarks/freedom.py measures what it buys.
"""

from dataclasses import dataclass

import numpy as np

from bayes_ij.core.design import Floats

# The kurtosis of a normal score, by which squared observed shares exceed squared expected ones.
_NORMAL_KURTOSIS = 3
_MAX_INFORMATION_OVER_LEVERAGE = 4
# Light tails are believed only among so many effective units, and raise the df by so much at most.
_MIN_UNITS_FOR_KURTOSIS, _MAX_GAIN = 10, 4
# The kurtosis is raised by so many of its errors before it is believed.
_KURTOSIS_ERRORS = 3


@dataclass(frozen=True)
class Concentration:
    """Sums over units of the shares of the information, v, and of the observed variance, w."""

    vv: Floats
    vw: Floats
    ww: Floats
    # The sum over pairs of units of the products of v^2 / (1 - v).
    paired_odds: Floats
    leverage: Floats


def unequal_variances(squares: Floats, found: Concentration) -> Floats:
    """The information gives the shares only if the units' variances are equal."""
    return np.maximum(squares, found.vw)


def information_without_leverage(squares: Floats, found: Concentration) -> Floats:
    """A quantile regression has its information at the kink, where the scores are smallest."""
    most = _MAX_INFORMATION_OVER_LEVERAGE * np.maximum(found.leverage, found.vw)
    return np.asarray(np.minimum(squares, most))


def heavy_tails(squares: Floats, found: Concentration) -> Floats:
    """An outlier concentrates the variance, although it holds no more information."""
    return np.maximum(squares, found.ww / _NORMAL_KURTOSIS)


def light_tails(squares: Floats, found: Concentration) -> Floats:
    """The squares of scores with light tails, as of binary data, vary less."""
    factor = (found.ww / found.vw - 1) / 2 * np.exp(_KURTOSIS_ERRORS * np.sqrt(squares))
    is_believed = squares < 1 / _MIN_UNITS_FOR_KURTOSIS
    return squares * np.where(is_believed, np.clip(factor, 1 / _MAX_GAIN, 1), 1)


def correlated_residuals(squares: Floats, found: Concentration) -> Floats:
    """Fitting this quantity correlates the units' residuals."""
    return squares * (1 + found.paired_odds / found.vv)


def other_parameters(squares: Floats, found: Concentration) -> Floats:
    """So does fitting the others, by the leverage that this quantity does not account for."""
    return np.asarray(squares / np.minimum((1 - found.leverage) / (1 - found.vw), 1))


STEPS = (
    unequal_variances,
    information_without_leverage,
    heavy_tails,
    light_tails,
    correlated_residuals,
    other_parameters,
)


def effective_df(found: Concentration, n_units: int, n_strata: int, of_weights: float) -> Floats:
    """`of_weights` are the df that the design would have with equal units."""
    squares = found.vv
    for step in STEPS:
        squares = step(squares, found)
    independent = n_units - n_strata
    df = np.clip(independent / (n_units - 1) / squares, 1, independent)
    # The losses to unequal units and to weights over time or space add up.
    return np.maximum(1 / (1 / df + 1 / of_weights - 1 / independent), 1)


def joined_df(variance: Floats, parts: Floats, dfs: Floats) -> Floats:
    """Satterthwaite's, for a variance with a (part, quantity) part from each way of clustering."""
    joined = variance**2 / (parts**2 / dfs).sum(axis=0)
    return np.asarray(np.clip(joined, dfs.min(axis=0), dfs.sum(axis=0)))


def with_monte_carlo_error(df: Floats, relative_error: Floats) -> Floats:
    """The draws' noise is noise in the variance too."""
    return np.maximum(1 / (1 / df + relative_error**2 / 2), 1)
