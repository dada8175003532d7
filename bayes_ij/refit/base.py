"""The spread of a table of refits, and the account of those that failed."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, counted, listing, warn
from bayes_ij.refit import statistics
from bayes_ij.refit.weights import Strata
from bayes_ij.results.base import Estimate, Result


class RefitResult(Result):
    """What the results of the bootstrap and the jackknife share."""

    _estimator: str
    _basis: Literal["resamples", "deletions"]

    def __init__(
        self,
        estimate: pd.Series,
        refits: pd.DataFrame,
        n_units: int,
        reasons: Sequence[str] = (),
        doubts: Sequence[str] = (),
        cpu_seconds: float = 0.0,
        strata: Strata | None = None,
    ) -> None:
        self._names = estimate.index.rename("quantity")
        self._mean = estimate.to_numpy(np.float64)
        self._refits = refits[estimate.index].set_axis(self._names, axis=1).astype(np.float64)
        self._n_units, self._cpu_seconds, self._strata = n_units, cpu_seconds, strata
        self._df = n_units - (1 if strata is None else len(strata.sizes))
        values = self._refits.to_numpy()
        self._succeeded = np.isfinite(values).all(axis=1)
        self._kept = values[self._succeeded]
        failure = f"{self.n_failed:,} of {counted(len(refits), 'refit')} failed"
        failure += f" ({listing(reasons)})" if reasons else ""
        if len(self._kept) < 2:
            raise InputError(f"{failure}, so there is no spread to measure. Make fit accept zeros.")
        found = []
        if self.n_failed:
            found.append(
                f"{failure}. The errors come from the rest, and are too small if it was the "
                "extreme data that failed."
            )
        if not np.ptp(self._kept, axis=0).any():
            found.append(
                "Every refit gave the same estimates, so all errors are zero. Check that fit uses "
                "its weights."
            )
        self._warnings = (*found, *doubts, *self._doubts())
        for message in self._warnings:
            warn(message)

    @property
    def n_units(self) -> int:
        """The number of units that were resampled or left out."""
        return self._n_units

    @property
    def estimates(self) -> pd.DataFrame:
        """The estimates of every refit, with NaN for one that failed."""
        return self._refits.copy()

    @property
    def n_failed(self) -> int:
        """The number of refits that raised an error or gave no finite estimates."""
        return len(self._refits) - len(self._kept)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts that were issued as warnings."""
        return self._warnings

    def _estimate(self) -> Estimate:
        return Estimate(
            estimator=self._estimator,
            names=self._names,
            mean=self._mean,
            variance=self._variance,
            variance_mcse=self._variance_mcse(),
            df=self._df,
            covariance=self._covariance,
            covariance_mcse=self._covariance_mcse,
            basis=self._basis,
        )

    def _covariance(self) -> Floats:
        return self._residuals.T @ self._residuals

    @cached_property
    def _residuals(self) -> Floats:
        return statistics.deviations(self._kept)

    @property
    def _variance(self) -> Floats:
        return (self._residuals**2).sum(axis=0)

    @abstractmethod
    def _variance_mcse(self) -> Floats: ...

    @abstractmethod
    def _covariance_mcse(self) -> Floats: ...

    def _doubts(self) -> list[str]:
        return []

    def _table(self, interval: tuple[Floats, Floats], **more: Floats) -> pd.DataFrame:
        own = self._estimate()
        columns = {
            "mean": own.mean,
            f"{own.estimator}_se": own.se,
            f"{own.estimator}_se_mcse": own.se_mcse,
            **more,
            "ci_lower": interval[0],
            "ci_upper": interval[1],
        }
        return pd.DataFrame(columns, index=self._names)

    def _title(self) -> str:
        failed = f" ({self.n_failed:,} failed)" if self.n_failed else ""
        strata = "" if self._strata is None else f" in {len(self._strata.sizes):,} strata"
        return (
            f"{self._estimator.capitalize()} standard errors from "
            f"{counted(len(self._refits), 'refit')}{failed} of "
            f"{counted(self.n_units, 'unit')}{strata}"
        )

    def _reading(self) -> list[str]:
        intervals = (
            "mean is the estimate from all the data. Intervals are 95% Wald intervals, from t with "
            f"{counted(self._df, 'degree')} of freedom."
        )
        return [intervals, *(f"Warning: {message}" for message in self._warnings)]
