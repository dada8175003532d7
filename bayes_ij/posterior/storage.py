"""A result as a NetCDF file, which holds plain arrays and JSON text only.

Format 3 has the attribute bayes_ij_format and these variables, all in the root group:
  description (byte): JSON with every label and message, so that no text is altered on the way
  draws (draw, quantity), statistics (quantity, statistic), block_size and block_progress (block)
  copies, stratum and period (unit), where the design has them
  for "ij" and, if computed, "jackknife": NAME_scores (unit, quantity), NAME_products (quantity,
    block, block), and any of NAME_covariance_mcse, NAME_debiased and NAME_debiased_mcse
  pareto_k and extrapolated (unit), with the jackknife
  with two ways of clustering, whose cells are the units: way_N_scores and way_N_copies
  data_density and perhaps lp (draw), and log_scales (draw, scale), for the total error
Format 2 lacks that last line, and the statistics of the total error.
Format 1 also has no periods, ways or robust statistics, and has a description without their keys.
"""

import json
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.core import entries
from bayes_ij.core.blocks import Blocks
from bayes_ij.core.design import Design
from bayes_ij.core.information import Densities
from bayes_ij.core.passes import LeftOut
from bayes_ij.core.periods import TimeWeights
from bayes_ij.core.sensitivity import Sensitivity
from bayes_ij.core.variance import Term, Variance
from bayes_ij.errors import InputError, counted
from bayes_ij.language.labels import label_texts
from bayes_ij.language.names import Variable
from bayes_ij.posterior.analysis import About, Analysis
from bayes_ij.posterior.estimates import what_it_lacks
from bayes_ij.posterior.quantities import QuantityDraws
from bayes_ij.support import limits
from bayes_ij.support.files import PathLike, atomic_path, check_output

FORMAT_VERSION = 3
_VERSION_KEY = "bayes_ij_format"
_MATRICES = ("covariance_mcse", "debiased", "debiased_mcse")
# Saving computes the costly matrices first if each takes fewer multiplications than this.
MAX_WORK = 1e12


def save(analysis: Analysis, path: PathLike) -> None:
    check_output(path, analysis.inputs)
    draws, ij, left_out = analysis.draws, analysis.ij, analysis.left_out
    design = ij.design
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
        variables |= {} if densities.lp is None else {"lp": ("draw", densities.lp)}
        if densities.log_scales.size:
            variables["log_scales"] = (("draw", "scale"), densities.log_scales)
    per_unit = {"copies": design.copies, "stratum": design.stratum_of}
    time, ways = ij.variance.time, [term.design for term in ij.variance.terms[:-1]]
    per_unit["period"] = None if time is None else time.position
    for way, (own, scores) in enumerate(zip(ways, ij.term_scores, strict=False)):
        variables[f"way_{way}_scores"] = ((f"way_{way}", "quantity"), scores)
        variables |= {} if own.copies is None else {f"way_{way}_copies": (f"way_{way}", own.copies)}
    if left_out is not None:
        variables |= _sensitivity_variables("jackknife", left_out.sensitivity, _MATRICES[:1])
        per_unit |= {"pareto_k": left_out.pareto_k, "extrapolated": left_out.extrapolated}
    variables |= {name: ("unit", array) for name, array in per_unit.items() if array is not None}
    description = {
        "about": asdict(analysis.about),
        "seed": ij.seed,
        "chain_lengths": draws.chain_lengths,
        "quantities": list(draws.names),
        "statistics": list(numbers.columns),
        "flags": list(analysis.table["flags"]),
        "units": _encoded(design.labels),
        "ways": [_encoded(way.labels) for way in ways],
        "lags": None if time is None else time.lags,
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


def _sensitivity_variables(
    name: str, sensitivity: Sensitivity, wanted: tuple[str, ...]
) -> dict[str, Any]:
    n_labels, n_quantities = sensitivity.scores.shape
    affordable = entries.N_RESAMPLES * n_labels * n_quantities**2 <= MAX_WORK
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
        return {
            "kind": "times",
            "values": label_texts(labels.tz_convert(None)),
            "zone": str(labels.tz),
        }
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
    def optional(name: str) -> Any:
        return stored[name].values if name in stored else None

    description = json.loads(stored["description"].values.tobytes())
    names = pd.Index(description["quantities"])
    variables = tuple(
        Variable(v["name"], {dim: _decoded(labels) for dim, labels in v["labels"].items()})
        for v in description["variables"]
    )
    draws = QuantityDraws(
        stored["draws"].values, names, variables, tuple(description["chain_lengths"])
    )
    labels = _decoded(description["units"])
    if len(labels) != stored.sizes["unit"]:
        raise ValueError("its unit labels do not match its scores")
    design = Design(labels, copies=optional("copies"), stratum_of=optional("stratum"))
    blocks = Blocks(stored["block_size"].values, stored["block_progress"].values)

    def sensitivity(name: str, power: int) -> Sensitivity:
        ways = dict(enumerate(description.get("ways", ())))
        terms = [
            Term(Design(_decoded(w), copies=optional(f"way_{i}_copies"))) for i, w in ways.items()
        ]
        time = TimeWeights(optional("period"), description["lags"]) if "period" in stored else None
        variance = Variance((*terms, Term(design, power, -1 if ways else 1, time)))
        scores = tuple(
            stored[f"{each}_scores"].values for each in [*map("way_{}".format, ways), name]
        )
        products, seed = stored[f"{name}_products"].values, description["seed"]
        matrices = {m: optional(f"{name}_{m}") for m in _MATRICES if f"{name}_{m}" in stored}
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
        scales = optional("log_scales") if "log_scales" in stored else draws.values[:, :0]
        densities = Densities(optional("data_density"), optional("lp"), scales)
    found = Analysis(draws, sensitivity("ij", 1), left_out, table, About(**about), densities)
    notes = tuple(dict.fromkeys([*found.about.notes, *what_it_lacks(found)]))
    return replace(found, about=replace(found.about, notes=notes))
