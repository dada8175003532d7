"""Every number that is reported for a quantity, with its Monte Carlo error."""

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.core.monte_carlo import resampling_weights, variance_errors
from bayes_ij.core.passes import Passed
from bayes_ij.core.robust import Robust
from bayes_ij.posterior.quantities import QuantityDraws


def statistics(
    draws: QuantityDraws, ess: Floats, r_hat: Floats, passed: Passed, robust: Robust
) -> pd.DataFrame:
    """One row for each quantity. The summary is a view of it, and a saved result stores it."""
    ij, left_out, blocks = passed.ij, passed.left_out, passed.ij.blocks
    shares = [each.shares for each in passed.corrections if each.sign > 0]
    weights = resampling_weights(blocks.shares, ij.seed)
    centred = draws.centred()
    by_block = blocks.sums(centred**2) / (len(centred) - 1)
    resampled_posterior = (weights @ by_block).T
    errors = variance_errors(ij.products, blocks.shares, weights)
    columns = {
        "mean": draws.mean,
        "mean_mcse": np.sqrt((blocks.sums(centred) ** 2).sum(axis=0)) / len(centred),
        "posterior_variance": by_block.sum(axis=0),
        "posterior_se_mcse": np.sqrt(resampled_posterior).std(axis=1, ddof=1),
        "ij_variance": ij.variances,
        "ij_variance_mcse": errors.variance_mcse,
        "ij_se_mcse": errors.se_mcse,
        "debiased_variance": errors.debiased,
        "debiased_variance_mcse": errors.debiased_mcse,
        "robust_variance": robust.variance,
        "robust_variance_mcse": robust.variance_mcse,
        "robust_df": robust.df,
        "leverage": robust.leverage,
        "largest_share": np.max([each.largest_w for each in shares], axis=0),
        "squared_shares": np.max([each.ww for each in shares], axis=0),
        "ess_bulk": ess,
        "r_hat": r_hat,
    }
    if left_out is not None:
        errors = variance_errors(left_out.sensitivity.products, blocks.shares, weights)
        columns |= {
            "jackknife_variance": left_out.sensitivity.variances,
            "jackknife_variance_mcse": errors.variance_mcse,
            "jackknife_se_mcse": errors.se_mcse,
            "pareto_k": np.where(
                draws.is_constant, np.nan, np.fmax.reduce(left_out.pareto_k[ij.design.weights > 0])
            ),
        }
    return pd.DataFrame(np.column_stack(list(columns.values())), draws.names, list(columns))
