"""A Stan program as a `Bridge`, through BridgeStan. It gives gradients, and nothing else."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_ij.bridges.protocol import Bridge, Space, UnsuitedError, other_shape, sampled
from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError
from bayes_ij.io.draws import Draws
from bayes_ij.io.fit import Fit
from bayes_ij.io.log_lik.observations import Named
from bayes_ij.io.readers.indexed_columns import LOG_LIK_NAME, gather
from bayes_ij.io.stored_fit import Groups

_ALL = {"include_tp": True, "include_gq": True}


class StanBridge(Bridge):
    library = "Stan"

    def log_lik(self, groups: Groups, draws: Draws, names: list[str]) -> list[Named]:
        raise InputError(
            "A BridgeStan model gives only gradients. Fit the program with log_lik among its "
            "generated quantities."
        )

    def space(self, fit: Fit) -> Space:
        model = self.given
        columns = _columns(model.param_names(**_ALL))
        names = fit.log_lik.variable_names
        if not set(names) <= set(columns):
            # ArviZ may have given it the outcome's name.
            names = list(filter(LOG_LIK_NAME.search, columns))
        if len(names) != len(fit.log_lik.variable_names):
            raise UnsuitedError(f"the Stan program does not generate {fit.log_lik.name}")
        constrain = partial(model.param_constrain, rng=model.new_rng(0), **_ALL)
        width = model.param_num(**_ALL)

        def variables(points: Floats, wanted: Any = columns) -> dict[str, NDArray[Any]]:
            rows = _at_each(constrain, points, width)
            return {name: rows[:, columns[name]] for name in wanted}

        def density(points: Floats) -> tuple[Floats, Floats]:
            rows = _at_each(
                lambda point: np.hstack(model.log_density_gradient(point)), points, size + 1
            )
            return rows[:, 0], rows[:, 1:]

        size = model.param_unc_num()
        draws = _at_each(model.param_unconstrain, _parameters(model, fit), size)
        return Space(draws, density, lambda at: [*variables(at, names).values()], variables)


def _columns(names: list[str]) -> dict[str, NDArray[np.intp]]:
    return {each.name: each.positions for each in gather(names, "The Stan program", stan=True)}


def _parameters(model: Any, fit: Fit) -> Floats:
    """The kept draws in the program's own order."""
    values = np.empty((int(fit.kept.sum()), model.param_num()))
    for name, positions in _columns(model.param_names()).items():
        array = sampled(fit.posterior, name)
        if array.shape[2:] != positions.shape:
            raise other_shape(name, array.shape[2:], positions.shape)
        values[:, positions] = array.values[fit.kept]
    return values


def _at_each(function: Callable[[Floats], Floats], points: Floats, width: int) -> Floats:
    """NaN where Stan rejects a point."""
    rows = np.empty((len(points), width))
    for row, point in zip(rows, np.ascontiguousarray(points), strict=True):
        try:
            row[:] = function(point)
        except RuntimeError:
            row[:] = np.nan
    return rows
