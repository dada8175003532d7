"""What is taken to be sampled anew: the units, their log priors, and the question in words."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bayes_ij.core.design import Floats, numbers_of
from bayes_ij.core.plan import Plan
from bayes_ij.core.terms import make_variance, ways_of_clustering
from bayes_ij.core.variance import Variance
from bayes_ij.errors import InputError, listing
from bayes_ij.io.fit import Fit
from bayes_ij.io.labels import observation_values
from bayes_ij.posterior import structure
from bayes_ij.posterior.columns import name_of, read_plan, with_the_rest_of_the_design
from bayes_ij.posterior.groups.detection import SeenGroups, seen_groups
from bayes_ij.posterior.groups.log_prior import cluster_log_prior, written_values
from bayes_ij.posterior.groups.new_groups import new_groups
from bayes_ij.posterior.groups.pairing import check_pairing


@dataclass(frozen=True)
class Sampling:
    # Without the variables that held a log prior.
    fit: Fit
    variance: Variance
    # The end of "The errors say how much the posterior means would vary over".
    question: str = ""
    # The units in words, as in "50 clusters of firm".
    heading: str = ""
    log_priors: Sequence[Floats | None] = ()
    # Variables or rows: the own effects of groups that are new, and of those that stay the same.
    new_effects: tuple[str, ...] = ()
    fixed_effects: tuple[str, ...] = ()
    # Variables with an effect for each unit, and a multilevel structure, that nothing allows for.
    unit_effects: tuple[str, ...] = ()
    seen: SeenGroups | None = None
    # Whether some of the model's groups stay the same, while its posterior allows for new ones.
    same_groups: bool = False
    # The option of that name, with each fitted observation's value.
    base_weights: Any = None
    # `log_priors` at other values of the parameters, which a fit holds in place of the draws.
    log_priors_of: Callable[[Fit], list[Floats | None]] = lambda fit: []

    @property
    def weights(self) -> Floats | None:
        """The survey weights that the log-likelihood carries, where they are known."""
        given, labels = self.base_weights, self.fit.log_lik.labels
        if given is None and self.fit.weights and self.fit.weights.applied:
            given = observation_values(self.fit, self.fit.weights.name, "base_weights")
        return None if given is None else numbers_of(given, "base_weights", labels)

    @property
    def copies(self) -> Floats | None:
        """How many identical observations each one stands for."""
        design = self.variance.terms[0].design
        return design.copies if design.unit_of is None else design.multiplier


def sampling(fit: Fit, plan: Plan) -> Sampling:
    _check_fitted_weights(fit, plan)
    shape, size = tuple(fit.log_lik.dims.values()), len(fit.log_lik.labels)
    plan = replace(plan, cluster=ways_of_clustering(plan.cluster, shape, size) or None)
    read = read_plan(fit, plan)
    found = _of_groups(fit, read) if plan.groups is not None else _of_clusters(fit, plan, read)
    for term, prior in zip(found.variance.ways, found.log_priors, strict=False):
        if prior is not None:
            check_pairing(fit.log_lik, term.design, prior)
    return replace(found, base_weights=read.base_weights)


def _within(plan: Plan) -> str:
    return " within each stratum" if plan.strata is not None else ""


def _of_groups(fit: Fit, plan: Plan) -> Sampling:
    found = new_groups(fit, plan.groups or ())
    ways = [factor.values for factor in found.factors]
    variance = make_variance(fit.log_lik.labels, replace(plan, groups=None, cluster=ways))

    def priors(of: Fit) -> list[Floats | None]:
        return [found.log_prior(of, term.design) for term in variance.terms]

    question = f"new groups of {listing(found.new)}{_within(plan)}, each with effects of its own"
    if found.fixed:
        question += f", while the groups of {listing(found.fixed)} stay the same"
    return Sampling(
        fit,
        variance,
        question,
        variance.described([factor.name for factor in found.factors]),
        priors(fit),
        found.own_effects,
        found.fixed_effects,
        same_groups=bool(found.fixed),
        log_priors_of=priors,
    )


def _of_clusters(fit: Fit, plan: Plan, read: Plan) -> Sampling:
    specs = plan.cluster or []
    variance = make_variance(*with_the_rest_of_the_design(fit, plan, read))
    if variance.time:
        named = [plan.time, *specs]
    else:
        # Of two nested ways only one is left, so the names no longer line up with the ways.
        named = specs if len(specs) <= len(variance.ways) else []
    heading = variance.described([name_of(each) for each in named])
    grouped = bool(specs) or plan.unit_dim is not None
    designs = [term.design for term in variance.ways]
    priors = []
    given = list(zip(designs, _log_prior_specs(plan, variance), strict=False))
    for design, spec in given:
        values, used = cluster_log_prior(fit, spec, design)
        fit = replace(fit, posterior=fit.posterior.drop_vars(used))
        priors.append(values)
    effects = structure.effects_for_each_unit(fit, designs, grouped)
    if priors:
        return Sampling(
            fit,
            variance,
            f"new groups{_within(plan)}, each with effects of its own (an approximation)",
            heading,
            priors,
            effects,
            log_priors_of=lambda of: [written_values(of, *each) for each in given],
        )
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
    return Sampling(fit, variance, question, heading, (), (), own, effects, seen, same)


def _log_prior_specs(plan: Plan, variance: Variance) -> list[Any]:
    given = plan.cluster_log_prior
    if given is None:
        return []
    if len(variance.terms) == 1:
        return [given]
    if not isinstance(given, list | tuple) or len(given) != len(variance.ways):
        raise InputError(
            "With crossed clusters, give cluster_log_prior / --cluster-log-prior exactly once for "
            "each kind, in their order: the log prior of the first clusters' effects, and so on."
        )
    return list(given)


def _plain_question(plan: Plan, variance: Variance, grouped: bool) -> str:
    if variance.time:
        own = ", and so may all periods of one cluster" if len(variance.ways) > 1 else ""
        return f"new stretches of time, in which periods that are near may be correlated{own}"
    if plan.replicate_weights is not None:
        return "new samples of the survey's design, as its replicate weights describe it"
    if variance.coupling:
        return "new data on this map, where places that are near may be correlated"
    if len(variance.ways) > 1:
        kinds, share = ("both kinds", "either") if len(variance.ways) == 2 else ("all kinds", "any")
        return f"new clusters of {kinds}, where observations that share {share} may be correlated"
    how = "sampled independently" if plan.fpc is None else "sampled from a finite population"
    return f"new {'clusters' if grouped else 'observations'}, {how}{_within(plan)}"


def _check_fitted_weights(fit: Fit, plan: Plan) -> None:
    weights = fit.weights
    if weights and weights.applied == (plan.freq_weights is not None):
        raise InputError(
            "The fit was made with weights, which must enter its errors exactly once. If they "
            f"count identical observations, give only freq_weights={weights.name!r} / "
            f"--freq-weights {weights.name}. If they are survey weights, give only "
            f"log_lik={weights.weighted_log_lik!r} / --log-lik {weights.weighted_log_lik}."
        )


def given_options(fit: Fit, plan: Plan) -> dict[str, str]:
    """The design options that were given: their names in the fit, or "an array"."""

    def text(value: Any) -> str:
        names = [str(value)] if isinstance(value, str | int | float) else value
        is_list = isinstance(names, list | tuple) and len(names) < len(fit.log_lik.labels)
        return (
            ", ".join(names) if is_list and all(isinstance(n, str) for n in names) else "an array"
        )

    return {name: text(value) for name, value in plan.given()}
