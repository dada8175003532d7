"""CODA files, as JAGS and BUGS write them: an index, and a file of values for each chain."""

import hashlib
import re
from collections.abc import Sequence
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError, counted, listing
from bayes_ij.io.readers.indexed_columns import as_groups, gather, note_renumbering
from bayes_ij.io.readers.wide_text import Parsed, check_twins
from bayes_ij.io.stored_fit import StoredFit, reading
from bayes_ij.remarks import note
from bayes_ij.support import limits

_KIND = "a CODA file"
# A name, and the first and last of its lines in each chain's file.
_ENTRY = re.compile(r"\s*([A-Za-z]\S*)\s+([0-9]{1,15})\s+([0-9]{1,15})\s*")
# An iteration and a value.
_VALUE = re.compile(r"\s*[0-9]+\s+([-+.0-9][-+.0-9eE]*|NA|-?inf|-?nan)\s*", re.IGNORECASE)
_JAGS_DIGITS = 6
_MORE_DIGITS = "Centre the data, or save the draws from rjags as a table."


def _first_lines(path: Path) -> list[str]:
    if not path.is_file():
        return []
    with reading(path, _KIND), path.open("rb") as file:
        return file.read(4096).decode("utf-8-sig", "replace").splitlines()[:2]


def is_index(path: Path) -> bool:
    entries = [_ENTRY.fullmatch(line) for line in _first_lines(path)]
    return bool(entries) and all(entries) and entries[0] is not None and entries[0][2] == "1"


def _is_chain(path: Path) -> bool:
    lines = _first_lines(path)
    return len(lines) == 2 and all(map(_VALUE.fullmatch, lines))


def is_coda(path: Path) -> bool:
    return is_index(path) or _is_chain(path)


def _run_of(path: Path) -> str:
    """What the names of a run's files share: CODA, for CODAindex.txt and CODAchain2.txt."""
    return re.sub(r"index$|(chain)?[0-9]+$", "", path.stem.lower())


def _files(given: Sequence[Path]) -> tuple[Path, list[Path]]:
    """The index and the chains. Whichever were not given are found beside the others."""
    with reading(given[0].parent, "a folder"):
        beside = [path for path in given[0].parent.iterdir() if _run_of(path) == _run_of(given[0])]
    beside.sort(key=lambda path: (len(path.name), path.name))
    indexes, chains = (
        [*filter(test, given)] or [*filter(test, beside)] for test in (is_index, _is_chain)
    )
    if len(indexes) != 1 or not chains:
        raise InputError(
            f"{given[0]} looks like a CODA file of JAGS or BUGS, but it comes with "
            f"{counted(len(indexes), 'index', 'indexes')} and {counted(len(chains), 'chain')}. "
            "Give one run's index and its chains, as in CODAindex.txt CODAchain*.txt."
        )
    return indexes[0], chains


def _read_index(path: Path) -> tuple[list[str], list[slice]]:
    names: list[str] = []
    runs: list[slice] = []
    with reading(path, _KIND), path.open(encoding="utf-8-sig") as file:
        for number, line in enumerate(file, start=1):
            if line.isspace():
                continue
            entry, start = _ENTRY.fullmatch(line), runs[-1].stop if runs else 0
            if not entry or not start < int(entry[2]) <= int(entry[3]):
                raise InputError(
                    f"Line {number} of {path} is not a name with its first and last line. Give "
                    "the index as the sampler wrote it."
                )
            names.append(entry[1])
            runs.append(slice(int(entry[2]) - 1, int(entry[3])))
    return names, runs


def _read_chain(path: Path, index: Path, runs: list[slice]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The iterations in which all variables were monitored, and their (draw, column) values."""
    with reading(path, _KIND), path.open("rb") as file:
        table = pd.read_csv(file, sep=r"\s+", header=None, dtype=float)
        iterations, values = table.to_numpy().T
    if len(values) != runs[-1].stop or any((np.diff(iterations[run]) <= 0).any() for run in runs):
        raise InputError(
            f"{path} ({counted(len(values), 'line')}) is not laid out as {index} says "
            f"({runs[-1].stop:,}). It is truncated, or from another run: write both again."
        )
    common = reduce(np.intersect1d, (iterations[run] for run in runs))
    if not len(common):
        raise InputError(
            f"The variables in {path} have no iteration in common. Monitor them all at once."
        )
    columns = [values[run][np.searchsorted(iterations[run], common)] for run in runs]
    return common.astype(int), np.column_stack(columns)


def read_coda(given: Sequence[Path]) -> StoredFit:
    index, paths = _files(given)
    size = sum(path.stat().st_size for path in paths)
    limits.check_memory(f"Reading {listing(paths)}", size, "Thin the draws.")
    names, runs = _read_index(index)
    iterations, chains = zip(*(_read_chain(path, index, runs) for path in paths), strict=True)
    check_twins(zip(paths, (hashlib.sha256(c.tobytes()).digest() for c in chains), strict=True))
    rows = np.concatenate(chains)
    variables = {c: xr.Variable(c.dims, rows[:, c.positions]) for c in gather(names, index)}
    if any(run.stop - run.start > len(iterations[0]) for run in runs):
        note(
            f"Only the {counted(len(iterations[0]), 'iteration')} in which all variables were "
            "monitored are used."
        )
    chain = np.repeat(np.arange(len(chains)), [len(values) for values in chains])
    parsed = Parsed(names, variables, np.fmin.reduce(rows), np.fmax.reduce(rows))
    note_renumbering(variables)
    groups = as_groups(variables, chain, np.concatenate(iterations))
    check = partial(parsed.check, _JAGS_DIGITS, _MORE_DIGITS)
    return StoredFit(groups, "CODA", (index, *paths), check=check)
