"""CmdStan's CSV output, one file for each chain."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import chain, starmap
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_ij.errors import InputError, counted, listing
from bayes_ij.io.readers.indexed_columns import LP, Variables, as_groups, gather
from bayes_ij.io.readers.stan_file import (
    KIND,
    StanFile,
    doubt_pairing,
    generated_lines,
    in_order_of,
)
from bayes_ij.io.readers.wide_text import Line, Parsed, check_twins, parse_lines
from bayes_ij.io.stored_fit import Groups, StoredFit, reading
from bayes_ij.remarks import doubt, note

_MORE_DIGITS = "Sample again with a larger sig_figs, such as 12."


def read_stan_csv(paths: Sequence[Path], from_folder: bool = False) -> StoredFit:
    """The files of one run's chains, and any of quantities that were generated from them."""
    files = [StanFile(path) for path in paths]
    diagnostic = [file.path.name for file in files if file.is_diagnostic]
    chains = [file for file in files if not file.is_diagnostic and not file.is_generated]
    runs: dict[tuple[str, ...], list[StanFile]] = {}
    for file in (file for file in files if file.is_generated):
        runs.setdefault(tuple(file.names), []).append(file)
    if not chains and runs:
        raise InputError(
            f"{paths[0]} holds generated quantities without the draws that they belong to. Give "
            "both, as in: bayes-ij summarize draws_*.csv generated_*.csv"
        )
    if not chains:
        raise InputError(f"{listing(diagnostic)}: Stan's diagnostic_file holds no draws to use.")
    _check_one_run(chains, from_folder)
    expected = sum(file.announced_draws or 0 for file in chains)
    sampled = _parse(map(StanFile.lines, chains), chains[0], expected)
    _check_chains(chains)
    if diagnostic:
        note(f"Stan's diagnostic files are left out: {listing(diagnostic)}.")
    if not chains[0].settings:
        note("Stan's comments were removed from the files, so all rows count as draws.")
    lengths = [file.n_draws for file in chains]
    parts = [(chains, sampled)]
    generated: Variables = {}
    for run in runs.values():
        ordered, named = in_order_of(chains, run)
        pairs = list(zip(chains, ordered, strict=True))
        parsed = _parse(starmap(generated_lines, pairs), run[0], sum(lengths))
        earlier = {columns.name for columns in generated}
        if twice := [columns.name for columns in parsed.variables if columns.name in earlier]:
            raise InputError(
                f"{listing(twice)} was generated in several runs, one of which is {run[0].path}. "
                "Give the files of one."
            )
        generated |= parsed.variables
        parts.append((run, parsed))
        doubt_pairing(pairs, named, sampled.variables, parsed.variables)
    if generated:
        note(
            f"From stand-alone generated quantities, which must have been given the data that "
            f"were fitted: {listing([columns.name for columns in generated])}."
        )
    groups = _groups(sampled.variables | generated, lengths)
    return StoredFit(groups, "Stan CSV", tuple(paths), check=partial(_check_printed, parts))


def _parse(chains: Iterable[Iterable[Line]], file: StanFile, expected: int) -> Parsed:
    # A run that only generates quantities has no log density of its own.
    names = ["" if name == LP and file.is_generated else name for name in file.names]
    variables = gather(names, file.path, stan=True)
    return parse_lines(chain.from_iterable(chains), file.names, variables, expected)


def _groups(variables: Variables, lengths: list[int]) -> Groups:
    draw = np.concatenate([np.arange(length) for length in lengths])
    return as_groups(variables, np.repeat(np.arange(len(lengths)), lengths), draw)


def _check_one_run(chains: list[StanFile], from_folder: bool) -> None:
    first, *others = chains
    for file in others:
        if file.names != first.names or file.settings.get("model") != first.settings.get("model"):
            raise InputError(
                f"{first.path} and {file.path} are not chains of one fit: their models or "
                "columns differ. Give the files of one run."
            )
    data = dict.fromkeys(file.settings.get("file", "") for file in chains)
    if len(data) == 1:
        return
    cause = f"The chains name different data files ({listing(data)}), so they may be several fits."
    if from_folder:
        raise InputError(f"{cause} Give the files of one run, not their folder.")
    doubt(f"{cause} The result holds only if all were fitted to the same data.")


def _check_chains(chains: list[StanFile]) -> None:
    check_twins((file.path, file.fingerprint) for file in chains if file.n_draws)
    if not any(file.n_draws for file in chains):
        raise InputError(
            f"There are no draws in {listing([file.path for file in chains])}: the run "
            "ended during warm-up. Run the sampler again."
        )
    if short := [file for file in chains if file.is_cut_short]:
        found = [f"{file.path.name} ({counted(file.n_draws, 'draw')})" for file in short]
        doubt(
            f"These chains were cut short, and only their complete draws are used: "
            f"{listing(found)}. Check why the run stopped."
        )
    for file in chains:
        if file.announced_draws is not None and file.n_draws > file.announced_draws:
            doubt(
                f"{file.path} has {file.n_draws:,} draws where its comments announce "
                f"{file.announced_draws:,}. All are used: check that none is warm-up."
            )


def _check_printed(parts: list[tuple[list[StanFile], Parsed]], log_lik: list[str]) -> None:
    for files, parsed in parts:
        digits = min((file.digits for file in files if file.digits), default=None)
        parsed.check(digits, _MORE_DIGITS, log_lik)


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
    variables: Variables = {}
    for each in (fit, *generated):
        with reading(_files(each)[0], KIND):
            rows = each.draws(concat_chains=True)
        # In memory, cmdstanpy spells theta.1.2 as theta[1,2].
        for columns in gather(each.column_names, "The fit", stan=True):
            variables[columns] = xr.Variable(columns.dims, rows[:, columns.positions])
    return StoredFit(_groups(variables, [fit.num_draws_sampling] * fit.chains), "CmdStanMCMC")


def _files(fit: Any) -> list[Path]:
    # cmdstanpy 1.x keeps its files on a RunSet.
    return [Path(name) for name in vars(fit).get("runset", fit).csv_files]
