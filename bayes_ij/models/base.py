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

from bayes_ij.core.design import Floats, Ints
from bayes_ij.errors import InputError, counted, warn
from bayes_ij.models.backends import (
    WEIGHTS,
    NutpieSampler,
    Program,
    choose_backend,
    compiled,
    import_pymc,
    stan_directory,
    without_generated_quantities,
)
from bayes_ij.models.columns import Columns, check_order, checked_weights, read_data
from bayes_ij.models.records import (
    Compilable,
    Prepared,
    Sampler,
    Settings,
    build_tree,
    check_storable,
    sampler_seed,
)
from bayes_ij.models.refits import Refit, Reweighted, nested_levels, one_group
from bayes_ij.posterior.quantities import Quantities
from bayes_ij.refit.checkpoint import digest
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
        """Data that `fit` takes, drawn from the model.

        Parameters
        ----------
        seed
            Sets the data. Each template has further arguments for their size.

        Returns
        -------
        pandas.DataFrame or dict

        Examples
        --------
        >>> import bayes_ij as bij
        >>> list(bij.models.template("glmm").simulate(seed=1))
        ['y', 'x', 'group']
        """

    def pymc_model(self, data: Any, *, weights: ArrayLike | str | None = None) -> Any:
        """The PyMC model, with the data variable `weights` and the deterministic `log_lik`.

        Parameters
        ----------
        data, weights
            As for `fit`.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> import bayes_ij as bij
        >>> model = bij.models.template("poisson_re")
        >>> [variable.name for variable in model.pymc_model(model.simulate(20)).free_RVs]
        ['gamma', 'lambda']
        """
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
        """Sample the posterior.

        Parameters
        ----------
        data
            A DataFrame, a dict of columns, or the path of a table or of Stan JSON.
        backend
            "cmdstanpy", "stanli" or "pymc". By default the first where CmdStan is installed, and
            otherwise the second.
        weights
            An array or a column's name. They multiply the units' log-likelihoods. The stored
            `log_lik` stays unweighted, so tell `ij` what they mean: ``freq_weights="weights"`` if
            they count identical units, or ``log_lik="weighted/log_lik"`` for survey weights.
        cluster
            A column to store in the fit, for ``ij(trace, cluster=...)``.
        seed, chains, draws, warmup, target_accept
            The sampler's settings. `draws` and `warmup` are for each chain.

        Returns
        -------
        xarray.DataTree
            The fit in ArviZ's groups, with its pointwise log-likelihood.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> model = bij.models.template("glmm", formula="y ~ x")
        >>> trace = model.fit(model.simulate(50), chains=2, draws=200, warmup=200)
        >>> trace["log_likelihood"]["log_lik"].shape
        (2, 200, 50)
        """
        backend, start = choose_backend(backend), sampler_seed(seed)
        prepared, unit_weights = self._inputs(data, weights, cluster)
        settings = _settings(prepared, chains, draws, warmup, target_accept)
        check_storable(prepared, unit_weights, settings)
        source = self._source(prepared, backend, with_log_lik=True)
        run = compiled(source, digest(source))(unit_weights, start, settings, thread_count())
        if run.divergences:
            warn(
                f"{run.divergences:,} of {counted(run.stats['diverging'].size, 'draw')} followed a "
                "divergent transition, so the sampler may have missed part of the posterior. Raise "
                "target_accept towards 1."
            )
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
        groups: str | None = None,
        var_names: Any = None,
        quantities: Quantities | None = None,
        chains: int = 4,
        draws: int = 1000,
        warmup: int = 1000,
        target_accept: float | None = None,
    ) -> Refit:
        """A fit function for `bootstrap` and `jackknife`. The priors stay those of all the data.

        Parameters
        ----------
        data, backend, chains, draws, warmup, target_accept
            As for `fit`.
        weights
            Survey weights, which those of each refit multiply.
        cluster
            A column's name or an array. A unit is then a whole cluster.
        groups
            One of the model's grouping columns, to check ``ij(trace, groups=...)``. A unit is then
            a group, and each copy of it has new effects, as have the factors nested in it. The
            backend "pymc" compiles the model again for each such refit.
        var_names, quantities
            As for `ij`. By default, the template's quantities.

        Returns
        -------
        callable
            ``fit(weights, seed)``, which returns posterior means and has `n_units` and `units`.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> model = bij.models.template("poisson_re")
        >>> data = model.simulate(60, n_groups=6)
        >>> fit = model.refit(data, groups="group", chains=1, draws=200, warmup=200)
        >>> bij.bootstrap(fit, fit.n_units, n_resamples=5).estimates.shape
        (5, 1)
        """
        if groups is not None and cluster is not None:
            raise InputError("Give groups or cluster, not both: the groups are the units.")
        name, labels = (cluster, None) if isinstance(cluster, str) else (None, cluster)
        check_order(labels, "cluster", data)
        prepared, base_weights = self._inputs(data, weights, name)
        if name in prepared.factors or f"{name}_log_prior" in prepared.log_prior:
            warn(
                f"The model has an effect for each {name}, and one that is drawn twice keeps a "
                "single effect. For an intercept or a group-level term, these refits give an error "
                "between that for the same groups and that for new ones. Leave cluster out for "
                f"the first, and give {'refit' if name in prepared.factors else 'ij'}() "
                f"groups={name!r} for the second."
            )
        if var_names is None and quantities is None:
            quantities = self.quantities
        backend = choose_backend(backend)
        source = self._source(prepared, backend, with_log_lik=False)
        model_digest, new_groups = digest(source), None
        if groups is not None:
            name = one_group(groups, prepared.factors, self.name)
            levels = nested_levels(name, {key: prepared.constant[key] for key in prepared.factors})
            new_groups = partial(self._with_new_groups, prepared, backend, levels, base_weights)
            model_digest = digest([model_digest, "new groups", levels])
        return Refit(
            source,
            prepared.posterior,
            var_names,
            quantities,
            _settings(prepared, chains, draws, warmup, target_accept),
            base_weights,
            cluster=labels if name is None else prepared.constant[name],
            model_digest=model_digest,
            check=partial(self._check_weighted, prepared),
            new_groups=new_groups,
        )

    def _with_new_groups(
        self,
        prepared: Prepared,
        backend: str,
        old_levels: Mapping[str, Ints],
        base_weights: Floats,
        copies: Floats,
    ) -> Reweighted:
        """What is sampled if each row's group is drawn `copies` times, each copy as a new one."""
        if (copies != np.round(copies)).any():
            raise InputError(
                "Under new groups a weight counts copies of a group, so it must be a whole number."
            )
        counts = copies.astype(np.intp)
        rows = np.repeat(np.arange(len(counts)), counts)
        copy = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        levels = {
            name: np.unique(own[rows] * counts.max() + copy, return_inverse=True)[1]
            for name, own in old_levels.items()
        }
        new = prepared.regrouped(rows, levels)
        renewed = {prepared.factors[name]: np.unique(own) for name, own in levels.items()}
        # The effects of new groups are not those of the old, so they cannot be asked for.
        dims = {name: own for name, own in new.dims.items() if renewed.keys().isdisjoint(own)}
        new = replace(new, dims=dims, coords={**new.coords, **renewed})
        source = self._source(new, backend, with_log_lik=False)
        return Reweighted(source, base_weights[rows], new.posterior, rows)

    def _inputs(
        self, data: Any, weights: ArrayLike | str | None, cluster: str | None = None
    ) -> tuple[Prepared, Floats]:
        if isinstance(data, str | os.PathLike):
            data = self._read(Path(data).expanduser())
        check_order(weights, "weights", data)
        # Given the same data, the Stan program itself would apply these.
        held = data.get("weights", 1) if isinstance(data, Mapping) else 1
        if weights is None and np.any(np.asarray(held, dtype=object) != 1):
            warn(
                "The data hold 'weights', but the fit is unweighted unless you name them. To apply "
                'them, give weights="weights" (--freq-weights weights, or --survey-weights '
                "weights)."
            )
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
            log_lik = self.template._pymc_log_lik(pm, self.prepared)  # noqa: SLF001
            if self.with_log_lik:
                pm.Deterministic("log_lik", log_lik, dims=unit)
            pm.Potential("weighted_log_lik", (pm.Data(WEIGHTS, weights, dims=unit) * log_lik).sum())
        return model

    def compile(self) -> Sampler:
        return NutpieSampler(self.model(np.ones(len(self.prepared.units))), WEIGHTS)
