"""CmdStan's CSV output, one file for each chain."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_ij.errors import InputError, counted, listing
from bayes_ij.io.readers.indexed_columns import LP, Columns, Variables, as_groups, gaps, gather
from bayes_ij.io.readers.stan_header import (
    KIND,
    Header,
    doubts_on_pairing,
    in_order_of,
    read_header,
    rows_to_skip,
)
from bayes_ij.io.readers.wide_text import Line, Parsed, coarsely_rounded, lines_of, parse_lines
from bayes_ij.io.stored_fit import Groups, StoredFit, reading
from bayes_ij.io.tables.cells import open_bytes


@dataclass
class _Chain:
    """A file's draws, and what reading them showed."""

    header: Header
    n_draws: int = 0
    n_warmup: int = 0
    ends_mid_line: bool = False
    fingerprint: bytes = b""

    def lines(self) -> Iterator[Line]:
        header, path = self.header, self.header.path
        warmup, first, last = header.n_warmup, b"", b""
        with reading(path, KIND), open_bytes(path) as file:
            for line in lines_of(path, file):
                if line.number <= header.line or line.text.isspace():
                    continue
                if line.text.startswith(b"#"):
                    self._check_comment(line)
                    # Someone may have removed the warm-up that the comments still announce.
                    warmup = 0 if b"Adaptation terminated" in line.text else warmup
                elif self.n_warmup < warmup:
                    self.n_warmup += 1
                elif line.text.endswith(b"\n") or self._is_last_draw(line):
                    self.n_draws += 1
                    first, last = first or line.text, line.text
                    yield line
                else:
                    self.ends_mid_line = True
        self.fingerprint = hashlib.sha256(first.strip() + last.strip()).digest()

    def _is_last_draw(self, line: Line) -> bool:
        """Stan ends every line, so only in an edited file is an unended one complete."""
        return not self.header.settings and line.text.count(b",") == len(self.header.names) - 1

    def _check_comment(self, line: Line) -> None:
        if b"stan_version_major" in line.text:
            raise InputError(
                f"{line.path} holds several files joined together (the second starts at line "
                f"{line.number}). Give each chain's own file."
            )
        if b"Adaptation terminated" in line.text and self.n_draws:
            raise InputError(
                f"Warm-up ends at line {line.number} of {line.path}, later than its comments say, "
                "so it cannot be told from the draws. Give the file as Stan wrote it."
            )

    @property
    def is_cut_short(self) -> bool:
        return self.ends_mid_line or self.n_draws < (self.header.n_draws or 0)


def read_stan_csv(paths: Sequence[Path], from_folder: bool = False) -> StoredFit:
    """The files of one run's chains, and any of quantities that were generated from them."""
    every = [read_header(path) for path in paths]
    diagnostic = [header.path.name for header in every if header.is_diagnostic]
    headers = [header for header in every if not header.is_diagnostic and not header.is_generated]
    runs: dict[tuple[str, ...], list[Header]] = {}
    for header in (header for header in every if header.is_generated):
        runs.setdefault(tuple(header.names), []).append(header)
    if not headers and runs:
        raise InputError(
            f"{paths[0]} holds generated quantities without the draws that they belong to. Give "
            "both, as in: bayes-ij summarize draws_*.csv generated_*.csv"
        )
    if not headers:
        raise InputError(f"{listing(diagnostic)}: Stan's diagnostic_file holds no draws to use.")
    warnings = _check_one_run(headers, from_folder)
    chains = [_Chain(header) for header in headers]
    lines = chain.from_iterable(each.lines() for each in chains)
    parts = [(headers, _parse(lines, headers[0], sum(h.n_draws or 0 for h in headers)))]
    warnings += _check_chains(chains)
    notes = [f"Stan's diagnostic files are left out: {listing(diagnostic)}."] if diagnostic else []
    if not headers[0].settings:
        notes.append("Stan's comments were removed from the files, so all rows count as draws.")
    variables = _by_name(parts[0][1].variables)
    generated: dict[str, tuple[Columns, xr.Variable]] = {}
    for run in runs.values():
        parsed, doubts = _read_generated(chains, run, variables)
        if twice := [name for name in _by_name(parsed.variables) if name in generated]:
            raise InputError(
                f"{listing(twice)} was generated in several runs, one of which is {run[0].path}. "
                "Give the files of one."
            )
        generated |= _by_name(parsed.variables)
        parts.append((run, parsed))
        warnings += doubts
    if generated:
        notes.append(
            f"From stand-alone generated quantities, which must have been given the data that "
            f"were fitted: {listing(generated)}."
        )
    lengths = [each.n_draws for each in chains]
    return StoredFit(
        _groups(list((variables | generated).values()), lengths),
        "Stan CSV",
        tuple(paths),
        tuple(notes),
        tuple(warnings),
        doubts=partial(_doubts, parts),
    )


def _parse(lines: Iterator[Line], header: Header, expected: int) -> Parsed:
    # A run that only generates quantities has no log density of its own.
    names = ["" if name == LP and header.is_generated else name for name in header.names]
    return parse_lines(lines, header.names, gather(names, header.path, stan=True), expected)


def _by_name(variables: Variables) -> dict[str, tuple[Columns, xr.Variable]]:
    return {columns.name: (columns, variable) for columns, variable in variables}


def _read_generated(
    chains: list[_Chain], run: list[Header], sampled: dict[str, tuple[Columns, xr.Variable]]
) -> tuple[Parsed, list[str]]:
    headers = [each.header for each in chains]
    ordered, named = in_order_of(headers, run)

    def lines() -> Iterator[Line]:
        for own, header in zip(chains, ordered, strict=True):
            rows = sum(1 for _ in _Chain(header).lines())
            skipped = rows_to_skip(own.header, own.n_warmup, own.n_draws, header, rows)
            yield from islice(_Chain(header).lines(), skipped, None)

    parsed = _parse(lines(), run[0], sum(each.n_draws for each in chains))
    shared = {c.name: (sampled[c.name][1], v) for c, v in parsed.variables if c.name in sampled}
    return parsed, doubts_on_pairing(list(zip(headers, ordered, strict=True)), named, shared)


def _groups(variables: Variables, lengths: list[int]) -> Groups:
    draw = np.concatenate([np.arange(length) for length in lengths])
    return as_groups(variables, np.repeat(np.arange(len(lengths)), lengths), draw)


def _check_one_run(headers: list[Header], from_folder: bool) -> list[str]:
    first = headers[0]
    model = first.settings.get("model")
    for header in headers[1:]:
        if header.names != first.names or header.settings.get("model") != model:
            raise InputError(
                f"{first.path} and {header.path} are not chains of one fit: their models or "
                "columns differ. Give the files of one run."
            )
    data = list(dict.fromkeys(header.settings.get("file", "") for header in headers))
    if len(data) == 1:
        return []
    problem = (
        f"The chains name different data files ({listing(data)}), so they may be several fits."
    )
    if from_folder:
        raise InputError(f"{problem} Give the files of one run, not their folder.")
    return [f"{problem} The result holds only if all were fitted to the same data."]


def _check_chains(chains: list[_Chain]) -> list[str]:
    seen: dict[bytes, _Chain] = {}
    for each in (each for each in chains if each.n_draws):
        twin = seen.setdefault(each.fingerprint, each)
        if twin is not each:
            raise InputError(
                f"{twin.header.path} and {each.header.path} hold the same draws, which would "
                "understate Monte Carlo error. Leave one out; run each chain with its own id."
            )
    if not seen:
        raise InputError(
            f"There are no draws in {listing([each.header.path for each in chains])}: the run "
            "ended during warm-up. Run the sampler again."
        )
    warnings = []
    if short := [each for each in chains if each.is_cut_short]:
        found = [f"{each.header.path.name} ({counted(each.n_draws, 'draw')})" for each in short]
        warnings.append(
            f"These chains were cut short, and only their complete draws are used: "
            f"{listing(found)}. Check why the run stopped."
        )
    for each in chains:
        if each.header.n_draws is not None and each.n_draws > each.header.n_draws:
            warnings.append(
                f"{each.header.path} has {each.n_draws:,} draws where its comments announce "
                f"{each.header.n_draws:,}. All are used: check that none is warm-up."
            )
    return warnings


def _doubts(parts: list[tuple[list[Header], Parsed]], log_lik: list[str]) -> list[str]:
    warnings = []
    for headers, parsed in parts:
        warnings += gaps(headers[0].names, log_lik)
        digits = min((header.digits for header in headers if header.digits), default=None)
        coarse = coarsely_rounded(parsed, digits, log_lik) if digits else []
        if digits and coarse:
            warnings.append(
                f"Stan printed {counted(digits, 'significant digit')}, too few for the spread of "
                f"{listing(coarse)}, so rounding distorts the result. Sample again with a larger "
                "sig_figs, such as 12."
            )
    return list(dict.fromkeys(warnings))


def read_cmdstanpy(given: Sequence[Any]) -> StoredFit:
    """A CmdStanMCMC, a CmdStanGQ or both: from their files, or from memory if those are gone."""
    generated = [each for each in given if "previous_fit" in vars(each)]
    fits = [each for each in given if not any(each is other for other in generated)]
    fits += [each.previous_fit for each in generated]
    for fit in fits:
        if type(fit).__name__ != "CmdStanMCMC" and not hasattr(fit, "num_draws_sampling"):
            raise InputError(
                f"A {type(fit).__name__} does not hold draws from the exact posterior. Give the "
                "result of CmdStanModel.sample()."
            )
    fit = fits[0]
    if len({tuple(map(Path.resolve, _files(each))) for each in fits}) > 1:
        raise InputError(
            "These objects are from different runs of the sampler. Give one CmdStanMCMC, or the "
            "CmdStanGQ that was generated from it."
        )
    files = [path for each in (fit, *generated) for path in _files(each)]
    if all(path.is_file() for path in files):
        return read_stan_csv(files)
    variables: dict[str, tuple[Columns, xr.Variable]] = {}
    for each in (fit, *generated):
        with reading(_files(each)[0], KIND):
            rows = each.draws(concat_chains=True)
        # In memory, cmdstanpy spells theta.1.2 as theta[1,2].
        for columns in gather(each.column_names, "The fit", stan=True):
            values = xr.Variable(["sample", *columns.dims], rows[:, columns.positions])
            variables[columns.name] = (columns, values)
    lengths = [fit.num_draws_sampling] * fit.chains
    return StoredFit(_groups(list(variables.values()), lengths), "CmdStanMCMC")


def _files(fit: Any) -> list[Path]:
    # cmdstanpy 1.x keeps its files on a RunSet.
    return [Path(name) for name in vars(fit).get("runset", fit).csv_files]
