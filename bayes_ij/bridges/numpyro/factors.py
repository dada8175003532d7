"""NumPyro: the model as a `Graph` in which group effects are found, and their own density."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from bayes_ij.bridges.dependence import Array, Graph, joint_prior, likelihood_names
from bayes_ij.bridges.factor import Factor
from bayes_ij.bridges.numpyro.program import UNSCALED, Program, Values, log_density
from bayes_ij.core.design import Floats
from bayes_ij.io.fit import Fit
from bayes_ij.language.names import is_unnamed

# A scale, or the log of one, at which what it multiplies has no effect.
_VANISHING = (0.0, -200.0)


def likelihoods(program: Program, fit: Fit) -> list[str]:
    names = likelihood_names(fit, program.sites, program.named("observed"))
    return [UNSCALED + name if UNSCALED + name in fit.log_lik.name else name for name in names]


def kept_values(program: Program, fit: Fit) -> dict[str, Array]:
    return {name: fit.posterior[name].values[fit.kept] for name in program.named("latent")}


class NumpyroGraph(Graph):
    kind = "site"

    def __init__(self, program: Program, fit: Fit) -> None:
        used = likelihoods(program, fit)
        penalties = [
            name for name in program.named("factor") if not {name, UNSCALED + name} & {*used}
        ]
        super().__init__(fit, program.named("latent"), used, program.named("derived"), penalties)
        self.program = program

        def densities(values: Values) -> dict[str, Any]:
            trace = program.trace(values)
            priors = {name: log_density(trace[name], elementwise=True) for name in self.free}
            return priors | {name: program.terms(trace, name) for name in used}

        self._densities = jax.jit(densities)

    def draws(self, name: str) -> Array:
        return np.asarray(self.fit.posterior[name].values[self.fit.kept])

    def parents(self, variable: str) -> frozenset[str]:
        return self.program.sites[variable.removeprefix(UNSCALED)].parents

    def density(self, variable: str, values: dict[str, Array]) -> Array:
        return np.asarray(self._densities(values)[variable])

    def axes(self, name: str) -> list[tuple[str | None, Sequence[Any] | None]]:
        array, plates = self.fit.posterior[name], self.program.sites[name].plates
        return [
            (plate if is_unnamed(dim) else str(dim), array.get_index(dim).tolist())
            for plate, dim in zip(plates, array.dims[2:], strict=True)
        ]

    def factors(self) -> list[Factor]:
        """A converted fit may have its own name for a plate, and either serves."""
        found = []
        for factor in super().factors():
            site = factor.own_effects[0]
            pairs = zip(self.program.sites[site].plates, self.axes(site), strict=True)
            plates = [plate for plate, (dim, _) in pairs if plate and dim == factor.name]
            found.append(replace(factor, aliases=(*factor.aliases, *plates)))
        return found

    def log_prior(self, name: str, axis: int) -> Callable[[Fit], Floats]:
        program = self.program

        def summed(values: Values) -> Any:
            terms = log_density(program.trace(values)[name], elementwise=True)
            if axis >= terms.ndim:
                raise joint_prior(name, program.sites[name].distribution)
            return terms.sum(axis=[each for each in range(terms.ndim) if each != axis])

        at_draws = program.at_each(summed)
        return lambda fit: np.asarray(at_draws(kept_values(program, fit)))

    def _moved(self, name: str, element: int, **fixed: Array) -> Array | None:
        """Which observations one element moves. None if their density is not finite."""
        first, other, _ = self.values[name]
        changed = first.copy()
        changed.flat[element] = other.flat[element]
        before, after = (
            np.concatenate([self.at(v, **fixed, **{name: x}).ravel() for v in self.likelihoods])
            for x in (first, changed)
        )
        return before != after if np.isfinite(before).all() else None

    def is_scaled(self, name: str) -> bool:
        for other in sorted(self.fitted - {name}):
            for value in _VANISHING:
                moved = self._moved(name, 0, **{other: np.full_like(self.values[other][0], value)})
                if moved is not None and not moved.any():
                    return bool(np.any(self._moved(name, 0)))
        return False

    def is_indexed(self, name: str) -> bool:
        """An effect in a plate moves under half of the observations, and a coefficient most."""
        moved = self._moved(name, 0)
        is_local = moved is not None and 0 < moved.mean() < 0.5
        return bool(is_local) and any(self.program.sites[name].plates)
