"""The refusal of a fit with no log-likelihood: what it holds, and the shortest way on."""

import re
from collections.abc import Collection, Mapping, Sequence

import xarray as xr

from bayes_ij.errors import InputError, listing
from bayes_ij.io.fitted_table import FittedTable
from bayes_ij.io.stored_fit import StoredFit
from bayes_ij.io.table_evidence import DATA_GROUPS

_R_NAME = re.compile(r"b_(\w+_)?Intercept|\(Intercept\)|lprior|sd_\w+__\w+|mean_PPD")
_R_RECIPE = "write_for_ij(fit, data) in docs/from-r.md saves the draws with their log-likelihood"
_WAYS = {
    "PyMC": "pm.compute_log_likelihood(idata, model=model), or pass model=model to bayes_ij.ij",
    "Bambi": "model.compute_log_likelihood(idata), or pass model=model to bayes_ij.ij",
    "nutpie": "pm.compute_log_likelihood(trace, model=model), or pass model=model to bayes_ij.ij",
    "NumPyro": "az.from_numpyro(mcmc, log_likelihood=True)",
    "Stan": "in generated quantities, fill vector[N] log_lik with one _lpdf or _lpmf term each",
    "brms and rstanarm": _R_RECIPE,
}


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
    return _refusal(likely, held, _library(source), outcome)


def no_log_lik_in_arrays(names: Collection[str], likely: Sequence[str]) -> InputError:
    return _refusal(likely, {"Parameters": list(names)}, None, "y")


def _refusal(
    likely: Sequence[str], held: Mapping[str, Sequence[str]], library: str | None, outcome: str
) -> InputError:
    hint = f" (perhaps {listing(likely)})" if likely else ""
    data = "" if "Table" in held else " Data that it lacks come from table= / --table"
    data += data and (", which may be Stan's JSON." if library == "Stan" else ".")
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
        _shaped(name, [n for d, n in array.sizes.items() if d not in ("chain", "draw", "sample")])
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
