"""The result of `ij`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ij.core.design import Floats
from bayes_ij.errors import warn
from bayes_ij.posterior import presentation, storage
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.derived import adjusted, influence
from bayes_ij.posterior.derived.joint_test import joint_test
from bayes_ij.posterior.estimates import available, estimate
from bayes_ij.results.base import Result
from bayes_ij.results.estimate import Estimate
from bayes_ij.support.files import PathLike


class IJResult(Result):
    """Frequentist errors of posterior means. `bayes_ij.ij` and `bayes_ij.load` make one."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis

    @property
    def n_units(self) -> int:
        """The number of independently sampled units."""
        return self._analysis.design.n_units

    @property
    def n_draws(self) -> int:
        """The number of draws, over all chains."""
        return len(self._analysis.draws.values)

    @property
    def n_chains(self) -> int:
        """The number of chains."""
        return len(self._analysis.draws.chain_lengths)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts that were issued as IJWarnings."""
        return self._analysis.about.warnings

    @property
    def notes(self) -> tuple[str, ...]:
        """The choices that were made on the user's behalf."""
        return self._analysis.about.notes

    @property
    def influence(self) -> xr.DataArray:
        """psi_n = N Cov(g, l_n), as (unit, quantity)."""
        coords = {
            "unit": np.asarray(self._analysis.design.labels),
            "quantity": np.asarray(self._analysis.draws.names),
        }
        psi = self.n_units * self._analysis.ij.scores
        return xr.DataArray(psi, coords, dims=("unit", "quantity"), name="influence")

    def summary(self, ci_prob: float = 0.95, method: str = "ij") -> pd.DataFrame:
        """One unrounded row for each quantity. `method` is the error behind the t interval."""
        return presentation.summary(self._analysis, ci_prob, method)

    def cov(self, method: str = "ij") -> pd.DataFrame:
        """The covariance by "ij", "debiased", "jackknife" or "posterior".

        The debiased matrix is never clipped, so it may be indefinite; a warning then says so.
        """
        chosen = estimate(self._analysis, method, or_posterior=True)
        matrix = chosen.covariance()
        is_signed = method == "ij" and len(self._analysis.ij.variance.terms) > 1
        if (method == "debiased" or is_signed) and _is_indefinite(
            matrix, np.sqrt(np.abs(np.diag(matrix)))
        ):
            warn(
                f"The {'two-way' if is_signed else method} covariance is indefinite: by chance, "
                "some combination of the quantities has a negative variance. Use method 'robust', "
                "or select fewer."
            )
        return chosen.labelled(matrix)

    def cov_mcse(self, method: str = "ij") -> pd.DataFrame:
        """The Monte Carlo error of every entry of `cov(method)`.

        For a large fit this reads the log-likelihood again.
        """
        chosen = estimate(self._analysis, method, or_posterior=True)
        return chosen.labelled(chosen.covariance_mcse())

    def most_influential(self, quantity: str, k: int = 10, method: str = "ij") -> pd.DataFrame:
        """The `k` units whose removal is predicted to move a mean the most.

        Columns: `shift`, `mean_without`, and the unit's `variance_share`. The method "jackknife"
        gives its shifts, with each unit's `pareto_k`; the others give the first-order ones.
        """
        return influence.most_influential(self._analysis, quantity, k, method)

    def test(
        self, quantities: str | Sequence[str], value: ArrayLike = 0, method: str = "robust"
    ) -> pd.Series:
        """A joint Wald test that the quantities, or contrasts such as "a - b", equal `value`."""
        return joint_test(self._analysis, quantities, value, method)

    def units_to_change_sign(self, quantity: str) -> pd.DataFrame:
        """The fewest units whose removal is predicted to change the sign of a mean.

        This is a linear approximation: refit to confirm it. `mean_without` is cumulative, and
        `count` exceeds 1 only with frequency weights. No rows means that no set would do it.
        """
        return influence.units_to_change_sign(self._analysis, quantity)

    def adjusted_draws(self, method: str = "ij") -> xr.DataTree:
        """The quantities' draws, moved linearly to have the same mean and `cov(method)`.

        They ignore bounds: adjusted draws of a scale can be negative, so adjust its log.
        ArviZ 0.23 reads the tree through `az.from_datatree`.
        """
        draws, covariance = self._analysis.draws, estimate(self._analysis, method).covariance()
        values = adjusted.adjusted_values(draws, covariance, self.n_units)
        return adjusted.as_datatree(draws, values, method)

    def to_netcdf(self, path: PathLike) -> None:
        """Save the result, without the log-likelihood, for `bayes_ij.load`."""
        storage.save(self._analysis, path)

    def _estimate(self) -> Estimate:
        return estimate(self._analysis, "ij")

    def _estimates(self) -> list[Estimate]:
        methods = ["posterior", *available(self._analysis)]
        return [estimate(self._analysis, method, or_posterior=True) for method in methods]

    def _title(self) -> str:
        return presentation.title(self._analysis)

    def _reading(self) -> list[str]:
        return [*presentation.legend(self._analysis), *presentation.reading(self._analysis)]

    def _asides(self) -> list[str]:
        return [f"Note: {note}" for note in self.notes]

    def _display(self) -> pd.DataFrame:
        return presentation.display(self._analysis)


def analysis_of(result: IJResult) -> Analysis:
    """All that a result holds, for the rest of the package."""
    return result._analysis


def _is_indefinite(matrix: Floats, scale: Floats) -> bool:
    scale = np.where(scale > 0, scale, 1.0)
    return bool(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < -1e-9)
