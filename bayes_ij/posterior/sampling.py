"""What is taken to be sampled anew: the units, their log priors, and the question in words."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_ij.core.design import Floats
from bayes_ij.core.plan import Plan
from bayes_ij.core.variance import Variance, described, make_variance, ways_of_clustering
from bayes_ij.errors import InputError, listing
from bayes_ij.io.fit import Fit
from bayes_ij.io.labels import label_file, observation_values
from bayes_ij.posterior import structure
from bayes_ij.posterior.groups.detection import SeenGroups, seen_groups
from bayes_ij.posterior.groups.log_prior import cluster_log_prior
from bayes_ij.posterior.groups.new_groups import new_groups
from bayes_ij.posterior.groups.pairing import pairing_warning


@dataclass(frozen=True)
class Sampling:
    # With the notes and warnings that arose here, and without variables that held a log prior.
    fit: Fit
    variance: Variance
    # The end of "The errors say how much the posterior means would vary over".
    question: str
    # What the clusters or periods are called, where they have names.
    names: tuple[str | None, ...] = ()
    log_priors: tuple[Floats | None, ...] = ()
    # Variables or rows: the own effects of groups that are new, and of those that stay the same.
    new_effects: tuple[str, ...] = ()
    fixed_effects: tuple[str, ...] = ()
    # Variables with an effect for each unit, and a multilevel structure, that nothing allows for.
    unit_effects: tuple[str, ...] = ()
    seen: SeenGroups | None = None
    # Whether some of the model's groups stay the same, while its posterior allows for new ones.
    same_groups: bool = False

    @property
    def heading(self) -> str:
        return described(self.variance, self.names)


def sampling(fit: Fit, plan: Plan) -> Sampling:
    _check_fitted_weights(fit, plan)
    found = _of_groups(fit, plan) if plan.groups is not None else _of_clusters(fit, plan)
    fit, variance = found.fit, found.variance
    doubts = [
        pairing_warning(fit.log_lik, term.design, prior)
        for term, prior in zip(variance.terms[:2], found.log_priors, strict=False)
        if prior is not None
    ]
    doubts = [*fit.matching_doubts, *variance.warnings, *dict.fromkeys(filter(None, doubts))]
    return replace(found, fit=_telling(fit, variance.notes, doubts))


def _telling(fit: Fit, notes: Any, warnings: Any) -> Fit:
    return replace(fit, notes=(*fit.notes, *notes), warnings=(*fit.warnings, *warnings))


def _read(fit: Fit, plan: Plan) -> Plan:
    return replace(plan, cluster=_clusters(fit, plan)).read(partial(observation_values, fit))


def _clusters(fit: Fit, plan: Plan) -> list[Any]:
    return ways_of_clustering(
        plan.cluster, tuple(fit.log_lik.dims.values()), len(fit.log_lik.labels)
    )


def _within(plan: Plan) -> str:
    return " within each stratum" if plan.strata is not None else ""


def _of_groups(fit: Fit, plan: Plan) -> Sampling:
    if plan.cluster is not None or plan.cluster_log_prior is not None:
        raise InputError(
            "groups finds the clusters and their log prior itself, so it cannot be combined with "
            "cluster or cluster_log_prior. For groups that lie inside larger clusters, name the "
            "clusters' column in groups."
        )
    found = new_groups(fit, plan.groups or ())
    variance = make_variance(
        fit.log_lik.labels,
        replace(_read(fit, plan), cluster=[factor.values for factor in found.factors]),
    )
    priors = [factor.log_prior for factor in found.factors]
    priors += [_in_cells_order(found.cells, variance)] if found.cells else []
    question = f"new groups of {listing(found.new)}{_within(plan)}, each with effects of its own"
    if found.fixed:
        question += f", while the groups of {listing(found.fixed)} stay the same"
    return Sampling(
        _telling(fit, found.notes, found.warnings),
        variance,
        question,
        tuple(factor.name for factor in found.factors),
        tuple(priors),
        found.own_effects,
        found.fixed_effects,
        same_groups=bool(found.fixed),
    )


def _in_cells_order(cells: Any, variance: Variance) -> Floats:
    """The cells' log prior, whose columns are in the order of their own labels."""
    own, design = (
        make_variance(len(cells.values), Plan(cluster=[cells.values])).design,
        variance.design,
    )
    order = np.empty(len(design.labels), dtype=np.intp)
    order[slice(None) if design.unit_of is None else design.unit_of] = np.asarray(own.unit_of)
    return np.asarray(cells.log_prior[:, order])


def _of_clusters(fit: Fit, plan: Plan) -> Sampling:
    specs = _clusters(fit, plan)
    variance = make_variance(fit.log_lik.labels, _read(fit, plan))
    named = [plan.time] if variance.time else specs if not variance.notes else []
    names = tuple(map(_name, named))
    grouped = bool(specs) or plan.unit_dim is not None
    designs = [term.design for term in variance.terms if term.sign > 0]
    priors: list[Floats] = []
    for design, spec in zip(designs, _log_prior_specs(plan, variance), strict=False):
        prior = cluster_log_prior(fit, spec, design)
        fit = replace(
            fit, posterior=fit.posterior.drop_vars(prior.used), faults=fit.faults + prior.faults
        )
        fit, priors = _telling(fit, prior.notes, prior.warnings), [*priors, prior.values]
    effects = tuple(
        name
        for design in designs
        for name in structure.effects_for_each_unit(
            fit, design, grouped or design.unit_of is not None
        )
    )
    if priors:
        question = f"new groups{_within(plan)}, each with effects of its own (an approximation)"
        return Sampling(fit, variance, question, names, tuple(priors), effects)
    seen = seen_groups(fit)
    if effects:
        question = "new data from the same groups, whose effects stay as they are"
    else:
        question = _plain_question(plan, variance, grouped)
        if seen:
            question += f", from the same groups of {listing(seen.factors)}"
        elif not grouped:
            question += " (any groups in the model stay the same)"
    own = seen.own_effects if seen else ()
    same = bool(seen or effects)
    return Sampling(fit, variance, question, names, (), (), own, effects, seen, same)


def _log_prior_specs(plan: Plan, variance: Variance) -> list[Any]:
    given = plan.cluster_log_prior
    if given is None:
        return []
    if variance.time:
        raise InputError("cluster_log_prior is for independent groups. Leave it or time out.")
    if len(variance.terms) == 1:
        return [given]
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError(
            "With two crossed clusters, give cluster_log_prior / --cluster-log-prior exactly "
            "twice: the log prior of the first clusters' effects, and then that of the second's."
        )
    return list(given)


def _plain_question(plan: Plan, variance: Variance, grouped: bool) -> str:
    if variance.time:
        return "new stretches of time, in which periods that are near may be correlated"
    if len(variance.terms) > 1:
        return "new clusters of both kinds, where observations that share either may be correlated"
    return f"new {'clusters' if grouped else 'observations'}, sampled independently{_within(plan)}"


def _check_fitted_weights(fit: Fit, plan: Plan) -> None:
    weights = fit.weights
    if weights and weights.applied == (plan.freq_weights is not None):
        raise InputError(
            "The fit was made with weights, which must enter its errors exactly once. If they "
            f"count identical observations, give only freq_weights={weights.name!r} / "
            f"--freq-weights {weights.name}. If they are survey weights, give only "
            f"log_lik={weights.weighted_log_lik!r} / --log-lik {weights.weighted_log_lik}."
        )


def _name(spec: Any) -> str | None:
    if isinstance(spec, str):
        path = label_file(spec)
        return spec.partition(f"{path.name}:")[2] if path else spec
    name = getattr(spec, "name", None)
    return name if isinstance(name, str) else None


def given_options(fit: Fit, plan: Plan) -> dict[str, str]:
    """The design options that were given: their names in the fit, or "an array"."""

    def text(value: Any) -> str:
        names = [str(value)] if isinstance(value, str | int | float) else value
        is_list = isinstance(names, list | tuple) and len(names) < len(fit.log_lik.labels)
        return (
            ", ".join(names) if is_list and all(isinstance(n, str) for n in names) else "an array"
        )

    return {name: text(value) for name, value in plan.given()}
