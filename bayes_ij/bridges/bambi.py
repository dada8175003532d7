"""A Bambi model as a `Bridge`. It holds a PyMC model, but does not keep that model's draws."""

import copy
from collections import ChainMap
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.bridges.factor import FACTOR_SUFFIX, Factor, Membership, columns_of, normal_effects
from bayes_ij.bridges.protocol import Bridge, Effect, Space, another_model, sampled
from bayes_ij.bridges.pymc.bridge import PymcBridge
from bayes_ij.bridges.pymc.checks import check_model
from bayes_ij.bridges.pymc.factors import log_prior_of
from bayes_ij.bridges.pymc.graphs import upstream
from bayes_ij.bridges.pymc.space import space_of
from bayes_ij.core.design import Floats, as_run
from bayes_ij.errors import InputError, counted, unknown_name
from bayes_ij.io.draws import Draws
from bayes_ij.io.fit import Fit
from bayes_ij.io.log_lik.observations import Named
from bayes_ij.io.stored_fit import Groups
from bayes_ij.language.names import DRAW_DIMS, label_texts

_ROWS = "__obs__"
# In sds of the predictor: a central difference this short is exact to about eight digits.
_STEP = 1e-4


class BambiBridge(Bridge):
    library = "Bambi"

    @cached_property
    def backend(self) -> Any:
        """That of the model, or of a built copy if the model was only specified."""
        model = self.given
        if not model.built:
            model = copy.copy(model)
            model.build()
        return model.backend

    def log_lik(self, groups: Groups, draws: Draws, names: list[str]) -> list[Named]:
        return PymcBridge(self.backend.model).log_lik(self._as_sampled(groups), draws, names)

    def check(self, groups: Groups, draws: Draws) -> None:
        check_model(self.backend.model, self._as_sampled(groups), draws)

    def space(self, fit: Fit) -> Space:
        posterior = self._as_sampled({"posterior": fit.posterior})["posterior"]
        return space_of(self.backend.model, replace(fit, posterior=posterior))

    def table(self) -> pd.DataFrame | None:
        return self.given.data

    def factors(self, fit: Fit) -> list[Factor]:
        """One factor for each term."""
        model, found = self.backend.model, []
        density = cache(partial(log_prior_of, model))
        for part in self.backend.distributional_components.values():
            for term in part.component.group_specific_terms.values():
                name, label = term.name.rpartition("|")[2], _name(term)
                own = tuple(each for each in (label, f"{label}_offset") if each in fit.posterior)
                groups, prior = partial(_from_model, term), partial(_of_term, model, term, density)
                alias = ":".join(columns_of(name))
                found.append(Factor(name, own, groups, prior, aliases=(alias,)))
        return found

    def effect(self, fit: Fit, predictor: str) -> Effect:
        """A factor or a two-valued number gives each level less the first; others the slope."""
        model = self.given
        data = _fitted_rows(model, len(fit.log_lik.labels))
        if predictor not in data.columns:
            raise unknown_name("predictor in the model's data", predictor, data.columns)
        if model.family.name.startswith(("zero_inflated", "hurdle")):
            raise InputError(
                f"The mean of the family {model.family.name} has two parts, which effects does not "
                "join. Write it yourself, with averages=."
            )
        column = data[predictor]
        levels = column.dropna().drop_duplicates().sort_values().tolist()
        if len(levels) < 2 or not _is_predictor(model, predictor):
            raise InputError(f"{predictor} is no predictor of the model, or has only one value.")
        labels, divisor = {}, 1.0
        if column.dtype.kind in "iuf" and len(levels) > 2 and not _is_factor(model, predictor):
            divisor = 2 * _STEP * column.std()
            settings = [column - divisor / 2, column + divisor / 2]
        else:
            settings = [pd.Series(level, column.index).astype(column.dtype) for level in levels]
            if set(levels) != {0, 1}:
                labels["contrast"] = pd.Index([f"{level} - {levels[0]}" for level in levels[1:]])
        posterior = fit.posterior.drop_dims(_ROWS, errors="ignore").compute()

        def predicted(rows: slice, setting: pd.Series) -> xr.DataArray:
            changed = data.iloc[rows].assign(**{predictor: setting.iloc[rows]})
            return _mean(model, posterior, changed)

        def read(rows: slice) -> Floats:
            first, *others = (predicted(rows, each).to_numpy() for each in settings)
            changes = np.stack([(each - first) / divisor for each in others], axis=3)
            return changes.reshape(*changes.shape[:3], -1)

        example = predicted(slice(20), settings[0])
        return read, labels | {str(dim): example.get_index(dim) for dim in example.dims[3:]}

    def _as_sampled(self, groups: Groups) -> Groups:
        """The fit with the values that the free variables of the PyMC model had.

        Bambi samples the intercept of centred predictors, and reports that of the raw ones under
        the same name. It also drops the standardised effects, `_offset`.
        """
        backend, posterior = self.backend, groups["posterior"]
        restored = _centred_intercepts(backend, posterior) | _offsets(backend, posterior)
        # Bambi's predictions overwrite the stored deterministics, so these are no witnesses.
        computed = [each.name for each in backend.model.deterministics]
        posterior = posterior.assign(restored).drop_vars(computed, errors="ignore")
        return ChainMap({"posterior": posterior}, cast(dict[str, xr.Dataset], groups))


def _centred_intercepts(backend: Any, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    free = {rv.name for rv in backend.model.free_RVs}
    intercepts = {}
    for part in backend.distributional_components.values():
        if part.design_matrix_without_intercept is None:
            continue
        name = _name(part.component.intercept_term)
        terms = part.component.common_terms.values()
        if name in free and name in posterior:
            shifts = (_at_mean(backend.model, term, posterior) for term in terms)
            intercepts[name] = sum(shifts, posterior[name])
    return intercepts


def _at_mean(model: Any, term: Any, posterior: xr.Dataset) -> xr.DataArray:
    """A term's part in the linear predictor, at the mean of its columns."""
    name = _name(term)
    slopes = sampled(posterior, name)
    means = np.atleast_1d(np.asarray(term.data, float).mean(axis=0))
    if not term.coords:
        return slopes * means.item()
    dim = model.named_vars_to_dims[name][0]
    levels = list(model.coords[dim])
    if dim in slopes.xindexes and set(slopes.indexes[dim]) == set(levels):
        slopes = slopes.sel({dim: levels})
    if slopes.sizes.get(dim) != len(levels):
        raise another_model(f"{name} has other levels in the posterior than in the model.")
    return (slopes * xr.DataArray(means, dims=dim)).sum(dim, skipna=False)


def _offsets(backend: Any, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    """An effect is its offset times a scale, whose name an alias may have changed."""
    named = backend.model.named_vars
    offsets = {}
    for effect in backend.model.deterministics:
        name = f"{effect.name}_offset"
        if name not in named or name in posterior:
            continue
        others = [variable for variable in named.values() if variable is not effect]
        parents = upstream([effect], others) & set(others)
        (scale,) = (parent.name for parent in parents if parent.name != name)
        offsets[name] = sampled(posterior, effect.name) / sampled(posterior, scale)
    return offsets


def _name(term: Any) -> str:
    return term.alias or term.name


def _from_model(term: Any, fit: Fit) -> Membership:
    level_of = np.asarray(term.group_index, dtype=np.intp).ravel()
    if len(level_of) != len(fit.log_lik.labels):
        rows, size = counted(len(level_of), "row"), counted(len(fit.log_lik.labels), "observation")
        raise another_model(f"The model has {rows}, and the log-likelihood {size}.")
    levels = pd.Index([str(level) for level in term.groups])
    if levels.str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all():
        levels = levels.astype(np.int64)
    return Membership(level_of, levels)


def _of_term(model: Any, term: Any, density: Callable[[str, int], Any], fit: Fit) -> Floats:
    label = _name(term)
    effects = sampled(fit.posterior, label)
    dim = next(str(dim) for dim in effects.dims if str(dim).endswith(FACTOR_SUFFIX))
    saved, wanted = pd.Index(label_texts(fit.posterior.get_index(dim))), list(map(str, term.groups))
    if sorted(saved) != sorted(wanted):
        raise another_model(f"{label} has other groups in the posterior than in the model.")
    if f"{label}_offset" not in model.named_vars:
        axis = list(model.named_vars_to_dims[label]).index(dim)
        return density(label, axis)(fit)
    scale = sampled(fit.posterior, f"{label}_{term.hyperprior_alias.get('sigma', 'sigma')}")
    return normal_effects(effects, scale, dim, fit)[:, as_run(saved.get_indexer(pd.Index(wanted)))]


def _components(model: Any) -> list[Any]:
    return [component.design for component in model.distributional_components.values()]


def _is_predictor(model: Any, name: str) -> bool:
    terms = (t for d in _components(model) for t in (*d.model.common_terms, *d.model.group_terms))
    return any(name in term.var_names for term in terms)


def _is_factor(model: Any, name: str) -> bool:
    """As in C(dose), or as a grouping factor."""
    for design in _components(model):
        terms = [*design.model.common_terms, *(term.factor for term in design.model.group_terms)]
        parts = (part for term in terms for part in getattr(term, "components", ()))
        if any(name in part.var_names and part.kind == "categoric" for part in parts):
            return True
    return False


def _fitted_rows(model: Any, size: int) -> pd.DataFrame:
    used = set().union(*(design.model.var_names for design in _components(model)))
    data = model.data.dropna(subset=[name for name in model.data.columns if name in used])
    if len(data) != size:
        raise InputError(
            f"The model has {len(data):,} rows, and the log-likelihood {size:,} observations. "
            "effects needs one observation for each row."
        )
    return data.reset_index(drop=True)


def _mean(model: Any, posterior: xr.Dataset, rows: pd.DataFrame) -> xr.DataArray:
    import arviz

    if arviz.__version__.startswith("0."):
        holder: Any = arviz.InferenceData(posterior=posterior.copy())
    else:
        holder = xr.DataTree.from_dict({"posterior": posterior})
    model.predict(holder, kind="response_params", data=rows)
    parent = model.family.likelihood.parent
    name = model.components[parent].alias or parent
    return holder["posterior"][name].transpose(*DRAW_DIMS, _ROWS, ...)
