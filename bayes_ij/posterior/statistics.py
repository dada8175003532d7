"""Every number that is reported for a quantity, with its Monte Carlo error."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.core.monte_carlo import resampling_weights, variance_errors
from bayes_ij.core.passes import Passed
from bayes_ij.core.robust import Robust
from bayes_ij.posterior.quantities import QuantityDraws
from bayes_ij.support.threads import threaded_map

_QUANTITIES_PER_STEP = 64


def statistics(
    draws: QuantityDraws,
    ess: Floats,
    r_hat: Floats,
    passed: Passed,
    robust: Robust,
    totals: Mapping[str, Floats],
) -> pd.DataFrame:
    """One row for each quantity. The summary is a view of it, and a saved result stores it."""
    ij, left_out = passed.ij, passed.left_out
    shares = [each.shares for each in passed.corrections if each.sign > 0]
    firsts = range(0, len(draws.names), _QUANTITIES_PER_STEP)
    parts = list(threaded_map(partial(_from_blocks, draws, passed), firsts))
    columns = {
        "mean": draws.mean,
        "posterior_variance": passed.posterior_variance,
        "ij_variance": ij.variances,
        **{name: np.concatenate([part[name] for part in parts]) for name in parts[0]},
        "robust_variance": robust.variance,
        "robust_variance_mcse": robust.variance_mcse,
        "robust_df": robust.df,
        "leverage": robust.leverage,
        **totals,
        "largest_share": np.max([each.largest_w for each in shares], axis=0),
        "squared_shares": np.max([each.ww for each in shares], axis=0),
        "ess_bulk": ess,
        "r_hat": r_hat,
    }
    if left_out is not None:
        largest_k = np.fmax.reduce(left_out.pareto_k[ij.design.weights > 0])
        columns["jackknife_variance"] = left_out.sensitivity.variances
        columns["pareto_k"] = np.where(draws.is_constant, np.nan, largest_k)
    return pd.DataFrame(np.column_stack(list(columns.values())), draws.names, list(columns))


def _from_blocks(draws: QuantityDraws, passed: Passed, first: int) -> dict[str, Floats]:
    """The Monte Carlo errors and the debiased variance, for one run of quantities."""
    run, blocks = slice(first, first + _QUANTITIES_PER_STEP), passed.ij.blocks
    weights, centred = resampling_weights(blocks.shares, passed.ij.seed), draws.centred(run)
    resampled = (weights @ (blocks.sums(centred**2) / (len(centred) - 1))).T
    errors = variance_errors(passed.ij.products[run], blocks.shares, weights)
    columns = {
        "mean_mcse": np.sqrt((blocks.sums(centred) ** 2).sum(axis=0)) / len(centred),
        "posterior_se_mcse": np.sqrt(resampled).std(axis=1, ddof=1),
        "ij_variance_mcse": errors.variance_mcse,
        "ij_se_mcse": errors.se_mcse,
        "debiased_variance": errors.debiased,
        "debiased_variance_mcse": errors.debiased_mcse,
    }
    if passed.left_out is not None:
        errors = variance_errors(passed.left_out.sensitivity.products[run], blocks.shares, weights)
        columns["jackknife_variance_mcse"] = errors.variance_mcse
        columns["jackknife_se_mcse"] = errors.se_mcse
    return columns
