"""A result as a NetCDF file, which holds plain arrays and JSON text only.

Format 3 has the attribute bayes_ij_format and these variables, all in the root group:
  description (byte): JSON with every label and message, so that no text is altered on the way
  draws (draw, quantity), statistics (quantity, statistic), block_size and block_progress (block)
  for each term N of the variance: term_N_scores, but for the last, whose are ij_scores; and any of
    term_N_copies, term_N_stratum_of, term_N_multipliers and the arrays of its coupling
  for "ij" and, if computed, "jackknife": NAME_scores (unit, quantity), NAME_products (quantity,
    block, block), and any of NAME_covariance_mcse, NAME_debiased and NAME_debiased_mcse
  pareto_k and extrapolated (unit), with the jackknife
  data_density and perhaps lp (draw), and log_scales (draw, scale), for the total error
Format 2 lacks that last line, and the statistics of the total error. In place of terms it has
copies, stratum and period (unit), and with two ways of clustering way_N_scores and way_N_copies.
Format 1 also has no periods, ways or robust statistics, and has a description without their keys.
"""

import json
from contextlib import suppress
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.core.design import Design
from bayes_ij.core.monte_carlo import Blocks
from bayes_ij.core.passes import LeftOut
from bayes_ij.core.periods import TimeWeights, WithinClusters
from bayes_ij.core.places import Neighbours
from bayes_ij.core.sensitivity import N_RESAMPLES, Sensitivity
from bayes_ij.core.total import Densities
from bayes_ij.core.variance import Projections, Term, Variance
from bayes_ij.errors import InputError, counted
from bayes_ij.language.names import Variable, label_texts, numbered_dims
from bayes_ij.posterior.analysis import About, Analysis
from bayes_ij.posterior.estimates import what_it_lacks
from bayes_ij.posterior.quantities import QuantityDraws
from bayes_ij.support import limits
from bayes_ij.support.files import PathLike, atomic_path, check_output

FORMAT_VERSION = 3
_VERSION_KEY = "bayes_ij_format"
_MATRICES = ("covariance_mcse", "debiased", "debiased_mcse")
_COUPLINGS: dict[str, Any] = {
    "time": TimeWeights,
    "time within clusters": WithinClusters,
    "projections": Projections,
    "neighbours": Neighbours,
}
# Saving computes the costly matrices first if each takes fewer multiplications than this.
MAX_WORK = 1e12


def save(analysis: Analysis, path: PathLike) -> None:
    check_output(path, analysis.inputs)
    draws, ij, left_out = analysis.draws, analysis.ij, analysis.left_out
    numbers = analysis.table.drop(columns="flags")
    variables: dict[str, Any] = {
        "draws": (("draw", "quantity"), draws.values),
        "statistics": (("quantity", "statistic"), numbers.to_numpy()),
        "block_size": ("block", ij.blocks.sizes),
        "block_progress": ("block", ij.blocks.progress),
        **_sensitivity_variables("ij", ij, _MATRICES),
    }
    if densities := analysis.densities:
        variables["data_density"] = ("draw", densities.data)
        if densities.lp is not None:
            variables["lp"] = ("draw", densities.lp)
        if densities.log_scales.size:
            variables["log_scales"] = (("draw", "scale"), densities.log_scales)
    terms = [_described(f"term_{n}", term, variables) for n, term in enumerate(ij.variance.terms)]
    for n, scores in enumerate(ij.term_scores[:-1]):
        variables[f"term_{n}_scores"] = ((f"term_{n}", "quantity"), scores)
    if left_out is not None:
        variables |= _sensitivity_variables("jackknife", left_out.sensitivity, _MATRICES[:1])
        variables["pareto_k"] = ("unit", left_out.pareto_k)
        variables["extrapolated"] = ("unit", left_out.extrapolated)
    description = {
        "about": asdict(analysis.about),
        "seed": ij.seed,
        "chain_lengths": draws.chain_lengths,
        "quantities": list(draws.names),
        "statistics": list(numbers.columns),
        "flags": list(analysis.table["flags"]),
        "terms": terms,
        "variables": [
            {"name": v.name, "labels": {dim: _encoded(index) for dim, index in v.labels.items()}}
            for v in draws.variables
        ],
    }
    text = json.dumps(description).encode("ascii")
    variables["description"] = ("byte", np.frombuffer(text, dtype=np.uint8))
    with atomic_path(path) as draft:
        dataset = xr.Dataset(variables, attrs={_VERSION_KEY: FORMAT_VERSION})
        dataset.to_netcdf(draft, engine="h5netcdf")


def _described(prefix: str, term: Term, variables: dict[str, Any]) -> dict[str, Any]:
    """A term as JSON. Its arrays are added to `variables`."""
    design, coupling = term.design, term.coupling
    parts = {
        "copies": design.copies,
        "stratum_of": design.stratum_of,
        "multipliers": term.multipliers,
    }
    if coupling:
        parts |= {each.name: getattr(coupling, each.name) for each in fields(coupling)}
    described = {"units": _encoded(design.labels), "sign": term.sign, "is_overlap": term.is_overlap}
    described["coupling"] = {kind: name for name, kind in _COUPLINGS.items()}.get(type(coupling))
    for name, value in parts.items():
        if isinstance(value, np.ndarray):
            variables[f"{prefix}_{name}"] = (numbered_dims(f"{prefix}_{name}", value.ndim), value)
        else:
            described[name] = value
    return described


def _term(prefix: str, described: dict[str, Any], stored: xr.Dataset) -> Term:
    def part(name: str) -> Any:
        key = f"{prefix}_{name}"
        return stored[key].values if key in stored else described.get(name)

    labels, sign = _decoded(described["units"]), described["sign"]
    design = Design(labels, copies=part("copies"), stratum_of=part("stratum_of"))
    kind = described["coupling"] and _COUPLINGS[described["coupling"]]
    coupling = kind(*(part(each.name) for each in fields(kind))) if kind else None
    return Term(design, 1, sign, coupling, part("multipliers"), described["is_overlap"])


def _with_terms(stored: xr.Dataset, description: dict[str, Any]) -> xr.Dataset:
    """Formats 1 and 2, as format 3 holds their design."""
    ways = description.get("ways", [])
    last = {"units": description["units"], "sign": -1 if ways else 1, "is_overlap": bool(ways)}
    last |= {"coupling": "time" if "period" in stored else None, "lags": description.get("lags")}
    terms = [{"units": way, "sign": 1, "is_overlap": False, "coupling": None} for way in ways]
    description["terms"] = [*terms, last]
    own = {"copies": "copies", "stratum": "stratum_of", "period": "position"}
    names = {old: f"term_{len(ways)}_{new}" for old, new in own.items() if old in stored}
    names |= {str(n): f"term{str(n)[3:]}" for n in stored.data_vars if str(n).startswith("way_")}
    return stored.rename_vars(names)


def _sensitivity_variables(
    name: str, sensitivity: Sensitivity, wanted: tuple[str, ...]
) -> dict[str, Any]:
    n_labels, n_quantities = sensitivity.scores.shape
    affordable = N_RESAMPLES * n_labels * n_quantities**2 <= MAX_WORK
    if affordable and sensitivity.slabs is not None:
        for matrix in wanted:
            getattr(sensitivity, matrix)()
    return {
        f"{name}_scores": (("unit", "quantity"), sensitivity.scores),
        f"{name}_products": (("quantity", "block", "other_block"), sensitivity.products),
        **{
            f"{name}_{matrix}": (("quantity", "other_quantity"), values)
            for matrix, values in sensitivity.matrices.items()
        },
    }


def _encoded(labels: pd.Index) -> dict[str, Any]:
    """Labels as JSON. Numbers, text and times keep their type; anything else becomes its text."""
    if labels.equals(pd.RangeIndex(len(labels))) and labels.dtype.kind in "iu":
        return {"kind": "positions", "size": len(labels)}
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is None:
        return {"kind": "times", "values": label_texts(labels)}
    if isinstance(labels, pd.DatetimeIndex):
        return _encoded(labels.tz_convert(None)) | {"zone": str(labels.tz)}
    if isinstance(labels, pd.PeriodIndex):
        return {"kind": "periods", "values": labels.asi8.tolist(), "freq": labels.freqstr}
    values = [
        value if isinstance(value, str | int | float) else text
        for value, text in zip(labels.tolist(), label_texts(labels), strict=True)
    ]
    return {"kind": "plain", "values": values}


def _decoded(encoded: dict[str, Any]) -> pd.Index:
    if encoded["kind"] == "positions":
        return pd.RangeIndex(encoded["size"])
    if encoded["kind"] == "periods":
        return pd.PeriodIndex.from_ordinals(encoded["values"], freq=encoded["freq"])
    if "zone" in encoded:
        times = pd.DatetimeIndex(encoded["values"], tz="UTC")
        # A zone with no standard name is lost, and the instants are not.
        with suppress(KeyError, ValueError):
            times = times.tz_convert(encoded["zone"])
        return times
    return (pd.DatetimeIndex if encoded["kind"] == "times" else pd.Index)(encoded["values"])


def is_saved_result(path: PathLike) -> bool:
    import h5py

    try:
        with h5py.File(Path(path).expanduser(), "r") as file:
            return _VERSION_KEY in file.attrs
    except OSError:
        return False


def read(path: PathLike) -> Analysis:
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        with xr.open_dataset(path, engine="h5netcdf", phony_dims="sort", decode_cf=False) as stored:
            _check_format(path, stored)
            return _analysis(stored.load())
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"{path} cannot be read as a saved result: it is damaged, locked or of another kind "
            f"({error}). Compute it again from the fit."
        ) from error


def _check_format(path: Path, stored: xr.Dataset) -> None:
    version = stored.attrs.get(_VERSION_KEY)
    if version is None:
        raise InputError(
            f"{path} is not a result that bayes-ij saved. If it is a fit, give it to ij()."
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade bayes-ij."
        )
    size = sum(variable.size for variable in stored.variables.values())
    limits.check_limit(
        f"The number of values in {path}", size, limits.MAX_VALUES_IN_MEMORY, "It may be damaged."
    )


def _analysis(stored: xr.Dataset) -> Analysis:
    description = json.loads(stored["description"].values.tobytes())
    if "terms" not in description:
        stored = _with_terms(stored, description)
    names = pd.Index(description["quantities"])
    variables = tuple(
        Variable(v["name"], {dim: _decoded(labels) for dim, labels in v["labels"].items()})
        for v in description["variables"]
    )
    lengths = tuple(description["chain_lengths"])
    draws = QuantityDraws(stored["draws"].values, names, variables, lengths)
    terms = [_term(f"term_{n}", each, stored) for n, each in enumerate(description["terms"])]
    design = terms[-1].design
    if len(design.labels) != stored.sizes["unit"]:
        raise ValueError("its unit labels do not match its scores")
    blocks = Blocks(stored["block_size"].values, stored["block_progress"].values)

    def sensitivity(name: str, power: int) -> Sensitivity:
        variance = Variance(tuple(replace(term, power=power) for term in terms))
        earlier = [f"term_{n}" for n in range(len(terms) - 1)]
        scores = tuple(stored[f"{each}_scores"].values for each in [*earlier, name])
        products, seed = stored[f"{name}_products"].values, description["seed"]
        matrices = {m: stored[f"{name}_{m}"].values for m in _MATRICES if f"{name}_{m}" in stored}
        return Sensitivity(variance, blocks, seed, scores, products, None, matrices)

    left_out = None
    if "jackknife_scores" in stored:
        shifts = sensitivity("jackknife", -1)
        left_out = LeftOut(shifts, stored["pareto_k"].values, stored["extrapolated"].values)
    table = pd.DataFrame(stored["statistics"].values, names, description["statistics"])
    table["flags"] = description["flags"]
    about: dict[str, Any] = description["about"]
    about |= {key: tuple(value) for key, value in about.items() if isinstance(value, list)}
    if "heading" not in about:
        about["heading"] = counted(design.n_units, "unit")
        # Format 1 does not say whether the model had groups.
        about["same_groups"] = any("conditional" in flags for flags in description["flags"])
    densities = None
    if "data_density" in stored:
        scales = stored["log_scales"].values if "log_scales" in stored else draws.values[:, :0]
        lp = stored["lp"].values if "lp" in stored else None
        densities = Densities(stored["data_density"].values, lp, scales)
    found = Analysis(draws, sensitivity("ij", 1), left_out, table, About(**about), densities)
    notes = tuple(dict.fromkeys([*found.about.notes, *what_it_lacks(found)]))
    return replace(found, about=replace(found.about, notes=notes))
