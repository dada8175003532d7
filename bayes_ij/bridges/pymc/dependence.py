"""How the observations of a PyMC model depend on its free variables."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_ij.bridges.factor import Membership, agreed, not_understood
from bayes_ij.bridges.pymc.graphs import draws_of
from bayes_ij.bridges.pymc.log_lik import pointwise_logp
from bayes_ij.core.design import Ints
from bayes_ij.errors import InputError
from bayes_ij.io.draws import find_draws
from bayes_ij.io.fit import Fit

Array = NDArray[Any]
_PRODUCTS = ("Mul", "TrueDiv", "Dot")
# Operations that are linear in a variable, as long as no other enters them.
_LINEAR = (
    *("DimShuffle", "Reshape", "SpecifyShape", "Subtensor", "AdvancedSubtensor", "Join"),
    *("Add", "Sub", "Neg", "Sum", "Identity", "ViewOp", "StructuredDot", *_PRODUCTS),
)
MIN_POOLED_LEVELS = 3


def sole_parents(
    function: Callable[[Array], Array], value: Array, other: Array, axis: int
) -> Ints | None:
    """For each element of the output, the position along `axis` that it depends on, or -1.

    None if some element depends on several. `other` is a valid value that differs everywhere.
    """
    # NaN also passes through a predictor that is zero, but not through a matrix of dummies.
    trials = [np.full_like(value, np.nan)] if value.dtype.kind == "f" else []
    for changed in (*trials, other):
        try:
            with np.errstate(all="ignore"):
                parents = _bit_by_bit(function, value, changed, axis)
        except (ValueError, AssertionError, IndexError):
            # The function checks its arguments, as for a vector that must sum to zero.
            continue
        if parents is not None and (parents >= 0).any():
            return parents
    return None


def _bit_by_bit(
    function: Callable[[Array], Array], value: Array, changed: Array, axis: int
) -> Ints | None:
    base, size = np.array(function(value)), value.shape[axis]
    positions = np.arange(size).reshape([-1 if a == axis else 1 for a in range(value.ndim)])

    def moved(chosen: Array) -> Array:
        return np.asarray(function(np.where(chosen, changed, value)) != base)

    reached = moved(positions >= 0)
    parents = np.zeros(base.shape, dtype=np.intp)
    for bit in range((size - 1).bit_length()):
        is_set = (positions >> bit) & 1 == 1
        by_set, by_others = moved(is_set), moved(~is_set)
        if (by_set & by_others).any() or ((by_set | by_others) != reached).any():
            return None
        parents += by_set.astype(np.intp) << bit
    return np.where(reached, parents, -1)


def kept_draws(model: Any, value: Any, fit: Fit) -> Array:
    """(draw, ...) values of a free variable."""
    grid = find_draws(fit.posterior, "The posterior")
    return np.asarray(draws_of(model, value, fit.posterior, grid)[fit.kept])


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


@dataclass
class Graph:
    """A model's densities as functions that can be probed at one of the draws."""

    model: Any
    fit: Fit
    compiled: dict[str, tuple[list[str], Callable[..., Array]]] = field(default_factory=dict)

    @cached_property
    def values(self) -> dict[str, tuple[Array, Array]]:
        """Each free variable at the first draw, and at values from others that differ from it."""
        found = {}
        for rv in (rv for rv in self.model.free_RVs if rv.name in self.fit.posterior):
            draws = kept_draws(self.model, rv, self.fit)
            first, low, high = draws[0, ...].copy(), draws.min(axis=0), draws.max(axis=0)
            found[rv.name] = first, np.where(first == high, low, high)
        return found

    @cached_property
    def likelihoods(self) -> list[Any]:
        """The model's variables that make up the fit's log-likelihood, in its order."""
        names = [name.rpartition("/")[2] for name in self.fit.log_lik.name.split(" + ")]
        if len(self.fit.log_lik.layouts) > 1:
            names = [str(layout.name).rpartition("/")[2] for layout in self.fit.log_lik.layouts]
        known = {
            v.name: v
            for v in (*self.model.deterministics, *self.model.potentials, *self.model.observed_RVs)
        }
        if all(name in known for name in names):
            return [known[name] for name in names]
        if len(self.model.observed_RVs) != 1:
            raise not_understood(
                f"It is unclear which variables of the model {self.fit.log_lik.name} comes from."
            )
        return list(self.model.observed_RVs)

    def _function(self, variable: Any) -> tuple[list[str], Callable[..., Array]]:
        from pymc import pytensorf
        from pytensor.compile import Mode
        from pytensor.graph import ancestors, clone_replace

        if variable.name not in self.compiled:
            if any(variable is rv for rv in (*self.model.basic_RVs, *self.model.potentials)):
                inputs, output = pointwise_logp(self.model, variable)
            else:
                used = set(ancestors([variable], self.model.free_RVs))
                free = {rv: rv.type(name=rv.name) for rv in self.model.free_RVs if rv in used}
                inputs, output = {v.name: v for v in free.values()}, clone_replace(variable, free)
            for name in (name for name in inputs if name not in self.values):
                raise InputError(
                    f"The posterior has no draws of {name}. Give the model that was fitted, and a "
                    "fit that keeps all of its free variables."
                )
            # A few dozen evaluations are not worth a compiler.
            mode = Mode(linker="py", optimizer="fast_compile")
            function = pytensorf.compile(list(inputs.values()), output, mode=mode)
            self.compiled[variable.name] = list(inputs), function
        return self.compiled[variable.name]

    def _at(self, variable: Any, name: str = "", value: Array | None = None) -> Array:
        names, function = self._function(variable)
        return np.asarray(function(*(value if n == name else self.values[n][0] for n in names)))

    def _uses(self, variable: Any, rv: Any) -> bool:
        from pytensor.graph import ancestors

        return rv in set(ancestors(variable.owner.inputs, self.model.basic_RVs))

    @cached_property
    def memberships(self) -> dict[str, dict[int, Ints]]:
        """For each free variable, the axes that group the observations, and how."""
        found: dict[str, dict[int, Ints]] = {}
        # Backwards, since a school's effect may act only through the prior of its classes'.
        for rv in reversed(self.model.free_RVs):
            children = [
                child
                for child in self.model.free_RVs
                if child.name in found and self._uses(child, rv) and self._is_fitted(child)
            ]
            found[rv.name] = {}
            if not rv.ndim or not self._is_fitted(rv):
                continue
            for axis in range(rv.ndim):
                routes = [self._direct(rv, axis)]
                routes += [self._through(child, found[child.name], rv, axis) for child in children]
                level_of = agreed(routes)
                if level_of is not None and len(np.unique(level_of[level_of >= 0])) > 1:
                    found[rv.name][axis] = level_of
        return found

    def _is_fitted(self, rv: Any) -> bool:
        return rv in self._fitted

    @cached_property
    def _fitted(self) -> set[Any]:
        from pytensor.graph import ancestors

        return set(ancestors(self.likelihoods))

    def _parents(self, variable: Any, rv: Any, axis: int) -> Ints | None:
        self._function(variable)
        return sole_parents(partial(self._at, variable, rv.name), *self.values[rv.name], axis)

    def _direct(self, rv: Any, axis: int) -> Ints | None:
        layouts, parts = self.fit.log_lik.layouts, []
        # Variables that are summed share one layout.
        for variable, layout in zip(self.likelihoods, cycle(layouts)):
            if not self._uses(variable, rv):
                parts.append(np.full(layout.size, -1))
            elif (parents := self._parents(variable, rv, axis)) is None:
                return None
            elif parents.size != layout.size:
                raise not_understood(
                    f"The model's {variable.name} has {parents.size:,} values, and the "
                    f"log-likelihood {layout.size:,}, as with unit_dim or another model."
                )
            else:
                parts.append(parents.ravel())
        return np.concatenate(parts) if len(layouts) > 1 else agreed(parts)

    def _through(self, child: Any, axes: dict[int, Ints], rv: Any, axis: int) -> Ints | None:
        if not axes or (parents := self._parents(child, rv, axis)) is None:
            return None
        for own_axis, level_of in axes.items():
            if own_axis < parents.ndim:
                by_level = np.moveaxis(parents, own_axis, -1).reshape(-1, parents.shape[own_axis])
                parent_of = agreed(list(by_level))
                if parent_of is not None:
                    return np.where(level_of >= 0, parent_of[level_of], -1)
        return None

    def checked(self, membership: Membership, fit: Fit) -> Membership:
        """A fit with its own log-likelihood may have come from other data than the model's."""
        if fit.log_lik.name.startswith("model/") or fit.weights:
            return membership
        first = slice(0, min(fit.log_lik.tiles()[0].stop, fit.log_lik.layouts[0].size, 1000))
        (saved,) = fit.log_lik.map([(first, np.array)])
        used = self.likelihoods[: 1 if len(fit.log_lik.layouts) > 1 else None]
        change = np.zeros(first.stop)
        for variable in used:
            names, function = self._function(variable)
            last = function(*(self._last[name] for name in names))
            change += np.ravel(last - self._at(variable))[first]
        # Differences between draws, since a saved log-likelihood may lack constants.
        if np.abs(saved[-1] - saved[0] - change).max() > 1e-3 * (1 + np.abs(saved[0]).max()):
            raise InputError(
                f"The model does not give the fit's {fit.log_lik.name}, so its groups may not be "
                "those of the observations. Give the model that was fitted, with the same data."
            )
        return membership

    @cached_property
    def _last(self) -> dict[str, Array]:
        return {
            n: kept_draws(self.model, self.model[n], self.fit)[-1, ...].copy() for n in self.values
        }

    def is_pooled(self, rv: Any) -> bool:
        """Whether other free variables enter its prior, or scale it as in a non-centred form."""
        if self._is_random(rv.owner.inputs):
            return True
        # A bounded variable in a product is the scale.
        return self.model.rvs_to_transforms.get(rv) is None and any(
            kind_of(node.op) in _PRODUCTS
            and self._is_random([i for i in node.inputs if i is not v])
            for v, node in self._first_uses(rv)
        )

    def is_indexed_and_pooled(self, rv: Any) -> bool:
        """Such as the strength of a team, which plays at home and away, or centred effects."""
        from pytensor.graph import ancestors

        picks = (v for v in self._fitted if v.owner and _picks_elements(v.owner))
        return (
            rv.name in self.values
            and len(self.values[rv.name][0]) >= MIN_POOLED_LEVELS
            and self.is_pooled(rv)
            and any(rv in set(ancestors([v], self.model.free_RVs)) for v in picks)
        )

    def _is_random(self, variables: list[Any]) -> bool:
        from pytensor.graph import ancestors

        return bool(set(ancestors(variables)) & set(self.model.free_RVs))

    def _first_uses(self, rv: Any) -> list[tuple[Any, Any]]:
        """The operations that a variable enters, looking through those that are linear in it."""
        from pytensor.graph import ancestors

        others = set(self.model.free_RVs) - {rv}
        nodes = {v.owner for v in self._fitted if v.owner}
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
