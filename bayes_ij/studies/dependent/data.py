"""Data whose rows are not independent, and a regression that takes them to be.

A table holds the predictors x1, x2, ..., the error, and the columns that say how its rows hang
together. `posterior` adds the true line to the error.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from bayes_ij.core.design import Floats
from bayes_ij.studies.harness.least_squares import LeastSquares

N_CLUSTERS = 20
TRUE_COEFFICIENT = 0.5
_PERSISTENCE = 0.7
_CHAINS = 4


def _autoregressive(rng: np.random.Generator, *shape: int) -> Floats:
    """Stationary AR(1) series of variance 1 along the last axis."""
    shocks = rng.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - _PERSISTENCE**2)
    return np.asarray(lfilter([1.0], [1.0, -_PERSISTENCE], shocks))


def firms_and_years(rng: np.random.Generator) -> pd.DataFrame:
    """Predictor and error each add a firm's, a year's and a row's own standard normal."""
    firm, year = np.divmod(np.arange(40 * 12), 12)
    x, y = (
        rng.normal(size=(2, 40))[:, firm]
        + rng.normal(size=(2, 12))[:, year]
        + rng.normal(size=(2, len(firm)))
    )
    return pd.DataFrame({"error": y, "x1": x, "firm": firm, "year": year})


def series(rng: np.random.Generator) -> pd.DataFrame:
    x, y = _autoregressive(rng, 2, 200)
    return pd.DataFrame({"error": y, "x1": x, "period": range(200)})


def long_panel(rng: np.random.Generator) -> pd.DataFrame:
    """Predictor and error each add an AR(1) series that all firms share to one of their own."""
    own, shared = _autoregressive(rng, 2, 5, 100), _autoregressive(rng, 2, 1, 100)
    x, y = (own + shared).reshape(2, -1)
    return pd.DataFrame({"error": y, "x1": x, "period": np.tile(np.arange(100), 5)})


def independent(rng: np.random.Generator) -> pd.DataFrame:
    x, y = rng.normal(size=(2, 200))
    return pd.DataFrame({"error": y, "x1": x, "period": range(200)})


def independent_with_a_trend(rng: np.random.Generator) -> pd.DataFrame:
    """Rows in the order of the predictor, with skewed errors whose spread grows along it."""
    x = np.linspace(0, 2, 100)
    return pd.DataFrame({"error": np.exp(x) * (rng.exponential(size=len(x)) - 1), "x1": x})


def clusters(rng: np.random.Generator, predictors: str) -> pd.DataFrame:
    """Clusters of 5 to 15 rows with an intraclass correlation of 0.3.

    A predictor that varies within clusters has its own slope in each.
    """
    cluster = np.arange(N_CLUSTERS).repeat(rng.integers(5, 16, N_CLUSTERS))
    between, within = rng.normal(size=(N_CLUSTERS, 3))[cluster], rng.normal(size=(len(cluster), 3))
    arms = np.equal.outer(cluster % 4, [1, 2, 3]).astype(np.float64)
    x = {
        "between": between,
        "within": within,
        "arms": arms,
        "cubic": (5 + between[:, :1] / 3) ** [1, 2, 3] / [1, 5, 25],
        "mixed": np.column_stack([between[:, 0], within[:, 0], arms[:, 0]]),
    }[predictors]
    varies = np.ptp(x[cluster == 0], axis=0) > 0
    slopes = 0.3 * rng.normal(size=(N_CLUSTERS, 3))[cluster] * varies
    y = np.sqrt(0.3) * rng.normal(size=N_CLUSTERS)[cluster] + np.sqrt(0.7) * rng.normal(size=len(x))
    y += (slopes * x).sum(axis=1)
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(error=y, cluster=cluster)


def posterior(
    table: pd.DataFrame, n_draws: int, rng: np.random.Generator
) -> tuple[dict[str, Floats], Floats]:
    """Exact draws and their log-likelihood, for flat priors on the coefficients and log sigma."""
    names = [name for name in table if str(name).startswith("x")]
    X = np.column_stack([np.ones(len(table)), table[names]])
    y = TRUE_COEFFICIENT * X.sum(axis=1) + table["error"].to_numpy()
    # The intercept goes last, so that its draws rest on the first normal alone.
    fit = LeastSquares(X[:, ::-1], y)
    sigma = fit.sigma_draws(n_draws, rng)
    normal = rng.normal(size=(n_draws, X.shape[1]))[:, ::-1]
    beta = fit.coefficient_draws(sigma, normal)[:, ::-1].reshape(_CHAINS, -1, X.shape[1])
    draws = {f"b{j}": beta[..., j] for j in range(X.shape[1])}
    draws["sigma"] = sigma.reshape(_CHAINS, -1)
    return draws, fit.log_likelihood(sigma, normal).reshape(_CHAINS, -1, len(y))
