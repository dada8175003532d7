"""The `fit(weights, seed)` that templates, PyMC models and Stan programs share."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ij.core.design import Floats, Ints, make_design
from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.models.backends import compiled
from bayes_ij.models.columns import checked_weights
from bayes_ij.models.records import Compilable, Draws, Settings, sampler_seed
from bayes_ij.posterior.mixing import ess_and_r_hat
from bayes_ij.posterior.quantities import Quantities, quantity_draws
from bayes_ij.refit.checkpoint import digest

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
        var_names: Any,
        quantities: Quantities | None,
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
        self.fingerprint: str | None = None
        if not (isinstance(quantities, Mapping) and any(map(callable, quantities.values()))):
            self.fingerprint = digest(
                [model_digest, [var_names, quantities], settings, base_weights, design.unit_of]
            )
        self._source, self._key = source, cache_key or model_digest
        self._posterior, self._settings = posterior, settings
        self._var_names, self._quantities = var_names, quantities
        self._base_weights, self._check, self._new_groups = base_weights, check, new_groups

    def __repr__(self) -> str:
        return f"<fit(weights, seed) for {self.n_units:,} units>"

    def __call__(self, weights: ArrayLike, seed: int) -> pd.Series:
        task = self.reweighted(weights)
        # New groups bring new data, and so a model that no other refit can use.
        sampler = task.source.compile() if self._new_groups else compiled(task.source, self._key)
        # One core each: the executor spreads the refits.
        run = sampler(task.weights, sampler_seed(seed), self._settings, 1)
        posterior = task.posterior(run.draws, seed)
        draws = quantity_draws(posterior, var_names=self._var_names, quantities=self._quantities)
        doubts = [DIVERGED] if run.divergences else []
        if np.any(ess_and_r_hat(draws)[1] > _MAX_R_HAT):
            doubts.append(UNMIXED)
        means = pd.Series(draws.mean, index=draws.names)
        # A warning raised in a worker would be lost, so doubts travel with the estimates.
        means.attrs["warnings"] = tuple(doubts)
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


def one_group(groups: Any, factors: Collection[str], template: str) -> str:
    """The grouping factor whose levels are resampled."""
    names = [groups] if isinstance(groups, str) else groups
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError("groups takes the name of one of the model's grouping columns.")
    if not factors:
        raise InputError(
            f"This {template} model has no group effects that a refit can draw anew. Leave groups "
            "out; cluster= resamples whole clusters."
        )
    if list(names) == ["all"] and "all" not in factors:
        names = list(factors)
    if len(names) != 1:
        raise InputError(
            f"A refit resamples the levels of one factor, so give groups one of {listing(factors)}."
            " Factors nested in it are renewed with it. Check crossed factors one at a time."
        )
    if names[0] not in factors:
        raise unknown_name("grouping factor", names[0], factors)
    return str(names[0])


def nested_levels(group: str, labels: Mapping[str, Any]) -> dict[str, Ints]:
    """Each row's level, for `group` and every factor whose levels each lie within one of its."""
    codes = {name: np.asarray(make_design(len(own), own).unit_of) for name, own in labels.items()}
    return {
        name: own
        for name, own in codes.items()
        if np.unique([own, codes[group]], axis=1).shape[1] == own.max() + 1
    }
