"""A fit as the rest of the package sees it, whatever it was read from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.io.draws import Draws
from bayes_ij.io.fitted_table import FittedTable
from bayes_ij.io.stored_fit import LP_NAMES, Groups, stored_lp
from bayes_ij.language.names import DRAW_DIMS
from bayes_ij.support.threads import threaded_map

if TYPE_CHECKING:
    from bayes_ij.bridges.protocol import Bridge

T = TypeVar("T")
Tile = NDArray[np.floating[Any]]


@dataclass(frozen=True)
class FittedWeights:
    """The weights that a fit was made with, and the names under which it stores them."""

    name: str
    weighted_log_lik: str
    # Whether the log-likelihood that was chosen is the weighted one.
    applied: bool


def fitted_weights(groups: Groups, chosen: str) -> FittedWeights | None:
    """A template fitted with weights stores its log-likelihood both with and without them."""
    weighted = "weighted/log_lik"
    if "weighted" not in groups or chosen not in (weighted, "log_likelihood/log_lik"):
        return None
    data = groups.get("constant_data", xr.Dataset())
    if "weights" not in data or data["weights"].attrs.get("role") != "unit_weights":
        return None
    return FittedWeights("weights", weighted, chosen == weighted)


@dataclass(frozen=True)
class ObservedData:
    """What a model knows of the data of one observed variable."""

    shape: tuple[int, ...] | None
    # Whether it is the observed part of an imputed variable, and if known, which cells of that.
    is_part: bool = False
    cells: xr.DataArray | None = None


class Observations:
    """The columns of a log-likelihood, without their values."""

    # For the output, as in "log_likelihood/y".
    name: str
    # One label for each observation.
    labels: pd.Index
    # The dimensions that index observations, with their sizes, in the order of flattening.
    dims: Mapping[str, int]
    # For each stacked variable, an array without values that has the dimensions and the
    # coordinates of its observations. Its attribute `summed` lists the other dimensions.
    layouts: Sequence[xr.DataArray] = ()
    # Where the order of several variables decides that of the observations and is not the user's:
    # whose it is, and how to name it.
    guessed_order: str | None = None
    # Where missing rows were imputed and so are no observations: one entry for each row.
    all_rows: "Observations | None" = None
    is_observed: NDArray[np.bool_] | None = None


class LogLik(Observations, ABC):
    """A (draw, observation) log-likelihood that is read in tiles of consecutive observations.

    Its rows are the fit's kept draws, chain after chain. It can be read any number of times.
    """

    # What the user should know of its variables, and doubts about them.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    # The names of its variables, without their groups.
    variable_names: list[str]

    @abstractmethod
    def arranged(self, values: Sequence[NDArray[Any]]) -> Any:
        """Other (row, ...) values of its variables as (row, observation), or None if unlike."""

    @abstractmethod
    def for_many_quantities(self) -> "LogLik":
        """The same, cut for work whose cost and memory for each tile are large at any width."""

    @abstractmethod
    def tiles(self) -> Sequence[slice]:
        """Consecutive runs of observations that cover them all, and are cheap to read."""

    @abstractmethod
    def read(self, tile: slice) -> Tile:
        """One tile, (draw, observation). It may be a view of the user's array: do not write."""

    def map(self, tasks: Sequence[tuple[slice, Callable[[Tile], T]]]) -> Iterator[T]:
        """Run each task on its tile, in parallel, and yield the results in order.

        Tasks can be pickled, so a distributed log-likelihood may run them where its data are.
        """
        return threaded_map(lambda pair: pair[1](self.read(pair[0])), tasks)


@dataclass(frozen=True)
class Fit:
    """Posterior draws, each paired with its own row of the log-likelihood."""

    # Variables with the dimensions (chain, draw, ...), perhaps not yet loaded. The
    # log-likelihood is not among them.
    posterior: xr.Dataset
    # (chain, draw): False where a shorter chain is padded.
    kept: NDArray[np.bool_]
    log_lik: LogLik
    # The posterior's draws as they were stored, to pair other arrays with.
    draws: Draws
    # The fit's other groups, such as constant_data and log_prior, perhaps not yet loaded.
    groups: Groups = field(default_factory=dict)
    # The files and folders that were read, which no output may overwrite.
    paths: tuple[Path, ...] = ()
    # Choices made while reading that the user should know of.
    notes: tuple[str, ...] = ()
    # Doubts that arose while reading. The caller issues them as IJWarnings.
    warnings: tuple[str, ...] = ()
    # Set where the fit is known to have been made with weights.
    weights: FittedWeights | None = None
    table: FittedTable | None = None
    model: "Bridge | None" = None
    # For a fit to a subpopulation: all of the survey's rows, under the index that `table` has.
    whole_table: FittedTable | None = None
    # The posterior variables that a log-likelihood written as a line names; None for any other.
    line_parameters: tuple[str, ...] | None = None
    # Signs that the log-likelihood or a log prior is not the fitted one, for the flag mismatch.
    faults: tuple[str, ...] = ()
    # Doubts that arise later, as `observation_values` matches values to the observations.
    matching_doubts: list[str] = field(default_factory=list)

    def kept_rows(self, values: NDArray[Any]) -> NDArray[Any]:
        """(chain, draw, ...) values as (kept draw, ...). It may be a view: do not write."""
        return values.reshape(-1, *values.shape[2:]) if self.kept.all() else values[self.kept]

    @cached_property
    def lp(self) -> NDArray[np.float64] | None:
        """The sampler's own log density at each kept draw, up to its sign and a constant."""
        inside = [self.posterior[name] for name in LP_NAMES if name in self.posterior]
        if inside and inside[0].dims == DRAW_DIMS:
            kept = np.asarray(inside[0].values[self.kept], dtype=np.float64)
        elif (stored := stored_lp(self.groups, self.draws)) is not None:
            kept = stored[self.draws.grid[self.kept]]
        else:
            return None
        return kept if np.isfinite(kept).all() and np.ptp(kept) > 0 else None
