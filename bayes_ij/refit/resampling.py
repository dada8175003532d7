"""The bootstrap and the jackknife of any function of weights on the units."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.refit.loop import seed_for
from bayes_ij.refit.refitter import FitFunction, Refits, Refitter
from bayes_ij.refit.results import BootstrapResult, JackknifeResult
from bayes_ij.refit.weights import weights_without_group
from bayes_ij.support.arguments import whole_number
from bayes_ij.support.files import PathLike
from bayes_ij.support.limits import check_limit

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
    refitter = Refitter("bootstrap", fit, n_units, seed, executor, checkpoint, strata)
    plan = refitter.numbered(range(n_resamples))
    refits = refitter.refits(plan, "Bootstrap", pd.RangeIndex(n_resamples, name="resample"))
    # By the time BCa is asked for, the executor may be shut down and the checkpoint deleted.
    refitter.executor = refitter.checkpoint = None
    n_groups = min(refitter.n_units, n_resamples)
    return BootstrapResult(refits, partial(_leave_out_groups, refitter, n_groups))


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
    refitter = Refitter("jackknife", fit, n_units, seed, executor, checkpoint, strata)
    if refitter.strata is not None and np.bincount(refitter.strata).max() > 2:
        refitter.check_takes_fractions()
    repeats = _repeats(refitter)
    plan = refitter.numbered(range(refitter.n_units))
    refits = refitter.refits(plan, "Jackknife", refitter.units.rename("unit"))
    return JackknifeResult(refits, repeats)


def _leave_out_groups(refitter: Refitter, n_groups: int) -> JackknifeResult:
    """A jackknife of random groups of units. Its acceleration is that of single units."""
    seed = seed_for(refitter.seed, "groups")
    plan = {
        f"group {group}": partial(weights_without_group, refitter.n_units, n_groups, group, seed)
        for group in range(n_groups)
    }
    table = refitter.refits(plan, "Jackknife for BCa").table
    return JackknifeResult(Refits(table.mean(), table, n_groups))


def _repeats(refitter: Refitter) -> Floats | None:
    """Fits of all the data under different seeds, or None if the seed has no effect."""

    def repeated(*numbers: int) -> pd.DataFrame:
        plan = refitter.unweighted(*(f"repeat {number}" for number in numbers))
        return refitter.refits(plan, "Measuring noise").table

    first, second = refitter.estimate, repeated(0)
    if np.array_equal(second.iloc[0], first):
        return None
    table = pd.concat([first.to_frame().T, second, repeated(*range(1, _REPEATS))])
    return table.dropna().to_numpy(np.float64)
