"""Quantile regression through the asymmetric Laplace likelihood."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import qr

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, listing
from bayes_ij.models.base import Template
from bayes_ij.models.columns import Columns, mean_and_sd
from bayes_ij.models.formula import parse_formula
from bayes_ij.models.records import Prepared


@dataclass(frozen=True)
class Quantile(Template):
    """The `tau` quantile, with flat coefficients. `sigma` is fixed, or None to estimate it."""

    name = "quantile"
    formula: str = "y ~ x"
    tau: float = 0.5
    sigma: float | None = None

    def __post_init__(self) -> None:
        if not 0 < self.tau < 1:
            raise InputError(f"tau is {self.tau}. Give a quantile between 0 and 1, such as 0.9.")
        if self.sigma is not None and not 0 < self.sigma < np.inf:
            raise InputError(
                f"sigma is {self.sigma}. Give a positive scale, or leave it out to estimate it."
            )
        if parse_formula(self.formula).groups:
            raise InputError(
                "The quantile template has no group terms. Take them out of the formula, and name "
                "the group as the cluster: the IJ then allows for dependence within it."
            )

    @property
    def quantities(self) -> dict[str, str]:
        return {"beta": "beta"}

    def simulate(self, n_units: int = 200, *, seed: int = 0) -> pd.DataFrame:
        """y = 2 + 2x + (1 + 0.3x) e with standard normal x and e, whatever the formula.

        Parameters
        ----------
        n_units
            The number of rows.
        seed
            Sets the data.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import bayes_ij as bij
        >>> list(bij.models.template("quantile").simulate(30))
        ['y', 'x']
        """
        x, noise = np.random.default_rng(seed).normal(size=(2, n_units))
        return pd.DataFrame({"y": 2 + 2 * x + (1 + 0.3 * x) * noise, "x": x})

    def _prepare(self, data: Any) -> Prepared:
        y, design = parse_formula(self.formula).evaluate(Columns(data))
        return Prepared(
            data={"N": len(y), "K": design.shape[1], "X": design.to_numpy(), "y": y}
            | {"tau": self.tau, "fixed_sigma": self.sigma or 0.0},
            dims={"beta": ("coefficient",)} | ({"sigma": ()} if self.sigma is None else {}),
            coords={"coefficient": design.columns},
            observed={"y": y},
        )

    def _check_weighted(self, prepared: Prepared, weights: Floats) -> None:
        design = prepared.data["X"][weights > 0]
        size = np.abs(design).max(axis=0)
        scaled = design / np.where(size > 0, size, 1)
        rank = np.linalg.matrix_rank(scaled)
        if rank < design.shape[1]:
            redundant = qr(scaled, mode="r", pivoting=True)[1][rank:]
            raise InputError(
                "In the rows that have weight, these predictors are combinations of the others: "
                f"{listing(np.asarray(prepared.coords['coefficient'])[redundant])}. Their flat "
                "prior then gives no posterior. Leave them out of the formula."
            )
        if self.sigma is None and weights.sum() <= rank:
            raise InputError(
                f"The weights sum to {weights.sum():g}, which leaves nothing to estimate sigma "
                f"from after {rank} coefficients. Give more data, or fix sigma."
            )

    def _priors(self, prepared: Prepared, weights: Floats) -> dict[str, Any]:
        design, y = prepared.data["X"], prepared.data["y"]
        scale = mean_and_sd(y, weights, parse_formula(self.formula).response)[1]
        orthogonal, triangle = np.linalg.qr(design * np.sqrt(weights)[:, None])
        start = np.linalg.solve(triangle, orthogonal.T @ (y * np.sqrt(weights)))
        # Half the mean absolute residual is sigma's estimate at the median.
        spread = max(np.average(np.abs(y - design @ start), weights=weights), 1e-8 * scale)
        sigma = self.sigma or spread / 2
        return {
            "prior_scale": scale,
            "start": start,
            "whitening": np.linalg.inv(triangle)
            * np.sign(triangle.diagonal())
            * np.sqrt(3 * sigma * spread),
            "sigma_start": spread / 2,
        }

    def _pymc_log_lik(self, pm: Any, prepared: Prepared) -> Any:
        data, tau = prepared.data, self.tau
        raw = pm.Flat("beta_raw", shape=data["K"])
        beta = data["start"] + pm.math.dot(data["whitening"], raw)
        pm.Deterministic("beta", beta, dims="coefficient")
        sigma = self.sigma or pm.HalfStudentT("sigma", nu=3, sigma=data["prior_scale"])
        residual = data["y"] - pm.math.dot(data["X"], beta)
        loss = 0.5 * abs(residual) + (tau - 0.5) * residual
        return pm.math.log(tau * (1 - tau) / sigma) - loss / sigma
