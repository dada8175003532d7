"""The one record of an estimator's answer. Tables, plots, comparisons and tests read it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.core.intervals import t_interval, t_quantile
from bayes_ij.core.monte_carlo import root, root_error


@dataclass(frozen=True)
class Estimate:
    """What one estimator says of each quantity."""

    estimator: str
    names: pd.Index
    mean: Floats
    variance: Floats
    variance_mcse: Floats
    df: Floats | float
    # The whole matrices cost more than their diagonals, so they are made when asked for.
    covariance: Callable[[], Floats]
    covariance_mcse: Callable[[], Floats]
    mean_mcse: Floats | float = 0.0
    # Where resampling gave the standard error's own error, which the delta method only nears.
    resampled_se_mcse: Floats | None = None
    # How the estimate's response to the weights was found, where comparisons depend on it.
    basis: Literal["derivative", "resamples", "deletions"] | None = None
    # True if the names were made up, so that comparisons match the quantities by position.
    unnamed: bool = False

    @property
    def se(self) -> Floats:
        return root(self.variance)

    @property
    def se_mcse(self) -> Floats:
        given = self.resampled_se_mcse
        return root_error(self.variance, self.variance_mcse) if given is None else given

    def interval(self, ci_prob: float) -> tuple[Floats, Floats]:
        return t_interval(self.mean, self.se, self.df, ci_prob)

    def end_mcse(self, ci_prob: float) -> Floats:
        """The Monte Carlo error of either end of `interval`."""
        return np.asarray(np.hypot(self.mean_mcse, t_quantile(self.df, ci_prob) * self.se_mcse))

    def labelled(self, matrix: Floats) -> pd.DataFrame:
        names = self.names.rename(None)
        return pd.DataFrame(matrix, names, names, copy=False)
