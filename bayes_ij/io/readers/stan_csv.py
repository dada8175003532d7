"""CmdStan's CSV output, one file for each chain."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_ij.errors import InputError, counted, listing
from bayes_ij.io.readers.indexed_columns import as_posterior, gather
from bayes_ij.io.readers.stan_header import KIND, Header, read_header
from bayes_ij.io.readers.wide_text import WIDE, Line, Parsed, lines_of, parse_lines
from bayes_ij.io.stored_fit import StoredFit, reading
from bayes_ij.io.tables.text_rows import open_bytes

# Draws that span fewer steps of their last digit get over about 1% of their variance from it.
_FEWEST_STEPS = 20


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
    headers = [read_header(path) for path in paths]
    diagnostic = [header.path.name for header in headers if header.is_diagnostic]
    headers = [header for header in headers if not header.is_diagnostic]
    if not headers:
        raise InputError(f"{listing(diagnostic)}: Stan's diagnostic_file holds no draws to use.")
    warnings = _check_one_run(headers, from_folder)
    names, chains = headers[0].names, [_Chain(header) for header in headers]
    lines = chain.from_iterable(each.lines() for each in chains)
    expected = sum(header.n_draws or 0 for header in headers)
    parsed = parse_lines(lines, names, gather(names, paths[0], stan=True), expected)
    warnings += _check_chains(chains)
    notes = [f"Stan's diagnostic files are left out: {listing(diagnostic)}."] if diagnostic else []
    if not headers[0].settings:
        notes.append("Stan's comments were removed from the files, so all rows count as draws.")
    digits = min((header.digits for header in headers if header.digits), default=None)
    return StoredFit(
        {"posterior": _posterior(parsed.variables, [each.n_draws for each in chains])},
        "Stan CSV",
        tuple(paths),
        tuple(notes),
        tuple(warnings),
        doubts=partial(_rounding_doubts, parsed, digits) if digits else None,
    )


def _posterior(variables: Any, lengths: list[int]) -> xr.Dataset:
    draw = np.concatenate([np.arange(length) for length in lengths])
    return as_posterior(variables, np.repeat(np.arange(len(lengths)), lengths), draw)


def _check_one_run(headers: list[Header], from_folder: bool) -> list[str]:
    first = headers[0]
    for header in headers[1:]:
        if header.names != first.names or header.settings.get("model") != first.settings.get(
            "model"
        ):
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
        if (twin := seen.setdefault(each.fingerprint, each)) is not each:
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


def _rounding_doubts(parsed: Parsed, digits: int, log_lik: list[str]) -> list[str]:
    with np.errstate(all="ignore"):
        size = np.maximum(np.abs(parsed.low), np.abs(parsed.high))
        step = np.nan_to_num(10.0 ** (np.floor(np.log10(size)) + 1 - digits), posinf=0)
        span = np.nan_to_num(parsed.high - parsed.low, posinf=0)
        coarse = []
        for columns, _ in parsed.variables:
            steps, spans = step[columns.positions], span[columns.positions]
            if columns.name in log_lik or columns.positions.size >= WIDE:
                is_coarse = np.sum(spans**2) < np.sum((_FEWEST_STEPS * steps) ** 2)
                is_coarse &= columns.name in log_lik or spans.any()
            else:
                # A small constant is a constant; a large one may be a spread that was rounded away.
                is_coarse = ((spans < _FEWEST_STEPS * steps) & ((spans > 0) | (steps >= 1))).any()
            coarse += [columns.name] if is_coarse else []
    if not coarse:
        return []
    return [
        f"Stan printed {counted(digits, 'significant digit')}, too few for the spread of "
        f"{listing(coarse)}, so rounding distorts the result. Sample again with a larger sig_figs, "
        "such as 12."
    ]


def read_cmdstanpy(fit: Any) -> StoredFit:
    """From the run's own files; from memory if they are gone, as after a restart."""
    if type(fit).__name__ != "CmdStanMCMC" and not hasattr(fit, "num_draws_sampling"):
        raise InputError(
            f"A {type(fit).__name__} does not hold draws from the exact posterior. Give the result "
            "of CmdStanModel.sample()."
        )
    # cmdstanpy 1.x keeps its files on a RunSet.
    files = [Path(name) for name in vars(fit).get("runset", fit).csv_files]
    if all(path.is_file() for path in files):
        return read_stan_csv(files)
    with reading(files[0], KIND):
        rows = fit.draws(concat_chains=True)
    # In memory, cmdstanpy spells theta.1.2 as theta[1,2].
    variables = [
        (columns, xr.Variable(["sample", *columns.dims], rows[:, columns.positions]))
        for columns in gather(fit.column_names, "The fit", stan=True)
    ]
    lengths = [fit.num_draws_sampling] * fit.chains
    return StoredFit({"posterior": _posterior(variables, lengths)}, "CmdStanMCMC")
