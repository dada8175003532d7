"""What every format is first read into: groups of variables, with nothing yet chosen or paired."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError, listing
from bayes_ij.io.draws import Draws, find_draws, pair
from bayes_ij.io.storage.lazy import check_in_memory, guarded
from bayes_ij.language.names import ANY_DRAW_DIMS
from bayes_ij.support import limits

Groups = Mapping[str, xr.Dataset]
DATA_GROUPS = ("observed_data", "constant_data")
LP_NAMES = ("lp", "logp", "lp__", "log-posterior")
# What samplers and programs store beside the parameters.
NO_PARAMETER = re.compile(r"lp|logp|log-posterior|lprior|deviance|mean_PPD|.*__|.*log_?lik.*")
ZARR_MARKERS = ("zarr.json", ".zgroup")


@dataclass(frozen=True)
class StoredFit:
    groups: Groups
    # The format, in words.
    kind: str
    paths: tuple[Path, ...] = ()
    # Whether another process can read the variables, given the same paths.
    portable: bool = False
    # Gives further doubts, from the names of the variables that were taken as the log-likelihood.
    check: Callable[[list[str]], None] | None = None


class LazyGroups(Mapping[str, xr.Dataset]):
    """Groups that are opened on first use: most of a file's groups are never needed."""

    def __init__(self, names: list[str], load: Callable[[str], xr.Dataset]) -> None:
        self._opened: dict[str, xr.Dataset | None] = dict.fromkeys(names)
        self._load = load

    def __getitem__(self, name: str) -> xr.Dataset:
        group = self._opened[name]
        if group is None:
            group = self._opened[name] = self._load(name)
        return group

    def __contains__(self, name: object) -> bool:
        return name in self._opened

    def __iter__(self) -> Iterator[str]:
        return iter(self._opened)

    def __len__(self) -> int:
        return len(self._opened)


@dataclass(frozen=True)
class Stamp:
    """A file as it was when the fit was opened. Draws of one fit must not meet another's."""

    path: Path
    size: int
    modified: int

    @classmethod
    def of(cls, path: Path) -> "Stamp":
        status = path.stat()
        return cls(path.absolute(), status.st_size, status.st_mtime_ns)

    def check(self) -> None:
        if self != Stamp.of(self.path):
            raise InputError(f"{self.path} has changed since it was opened. Read the fit again.")


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a bad file into one clear line."""
    try:
        with limits.within_memory(f"Reading {path}"):
            yield
    except (InputError, ImportError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        if isinstance(error, BlockingIOError) or "unable to lock" in detail.lower():
            reason = "is locked by a program that has it open for writing. Close it there first."
        elif isinstance(error, FileNotFoundError | PermissionError) and error.errno:
            reason = f"cannot be opened: {os.strerror(error.errno).lower()}."
        elif isinstance(error, EOFError) or "truncated" in detail.lower():
            reason = "is truncated: its writing or copying did not finish. Save or copy it again."
        else:
            reason = f"is damaged or is not {kind} ({detail}). Save or copy it again."
        raise InputError(f"{path} {reason}") from error


def decoded(path: Path, variables: Mapping[Any, xr.Variable], attrs: Any) -> xr.Dataset:
    """Stored variables with their fill values, scales, text and dates applied, still unread."""
    with reading(path, "a fit"):
        # Labels are the exception: xarray loads them, and pandas copies them to look them up.
        labels = {name: v for name, v in variables.items() if v.dims == (name,)}
        limits.check_memory(
            f"Reading the labels of {listing(labels)} in {path}",
            sum(v.size * (64 if v.dtype.kind in "OSU" else 24) for v in labels.values()),
            "Save the fit without its largest variables, or without their coordinates.",
        )
        # Scaling, or reading as truth values, would disguise a default fill value.
        disguised = {
            name: guarded(f"{name} in {path}", variable)
            for name, variable in variables.items()
            if {"scale_factor", "add_offset", "dtype", "units"} & set(variable.attrs)
            and not {"_FillValue", "missing_value"} & set(variable.attrs)
        }
        stored = xr.Dataset({**variables, **disguised}, attrs=attrs)
        try:
            return xr.decode_cf(stored, decode_timedelta=False)
        except InputError:
            raise
        except ValueError:
            # Units such as "days since treatment" are no date.
            return xr.decode_cf(stored, decode_times=False, decode_timedelta=False)


def first_bytes(path: Path) -> bytes:
    """The start of a file, by which its format is recognised."""
    with reading(path, "a file"):
        if not path.stat().st_size or not path.is_file():
            found = "is empty" if path.is_file() else "is a folder or a pipe, not a file"
            raise InputError(f"{path} {found}. Check the path, and that saving it finished.")
        with path.open("rb") as file:
            return file.read(4096)


def check_dimension(path: Path, dim: object, size: int) -> None:
    """Refuse a declared length before its labels are read or made."""
    limit = limits.MAX_DRAWS if dim in ANY_DRAW_DIMS else limits.MAX_OBSERVATIONS
    limits.check_limit(
        f"The length of the dimension {dim} in {path}", size, limit, "Check that the file is sound."
    )


def check_declared(
    path: Path, name: object, sizes: Mapping[Any, int], chunks: Sequence[int], item_bytes: int
) -> None:
    """Refuse the sizes that a file declares for an array, before anything is allocated."""
    for dim, size in sizes.items():
        check_dimension(path, dim, size)
    # A chunk is decompressed whole, and a string is as wide as the file says.
    words = -(-item_bytes // 8)
    check_in_memory(f"one chunk of {name} in {path}", (*chunks, words))
    if words > 2:
        check_in_memory(f"{name} in {path}", (*sizes.values(), words))


def stored_lp(groups: Groups, draws: Draws) -> NDArray[np.float64] | None:
    """The sampler's own log density at each row of `draws`, up to its sign and a constant."""
    stats = groups["sample_stats"] if "sample_stats" in groups else xr.Dataset()
    name = next((name for name in LP_NAMES if name in stats.data_vars), None)
    return None if name is None else at_draws(stats[name], draws)


def at_draws(array: xr.DataArray, draws: Draws) -> NDArray[np.float64] | None:
    """The sum of a variable's elements at each row of `draws`, if it can be paired with them."""
    try:
        own = find_draws(array, str(array.name))
        values = np.asarray(array.transpose(*own.dims, ...).values, float).reshape(own.size, -1)
        return np.asarray(values.sum(axis=1)[pair(draws, own, str(array.name))])
    except (InputError, ValueError, TypeError):
        # It is only a witness, and may have been thinned apart from the draws.
        return None


def groups_below(
    group: Any, children_of: Callable[[Any], list[str]], start: str = "/", location: str = ""
) -> Iterator[str]:
    """The full paths of an open file's groups, down to those of a fit at or below `start`."""
    children = children_of(group)
    for name in children:
        path = f"{location}/{name}"
        yield path
        # Where the fit has been reached, whatever lies deeper is not needed.
        if "posterior" not in children or f"{start}/".startswith(f"{path}/"):
            yield from groups_below(group[name], children_of, start, path)


def fit_groups(
    where: object,
    nodes: Sequence[str],
    load: Callable[[str], xr.Dataset],
    start: str = "/",
    is_posterior: bool = False,
) -> LazyGroups:
    """The posterior at or below `start`, and the groups beside it.

    `nodes` are the full paths of a tree's groups, and `load` opens one without its parents.
    """
    top = PurePosixPath(start)
    below = [path for path in map(PurePosixPath, nodes) if top in path.parents]
    homes = [path.parent for path in below if path.name == "posterior"]
    opened = LazyGroups(["/", *nodes], load)
    if top not in homes and not is_posterior:
        own = opened[start]
        is_posterior = bool(own.data_vars and {"draw", "sample"} & {*own.dims, *own.variables})
    if top in homes or is_posterior or not homes:
        home = top
    elif len(homes) == 1:
        home = homes[0]
    else:
        raise InputError(
            f"{where} holds several fits: {listing(homes)}. Give one of them, as in "
            f"xarray.open_datatree(path)[{str(homes[0])!r}]."
        )
    paths = {path.name: path for path in below if path.parent == home}
    if is_posterior:
        paths.setdefault("posterior", top)
    return LazyGroups(list(paths), partial(_with_inherited, opened, paths))


def _with_inherited(opened: LazyGroups, paths: dict[str, PurePosixPath], name: str) -> xr.Dataset:
    """xarray writes a coordinate that groups share only once, in their parent."""
    group = _ungathered(opened[str(paths[name])])
    for parent in paths[name].parents:
        above = _ungathered(opened[str(parent)])
        # A group with labels of its own may be in another order than its parent.
        shared = {
            dim
            for dim, size in above.sizes.items()
            if group.sizes.get(dim) == size
            and all(
                coordinate.equals(group.variables[key])
                for key, coordinate in above.coords.variables.items()
                if coordinate.dims == (dim,) and key in group.coords
            )
        }
        others = [
            key
            for key, coordinate in above.coords.variables.items()
            if key in group.variables or not coordinate.dims or set(coordinate.dims) - shared
        ]
        inherited = above.coords.to_dataset().drop_vars(others).coords
        group = group.assign_coords(inherited) if inherited else group
    return with_draw_labels(group)


def with_draw_labels(group: xr.Dataset) -> xr.Dataset:
    """The levels of stacked draws as coordinates, also if they were saved as variables."""
    levels = [n for n in ("chain", "draw") if n in group.data_vars and group[n].ndim == 1]
    return group.set_coords(levels) if levels else group


def _ungathered(group: xr.Dataset) -> xr.Dataset:
    """Unpack CF's "compression by gathering", which is how cf_xarray saves a MultiIndex."""
    for dim in [dim for dim in group.dims if dim in group.coords]:
        levels = str(group[dim].attrs.get("compress", "")).split()
        if not levels or not all(level in group.xindexes for level in levels):
            continue
        if any(set(levels) & set(array.dims) for array in group.data_vars.values()):
            continue
        try:
            codes = np.unravel_index(group[dim].values, [group.sizes[name] for name in levels])
        except (TypeError, ValueError) as error:
            raise InputError(f"The saved index {dim} is damaged. Save the fit again.") from error
        labels = {n: (dim, group[n].values[at]) for n, at in zip(levels, codes, strict=True)}
        group = group.drop_dims(levels).drop_vars([dim]).assign_coords(labels)
    return group
