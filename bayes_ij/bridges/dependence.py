"""Group effects, found by probing which element of a free variable each observation depends on."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import cycle
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_ij.bridges.factor import Factor, Membership, NotUnderstoodError, agreed
from bayes_ij.bridges.protocol import no_draws
from bayes_ij.core.design import Floats, Ints
from bayes_ij.errors import InputError
from bayes_ij.io.fit import Fit
from bayes_ij.language.names import is_unnamed

Array = NDArray[Any]
MIN_POOLED_LEVELS = 3


def _bit_by_bit(
    function: Callable[[Array], Array], value: Array, changed: Array, axis: int
) -> Ints | None:
    """Each position along `axis` is spelled out by which bits of it move the output."""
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


def likelihood_names(fit: Fit, known: Collection[str], observed: Sequence[str]) -> list[str]:
    """The model's variables that make up the fit's log-likelihood, in its order."""
    if set(fit.log_lik.variable_names) <= set(known):
        return fit.log_lik.variable_names
    if len(observed) != 1:
        raise NotUnderstoodError(
            f"It is unclear which variables of the model {fit.log_lik.name} comes from."
        )
    return list(observed)


@dataclass
class Graph(ABC):
    """A model's densities, by their names, as functions that can be probed at one of the draws."""

    fit: Fit
    # The free variables, each after those that its prior uses; and the observed ones.
    free: list[str]
    likelihoods: list[str]
    # The variables that are computed from the free ones.
    derived: list[str]
    # The terms that were added to the density and count as prior, and what those are called.
    penalties: list[str]
    kind: ClassVar[str]

    @abstractmethod
    def draws(self, name: str) -> Array:
        """The (draw, ...) values of a free variable."""

    @abstractmethod
    def parents(self, variable: str) -> Collection[str]:
        """The other free variables that enter a density or a derived variable."""

    @abstractmethod
    def density(self, variable: str, values: dict[str, Array]) -> Array:
        """Element by element, at these values of the free variables."""

    @abstractmethod
    def axes(self, name: str) -> Sequence[tuple[str | None, Sequence[Any] | None]]:
        """The name and the labels of each dimension of a free variable, where it has them."""

    @abstractmethod
    def log_prior(self, name: str, axis: int) -> Callable[[Fit], Floats]:
        """For (draw, level) densities of a free variable, summed over its other axes."""

    @abstractmethod
    def is_scaled(self, name: str) -> bool:
        """Whether another free variable multiplies it, as in a non-centred form."""

    @abstractmethod
    def is_indexed(self, name: str) -> bool:
        """Whether the observations pick its elements, as a game picks its two teams."""

    @cached_property
    def values(self) -> dict[str, tuple[Array, Array, Array]]:
        """Each free variable at the first draw, at values that differ from it, and at the last."""
        found = {}
        for name in (name for name in self.free if name in self.fit.posterior):
            draws = self.draws(name)
            first, low, high = draws[0, ...].copy(), draws.min(axis=0), draws.max(axis=0)
            found[name] = first, np.where(first == high, low, high), draws[-1, ...].copy()
        return found

    def at(self, variable: str, **changed: Array) -> Array:
        for name in {variable, *self.parents(variable)} & (set(self.free) - set(self.values)):
            raise no_draws(name)
        return self.density(variable, {name: own[0] for name, own in self.values.items()} | changed)

    @cached_property
    def fitted(self) -> set[str]:
        """The free variables that the likelihood depends on, also through their priors."""
        found = {name for variable in self.likelihoods for name in self.parents(variable)}
        for name in reversed(self.free):
            found |= set(self.parents(name) if name in found else ())
        return found

    @cached_property
    def memberships(self) -> dict[str, dict[int, Ints]]:
        """For each free variable, the axes that group the observations, and how."""
        found: dict[str, dict[int, Ints]] = {}
        # Backwards, since a school's effect may act only through the prior of its classes'.
        for name in (name for name in reversed(self.free) if name in self.fitted):
            children = [child for child in found if name in self.parents(child)]
            found[name] = {}
            for axis in range(len(self.axes(name))):
                routes = [self._direct(name, axis)]
                routes += [self._through(child, found[child], name, axis) for child in children]
                level_of = agreed(routes)
                if level_of is not None and len(np.unique(level_of[level_of >= 0])) > 1:
                    found[name][axis] = level_of
        return found

    def _sole_parents(self, variable: str, name: str, axis: int) -> Ints | None:
        """For each element of a density, the position along `axis` that it depends on, or -1.

        None if some element depends on several.
        """
        self.at(variable)
        first, other, _ = self.values[name]
        # NaN also passes through a predictor that is zero, but not through a matrix of dummies.
        trials = [np.full_like(first, np.nan)] if first.dtype.kind == "f" else []
        for changed in (*trials, other):
            # The density may check its arguments, as for a vector that must sum to zero.
            with np.errstate(all="ignore"), suppress(ValueError, AssertionError, IndexError):
                found = _bit_by_bit(lambda x: self.at(variable, **{name: x}), first, changed, axis)
                if found is not None and (found >= 0).any():
                    return found
        return None

    def _direct(self, name: str, axis: int) -> Ints | None:
        layouts, parts = self.fit.log_lik.layouts, []
        # Variables that are summed share one layout.
        for variable, layout in zip(self.likelihoods, cycle(layouts)):
            if name not in self.parents(variable):
                parts.append(np.full(layout.size, -1))
            elif (parents := self._sole_parents(variable, name, axis)) is None:
                return None
            elif parents.size != layout.size:
                raise NotUnderstoodError(
                    f"The model's {variable} has {parents.size:,} values, and the "
                    f"log-likelihood {layout.size:,}, as with unit_dim or another model."
                )
            else:
                parts.append(parents.ravel())
        return np.concatenate(parts) if len(layouts) > 1 else agreed(parts)

    def _through(self, child: str, axes: dict[int, Ints], name: str, axis: int) -> Ints | None:
        if not axes or (parents := self._sole_parents(child, name, axis)) is None:
            return None
        for own_axis, level_of in axes.items():
            if own_axis < parents.ndim:
                by_level = np.moveaxis(parents, own_axis, -1).reshape(-1, parents.shape[own_axis])
                parent_of = agreed(list(by_level))
                if parent_of is not None:
                    return np.where(level_of >= 0, parent_of[level_of], -1)
        return None

    def _checked(self, membership: Membership, fit: Fit) -> Membership:
        """A fit with its own log-likelihood may have come from other data than the model's."""
        if fit.log_lik.name.startswith("model/") or fit.weights:
            return membership
        first = slice(0, min(fit.log_lik.tiles()[0].stop, fit.log_lik.layouts[0].size, 1000))
        (saved,) = fit.log_lik.map([(first, np.array)])
        used = self.likelihoods[: 1 if len(fit.log_lik.layouts) > 1 else None]
        last = {name: own[2] for name, own in self.values.items()}
        change = sum(np.ravel(self.at(each, **last) - self.at(each))[first] for each in used)
        # Differences between draws, since a saved log-likelihood may lack constants.
        if np.abs(saved[-1] - saved[0] - change).max() > 1e-3 * (1 + np.abs(saved[0]).max()):
            raise InputError(
                f"The model does not give the fit's {fit.log_lik.name}, so its groups may not be "
                "those of the observations. Give the model that was fitted, with the same data."
            )
        return membership

    def _whole_prior(self, name: str, axis: int) -> Callable[[Fit], Floats]:
        """The same as `log_prior`, but compiled on first use, and refused if it is only a part."""
        compiled = cache(partial(self.log_prior, name, axis))

        def evaluate(fit: Fit) -> Floats:
            for penalty in self.penalties:
                if name in self.parents(penalty):
                    raise NotUnderstoodError(f"The {self.kind} {penalty} adds to {name}'s prior.")
            return compiled()(fit)

        return evaluate

    def _is_pooled(self, name: str, size: int) -> bool:
        return size >= MIN_POOLED_LEVELS and (bool(self.parents(name)) or self.is_scaled(name))

    def factors(self) -> list[Factor]:
        """One factor for each axis of a free variable along which observations form groups."""
        found = []
        for name in (name for name in self.free if name in self.fitted and self.axes(name)):
            axes, shape = self.memberships[name], self.values[name][0].shape
            for axis, level_of in axes.items():
                (dim, labels), size = self.axes(name)[axis], shape[axis]
                # In b[subject, condition], the conditions are terms and not groups.
                is_longest = size == max(shape[each] for each in axes)
                levels = pd.Index(labels or range(size), tupleize_cols=False)
                levels = levels if levels.is_unique else pd.RangeIndex(size)
                own = self._own_effects(name, dim, size)
                found.append(
                    Factor(
                        dim or (own[-1] if is_longest else f"{name}_dim_{axis}"),
                        own,
                        partial(self._checked, Membership(level_of, levels)),
                        self._whole_prior(name, axis),
                        aliases=own if is_longest else (),
                        pooled=is_longest and self._is_pooled(name, size),
                    )
                )
            if not axes and self._is_pooled(name, shape[0]) and self.is_indexed(name):
                found.append(self._in_several(name, self.axes(name)[0][0], shape[0]))
        return found

    def _in_several(self, name: str, dim: str | None, size: int) -> Factor:
        def refuse(_: Fit) -> Any:
            raise NotUnderstoodError(f"An observation depends on several elements of {name}.")

        own = self._own_effects(name, dim, size)
        return Factor(dim or own[-1], own, refuse, refuse, aliases=own)

    def _own_effects(self, name: str, dim: str | None, size: int) -> tuple[str, ...]:
        """The variable, and what is computed from it for each group."""

        def along(other: str) -> bool:
            array = self.fit.posterior[other]
            return any(
                d == dim or ((dim is None or is_unnamed(d)) and array.sizes[d] == size)
                for d in array.dims[2:]
            )

        stored = (other for other in self.derived if other in self.fit.posterior)
        derived = [other for other in stored if along(other) and name in self.parents(other)]
        # The first that is derived, such as alpha from z, is the best name for the factor.
        return name, *reversed(derived)


def joint_prior(name: str, kind: str) -> InputError:
    return NotUnderstoodError(
        f"The elements of {name} have one joint prior ({kind}), so that a group has no density of "
        "its own."
    )
