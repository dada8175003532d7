"""A NumPyro model with its arguments, as pure functions that give the densities of its sites."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from numpyro import distributions, handlers
from numpyro.ops.provenance import eval_provenance

from bayes_ij.bridges.protocol import no_draws, other_shape
from bayes_ij.errors import InputError
from bayes_ij.io.draws import Draws
from bayes_ij.io.log_lik.observations import Named
from bayes_ij.io.storage.lazy import lazy_variable
from bayes_ij.language.names import numbered_dims
from bayes_ij.support.boxes import Box, shape_of

Values = Mapping[str, Any]

# Before a site's name, it asks for the terms without their scale.
UNSCALED = "unscaled/"
_UNOBSERVED = (
    "If the site is observed, give the model its outcome. If it was enumerated, sum it out in the "
    "model, as with MixtureSameFamily."
)

_VALUES_PER_CALL, _MAX_POINTS_PER_CALL = 2**20, 128
# Narrower runs are widened to this, since each width is compiled.
_NARROWEST = 1024


@dataclass(frozen=True)
class Site:
    """A sample or a deterministic statement."""

    name: str
    # "latent", "observed" or "derived"; or "factor", for a density of no fixed data.
    role: str
    # The shape of its log density.
    terms: tuple[int, ...]
    # The plate along each dimension of its value, where it has one.
    plates: tuple[str | None, ...]
    # The other latent sites that enter it.
    parents: frozenset[str]
    is_scaled: bool = False
    is_masked: bool = False
    # Where the fixed mask of an observed site or a factor is true, if it is false anywhere.
    cells: NDArray[np.bool_] | None = None
    is_discrete: bool = False
    distribution: str = ""


def log_density(site: Values, scaled: bool = True, elementwise: bool = False) -> Any:
    """With its mask and its scale. `elementwise` undoes to_event()."""
    fn, value = site["fn"], site["value"]
    inner = fn
    while elementwise and isinstance(inner, _WRAPPERS):
        inner = inner.base_dist
    is_open = inner is not fn and not _masks(fn) and site["scale"] is None
    terms = (inner if is_open else fn).log_prob(value)
    return terms * site["scale"] if scaled and site["scale"] is not None else terms


_WRAPPERS = (distributions.Independent, distributions.ExpandedDistribution)


def _masks(fn: Any) -> list[Any]:
    found = []
    while isinstance(fn, (distributions.MaskedDistribution, distributions.ExpandedDistribution)):
        if isinstance(fn, distributions.MaskedDistribution):
            found.append(fn._mask)
        fn = fn.base_dist
    return found


def _mask_of(site: Values) -> Any:
    """True where a term counts."""
    mask = jax.numpy.ones(jax.numpy.shape(log_density(site)), bool)
    for each in _masks(site["fn"]):
        mask &= each
    return mask


def _plates(site: Values, shape: tuple[int, ...], n_batch: int) -> tuple[str | None, ...]:
    names: list[str | None] = [None] * len(shape)
    for frame in site.get("cond_indep_stack", ()):
        axis = n_batch + frame.dim if frame.dim is not None else -1
        if 0 <= axis < len(shape) and shape[axis] == frame.size:
            names[axis] = frame.name
    return tuple(names)


@dataclass
class Program:
    """It keeps the user's precision: JAX mixes up arrays that it has seen in another."""

    model: Callable[[], Any]
    # One draw of everything in the posterior.
    example: Values

    def seeded(self) -> Any:
        return handlers.seed(self.model, 0)

    def trace(self, values: Values) -> Values:
        def value_of(site: Values) -> Any:
            is_free = site["type"] == "sample" and not site["is_observed"]
            return values.get(site["name"]) if is_free else None

        substituted = handlers.substitute(self.seeded(), substitute_fn=value_of)
        return handlers.trace(substituted).get_trace()

    @cached_property
    def sites(self) -> dict[str, Site]:
        traced: dict[str, Any] = {}

        def outputs(**values: Any) -> dict[str, Any]:
            found: dict[str, tuple[Any, ...]] = {}
            for name, site in self.trace(values).items():
                _refuse_subsample(site)
                if site["type"] == "sample":
                    found[name] = log_density(site), site["value"], _mask_of(site)
                elif site["type"] == "deterministic":
                    found[name] = (site["value"],) * 2
                # Only shapes and settings are read from it later.
                traced[name] = site, [np.shape(each) for each in found.get(name, ())]
            return found

        used = eval_provenance(outputs, **self.example)
        return {name: self._site(used[name], *traced[name]) for name in traced if name in used}

    def _site(self, used: tuple[frozenset[str], ...], site: Values, shapes: list[Any]) -> Site:
        name, terms, shape = site["name"], shapes[0], shapes[1]
        if site["type"] == "deterministic":
            return Site(name, "derived", (), _plates(site, shape, len(shape)), used[0])
        fn, role = site["fn"], "observed"
        if not site["is_observed"]:
            role = "latent"
            if name not in self.example:
                raise InputError(f"{no_draws(name)} {_UNOBSERVED}")
            if np.broadcast_shapes(shape, fn.shape()) != shape:
                raise other_shape(name, shape, fn.shape())
        elif site["infer"].get("is_auxiliary") or (used[1] and self._value_moves(name)):
            role = "factor"
        inner = fn
        while isinstance(inner, (*_WRAPPERS, distributions.MaskedDistribution)):
            inner = inner.base_dist
        # A mask that moves with the parameters is a part of the density.
        is_masked = bool(_masks(fn)) and not used[2]
        return Site(
            name,
            role,
            terms,
            _plates(site, shape if role == "latent" else terms, len(terms)),
            used[0] - {name},
            is_scaled=site["scale"] is not None,
            is_masked=is_masked,
            cells=self._cells(name) if is_masked and role != "latent" else None,
            is_discrete=np.asarray(self.example.get(name, 0.0)).dtype.kind != "f",
            distribution=type(inner).__name__,
        )

    def _cells(self, name: str) -> NDArray[np.bool_] | None:
        mask = self.at_example(lambda trace: _mask_of(trace[name]))
        return None if mask.all() else mask

    def _value_moves(self, name: str) -> bool:
        """Inside a scan, fixed data too seem to depend on the parameters."""
        value = jax.jit(lambda values: self.trace(values)[name]["value"])
        moved = {n: 0.9 * v + 0.01 if v.dtype.kind == "f" else v for n, v in self.example.items()}
        return not np.array_equal(value(dict(self.example)), value(moved), equal_nan=True)

    def named(self, role: str) -> list[str]:
        return [name for name, site in self.sites.items() if site.role == role]

    def terms(self, trace: Values, name: str) -> Any:
        """As the fit's log-likelihood has them: masked cells are no observations."""
        site = self.sites[name.removeprefix(UNSCALED)]
        if site.role == "derived":
            return trace[name]["value"]
        terms = log_density(trace[site.name], scaled=name == site.name)
        return terms if site.cells is None else terms[site.cells]

    def at_example(self, function: Callable[[Values], Any]) -> Any:
        """A function of the trace."""
        found = jax.jit(lambda values: function(self.trace(values)))(dict(self.example))
        return jax.tree.map(np.asarray, found)

    def at_each(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Compiles a function of one point, and of any fixed arguments, for arrays of points."""
        largest = max(prod(site.terms) for site in self.sites.values())
        size = int(np.clip(_VALUES_PER_CALL // max(largest, 1), 1, _MAX_POINTS_PER_CALL))
        compiled = jax.jit(lambda points, *fixed: jax.vmap(lambda p: function(p, *fixed))(points))

        def evaluate(points: Any, *fixed: Any) -> Any:
            count, found = len(jax.tree.leaves(points)[0]), None
            for first in range(0, count, size):
                # The last call is filled up, since another size would be compiled again.
                rows = np.minimum(np.arange(first, first + size), count - 1)
                part = compiled(jax.tree.map(lambda a, at=rows: a[at], points), *fixed)
                leaves, tree = jax.tree.flatten(part)
                found = found or [np.empty((count, *each.shape[1:]), each.dtype) for each in leaves]
                for whole, leaf in zip(found, leaves, strict=True):
                    whole[first : first + size] = np.asarray(leaf)[: count - first]
            return jax.tree.unflatten(tree, found or [])

        return evaluate


def _refuse_subsample(site: Values) -> None:
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise InputError(
            f"The plate {site['name']} has a subsample_size, so its log-likelihood is of other "
            "rows each time. Write the model for all rows, and sample it with NUTS."
        )


def site_variable(
    program: Program, name: str, values: Mapping[str, NDArray[Any]], draws: Draws
) -> Named:
    """`values` are the (*draws, ...) arrays of the latent sites."""
    site = program.sites[name.removeprefix(UNSCALED)]
    numbered = numbered_dims(site.name, len(site.terms))
    dims = [plate or other for plate, other in zip(site.plates, numbered, strict=False)]
    shape, observed = site.terms, None
    if site.cells is not None:
        observed = xr.DataArray(site.cells, dims=dims)
        dims, shape = [f"{site.name}_observed_dim_0"], (int(site.cells.sum()),)
    length = shape[0] if shape else 1

    def run(point: Mapping[str, Any], start: int, width: NDArray[Any]) -> Any:
        terms = jax.numpy.atleast_1d(program.terms(program.trace(point), name))
        # XLA moves the slice inward where it can, so that other observations are not computed.
        return jax.lax.dynamic_slice_in_dim(terms, start, len(width))

    evaluate = program.at_each(run)

    def read(box: Box) -> NDArray[Any]:
        rows, (side, *rest) = box[: len(draws.dims)], box[len(draws.dims) :] or (slice(0, 1),)
        width = min(_NARROWEST * -(-(side.stop - side.start) // _NARROWEST), length)
        start, count = min(side.start, length - width), prod(shape_of(rows))
        points = {n: a[rows].reshape(count, *a.shape[len(rows) :]) for n, a in values.items()}
        terms = evaluate(points, start, np.empty((width, 0)))
        chosen = terms[(slice(None), slice(side.start - start, side.stop - start), *rest)]
        return np.asarray(chosen.reshape(shape_of(box)))

    variable = lazy_variable(name, (*draws.dims, *dims), (*draws.shape, *shape), float, read)
    array = xr.DataArray(variable)
    return Named(f"model/{name}", array, draws, np.arange(draws.size), observed=observed)
