"""The quantile study's fits."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_ij import ij
from bayes_ij.models.templates.quantile import Quantile
from bayes_ij.studies.harness.fits import Chains, Problem

# The asymmetric Laplace likelihood's sigma, by its name in tables.
SCALES = {"0.1": 0.1, "1": 1.0, "10": 10.0, "estimated": None}
N_UNITS = 200
_ERRORS = {"sd": "posterior", "ij_se": "ij", "ij_se_debiased": "debiased", "robust_se": "robust"}


def true_coefficients(tau: float) -> list[float]:
    """Of y = 2 + 2x + (1 + 0.3x) e, apart from the 0.04% of x for which 1 + 0.3x is negative."""
    return [2 + ndtri(tau), 2 + 0.3 * ndtri(tau)]


def fit_one_data_set(case: tuple[Sequence[float], Chains], seed: int) -> pd.DataFrame:
    """A row for each tau, scale and coefficient."""
    taus, chains = case
    data = Quantile().simulate(N_UNITS, seed=seed)
    tables = []
    for tau in taus:
        for scale, sigma in SCALES.items():
            trace = Problem(Quantile(tau=tau, sigma=sigma), data, chains).sample(seed)
            summary = ij(trace, "beta").summary()
            tables.append(
                summary[["mean", *_ERRORS, "robust_df", "ess_bulk"]]
                .rename(columns=_ERRORS)
                .reset_index(drop=True)
                .assign(
                    coefficient=["intercept", "slope"],
                    tau=tau,
                    scale=scale,
                    true_value=true_coefficients(tau),
                    divergences=int(np.sum(trace["sample_stats"]["diverging"])),
                )
            )
    return pd.concat(tables, ignore_index=True)
