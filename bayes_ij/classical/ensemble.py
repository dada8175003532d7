"""The sampling variance of a bagged ensemble's predictions."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.classical.members import Members, from_arrays, from_scikit_learn
from bayes_ij.classical.resamples import Resamples
from bayes_ij.core.design import Floats
from bayes_ij.core.monte_carlo import root, root_error
from bayes_ij.errors import counted, listing, warn
from bayes_ij.refit.statistics import Pairing, alike, every_pair
from bayes_ij.results.base import Estimate, Result
from bayes_ij.results.tables import display_table
from bayes_ij.support.limits import MAX_QUANTITIES, check_limit

# The Monte Carlo error, as a share of the standard error, past which `mc_noise` is raised.
_TOLERATED_NOISE = 0.1


class EnsembleResult(Result):
    """An ensemble's predictions with their sampling variance, from `ensemble_variance`."""

    def __init__(self, members: Members) -> None:
        self._labels = members.labels.to_flat_index().rename("quantity")
        self._unnamed = members.unnamed
        self._mean = members.predictions.mean(axis=0)
        self._constant = np.ptp(members.predictions, axis=0) == 0
        self._centred = members.predictions - self._mean
        self._centred[:, self._constant] = 0
        self._resamples = Resamples(members.counts, members.with_replacement, self._centred)
        self._variances: dict[str, Floats] = {}
        self._debiased = self.variance().to_numpy()
        self._noise = self._noise_terms(alike)
        self._mcse = np.sqrt(np.add(*self._noise))
        self._noisy = self._mcse > 2 * _TOLERATED_NOISE * self._debiased

    @property
    def n_units(self) -> int:
        """The number of units that the members were drawn from."""
        return self._resamples.n_units

    @property
    def n_members(self) -> int:
        """The number of trees, or other members."""
        return self._resamples.n_members

    def variance(self, method: str = "debiased") -> pd.Series:
        """The sampling variance that an infinite ensemble would have. It is never clipped.

        Parameters
        ----------
        method
            "ij", "jackknife" or "regression", the three uncorrected forms; "jab", the
            jackknife-after-bootstrap; or the IJ less its Monte Carlo bias: "peng" (their 3.17),
            "wager" (their 3.18, as in forestci) or "debiased" (exactly unbiased).

        Returns
        -------
        pandas.Series
            One variance for each prediction.

        Examples
        --------
        >>> import numpy as np
        >>> import bayes_ij as bij
        >>> counts = np.random.default_rng(0).multinomial(20, [1 / 20] * 20, size=4000)
        >>> result = bij.ensemble_variance(counts @ np.arange(20) / 20, counts)
        >>> print(f"{result.variance().item() ** 0.5:.1f}")
        1.3
        """
        if method not in self._variances:
            self._variances[method] = alike(self._centred, self._resamples.apply(method))
        return pd.Series(self._variances[method], index=self._labels, name=method, copy=True)

    def cov(self, method: str = "debiased") -> pd.DataFrame:
        """The covariance of the predictions: `variance`, plus that from having only B members.

        Parameters
        ----------
        method
            As for `variance`.

        Returns
        -------
        pandas.DataFrame
            (prediction, prediction).

        Examples
        --------
        >>> import numpy as np
        >>> import bayes_ij as bij
        >>> counts = np.random.default_rng(0).multinomial(20, [1 / 20] * 20, size=4000)
        >>> result = bij.ensemble_variance(counts @ np.arange(20) / 20, counts)
        >>> bool(result.cov().iat[0, 0] > result.variance().item())
        True
        """
        own = self._estimate(method)
        return own.labelled(own.covariance())

    def summary(self, ci_prob: float = 0.95, method: str = "debiased") -> pd.DataFrame:
        """The predictions with their errors and intervals.

        Parameters
        ----------
        ci_prob
            The intervals' probability.
        method
            The variance behind `ensemble_se` and the interval, as for `variance`.

        Returns
        -------
        pandas.DataFrame
            A row for each prediction. Report `ensemble_se`. `members_needed` is the size at which
            its Monte Carlo error would be tolerable.

        Examples
        --------
        >>> import numpy as np
        >>> import bayes_ij as bij
        >>> counts = np.random.default_rng(0).multinomial(20, [1 / 20] * 20, size=4000)
        >>> result = bij.ensemble_variance(counts @ np.arange(20) / 20, counts)
        >>> result.summary()[["mean", "ensemble_se"]].round(1).to_numpy().tolist()
        [[9.5, 1.3]]
        """
        own = self._estimate(method)
        lower, upper = own.interval(ci_prob)
        columns = {
            "mean": self._mean,
            "mean_mcse": own.mean_mcse,
            "ij_se": root(self.variance("ij").to_numpy()),
            "ij_se_debiased": root(self._debiased),
            "ij_se_debiased_mcse": root_error(self._debiased, self._mcse),
            "ensemble_se": own.se,
            "ci_lower": lower,
            "ci_upper": upper,
            "members_needed": self._members_needed(),
            "flags": np.select([self._constant, self._noisy], ["constant", "mc_noise"], ""),
        }
        return pd.DataFrame(columns, index=self._labels)

    def _estimate(self, method: str = "debiased") -> Estimate:
        variance = self.variance(method).to_numpy()
        own = alike(self._centred, self._centred) / (self.n_members * (self.n_members - 1))
        return Estimate(
            estimator="ensemble",
            names=self._labels,
            mean=self._mean,
            variance=np.where(variance < 0, np.nan, variance + own),
            variance_mcse=self._mcse,
            df=self.n_units - 1,
            covariance=partial(self._covariance, method),
            covariance_mcse=lambda: np.sqrt(np.add(*self._noise_terms(_every_pair))),
            mean_mcse=np.sqrt(own),
            unnamed=self._unnamed,
        )

    def _covariance(self, method: str) -> Floats:
        own = self._centred / (self.n_members * (self.n_members - 1))
        return _every_pair(self._centred, self._resamples.apply(method) + own)

    def _noise_terms(self, pair: Pairing) -> tuple[Floats, Floats]:
        """The parts of the debiased estimate's Monte Carlo variance that fall as 1/B and 1/B^2.

        The second is that of a degenerate U-statistic. The jackknife over members counts it
        twice, and what is left of the jackknife is the first.
        """
        b, s, applied = self.n_members, self._centred, self._resamples.apply("debiased")
        terms = s * applied
        squares = (pair(s**2, applied**2) + pair(terms, terms)) / 2
        jackknife = 4 * b / (b - 1) * (squares - pair(s, applied) ** 2 / b)
        variances = alike(s, s)[None] / (b - 1)
        products = pair(variances, variances) + (pair(s, s) / (b - 1)) ** 2
        count_spread = self._resamples.inflation * self._resamples.total_variance
        second = products * count_spread**2 / ((self.n_units - 1) * b * (b - 3))
        return np.maximum(jackknife - 2 * second, 0), second

    def _members_needed(self) -> Any:
        """The size at which the noise would be tolerated, rounded up to two digits."""
        first, second = self._noise
        # A variance that is lost in the noise is taken to be as large as the noise, at most.
        variance = np.maximum(self._debiased, self._mcse)
        allowed = np.where(self._constant, 1, (2 * _TOLERATED_NOISE * variance) ** 2)
        first, second = first / allowed, second / allowed
        needed = np.maximum(self.n_members * (first + np.sqrt(first**2 + 4 * second)) / 2, 10)
        step = 10 ** (np.floor(np.log10(needed)) - 1)
        return (np.ceil(needed / step) * step).astype(np.int64)

    def _title(self) -> str:
        kind = "IJ" if self._resamples.with_replacement else "pseudo-IJ"
        return (
            f"Bagging {kind} standard errors from {counted(self.n_members, 'member')} "
            f"and {counted(self.n_units, 'unit')}"
        )

    def _display(self) -> pd.DataFrame:
        table = self.summary()
        error = table["ij_se_debiased_mcse"]
        errors = dict.fromkeys(["ij_se", "ensemble_se", "ci_lower", "ci_upper"], error)
        return display_table(table, errors)

    def _reading(self) -> list[str]:
        doubts = []
        noisy = self._noisy
        if noisy.any():
            needed = self._members_needed()[noisy]
            negative = int((self._debiased < 0).sum())
            lost = f"For {negative:,} it leaves a negative variance and no standard error. "
            doubts.append(
                f"mc_noise: with {self.n_members:,} members, Monte Carlo error is over "
                f"{_TOLERATED_NOISE:.0%} of the standard error for {noisy.sum():,} of "
                f"{counted(len(noisy), 'prediction')}: {listing(self._labels[noisy])}. "
                f"{lost if negative else ''}Grow at least {np.sort(needed)[len(needed) // 2]:,} "
                "members (trees) to resolve half of them; see members_needed. The uncorrected "
                'ij_se is inflated by the noise, and summary(method="ij") gives intervals from it.'
            )
        if self._constant.any():
            doubts.append(
                f"constant: all members agree on {listing(self._labels[self._constant])}. The "
                "standard error of 0 shows only that no resample changed the prediction."
            )
        return doubts


def _every_pair(left: Floats, right: Floats) -> Floats:
    fix = "Use variance() or summary(), or predict fewer rows."
    check_limit("The number of predictions", left.shape[1], MAX_QUANTITIES, fix)
    return every_pair(left, right)


def ensemble_variance(predictions: Any, counts: Any) -> EnsembleResult:
    """The sampling variance of the mean of B members, each fitted to a resample of N units.

    With s a member's prediction and w_n the number of times that it drew unit n, ::

        variance = sum_n Cov(s, w_n)^2,

    times (N/(N-k))^2 for subsamples of size k. Estimating the covariances from B members inflates
    this by about N Var(s) / B; the result holds the raw and the corrected values.

    Parameters
    ----------
    predictions
        (member, prediction) values; or a fitted scikit-learn random forest, extra trees or
        bagging estimator, whose predictions or class probabilities are taken.
    counts
        (member, unit) counts; or, with a scikit-learn ensemble, the X to predict from.

    Returns
    -------
    EnsembleResult

    See Also
    --------
    bootstrap : For an estimator that is no ensemble.

    References
    ----------
    Wager, S., Hastie, T. and Efron, B. (2014). Confidence intervals for random forests: the
    jackknife and the infinitesimal jackknife. Journal of Machine Learning Research 15, 1625-1651.

    Examples
    --------
    A bagged mean of 0, 1, ..., 19, whose standard error is sqrt(33.25 / 20) = 1.29:

    >>> import numpy as np
    >>> import bayes_ij as bij
    >>> counts = np.random.default_rng(0).multinomial(20, [1 / 20] * 20, size=4000)
    >>> result = bij.ensemble_variance(counts @ np.arange(20) / 20, counts)
    >>> print(f"{result.se.item():.1f}")
    1.3
    """
    is_estimator = hasattr(predictions, "fit") and hasattr(predictions, "get_params")
    read = from_scikit_learn if is_estimator else from_arrays
    result = EnsembleResult(read(predictions, counts))
    for doubt in result._reading():  # noqa: SLF001
        warn(doubt)
    return result
