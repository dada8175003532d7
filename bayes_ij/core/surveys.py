"""What a survey file says of its design: finite populations, lonely PSUs and replicate weights."""

import re
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Design, Floats, numbers_of
from bayes_ij.errors import InputError, unknown_name
from bayes_ij.remarks import doubt

LONELY_PSU = ("fail", "adjust", "average", "certainty", "remove")
_SCALES = (
    'Give "jk1", "brr", "fay:RHO", "sdr" or "bootstrap", as the survey\'s manual says; or the '
    "factor itself, or one for each replicate."
)
# The replicates' total weight is within this factor of the base weights', or they have other units.
_MAX_RATIO_OF_TOTALS = 1.15
# Every scheme gives a row's relative weight a variance of about 1. Fay's usual ones differ twofold.
_MAX_MISFIT_OF_SCALE = 1.7
# As in R's survey, a direction of the weights this much shorter than the longest counts as none.
_RANK_TOLERANCE = 1e-5


def stratum_multipliers(design: Design, fpc: Any, lonely_psu: str | None) -> Floats | None:
    """What multiplies each stratum's part of the variance, beyond its small-sample factor."""
    if lonely_psu is not None and lonely_psu not in LONELY_PSU:
        raise unknown_name("choice for lonely_psu", lonely_psu, LONELY_PSU)
    lonely = design.stratum_sizes < 2
    if fpc is None and not lonely.any():
        return None
    multipliers = np.ones(len(lonely)) if fpc is None else 1 - _sampled_fractions(design, fpc)
    # A stratum that was taken whole has no variance, however small it is.
    lonely &= multipliers > 0
    if lonely_psu in (None, "fail") or (design.stratum_sizes < 2).all():
        other = ', or give lonely_psu="adjust" / --lonely-psu adjust, which errs on the safe side'
        design.refuse_strata(lonely, other)
    if lonely_psu != "adjust":
        multipliers[lonely] = 0.0
    return multipliers / (1 - lonely.mean()) if lonely_psu == "average" else multipliers


def _sampled_fractions(design: Design, fpc: Any) -> Floats:
    strata = design.strata if design.unit_of is None else design.strata[design.unit_of]
    values = numbers_of(fpc, "fpc", pd.RangeIndex(len(strata)))
    ranges = pd.Series(values).groupby(strata).agg(["min", "max"])
    if not np.allclose(ranges["min"], ranges["max"]) or values.min() <= 0:
        raise InputError(
            "fpc must be above 0, and the same for all rows of a stratum: the number of units in "
            "its population, or the fraction of them that was sampled."
        )
    own = ranges["max"].to_numpy()
    fractions = own if values.max() <= 1 else design.stratum_sizes / own
    if (fractions > 1).any():
        raise InputError(
            "fpc is below the number of sampled units in some strata. Give population sizes for "
            "all strata, or fractions for all. With cluster, they count clusters."
        )
    return np.asarray(fractions)


def replicate_changes(replicates: Floats, base: Floats, scale: Any) -> tuple[Floats, float]:
    """(observation, replicate) weights of the scores, and their degrees of freedom.

    A replicate moves an estimate by the sum of the scores times their weights' relative changes.
    """
    if replicates.shape[1] < 2 or not np.isfinite(replicates).all():
        raise InputError("replicate_weights needs two or more columns of numbers, none missing.")
    ratio = replicates.sum(axis=0).mean() / base.sum()
    if not 1 / _MAX_RATIO_OF_TOTALS < ratio < _MAX_RATIO_OF_TOTALS:
        raise InputError(
            f"The replicate weights are {ratio:.3g} times the base weights on average. Give both "
            "as the survey's file has them, also if the fit used rescaled ones. If the replicates "
            "are only factors, multiply them by the base weights."
        )
    if replicates[base == 0].any():
        raise InputError("Some rows have replicate weights but a base weight of 0. Check both.")
    sizes = np.linalg.eigvalsh(replicates.T @ replicates)
    df = max(int((sizes > _RANK_TOLERANCE**2 * sizes[-1]).sum()) - 1, 1)
    changes = replicates / np.where(base > 0, base, np.inf)[:, None]
    changes -= (base > 0)[:, None]
    if isinstance(scale, str) and scale.lower() == "bootstrap":
        changes -= changes.mean(axis=1, keepdims=True)
    changes *= np.sqrt(_factors(scale, replicates.shape[1]))
    return changes, df


def check_scale(changes: Floats, scale: Any) -> None:
    """A scheme that was named wrongly is refused. Factors may hold a finite population's."""
    variances = np.einsum("nr,nr->n", changes, changes)
    if not variances.any():
        raise InputError("The replicate weights all equal the base weights. Check both.")
    usual = float(np.median(variances[variances > 0]))
    if 1 / _MAX_MISFIT_OF_SCALE < usual < _MAX_MISFIT_OF_SCALE:
        return
    text = (
        f"replicate_scale does not seem to fit these replicates: it would make the errors about "
        f"{usual**0.5:.2g} times what their weights imply. Check the kind in the survey's manual."
    )
    if isinstance(scale, str) and scale[:1].isalpha():
        raise InputError(f"{text} If it is right, give its factor as a number.")
    doubt(text)


def _factors(scale: Any, count: int) -> Floats:
    if scale is None:
        raise InputError(f"replicate_weights needs replicate_scale / --replicate-scale. {_SCALES}")
    named = {"jk1": 1 - 1 / count, "brr": 1 / count, "sdr": 4 / count, "bootstrap": 1 / (count - 1)}
    try:
        if not isinstance(scale, str):
            factors = np.asarray(scale, dtype=np.float64)
        elif fay := re.fullmatch(r"fay:\s*(0?\.\d+|0)", scale.lower()):
            factors = np.asarray(1 / (count * (1 - float(fay[1])) ** 2))
        elif scale.lower() in named:
            factors = np.asarray(named[scale.lower()])
        else:
            factors = np.array([float(Fraction(each)) for each in scale.split(",")])
        factors = np.broadcast_to(factors, count)
    except (TypeError, ValueError, ZeroDivisionError):
        factors = np.array([np.nan])
    if not (np.isfinite(factors).all() and factors.min() >= 0 and factors.any()):
        raise InputError(f"replicate_scale is {scale!r}, for {count} replicates. {_SCALES}")
    return factors
