"""Bambi: effects `term|g` along `g__factor_dim`, which are normal with the sd `term|g_sigma`."""

from functools import partial, reduce

import numpy as np
import xarray as xr

from bayes_ij.bridges.factor import (
    FACTOR_SUFFIX,
    Factor,
    Membership,
    columns_of,
    normal_effects,
    not_understood,
)
from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError
from bayes_ij.io.fit import Fit
from bayes_ij.language.labels import label_texts
from bayes_ij.posterior.groups.levels import matched


def factors(posterior: xr.Dataset) -> list[Factor]:
    """From the names alone, with one factor for each dimension."""
    found = []
    for dim in (str(dim) for dim in posterior.dims if str(dim).endswith(FACTOR_SUFFIX)):
        name = dim.removesuffix(FACTOR_SUFFIX)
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
    return matched(fit, name, label_texts(fit.posterior.get_index(name + FACTOR_SUFFIX)))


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
    return reduce(np.add, (normal_effects(term, f"{term}_sigma", dim, fit) for term in terms))
