"""The plain and debiased errors as draws are added."""

import numpy as np
import pandas as pd

from bayes_ij.core.monte_carlo import resampling_weights, root, variance_errors
from bayes_ij.core.sensitivity import Sensitivity


def convergence(ij: Sensitivity, column: int) -> pd.DataFrame:
    """Estimates from the first blocks of every chain, taken about the means of all the draws."""
    blocks = ij.blocks
    order = np.argsort(blocks.progress, kind="stable")
    rows = []
    for count in range(min(4, len(blocks)), len(blocks) + 1):
        chosen = np.sort(order[:count])
        share = blocks.shares[chosen].sum()
        shares = blocks.shares[chosen] / share
        products = ij.products[column][np.ix_(chosen, chosen)][None] / share**2
        errors = variance_errors(products, shares, resampling_weights(shares, ij.seed))
        plain, debiased = root(np.array([max(products.sum(), 0.0), errors.debiased[0]]))
        rows.append((int(blocks.sizes[chosen].sum()), plain, errors.se_mcse[0], debiased))
    return pd.DataFrame(rows, columns=["n_draws", "ij_se", "ij_se_mcse", "ij_se_debiased"])
