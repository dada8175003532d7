"""The result of `ij`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ij.core.design import Floats
from bayes_ij.errors import warn
from bayes_ij.posterior import derived, presentation, storage
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.estimates import available, estimate
from bayes_ij.posterior.joint_test import joint_test
from bayes_ij.results.base import Estimate, Result
from bayes_ij.support.files import PathLike


class IJResult(Result):
    """Robust errors of posterior means. `bayes_ij.ij` and `bayes_ij.load` make one.

    Print it for a rounded table and its reading. Report `total_se`, `total_lower` and
    `total_upper` from `summary`. `se` is the plain IJ error, `ij_se`.
    """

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
        """Each unit's influence, N Cov(quantity, its log-likelihood), as (unit, quantity)."""
        coords = {
            "unit": np.asarray(self._analysis.design.labels),
            "quantity": np.asarray(self._analysis.draws.names),
        }
        psi = np.multiply(self._analysis.ij.scores, self.n_units, dtype=np.float64)
        return xr.DataArray(psi, coords, dims=("unit", "quantity"), name="influence")

    def summary(self, ci_prob: float = 0.95, method: str = "ij") -> pd.DataFrame:
        """The posterior means with their errors, intervals and flags.

        Parameters
        ----------
        ci_prob
            The intervals' probability.
        method
            The error behind `ci_lower` and `ci_upper`: "ij", "debiased", "jackknife", "robust" or
            "total".

        Returns
        -------
        pandas.DataFrame
            An unrounded row for each quantity. Report `mean`, `total_se`, and the t interval from
            `total_lower` to `total_upper`, unless `flags` gives a reason for doubt. `sd` is the
            posterior's, and `prior_share` the prior's share of the information. The manual's
            "Reading the table" explains every column.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> result = bij.ij("examples/engel.nc")
        >>> slope = result.summary().loc["slope"]
        >>> print(f"sd {slope.sd:.2f}, total error {slope.total_se:.2f}")
        sd 0.01, total error 0.06
        """
        return presentation.summary(self._analysis, ci_prob, method)

    def cov(self, method: str = "ij") -> pd.DataFrame:
        """The covariance of the posterior means under repeated sampling.

        Parameters
        ----------
        method
            "total", "robust", "ij", "debiased" or "jackknife"; or "posterior", for that of the
            draws. The debiased and the two-way plain matrix may be indefinite; a warning then says
            so.

        Returns
        -------
        pandas.DataFrame
            (quantity, quantity).

        Examples
        --------
        >>> import bayes_ij as bij
        >>> result = bij.ij("examples/engel.nc")
        >>> print(f"{result.cov('robust').at['intercept', 'slope']:.0f}")
        -3
        """
        chosen = estimate(self._analysis, method, or_posterior=True)
        matrix = chosen.covariance()
        is_signed = method == "ij" and self._analysis.ij.variance.can_be_negative
        if (method == "debiased" or is_signed) and _is_indefinite(matrix):
            warn(
                f"The {'plain' if is_signed else method} covariance is indefinite: by chance, "
                "some combination of the quantities has a negative variance. Use method 'total', "
                "or select fewer."
            )
        return chosen.labelled(matrix)

    def cov_mcse(self, method: str = "ij") -> pd.DataFrame:
        """The Monte Carlo error of every entry of `cov(method)`.

        For a large fit this reads the log-likelihood again.

        Parameters
        ----------
        method
            As for `cov`.

        Returns
        -------
        pandas.DataFrame
            (quantity, quantity).

        Examples
        --------
        >>> import bayes_ij as bij
        >>> result = bij.ij("examples/engel.nc")
        >>> print(f"{(result.cov_mcse() / result.cov()).at['slope', 'slope']:.1f}")
        0.1
        """
        chosen = estimate(self._analysis, method, or_posterior=True)
        return chosen.labelled(chosen.covariance_mcse())

    def most_influential(self, quantity: str, k: int = 10, method: str = "ij") -> pd.DataFrame:
        """The units whose removal is predicted to move a posterior mean the most.

        Parameters
        ----------
        quantity
            A row of `summary`.
        k
            How many units to list.
        method
            "jackknife" gives its shifts, and needs ``ij(..., jackknife=True)``. The others give
            the first-order shifts, which understate what a large unit does.

        Returns
        -------
        pandas.DataFrame
            By unit: `shift`, `mean_without`, `variance_share` and, for the jackknife, `pareto_k`.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> result = bij.ij("examples/engel.nc")
        >>> result.most_influential("slope", k=2)["variance_share"].round(2).to_dict()
        {137: 0.78, 58: 0.09}
        """
        return derived.most_influential(self._analysis, quantity, k, method)

    def test(
        self, quantities: str | Sequence[str], value: ArrayLike = 0, method: str = "robust"
    ) -> pd.Series:
        """A joint Wald test that quantities, or linear contrasts of them, have given values.

        Parameters
        ----------
        quantities
            One restriction or a list: a row of `summary`, a whole variable, or a contrast such as
            ``"b[x] - b[z]"`` or ``"a + 2 * b = 1"``. Write names as the table prints them.
        value
            What they equal under the hypothesis: one number, or one for each.
        method
            The error to test with: "robust", "total", "ij", "debiased" or "jackknife". Only "total"
            allows for shrinkage by the prior, and the others warn where that matters.

        Returns
        -------
        pandas.Series
            `statistic` (Wald's, over the number of restrictions), `df_num`, `df_den` and `p_value`.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> result = bij.ij("examples/engel.nc")
        >>> print(f"{result.test('slope', 0.5).p_value:.1f}")
        0.8
        >>> print(result.test(["intercept", "slope"], value=[100, 0.5]).df_num)
        2.0
        """
        return joint_test(self._analysis, quantities, value, method)

    def units_to_change_sign(self, quantity: str) -> pd.DataFrame:
        """The fewest units whose removal is predicted to change the sign of a posterior mean.

        This is a linear approximation: refit to confirm it.

        Parameters
        ----------
        quantity
            A row of `summary`.

        Returns
        -------
        pandas.DataFrame
            By unit: `count`, which exceeds 1 only with frequency weights, `shift`, and the
            cumulative `mean_without`. No rows means that no set would do it.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> result = bij.ij("examples/engel.nc", quantities={"excess": "slope - 0.5"})
        >>> result.units_to_change_sign("excess").index.tolist()
        [137]
        """
        return derived.units_to_change_sign(self._analysis, quantity)

    def adjusted_draws(self, method: str = "ij") -> xr.DataTree:
        """The quantities' draws, moved linearly to have the same mean and `cov(method)`.

        They ignore bounds: adjusted draws of a scale can be negative, so adjust its log. Their
        quantiles have no t correction, so take intervals from `summary`.

        Parameters
        ----------
        method
            "total", "robust", "ij", "debiased" or "jackknife".

        Returns
        -------
        xarray.DataTree
            With the group `posterior`. ArviZ 0.23 reads it through `az.from_datatree`.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> result = bij.ij("examples/engel.nc")
        >>> print(f"{result.adjusted_draws('total').posterior['slope'].std():.2f}")
        0.06
        """
        draws, covariance = self._analysis.draws, estimate(self._analysis, method).covariance()
        n_units = None if method == "total" else self.n_units
        values = derived.adjusted_values(draws, covariance, n_units)
        return derived.as_datatree(draws, values, method)

    def to_netcdf(self, path: PathLike) -> None:
        """Save the result, without the log-likelihood, for `bayes_ij.load` or the command.

        Parameters
        ----------
        path
            The file to write. It is replaced atomically, and may not be one of the inputs.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> bij.ij("examples/engel.nc").to_netcdf("result.nc")
        >>> list(bij.load("result.nc").summary().index)
        ['intercept', 'slope', 'sigma']
        """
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
    return result._analysis  # noqa: SLF001


def _is_indefinite(matrix: Floats) -> bool:
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    return bool(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < -1e-9)
