"""Bambi: effects `term|g` along `g__factor_dim`, which are normal with the sd `term|g_sigma`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, counted
from bayes_ij.io.fit import Fit
from bayes_ij.io.log_lik.bambi_model import built, pymc_model_of
from bayes_ij.posterior.groups.factor import (
    Factor,
    Membership,
    independent_log_density,
    not_understood,
)
from bayes_ij.posterior.groups.levels import columns_of, matched
from bayes_ij.posterior.groups.libraries import pymc
from bayes_ij.posterior.selection import DRAW_DIMS, label_texts, own_dims

_SUFFIX = "__factor_dim"


def factors(posterior: xr.Dataset) -> list[Factor]:
    """From the names alone, with one factor for each dimension."""
    found = []
    for dim in (str(dim) for dim in posterior.dims if str(dim).endswith(_SUFFIX)):
        name = dim.removesuffix(_SUFFIX)
        own = [str(key) for key, array in posterior.data_vars.items() if dim in array.dims]
        terms = [term for term in own if not term.endswith("_offset")]
        found.append(
            Factor(
                name,
                tuple(own),
                partial(_from_table, name, terms),
                partial(_by_names, dim, terms),
                aliases=(":".join(columns_of(name)),),
                needs_table=True,
                note="The group effects are taken as normal with mean zero, Bambi's default. If "
                "you gave them another prior, give the Bambi model as model=.",
            )
        )
    return [factor for factor in found if factor.own_effects]


def _needs_model(what: str) -> InputError:
    return InputError(f"{what} Give the Bambi model as model=, which holds their prior and groups.")


def _from_table(name: str, terms: list[str], fit: Fit) -> Membership:
    if terms == [name]:
        raise _needs_model(f"The effects {name} have an alias, which hides their factor.")
    return matched(fit, name, label_texts(fit.posterior.get_index(name + _SUFFIX)))


def _by_names(dim: str, terms: list[str], fit: Fit) -> Floats:
    for term in terms:
        arguments = {
            str(name).removeprefix(f"{term}_")
            for name, array in fit.posterior.data_vars.items()
            if str(name).startswith(f"{term}_") and dim not in array.dims
        }
        if "sigma" not in arguments or arguments & {"mu", "nu", "lam", "alpha", "beta"}:
            raise _needs_model(f"The effects {term} do not have Bambi's default prior.")
    if not terms:
        raise not_understood(f"The draws hold only the offsets along {dim}.")
    return np.asarray(sum(_normal(term, f"{term}_sigma", dim, fit) for term in terms))


def _normal(term: str, scale: str, dim: str, fit: Fit) -> Floats:
    """Summed over the columns of a term with several, and over a categorical response's levels."""
    effects = fit.posterior[term].variable.transpose(*DRAW_DIMS, dim, ...)
    sd = fit.posterior[scale].variable.compute().set_dims(effects.dims)
    values, scales = (np.asarray(each.values[fit.kept], np.float64) for each in (effects, sd))
    density = independent_log_density(values, scales)
    return np.asarray(density.reshape(*values.shape[:2], -1).sum(axis=2))


def model_factors(model: Any, posterior: xr.Dataset) -> list[Factor]:
    """From the model, with one factor for each term."""
    model = built(model)
    found = []
    for part in model.backend.distributional_components.values():
        for term in part.component.group_specific_terms.values():
            name, label = term.name.rpartition("|")[2], term.alias or term.name
            own = tuple(each for each in (label, f"{label}_offset") if each in posterior)
            found.append(
                Factor(
                    name,
                    own,
                    partial(_from_model, term),
                    partial(_of_term, pymc_model_of(model), term),
                    aliases=(":".join(columns_of(name)),),
                )
            )
    return found


def _from_model(term: Any, fit: Fit) -> Membership:
    level_of = np.asarray(term.group_index, dtype=np.intp).ravel()
    if len(level_of) != len(fit.log_lik.labels):
        raise InputError(
            f"The model has {counted(len(level_of), 'row')}, and the log-likelihood "
            f"{counted(len(fit.log_lik.labels), 'observation')}. Give the model that was fitted."
        )
    levels = pd.Index([str(level) for level in term.groups])
    if levels.str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all():
        levels = levels.astype(np.int64)
    return Membership(level_of, levels)


def _of_term(model: Any, term: Any, fit: Fit) -> Floats:
    label = term.alias or term.name
    scale = f"{label}_{term.hyperprior_alias.get('sigma', 'sigma')}"
    centred = f"{label}_offset" not in model.named_vars
    for name in (label,) if centred else (label, scale):
        if name not in fit.posterior:
            raise InputError(
                f"The posterior has no draws of {name}. Give the model that was fitted."
            )
    dim = next(str(dim) for dim in own_dims(fit.posterior[label]) if str(dim).endswith(_SUFFIX))
    saved, wanted = pd.Index(label_texts(fit.posterior.get_index(dim))), list(map(str, term.groups))
    if sorted(saved) != sorted(wanted):
        raise InputError(
            f"{label} has other groups in the posterior than in the model. Give the model that was "
            "fitted."
        )
    if centred:
        axis = list(model.named_vars_to_dims[label]).index(dim)
        return pymc.log_prior(model, model[label], axis, fit)
    return _normal(label, scale, dim, fit)[:, saved.get_indexer(pd.Index(wanted))]
