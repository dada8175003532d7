"""The one way in: any fit, as draws that are paired with their own log-likelihood."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import InputError, counted, listing
from bayes_ij.io.draws import Draws, find_draws, on_grid, padding
from bayes_ij.io.fit import Fit, fitted_weights
from bayes_ij.io.fitted_table import FittedTable, read_fitted_table
from bayes_ij.io.log_lik import finding
from bayes_ij.io.log_lik.examination import examined
from bayes_ij.io.log_lik.finding import Found
from bayes_ij.io.log_lik.given import given_variables, is_given_as_values, log_lik_names
from bayes_ij.io.log_lik.observations import Named, combined, make_terms
from bayes_ij.io.log_lik.tiling import DaskLogLik, LogLik, Term
from bayes_ij.io.readers.formats import prepared, read_source
from bayes_ij.io.stored_fit import Groups, LazyGroups, StoredFit
from bayes_ij.io.tables.matching import match_table
from bayes_ij.remarks import doubt, fault, gathering, note
from bayes_ij.support import limits

if TYPE_CHECKING:
    from bayes_ij.bridges.protocol import Bridge


@contextmanager
def open_fit(
    data: Any, *, log_lik: Any = None, model: "Bridge | None" = None, **options: Any
) -> Iterator[Fit]:
    """Read a fit's structure. A file is open only while values are read, also after the block.

    The fit's remarks are all that is said until the block ends.
    """
    with (
        limits.within_memory("This fit", "Select fewer variables or draws, or use more memory."),
        gathering(),
    ):
        data, log_lik = prepared(data, log_lik)
        source = read_source(data, log_lik)
        source = model.completed(source) if model else source
        yield make_fit(source, log_lik, model=model, **options)


def make_fit(
    source: StoredFit,
    log_lik: Any = None,
    combine: str | None = None,
    unit_dim: str | Sequence[str] | None = None,
    model: "Bridge | None" = None,
    on_dask: bool = False,
    table: Any = None,
) -> Fit:
    groups = source.groups
    stored = groups["posterior"]
    draws = find_draws(stored, "The posterior")
    given = None if table is None else read_fitted_table(table)
    found = _find_log_lik(source, draws, log_lik, model, given)
    names = [variable.name for variable in found.variables]
    inside = [name.removeprefix("posterior/") for name in names if name.startswith("posterior/")]
    posterior = on_grid(stored.drop_vars(inside) if inside else stored, draws)
    if not posterior.data_vars:
        raise InputError(
            "The posterior has no variables with draws, so there is nothing to report."
        )
    variables = examined(found.variables, groups, log_lik, model)
    terms = make_terms(variables, unit_dim)
    kept = _kept(posterior, draws, variables[0], terms[0])
    terms = [
        _with_rows(term, variable.rows[draws.grid[kept]])
        for term, variable in zip(terms, variables, strict=True)
    ]
    if not kept.all():
        note(f"The chains differ in length: {listing(kept.sum(axis=1))} draws.")
    if on_dask and not source.portable:
        note(f"Only NetCDF and Zarr are read on the Dask cluster; {source.kind} is read here.")
    distributed = (on_dask and source.portable) or any(term.is_dask for term in terms)
    chosen = combined(variables, terms, combine, DaskLogLik if distributed else LogLik)
    _doubt_pairing(draws, variables)
    if source.check:
        source.check(inside)
    if model and log_lik is None:
        _check_left_out(groups, draws, model)
    if found.parameters is not None:
        # Lines have no stored chunks that call for wide windows.
        chosen.window_width = max(chosen.window_width // 2, 1)
    rows = None
    if found.table:
        rows = _repeated(found.table, chosen.layouts)
    elif given:
        rows = match_table(given, chosen.layouts, groups)
    elif model and (own := model.table()) is not None:
        # The user did not give this table, so it must not stop an analysis that has no use for it.
        with suppress(InputError), gathering():
            rows = match_table(read_fitted_table(own), chosen.layouts, groups)
    return Fit(
        posterior,
        kept,
        chosen,
        draws,
        LazyGroups([name for name in groups if name != "posterior"], groups.__getitem__),
        (*source.paths, *([given.path] if given and given.path else [])),
        fitted_weights(groups, chosen.name),
        rows,
        model,
        line_parameters=found.parameters,
    )


def _repeated(table: FittedTable, layouts: Sequence[xr.DataArray]) -> FittedTable | None:
    """One row for each observation, where stacked lines each run through the rows once."""
    if any(layout.size != len(table.rows) for layout in layouts):
        return None
    return table.take(np.tile(np.arange(len(table.rows)), len(layouts)))


def _check_left_out(groups: Groups, draws: Draws, model: "Bridge") -> None:
    names = model.left_out(groups, draws)
    if not names:
        return
    observed, noun = list(model.observed([])), "Potential" if model.library == "PyMC" else "site"
    fault(
        f"The {noun} {listing(names)} may be a part of the likelihood, as for censored rows, "
        f"and the errors leave it out. If so, give log_lik={[*observed, *names]!r} and "
        f"combine='stack', with a term for each row. If it is a prior, give log_lik={observed!r}."
    )


def _find_log_lik(
    source: StoredFit, draws: Draws, log_lik: Any, model: "Bridge | None", table: FittedTable | None
) -> Found:
    groups, names = source.groups, log_lik_names(log_lik)
    if is_given_as_values(log_lik):
        if model is not None:
            raise InputError("Both log_lik and model would give the log-likelihood. Leave one out.")
        return Found(given_variables(log_lik, draws))
    texts = [n for n in names if finding.is_line(n) and not finding.holds_all(groups, [n])]
    if texts:
        from bayes_ij.io.line.log_lik import written_log_lik

        lines = written_log_lik(texts, groups, draws, table)
        written = {variable.name: [variable] for variable in lines.variables}
        parts = [written.get(n) or finding.stored_variables(groups, draws, [n]) for n in names]
        variables = [variable for part in parts for variable in part]
        finding.refuse_repeats([variable.name for variable in variables])
        return replace(lines, variables=variables)
    # A Potential's terms are not among those that PyMC stores.
    if model and not finding.holds_all(groups, names):
        return Found(model.log_lik(groups, draws, names))
    variables = finding.stored_variables(groups, draws, names)
    if not variables:
        raise finding.no_log_lik(source, finding.likely_names(groups), table)
    if model:
        note("The fit has its own log-likelihood, so the model's is not used.")
    return Found(variables)


def _kept(posterior: xr.Dataset, draws: Draws, variable: Named, term: Term) -> NDArray[np.bool_]:
    """(chain, draw): False where both the posterior and the log-likelihood are padded."""
    empty = padding(posterior) if len(draws.dims) == 2 else None
    if empty is None or not empty.any():
        return draws.grid >= 0
    first = np.asarray(term.read(0, 1))[variable.rows[draws.grid], 0]
    return ~(empty & ~np.isfinite(first))


def _with_rows(term: Term, rows: NDArray[np.intp]) -> Term:
    return term if np.array_equal(rows, np.arange(term.n_rows)) else replace(term, rows=rows)


def _doubt_pairing(draws: Draws, variables: list[Named]) -> None:
    """Labels that start again from 0 may have been given after the draws were selected."""
    restarted = draws.draw is not None and np.array_equal(draws.draw, np.arange(draws.shape[-1]))
    for variable in variables:
        own = variable.draws
        if restarted and len(own.shape) == len(draws.shape) and own.shape[-1] > draws.shape[-1]:
            doubt(
                f"The posterior has {draws.describe()} and {variable.name} has {own.describe()}. "
                "They are paired by label, which leaves out "
                f"{counted(own.size - draws.size, 'draw')}. If the posterior was numbered again "
                "after thinning or burn-in, that pairing is wrong."
            )
