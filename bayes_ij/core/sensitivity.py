"""What a pass leaves behind: a score for each unit and quantity, and covariances made from them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bayes_ij.core import entries
from bayes_ij.core.blocks import Blocks
from bayes_ij.core.design import Design, Floats
from bayes_ij.core.variance import Variance
from bayes_ij.errors import InputError

_SCORES_PER_STEP = 2**17


@dataclass(frozen=True)
class Sensitivity:
    """The IJ's covariances c_n, or the jackknife's shifts."""

    variance: Variance
    blocks: Blocks
    seed: int
    scores: Floats  # (unit, quantity)
    products: Floats  # K, as (quantity, block, block)
    # None once the log-likelihood is out of reach, as in a loaded result.
    slabs: entries.Slabs | None
    # The costly matrices that have been computed so far.
    matrices: dict[str, Floats] = field(default_factory=dict)

    @property
    def design(self) -> Design:
        return self.variance.design

    def variances(self) -> tuple[Floats, Floats]:
        """Each quantity's variance, and the most that one sampled unit contributes to it."""
        step = max(_SCORES_PER_STEP // len(self.scores), 1)
        totals, largest = [], []
        for first in range(0, self.scores.shape[1], step):
            squares = self.variance.terms[0].residuals(self.scores[:, first : first + step])
            squares *= squares
            totals.append(squares.sum(axis=0))
            if self.design.copies is not None:
                squares /= np.maximum(self.design.copies, 1.0)[:, None]
            largest.append(squares.max(axis=0))
        return np.concatenate(totals), np.concatenate(largest)

    def covariance(self) -> Floats:
        return self.variance.matrix([self.scores])

    def covariance_mcse(self) -> Floats:
        return self._cached(
            "covariance_mcse",
            lambda slabs: entries.covariance_mcse(slabs, self.covariance(), self.blocks, self.seed),
        )

    def debiased(self) -> Floats:
        return self._cached(
            "debiased",
            lambda slabs: entries.debiased_covariance(slabs, self.covariance(), self.blocks),
        )

    def debiased_mcse(self) -> Floats:
        return self._cached(
            "debiased_mcse",
            lambda slabs: entries.debiased_covariance_mcse(slabs, self.debiased(), self.blocks),
        )

    def _cached(self, name: str, compute: Callable[[entries.Slabs], Floats]) -> Floats:
        if name not in self.matrices:
            if self.slabs is None:
                raise InputError(
                    "This matrix needs the log-likelihood, and with so many quantities it was not "
                    "computed when the result was saved. Run ij() on the fit and ask for it before "
                    "saving, or select fewer quantities. summary() has its diagonal."
                )
            self.matrices[name] = compute(self.slabs)
        return self.matrices[name].copy()
