"""Which element of an input each element of a function's output depends on, by trying it out.

Reading a graph would need a rule for every way to index, broadcast and multiply. Changing half of
the elements at a time needs none, and tells n elements apart in 2 log2(n) evaluations.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.design import Ints

Array = NDArray[Any]


def sole_parents(
    function: Callable[[Array], Array], value: Array, other: Array, axis: int
) -> Ints | None:
    """For each element of the output, the position along `axis` that it depends on, or -1.

    None if some element depends on several. `other` is a valid value that differs everywhere.
    """
    # NaN also passes through a predictor that is zero, but not through a matrix of dummies.
    trials = [np.full_like(value, np.nan)] if value.dtype.kind == "f" else []
    for changed in (*trials, other):
        try:
            with np.errstate(all="ignore"):
                parents = _bit_by_bit(function, value, changed, axis)
        except (ValueError, AssertionError, IndexError):
            # The function checks its arguments, as for a vector that must sum to zero.
            continue
        if parents is not None and (parents >= 0).any():
            return parents
    return None


def _bit_by_bit(
    function: Callable[[Array], Array], value: Array, changed: Array, axis: int
) -> Ints | None:
    base, size = np.array(function(value)), value.shape[axis]
    positions = np.arange(size).reshape([-1 if a == axis else 1 for a in range(value.ndim)])

    def moved(chosen: Array) -> Array:
        return np.asarray(function(np.where(chosen, changed, value)) != base)

    reached = moved(positions >= 0)
    parents = np.zeros(base.shape, dtype=np.intp)
    for bit in range((size - 1).bit_length()):
        is_set = (positions >> bit) & 1 == 1
        by_set, by_others = moved(is_set), moved(~is_set)
        if (by_set & by_others).any() or ((by_set | by_others) != reached).any():
            return None
        parents += by_set.astype(np.intp) << bit
    return np.where(reached, parents, -1)
