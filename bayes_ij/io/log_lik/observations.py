"""From log-likelihood variables to columns: `unit_dim`, `combine` and the columns' labels."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.errors import InputError, counted, listing, unknown_name
from bayes_ij.io.draws import Draws, Rows, find_draws, pair
from bayes_ij.io.log_lik.terms import Term
from bayes_ij.io.log_lik.tiling import TermsLogLik
from bayes_ij.io.storage.lazy import reordered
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
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # As in `LogLik`.
    guessed_order: str | None = None
    # If only the observed part of an imputed variable is stored: True where it was observed.
    observed: xr.DataArray | None = None

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dimensions that do not index draws."""
        return tuple(dim for dim in self.array.dims if dim not in self.draws.dims)

    def describe(self) -> str:
        sizes = ", ".join(f"{dim}: {self.array.sizes[dim]:,}" for dim in self.dims)
        return f"{self.name} ({sizes})"


def paired(name: str, array: xr.DataArray, posterior: Draws) -> Named:
    """A labelled variable, matched to the posterior by chain and draw."""
    draws = find_draws(array, name)
    return Named(name, array, draws, pair(posterior, draws, name))


def make_terms(variables: Sequence[Named], unit_dim: str | Sequence[str] | None) -> list[Term]:
    wanted = [unit_dim] if isinstance(unit_dim, str) else list(unit_dim or ())
    known = list(dict.fromkeys(dim for variable in variables for dim in variable.dims))
    for dim in wanted:
        if dim not in known and any(
            dim in v.array.coords for v in variables if dim not in v.array.dims
        ):
            raise InputError(
                f"unit_dim is {dim!r}, which is a coordinate and not a dimension. To make units "
                "of the observations that share its value, give it as cluster= / --cluster."
            )
        if dim not in known:
            raise unknown_name("observation dimension", dim, known)
    return [_term(variable, wanted) for variable in variables]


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
    if wanted and not dims:
        raise InputError(
            f"{variable.describe()} has none of the dimensions in unit_dim ({listing(wanted)}). "
            "Add the one that indexes its units to unit_dim= / --unit-dim."
        )
    return Term(name, array.variable, variable.draws.dims, dims)


def combined(
    variables: Sequence[Named], terms: Sequence[Term], combine: str | None, kind: type[TermsLogLik]
) -> TermsLogLik:
    log_lik = _combined(variables, terms, combine, kind)
    log_lik.notes = tuple(note for variable in variables for note in variable.notes)
    log_lik.warnings = tuple(doubt for variable in variables for doubt in variable.warnings)
    if len(log_lik.parts) > 1:
        log_lik.guessed_order = variables[0].guessed_order
    return log_lik


def _combined(
    variables: Sequence[Named], terms: Sequence[Term], combine: str | None, kind: type[TermsLogLik]
) -> TermsLogLik:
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
    layouts = [_layout(v, term) for v, term in zip(variables, terms, strict=True)]
    names = [term.name for term in terms]
    if stacked:
        short = [name.rpartition("/")[2] for name in names]
        labels = [
            f"{name}[{label}]" if layout.dims else name
            for name, layout in zip(
                short if len(set(short)) == len(short) else names, layouts, strict=True
            )
            for label in _labels(layout)
        ]
        parts = [[term] for term in terms]
        return kind(", ".join(names), parts, pd.Index(labels), {"observation": size}, layouts)
    # The most fully labelled variable names the observations.
    lead = max(layouts, key=lambda layout: sum(has_labels(layout, d) for d in layout.dims))
    summed = [
        term if layout is lead else _aligned(term, layout, lead)
        for term, layout in zip(terms, layouts, strict=True)
    ]
    dims = {str(dim): size for dim, size in lead.sizes.items()}
    return kind(" + ".join(names), [summed], _labels(lead), dims, [lead])


def _layout(variable: Named, term: Term) -> xr.DataArray:
    """An array that takes no memory, with the observations' dimensions and coordinates."""
    nothing = xr.Variable(term.observation_dims, np.broadcast_to(False, term.shape))
    coords = variable.array.coords
    others = [n for n, c in coords.items() if not c.dims or not set(c.dims) <= set(nothing.dims)]
    kept = coords.to_dataset().drop_vars(others).coords if len(others) < len(coords) else None
    summed = [dim for dim in variable.dims if dim not in nothing.dims]
    return xr.DataArray(nothing, kept, name=variable.name, attrs={"summed": summed})


def index_of(array: xr.DataArray, dim: Hashable) -> pd.Index:
    return array.indexes[dim] if dim in array.xindexes else pd.RangeIndex(array.sizes[dim])


def is_positions(index: pd.Index) -> bool:
    """Whether labels are just 0, 1, 2, ..., as tools write where there are none."""
    if isinstance(index, pd.MultiIndex) or index.dtype.kind not in "iu":
        return False
    return bool(index.equals(pd.RangeIndex(len(index))))


def has_labels(array: xr.DataArray, dim: Hashable) -> bool:
    return not is_positions(index_of(array, dim))


def _labels(layout: xr.DataArray) -> pd.Index:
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


def _aligned(term: Term, layout: xr.DataArray, lead: xr.DataArray) -> Term:
    """`term`, with its observations in the order of `lead`."""
    unshared = iter(dim for dim in layout.dims if dim not in lead.dims)
    dims = tuple(dim if dim in layout.dims else next(unshared, None) for dim in lead.dims)
    if layout.ndim != lead.ndim or tuple(layout.sizes[dim] for dim in dims) != lead.shape:
        raise InputError(
            f"{lead.name} and {layout.name} cannot be summed: their observations have the shapes "
            f"{dict(lead.sizes)} and {dict(layout.sizes)}. Name the dimension of the units that "
            'they share in unit_dim= / --unit-dim, or, if they share none, use combine="stack".'
        )
    variable = term.variable
    for dim, lead_dim in zip(dims, lead.dims, strict=True):
        ours, theirs = index_of(layout, dim), index_of(lead, lead_dim)
        if ours.equals(theirs):
            continue
        order = ours.get_indexer(theirs) if ours.is_unique and theirs.is_unique else None
        if order is not None and (order >= 0).all():
            if dim in layout.xindexes and lead_dim in lead.xindexes:
                variable = reordered(term.name, variable, dim, order)
        elif not is_positions(ours) and not is_positions(theirs):
            raise InputError(
                f"{lead.name} and {layout.name} cannot be summed: their observations have "
                f"different labels ({listing(theirs[:3])}, ... and {listing(ours[:3])}, ...). Give "
                "the same units the same labels, or, if they are different units, use "
                'combine="stack" / --combine stack.'
            )
    return replace(term, variable=variable, observation_dims=dims)


def notes_on_cells(terms: Sequence[Term]) -> list[str]:
    """A note for each variable of which every cell counts as an observation."""
    return [
        f"{term.name} has the dimensions ({listing(term.observation_dims)}), and each of its "
        f"{counted(term.size, 'cell')} counts as one observation. If some belong to one unit, "
        "name the dimension of the units in unit_dim= / --unit-dim."
        for term in terms
        if sum(size > 1 for size in term.shape) > 1
    ]
