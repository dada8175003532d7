"""The variance estimators of Peng, Mentch and Stefanski (2022), as quadratic forms.

With s the members' centred predictions, each estimator is s'As for a (member, member) matrix A
that depends on the counts alone. So nothing of the size (unit, quantity) is ever held.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import fdtrc

from bayes_ij.classical.members import Counts
from bayes_ij.core.design import Floats, slices
from bayes_ij.errors import InputError, counted, unknown_name
from bayes_ij.support.limits import MAX_VALUES_IN_MEMORY, check_limit
from bayes_ij.support.threads import threaded_map

METHODS = ("debiased", "ij", "peng", "wager", "jackknife", "regression", "jab")
_MIN_MEMBERS = 4

_TILE_VALUES = 2**21
_MAX_GRAM_MEMBERS = 3000


class Resamples:
    """How B members resampled N units, and their (member, quantity) predictions less the mean."""

    def __init__(self, counts: Counts, with_replacement: bool, predictions: Floats) -> None:
        self.counts, self.predictions = counts, predictions
        self.with_replacement = with_replacement
        self.n_members, self.n_units = counts.shape
        if self.n_members < _MIN_MEMBERS:
            raise InputError(
                f"The ensemble has {counted(self.n_members, 'member')}, and its variance comes "
                f"from how they differ. It needs {_MIN_MEMBERS} at least, and usually thousands."
            )
        self.means = counts.mean(axis=0)
        # k/N, for resamples of size k.
        self.rate = float(self.means.mean())
        # Each member's squared distance from the mean counts.
        self.distances = sum(
            (np.square(self._centred(tile)).sum(axis=1) for tile in self._tiles(self.n_members)),
            np.zeros(self.n_members),
        )
        # The sum over units of the variance of their counts.
        self.total_variance = float(self.distances.sum() / (self.n_members - 1))
        self._check()
        # (N/(N-k))^2 for subsamples (their 4.10).
        self.inflation = 1.0 if with_replacement else (1 - self.rate) ** -2
        # `apply` for the uncorrected IJ, the sum of squared covariances with the counts.
        self._raw = self._through(self._centred) * (self.inflation / self.n_members**2)

    @cached_property
    def is_uneven(self) -> bool:
        """Whether some units were likelier to be drawn, beyond doubt in an F test."""
        degrees = self.n_units - 1
        statistic = self.n_members * self.means.var(ddof=1) * degrees / self.total_variance
        return bool(fdtrc(degrees, degrees * (self.n_members - 1), statistic) < 1e-9)

    def _check(self) -> None:
        if not self.distances.any():
            raise InputError(
                "Every member was fitted to the same data, so the ensemble has no resampling to "
                "show how its predictions depend on them. Fit it with bootstrap=True, or on "
                "subsamples (max_samples below 1 in a bagging estimator)."
            )
        # Draws with replacement give counts whose variance is at most their mean.
        dispersion = self.total_variance / self.means.sum()
        if dispersion > 1.2 + 10 / np.sqrt(self.counts.size):
            raise InputError(
                f"The counts vary {dispersion:.3g} times as much as resampling makes them. Give "
                "how often each member drew each unit, unscaled, and not the indices that it drew."
            )
        if not self.with_replacement and self.is_uneven:
            raise InputError(
                "The members' subsamples favour some units, and the pseudo-IJ holds only for "
                "equal chances. With weights, resample with replacement (bootstrap=True). If "
                "whole clusters were drawn, give one column of counts for each cluster."
            )

    def apply(self, method: str) -> Floats:
        """A @ predictions."""
        if method not in METHODS:
            raise unknown_name("method", method, METHODS)
        for_equal_chances = {
            "jackknife": self._jackknife,
            "regression": self._regression,
            "jab": self._after_bootstrap,
        }
        if method in for_equal_chances:
            if self.is_uneven:
                raise InputError(
                    f"The method {method!r} assumes that all units were equally likely to be "
                    "drawn, and these were weighted. Use 'debiased' or 'ij'."
                )
            return for_equal_chances[method]()
        # Each Monte Carlo correction changes A's scale and diagonal.
        b, own, total = self.n_members, self.distances, self.distances.sum()
        scale, diagonal = {
            "ij": (1.0, 0.0 * own),
            "peng": (1 + 1 / b, own / b**2),
            "wager": (1.0, np.full(b, total / b**3)),
            # The U-statistic over sets of four members, whose mean is exactly the infinite
            # ensemble's IJ. The other two leave a bias of order N/B^2.
            "debiased": (b / (b - 3), (b * own - total / (b - 1)) / (b * (b - 2) * (b - 3))),
        }[method]
        return scale * self._raw - (self.inflation * diagonal)[:, None] * self.predictions

    def _jackknife(self) -> Floats:
        never = np.count_nonzero(self.means == 0)
        if never:
            raise InputError(
                f"The method 'jackknife' averages the members that drew each unit, and no member "
                f"drew {never:,} of them. Add members, or use 'debiased'."
            )
        totals = self.means * self.n_members
        shares = self._through(lambda tile: self.counts[:, tile] / totals[tile])
        return shares * (self.inflation * self.rate**2)

    def _regression(self) -> Floats:
        if self.n_members <= self.n_units + 1:
            raise InputError(
                f"The method 'regression' fits the predictions to {self.n_units:,} counts, and "
                f"{self.n_members:,} members are fitted exactly. Add many more, or use 'debiased'."
            )
        check_limit("The size of counts", self.counts.size, MAX_VALUES_IN_MEMORY, "Use 'debiased'.")
        counts = self._centred(slice(None))
        fitted = counts @ np.linalg.lstsq(counts, self.predictions, rcond=1e-10)[0]
        # The counts' variance in each direction, which is 1 for the paper's bootstrap.
        spread = self.rate
        if not self.with_replacement:
            spread *= (1 - self.rate) * self.n_units / (self.n_units - 1)
        return fitted * (self.inflation * spread / self.n_members)

    def _after_bootstrap(self) -> Floats:
        tiles = self._tiles(self.n_members)
        left_out = np.concatenate([(self.counts[:, tile] == 0).sum(axis=0) for tile in tiles])
        always = np.count_nonzero(left_out == 0)
        if always:
            raise InputError(
                f"The method 'jab' averages the members that left each unit out, and all drew "
                f"{always:,} of them. Add members, or use 'debiased'."
            )

        def shares(tile: slice) -> Floats:
            return (self.counts[:, tile] == 0) / left_out[tile]

        mean = np.sum([shares(tile).sum(axis=1) for tile in tiles], axis=0) / self.n_units
        spread = self._through(lambda tile: shares(tile) - mean[:, None])
        return spread * (1 - 1 / self.n_units)

    def _centred(self, tile: slice) -> Floats:
        return self.counts[:, tile] - self.means[tile]

    def _tiles(self, height: int) -> list[slice]:
        return slices(self.n_units, _TILE_VALUES // height)

    def _through(self, loadings: Callable[[slice], Floats]) -> Floats:
        """L L' predictions, for a (member, unit) matrix L given in tiles, in the cheaper order."""
        b, n, q = self.n_members, self.n_units, self.predictions.shape[1]
        gram_first = b <= _MAX_GRAM_MEMBERS and b * (n / 2 + q) < 2 * n * q

        def term(tile: slice) -> Floats:
            part = loadings(tile)
            return part @ part.T if gram_first else part @ (part.T @ self.predictions)

        total = np.zeros((b, b if gram_first else q))
        # Each running task holds a copy of the total, so large ones are left to BLAS's threads.
        threads = None if total.size <= _TILE_VALUES else 1
        for part in threaded_map(term, self._tiles(b if gram_first else max(b, q)), threads):
            total += part
        return total @ self.predictions if gram_first else total
