"""PyMC: the model as a `Graph` in which group effects are found, and their own `logp`."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from pytensor.compile import Mode

from bayes_ij.bridges.dependence import (
    MIN_POOLED_LEVELS,
    Array,
    Graph,
    joint_prior,
    likelihood_names,
)
from bayes_ij.bridges.pymc.graphs import (
    at_each,
    free_parents,
    function_of,
    kept_draws,
    pointwise_logp,
    upstream,
)
from bayes_ij.core.design import Floats
from bayes_ij.io.fit import Fit

_PRODUCTS = ("Mul", "TrueDiv", "Dot")
# Operations that are linear in a variable, as long as no other enters them.
_LINEAR = (
    *("DimShuffle", "Reshape", "SpecifyShape", "Subtensor", "AdvancedSubtensor", "Join"),
    *("Add", "Sub", "Neg", "Sum", "Identity", "ViewOp", "StructuredDot", *_PRODUCTS),
)


def _kind_of(op: Any) -> str:
    """The name of an operation, or of the one that it applies to each element."""
    inner = getattr(op, "scalar_op", None) or getattr(op, "core_op", None) or op
    return type(inner).__name__.removesuffix("1").removesuffix("RV")


def _picks_elements(node: Any) -> bool:
    """By an index, or by a matrix with columns of dummies. A spline's basis has none."""
    if _kind_of(node.op) not in ("Dot", "StructuredDot"):
        return _kind_of(node.op) == "AdvancedSubtensor"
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
    return likelihood_names(fit, _names(known), _names(model.observed_RVs))


def log_prior_of(model: Any, name: str, axis: int) -> Callable[[Fit], Floats]:
    """For (draw, level) densities of a free variable, summed over its other axes."""
    inputs, logp = pointwise_logp(model, model[name])
    if axis >= logp.ndim:
        raise joint_prior(name, _kind_of(model[name].owner.op))
    others = [each for each in range(logp.ndim) if each != axis]
    function = function_of(inputs.values(), [logp.sum(axis=others) if others else logp])

    def evaluate(fit: Fit) -> Floats:
        (density,) = at_each(function, [kept_draws(model, each, fit) for each in inputs.values()])
        return np.asarray(density, float)

    return evaluate


def _names(variables: Iterable[Any]) -> list[str]:
    return [each.name for each in variables]


class PymcGraph(Graph):
    kind = "Potential"

    def __init__(self, model: Any, fit: Fit) -> None:
        used = likelihoods(model, fit)
        # A log-likelihood that was stored in a Deterministic may be any Potential's.
        is_observed = any(rv.name in used for rv in model.observed_RVs)
        penalties = [name for name in _names(model.potentials) if is_observed and name not in used]
        super().__init__(fit, _names(model.free_RVs), used, _names(model.deterministics), penalties)
        self.model = model
        self._function, self._parents = cache(self._compile), cache(self._find_parents)

    def draws(self, name: str) -> Array:
        return kept_draws(self.model, self.model[name], self.fit)

    def parents(self, variable: str) -> set[str]:
        return self._parents(variable)

    def _find_parents(self, variable: str) -> set[str]:
        found = upstream(self.model[variable].owner.inputs, self.model.basic_RVs)
        return {rv.name for rv in self.model.free_RVs if rv in found}

    def _compile(self, variable: str) -> tuple[list[str], Any]:
        inputs, output = pointwise_logp(self.model, self.model[variable])
        # A few dozen evaluations are not worth a compiler.
        mode = Mode(linker="py", optimizer="fast_compile")
        return list(inputs), function_of(inputs.values(), [output], mode)

    def density(self, variable: str, values: dict[str, Array]) -> Array:
        names, function = self._function(variable)
        return np.asarray(function(*(values[name] for name in names))[0])

    def axes(self, name: str) -> list[tuple[str | None, Sequence[Any] | None]]:
        dims = self.model.named_vars_to_dims.get(name) or [None] * self.model[name].ndim
        return [(dim, self.model.coords.get(dim)) for dim in dims]

    def log_prior(self, name: str, axis: int) -> Callable[[Fit], Floats]:
        return log_prior_of(self.model, name, axis)

    def is_scaled(self, name: str) -> bool:
        rv = self.model[name]
        # A bounded variable in a product is the scale.
        return self.model.rvs_to_transforms.get(rv) is None and any(
            _kind_of(node.op) in _PRODUCTS
            and free_parents(self.model, [i for i in node.inputs if i is not v])
            for v, node in self._first_uses(rv)
        )

    def is_indexed(self, name: str) -> bool:
        picks = (v for v in self._steps if v.owner and _picks_elements(v.owner))
        return self.model[name] in free_parents(self.model, picks)

    @cached_property
    def _steps(self) -> set[Any]:
        return upstream(self.model[name] for name in self.likelihoods)

    def _first_uses(self, rv: Any) -> list[tuple[Any, Any]]:
        """The operations that a variable enters, looking through those that are linear in it."""
        nodes = {v.owner for v in self._steps if v.owner}
        found, forms = [], [rv]
        while forms:
            form = forms.pop()
            for node in (node for node in nodes if any(each is form for each in node.inputs)):
                if _kind_of(node.op) in _LINEAR and free_parents(self.model, node.inputs) <= {rv}:
                    forms += node.outputs
                else:
                    found.append((form, node))
        return found
