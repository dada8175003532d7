"""Finding the log-likelihood: in the fit, or apart from it as an array, a table or a function."""

import re
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError, counted, listing, unknown_name
from bayes_ij.io.draws import Draws, Rows, find_draws
from bayes_ij.io.fitted_table import FittedTable
from bayes_ij.io.log_lik.observations import Named, paired
from bayes_ij.io.readers.arrays import as_numbers, shape_of_array
from bayes_ij.io.storage.lazy import guarded, lazy_variable
from bayes_ij.io.stored_fit import DATA_GROUPS, Groups, StoredFit
from bayes_ij.language.names import ANY_DRAW_DIMS, DRAW_DIMS, numbered_dims
from bayes_ij.support import limits
from bayes_ij.support.boxes import Box, runs, shape_of, within

Location = tuple[str, str]
Function = Callable[[slice], Any]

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

# A function makes several temporary arrays of this size.
_VALUES_PER_CALL = 2 << 20
_CONTRACT = (
    "It must return (draw, n) or (chain, draw, n) for the n observations that y[rows] selects, "
    "also where the slice runs past the end."
)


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


def log_lik_names(log_lik: Any) -> list[str]:
    """The names in `log_lik`; none if it is an array, a function or None."""
    if isinstance(log_lik, str):
        return [log_lik]
    is_list = isinstance(log_lik, list | tuple) and all(isinstance(n, str) for n in log_lik)
    return list(log_lik) if is_list else []


def is_given_as_values(log_lik: Any) -> bool:
    is_empty_list = isinstance(log_lik, list | tuple) and not log_lik
    return log_lik is not None and not is_empty_list and not log_lik_names(log_lik)


def given_shape(log_lik: Any) -> tuple[int, ...] | None:
    """The shape of a log-likelihood that is given apart from the fit, with its draws first."""
    if not is_given_as_values(log_lik):
        return None
    if callable(log_lik):
        return _first_shape(log_lik)
    if isinstance(log_lik, xr.DataArray | xr.Dataset) and _has_draw_dims(log_lik):
        return (*find_draws(log_lik, "log_lik").shape, 1)
    return shape_of_array(log_lik, "log_lik") or (0,)


def _has_draw_dims(data: Any) -> bool:
    return bool({"draw", "sample", "__sample__"} & {*data.dims, *data.coords})


def given_variables(log_lik: Any, draws: Draws) -> list[Named]:
    if callable(log_lik):
        return [_named_function(log_lik, draws)]
    if isinstance(log_lik, xr.Dataset | xr.DataTree) and log_lik.data_vars:
        return [paired(str(name), array, draws) for name, array in log_lik.data_vars.items()]
    if isinstance(log_lik, xr.DataArray) and _has_draw_dims(log_lik):
        return [paired("log_lik", log_lik, draws)]
    if isinstance(log_lik, pd.DataFrame):
        from bayes_ij.io.readers.draws_table import labelled_matrix, labels_draws

        if labels_draws(log_lik):
            return [paired("log_lik", labelled_matrix(log_lik), draws)]
    return [named_array("log_lik", log_lik, draws)]


def _leading_axes(shape: tuple[int, ...], posterior: Draws, name: str) -> tuple[Draws, Rows]:
    """The axes of an unlabelled array that index draws, and its row for each of the posterior's.

    One axis follows the posterior's own rows. Two are the chains and their draws, in order.
    """
    if len(shape) == 2 and shape[0] == posterior.size:
        return Draws(("draw",), shape[:1]), np.arange(posterior.size)
    grid = posterior.grid
    if len(shape) > 2 and shape[:2] == grid.shape:
        return Draws(DRAW_DIMS, shape[:2]), posterior.places
    raise InputError(
        f"{name} has the shape {shape}, but the posterior has {posterior.describe()}. Each draw "
        f"needs its own log-likelihood: give it the shape ({posterior.size}, observation) or "
        f"({grid.shape[0]}, {grid.shape[1]}, observation)."
    )


def named_array(name: str, given: Any, posterior: Draws) -> Named:
    """An array without labels, which only the order of its rows pairs with the draws."""
    values = given if hasattr(given, "dask") else as_numbers(given, name)
    draws, rows = _leading_axes(shape_of_array(values, name), posterior, name)
    dims = numbered_dims(name, values.ndim - len(draws.dims))
    coords = {dims[0]: given.columns.to_flat_index()} if isinstance(given, pd.DataFrame) else None
    variable = guarded(name, xr.Variable((*draws.dims, *dims), values))
    return Named(name, xr.DataArray(variable, coords), draws, rows)


def _call(function: Function, start: int, stop: int) -> NDArray[Any]:
    values = function(slice(start, stop))
    if isinstance(values, xr.DataArray):
        values = values.transpose(*find_draws(values, "The result of log_lik").dims, ...)
    return as_numbers(values, "The result of log_lik")


def _first_shape(function: Function) -> tuple[int, ...]:
    """The shape that the function gives to one observation."""
    shape = _call(function, 0, 1).shape
    if len(shape) not in (2, 3) or shape[-1] != 1:
        raise InputError(
            f"The log_lik function returned the shape {shape} for slice(0, 1), which is one "
            f"observation: it ignores its slice, or its axes are in another order. {_CONTRACT}"
        )
    return shape


def _count_observations(function: Function) -> int:
    """Find the end by bisection, and accept it only once a slice is seen to be clipped there."""

    def exists(position: int) -> bool:
        try:
            return _call(function, position, position + 1).size > 0
        except Exception:
            # Much code fails on an empty slice. A real fault fails again in the check below.
            return False

    low, high = 0, 1
    while exists(high):
        if high > limits.MAX_OBSERVATIONS:
            raise InputError(
                f"The log_lik function still returns values at observation {high:,}: it ignores "
                f"where its slice starts, or the data are past the limit of "
                f"{limits.MAX_OBSERVATIONS:,} observations. {_CONTRACT}"
            )
        low, high = high, 2 * high
    size = bisect_left(range(high), True, low + 1, key=lambda position: not exists(position))
    try:
        width = _call(function, size - 1, size + 1).shape[-1]
    except IndexError as error:
        raise InputError(
            f"The log_lik function fails past its last observation. {_CONTRACT}"
        ) from error
    if width != 1:
        raise InputError(
            f"The log_lik function returns {counted(width, 'observation')} for slice({size - 1}, "
            f"{size + 1}), but none for slice({size}, {size + 1}). {_CONTRACT}"
        )
    return size


def _check_consistent(function: Function, size: int) -> None:
    """An observation's values must not depend on the slice that it is asked for in."""
    for position in {min(1, size - 1), size - 1}:
        alone = _call(function, position, position + 1)[..., 0].astype(np.float64)
        in_company = _call(function, max(position - 1, 0), position + 1)[..., -1]
        scale = np.abs(alone[np.isfinite(alone)]).max(initial=0)
        if alone.shape != in_company.shape or not np.allclose(
            alone, in_company, rtol=0, atol=1e-4 * scale, equal_nan=True
        ):
            raise InputError(
                f"The log_lik function gives observation {position} other values when the slice "
                "changes. It must use the slice's own observations, draw no random numbers, and "
                "compute nothing, such as a mean, from the slice as a whole."
            )


def _named_function(function: Function, posterior: Draws) -> Named:
    leading = _first_shape(function)[:-1]
    size = _count_observations(function)
    _check_consistent(function, size)
    lock = Lock()

    def read(box: Box) -> NDArray[Any]:
        values = np.empty(shape_of(box))
        for run in runs(box[-1], max(_VALUES_PER_CALL // int(np.prod(leading)), 1)):
            # The function may not be thread-safe, and may reuse the array that it returns.
            with lock:
                part = _call(function, run.start, run.stop)
                if part.shape != (*leading, run.stop - run.start):
                    raise InputError(
                        f"The log_lik function returned the shape {part.shape} for slice("
                        f"{run.start}, {run.stop}), not {(*leading, run.stop - run.start)}. "
                        f"{_CONTRACT}"
                    )
                values[..., within((run,), box[-1:])[0]] = part[box[:-1]]
        return values

    def as_array(draws: Draws) -> xr.DataArray:
        dims = (*draws.dims, "observation")
        return xr.DataArray(lazy_variable("log_lik", dims, (*leading, size), np.float64, read))

    first = function(slice(0, 1))
    if isinstance(first, xr.DataArray):
        draws = find_draws(first, "The result of log_lik")
        observed = [n for n, c in first.coords.items() if set(c.dims) - set(draws.dims)]
        return paired(
            "log_lik", as_array(draws).assign_coords(first.drop_vars(observed).coords), posterior
        )
    draws, rows = _leading_axes((*leading, size), posterior, "The result of log_lik")
    return Named("log_lik", as_array(draws), draws, rows)
