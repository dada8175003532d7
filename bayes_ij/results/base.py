"""What every result offers, and the one record of an estimator's answer with its intervals."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from bayes_ij.core.design import Floats
from bayes_ij.core.monte_carlo import root, root_error
from bayes_ij.errors import InputError
from bayes_ij.results.tables import display_table, html_table, text_table, wrapped
from bayes_ij.support.text import printable


def check_ci_prob(ci_prob: float) -> None:
    if not isinstance(ci_prob, Real) or not 0 < ci_prob < 1:
        raise InputError(f"ci_prob is {ci_prob!r}. Give a probability between 0 and 1, as in 0.95.")


def t_quantile(df: Floats | float, ci_prob: float) -> Floats:
    """Half the interval's width, in standard errors. An infinite `df` gives the normal's."""
    check_ci_prob(ci_prob)
    upper = (1 + ci_prob) / 2
    return np.where(np.isinf(df), ndtri(upper), stdtrit(df, upper))


def t_interval(
    estimate: Floats, se: Floats, df: Floats | float, ci_prob: float
) -> tuple[Floats, Floats]:
    half = t_quantile(df, ci_prob) * se
    return estimate - half, estimate + half


@dataclass(frozen=True)
class Estimate:
    """What one estimator says of each quantity."""

    estimator: str
    names: pd.Index
    mean: Floats
    variance: Floats
    variance_mcse: Floats
    df: Floats | float
    # The whole matrices cost more than their diagonals, so they are made when asked for.
    covariance: Callable[[], Floats]
    covariance_mcse: Callable[[], Floats]
    mean_mcse: Floats | float = 0.0
    # Where resampling gave the standard error's own error, which the delta method only nears.
    resampled_se_mcse: Floats | None = None
    # How the estimate's response to the weights was found, where comparisons depend on it.
    basis: Literal["derivative", "resamples", "deletions"] | None = None
    # True if the names were made up, so that comparisons match the quantities by position.
    unnamed: bool = False

    @property
    def se(self) -> Floats:
        return root(self.variance)

    @property
    def se_mcse(self) -> Floats:
        given = self.resampled_se_mcse
        return root_error(self.variance, self.variance_mcse) if given is None else given

    def interval(self, ci_prob: float) -> tuple[Floats, Floats]:
        return t_interval(self.mean, self.se, self.df, ci_prob)

    def end_mcse(self, ci_prob: float) -> Floats:
        """The Monte Carlo error of either end of `interval`."""
        return np.asarray(np.hypot(self.mean_mcse, t_quantile(self.df, ci_prob) * self.se_mcse))

    def labelled(self, matrix: Floats) -> pd.DataFrame:
        names = self.names.rename(None)
        return pd.DataFrame(matrix, names, names, copy=False)


class Result(ABC):
    """Estimates of named quantities with a covariance, from `n_units` independent units."""

    @property
    @abstractmethod
    def n_units(self) -> int:
        """The number of independently sampled units."""

    @abstractmethod
    def summary(self, ci_prob: float = 0.95) -> pd.DataFrame:
        """The estimates with their errors and intervals.

        Parameters
        ----------
        ci_prob
            The intervals' probability.

        Returns
        -------
        pandas.DataFrame
            An unrounded row for each quantity, with at least `mean`, `ci_lower` and `ci_upper`.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> result = bij.jackknife(lambda w, seed: {"mean": w @ [1, 2, 6] / w.sum()}, 3)
        >>> result.summary()["mean"].to_dict()
        {'mean': 3.0}
        """

    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates.

        Returns
        -------
        pandas.DataFrame
            (quantity, quantity).

        Examples
        --------
        >>> import bayes_ij as bij
        >>> result = bij.jackknife(lambda w, seed: {"mean": w @ [1, 2, 6] / w.sum()}, 3)
        >>> print(f"{result.cov().at['mean', 'mean']:.3f}")
        2.333
        """
        own = self._estimate()
        return own.labelled(own.covariance())

    def cov_mcse(self) -> pd.DataFrame:
        """The Monte Carlo error of every entry of `cov()`.

        Returns
        -------
        pandas.DataFrame
            (quantity, quantity). It is zero where nothing is random.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> result = bij.jackknife(lambda w, seed: {"mean": w @ [1, 2, 6] / w.sum()}, 3)
        >>> print(result.cov_mcse().at["mean", "mean"])
        0.0
        """
        own = self._estimate()
        return own.labelled(own.covariance_mcse())

    @property
    def se(self) -> pd.Series:
        """The roots of the diagonal of `cov()`: NaN where a variance is negative.

        For a result of `ij` that is the plain `ij_se`. The error to report is in `summary()`.
        """
        own = self._estimate()
        return pd.Series(own.se, own.names, name=f"{own.estimator}_se")

    @abstractmethod
    def _estimate(self) -> Estimate:
        """The record behind `se` and `cov()`."""

    def _estimates(self) -> list[Estimate]:
        return [self._estimate()]

    @abstractmethod
    def _title(self) -> str:
        """One line that names the estimator and the size of the problem."""

    def _reading(self) -> list[str]:
        """Paragraphs to print under the table."""
        return []

    def _asides(self) -> list[str]:
        """Notes for a Python session. The command prints them on standard error instead."""
        return []

    def _display(self) -> pd.DataFrame:
        """The summary as rounded text."""
        return display_table(self.summary())

    def __repr__(self) -> str:
        table = text_table(self._display(), max_rows=60)
        below = "\n".join(map(wrapped, [*self._asides(), *self._reading()]))
        return "\n\n".join([wrapped(self._title()), table, below]).rstrip()

    def _repr_html_(self) -> str:
        title, *reading = (
            f"<p>{escape(printable(text))}</p>"
            for text in [self._title(), *self._asides(), *self._reading()]
        )
        body = "\n".join([title, html_table(self._display(), max_rows=60), *reading])
        # The classes keep notebooks from typesetting a label that holds dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


# Functions, because every member of a result without an underscore is promised to users.
def own_estimate(result: Result) -> Estimate:
    """The record that names a result in comparisons and plots."""
    return result._estimate()  # noqa: SLF001


def estimates_of(result: Result) -> list[Estimate]:
    """The records of all of a result's estimators."""
    return result._estimates()  # noqa: SLF001
