"""The bootstrap and the jackknife of any function of weights on the units."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.errors import InputError
from bayes_ij.refit.checkpoint import Checkpoint
from bayes_ij.refit.codec import digest
from bayes_ij.refit.estimates import FitFunction, WeightMaker
from bayes_ij.refit.loop import as_executor, seed_for
from bayes_ij.refit.refitter import Refitter
from bayes_ij.refit.results import BootstrapResult, JackknifeResult
from bayes_ij.refit.weights import (
    checked_strata,
    resample_weights,
    weights_without,
    weights_without_group,
)
from bayes_ij.support.arguments import whole_number
from bayes_ij.support.files import PathLike
from bayes_ij.support.limits import MAX_OBSERVATIONS, check_limit

_MAX_REFITS = 1_000_000
# Further fits of all the data that measure a sampler's noise, its sd to within about a quarter.
_REPEATS = 9


def bootstrap(
    fit: FitFunction,
    n_units: int,
    n_resamples: int = 200,
    seed: int = 0,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    *,
    strata: Any = None,
) -> BootstrapResult:
    """Standard errors from refitting to units drawn with replacement.

    Parameters
    ----------
    fit
        `fit(weights, seed)` returns estimates as a number, an array, a dict or a Series.
        `weights` holds how many times each unit is in the data. A refit that raises an error or
        returns a value that is not finite is counted as failed.
    n_units
        The number of independent units: observations, or clusters.
    n_resamples
        The number of refits. 200 give a standard error to about 5%.
    seed
        Sets all weights, and the seed of each fit.
    executor
        A `concurrent.futures` executor or a Dask client. It does not affect the numbers.
    checkpoint
        A file that keeps finished refits. Call again with it to resume, or to add resamples.
    strata
        The stratum of each unit, in the order of the weights; for a ready fit function with
        clusters, that of each row will do. Each refit then omits one of a stratum's n units at
        random and draws n from the rest, which is unbiased even for strata of two.

    Returns
    -------
    BootstrapResult

    See Also
    --------
    jackknife : Refits that leave out one unit each.
    compare : Sets the result beside that of `ij`.

    References
    ----------
    Rao, J. N. K. and Wu, C. F. J. (1988). Resampling inference with complex survey data. Journal of
    the American Statistical Association 83(401), 231-241.

    Examples
    --------
    >>> import numpy as np
    >>> import bayes_ij as bij
    >>> y = np.array([1.0, 3.0, 2.0, 11.0, 12.0, 13.0])
    >>> def fit(weights, seed):
    ...     return {"mean": np.average(y, weights=weights)}
    >>> round(float(bij.bootstrap(fit, 6, n_resamples=400).se["mean"]))
    2
    >>> within = bij.bootstrap(fit, 6, n_resamples=400, strata=list("aaabbb"))
    >>> round(float(within.se["mean"]), 1)
    0.4
    """
    n_resamples = whole_number("n_resamples", n_resamples, 2)
    check_limit("n_resamples", n_resamples, _MAX_REFITS, "Ask for fewer.")
    refitter = _refitter("bootstrap", fit, n_units, seed, executor, checkpoint, strata)
    estimate, doubts = refitter.full_fit()
    plan = {str(number): _resample(refitter, number) for number in range(n_resamples)}
    refits = refitter.refits(plan, estimate.index, "Bootstrap")
    # By the time BCa is asked for, the executor may be shut down and the checkpoint deleted.
    here = replace(refitter, executor=None, checkpoint=None)
    return BootstrapResult(
        estimate,
        refits.table.rename_axis("resample"),
        refitter.n_units,
        refits.reasons,
        doubts + refits.doubts,
        partial(_leave_out_groups, here, min(refitter.n_units, n_resamples), estimate.index),
        refitter.cpu_seconds,
        refitter.strata,
    )


def jackknife(
    fit: FitFunction,
    n_units: int,
    seed: int = 0,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    *,
    strata: Any = None,
) -> JackknifeResult:
    """Standard errors from refitting without each unit in turn.

    All the data are fitted twice, or ten times if the seed changes the estimates, because the
    jackknife magnifies that noise and must measure it.

    Parameters
    ----------
    fit, n_units, seed, executor, checkpoint
        As for `bootstrap`.
    strata
        As for `bootstrap`. The rest of a left-out unit's stratum then weigh n / (n - 1), so `fit`
        must take fractional weights unless every stratum is a pair. One that cannot is refused.

    Returns
    -------
    JackknifeResult

    See Also
    --------
    bootstrap : Refits to resampled units.
    ij : With ``jackknife=True``, much the same from one fit.

    Examples
    --------
    >>> import numpy as np
    >>> import bayes_ij as bij
    >>> y = np.array([1.0, 3.0, 2.0, 11.0, 12.0, 13.0])
    >>> def fit(weights, seed):
    ...     return {"mean": np.average(y, weights=weights)}
    >>> round(float(bij.jackknife(fit, 6).se["mean"]), 3)
    2.266
    >>> round(float(bij.jackknife(fit, 6, strata=list("aaabbb")).se["mean"]), 3)
    0.408
    """
    check_limit("n_units", whole_number("n_units", n_units, 2), _MAX_REFITS, "Use the bootstrap.")
    refitter = _refitter("jackknife", fit, n_units, seed, executor, checkpoint, strata)
    estimate, doubts = refitter.full_fit()
    if refitter.strata is not None and refitter.strata.sizes.max() > 2:
        refitter.check_takes_fractions(estimate)
    repeats = _repeats(refitter, estimate)
    plan = {str(unit): _deletion(refitter, unit) for unit in range(refitter.n_units)}
    refits = refitter.refits(plan, estimate.index, "Jackknife")
    units = getattr(fit, "units", None)
    table = refits.table.set_axis(units) if isinstance(units, pd.Index) else refits.table
    return JackknifeResult(
        estimate,
        table.rename_axis("unit"),
        repeats,
        refits.reasons,
        doubts + refits.doubts,
        refitter.cpu_seconds,
        refitter.strata,
    )


def _resample(refitter: Refitter, number: int) -> WeightMaker:
    seed = seed_for(refitter.seed, "weights", number)
    if refitter.strata is not None:
        return partial(refitter.strata.resample, seed)
    return partial(resample_weights, refitter.n_units, seed)


def _deletion(refitter: Refitter, unit: int) -> WeightMaker:
    if refitter.strata is not None:
        return partial(refitter.strata.without, unit)
    return partial(weights_without, refitter.n_units, unit)


def _leave_out_groups(refitter: Refitter, n_groups: int, names: pd.Index) -> pd.DataFrame:
    """A jackknife of random groups of units. Its acceleration is that of single units."""
    seed = seed_for(refitter.seed, "groups")
    plan = {
        f"group {group}": partial(weights_without_group, refitter.n_units, n_groups, group, seed)
        for group in range(n_groups)
    }
    return refitter.refits(plan, names, "Jackknife for BCa").table


def _repeats(refitter: Refitter, estimate: pd.Series) -> pd.DataFrame | None:
    """Fits of all the data under different seeds, or None if the seed has no effect."""

    def repeated(*numbers: int) -> pd.DataFrame:
        plan = refitter.unweighted(*(f"repeat {number}" for number in numbers))
        return refitter.refits(plan, estimate.index, "Measuring noise").table

    second = repeated(0)
    if np.array_equal(second.iloc[0], estimate):
        return None
    return pd.concat([estimate.to_frame().T, second, repeated(*range(1, _REPEATS))]).dropna()


def _refitter(
    method: str,
    fit: FitFunction,
    n_units: int,
    seed: int,
    executor: Any,
    checkpoint: PathLike | None,
    strata: Any,
) -> Refitter:
    if not callable(fit):
        raise InputError(
            f"fit is a {type(fit).__name__}. Give a function fit(weights, seed) that fits the "
            "model with a weight on each unit and returns its estimates."
        )
    n_units, seed = whole_number("n_units", n_units, 2), whole_number("seed", seed, 0)
    check_limit("n_units", n_units, MAX_OBSERVATIONS, "Resample clusters.")
    expected = getattr(fit, "n_units", n_units)
    if expected != n_units:
        raise InputError(f"n_units is {n_units:,}, but fit has {expected:,}. Pass fit.n_units.")
    refitter = Refitter(fit, n_units, seed, as_executor(executor))
    refitter.strata = checked_strata(strata, n_units, fit)
    if checkpoint is not None:
        fingerprint = getattr(fit, "fingerprint", None)
        run: dict[str, Any] = {"method": method, "n_units": n_units, "seed": seed}
        run["fingerprint"] = None if fingerprint is None else digest(str(fingerprint))
        if refitter.strata is not None:
            run["strata"] = digest(refitter.strata.of_unit.tolist())
        refitter.checkpoint = Checkpoint(checkpoint, run)
        if fingerprint is None:
            refitter.check_same_fit(_resample if method == "bootstrap" else _deletion)
    return refitter
