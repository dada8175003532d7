"""What is taken to be sampled anew: the units, their log priors, and the question in words."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bayes_ij.core.design import Floats
from bayes_ij.core.variance import Variance, described, make_variance, ways_of_clustering
from bayes_ij.errors import InputError, listing
from bayes_ij.io.fit import Fit
from bayes_ij.io.labels import label_file, observation_values
from bayes_ij.posterior import structure
from bayes_ij.posterior.groups.detection import SeenGroups, seen_groups
from bayes_ij.posterior.groups.log_prior import cluster_log_prior
from bayes_ij.posterior.groups.new_groups import new_groups
from bayes_ij.posterior.groups.pairing import pairing_warning
from bayes_ij.posterior.request import Request

_OPTIONS = ("unit_dim", "cluster", "strata", "freq_weights", "cluster_log_prior", "groups", "time")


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


def sampling(fit: Fit, request: Request) -> Sampling:
    _check_fitted_weights(fit, request)
    found = _of_groups(fit, request) if request.groups is not None else _of_clusters(fit, request)
    fit, variance = found.fit, found.variance
    if request.jackknife and (len(variance.terms) > 1 or variance.time):
        raise InputError(
            "The jackknife leaves out independent units, and with time, two ways of clustering or "
            "crossed groups there are none. Leave it out: robust_se corrects for leverage here too."
        )
    doubts = [
        pairing_warning(fit.log_lik, term.design, prior)
        for term, prior in zip(variance.terms[:2], found.log_priors, strict=False)
        if prior is not None
    ]
    doubts = [*fit.matching_doubts, *variance.warnings, *dict.fromkeys(filter(None, doubts))]
    return replace(found, fit=_telling(fit, variance.notes, doubts))


def _telling(fit: Fit, notes: Any, warnings: Any) -> Fit:
    return replace(fit, notes=(*fit.notes, *notes), warnings=(*fit.warnings, *warnings))


def _variance(fit: Fit, request: Request, clusters: list[Any]) -> Variance:
    names = ("strata", "freq_weights", "time")
    strata, counts, time = (observation_values(fit, getattr(request, name), name) for name in names)
    return make_variance(fit.log_lik.labels, clusters, strata, counts, time, request.lags)


def _clusters(fit: Fit, request: Request) -> list[Any]:
    return ways_of_clustering(
        request.cluster, tuple(fit.log_lik.dims.values()), len(fit.log_lik.labels)
    )


def _within(request: Request) -> str:
    return " within each stratum" if request.strata is not None else ""


def _of_groups(fit: Fit, request: Request) -> Sampling:
    if request.cluster is not None or request.cluster_log_prior is not None:
        raise InputError(
            "groups finds the clusters and their log prior itself, so it cannot be combined with "
            "cluster or cluster_log_prior. For groups that lie inside larger clusters, name the "
            "clusters' column in groups."
        )
    found = new_groups(fit, request.groups or ())
    variance = _variance(fit, request, [factor.values for factor in found.factors])
    priors = [factor.log_prior for factor in found.factors]
    priors += [_in_cells_order(found.cells, variance)] if found.cells else []
    question = f"new groups of {listing(found.new)}{_within(request)}, each with effects of its own"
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
    own, design = make_variance(len(cells.values), [cells.values]).design, variance.design
    order = np.empty(len(design.labels), dtype=np.intp)
    order[slice(None) if design.unit_of is None else design.unit_of] = np.asarray(own.unit_of)
    return np.asarray(cells.log_prior[:, order])


def _of_clusters(fit: Fit, request: Request) -> Sampling:
    specs = _clusters(fit, request)
    variance = _variance(fit, request, [observation_values(fit, s, "cluster") for s in specs])
    named = [request.time] if variance.time else specs if not variance.notes else []
    names = tuple(map(_name, named))
    grouped = bool(specs) or request.unit_dim is not None
    designs = [term.design for term in variance.terms if term.sign > 0]
    priors: list[Floats] = []
    for design, spec in zip(designs, _log_prior_specs(request, variance), strict=False):
        prior = cluster_log_prior(fit, spec, design)
        fit = replace(fit, posterior=fit.posterior.drop_vars(prior.used))
        fit, priors = _telling(fit, prior.notes, prior.warnings), [*priors, prior.values]
    effects = tuple(
        name
        for design in designs
        for name in structure.effects_for_each_unit(
            fit, design, grouped or design.unit_of is not None
        )
    )
    if priors:
        question = f"new groups{_within(request)}, each with effects of its own (an approximation)"
        return Sampling(fit, variance, question, names, tuple(priors), effects)
    seen = seen_groups(fit)
    if effects:
        question = "new data from the same groups, whose effects stay as they are"
    else:
        question = _plain_question(request, variance, grouped)
        if seen:
            question += f", from the same groups of {listing(seen.factors)}"
        elif not grouped:
            question += " (any groups in the model stay the same)"
    own = seen.own_effects if seen else ()
    same = bool(seen or effects)
    return Sampling(fit, variance, question, names, (), (), own, effects, seen, same)


def _log_prior_specs(request: Request, variance: Variance) -> list[Any]:
    given = request.cluster_log_prior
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


def _plain_question(request: Request, variance: Variance, grouped: bool) -> str:
    if variance.time:
        return "new stretches of time, in which periods that are near may be correlated"
    if len(variance.terms) > 1:
        return "new clusters of both kinds, where observations that share either may be correlated"
    return (
        f"new {'clusters' if grouped else 'observations'}, sampled independently{_within(request)}"
    )


def _check_fitted_weights(fit: Fit, request: Request) -> None:
    weights = fit.weights
    if weights and weights.applied == (request.freq_weights is not None):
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


def given_options(fit: Fit, request: Request) -> dict[str, str]:
    """The design options that were given: their names in the fit, or "an array"."""

    def text(value: Any) -> str:
        names = [value] if isinstance(value, str) else value
        is_list = isinstance(names, list | tuple) and len(names) < len(fit.log_lik.labels)
        return (
            ", ".join(names) if is_list and all(isinstance(n, str) for n in names) else "an array"
        )

    return {n: text(getattr(request, n)) for n in _OPTIONS if getattr(request, n) is not None}


def label_files(fit: Fit, request: Request) -> list[Path]:
    specs = [*_clusters(fit, request), request.strata, request.freq_weights, request.time]
    return list(filter(None, map(label_file, specs)))
