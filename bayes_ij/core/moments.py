"""The shape of a sample's distribution."""

import numpy as np

from bayes_ij.core.design import Floats


def skewness(values: Floats) -> Floats:
    """Along the first axis. NaN for a constant."""
    centred = values - values.mean(axis=0)
    squares = centred * centred
    with np.errstate(all="ignore"):
        return np.asarray((squares * centred).mean(axis=0) / squares.mean(axis=0) ** 1.5)
