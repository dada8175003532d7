"""Finding the variables of a fit that hold its log-likelihood."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.io.readers.arrays import shape_of_array

Groups = Mapping[str, xr.Dataset]
Location = tuple[str, str]

_HOMES = ("log_likelihood", "sample_stats", "posterior")
_USUAL_NAME = re.compile(r"log[_.]?lik(elihood)?", re.IGNORECASE)
_SIMILAR_NAME = re.compile(r"log[_.]?(lik|p)|(^|_)(ll|lpd?|lik)($|_|\d)", re.IGNORECASE)

_HOW_TO_ADD = """\
PyMC: pm.compute_log_likelihood(idata, model=model), or pass model=model to bayes_ij.ij
Bambi: model.compute_log_likelihood(idata)
nutpie: pm.compute_log_likelihood(trace, model=model); for a Stan model, see Stan
NumPyro: az.from_numpyro(mcmc, log_likelihood=True)
Stan: in generated quantities, fill vector[N] log_lik with one _lpdf or _lpmf term each"""


def locate(groups: Groups, names: Sequence[str]) -> list[Location]:
    """The (group, variable) of each "name" or "group/name"."""
    found = [place for name in names for place in _locate(groups, name)]
    if repeated := {"/".join(place) for place in found if found.count(place) > 1}:
        raise InputError(
            f"log_lik names {listing(sorted(repeated))} more than once, which would count its "
            "observations twice. Name each variable once."
        )
    return found


def _locate(groups: Groups, name: str) -> list[Location]:
    homes = [group for group in _HOMES if group in groups]
    for group in homes:
        if name in groups[group].data_vars:
            return [(group, name)]
    group, _, variable = name.strip("/").partition("/")
    if group in groups and variable in groups[group].data_vars:
        return [(group, variable)]
    if group in groups and not variable and group.startswith("log_lik") and groups[group]:
        return [(group, str(variable)) for variable in groups[group].data_vars]
    if group in groups and variable:
        raise unknown_name(f"variable in {group}", variable, groups[group].data_vars)
    prefix = "{}/" if variable else ""
    known = [prefix.format(home) + str(v) for home in homes for v in groups[home].data_vars]
    raise unknown_name("log-likelihood variable", name, known)


def holds_all(groups: Groups, names: Sequence[str]) -> bool:
    try:
        return bool(locate(groups, names))
    except InputError:
        return False


def usual_locations(groups: Groups) -> list[Location]:
    """Where the log-likelihood is when no name is given; empty if it is in no usual place."""
    if "log_likelihood" in groups and groups["log_likelihood"].data_vars:
        return [("log_likelihood", str(name)) for name in groups["log_likelihood"].data_vars]
    for group in _HOMES[1:]:
        names = map(str, groups[group].data_vars) if group in groups else ()
        if found := [(group, name) for name in names if _USUAL_NAME.fullmatch(name)]:
            return found
    return []


def likely_names(groups: Groups) -> list[str]:
    """Posterior arrays whose names suggest a log-likelihood. They are offered, never assumed."""
    return [
        str(name)
        for name, array in groups["posterior"].data_vars.items()
        if set(array.dims) - {"chain", "draw", "sample"}
        and _SIMILAR_NAME.search(str(name))
        and "prior" not in str(name)
    ]


def shape_among(arrays: Mapping[str, Any], names: Sequence[str]) -> tuple[int, ...]:
    """The shape of the log-likelihood among plain arrays, which shows their leading axes."""
    name = names[0].removeprefix("posterior/") if names else None
    name = name or next(filter(_USUAL_NAME.fullmatch, arrays), None)
    if name is None:
        raise no_log_lik([name for name in arrays if _SIMILAR_NAME.search(name)])
    if name not in arrays:
        raise unknown_name("log-likelihood variable", name, arrays)
    return shape_of_array(arrays[name], name)


def no_log_lik(likely: Sequence[str]) -> InputError:
    hint = f" (perhaps {listing(likely)})" if likely else ""
    return InputError(
        "The fit has no pointwise log-likelihood, from which the standard errors are computed. If "
        f"it is there under another name{hint}, or apart from the fit, give it as log_lik= / "
        f"--log-lik. Otherwise add it and save the fit again:\n{_HOW_TO_ADD}"
    )
