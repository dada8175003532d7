"""What the rest of a fit shows about its log-likelihood variables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from bayes_ij.io.log_lik.observations import Named


def examined(
    variables: Sequence[Named], groups: Mapping[str, xr.Dataset], log_lik: Any, model: Any
) -> list[Named]:
    """The variables with what is known of their order. `log_lik` and `model` are as given."""
    if len(variables) == 1 or (isinstance(log_lik, list | tuple) and len(log_lik) > 1):
        return list(variables)
    whose = "the model's" if variables[0].name.startswith("model/") else "the stored one"
    return [replace(each, guessed_order=f"That order is {whose}.") for each in variables]
