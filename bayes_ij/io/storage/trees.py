"""The groups of a fit inside a tree, each with the labels that were stored apart from it."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import PurePosixPath

import numpy as np
import xarray as xr

from bayes_ij.errors import InputError, listing
from bayes_ij.io.stored_fit import LazyGroups

ROOT = PurePosixPath("/")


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
    opened = LazyGroups([str(ROOT), *nodes], load)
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
