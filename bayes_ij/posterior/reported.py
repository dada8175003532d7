"""What a user asks of `ij`, and which of a fit's variables are then reported or folded away."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.core.design import Floats
from bayes_ij.core.moments import skewness
from bayes_ij.core.reduction import OwnScores
from bayes_ij.errors import InputError, listing
from bayes_ij.io.fit import Fit
from bayes_ij.language.names import Name, Variable, own_dims
from bayes_ij.posterior.averages import averages_of, own_scores_of
from bayes_ij.posterior.quantities import (
    Quantities,
    QuantityDraws,
    definitions,
    flat_draws,
    is_real,
    quantity_draws,
)
from bayes_ij.posterior.sampling import Sampling
from bayes_ij.remarks import note

_MAX_SCALES, _MAX_SCALE_ELEMENTS, _MAX_SCALE_VARIABLES = 8, 100, 200


@dataclass(frozen=True)
class Request:
    var_names: str | Sequence[str] | None = None
    filter_vars: str | None = None
    coords: Mapping[str, Any] | None = None
    quantities: Quantities | None = None
    jackknife: bool = False
    seed: int = 0
    averages: Mapping[str, Any] | None = None
    effects: str | Sequence[str] | None = None
    gradients: bool = False
    # Formulas whose variables are to be reported, in place of `var_names`.
    mentioned_in: Sequence[str] = ()

    @property
    def selects(self) -> bool:
        """Whether the user chose the quantities."""
        return self.var_names is not None or bool(self.quantities or self.averages or self.effects)


def choose(
    sampled: Sampling, request: Request, per_observation: list[str]
) -> tuple[QuantityDraws, OwnScores | None]:
    """The quantities, and what the rows add to the scores of those that use averages."""
    posterior = sampled.fit.posterior
    skip: list[str] = []
    if not request.selects:
        posterior, skip = _by_default(sampled, set(request.coords or ()), per_observation)
    named = _mentioned(posterior.data_vars, request.mentioned_in)
    wanted = (named, None) if named else (request.var_names, request.filter_vars)
    averages = averages_of(sampled, request.averages, request.effects)
    posterior = posterior.assign({each.name: each.draws for each in averages})
    # As definitions, so that they are reported whatever else is selected.
    defined = {each.name: each.name for each in averages} | definitions(request.quantities)
    drawn = partial(
        quantity_draws, coords=request.coords, quantities=defined, kept=sampled.fit.kept
    )
    draws = drawn(posterior, *wanted, skip=skip)
    if draws.is_constant.any():
        constant = listing(draws.names[draws.is_constant])
        note(f"Constant over the draws, so their errors are 0: {constant}.")
    return draws, own_scores_of(averages, posterior, drawn, draws)


def _by_default(
    sampled: Sampling, wanted_dims: set[str], per_observation: list[str]
) -> tuple[xr.Dataset, list[str]]:
    """The posterior to report if the user chose nothing, and the variables of it to leave out."""
    posterior, variables = sampled.fit.posterior, sampled.fit.posterior.data_vars
    not_real = [str(name) for name, array in variables.items() if not is_real(array)]
    unasked = {name for name, array in variables.items() if wanted_dims.isdisjoint(array.dims)}
    bulky = [name for name in per_observation if name in unasked]
    effects = [name for name in sampled.new_effects if name in unasked and name not in bulky]
    if len({*bulky, *effects, *not_real}) == len(variables):
        bulky, effects = [], []
    skip = [*bulky, *effects, *not_real]
    if not wanted_dims:
        posterior, partly = _without_rows(posterior, set(sampled.new_effects) - set(variables))
        effects += [name for name in partly if name not in bulky]
    left_out = {
        "they hold a value for each observation: {}. Name them in var_names= / --var-names to see "
        "them.": bulky,
        "a group's own effect has no error under new groups: {}.": effects,
        "they are not real numbers: {}.": not_real,
    }
    for reason, names in left_out.items():
        if names:
            note(f"Left out, because {reason.format(listing(names))}")
    return posterior, skip


def _mentioned(variables: Collection[object], texts: Sequence[str]) -> list[str]:
    whole = {str(name): rf"(?<![\w.]){re.escape(str(name))}(?![\w.])" for name in variables}
    return [name for name in whole if any(re.search(whole[name], text) for text in texts)]


def among(draws: QuantityDraws, names: Collection[str]) -> NDArray[np.bool_]:
    """The rows that are named themselves, or whose variable is."""
    wanted = set(names)
    whole = [v.name in wanted or Name.printed(v.name).variable in wanted for v in draws.variables]
    sizes = [int(np.prod(variable.shape)) for variable in draws.variables]
    return np.asarray(np.repeat(whole, sizes) | draws.names.isin(wanted))


def _without_rows(posterior: xr.Dataset, rows: set[str]) -> tuple[xr.Dataset, list[str]]:
    """For a vector that mixes the effects of several factors, as rstanarm's b does."""
    cut = []
    for name in sorted({Name.printed(row).variable for row in rows} & set(posterior.data_vars)):
        if len(dims := own_dims(posterior[name])) == 1:
            names = Variable.of(name, posterior[name]).row_names()
            if gone := [row for row in names if row in rows]:
                array = posterior[name].isel({dims[0]: [row not in rows for row in names]})
                posterior = posterior.assign({name: array.rename({dims[0]: f"{name}_kept"})})
                cut.append(name if len(gone) == len(names) else f"{len(gone):,} elements of {name}")
    return posterior, cut


def log_scales(fit: Fit, skip: Collection[str]) -> Floats:
    """(draw, scale) logs of the least certain positive parameters, whatever their names."""
    small = [
        array
        for name, array in fit.posterior.data_vars.items()
        if name not in skip and array.dtype.kind == "f"
        if 0 < array.size <= _MAX_SCALE_ELEMENTS * fit.kept.size
    ]
    small = sorted(small, key=lambda array: (array.size, str(array.name)))[:_MAX_SCALE_VARIABLES]
    logs = [np.empty((int(fit.kept.sum()), 0))]
    for array in small:
        # A variable that is not reported may be unreadable, and is then no reason to stop.
        with suppress(InputError):
            values = flat_draws(array, fit.kept)
            logs.append(np.log(values[:, ((values > 0) & (values < np.inf)).all(axis=0)]))
    joined = np.concatenate(logs, axis=1)
    chosen = joined[:, np.argsort(-joined.std(axis=0), kind="stable")[:_MAX_SCALES]]
    # A coefficient can be positive in every draw too, and its log's curve would pass for a square.
    plain = np.exp(chosen - chosen.max(axis=0))
    return np.where(np.abs(skewness(chosen)) < np.abs(skewness(plain)), chosen, plain)
