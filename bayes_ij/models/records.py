"""What passes between a template and a sampler, and the labelled DataTree that is made of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from bayes_ij.core.design import Floats, Ints
from bayes_ij.errors import InputError, listing
from bayes_ij.language.names import DRAW_DIMS
from bayes_ij.support.arguments import whole_number
from bayes_ij.support.limits import MAX_VALUES_IN_MEMORY, check_limit

# Variables with the axes (chain, draw, ...).
Draws = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Prepared:
    """A data set that suits its template, and the labels of what will be sampled."""

    # The Stan program's data, without `weights`. `N` counts the units, and indices count from 1.
    data: Mapping[str, Any]
    # The variables of the posterior group, each with its dimensions after (chain, draw).
    dims: Mapping[str, tuple[str, ...]]
    coords: Mapping[str, ArrayLike] = field(default_factory=dict)
    # The same for the log_prior group.
    log_prior: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # Columns with one value for each unit, for the groups observed_data and constant_data.
    observed: Mapping[str, ArrayLike] = field(default_factory=dict)
    constant: Mapping[str, ArrayLike] = field(default_factory=dict)
    # The columns of `constant` whose levels have effects, each with the dimension of its levels.
    factors: Mapping[str, str] = field(default_factory=dict)
    # For `regrouped`, the names in `data` of what has one value for each unit, and of each
    # factor's number of levels.
    by_unit: tuple[str, ...] = ()
    sizes: Mapping[str, str] = field(default_factory=dict)
    # The dimension of `log_lik` and `weights`.
    unit_dim: str = "observation"
    # The default for this model and these data.
    target_accept: float = 0.8

    @property
    def units(self) -> pd.Index:
        return pd.RangeIndex(self.data["N"])

    def regrouped(self, rows: Ints, levels: Mapping[str, Ints]) -> "Prepared":
        """With the data of `rows`, and these levels of some factors, counted from 0."""
        taken = {name: self.data[name][rows] for name in self.by_unit}
        for name, own in levels.items():
            taken |= {name: own + 1, self.sizes[name]: int(own.max()) + 1}
        return replace(self, data={**self.data, **taken, "N": len(rows)})

    def derived(self, draws: Draws) -> Draws:
        """The draws, with any variables that are computed from them after sampling."""
        return draws

    def posterior(self, draws: Draws, seed: int) -> xr.Dataset:
        return dataset(self.derived(draws), self.dims, self.coords)


@dataclass(frozen=True)
class Settings:
    """How long and how carefully to sample."""

    chains: int
    draws: int
    warmup: int
    target_accept: float

    def __post_init__(self) -> None:
        for name in ("chains", "draws", "warmup"):
            whole_number(name, getattr(self, name), 1)
        if not 0 < self.target_accept < 1:
            raise InputError(
                f"target_accept is {self.target_accept!r}. Give a number between 0 and 1."
            )


@dataclass(frozen=True)
class Run:
    """The draws of one sampler run, and its statistics under ArviZ's names."""

    draws: Draws
    stats: Draws

    @property
    def divergences(self) -> int:
        return int(self.stats["diverging"].sum())


# A compiled model with its data. It takes weights, a seed, settings, and how many chains may run
# at once.
Sampler = Callable[[Floats, int, Settings, int], Run]


class Compilable(Protocol):
    """A model that can be pickled, and compiled wherever it arrives."""

    def compile(self) -> Sampler: ...


def sampler_seed(seed: int) -> int:
    """Any seed, as one of the 31-bit numbers that every sampler takes."""
    return int(np.random.SeedSequence(whole_number("seed", seed, 0)).generate_state(1)[0] >> 1)


def dataset(
    draws: Draws, dims: Mapping[str, tuple[str, ...]], coords: Mapping[str, Any]
) -> xr.Dataset:
    """The variables named in `dims`. A dimension without labels is numbered from 0."""
    data = xr.Dataset({name: ((*DRAW_DIMS, *own), draws[name]) for name, own in dims.items()})
    return data.assign_coords(
        {dim: _labels(coords.get(str(dim), np.arange(size))) for dim, size in data.sizes.items()}
    )


def own_posterior(
    named: Mapping[str, Sequence[str | None]], coords: Mapping[str, Any], draws: Draws, seed: int
) -> xr.Dataset:
    """All the draws of a user's model. Dimensions that it does not name get ArviZ's names."""
    dims = {}
    for name, values in draws.items():
        given = named.get(name) or [None] * (values.ndim - 2)
        dims[name] = tuple(own or f"{name}_dim_{axis}" for axis, own in enumerate(given))
    return dataset(draws, dims, coords)


def _labels(values: Any) -> NDArray[Any]:
    """A plain array, since NetCDF cannot store pandas' own types."""
    plain = np.asarray(pd.Index(values, tupleize_cols=False))
    return np.array([str(label) for label in plain]) if plain.dtype == object else plain


def check_storable(prepared: Prepared, weights: Floats, settings: Settings) -> None:
    """Refuse, before sampling, a fit that memory or NetCDF could not hold."""
    check_limit(
        "Draws times units",
        int(settings.chains) * int(settings.draws) * len(weights),
        MAX_VALUES_IN_MEMORY,
        "Take fewer draws, or merge identical rows and give their counts as weights.",
    )
    taken = {prepared.unit_dim, *(["weights"] if (weights != 1).any() else [])}
    clashes = [name for name in prepared.constant if name in taken or "/" in name]
    if clashes:
        raise InputError(
            f"A fit cannot store a column named {listing(clashes)}: the name is taken, or holds a "
            "slash. Rename the column."
        )


def build_tree(
    run: Run, prepared: Prepared, weights: Floats, attrs: Mapping[str, Any]
) -> xr.DataTree:
    draws = prepared.derived(run.draws)
    if "log_lik" not in draws:
        raise InputError(
            "The sampler returned no log_lik, and the IJ needs one. stanli drops all generated "
            "quantities when they use a function that it lacks: try another backend."
        )
    broken = ~np.isfinite(draws["log_lik"]).all(axis=(0, 1))
    if broken.any():
        raise InputError(
            "log_lik is not finite in some draws, so the IJ cannot use this fit. Look for extreme "
            f"values in these units, counted from 0: {listing(prepared.units[broken])}."
        )
    unit = prepared.unit_dim
    pointwise = {"log_lik": (unit,)}

    def columns(named: Mapping[str, Any]) -> xr.Dataset:
        variables = {name: (unit, _labels(values)) for name, values in named.items()}
        return xr.Dataset(variables, {unit: _labels(prepared.units)})

    groups = {
        "posterior": dataset(draws, prepared.dims, prepared.coords).assign_attrs(attrs),
        "log_likelihood": dataset(draws, pointwise, {}),
        "log_prior": dataset(draws, prepared.log_prior, prepared.coords),
        "sample_stats": dataset(run.stats, dict.fromkeys(run.stats, ()), {}),
        "observed_data": columns(prepared.observed),
        "constant_data": columns(prepared.constant),
    }
    if (weights != 1).any():
        groups["constant_data"]["weights"] = (unit, weights, {"role": "unit_weights"})
        groups["weighted"] = dataset({"log_lik": draws["log_lik"] * weights}, pointwise, {})
    return xr.DataTree.from_dict({name: data for name, data in groups.items() if data.data_vars})
