"""What every template offers, and the few things that each must supply."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ij.core.design import Floats
from bayes_ij.errors import warn
from bayes_ij.models.backends import choose_backend, compiled
from bayes_ij.models.backends.pymc import WEIGHTS, NutpieSampler, import_pymc
from bayes_ij.models.backends.stan import Program, stan_directory, without_generated_quantities
from bayes_ij.models.columns import Columns, check_order, checked_weights, read_data
from bayes_ij.models.records import Compilable, Draws, Prepared, Sampler, Settings, sampler_seed
from bayes_ij.models.refits import Refit, Selection
from bayes_ij.models.tree import build_tree, check_storable, dataset
from bayes_ij.posterior.quantities import Quantities
from bayes_ij.refit.codec import digest
from bayes_ij.support.threads import thread_count


@dataclass(frozen=True)
class Template(ABC):
    """A model written twice, in Stan and in PyMC. Get one from `template(name)`."""

    name: ClassVar[str]

    @property
    def stan_file(self) -> Path:
        """The Stan program."""
        return stan_directory() / f"{self.name}.stan"

    @property
    @abstractmethod
    def quantities(self) -> dict[str, str]:
        """The quantities of interest, for `ij(trace, quantities=...)`."""

    @abstractmethod
    def simulate(self, *, seed: int = 0) -> Any:
        """Data that `fit` takes, drawn from the model."""

    def pymc_model(self, data: Any, *, weights: ArrayLike | str | None = None) -> Any:
        """The PyMC model, with the data variable `weights` and the deterministic `log_lik`."""
        prepared, unit_weights = self._inputs(data, weights)
        return _PymcProgram(self, prepared, with_log_lik=True).model(unit_weights)

    def fit(
        self,
        data: Any,
        *,
        backend: str | None = None,
        weights: ArrayLike | str | None = None,
        cluster: str | None = None,
        seed: int = 0,
        chains: int = 4,
        draws: int = 1000,
        warmup: int = 1000,
        target_accept: float | None = None,
    ) -> xr.DataTree:
        """Sample the posterior, and return it in ArviZ's groups.

        `data` is a DataFrame, a dict of columns or a path. `backend` is "cmdstanpy", "stanli" or
        "pymc"; by default the first where CmdStan is installed, and otherwise the second.
        `cluster` names a column to store in the fit, for `ij(trace, cluster=...)`.

        `weights`, an array or a column's name, multiply the units' log-likelihoods. The stored
        `log_lik` stays unweighted, so tell `ij` what they mean: `freq_weights="weights"` if they
        count identical units, or `log_lik="weighted/log_lik"` if they are survey weights.
        """
        backend, start = choose_backend(backend), sampler_seed(seed)
        prepared, unit_weights = self._inputs(data, weights, cluster)
        settings = _settings(prepared, chains, draws, warmup, target_accept)
        check_storable(prepared, unit_weights, settings)
        source = self._source(prepared, backend, with_log_lik=True)
        run = compiled(source, digest(source))(unit_weights, start, settings, thread_count())
        if run.divergences:
            warn(run.divergence_warning())
        run = replace(run, draws=self._derive(run.draws, prepared, np.random.default_rng(seed)))
        options = {name: value for name, value in asdict(self).items() if value is not None}
        about = {"template": self.name, **options, "backend": backend, "seed": str(seed)}
        return build_tree(run, prepared, unit_weights, about | asdict(settings))

    def refit(
        self,
        data: Any,
        *,
        backend: str | None = None,
        weights: ArrayLike | str | None = None,
        cluster: ArrayLike | str | None = None,
        var_names: Any = None,
        quantities: Quantities | None = None,
        chains: int = 4,
        draws: int = 1000,
        warmup: int = 1000,
        target_accept: float | None = None,
    ) -> Refit:
        """A `fit(weights, seed)` for `bootstrap` and `jackknife`, with `n_units`.

        It returns the posterior means of `var_names` and `quantities`, by default the template's.
        With `cluster`, a column's name or an array, a unit is a whole cluster. `weights` are
        survey weights, which those of each refit multiply. The priors stay those of all the data.
        """
        name, labels = (cluster, None) if isinstance(cluster, str) else (None, cluster)
        check_order(labels, "cluster", data)
        prepared, base_weights = self._inputs(data, weights, name)
        if f"{name}_log_prior" in prepared.log_prior:
            warn(
                f"The model has an effect for each {name}, and one that is drawn twice keeps a "
                "single effect. For an intercept or a group-level term, these refits give an error "
                "between that for the same groups and that for new ones. Leave cluster out for "
                "the first, and give ij() the clusters' log prior for the second."
            )
        if var_names is None and quantities is None:
            quantities = self.quantities
        source = self._source(prepared, choose_backend(backend), with_log_lik=False)
        return Refit(
            source,
            partial(self._posterior, prepared),
            Selection(var_names, quantities),
            _settings(prepared, chains, draws, warmup, target_accept),
            base_weights,
            cluster=labels if name is None else prepared.constant[name],
            model_digest=digest(source),
            check=partial(self._check_weighted, prepared),
        )

    def _inputs(
        self, data: Any, weights: ArrayLike | str | None, cluster: str | None = None
    ) -> tuple[Prepared, Floats]:
        if isinstance(data, str | os.PathLike):
            data = self._read(Path(data).expanduser())
        check_order(weights, "weights", data)
        if weights is None:
            _warn_of_unused_weights(data)
        named = [name for name in (weights, cluster) if isinstance(name, str)]
        # A copy, since compiled models and refits outlive later changes to the caller's arrays.
        prepared = deepcopy(self._prepare(self._without_columns(data, named)))
        if isinstance(weights, str):
            weights = Columns(data, len(prepared.units)).weights(weights)
        if cluster is not None and cluster not in prepared.constant:
            codes, labels = Columns(data, len(prepared.units)).levels(cluster)
            prepared = replace(prepared, constant={**prepared.constant, cluster: labels[codes]})
        checked = checked_weights(weights, len(prepared.units))
        self._check_weighted(prepared, checked)
        return replace(prepared, data={**prepared.data, **self._priors(prepared, checked)}), checked

    def _source(self, prepared: Prepared, backend: str, with_log_lik: bool) -> Compilable:
        if backend == "pymc":
            return _PymcProgram(self, prepared, with_log_lik)
        code = self.stan_file.read_text("utf-8")
        return Program(
            code if with_log_lik else without_generated_quantities(code), prepared.data, backend
        )

    def _posterior(self, prepared: Prepared, draws: Draws, seed: int) -> xr.Dataset:
        derived = self._derive(draws, prepared, np.random.default_rng(seed))
        return dataset(derived, prepared.dims, prepared.coords)

    def _read(self, path: Path) -> Any:
        """The data at a path, in the form that `_prepare` takes."""
        return read_data(path)

    def _without_columns(self, data: Any, names: list[str]) -> Any:
        """For a template that reads every column: the data less the weights and clusters."""
        return data

    @abstractmethod
    def _prepare(self, data: Any) -> Prepared:
        """Check the data, and turn them into the Stan program's."""

    def _check_weighted(self, prepared: Prepared, weights: Floats) -> None:
        """Refuse weights that leave the model without a posterior."""
        return

    def _priors(self, prepared: Prepared, weights: Floats) -> dict[str, Any]:
        """Further data that scale the priors. Refits keep those of the unweighted data."""
        return {}

    @abstractmethod
    def _pymc_log_lik(self, pm: Any, prepared: Prepared) -> Any:
        """Declare the priors in the open PyMC model, and return each unit's log-likelihood."""

    def _derive(self, draws: Draws, prepared: Prepared, rng: np.random.Generator) -> Draws:
        """The draws, with any variables that are computed from them after sampling."""
        return draws


def _warn_of_unused_weights(data: Any) -> None:
    """Given the same data, the Stan program itself would apply them."""
    if isinstance(data, Mapping) and np.any(np.asarray(data.get("weights", 1), dtype=object) != 1):
        warn(
            "The data hold 'weights', but the fit is unweighted unless you name them. To apply "
            'them, give weights="weights" (--freq-weights weights, or --survey-weights weights).'
        )


def _settings(
    prepared: Prepared, chains: int, draws: int, warmup: int, target_accept: float | None
) -> Settings:
    accept = prepared.target_accept if target_accept is None else target_accept
    return Settings(chains, draws, warmup, accept)


@dataclass(frozen=True)
class _PymcProgram:
    template: Template
    prepared: Prepared
    with_log_lik: bool

    @property
    def fingerprint(self) -> str:
        return digest([self.template.name, self.template, self.prepared.data, self.with_log_lik])

    def model(self, weights: Floats) -> Any:
        pm, unit = import_pymc(), self.prepared.unit_dim
        with pm.Model(coords={**self.prepared.coords, unit: self.prepared.units}) as model:
            log_lik = self.template._pymc_log_lik(pm, self.prepared)
            if self.with_log_lik:
                pm.Deterministic("log_lik", log_lik, dims=unit)
            pm.Potential("weighted_log_lik", (pm.Data(WEIGHTS, weights, dims=unit) * log_lik).sum())
        return model

    def compile(self) -> Sampler:
        return NutpieSampler(self.model(np.ones(len(self.prepared.units))), WEIGHTS)
