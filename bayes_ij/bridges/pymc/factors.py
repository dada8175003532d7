"""PyMC: free variables of which each observation uses one element, and their own `logp`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.bridges.factor import Factor, Membership, not_understood
from bayes_ij.bridges.pymc.dependence import (
    MIN_POOLED_LEVELS,
    Graph,
    kept_draws,
    kind_of,
)
from bayes_ij.bridges.pymc.log_lik import pointwise_logp
from bayes_ij.core.design import Floats
from bayes_ij.io.fit import Fit
from bayes_ij.language.labels import is_unnamed


def log_prior(model: Any, rv: Any, axis: int, fit: Fit) -> Floats:
    """(draw, level): a free variable's log density, summed over all but one axis."""
    from pymc import pytensorf

    inputs, logp = pointwise_logp(model, rv)
    if axis >= logp.ndim:
        raise not_understood(
            f"The elements of {rv.name} have one joint prior ({kind_of(rv.owner.op)}), so that a "
            "group has no density of its own."
        )
    others = [each for each in range(logp.ndim) if each != axis]
    compiled = pytensorf.compile(list(inputs.values()), logp.sum(axis=others) if others else logp)
    arguments = [kept_draws(model, value, fit) for value in inputs.values()]
    return np.array(
        [compiled(*(each[draw, ...] for each in arguments)) for draw in range(len(arguments[0]))],
        dtype=np.float64,
    )


def factors(model: Any, fit: Fit) -> list[Factor]:
    """One factor for each axis of a free variable along which observations form groups."""
    graph = Graph(model, fit)
    found = []
    for rv in model.free_RVs:
        dims = model.named_vars_to_dims.get(rv.name) or [None] * rv.ndim
        axes = graph.memberships[rv.name]
        sizes = {axis: graph.values[rv.name][0].shape[axis] for axis in axes}
        for axis, level_of in axes.items():
            size = sizes[axis]
            # In b[subject, condition], the conditions are terms and not groups.
            is_longest = size == max(sizes.values())
            labels = model.coords.get(dims[axis])
            levels = pd.Index(labels or range(size), tupleize_cols=False)
            membership = Membership(level_of, levels if levels.is_unique else pd.RangeIndex(size))
            own = _own_effects(model, rv, dims[axis], size, fit)
            found.append(
                Factor(
                    dims[axis] or (own[-1] if is_longest else f"{rv.name}_dim_{axis}"),
                    own,
                    partial(graph.checked, membership),
                    partial(_whole_log_prior, graph, rv, axis),
                    aliases=own if is_longest else (),
                    pooled=is_longest and size >= MIN_POOLED_LEVELS and graph.is_pooled(rv),
                )
            )
        if rv.ndim and not axes and graph.is_indexed_and_pooled(rv):
            found.append(_in_several(model, rv, dims[0], fit))
    return found


def _whole_log_prior(graph: Graph, rv: Any, axis: int, fit: Fit) -> Floats:
    from pytensor.graph import ancestors

    model = graph.model
    # A log-likelihood that was stored in a Deterministic may be any Potential's.
    observed = any(variable in model.observed_RVs for variable in graph.likelihoods)
    for potential in model.potentials if observed else ():
        is_likelihood = any(potential is variable for variable in graph.likelihoods)
        if not is_likelihood and rv in set(ancestors([potential], model.basic_RVs)):
            raise not_understood(f"The Potential {potential.name} adds to {rv.name}'s prior.")
    return log_prior(model, rv, axis, fit)


def _in_several(model: Any, rv: Any, dim: str | None, fit: Fit) -> Factor:
    def refuse(_: Fit) -> Any:
        raise not_understood(f"An observation depends on several elements of {rv.name}.")

    own = _own_effects(model, rv, dim, kept_draws(model, rv, fit).shape[1], fit)
    return Factor(dim or own[-1], own, refuse, refuse, aliases=own)


def _own_effects(model: Any, rv: Any, dim: str | None, size: int, fit: Fit) -> tuple[str, ...]:
    """The variable, and what is computed from it for each group."""
    from pytensor.graph import ancestors

    def along(name: str) -> bool:
        array = fit.posterior[name]
        return any(
            d == dim or ((dim is None or is_unnamed(d)) and array.sizes[d] == size)
            for d in array.dims[2:]
        )

    derived = [
        each.name
        for each in model.deterministics
        if each.name in fit.posterior
        and along(each.name)
        and rv in set(ancestors([each], model.free_RVs))
    ]
    # The first that is derived, such as alpha from z, is the best name for the factor.
    return rv.name, *reversed(derived)
