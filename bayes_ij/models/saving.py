"""A template's fit as a file, with the `summarize` call that suits it."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Any

import xarray as xr

from bayes_ij.errors import InputError, counted
from bayes_ij.models.base import Template
from bayes_ij.models.columns import Columns
from bayes_ij.posterior.inspection import summarize_call
from bayes_ij.support.files import atomic_path, check_output

Options = list[tuple[str, str]]


def fit_to_file(
    template: Template,
    path: Path,
    output: Path,
    *,
    cluster: str | None,
    freq_weights: str | None,
    survey_weights: str | None,
    **sampling: Any,
) -> tuple[str, list[str]]:
    """Fit and save. Returns the call, and notes on the fit."""
    if freq_weights is not None and survey_weights is not None:
        raise InputError("Give --freq-weights or --survey-weights, not both.")
    path = path.expanduser()
    target = check_output(output, [path])
    data = template._read(path)  # noqa: SLF001
    if freq_weights is not None:
        Columns(data).counts(freq_weights)
    trace = template.fit(data, weights=freq_weights or survey_weights, cluster=cluster, **sampling)
    with atomic_path(target) as draft:
        trace.to_netcdf(draft, engine="h5netcdf")

    options = [("--quantity", f"{name}={text}") for name, text in template.quantities.items()]
    if "weighted" in trace.children:
        counts = ("--freq-weights", "weights")
        options.append(counts if freq_weights else ("--log-lik", "weighted/log_lik"))
    units, remarks = _units(trace, cluster)
    call = summarize_call([str(target)], options + units)
    return call, [_description(template, trace, target), *remarks, "For standard errors, run:"]


def _description(template: Template, trace: xr.DataTree, target: Path) -> str:
    chains, draws, n_units = trace["log_likelihood"]["log_lik"].shape
    settings = "".join(f", {name} {v!r}" for name, v in asdict(template).items() if v is not None)
    divergences = int(trace["sample_stats"].dataset["diverging"].sum())
    return (
        f"Wrote {target}: {template.name}{settings}; {counted(n_units, 'observation')}, "
        f"{counted(chains, 'chain')} of {counted(draws, 'draw')} by "
        f"{trace['posterior'].attrs['backend']}, {counted(divergences, 'divergence')}."
    )


def _units(trace: xr.DataTree, cluster: str | None) -> tuple[Options, list[str]]:
    """The options that set the units, and remarks on the other question that could be asked."""
    priors = map(str, trace["log_prior"].data_vars) if "log_prior" in trace.children else ()
    factors = [name.removesuffix("_log_prior") for name in priors]
    if cluster in factors:
        return [("--groups", cluster)], [
            f"The call below asks about new levels of {cluster}. For new data from the same "
            "levels, leave out --groups."
        ]
    remarks = [
        f"The call below keeps the levels of {group} fixed. To ask about new ones, use: "
        f"{shlex.join(['--groups', group])}"
        for group in factors
    ]
    return [] if cluster is None else [("--cluster", cluster)], remarks
