"""A fit as the rest of the package sees it, whatever it was read from."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.io.draws import Draws
from bayes_ij.io.fitted_table import FittedTable
from bayes_ij.io.log_lik.tiling import LogLik
from bayes_ij.io.stored_fit import LP_NAMES, Groups, stored_lp
from bayes_ij.language.names import DRAW_DIMS
from bayes_ij.remarks import Remarks, gathered

if TYPE_CHECKING:
    from bayes_ij.bridges.protocol import Bridge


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
    # Set where the fit is known to have been made with weights.
    weights: FittedWeights | None = None
    table: FittedTable | None = None
    model: "Bridge | None" = None
    # For a fit to a subpopulation: all of the survey's rows, under the index that `table` has.
    whole_table: FittedTable | None = None
    # The posterior variables that a log-likelihood written as a line names; None for any other.
    line_parameters: tuple[str, ...] | None = None
    # What has been said since the fit was opened.
    remarks: Remarks = field(default_factory=gathered)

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
