"""The election study's numbers, from what its tasks return."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats, make_design
from bayes_ij.core.monte_carlo import root_error
from bayes_ij.core.variance import Term
from bayes_ij.refit.statistics import variance_mcse
from bayes_ij.studies.election.gaussian import GaussianElection
from bayes_ij.studies.harness.study import pooled, ratio_with_error

NATION = "nation"
# The shares of the paper's Figure 8.
FEATURED = [NATION, "OH", "DC"]


@dataclass(frozen=True)
class Findings:
    data: Mapping[str, Any]
    names: pd.Index
    fits: Mapping[str, Any]
    refits: pd.DataFrame
    gaussian_draws: pd.DataFrame
    gaussian_refits: Floats

    @property
    def draws_in_fit(self) -> int:
        return int(self.fits["growth"]["n_draws"].min())

    @property
    def draws_in_all(self) -> int:
        return int(self.fits["growth"]["n_draws"].max())

    @cached_property
    def variances(self) -> dict[str, pd.DataFrame]:
        """Each estimate of the shares' variances, as the columns `value` and `mcse`."""
        sets = self.fits["growth"]
        single = sets[sets["n_draws"] == self.draws_in_fit]
        first, whole = single[single["set"] == 0], sets[sets["n_draws"] == self.draws_in_all]
        model, design = GaussianElection.of(self.data), make_design(self.data["N"])
        return {
            "posterior": self._averaged(first, "posterior"),
            "ij": self._averaged(first, "ij"),
            "debiased": self._averaged(first, "debiased"),
            "robust": self._averaged(first, "robust"),
            "typical_robust": self._averaged(single, "robust"),
            "robust_limit": self._averaged(self.fits["conditional"], "robust"),
            "new_robust_limit": self._averaged(self.fits["new_surveys"], "robust"),
            "typical_ij": self._averaged(single, "ij"),
            "typical_debiased": self._averaged(single, "debiased"),
            "pooled_ij": self._averaged(whole, "ij"),
            "pooled_debiased": self._averaged(whole, "debiased"),
            "limit": self._averaged(self.fits["conditional"], "debiased"),
            "bootstrap": self._spread(np.stack(self.refits["mean"])),
            "gaussian_ij": self._estimate(Term(design).diagonal(model.scores()), 0.0),
            "gaussian_bootstrap": self._spread(self.gaussian_refits[0]),
            "new_limit": self._averaged(self.fits["new_surveys"], "debiased"),
            "new_ij": self._estimate(Term(design).diagonal(model.with_new_surveys().scores()), 0.0),
            "new_bootstrap": self._spread(self.gaussian_refits[1]),
        }

    def standard_errors(self) -> pd.DataFrame:
        columns = {
            "sd": "posterior",
            "ij_se": "ij",
            "ij_se_debiased": "debiased",
            "robust_se": "robust",
            "pooled_ij_se": "pooled_ij",
            "pooled_ij_se_debiased": "pooled_debiased",
            "limit_ij_se": "limit",
            "limit_robust_se": "robust_limit",
            "bootstrap_se": "bootstrap",
            "gaussian_ij_se": "gaussian_ij",
            "gaussian_bootstrap_se": "gaussian_bootstrap",
        }
        table = pd.DataFrame({"mean": self.fits["mean"]}, self.names)
        for column, name in columns.items():
            table[[column, f"{column}_mcse"]] = square_root(self.variances[name])
        table["flags"] = self.fits["first"]["flags"].to_numpy()
        return table.drop(columns="gaussian_ij_se_mcse")

    def ratio(self, above: str, below: str) -> pd.DataFrame:
        """Of two variances whose Monte Carlo errors are taken to be independent."""
        top, bottom = self.variances[above], self.variances[below]
        return self._estimate(*ratio_with_error(top.value, top.mcse, bottom.value, bottom.mcse))

    @cached_property
    def growth(self) -> pd.DataFrame:
        """The estimators' mean variance over the Gaussian version's exact IJ, as draws grow."""
        exact = self.variances["gaussian_ij"]["value"]
        models = {"gaussian": self.gaussian_draws, "binomial": self.fits["growth"]}
        tables = {
            (model, n_draws, name): self._averaged(sets, name).div(exact, axis=0)
            for model, all_sets in models.items()
            for n_draws, sets in all_sets.groupby("n_draws")
            for name in ("ij", "debiased")
        }
        table = pd.concat(tables, names=["model", "n_draws", "estimator"])
        return table.set_axis(["ratio", "ratio_mcse"], axis=1).reset_index()

    def paired_refits(self) -> tuple[float, float, float]:
        """For the nation, our refits against the Gaussian version's for the same resamples.

        Returns their correlation, the ratio of their variances and its Monte Carlo error.
        """
        pairs = np.array([np.stack(self.refits[name])[:, 0] for name in ("mean", "gaussian")])
        squares = (pairs - pairs.mean(axis=1, keepdims=True)) ** 2
        ours, exact = squares.mean(axis=1)
        relative = np.std(squares[0] / ours - squares[1] / exact, ddof=1) / len(self.refits) ** 0.5
        return np.corrcoef(pairs)[0, 1], ours / exact, relative * ours / exact

    def reported_over_spread(self) -> pd.Series:
        """For the nation, each estimator's reported Monte Carlo error over its spread in fits."""
        sets = self.fits["growth"]
        single = sets[(sets["n_draws"] == self.draws_in_fit) & (sets["share"] == 0)]
        own = single.assign(squared=single["variance_mcse"] ** 2).groupby("estimator")
        return np.sqrt(own["squared"].mean() / own["variance"].var())

    def _estimate(self, value: Any, mcse: Any) -> pd.DataFrame:
        return pd.DataFrame({"value": value, "mcse": mcse}, self.names)

    def _spread(self, refits: Floats) -> pd.DataFrame:
        return self._estimate(refits.var(axis=0, ddof=1), variance_mcse(refits))

    def _averaged(self, sets: pd.DataFrame, estimator: str) -> pd.DataFrame:
        """Over independent sets of draws, each with the error that `ij` reports for it."""
        own = sets.loc[sets["estimator"] == estimator, ["share", "variance", "variance_mcse"]]
        return self._estimate(*pooled(own, ["share"]).to_numpy().T)


def square_root(variance: pd.DataFrame) -> pd.DataFrame:
    """A standard error and its Monte Carlo error; NaN where the variance is not positive."""
    root = np.sqrt(variance["value"].where(variance["value"] > 0))
    return pd.DataFrame({"value": root, "mcse": root_error(root**2, variance["mcse"])})
