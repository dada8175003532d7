"""PyMC: the model as a `Graph` in which group effects are found, and their own `logp`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from pymc import pytensorf
from pytensor.compile import Mode
from pytensor.graph import ancestors

from bayes_ij.bridges.dependence import (
    MIN_POOLED_LEVELS,
    Array,
    Graph,
    joint_prior,
    likelihood_names,
)
from bayes_ij.bridges.factor import not_understood
from bayes_ij.bridges.pymc.graphs import kept_draws, pointwise_logp
from bayes_ij.core.design import Floats
from bayes_ij.io.fit import Fit

_PRODUCTS = ("Mul", "TrueDiv", "Dot")
# Operations that are linear in a variable, as long as no other enters them.
_LINEAR = (
    *("DimShuffle", "Reshape", "SpecifyShape", "Subtensor", "AdvancedSubtensor", "Join"),
    *("Add", "Sub", "Neg", "Sum", "Identity", "ViewOp", "StructuredDot", *_PRODUCTS),
)


def kind_of(op: Any) -> str:
    """The name of an operation, or of the one that it applies to each element."""
    inner = getattr(op, "scalar_op", None) or getattr(op, "core_op", None) or op
    return type(inner).__name__.removesuffix("1").removesuffix("RV")


def _picks_elements(node: Any) -> bool:
    """By an index, or by a matrix with columns of dummies. A spline's basis has none."""
    if kind_of(node.op) not in ("Dot", "StructuredDot"):
        return kind_of(node.op) == "AdvancedSubtensor"
    for operand in node.inputs:
        matrix: Any = (
            operand.get_value() if hasattr(operand, "get_value") else getattr(operand, "data", 0)
        )
        matrix = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)
        if matrix.ndim == 2:
            dummies = matrix[:, np.isin(matrix, (0, 1)).all(axis=0) & (matrix.mean(axis=0) < 0.5)]
            if dummies.shape[1] >= MIN_POOLED_LEVELS and np.ptp(dummies.sum(axis=1)) == 0:
                return True
    return False


def likelihoods(model: Any, fit: Fit) -> list[str]:
    known = (*model.deterministics, *model.potentials, *model.observed_RVs)
    observed = [rv.name for rv in model.observed_RVs]
    return likelihood_names(fit, [each.name for each in known], observed)


@dataclass
class LogPrior:
    """(draw, level): a free variable's log density, summed over all but one axis."""

    model: Any
    name: str
    axis: int

    @cached_property
    def _compiled(self) -> tuple[list[Any], Any]:
        rv = self.model[self.name]
        inputs, logp = pointwise_logp(self.model, rv)
        if self.axis >= logp.ndim:
            raise joint_prior(self.name, kind_of(rv.owner.op))
        others = [each for each in range(logp.ndim) if each != self.axis]
        summed = logp.sum(axis=others) if others else logp
        return list(inputs.values()), pytensorf.compile(list(inputs.values()), summed)

    def __call__(self, fit: Fit) -> Floats:
        inputs, function = self._compiled
        arguments = [kept_draws(self.model, value, fit) for value in inputs]
        draws = range(len(arguments[0]))
        return np.array([function(*(each[at, ...] for each in arguments)) for at in draws], float)


class PymcGraph(Graph):
    def __init__(self, model: Any, fit: Fit) -> None:
        super().__init__(fit, [rv.name for rv in model.free_RVs], likelihoods(model, fit))
        self.model = model
        self._function, self._parents = cache(self._compile), cache(self._find_parents)

    def draws(self, name: str) -> Array:
        return kept_draws(self.model, self.model[name], self.fit)

    def parents(self, variable: str) -> set[str]:
        return self._parents(variable)

    def _find_parents(self, variable: str) -> set[str]:
        inputs = self.model[variable].owner.inputs
        return {
            rv.name for rv in {*ancestors(inputs, self.model.basic_RVs)} & {*self.model.free_RVs}
        }

    def _compile(self, variable: str) -> tuple[list[str], Any]:
        inputs, output = pointwise_logp(self.model, self.model[variable])
        # A few dozen evaluations are not worth a compiler.
        mode = Mode(linker="py", optimizer="fast_compile")
        return list(inputs), pytensorf.compile(list(inputs.values()), output, mode=mode)

    def density(self, variable: str, values: dict[str, Array]) -> Array:
        names, function = self._function(variable)
        return np.asarray(function(*(values[name] for name in names)))

    def axes(self, name: str) -> list[tuple[str | None, Sequence[Any] | None]]:
        dims = self.model.named_vars_to_dims.get(name) or [None] * self.model[name].ndim
        return [(dim, self.model.coords.get(dim)) for dim in dims]

    def derived(self) -> list[str]:
        return [each.name for each in self.model.deterministics]

    def log_prior(self, name: str, axis: int) -> Callable[[Fit], Floats]:
        # A log-likelihood that was stored in a Deterministic may be any Potential's.
        is_observed = any(rv.name in self.likelihoods for rv in self.model.observed_RVs)
        potentials = [each.name for each in self.model.potentials if is_observed]
        own = LogPrior(self.model, name, axis)

        def whole(fit: Fit) -> Floats:
            for potential in potentials:
                if potential not in self.likelihoods and name in self.parents(potential):
                    raise not_understood(f"The Potential {potential} adds to {name}'s prior.")
            return own(fit)

        return whole

    def is_scaled(self, name: str) -> bool:
        rv = self.model[name]
        # A bounded variable in a product is the scale.
        return self.model.rvs_to_transforms.get(rv) is None and any(
            kind_of(node.op) in _PRODUCTS
            and self._is_random([i for i in node.inputs if i is not v])
            for v, node in self._first_uses(rv)
        )

    def is_indexed(self, name: str) -> bool:
        picks = (v for v in self._steps if v.owner and _picks_elements(v.owner))
        return any(self.model[name] in set(ancestors([v], self.model.free_RVs)) for v in picks)

    @cached_property
    def _steps(self) -> set[Any]:
        return set(ancestors([self.model[name] for name in self.likelihoods]))

    def _is_random(self, variables: list[Any]) -> bool:
        return bool(set(ancestors(variables)) & set(self.model.free_RVs))

    def _first_uses(self, rv: Any) -> list[tuple[Any, Any]]:
        """The operations that a variable enters, looking through those that are linear in it."""
        others = set(self.model.free_RVs) - {rv}
        nodes = {v.owner for v in self._steps if v.owner}
        found, forms = [], [rv]
        while forms:
            form = forms.pop()
            for node in (node for node in nodes if any(each is form for each in node.inputs)):
                is_alone = others.isdisjoint(ancestors(node.inputs, self.model.free_RVs))
                if kind_of(node.op) in _LINEAR and is_alone:
                    forms += node.outputs
                else:
                    found.append((form, node))
        return found
