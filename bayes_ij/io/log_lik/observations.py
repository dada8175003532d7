"""From log-likelihood variables to columns: `unit_dim`, `combine` and the columns' labels."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.errors import InputError, counted, listing, unknown_name
from bayes_ij.io.draws import Draws, Rows, find_draws, pair
from bayes_ij.io.log_lik.tiling import LogLik, Term
from bayes_ij.io.storage.lazy import reordered
from bayes_ij.language.names import has_labels, index_of, is_positions, is_unnamed
from bayes_ij.remarks import doubt, note
from bayes_ij.support import limits
from bayes_ij.support.text import label_text


@dataclass(frozen=True)
class Named:
    """A log-likelihood variable with its labels."""

    name: str
    array: xr.DataArray
    draws: Draws
    # For each row of the posterior, the row of this variable that belongs to it.
    rows: Rows
    # As in `LogLik`.
    guessed_order: str | None = None
    # If only the observed part of an imputed variable is stored: True where it was observed.
    observed: xr.DataArray | None = None
    # Whether it may be such a part, of rows that nothing in the fit shows.
    rows_unknown: bool = False

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dimensions that do not index draws."""
        return tuple(dim for dim in self.array.dims if dim not in self.draws.dims)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.sizes[dim] for dim in self.dims)

    @property
    def short_name(self) -> str:
        return self.name.rpartition("/")[2]

    def describe(self) -> str:
        sizes = ", ".join(f"{dim}: {self.array.sizes[dim]:,}" for dim in self.dims)
        return f"{self.name} ({sizes})"


@dataclass(frozen=True)
class _Alignment:
    """How to bring observations into another's order: take `orders`, and transpose to `dims`."""

    dims: tuple[Hashable, ...]
    orders: dict[Hashable, Rows]


def paired(name: str, array: xr.DataArray, posterior: Draws) -> Named:
    """A labelled variable, matched to the posterior by chain and draw."""
    draws = find_draws(array, name)
    return Named(name, array, draws, pair(posterior, draws, name))


def make_terms(variables: Sequence[Named], unit_dim: str | Sequence[str] | None) -> list[Term]:
    wanted = [unit_dim] if isinstance(unit_dim, str) else list(unit_dim or ())
    known = list(dict.fromkeys(dim for v in variables for dim in (*v.dims, *_row_dims(v))))
    for dim in wanted:
        if dim in known:
            continue
        if any(dim in v.array.coords for v in variables if dim not in v.array.dims):
            raise InputError(
                f"unit_dim is {dim!r}, which is a coordinate and not a dimension. To make units "
                "of the observations that share its value, give it as cluster= / --cluster."
            )
        raise unknown_name("observation dimension", dim, known)
    return [_term(variable, wanted) for variable in variables]


def _row_dims(variable: Named) -> tuple[Hashable, ...]:
    return () if variable.observed is None else variable.observed.dims


def _term(variable: Named, wanted: list[str]) -> Term:
    array, name = variable.array, variable.name
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} holds {array.dtype} values. A log-likelihood holds real numbers.")
    if array.size == 0:
        raise InputError(f"{variable.describe()} is empty. Give a value for each observation.")
    limits.check_limit(
        f"The number of values in {name}", array.size, limits.MAX_VALUES_STREAMED, "Thin the draws."
    )
    dims = tuple(dim for dim in variable.dims if not wanted or dim in wanted)
    if asked := [dim for dim in _row_dims(variable) if dim in wanted]:
        if len(asked) < len(_row_dims(variable)):
            raise InputError(
                f"{name} holds only the cells that were not imputed or masked, in one row, so "
                f"unit_dim cannot sum it. Give cluster={asked[0]!r} / --cluster {asked[0]} instead."
            )
        dims = variable.dims
    if wanted and not dims:
        raise InputError(
            f"{variable.describe()} has none of the dimensions in unit_dim ({listing(wanted)}). "
            "Add the one that indexes its units to unit_dim= / --unit-dim."
        )
    if not wanted and sum(size > 1 for size in variable.shape) > 1:
        note(
            f"{name} has the dimensions ({listing(dims)}), and each of its "
            f"{counted(prod(variable.shape), 'cell')} counts as one observation. If some belong to "
            "one unit, name the dimension of the units in unit_dim= / --unit-dim."
        )
    return Term(name, array.variable, variable.draws.dims, dims)


def combined(
    variables: Sequence[Named], terms: Sequence[Term], combine: str | None, kind: type[LogLik]
) -> LogLik:
    if combine not in (None, "sum", "stack"):
        raise InputError(f'combine is {combine!r}. It must be "sum" or "stack".')
    if combine is None and len(terms) > 1:
        raise InputError(
            f"The fit has {len(terms)} log-likelihood variables, and the answer depends on how "
            f"they relate: {listing([v.describe() for v in variables])}. If they are measurements "
            'of the same units, give combine="sum" / --combine sum; if each has its own units, '
            'combine="stack" / --combine stack. To use only some, name them in log_lik= / '
            "--log-lik."
        )
    stacked = combine == "stack" and len(terms) > 1
    size = sum(term.size for term in terms) if stacked else terms[0].size
    limits.check_limit(
        "The number of observations",
        size,
        limits.MAX_OBSERVATIONS,
        "Sum those of one unit with unit_dim= / --unit-dim.",
    )
    return (_stacked if stacked else _summed)(variables, terms, kind)


def _stacked(variables: Sequence[Named], terms: Sequence[Term], kind: type[LogLik]) -> LogLik:
    layouts = list(map(_layout, variables, terms))
    short = [variable.short_name for variable in variables]
    prefixes = short if len(set(short)) == len(short) else [term.name for term in terms]
    labels = [
        f"{prefix}[{label}]" if layout.dims else prefix
        for prefix, layout in zip(prefixes, layouts, strict=True)
        for label in _labels_of(layout)
    ]
    whole = kind([[term] for term in terms], pd.Index(labels), layouts, variables[0].guessed_order)
    if all(variable.observed is None for variable in variables):
        return whole
    return _only_observed(whole, [layout.values.ravel() for layout in layouts])


def _summed(variables: Sequence[Named], terms: Sequence[Term], kind: type[LogLik]) -> LogLik:
    layouts = list(map(_layout, variables, terms))
    # The most fully labelled variable names the observations.
    lead = max(layouts, key=lambda layout: sum(has_labels(layout, d) for d in layout.dims))
    unlocated = [variable.name for variable in variables if variable.rows_unknown]
    if unlocated and len(variables) > 1:
        text = (
            f"{listing(unlocated)}: by the name, PyMC imputed missing values and stored only the "
            "other rows, and the fit does not show which. Unless all of the summed variables lack "
            "the same rows, the sum joins different units. Pass model=, or keep the imputed "
            "variables in the posterior."
        )
        if len({layout.size for layout in layouts}) > 1:
            raise InputError(text)
        doubt(text)
    moves = [_alignment(layout, lead) for layout in layouts]
    observed = None
    if all(variable.observed is None for variable in variables):
        summed = list(map(_moved, terms, moves))
    else:
        columns = list(map(_columns, layouts, moves))
        observed = np.max(columns, axis=0) >= 0
        summed = [_taking(t, own[observed]) for t, own in zip(terms, columns, strict=True)]
    whole = kind([summed], _labels_of(lead), [lead])
    if any(move.orders or move.dims != own.dims for move, own in zip(moves, layouts, strict=True)):
        whole.guessed_order = variables[0].guessed_order
    return whole if observed is None or observed.all() else _only_observed(whole, [observed])


def _columns(layout: xr.DataArray, move: _Alignment) -> Rows:
    """The stored column of each cell of `layout` after the move, and -1 where it was imputed."""
    seen = layout.variable
    stored = seen.copy(data=np.where(seen, np.cumsum(seen.values).reshape(seen.shape) - 1, -1))
    return stored.isel(move.orders).transpose(*move.dims).values.ravel()


def _taking(term: Term, columns: Rows) -> Term:
    return term if np.array_equal(columns, np.arange(term.size)) else replace(term, columns=columns)


def _moved(term: Term, move: _Alignment) -> Term:
    variable = term.variable
    for dim, order in move.orders.items():
        variable = reordered(term.name, variable, dim, order)
    return replace(term, variable=variable, observation_dims=move.dims)


def _only_observed(whole: LogLik, observed: Sequence[np.ndarray]) -> LogLik:
    """`whole` is labelled for all rows, and its terms hold those that are `observed`."""

    def narrowed(layout: xr.DataArray, seen: np.ndarray) -> xr.DataArray:
        if seen.all():
            return layout
        stored = str(layout.name).rpartition("/")[2] + "_dim_0"
        if layout.ndim > 1:
            return xr.DataArray(seen[seen], dims=stored, name=layout.name)
        (dim,) = layout.dims
        if dim not in layout.xindexes:
            layout = layout.assign_coords({dim: np.arange(len(seen))})
        return layout.isel({dim: seen}).rename({dim: stored})

    layouts = [narrowed(*pair) for pair in zip(whole.layouts, observed, strict=True)]
    seen = np.concatenate(observed)
    return replace(
        whole, labels=whole.labels[seen], layouts=layouts, all_rows=whole, is_observed=seen
    )


def _layout(variable: Named, term: Term) -> xr.DataArray:
    """An array with the observations' dimensions and coordinates, False where one was imputed."""
    if variable.observed is not None:
        return variable.observed.rename(variable.name).assign_attrs(summed=[])
    # It takes no memory.
    cells = xr.Variable(term.observation_dims, np.broadcast_to(True, term.shape))
    coords = variable.array.coords
    others = [n for n, c in coords.items() if not c.dims or not set(c.dims) <= set(cells.dims)]
    kept = coords.to_dataset().drop_vars(others).coords if len(others) < len(coords) else None
    summed = [dim for dim in variable.dims if dim not in cells.dims]
    return xr.DataArray(cells, kept, name=variable.name, attrs={"summed": summed})


def may_be_positions(
    one: xr.DataArray, dim: Hashable, other: xr.DataArray, other_dim: Hashable
) -> bool:
    """Whether a made-up 0, 1, 2, ... meets the same numbers, shuffled, as another's labels.

    The index of a sorted table gives such labels, and then the order is what the two share.
    """
    sides = [(one, dim), (other, other_dim)]
    return any(
        is_unnamed(bare[1])
        and not has_labels(*bare)
        and has_labels(*labelled)
        and not is_unnamed(labelled[1])
        for bare, labelled in (sides, sides[::-1])
    )


def levels_of(array: xr.DataArray, dim: Hashable) -> dict[Hashable, pd.Index]:
    """The other coordinates along `dim`. A file keeps the levels of a MultiIndex only so."""
    along = {name: c for name, c in array.coords.items() if c.dims == (dim,) and name != dim}
    return {name: pd.Index(coordinate.values) for name, coordinate in along.items()}


def order_by_levels(
    given: xr.DataArray, dim: Hashable, wanted: xr.DataArray, wanted_dim: Hashable
) -> Rows | None:
    """Where each wanted row is among the given ones, or -1, going by the coordinates they share.

    None if both have plain labels, or the shared coordinates do not tell the rows apart.
    """
    sides = [(given, dim), (wanted, wanted_dim)]
    if all(has_labels(*side) and index_of(*side).nlevels == 1 for side in sides):
        return None
    ours, theirs = (levels_of(*side) | {side[1]: index_of(*side)} for side in sides)
    plain = {own for array, own in sides if not has_labels(array, own)}
    names = [n for n in ours if n in theirs and n not in plain and ours[n].nlevels == 1]
    if not names:
        return None
    keys, sought = (pd.MultiIndex.from_arrays([side[n] for n in names]) for side in (ours, theirs))
    return keys.get_indexer(sought) if keys.is_unique else None


def _labels_of(layout: xr.DataArray) -> pd.Index:
    indexes = [index_of(layout, dim) for dim in layout.dims]
    if not indexes or (len(indexes) == 1 and is_positions(indexes[0])):
        return pd.RangeIndex(layout.size)
    if len(indexes) == 1 and not isinstance(indexes[0], pd.MultiIndex):
        return indexes[0].rename(None)
    texts = [[label_text(label) for label in index] for index in indexes]
    labels = pd.Index([", ".join(cell) for cell in product(*texts)])
    if labels.is_unique:
        return labels
    return pd.Index([f"{label} #{position}" for position, label in enumerate(labels)])


def _alignment(layout: xr.DataArray, lead: xr.DataArray) -> _Alignment:
    """What puts the observations of `layout` in the order of `lead`."""
    unshared = iter(dim for dim in layout.dims if dim not in lead.dims)
    dims = tuple(dim if dim in layout.dims else next(unshared, None) for dim in lead.dims)
    if layout.ndim != lead.ndim or tuple(layout.sizes[dim] for dim in dims) != lead.shape:
        raise InputError(
            f"{lead.name} and {layout.name} cannot be summed: their observations have the shapes "
            f"{dict(lead.sizes)} and {dict(layout.sizes)}. Name the dimension of the units that "
            'they share in unit_dim= / --unit-dim, or, if they share none, use combine="stack".'
        )
    orders: dict[Hashable, Rows] = {}
    for dim, lead_dim in zip(dims, lead.dims, strict=True):
        ours, theirs = index_of(layout, dim), index_of(lead, lead_dim)
        order = None if layout is lead else order_by_levels(layout, dim, lead, lead_dim)
        if order is not None and np.array_equal(np.sort(order), np.arange(len(order))):
            orders |= {dim: order} if (np.diff(order) < 0).any() else {}
            continue
        if order is not None:
            doubt(
                f"{lead.name} and {layout.name} are summed, although their coordinates along "
                f"{lead_dim} do not name the same units. Give the same units the same labels."
            )
        if ours.equals(theirs):
            continue
        order = ours.get_indexer(theirs) if ours.is_unique and theirs.is_unique else None
        if order is not None and (order >= 0).all():
            if dim in layout.xindexes and lead_dim in lead.xindexes:
                orders[dim] = order
                if may_be_positions(layout, dim, lead, lead_dim):
                    doubt(
                        f"{lead.name} and {layout.name} are summed by label, but of {lead_dim} and "
                        f"{dim} one is only numbered 0, 1, 2, ... If both are in the same order, "
                        "that joins different units. Give both the same dimension."
                    )
        elif not is_positions(ours) and not is_positions(theirs):
            raise InputError(
                f"{lead.name} and {layout.name} cannot be summed: their observations have "
                f"different labels ({listing(theirs[:3])}, ... and {listing(ours[:3])}, ...). Give "
                "the same units the same labels, or, if they are different units, use "
                'combine="stack" / --combine stack.'
            )
    return _Alignment(dims, orders)
