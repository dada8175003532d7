"""What passes between a template and a sampler."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError
from bayes_ij.support.arguments import whole_number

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
    # The dimension of `log_lik` and `weights`.
    unit_dim: str = "observation"
    # The default for this model and these data.
    target_accept: float = 0.8

    @property
    def units(self) -> pd.Index:
        return pd.RangeIndex(self.data["N"])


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
