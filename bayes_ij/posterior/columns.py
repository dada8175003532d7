"""Reading a plan: from the names that the user gave to each observation's values."""

import re
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.core.design import Floats, numbers_of
from bayes_ij.core.plan import Plan
from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.io.fit import Fit
from bayes_ij.io.fitted_table import FittedTable, read_fitted_table
from bayes_ij.io.labels import label_column, observation_values
from bayes_ij.io.line.scope import Scope
from bayes_ij.language.compiler import Compiler
from bayes_ij.language.syntax import parse

_LATITUDE = re.compile(r"(?<![a-z])lat(itude)?(?![a-z])", re.IGNORECASE)
_LONGITUDE = re.compile(r"(?<![a-z])(long?|lng|longitude)(?![a-z])", re.IGNORECASE)
_ON_A_PLANE = re.compile(r"(?<![a-z])([xy]|east(ing)?|north(ing)?)(?![a-z])", re.IGNORECASE)
_COORDINATES = ("degrees", "plane")


def name_of(spec: Any) -> str | None:
    """What a column is called, without the file that it is in."""
    name = spec if isinstance(spec, str) else getattr(spec, "name", None)
    return label_column(name) if isinstance(name, str) else None


def read_plan(fit: Fit, plan: Plan) -> Plan:
    plan.check()
    if plan.location is not None:
        location = _two_coordinates(plan.location)
        plan = replace(plan, location=location, coordinates=_kind_of(location, plan))
    if plan.replicate_weights is not None:
        plan = replace(plan, replicate_weights=_replicates(fit, plan.replicate_weights))
    return plan.read(partial(observation_values, fit))


def _two_coordinates(location: Any) -> list[Any]:
    if isinstance(location, pd.DataFrame):
        location = [column for _, column in location.items()]
    elif isinstance(location, np.ndarray) and location.ndim == 2:
        location = list(location.T)
    elif isinstance(location, str):
        location = [location]
    if isinstance(location, list) and len(location) == 1 and isinstance(location[0], str):
        location = [name.strip() for name in location[0].split(",")]
    if not isinstance(location, list | tuple) or len(location) != 2:
        raise InputError(
            'location takes two coordinates, as in ["lat", "lon"] / --location lat,lon.'
        )
    return list(location)


def _kind_of(location: list[Any], plan: Plan) -> str:
    if plan.coordinates not in (None, *_COORDINATES):
        raise unknown_name("kind of coordinates", plan.coordinates, _COORDINATES)
    first, second = (name_of(each) or "" for each in location)
    if plan.coordinates != "plane" and (_LONGITUDE.search(first) or _LATITUDE.search(second)):
        raise InputError(
            f"location is {first}, {second}, which seem to be swapped. Give the latitude first."
        )
    if plan.coordinates is not None:
        return str(plan.coordinates)
    if _LATITUDE.search(first) and _LONGITUDE.search(second):
        return "degrees"
    if _ON_A_PLANE.search(first) and _ON_A_PLANE.search(second):
        return "plane"
    raise InputError(
        "The names of location do not show what it holds. Give coordinates / --coordinates as "
        '"degrees" for a latitude and a longitude, or as "plane".'
    )


def _replicates(fit: Fit, spec: Any) -> Floats:
    """(observation, replicate)."""
    labels = fit.log_lik.labels
    specs = [spec] if isinstance(spec, str) else spec
    if isinstance(specs, list | tuple) and all(isinstance(each, str) for each in specs):
        columns: list[Any] = [name for each in specs for name in _matching(fit, each)]
        if len(set(columns)) < len(columns):
            raise InputError("replicate_weights names a column twice. Name each once.")
    elif isinstance(specs, pd.DataFrame):
        columns = [column for _, column in specs.items()]
    elif np.ndim(specs) == 2 and len(specs) == len(labels):
        columns = list(np.asarray(specs).T)
    else:
        raise InputError(
            'replicate_weights takes columns of the table, by a pattern such as "REPW*" or as a '
            f"list, or an array with one row for each of the {len(labels):,} observations."
        )
    weights = np.empty((len(columns), len(labels)))
    for row, column in zip(weights, columns, strict=True):
        values = observation_values(fit, column, "replicate_weights")
        # Successive differences can make a weight negative.
        row[:] = numbers_of(values, "replicate_weights", labels, -np.inf)
    return weights.T


def _matching(fit: Fit, pattern: str) -> list[str]:
    names = fit.table.names if fit.table else []
    if pattern in names or not re.search(r"[*?\[]", pattern):
        return [pattern]
    found = [name for name in names if fnmatchcase(name.casefold(), pattern.casefold())]
    # The base weight often has the replicates' name without a number, as PWGTP has.
    numbered = [name for name in found if re.search(r"0*[1-9]\d*$", name)]
    if not found:
        known = f" It has {listing(names)}." if names else " Give it as table= / --table."
        raise InputError(f"No column of the table matches {pattern!r}.{known}")
    return numbered or found


def split_survey(given: Any, condition: Any) -> tuple[FittedTable, FittedTable]:
    """The whole survey, and its rows where a formula of its columns holds or an array is true."""
    table = None if given is None else read_fitted_table(given)
    if table is None or table.arrays or not table.rows.index.is_unique:
        raise InputError(
            "subpopulation needs the whole survey as table= / --table: a file, or a DataFrame "
            "whose index has no repeats."
        )
    values = condition
    if isinstance(condition, str):
        scope = Scope(xr.Dataset(), {}, table)
        values = Compiler(scope).node(parse(condition, scope.known())).at()
    values = np.asarray(values)
    if values.shape != (len(table.rows),) or not np.isin(values, (0, 1)).all() or not values.any():
        raise InputError(
            f"subpopulation must be true for some rows of {table.title} and false for the rest, as "
            "'age >= 18' or a column of 0 and 1 is."
        )
    return table, table.take(np.flatnonzero(values))


def with_the_rest_of_the_design(fit: Fit, given: Plan, plan: Plan) -> tuple[pd.Index, Plan]:
    """For a fit to a subpopulation: one more observation for each unit that has no fitted row.

    Their scores are zero, but they count among their stratum's units.
    """
    labels, whole = fit.log_lik.labels, fit.whole_table
    if whole is None or fit.table is None or plan.replicate_weights is not None:
        return labels, plan
    clusters = given.cluster or []
    specs = {"cluster": clusters[0] if clusters else None, "strata": given.strata, "fpc": given.fpc}
    specs = {name: spec for name, spec in specs.items() if spec is not None}
    if len(clusters) > 1 or not all(isinstance(s, str) and whole.find(s) for s in specs.values()):
        raise InputError(
            "With subpopulation, give strata, fpc and one cluster as columns of the table, which "
            "must hold every row of the survey."
        )
    columns = pd.DataFrame(
        {name: whole.column(spec, name == "fpc") for name, spec in specs.items()}
    )
    fitted = whole.rows.index.get_indexer(fit.table.rows.index)
    is_absent = np.ones(len(whole.rows), dtype=bool)
    is_absent[fitted] = False
    if clusters:
        units = columns.groupby([name for name in ("strata", "cluster") if name in specs]).ngroup()
        is_absent = (~units.isin(units[fitted]) & ~units.duplicated()).to_numpy()
    order = np.r_[fitted, np.flatnonzero(is_absent)]
    values: dict[str, Any] = {name: columns[name].iloc[order].to_numpy() for name in specs}
    values |= {"cluster": [values["cluster"]]} if clusters else {}
    if rest := [f"not fitted: row {row}" for row in whole.rows.index[is_absent]]:
        labels = labels.to_flat_index().append(pd.Index(rest))
    return labels, replace(plan, **values)
