"""The `fit(weights, seed)` that templates, PyMC models and Stan programs share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ij.core.design import Floats, Ints, make_design
from bayes_ij.models.backends import compiled
from bayes_ij.models.columns import checked_weights
from bayes_ij.models.records import Compilable, Draws, Settings, sampler_seed
from bayes_ij.posterior.mixing import ess_and_r_hat
from bayes_ij.posterior.quantities import Quantities, quantity_draws
from bayes_ij.refit.codec import digest

# Among hundreds of short refits, some pass 1.01 by chance alone.
_MAX_R_HAT = 1.1
DIVERGED = (
    "The sampler had divergent transitions, so it may have missed part of the posterior. Raise "
    "target_accept towards 1."
)
UNMIXED = (
    f"The chains disagree (R-hat above {_MAX_R_HAT}), so the estimates are unreliable. Take more "
    "warmup and draws."
)


@dataclass(frozen=True)
class Selection:
    """Which posterior means a refit returns, as `ij` selects them."""

    var_names: Any
    quantities: Quantities | None

    @property
    def holds_functions(self) -> bool:
        return isinstance(self.quantities, Mapping) and any(map(callable, self.quantities.values()))


@dataclass(frozen=True)
class Reweighted:
    """What one refit samples: a model with its data, and the weights of its rows."""

    source: Compilable
    weights: Floats
    posterior: Callable[[Draws, int], xr.Dataset]
    # The original row behind each of its rows.
    rows: Ints


class Refit:
    """`fit(weights, seed)`: posterior means, labelled like the rows of `ij`.

    `n_units` is the length of `weights`, and `units` holds their labels. It can be pickled, and
    compiles its model once in each process.
    """

    def __init__(
        self,
        source: Compilable,
        posterior: Callable[[Draws, int], xr.Dataset],
        selection: Selection,
        settings: Settings,
        base_weights: Floats,
        *,
        cluster: ArrayLike | None,
        model_digest: str,
        cache_key: str | None = None,
        check: Callable[[Floats], None] | None = None,
        new_groups: Callable[[Floats], Reweighted] | None = None,
    ) -> None:
        design = make_design(len(base_weights), cluster)
        self.units: pd.Index = design.labels
        self.n_units: int = len(design.labels)
        self.unit_of_row: Ints | None = design.unit_of
        # No digest sees into a function. Without a fingerprint, a checkpoint is checked by refits.
        self.fingerprint: str | None = (
            None
            if selection.holds_functions
            else digest([model_digest, selection, settings, base_weights, design.unit_of])
        )
        self._source, self._key = source, cache_key or model_digest
        self._posterior, self._selection, self._settings = posterior, selection, settings
        self._base_weights, self._check, self._new_groups = base_weights, check, new_groups

    def __repr__(self) -> str:
        return f"<fit(weights, seed) for {self.n_units:,} units>"

    def __call__(self, weights: ArrayLike, seed: int) -> pd.Series:
        task = self.reweighted(weights)
        # New groups bring new data, and so a model that no other refit can use.
        sampler = task.source.compile() if self._new_groups else compiled(task.source, self._key)
        # One core each: the executor spreads the refits.
        run = sampler(task.weights, sampler_seed(seed), self._settings, 1)
        draws = quantity_draws(
            task.posterior(run.draws, seed),
            var_names=self._selection.var_names,
            quantities=self._selection.quantities,
        )
        unmixed = np.any(ess_and_r_hat(draws)[1] > _MAX_R_HAT)
        means = pd.Series(draws.mean, index=draws.names)
        # A warning raised in a worker would be lost, so doubts travel with the estimates.
        means.attrs["warnings"] = (DIVERGED,) * (run.divergences > 0) + (UNMIXED,) * bool(unmixed)
        return means

    def reweighted(self, weights: ArrayLike) -> Reweighted:
        """Private to the package: what a call with these weights would sample."""
        resampled = checked_weights(weights, self.n_units)
        if self.unit_of_row is not None:
            resampled = resampled[self.unit_of_row]
        combined = checked_weights(resampled * self._base_weights, len(resampled))
        if self._check is not None:
            self._check(combined)
        if self._new_groups is not None:
            return self._new_groups(resampled)
        return Reweighted(self._source, combined, self._posterior, np.arange(len(combined)))
