"""A PyMC model as a `Bridge`."""

import sys
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayes_ij.bridges.factor import Factor
from bayes_ij.bridges.protocol import Bridge, Space
from bayes_ij.bridges.pymc.checks import check_model, refuse_minibatches
from bayes_ij.bridges.pymc.graphs import current_data, labelled_dims
from bayes_ij.bridges.pymc.log_lik import likelihood_potentials, model_log_lik
from bayes_ij.errors import InputError
from bayes_ij.io.draws import Draws
from bayes_ij.io.fit import Fit, ObservedData
from bayes_ij.io.log_lik.observations import Named
from bayes_ij.io.stored_fit import Groups


class PymcBridge(Bridge):
    library = "PyMC"

    @property
    def _is_pymc(self) -> bool:
        return "pymc" in sys.modules and isinstance(self.given, sys.modules["pymc"].Model)

    @property
    def model(self) -> Any:
        if not self._is_pymc:
            raise InputError(
                f"model is a {type(self.given).__name__}, and must be a PyMC model or a Bambi "
                "model, a NumPyro model's function, or a BridgeStan model."
            )
        return self.given

    def log_lik(self, groups: Groups, draws: Draws, names: list[str]) -> list[Named]:
        return model_log_lik(self.model, groups, draws, names)

    def observed(self, used: Collection[str]) -> Mapping[str, ObservedData]:
        if not self._is_pymc:
            return {}
        refuse_minibatches(self.model, used)
        return {rv.name: _observed_data(self.model, rv.name) for rv in self.model.observed_RVs}

    def check(self, groups: Groups, draws: Draws) -> list[str]:
        return check_model(self.model, groups, draws)

    def left_out(self, groups: Groups, draws: Draws) -> list[str]:
        return (
            likelihood_potentials(self.model, groups["posterior"], draws) if self._is_pymc else []
        )

    def factors(self, fit: Fit) -> list[Factor]:
        model = self.model
        from bayes_ij.bridges.pymc.factors import PymcGraph

        return PymcGraph(model, fit).factors()

    def space(self, fit: Fit) -> Space:
        model = self.model
        from bayes_ij.bridges.pymc.space import space_of

        return space_of(model, fit)


def _observed_data(model: Any, name: str) -> ObservedData:
    data = current_data(model, name)
    shape = None if data is None else data.shape
    whole = name.removesuffix("_observed")
    if whole == name or f"{whole}_unobserved" not in model.named_vars:
        return ObservedData(shape)
    return ObservedData(shape, is_part=True, cells=_observed_cells(model, whole))


def _observed_cells(model: Any, whole: str) -> xr.DataArray | None:
    """The model joins the two parts by setting each at its own mask."""
    from pytensor.graph import ancestors

    part = model[f"{whole}_observed"]
    for step in ancestors([model[whole]], model.basic_RVs):
        inputs = step.owner.inputs if step.owner else []
        mask = getattr(inputs[2], "data", None) if len(inputs) == 3 and inputs[1] is part else None
        if isinstance(mask, np.ndarray) and mask.dtype == bool:
            dims, coords = labelled_dims(model, whole, mask.shape)
            return xr.DataArray(mask, coords, dims)
    return None
