"""What a user asked of `ij`, apart from how to read the fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bayes_ij.core.plan import Plan
from bayes_ij.posterior.quantities import Quantities


@dataclass(frozen=True)
class Request:
    var_names: str | Sequence[str] | None = None
    filter_vars: str | None = None
    coords: Mapping[str, Any] | None = None
    quantities: Quantities | None = None
    plan: Plan = field(default_factory=Plan)
    jackknife: bool = False
    seed: int = 0
    # Formulas whose variables are to be reported, in place of `var_names`.
    mentioned_in: Sequence[str] = ()

    @property
    def selects(self) -> bool:
        """Whether the user chose the quantities."""
        return self.var_names is not None or bool(self.quantities or self.mentioned_in)
