"""What the checks behind the flags look at, and what they give."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_ij.core.passes import Passed
from bayes_ij.core.robust import Robust
from bayes_ij.errors import listing
from bayes_ij.posterior.quantities import QuantityDraws
from bayes_ij.posterior.sampling import Sampling

Mask = NDArray[np.bool_]
# The rows to flag, and the warning, given those rows of the table.
Finding = tuple[Mask | bool, Callable[[pd.DataFrame], str]]


@dataclass(frozen=True)
class Evidence:
    table: pd.DataFrame
    draws: QuantityDraws
    passed: Passed
    robust: Robust
    sampled: Sampling
    is_own_effect: Mask
    scores_cancel: Mask
    # The averages over too few units.
    thin: pd.Index
    may_use_gradients: bool

    def __getitem__(self, column: str) -> NDArray[np.float64]:
        return np.asarray(self.table[column])


def worst_first(values: pd.Series, template: str, ascending: bool = False) -> str:
    ordered = values.sort_values(ascending=ascending, kind="stable")
    return listing([f"{name} ({template.format(value)})" for name, value in ordered.items()])
