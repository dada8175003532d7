"""Finding the variables of a fit that hold its log-likelihood, or saying how to add one."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.io.draws import Draws
from bayes_ij.io.fitted_table import FittedTable
from bayes_ij.io.log_lik.observations import Named, paired
from bayes_ij.io.readers.arrays import shape_of_array
from bayes_ij.io.stored_fit import DATA_GROUPS, Groups, StoredFit
from bayes_ij.language.names import ANY_DRAW_DIMS

Location = tuple[str, str]

_HOMES = ("log_likelihood", "sample_stats", "posterior")
_USUAL_NAME = re.compile(r"log[_.]?lik(elihood)?", re.IGNORECASE)
_SIMILAR_NAME = re.compile(r"log[_.]?(lik|p)|(^|_)(ll|lpd?|lik)($|_|\d)", re.IGNORECASE)
_LINE_MARKS = re.compile(r"[(|*^~]")

_R_NAME = re.compile(r"b_(\w+_)?Intercept|\(Intercept\)|lprior|sd_\w+__\w+|mean_PPD")
_R_RECIPE = "write_for_ij(fit, data) in docs/from-r.md saves the draws with their log-likelihood"
_WAYS = {
    "PyMC": "pm.compute_log_likelihood(idata, model=model), or pass model=model to bayes_ij.ij",
    "Bambi": "model.compute_log_likelihood(idata), or pass model=model to bayes_ij.ij",
    "nutpie": "pm.compute_log_likelihood(trace, model=model), or pass model=model to bayes_ij.ij",
    "NumPyro": "give bayes_ij.ij the MCMC object, or az.from_numpyro(mcmc, log_likelihood=True)",
    "Stan": "in generated quantities, fill vector[N] log_lik with one _lpdf or _lpmf term each",
    "brms and rstanarm": _R_RECIPE,
}


@dataclass(frozen=True)
class Found:
    """The log-likelihood's variables, and what any lines among them use."""

    variables: list[Named]
    # The posterior variables that lines name; None if there is no line.
    parameters: tuple[str, ...] | None = None
    # The table's rows as lines use them; None if they use no column.
    table: FittedTable | None = None


def stored_variables(groups: Groups, draws: Draws, names: Sequence[str]) -> list[Named]:
    places = locate(groups, names)
    return [paired(f"{group}/{name}", groups[group][name], draws) for group, name in places]


def locate(groups: Groups, names: Sequence[str]) -> list[Location]:
    """The (group, variable) of each "name" or "group/name". Without names, the usual ones."""
    if not names:
        return usual_locations(groups)
    found = [place for name in names for place in _locate(groups, name)]
    refuse_repeats(["/".join(place) for place in found])
    return found


def refuse_repeats(names: Sequence[str]) -> None:
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(
            f"log_lik names {listing(sorted(repeated))} more than once, which would count its "
            "observations twice. Name each variable once."
        )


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


def is_line(text: str) -> bool:
    """Whether text that names no variable was meant as a line, such as normal_lpdf(y | mu, 1)."""
    return bool(_LINE_MARKS.search(text))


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
        if set(array.dims) - ANY_DRAW_DIMS
        and _SIMILAR_NAME.search(str(name))
        and "prior" not in str(name)
    ]


def shape_among(arrays: Mapping[str, Any], names: Sequence[str]) -> tuple[int, ...]:
    """The shape of the log-likelihood among plain arrays, which shows their leading axes."""
    if names and names[0] not in arrays and is_line(names[0]):
        return _shape_of_line(arrays, names[0])
    name = names[0].removeprefix("posterior/") if names else None
    name = name or next(filter(_USUAL_NAME.fullmatch, arrays), None)
    if name is None:
        likely = [name for name in arrays if _SIMILAR_NAME.search(name)]
        only_names = xr.Dataset(dict.fromkeys(arrays, 0))
        raise no_log_lik(StoredFit({"posterior": only_names}, "arrays"), likely)
    if name not in arrays:
        raise unknown_name("log-likelihood variable", name, arrays)
    return shape_of_array(arrays[name], name)


def _shape_of_line(arrays: Mapping[str, Any], line: str) -> tuple[int, ...]:
    """With chains if all draws start with the same two axes, and the second is the longer."""
    known = {name: shape_of_array(values, name) for name, values in arrays.items()}
    # An npz file may hold the data too, which are as long as the outcome.
    outcomes = [known[name][:1] for name in re.findall(r"\((\w+) *\|", line) if name in known]
    shapes = [shape for shape in known.values() if shape and shape[:1] not in outcomes] or [(0,)]
    starts = {shape[:2] for shape in shapes}
    is_grid = len(starts) == 1 and len(shapes[0]) > 1 and shapes[0][0] < shapes[0][1]
    return (*shapes[0][: 2 if is_grid else 1], *(outcomes[0] if outcomes else (1,)))


def no_log_lik(
    source: StoredFit, likely: Sequence[str], table: FittedTable | None = None
) -> InputError:
    groups = source.groups
    held = {"Parameters": _with_shapes(groups["posterior"])}
    for group in (group for group in DATA_GROUPS if group in groups):
        held[group.replace("_", " ").capitalize()] = _with_shapes(groups[group])
    if table:
        held["Table"] = [_shaped(n, v.shape) for n, v in table.arrays.items()] or table.names
    observed = list(groups["observed_data"].data_vars) if "observed_data" in groups else []
    outcome = str(observed[0]) if observed and str(observed[0]).isidentifier() else "y"
    library = _library(source)
    hint = f" (perhaps {listing(likely)})" if likely else ""
    json = ", which may be Stan's JSON" if library == "Stan" else ""
    data = "" if table else f" Data that it lacks come from table= / --table{json}."
    line = (
        "One line: write out the model's likelihood, in the manner of --log-lik "
        f"'normal_lpdf({outcome} | a[group] + b * x, sigma)'.{data}"
    )
    ways = [f"{name}: {way}" for name, way in _WAYS.items() if library in (None, name)]
    # R's packages and Bambi name their terms so that a line is the longer way.
    ways = [*ways, line] if library in ("Bambi", "brms and rstanarm") else [line, *ways]
    contents = [f"{kind}: {listing(names)}" for kind, names in held.items() if names]
    first = (
        "The fit has no pointwise log-likelihood, from which the standard errors are computed. If "
        f"it is there under another name{hint}, or apart from the fit, give it as log_lik= / "
        "--log-lik. Otherwise add it:"
    )
    return InputError("\n".join([first, *ways, *contents]))


def _shaped(name: object, shape: Sequence[int]) -> str:
    return f"{name} ({' x '.join(f'{size:,}' for size in shape)})" if shape else str(name)


def _with_shapes(group: xr.Dataset) -> list[str]:
    return [
        _shaped(name, [n for d, n in array.sizes.items() if d not in ANY_DRAW_DIMS])
        for name, array in group.data_vars.items()
    ]


def _library(source: StoredFit) -> str | None:
    """The library that wrote the fit, by its own word or else by its habits."""
    posterior = source.groups["posterior"]
    names = [str(name) for name in posterior.data_vars]
    keys = ("modeling_interface", "inference_library")
    stated = " ".join(str(posterior.attrs.get(key, "")) for key in keys).lower()
    if "bambi" in stated:
        return "Bambi"
    if "stan" in source.kind.lower() or "stan" in stated:
        return "Stan"
    if found := next((name for name in _WAYS if name.lower() in stated), None):
        return found
    return "brms and rstanarm" if any(map(_R_NAME.fullmatch, names)) else None
