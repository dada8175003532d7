"""How units' scores combine into a variance: a signed sum of squares of linear maps of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_ij.core.design import Design, Floats


@dataclass(frozen=True)
class Term:
    """sign * sum_h (n_h / (n_h - 1)) ** power * sum_n (c_n - mean_h c)^2, over a design's units.

    `power` is 1 for the IJ, -1 for the jackknife, and 0 for no small-sample factor.
    """

    design: Design
    power: int = 1
    sign: int = 1

    @property
    def factors(self) -> Floats:
        """The small-sample factor of each stratum."""
        return (self.design.stratum_sizes / (self.design.stratum_sizes - 1)) ** self.power

    @property
    def df(self) -> float:
        return self.design.n_units - len(self.design.stratum_sizes)

    def scale(self) -> Floats:
        """Each unit's factor in `residuals`."""
        design = self.design
        if design.copies is None and design.stratum_of is None:
            return np.broadcast_to(np.sqrt(self.factors), len(design.labels))
        return np.sqrt(design.weights * self.factors[design.strata])

    def residuals(self, scores: Floats) -> Floats:
        """The matrix R whose R'R is this term without its sign, from (unit, quantity) scores."""
        centred = self.design.centred(scores)
        centred *= self.scale()[:, None]
        return centred

    def diagonal(self, scores: Floats) -> Floats:
        residuals = self.residuals(scores)
        return self.sign * np.einsum("np,np->p", residuals, residuals)

    def matrix(self, scores: Floats) -> Floats:
        residuals = self.residuals(scores)
        return self.sign * (residuals.T @ residuals)


@dataclass(frozen=True)
class Variance:
    """A sum of terms. Each takes the scores of its own units, and the last has the finest."""

    terms: tuple[Term, ...]

    @property
    def design(self) -> Design:
        return self.terms[-1].design

    @property
    def df(self) -> float:
        return min(term.df for term in self.terms)

    def diagonal(self, scores: Sequence[Floats]) -> Floats:
        return np.sum(list(map(Term.diagonal, self.terms, scores)), axis=0)

    def matrix(self, scores: Sequence[Floats]) -> Floats:
        return np.sum(list(map(Term.matrix, self.terms, scores)), axis=0)
