"""Sampling a PyMC model with nutpie, which can swap the weights of a compiled model."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_ij.bridges.pymc.graphs import without_c_compiler
from bayes_ij.errors import InputError
from bayes_ij.models.records import Run, Settings
from bayes_ij.support.extras import require

WEIGHTS = "weights"
# nutpie's statistics under ArviZ's names.
_STATISTICS = {
    "logp": "lp",
    "mean_tree_accept": "acceptance_rate",
    "step_size": "step_size",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "diverging": "diverging",
    "energy": "energy",
}


def import_pymc() -> Any:
    return require("pymc", "pymc", "A PyMC model")


class NutpieSampler:
    """`weights_name` is the model's data variable that takes the weights."""

    def __init__(self, model: Any, weights_name: str) -> None:
        self.weights_name = weights_name
        self.names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
        nutpie = require("nutpie", "pymc", "Sampling with PyMC")
        # nutpie compiles the density with Numba, and the rest runs only once.
        with without_c_compiler():
            self.compiled = nutpie.compile_pymc_model(model)

    def __call__(
        self, weights: NDArray[np.float64], seed: int, settings: Settings, cores: int
    ) -> Run:
        import nutpie

        try:
            trace = nutpie.sample(
                self.compiled.with_data(**{self.weights_name: weights}),
                chains=settings.chains,
                draws=settings.draws,
                tune=settings.warmup,
                target_accept=settings.target_accept,
                seed=seed,
                cores=min(cores, settings.chains),
                save_warmup=False,
                progress_bar=False,
            )
        except RuntimeError as error:
            raise InputError(f"PyMC could not sample the model with these data: {error}") from error
        # nutpie answers Ctrl-C with the draws that it has so far.
        if dict(trace.sample_stats.sizes)["draw"] < settings.draws:
            raise KeyboardInterrupt
        return Run(
            {name: trace.posterior[name].values for name in self.names},
            {name: trace.sample_stats[own].values for own, name in _STATISTICS.items()},
        )
