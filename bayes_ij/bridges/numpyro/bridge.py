"""A NumPyro model, or the MCMC object that ran it, as a `Bridge`."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

from bayes_ij.bridges.factor import Factor
from bayes_ij.bridges.numpyro.factors import NumpyroGraph, kept_values, likelihoods
from bayes_ij.bridges.numpyro.program import UNSCALED, Program, Values, site_variable
from bayes_ij.bridges.protocol import Bridge, Space, UnsuitedError, check_likelihood, doubt_model
from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, listing
from bayes_ij.io.draws import Draws, find_draws
from bayes_ij.io.fit import Fit, ObservedData
from bayes_ij.io.log_lik.observations import Named
from bayes_ij.io.stored_fit import Groups, LazyGroups, StoredFit, stored_lp
from bayes_ij.language.names import DRAW_DIMS, is_unnamed, numbered_dims
from bayes_ij.remarks import note

# Of a log density that the sampler summed in single precision.
_ROUNDING = 1e-4

_BIND = "Give model=functools.partial(model, ...) with the data that were fitted, or model=mcmc."


@dataclass
class NumpyroBridge(Bridge):
    mcmc: Any = None
    library = "NumPyro"

    def completed(self, source: StoredFit) -> StoredFit:
        """With plates as dimensions, the data, the priors' densities and the sampler's own."""
        stored, draws = source.groups, find_draws(source.groups["posterior"], "The posterior")
        self._posterior, self._draws = stored["posterior"], draws
        makers = {
            "constant_data": lambda: _dataset(_data_among_arguments(self.program.model), ()),
            "log_prior": self._log_prior,
        }
        makers |= {name: partial(stored.__getitem__, name) for name in stored}
        makers["posterior"] = self._along_plates
        self._gap = self._gap_in_lp(stored)
        if self._gap:
            doubt_model(self._gap)
        elif self._gap == 0 and stored_lp(stored, draws) is None:
            makers["sample_stats"] = self._lp
        sites = [self.program.sites[name] for name in self.program.named("observed")]
        if "log_likelihood" in stored and any(each.is_scaled or each.is_masked for each in sites):
            del makers["log_likelihood"]
            note("The stored log-likelihood ignores scales and masks, so the model's is used.")
        return replace(source, groups=LazyGroups(list(makers), lambda name: makers[name]()))

    @cached_property
    def program(self) -> Program:
        first = self._posterior.isel(dict.fromkeys(self._draws.dims, 0))
        example = {str(n): a.values for n, a in first.items() if a.dtype.kind in "biuf"}
        whole = Program(_with_arguments(self.given, self.mcmc), example)
        whole.example = {name: example[name] for name in whole.named("latent")}
        return whole

    @cached_property
    def _values(self) -> dict[str, Any]:
        """The latent sites' draws, as they are stored."""
        arrays = (self._posterior[name] for name in self.program.named("latent"))
        return {str(a.name): a.transpose(*self._draws.dims, ...).values for a in arrays}

    def _along_plates(self) -> xr.Dataset:
        posterior, plates = self._posterior, {}
        for name in set(self.program.sites) & set(posterior.data_vars):
            own = [dim for dim in posterior[name].dims if dim not in self._draws.dims]
            for dim, plate in zip(own, self.program.sites[name].plates, strict=False):
                if plate and is_unnamed(dim) and plate not in (*posterior.variables, *DRAW_DIMS):
                    plates[dim] = plate
        variables = {
            name: ([plates.get(dim, dim) for dim in array.dims], array.data)
            for name, array in posterior.data_vars.items()
            if set(array.dims) & set(plates)
        }
        posterior = posterior.assign(variables)
        return posterior.drop_vars([dim for dim in plates if dim in posterior.coords])

    def _on_the_draws(self, arrays: dict[str, Any]) -> xr.Dataset:
        coords = self._posterior.coords
        labels = {n: c for n, c in coords.items() if c.dims and set(c.dims) <= {*self._draws.dims}}
        return xr.Dataset(arrays, labels)

    def _log_prior(self) -> xr.Dataset:
        variable = partial(site_variable, self.program, values=self._values, draws=self._draws)
        return self._on_the_draws({name: variable(name).array for name in self._values})

    def _unconstrained(self, values: Values) -> Values:
        return unconstrain_fn(self.program.seeded(), (), {}, values)

    def _density(self, position: Values) -> Any:
        return -potential_energy(self.program.seeded(), (), {}, position)

    @cached_property
    def _own_lp(self) -> Floats:
        """At each stored draw."""
        size, rank = self._draws.size, len(self._draws.dims)
        rows = {name: a.reshape(size, *a.shape[rank:]) for name, a in self._values.items()}
        density = self.program.at_each(lambda values: self._density(self._unconstrained(values)))
        return np.asarray(density(rows))

    def _lp(self) -> xr.Dataset:
        lp = self._own_lp.reshape(self._draws.shape)
        return self._on_the_draws({"lp": (self._draws.dims, lp)})

    def _gap_in_lp(self, stored: Groups) -> float | None:
        """From the sampler's log density: 0 if they agree, and None if the fit has no witness."""
        program, state = self.program, self.mcmc and self.mcmc.last_state
        if "observed_data" in stored:
            names = [n for n in program.named("observed") if n in stored["observed_data"]]
            data = program.at_example(lambda trace: {n: trace[n]["value"] for n in names})
            changed = [n for n in names if not _same(data[n], stored["observed_data"][n].values)]
            if changed:
                raise InputError(
                    f"The model's data differ from those saved in the fit: {listing(changed)}. "
                    "Give it the arguments that it was fitted with."
                )
        if any(site.is_discrete for site in program.sites.values()):
            return None
        if (lp := stored_lp(stored, self._draws)) is not None:
            own = self._own_lp
        elif hasattr(state, "potential_energy") and set(state.z) == set(self._values):
            lp = np.ravel(state.potential_energy).astype(float)
            chains = (slice(None),) if np.ndim(state.potential_energy) else (None,)
            last = {name: np.asarray(z)[chains] for name, z in state.z.items()}
            own = program.at_each(self._density)(last)
        else:
            return None
        # ArviZ stores either sign.
        gap = min(np.abs(own - lp).max(), np.abs(own + lp).max())
        return gap if gap > 0.01 + _ROUNDING * np.abs(lp).max() else 0

    @cached_property
    def _observed(self) -> list[str]:
        """Without sites that are masked throughout."""
        sites = (self.program.sites[name] for name in self.program.named("observed"))
        return [site.name for site in sites if site.cells is None or site.cells.any()]

    def log_lik(self, groups: Groups, draws: Draws, names: list[str]) -> list[Named]:
        program = self.program
        names = [name.removeprefix("log_likelihood/") for name in names] or self._observed
        sites = [name.removeprefix(UNSCALED) for name in names]
        check_likelihood(sites, self._observed, program.named("factor"), "factor")
        for name in names:
            if name in program.sites and program.sites[name].is_scaled:
                note(
                    f"{name} has a scale, and each scaled term counts as one observation, as with "
                    "survey weights. If the scale counts identical rows, give "
                    f"log_lik='{UNSCALED}{name}' and the counts as freq_weights=."
                )
        return [site_variable(program, n, self._values, draws) for n in dict.fromkeys(names)]

    def observed(self, used: Collection[str]) -> Mapping[str, ObservedData]:
        return dict.fromkeys(self._observed, ObservedData(None))

    def left_out(self, groups: Groups, draws: Draws) -> list[str]:
        """All but those that are one number from one latent site, as a penalty is."""
        sites = (self.program.sites[name] for name in self.program.named("factor"))
        return [s.name for s in sites if len(s.parents) > 1 or (s.parents and prod(s.terms) > 1)]

    def factors(self, fit: Fit) -> list[Factor]:
        return NumpyroGraph(self.program, fit).factors()

    def space(self, fit: Fit) -> Space:
        program = self.program
        if any(site.is_discrete for site in program.sites.values()):
            raise UnsuitedError("the model has discrete parameters")
        if self._gap:
            raise UnsuitedError("the model's log density is not the one that the sampler stored")
        names = likelihoods(program, fit)
        shapes = jax.eval_shape(self._unconstrained, dict(program.example))
        unravel = ravel_pytree(jax.tree.map(lambda each: np.zeros(each.shape), shapes))[1]

        def constrained(point: Any, with_derived: bool = False) -> Values:
            return constrain_fn(program.seeded(), (), {}, unravel(point), with_derived)

        def log_lik(point: Any) -> list[Any]:
            trace = program.trace(constrained(point))
            return [program.terms(trace, name) for name in names]

        flat = program.at_each(lambda values: ravel_pytree(self._unconstrained(values))[0])
        return Space(
            flat(kept_values(program, fit)),
            program.at_each(jax.value_and_grad(lambda point: self._density(unravel(point)))),
            program.at_each(log_lik),
            program.at_each(partial(constrained, with_derived=True)),
        )


def _same(now: Any, then: Any) -> bool:
    return now.size == then.size and np.allclose(now.ravel(), then.ravel(), 1e-6, 0, True)


def _dataset(values: dict[str, Any], leading: tuple[str, ...] = DRAW_DIMS) -> xr.Dataset:
    arrays = {name: np.asarray(each) for name, each in values.items()}
    return xr.Dataset(
        {
            name: ((*leading, *numbered_dims(name, array.ndim - len(leading))), array)
            for name, array in arrays.items()
        }
    )


def groups_of(mcmc: Any) -> dict[str, xr.Dataset]:
    if mcmc.last_state is None:
        raise InputError("This MCMC object has no draws. Call its run() first.")
    samples = mcmc.get_samples(group_by_chain=True)
    if not isinstance(samples, dict):
        raise InputError(
            "This MCMC object ran on a potential function, which has no named sites. Give its "
            "draws as arrays, with the pointwise log-likelihood as log_lik=."
        )
    groups = {"posterior": _dataset(samples).assign_attrs(inference_library="numpyro")}
    energy = mcmc.get_extra_fields(group_by_chain=True).get("potential_energy")
    return groups if energy is None else groups | {"sample_stats": _dataset({"lp": -energy})}


def _with_arguments(model: Any, mcmc: Any) -> Callable[[], Any]:
    """The model with the arguments of the run, unless it has its own."""
    if mcmc is not None and (model is None or model is mcmc):
        model = getattr(mcmc.sampler, "model", None)
    if not callable(model):
        raise InputError("model must be the NumPyro model's function. Give it as model=.")
    if mcmc is not None and _takes(model, *mcmc._args, **mcmc._kwargs):
        return partial(model, *mcmc._args, **mcmc._kwargs)
    if not _takes(model):
        raise InputError(f"The NumPyro model needs its arguments. {_BIND}")
    return model


def _takes(model: Any, /, *arguments: Any, **keywords: Any) -> bool:
    try:
        inspect.signature(model).bind(*arguments, **keywords)
    except TypeError:
        return False
    return True


def _data_among_arguments(model: Any) -> dict[str, Any]:
    """The arrays, by the names of their parameters, so that options can name them."""
    if not isinstance(model, partial):
        return {}
    bound = inspect.signature(model.func).bind_partial(*model.args, **model.keywords).arguments
    return {
        name: value
        for name, value in (bound | model.keywords).items()
        if getattr(value, "ndim", 0) in (1, 2) and not hasattr(value, "columns")
        if name not in DRAW_DIMS and hasattr(value, "__array__")
    }
