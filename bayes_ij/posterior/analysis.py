"""From an opened fit to everything that a result holds."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import pandas as pd

from bayes_ij import __version__
from bayes_ij.core.blocks import make_blocks
from bayes_ij.core.design import Design, Floats, make_design
from bayes_ij.core.kernel import Projection
from bayes_ij.core.leave_out import Jackknife
from bayes_ij.core.passes import LeftOut, NotFiniteError, run_pass
from bayes_ij.core.sensitivity import Sensitivity
from bayes_ij.core.units import non_finite_observations
from bayes_ij.errors import InputError, counted, listing, unknown_name
from bayes_ij.io.fit import Fit, LogLik, Tile
from bayes_ij.io.labels import label_file, observation_values
from bayes_ij.posterior import structure
from bayes_ij.posterior.flags.checks import Evidence, raise_flags
from bayes_ij.posterior.log_prior import cluster_log_prior
from bayes_ij.posterior.mixing import ess_and_r_hat
from bayes_ij.posterior.quantities import Quantities, QuantityDraws, is_real, quantity_draws
from bayes_ij.posterior.statistics import statistics
from bayes_ij.support.arguments import whole_number
from bayes_ij.support.progress import progress

T = TypeVar("T")
_DESIGN_OPTIONS = ("cluster", "strata", "freq_weights")


@dataclass(frozen=True)
class Request:
    """The arguments of `ij` that are not about reading the fit."""

    var_names: str | Sequence[str] | None = None
    filter_vars: str | None = None
    coords: Mapping[str, Any] | None = None
    quantities: Quantities | None = None
    unit_dim: str | Sequence[str] | None = None
    cluster: Any = None
    strata: Any = None
    freq_weights: Any = None
    cluster_log_prior: Any = None
    jackknife: bool = False
    seed: int = 0


@dataclass(frozen=True)
class About:
    """Where a result came from, and what its reader should know."""

    log_lik: str
    question: str
    # The design options that were given: their names in the fit, or "an array".
    options: Mapping[str, str]
    files: tuple[str, ...]
    version: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Analysis:
    draws: QuantityDraws
    ij: Sensitivity
    left_out: LeftOut | None
    # From `statistics`, with the column `flags`.
    table: pd.DataFrame
    about: About
    # The files that were read, in full, so that saving cannot overwrite one.
    inputs: tuple[str, ...] = ()

    @property
    def design(self) -> Design:
        return self.ij.design

    def sensitivity(self, method: str) -> Sensitivity:
        return self.left_out.sensitivity if self.left_out and method == "jackknife" else self.ij

    def column(self, quantity: str) -> int:
        if not isinstance(quantity, str) or quantity not in self.draws.names:
            raise unknown_name("quantity", quantity, self.draws.names)
        return int(self.draws.names.get_loc(quantity))


@dataclass(frozen=True)
class _WithProgress:
    log_lik: LogLik

    def tiles(self) -> Sequence[slice]:
        return self.log_lik.tiles()

    def map(self, tasks: Sequence[tuple[slice, Callable[[Tile], T]]]) -> Iterator[T]:
        return progress(self.log_lik.map(tasks), len(tasks), "Reading the log-likelihood")


def analyse(fit: Fit, request: Request) -> Analysis:
    whole_number("seed", request.seed, 0)
    _check_fitted_weights(fit, request)
    given = (observation_values(fit, getattr(request, name), name) for name in _DESIGN_OPTIONS)
    design = make_design(fit.log_lik.labels, *given)
    log_prior = None
    if request.cluster_log_prior is not None:
        prior = cluster_log_prior(fit, request.cluster_log_prior, design.labels)
        log_prior = prior.values
        fit = replace(
            fit,
            posterior=fit.posterior.drop_vars(prior.used),
            notes=fit.notes + prior.notes,
            warnings=fit.warnings + prior.warnings,
        )
    per_observation = structure.per_observation_variables(fit)
    grouped = request.cluster is not None or request.unit_dim is not None
    effects = structure.effects_for_each_unit(fit, design, grouped)
    own_effects, effects = ([], effects) if log_prior is None else (effects, [])
    draws, notes = _selected_draws(fit, request, per_observation, own_effects)
    ess, r_hat = ess_and_r_hat(draws)
    ij, left_out = _reduce(fit, request, design, draws, ess, log_prior, per_observation)

    table = statistics(draws, ess, r_hat, ij, left_out)
    table["flags"], warnings = raise_flags(Evidence(table, draws, ij, left_out, effects))
    about = About(
        log_lik=fit.log_lik.name,
        question=_question(request, grouped, bool(effects)),
        options=_described(request),
        files=tuple(path.name for path in fit.paths),
        version=__version__,
        notes=(*fit.notes, *notes),
        warnings=(*fit.warnings, *fit.matching_doubts, *warnings),
    )
    tables = filter(None, (label_file(getattr(request, name)) for name in _DESIGN_OPTIONS))
    inputs = tuple(str(path.resolve()) for path in (*fit.paths, *tables))
    return Analysis(draws, ij, left_out, table, about, inputs)


def _check_fitted_weights(fit: Fit, request: Request) -> None:
    weights = fit.weights
    if weights and weights.applied == (request.freq_weights is not None):
        raise InputError(
            "The fit was made with weights, which must enter its errors exactly once. If they "
            f"count identical observations, give only freq_weights={weights.name!r} / "
            f"--freq-weights {weights.name}. If they are survey weights, give only "
            f"log_lik={weights.weighted_log_lik!r} / --log-lik {weights.weighted_log_lik}."
        )


def _selected_draws(
    fit: Fit, request: Request, per_observation: list[str], own_effects: list[str]
) -> tuple[QuantityDraws, list[str]]:
    variables = fit.posterior.data_vars
    not_real = [str(name) for name, array in variables.items() if not is_real(array)]
    wanted_dims = set(request.coords or ())
    bulky, own_effects = (
        [name for name in names if not wanted_dims & set(variables[name].dims)]
        for names in (per_observation, own_effects)
    )
    if len({*bulky, *own_effects, *not_real}) == len(variables):
        bulky, own_effects = [], []
    draws = quantity_draws(
        fit.posterior,
        request.var_names,
        request.filter_vars,
        request.coords,
        request.quantities,
        kept=fit.kept,
        skip=[*bulky, *own_effects, *not_real],
    )
    notes = []
    if request.var_names is None and not request.quantities:
        if bulky:
            notes.append(
                f"Left out, because they hold a value for each observation: {listing(bulky)}. "
                "Name them in var_names= / --var-names to see them."
            )
        if own_effects := [name for name in own_effects if name not in bulky]:
            notes.append(
                "Left out, because a group's own effect has no error under new groups: "
                f"{listing(own_effects)}."
            )
        if not_real:
            notes.append(f"Left out, because they are not real numbers: {listing(not_real)}.")
    if draws.is_constant.any():
        constant = draws.names[draws.is_constant]
        notes.append(f"Constant over the draws, so their errors are 0: {listing(constant)}.")
    return draws, notes


def _reduce(
    fit: Fit,
    request: Request,
    design: Design,
    draws: QuantityDraws,
    ess: Floats,
    log_prior: Floats | None,
    per_observation: list[str],
) -> tuple[Sensitivity, LeftOut | None]:
    slowest = min(ess[~draws.is_constant], default=len(draws.values))
    projection = Projection(draws.centred(), make_blocks(draws.chain_lengths, slowest))
    source = _WithProgress(fit.log_lik)
    jackknife = None
    if request.jackknife:
        jackknife = Jackknife(source, design, structure.parameter_draws(fit, per_observation))
    try:
        return run_pass(source, design, projection, int(request.seed), log_prior, jackknife)
    except NotFiniteError:
        raise _not_finite(
            fit.log_lik.name, fit.log_lik.labels[non_finite_observations(source)]
        ) from None


def _not_finite(name: str, observations: pd.Index) -> InputError:
    if not len(observations):
        return InputError(
            f"The covariances of {name} with the quantities overflow. Check for chains that "
            "diverged, and rescale very large quantities."
        )
    return InputError(
        f"{name} is not finite (NaN or infinite) in some draws of "
        f"{counted(len(observations), 'observation')}: {listing(observations)}. Fix the model or "
        "the data there; if these are missing data that the model did not use, leave them out of "
        "the log-likelihood."
    )


def _question(request: Request, grouped: bool, conditional: bool) -> str:
    within = " within each stratum" if request.strata is not None else ""
    if request.cluster_log_prior is not None:
        sample = f"new groups{within}, each with effects of its own (an approximation)"
    elif conditional:
        sample = "new data from the same groups, whose effects stay as they are"
    elif grouped:
        sample = f"new clusters, sampled independently{within}"
    else:
        sample = (
            f"new observations, sampled independently{within} (any groups in the model stay the "
            "same)"
        )
    return f"The errors say how much the posterior means would vary over {sample}."


def _described(request: Request) -> dict[str, str]:
    def text(value: Any) -> str:
        names = [value] if isinstance(value, str) else value
        is_names = isinstance(names, list | tuple) and len(names) <= 10
        return (
            ", ".join(names) if is_names and all(isinstance(n, str) for n in names) else "an array"
        )

    names = ("unit_dim", *_DESIGN_OPTIONS, "cluster_log_prior")
    return {n: text(getattr(request, n)) for n in names if getattr(request, n) is not None}
