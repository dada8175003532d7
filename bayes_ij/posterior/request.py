"""What a user asked of `ij`, apart from how to read the fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bayes_ij.posterior.quantities import Quantities


@dataclass(frozen=True)
class Request:
    var_names: str | Sequence[str] | None = None
    filter_vars: str | None = None
    coords: Mapping[str, Any] | None = None
    quantities: Quantities | None = None
    unit_dim: str | Sequence[str] | None = None
    cluster: Any = None
    strata: Any = None
    freq_weights: Any = None
    cluster_log_prior: Any = None
    groups: str | Sequence[str] | None = None
    time: Any = None
    lags: int | None = None
    jackknife: bool = False
    seed: int = 0

    @property
    def selects(self) -> bool:
        """Whether the user chose the quantities."""
        return self.var_names is not None or bool(self.quantities)
