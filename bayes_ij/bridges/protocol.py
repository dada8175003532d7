"""What the package asks of `model=`, whichever library it is from."""

from collections.abc import Collection, Mapping
from typing import Protocol

import pandas as pd

from bayes_ij.bridges.factor import Factor
from bayes_ij.io.draws import Draws
from bayes_ij.io.fit import Fit, ObservedData
from bayes_ij.io.log_lik.observations import Named
from bayes_ij.io.stored_fit import Groups


class Bridge(Protocol):
    """A model. Making a bridge costs nothing; the library is used only when a method is called."""

    library: str

    def log_lik(self, groups: Groups, draws: Draws, names: list[str]) -> list[Named]:
        """The pointwise log-likelihood of the named observed variables, or of all of them."""

    def observed(self, used: Collection[str]) -> Mapping[str, ObservedData]:
        """The observed variables in the model's order. Refuses those in `used` that lack rows."""

    def check(self, groups: Groups, draws: Draws) -> list[str]:
        """Refuse a model that did not give these draws, or return doubts that it did."""

    def left_out(self, groups: Groups, draws: Draws) -> list[str]:
        """The names of terms that may be likelihood, and that `log_lik` gives only if asked."""

    def table(self) -> pd.DataFrame | None:
        """The rows that were fitted, if the model holds them."""

    def factors(self, fit: Fit) -> list[Factor]:
        """The effects that vary over groups, each with its groups and its log prior."""
