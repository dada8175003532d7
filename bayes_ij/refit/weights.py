"""The weights of each refit, without strata and with them.

`strata` numbers each unit's stratum. Every refit keeps the total weight of every stratum.
"""

from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_ij.core.design import Floats, Ints, make_design
from bayes_ij.errors import InputError, counted
from bayes_ij.support.arguments import check_same_rows

Weights = NDArray[np.int64]


def resample_weights(n_units: int, seed: int | np.random.Generator) -> Weights:
    """How often each unit comes up in `n_units` draws with replacement."""
    drawn = np.random.default_rng(seed).integers(n_units, size=n_units)
    return np.bincount(drawn, minlength=n_units).astype(np.int64)


def resample_within(strata: Ints, seed: int) -> Weights:
    """Hesterberg's (2004) bootknife: omit one of a stratum's n units, and draw n of the rest.

    Drawing from all n would shrink the variance by (n - 1) / n. This is unbiased for a mean, as Rao
    and Wu's rescaling is, but its weights are whole.
    """
    rng, sizes = np.random.default_rng(seed), np.bincount(strata)
    size, first = sizes[strata], (np.cumsum(sizes) - sizes)[strata]
    drawn = (rng.integers(sizes)[strata] + rng.integers(1, size)) % size
    units = np.argsort(strata, kind="stable")[first + drawn]
    return np.bincount(units, minlength=len(units)).astype(np.int64)


def weights_without(n_units: int, unit: int, strata: Ints | None) -> Weights | Floats:
    """With strata, the survey jackknife: the rest of the unit's stratum weigh n / (n - 1)."""
    weights = (np.arange(n_units) != unit).astype(np.int64)
    if strata is None:
        return weights
    inside = strata == strata[unit]
    scaled = weights * np.where(inside, inside.sum() / (inside.sum() - 1), 1.0)
    return scaled.astype(np.int64) if inside.sum() == 2 else scaled


def weights_without_group(n_units: int, n_groups: int, group: int, seed: int) -> Weights:
    return (np.random.default_rng(seed).permutation(n_units) % n_groups != group).astype(np.int64)


def checked_strata(strata: Any, units: pd.Index, unit_of: Ints | None) -> Ints | None:
    """None for a single stratum, which is no design. Strata are numbered as they first occur."""
    if strata is None:
        return None
    if isinstance(strata, str):
        raise InputError(f"strata is the text {strata!r}. Give the labels themselves, as an array.")
    n_units = len(units)
    length = len(strata) if isinstance(strata, Sized) else n_units
    if unit_of is not None and length == len(unit_of):
        check_same_rows(strata, "strata", pd.RangeIndex(length))
        if length == n_units and (unit_of != np.arange(n_units)).any():
            raise InputError(
                "Each cluster is one row, so strata could follow the rows or the sorted clusters. "
                "Sort the data by cluster, which makes those the same."
            )
        design = make_design(length, units[unit_of], strata)
        codes = design.strata[design.labels.get_indexer(units)]
    elif length == n_units:
        check_same_rows(strata, "strata", units)
        design = make_design(units, strata=strata)
        codes = design.strata
    else:
        raise InputError(
            f"strata has {counted(length, 'label')} for {counted(n_units, 'unit')}. Give one for "
            "each weight: for clusters, one for each cluster."
        )
    design.refuse_strata(design.stratum_sizes < 2)
    return pd.factorize(codes)[0] if codes.any() else None
