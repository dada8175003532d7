"""A PyMC model as a `Bridge`. Its log-likelihood is computed for a run of rows at a time."""

from collections.abc import Collection, Mapping
from threading import Lock
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.bridges.factor import Factor
from bayes_ij.bridges.protocol import Bridge, Space, check_likelihood
from bayes_ij.bridges.pymc.checks import check_model, refuse_minibatches
from bayes_ij.bridges.pymc.graphs import (
    current_data,
    draws_of,
    free_parents,
    function_of,
    labelled_dims,
    pointwise_logp,
    upstream,
    without_c_compiler,
)
from bayes_ij.io.draws import Draws
from bayes_ij.io.fit import Fit, ObservedData
from bayes_ij.io.log_lik.observations import Named
from bayes_ij.io.storage.lazy import lazy_variable
from bayes_ij.io.stored_fit import Groups
from bayes_ij.support.boxes import Box, shape_of

_DRAWS_TRIED = 4


class PymcBridge(Bridge):
    library = "PyMC"

    def log_lik(self, groups: Groups, draws: Draws, names: list[str]) -> list[Named]:
        """One variable for each observed variable, or for those and the Potentials named."""
        model = self.given
        observed = [rv.name for rv in model.observed_RVs]
        names = [name.removeprefix("log_likelihood/") for name in names] or observed
        potentials = [each.name for each in model.potentials]
        check_likelihood(names, observed, potentials, "Potential")
        refuse_minibatches(model, names)
        self.check(groups, draws)
        return [
            _variable(model, model[n], groups["posterior"], draws) for n in dict.fromkeys(names)
        ]

    def observed(self, used: Collection[str]) -> Mapping[str, ObservedData]:
        refuse_minibatches(self.given, used)
        return {rv.name: _observed_data(self.given, rv.name) for rv in self.given.observed_RVs}

    def check(self, groups: Groups, draws: Draws) -> None:
        check_model(self.given, groups, draws)

    def left_out(self, groups: Groups, draws: Draws) -> list[str]:
        """The Potentials that may hold observations, as those of censored rows do.

        The others are hard constraints, penalties on one vector, or of hyperparameters alone.
        """
        model, posterior = self.given, groups["posterior"]
        fitted, found = free_parents(model, model.observed_RVs), []
        for potential in model.potentials:
            parents = free_parents(model, [potential])
            if not parents & fitted or any(rv.name not in posterior for rv in parents):
                continue
            with without_c_compiler():
                terms = _variable(model, potential, posterior, draws)
                some = terms.array.isel(dict.fromkeys(draws.dims, slice(_DRAWS_TRIED))).compute()
            is_on_vector = len(parents & fitted) == 1 and any(rv.ndim for rv in parents)
            is_penalty = is_on_vector and not _holds_reals(potential, model)
            if np.ptp(some.sum(terms.dims).values) > 0 and not is_penalty:
                found.append(potential.name)
        return found

    def factors(self, fit: Fit) -> list[Factor]:
        from bayes_ij.bridges.pymc.factors import PymcGraph

        return PymcGraph(self.given, fit).factors()

    def space(self, fit: Fit) -> Space:
        from bayes_ij.bridges.pymc.space import space_of

        return space_of(self.given, fit)


def _observed_data(model: Any, name: str) -> ObservedData:
    data = current_data(model, name)
    shape = None if data is None else data.shape
    whole = name.removesuffix("_observed")
    if whole == name or f"{whole}_unobserved" not in model.named_vars:
        return ObservedData(shape)
    # The model joins the two parts by setting each at its own mask.
    part = model[name]
    for step in upstream([model[whole]], model.basic_RVs):
        inputs = step.owner.inputs if step.owner else []
        mask = getattr(inputs[2], "data", None) if len(inputs) == 3 and inputs[1] is part else None
        if isinstance(mask, np.ndarray) and mask.dtype == bool:
            dims, coords = labelled_dims(model, whole, mask.shape)
            return ObservedData(shape, is_part=True, cells=xr.DataArray(mask, coords, dims))
    return ObservedData(shape, is_part=True)


def _holds_reals(potential: Any, model: Any) -> bool:
    """Whether arrays of real data enter it. A penalty's arrays are indexes."""
    leaves = (each for each in upstream([potential], model.free_RVs) if each.owner is None)
    arrays = (each.get_value() if hasattr(each, "get_value") else each.data for each in leaves)
    return any(np.size(each) > 1 and np.asarray(each).dtype.kind == "f" for each in arrays)


def _variable(model: Any, rv: Any, posterior: xr.Dataset, draws: Draws) -> Named:
    import pytensor.tensor as pt

    inputs, logp = pointwise_logp(model, rv)
    arguments: list[Any] = [draws_of(model, value, posterior, draws) for value in inputs.values()]
    start, stop = pt.lscalar(), pt.lscalar()
    # PyTensor moves the slice inward where it can, so that other observations are not computed.
    rows = logp[start:stop] if logp.ndim else logp
    compiled = function_of([start, stop, *inputs.values()], [rows])
    lock = Lock()

    def evaluate(draw: tuple[int, ...], side: slice) -> NDArray[Any]:
        (terms,) = compiled(side.start, side.stop, *(a[(*draw, ...)] for a in arguments))
        return np.asarray(terms)

    shape = evaluate((0,) * len(draws.dims), slice(0, 2**62)).shape

    def read(box: Box) -> NDArray[Any]:
        draw_box, observations = box[: len(draws.dims)], box[len(draws.dims) :]
        first, rest = (observations[0], (slice(None), *observations[1:])) if shape else (box[0], ())
        values = np.empty(shape_of(box))
        with lock, np.errstate(all="ignore"):
            for place in np.ndindex(shape_of(draw_box)):
                draw = tuple(side.start + i for side, i in zip(draw_box, place, strict=True))
                values[place] = evaluate(draw, first)[rest]
        return values

    dims, coords = labelled_dims(model, rv.name, shape)
    variable = lazy_variable(rv.name, (*draws.dims, *dims), (*draws.shape, *shape), float, read)
    return Named(f"model/{rv.name}", xr.DataArray(variable, coords), draws, np.arange(draws.size))
