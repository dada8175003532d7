"""Cheap refits of the glmm template: one short chain, started from the full fit's adaptation.

A short chain's Monte Carlo error would inflate the bootstrap's variance. But the two halves of a
chain err almost independently, so their covariance over the resamples is free of it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Ints
from bayes_ij.models.backends.stan import stanli_model
from bayes_ij.models.records import sampler_seed
from bayes_ij.models.refits import DIVERGED, Refit
from bayes_ij.posterior.quantities import quantity_draws
from bayes_ij.refit.codec import digest
from bayes_ij.studies.harness.fits import Problem

# Stan leaves the metric alone in a warm-up this short, and tunes only the step size.
WARMUP = 50
_ADAPTATION_WARMUP = 1000
_PARAMETERS = ("beta_raw", "sigma_raw", "tau", "fraction", "partial", "effect_raw")
_HALF_GAP = "half gap of "


def adaptation(problem: Problem, seed: int) -> dict[str, Any]:
    """The sampler's state after a long warm-up on all the data, as arguments of `sample`."""
    refit = problem.template.refit(problem.data, backend="stanli")
    whole = refit.reweighted(np.ones(refit.n_units))
    model = stanli_model(whole.source, whole.weights)
    fit = model.sample(chains=1, warmup=_ADAPTATION_WARMUP, samples=1, seed=seed, refresh=0)
    last: dict[str, Any] = {name: [] for name in _PARAMETERS}
    last |= {name: fit.draws(name)[0, 0] for name in _PARAMETERS if name in fit.variables}
    return {
        "inits": model.unconstrain(last),
        "inv_metric": fit.inv_metric[0],
        "step_size": float(fit.step_size[0]),
        "effects": _effects_of_rows(whole.source),
    }


def _effects_of_rows(program: Any) -> Ints:
    """(varying coefficient, row): the position of its effect, counted from the last parameter."""
    data = program.data
    of_patterns = np.array(data["effect_of"], dtype=np.intp).reshape(data["C"], data["P"])
    return np.asarray(of_patterns[:, data["pattern"] - 1] - 1 - data["Q"])


@dataclass(frozen=True)
class ShortRefit:
    """`fit(weights, seed)`: the posterior means, and half the gap between the chain's halves."""

    refit: Refit
    quantities: dict[str, str]
    adapted: dict[str, Any]
    draws: int
    target_accept: float

    @property
    def fingerprint(self) -> str:
        return digest([self.refit.fingerprint, WARMUP, self.draws, self.target_accept])

    def __call__(self, weights: Any, seed: int) -> pd.Series:
        task = self.refit.reweighted(weights)
        fit = stanli_model(task.source, task.weights).sample(
            chains=1,
            warmup=WARMUP,
            samples=self.draws,
            delta=self.target_accept,
            seed=sampler_seed(seed),
            refresh=0,
            **self._start(task.source, task.rows),
        )
        posterior = task.posterior({name: fit.draws(name) for name in fit.variables}, seed)
        draws = quantity_draws(posterior, quantities=self.quantities)
        first, second = (half.mean(axis=0) for half in np.split(draws.values, 2))
        found = pd.Series(
            np.append(draws.mean, (first - second) / 2), draws.names.append(_HALF_GAP + draws.names)
        )
        found.attrs["warnings"] = (DIVERGED,) if fit["divergent__"].any() else ()
        return found

    def _start(self, program: Any, rows: Ints) -> dict[str, Any]:
        """Each copy of a group starts as its original ended. An effect with no rows is N(0, 1)."""
        start = {"step_size": self.adapted["step_size"]}
        old, new = self.adapted["effects"], _effects_of_rows(program)
        for name, prior in (("inits", 0.0), ("inv_metric", 1.0)):
            before = self.adapted[name]
            shared = before[: len(before) + old.min(initial=0)]
            start[name] = np.append(shared, np.full(program.data["Q"], prior))
            start[name][new] = before[old[:, rows]]
        return start


def covariances(estimates: pd.DataFrame) -> pd.DataFrame:
    """`bootstrap`, its error and the `refit_noise` that it is free of, by row and column.

    Refits that give no half gaps keep their noise, as the paper's do.
    """
    kept = estimates.dropna()
    names = kept.columns[~kept.columns.str.startswith(_HALF_GAP)]
    centred = (kept[names] - kept[names].mean()).to_numpy() * np.sqrt(len(kept) / (len(kept) - 1))
    gaps = kept.reindex(columns=_HALF_GAP + names, fill_value=0.0).to_numpy()
    rows, columns = np.triu_indices(len(names))
    noise = gaps[:, rows] * gaps[:, columns]
    products = centred[:, rows] * centred[:, columns] - noise
    return pd.DataFrame(
        {
            "bootstrap": products.mean(axis=0),
            "bootstrap_mcse": products.std(axis=0) / np.sqrt(len(kept)),
            "refit_noise": noise.mean(axis=0),
        },
        pd.MultiIndex.from_arrays([names[rows], names[columns]], names=["row", "column"]),
    )
