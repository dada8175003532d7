"""The log-likelihood of a PyMC model, computed for a run of observations at a time."""

from collections.abc import Mapping
from dataclasses import replace
from threading import Lock
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.bridges.pymc.checks import check_model, refuse_minibatches
from bayes_ij.bridges.pymc.graphs import draws_of, labelled_dims, pointwise
from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.io.draws import Draws
from bayes_ij.io.log_lik.observations import Named
from bayes_ij.io.storage.lazy import lazy_variable
from bayes_ij.support.boxes import Box, shape_of


def model_log_lik(
    model: Any, groups: Mapping[str, xr.Dataset], draws: Draws, names: list[str]
) -> list[Named]:
    """One variable for each observed variable of the model, or for those that are named."""
    observed = {rv.name: rv for rv in model.observed_RVs}
    if not observed:
        raise InputError(
            "The model has no observed variables. If its likelihood is a Potential, store the "
            "pointwise terms in a Deterministic, and give its name as log_lik=."
        )
    names = [name.removeprefix("log_likelihood/") for name in names] or list(observed)
    for name in names:
        if name not in observed:
            raise unknown_name("observed variable in the model", name, observed)
    refuse_minibatches(model, names)
    doubts = check_model(model, groups, draws)
    posterior = groups["posterior"]
    first, *rest = [_variable(model, observed[n], posterior, draws) for n in dict.fromkeys(names)]
    potentials = [potential.name for potential in model.potentials]
    note = f"Potentials count as prior, not as observations: {listing(potentials)}."
    return [replace(first, notes=(note,) if potentials else (), warnings=tuple(doubts)), *rest]


def pointwise_logp(model: Any, rv: Any) -> tuple[dict[str, Any], Any]:
    """The free variables that the log density of `rv` needs, on their own scale, and its graph."""
    from pytensor.compile import SharedVariable
    from pytensor.graph import ancestors, clone_replace
    from pytensor.tensor import TensorType, constant

    def now(data: Any) -> Any:
        make = constant if isinstance(data.type, TensorType) else data.type.make_constant
        return make(data.get_value())

    values, logp = pointwise(model, rv)
    shared = [each for each in ancestors([logp]) if isinstance(each, SharedVariable)]
    arrays = [each for each in shared if isinstance(each.get_value(borrow=True), np.ndarray)]
    # The data are frozen, so that a later pass sees the same ones.
    logp = clone_replace(logp, {each: now(each) for each in arrays})
    used = set(ancestors([logp]))
    return {value.name: value for value in values.values() if value in used}, logp


def _variable(model: Any, rv: Any, posterior: xr.Dataset, draws: Draws) -> Named:
    import pytensor.tensor as pt
    from pymc import pytensorf

    inputs, logp = pointwise_logp(model, rv)
    arguments: list[Any] = [draws_of(model, value, posterior, draws) for value in inputs.values()]
    start, stop = pt.lscalar(), pt.lscalar()
    # PyTensor moves the slice inward where it can, so that other observations are not computed.
    compiled = pytensorf.compile(
        [start, stop, *inputs.values()],
        logp[start:stop] if logp.ndim else logp,
        on_unused_input="ignore",
    )
    lock = Lock()

    def evaluate(draw: tuple[int, ...], side: slice) -> NDArray[Any]:
        return np.asarray(compiled(side.start, side.stop, *(a[(*draw, ...)] for a in arguments)))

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
