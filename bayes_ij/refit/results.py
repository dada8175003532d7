"""What `bootstrap` and `jackknife` return."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.core.intervals import check_ci_prob
from bayes_ij.core.monte_carlo import root
from bayes_ij.errors import InputError, counted, listing, unknown_name, warn
from bayes_ij.posterior.result import IJResult, analysis_of
from bayes_ij.refit import statistics
from bayes_ij.refit.base import RefitResult
from bayes_ij.refit.compare import matched_names
from bayes_ij.refit.weights import Strata
from bayes_ij.results.base import Result

# The share of a jackknife variance that may come from a sampler's noise without a warning.
_TOLERABLE_NOISE = 0.1


class JackknifeResult(RefitResult):
    """What `jackknife` returns. Row n of `estimates` leaves out unit n."""

    _estimator, _basis = "jackknife", "deletions"

    def __init__(
        self,
        estimate: pd.Series,
        refits: pd.DataFrame,
        repeats: pd.DataFrame | None = None,
        reasons: Sequence[str] = (),
        doubts: Sequence[str] = (),
        cpu_seconds: float = 0.0,
        strata: Strata | None = None,
    ) -> None:
        # Fits of all the data with other seeds.
        self._repeats = None if repeats is None else repeats[estimate.index].to_numpy(np.float64)
        super().__init__(estimate, refits, len(refits), reasons, doubts, cpu_seconds, strata)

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
        debiased = root(self._variance - (self._noise**2).sum(axis=0))
        return self._table(self._estimate().interval(ci_prob), jackknife_se_debiased=debiased)

    def _covariance_mcse(self) -> Floats:
        """Zero unless the fit is random."""
        cov, noise = self._covariance(), self._noise.T @ self._noise
        crossed = np.outer(np.diag(cov), np.diag(noise))
        mixed = crossed + crossed.T + 2 * cov * noise
        return self._mcse(mixed, np.outer(np.diag(noise), np.diag(noise)) + noise**2)

    def _variance_mcse(self) -> Floats:
        noise = (self._noise**2).sum(axis=0)
        return self._mcse(4 * self._variance * noise, 2 * noise**2)

    def _mcse(self, mixed: Floats, pure: Floats) -> Floats:
        """Of a sum of products of (signal + normal noise), whose signal is observed less noise."""
        return np.sqrt(np.maximum(mixed - pure, pure) / (len(self._kept) - 1))

    @cached_property
    def _squared_scales(self) -> Floats:
        """(N - 1) (n - 1) / n for each refit that succeeded, with n the size of its stratum."""
        strata = self._strata or Strata(np.zeros(self.n_units, dtype=np.intp))
        sizes = strata.sizes[strata.of_unit[self._succeeded]]
        return np.asarray((self.n_units - 1) * (sizes - 1) / sizes)

    @cached_property
    def _residuals(self) -> Floats:
        return np.sqrt(self._squared_scales)[:, None] * statistics.deviations(self._kept)

    @cached_property
    def _noise(self) -> Floats:
        """The matrix E whose E'E is what the fit's own randomness adds to the covariance."""
        if self._repeats is None or len(self._repeats) < 2:
            return np.zeros((1, len(self._names)))
        return np.sqrt(self._squared_scales.mean()) * statistics.deviations(self._repeats)

    def _doubts(self) -> list[str]:
        noisy = (self._noise**2).sum(axis=0) > _TOLERABLE_NOISE * self._variance
        if not noisy.any():
            return []
        return [
            f"The fit's own Monte Carlo noise makes up over {_TOLERABLE_NOISE:.0%} of the "
            f"jackknife variance of {listing(self._names[noisy])}, because the jackknife "
            "multiplies it by the number of units. Read jackknife_se_debiased, take more draws in "
            "each fit, or use the bootstrap, which does not magnify noise."
        ]


class BootstrapResult(RefitResult):
    """What `bootstrap` returns. `estimates` has a row for each resample."""

    _estimator, _basis = "bootstrap", "resamples"

    def __init__(
        self,
        estimate: pd.Series,
        refits: pd.DataFrame,
        n_units: int,
        reasons: Sequence[str] = (),
        doubts: Sequence[str] = (),
        leave_out: Callable[[], pd.DataFrame] | None = None,
        cpu_seconds: float = 0.0,
        strata: Strata | None = None,
    ) -> None:
        # Runs the further refits that BCa needs when it is given no influence.
        self._leave_out = leave_out
        super().__init__(estimate, refits, n_units, reasons, doubts, cpu_seconds, strata)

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
            return self._table(statistics.percentile_interval(self._kept, ci_prob))
        if method == "bca" and self._strata is not None:
            raise InputError(
                "BCa's corrections do not hold for resamples within strata. Use method='wald'."
            )
        if method == "bca":
            return self._table(self._bca(ci_prob, influence))
        raise unknown_name("interval method", method, ("wald", "percentile", "bca"))

    def _covariance_mcse(self) -> Floats:
        return statistics.covariance_mcse(self._kept)

    def _variance_mcse(self) -> Floats:
        return statistics.variance_mcse(self._kept)

    def _bca(self, ci_prob: float, influence: Result | None) -> tuple[Floats, Floats]:
        acceleration = self._own_acceleration if influence is None else self._borrow(influence)
        levels = statistics.bca_levels(self._mean, self._kept, acceleration, ci_prob)
        resolved = (np.minimum(levels, 1 - levels) >= 1 / len(self._kept)).all(axis=0)
        if not resolved.all():
            warn(
                f"The BCa interval of {listing(self._names[~resolved])} reaches past the most "
                "extreme refit, so it is too short, or NaN. Raise n_resamples, or use 'wald'."
            )
        return statistics.bca_interval(self._mean, self._kept, acceleration, ci_prob)

    @cached_property
    def _own_acceleration(self) -> Floats:
        if self._leave_out is None:
            raise InputError("BCa needs the units' influence. Give influence= a jackknife result.")
        left_out = self._leave_out()
        self._leave_out = None
        return statistics.acceleration(-_finished(JackknifeResult(left_out.mean(), left_out)))

    def _borrow(self, source: Result) -> Floats:
        if isinstance(source, JackknifeResult):
            if source._strata is not None:  # noqa: SLF001
                raise InputError("influence has strata, and the bootstrap none. Leave them out.")
            acceleration = statistics.acceleration(-_finished(source))
        elif isinstance(source, IJResult):
            acceleration = statistics.acceleration(
                source.influence.values, analysis_of(source).design.copies
            )
        else:
            raise InputError(
                f"influence is a {type(source).__name__}. Give a result of ij or jackknife."
            )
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


def _finished(result: RefitResult) -> Floats:
    return np.asarray(result.estimates.dropna())


def cpu_seconds(result: RefitResult) -> float:
    """Of all the fits, in this sitting and earlier ones."""
    return result._cpu_seconds  # noqa: SLF001
