"""Whether a stored log-likelihood has the weights of its fit in it."""

from collections.abc import Mapping
from dataclasses import dataclass

import xarray as xr


@dataclass(frozen=True)
class FittedWeights:
    """The weights that a fit was made with, and the names under which it stores them."""

    name: str
    weighted_log_lik: str
    # Whether the log-likelihood that was chosen is the weighted one.
    applied: bool


def fitted_weights(groups: Mapping[str, xr.Dataset], chosen: str) -> FittedWeights | None:
    """A template fitted with weights stores its log-likelihood both with and without them."""
    weighted = "weighted/log_lik"
    if "weighted" not in groups or chosen not in (weighted, "log_likelihood/log_lik"):
        return None
    data = groups.get("constant_data", xr.Dataset())
    if "weights" not in data or data["weights"].attrs.get("role") != "unit_weights":
        return None
    return FittedWeights("weights", weighted, chosen == weighted)
