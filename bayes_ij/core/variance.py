"""How units' scores combine into a variance: a signed sum of squares of linear maps of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_ij.core.design import Design, Floats
from bayes_ij.core.periods import TimeWeights, WithinClusters
from bayes_ij.core.places import Neighbours
from bayes_ij.errors import counted


@dataclass(frozen=True)
class Projections:
    """A few weighted sums of the scores: replicates of a survey, or eigenvectors of a map."""

    weights: Floats  # (unit, component)
    df: float
    noun: str
    is_signed = False
    shortfall = 1.0

    def __call__(self, centred: Floats, factor: float) -> Floats:
        return centred @ self.weights


# How the centred scores of units that may be correlated are combined before squaring. Each maps
# the last axis of its first argument, and has
#   df         the degrees of freedom of the sum of squares
#   is_signed  whether the second half of its components counts negatively
#   shortfall  the share of the variance of independent units that it shows
Coupling = TimeWeights | WithinClusters | Projections | Neighbours


@dataclass(frozen=True)
class Term:
    """sign * sum_h (n_h / (n_h - 1)) ** power * sum_n (c_n - mean_h c)^2, over a design's units.

    `power` is 1 for the IJ, -1 for the jackknife, and 0 for no small-sample factor.
    """

    design: Design
    power: int = 1
    sign: int = 1
    coupling: Coupling | None = None
    # For each stratum: a finite population's correction, or what was chosen for a lonely unit.
    multipliers: Floats | None = None
    # Whether it only takes back what other terms count twice. It then needs no corrections.
    is_overlap: bool = False

    @property
    def factors(self) -> Floats:
        """The factor of each stratum."""
        sizes = self.design.stratum_sizes
        factors = (sizes / np.maximum(sizes - 1, 1)) ** self.power
        return factors if self.multipliers is None else factors * self.multipliers

    @property
    def df(self) -> float:
        if self.coupling:
            return self.coupling.df
        return self.design.n_units - len(self.design.stratum_sizes)

    def scale(self) -> Floats:
        """Each unit's factor in `residuals`."""
        design = self.design
        if design.copies is None and design.stratum_of is None:
            return np.broadcast_to(np.sqrt(self.factors), len(design.labels))
        return np.sqrt(design.weights * self.factors[design.strata])

    def residuals(self, scores: Floats) -> Floats:
        """(component, quantity) values whose squares make up this term, from the units' scores."""
        centred = self.design.centred(scores)
        if self.coupling:
            return self.coupling(centred.T, self.factors[0]).T
        centred *= self.scale()[:, None]
        return centred

    def signed_runs(self, n_components: int) -> list[tuple[int, slice]]:
        """The runs of the components, each with the sign of its squares."""
        if not (self.coupling and self.coupling.is_signed):
            return [(self.sign, slice(0, n_components))]
        half = n_components // 2
        return [(self.sign, slice(0, half)), (-self.sign, slice(half, n_components))]

    def squared(self, residuals: Floats) -> Floats:
        runs = self.signed_runs(len(residuals))
        return np.asarray(sum(sign * (residuals[run].T @ residuals[run]) for sign, run in runs))

    def diagonal(self, scores: Floats) -> Floats:
        residuals = self.residuals(scores)
        parts = ((sign, residuals[run]) for sign, run in self.signed_runs(len(residuals)))
        return np.asarray(sum(sign * np.einsum("np,np->p", each, each) for sign, each in parts))

    def matrix(self, scores: Floats) -> Floats:
        return self.squared(self.residuals(scores))

    def described(self, name: str | None) -> str:
        """The units in words, as in "50 clusters of firm"."""
        coupling, noun = self.coupling, "unit" if self.design.unit_of is None else "cluster"
        how = ""
        if isinstance(coupling, TimeWeights):
            noun, how = "period", counted(coupling.n_cosines, "cosine weight")
            how = how if coupling.lags is None else f"Newey-West, {counted(coupling.lags, 'lag')}"
        elif isinstance(coupling, Neighbours):
            noun, how = "place", f"Conley, cutoff {coupling.cutoff:g}"
        elif isinstance(coupling, Projections):
            noun = "place" if coupling.noun == "eigenvector" else "observation"
            how = counted(coupling.weights.shape[1], coupling.noun)
        units = counted(self.design.n_units, noun) + (f" of {name}" if name else "")
        return f"{units} ({how})" if how else units


@dataclass(frozen=True)
class Variance:
    """A sum of terms, the overlaps last. Each has its own units, and the last has the finest."""

    terms: tuple[Term, ...]

    @property
    def design(self) -> Design:
        return self.terms[-1].design

    @property
    def ways(self) -> tuple[Term, ...]:
        """The terms but the overlaps: one for each way in which observations may be correlated."""
        return tuple(term for term in self.terms if not term.is_overlap)

    @property
    def coupling(self) -> Coupling | None:
        return self.terms[0].coupling

    @property
    def time(self) -> TimeWeights | None:
        return self.coupling if isinstance(self.coupling, TimeWeights) else None

    @property
    def is_independent(self) -> bool:
        """Whether its units were sampled independently of each other."""
        return len(self.terms) == 1 and self.coupling is None

    @property
    def can_be_negative(self) -> bool:
        return len(self.terms) > 1 or bool(self.coupling and self.coupling.is_signed)

    @property
    def df(self) -> float:
        return min(term.df for term in self.ways)

    def diagonal(self, scores: Sequence[Floats]) -> Floats:
        return np.sum(list(map(Term.diagonal, self.terms, scores)), axis=0)

    def matrix(self, scores: Sequence[Floats]) -> Floats:
        return np.sum(list(map(Term.matrix, self.terms, scores)), axis=0)

    def described(self, names: Sequence[str | None] = ()) -> str:
        """As in "50 clusters of firm by 10 clusters of year"."""
        return " by ".join(map(Term.described, self.ways, [*names, *[None] * len(self.ways)]))
