"""What a pass leaves behind: a score for each unit and quantity, and covariances made from them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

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
    term_scores: tuple[Floats, ...]  # (unit, quantity), for each term; in the kernel's precision
    products: Floats  # K, as (quantity, block, block)
    # None once the log-likelihood is out of reach, as in a loaded result.
    slabs: entries.Slabs | None
    # The costly matrices that have been computed so far.
    matrices: dict[str, Floats] = field(default_factory=dict)

    @property
    def design(self) -> Design:
        return self.variance.design

    @property
    def scores(self) -> Floats:
        """Those of the finest units."""
        return self.term_scores[-1]

    @property
    def way_scores(self) -> tuple[Floats, ...]:
        return self.term_scores[: len(self.variance.ways)]

    @cached_property
    def variances(self) -> Floats:
        step = max(_SCORES_PER_STEP // len(self.scores), 1)
        runs = (slice(first, first + step) for first in range(0, self.scores.shape[1], step))
        parts = [self.variance.diagonal([s[:, run] for s in self.term_scores]) for run in runs]
        return np.concatenate(parts)

    def covariance(self) -> Floats:
        return self.variance.matrix(self.term_scores)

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
