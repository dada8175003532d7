"""What `bootstrap` and `jackknife` return: the spread of the refits, and those that failed."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.core.monte_carlo import root
from bayes_ij.errors import InputError, counted, listing, unknown_name, warn
from bayes_ij.posterior.result import IJResult, analysis_of
from bayes_ij.refit import statistics
from bayes_ij.refit.compare import matched_names
from bayes_ij.refit.refitter import Refits
from bayes_ij.refit.statistics import Pairing, alike, every_pair
from bayes_ij.results.base import Estimate, Result, check_ci_prob

# The share of a jackknife variance that may come from a sampler's noise without a warning.
_TOLERABLE_NOISE = 0.1


class RefitResult(Result):
    """What the results of the bootstrap and the jackknife share."""

    _estimator: str
    _basis: Literal["resamples", "deletions"]

    def __init__(self, refits: Refits) -> None:
        self._refits = refits
        self._names = refits.estimate.index.rename("quantity")
        self._mean = refits.estimate.to_numpy(np.float64)
        self._n_strata = 1 if refits.strata is None else int(refits.strata.max()) + 1
        values = refits.table.to_numpy(np.float64)
        self._succeeded = np.isfinite(values).all(axis=1)
        self._kept = values[self._succeeded]
        failure = f"{self.n_failed:,} of {counted(len(values), 'refit')} failed"
        failure += f" ({listing(refits.reasons)})" if refits.reasons else ""
        if len(self._kept) < 2:
            raise InputError(f"{failure}, so there is no spread to measure. Make fit accept zeros.")
        self._residuals = statistics.deviations(self._kept)
        self._warnings: list[str] = []
        if self.n_failed:
            self._doubt(
                f"{failure}. The errors come from the rest, and are too small if it was the "
                "extreme data that failed."
            )
        if not np.ptp(self._kept, axis=0).any():
            self._doubt(
                "Every refit gave the same estimates, so all errors are zero. Check that fit uses "
                "its weights."
            )
        for message in refits.doubts:
            self._doubt(message)

    @property
    def n_units(self) -> int:
        """The number of units that were resampled or left out."""
        return self._refits.n_units

    @property
    def estimates(self) -> pd.DataFrame:
        """The estimates of every refit, with NaN for one that failed."""
        return self._refits.table.set_axis(self._names, axis=1).copy()

    @property
    def n_failed(self) -> int:
        """The number of refits that raised an error or gave no finite estimates."""
        return len(self._refits.table) - len(self._kept)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts that were issued as warnings."""
        return tuple(self._warnings)

    def _doubt(self, message: str) -> None:
        self._warnings.append(message)
        warn(message)

    def _estimate(self) -> Estimate:
        return Estimate(
            estimator=self._estimator,
            names=self._names,
            mean=self._mean,
            variance=self._variance,
            variance_mcse=self._mcse(alike),
            df=self.n_units - self._n_strata,
            covariance=partial(every_pair, self._residuals, self._residuals),
            covariance_mcse=partial(self._mcse, every_pair),
            basis=self._basis,
        )

    @property
    def _variance(self) -> Floats:
        return (self._residuals**2).sum(axis=0)

    @abstractmethod
    def _mcse(self, pair: Pairing) -> Floats:
        """The Monte Carlo error of the variances, or of the whole covariance."""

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
        within = f" in {self._n_strata:,} strata" if self._n_strata > 1 else ""
        return (
            f"{self._estimator.capitalize()} standard errors from "
            f"{counted(len(self._refits.table), 'refit')}{failed} of "
            f"{counted(self.n_units, 'unit')}{within}"
        )

    def _reading(self) -> list[str]:
        intervals = (
            "mean is the estimate from all the data. Intervals are 95% Wald intervals, from t with "
            f"{counted(self.n_units - self._n_strata, 'degree')} of freedom."
        )
        return [intervals, *(f"Warning: {message}" for message in self._warnings)]


class JackknifeResult(RefitResult):
    """What `jackknife` returns. Row n of `estimates` leaves out unit n."""

    _estimator, _basis = "jackknife", "deletions"

    def __init__(self, refits: Refits, repeats: Floats | None = None) -> None:
        """`repeats` are fits of all the data with other seeds."""
        super().__init__(refits)
        strata = np.zeros(self.n_units, np.intp) if refits.strata is None else refits.strata
        # (N - 1) (n - 1) / n for each refit that succeeded, with n the size of its stratum.
        sizes = np.bincount(strata)[strata[self._succeeded]]
        squared_scales = (self.n_units - 1) * (sizes - 1) / sizes
        self._residuals *= np.sqrt(squared_scales)[:, None]
        # The matrix E whose E'E is what the fit's own randomness adds to the covariance.
        self._noise = np.zeros((1, len(self._names)))
        if repeats is not None and len(repeats) > 1:
            self._noise = np.sqrt(squared_scales.mean()) * statistics.deviations(repeats)
        self._noise_variance = (self._noise**2).sum(axis=0)
        noisy = self._noise_variance > _TOLERABLE_NOISE * self._variance
        if noisy.any():
            self._doubt(
                f"The fit's own Monte Carlo noise makes up over {_TOLERABLE_NOISE:.0%} of the "
                f"jackknife variance of {listing(self._names[noisy])}, because the jackknife "
                "multiplies it by the number of units. Read jackknife_se_debiased, take more draws "
                "in each fit, or use the bootstrap, which does not magnify noise."
            )

    def summary(self, ci_prob: float = 0.95) -> pd.DataFrame:
        """The jackknife's errors, with intervals mean -/+ t * jackknife_se.

        V = sum_n (N - 1) / N * (t_(-n) - mean t)^2, where N is the size of unit n's stratum.

        Parameters
        ----------
        ci_prob
            The intervals' level.

        Returns
        -------
        pandas.DataFrame
            One row for each quantity. `jackknife_se_debiased` takes out the noise of a fit that
            samples, and is NaN where nothing is left.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> result = bij.jackknife(lambda w, seed: {"mean": w @ [1, 2, 6] / w.sum()}, 3)
        >>> result.summary(0.9).loc["mean", ["ci_lower", "ci_upper"]].round(2).tolist()
        [-1.46, 7.46]
        """
        debiased = root(self._variance - self._noise_variance)
        return self._table(self._estimate().interval(ci_prob), jackknife_se_debiased=debiased)

    def _mcse(self, pair: Pairing) -> Floats:
        """Of a sum of products of (signal + normal noise), whose signal is observed less noise.

        It is zero unless the fit is random.
        """
        cov, noise = pair(self._residuals, self._residuals), pair(self._noise, self._noise)
        variances, noises = self._variance[None], self._noise_variance[None]
        mixed = 2 * pair(variances, noises) + 2 * cov * noise
        pure = pair(noises, noises) + noise**2
        return np.sqrt(np.maximum(mixed - pure, pure) / (len(self._kept) - 1))


class BootstrapResult(RefitResult):
    """What `bootstrap` returns. `estimates` has a row for each resample."""

    _estimator, _basis = "bootstrap", "resamples"

    def __init__(self, refits: Refits, leave_out: Callable[[], JackknifeResult]) -> None:
        # The further refits that BCa needs when it is given no influence, or what runs them.
        self._jackknife: JackknifeResult | Callable[[], JackknifeResult] = leave_out
        super().__init__(refits)

    def summary(
        self, ci_prob: float = 0.95, method: str = "wald", *, influence: Result | None = None
    ) -> pd.DataFrame:
        """The bootstrap's errors, with intervals.

        Parameters
        ----------
        ci_prob
            The intervals' level.
        method
            "wald", "percentile" or, without strata, "bca".
        influence
            For BCa, a result of `ij` or `jackknife` for the same data. Without one, the first call
            runs up to `n_resamples` further refits in this process.

        Returns
        -------
        pandas.DataFrame
            One row for each quantity.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> result = bij.bootstrap(lambda w, seed: {"mean": w @ [1, 2, 3, 6] / 4}, 4)
        >>> list(result.summary(method="percentile"))
        ['mean', 'bootstrap_se', 'bootstrap_se_mcse', 'ci_lower', 'ci_upper']
        """
        check_ci_prob(ci_prob)
        if influence is not None and method != "bca":
            raise InputError(f"influence is only for method='bca', and method is {method!r}.")
        if method == "wald":
            return self._table(self._estimate().interval(ci_prob))
        if method == "percentile":
            lower, upper = np.quantile(self._kept, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0)
            return self._table((lower, upper))
        if method == "bca":
            return self._table(self._bca(ci_prob, influence))
        raise unknown_name("interval method", method, ("wald", "percentile", "bca"))

    def _mcse(self, pair: Pairing) -> Floats:
        return statistics.variance_mcse(self._kept, pair)

    def _bca(self, ci_prob: float, influence: Result | None) -> tuple[Floats, Floats]:
        if self._n_strata > 1:
            raise InputError(
                "BCa's corrections do not hold for resamples within strata. Use method='wald'."
            )
        acceleration = self._own_acceleration if influence is None else self._borrow(influence)
        levels = statistics.bca_levels(self._mean, self._kept, acceleration, ci_prob)
        resolved = (np.minimum(levels, 1 - levels) >= 1 / len(self._kept)).all(axis=0)
        if not resolved.all():
            warn(
                f"The BCa interval of {listing(self._names[~resolved])} reaches past the most "
                "extreme refit, so it is too short, or NaN. Raise n_resamples, or use 'wald'."
            )
        return statistics.bca_interval(self._mean, self._kept, acceleration, ci_prob)

    @property
    def _own_acceleration(self) -> Floats:
        if callable(self._jackknife):
            self._jackknife = self._jackknife()
        return _acceleration(self._jackknife)

    def _borrow(self, source: Result) -> Floats:
        acceleration = _acceleration(source)
        if source.n_units != self.n_units:
            raise InputError(
                f"influence comes from {counted(source.n_units, 'unit')}, and the bootstrap "
                f"resampled {self.n_units:,}. Use the same data and clusters for both."
            )
        mine, theirs = matched_names([self, source])
        missing = list(self._names[~mine.isin(theirs)])
        if missing:
            raise InputError(f"influence lacks these quantities: {listing(missing)}. Add them.")
        return acceleration[theirs.get_indexer(mine)]


def _acceleration(source: Result) -> Floats:
    if isinstance(source, IJResult):
        return statistics.acceleration(source.influence.values, analysis_of(source).design.copies)
    if not isinstance(source, JackknifeResult):
        raise InputError(
            f"influence is a {type(source).__name__}. Give a result of ij or jackknife."
        )
    if source._n_strata > 1:  # noqa: SLF001
        raise InputError("influence has strata, and the bootstrap none. Leave them out.")
    return statistics.acceleration(-source.estimates.dropna().to_numpy())


def cpu_seconds(result: RefitResult) -> float:
    """Of all the fits, in this sitting and earlier ones."""
    return result._refits.cpu_seconds  # noqa: SLF001
