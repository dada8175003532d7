"""A log-likelihood that is written as a line, and the faults that show in the line itself."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.errors import InputError, counted, listing
from bayes_ij.io.draws import Draws, find_draws, on_grid, padding
from bayes_ij.io.fitted_table import FittedTable
from bayes_ij.io.line.scope import Scope, axes_of
from bayes_ij.io.log_lik.finding import Found
from bayes_ij.io.log_lik.observations import Named
from bayes_ij.io.storage.lazy import lazy_variable
from bayes_ij.io.stored_fit import NO_PARAMETER, Groups
from bayes_ij.io.tables.matching import (
    comparable,
    dropped_note,
    match_table,
    same_values,
)
from bayes_ij.language.axes import Axes, broadcast, describe
from bayes_ij.language.compiler import Compiler, Statement, density_named, holds_data
from bayes_ij.language.densities import CATEGORY
from bayes_ij.language.functions import Function
from bayes_ij.language.names import DRAW_DIMS, Name, has_labels, split_outside_brackets
from bayes_ij.language.nodes import Apply, Array, Data, Gather, Node, Parameter, Reader, applied
from bayes_ij.language.syntax import Call, Tree, parse, walk
from bayes_ij.remarks import doubt, note
from bayes_ij.support.boxes import Box

# A gap in the log-likelihood at one draw that chance does not give.
_CLEARLY_BETTER = 10


def written_log_lik(
    texts: Sequence[str], groups: Groups, draws: Draws, table: FittedTable | None
) -> Found:
    """A variable for each line. Only one draw is computed before tiles are read."""
    posterior = on_grid(groups["posterior"], draws)
    names = Scope(posterior, groups, table)
    trees = [parse(text, names.known()) for text in texts]
    columns = _columns(names, trees)
    home = _home(names, trees[0], columns)
    if table and columns:
        if home is None:
            table = _complete_rows(table, columns, trees)
        else:
            table = match_table(table, [home], groups)
    scope = Scope(posterior, groups, table, () if home is None else axes_of(home))
    empty = padding(posterior)
    draw = first_draw(draws.grid >= 0 if empty is None else ~empty)
    compiler, lines = _compiler(scope, trees, draw), []
    for text, tree in zip(texts, trees, strict=True):
        start = len(compiler.statements)
        line = compiler.node(tree)
        statements = compiler.statements[start:]
        lines.append(_along_observations(text, line, statements))
        check_finite(text, lines[-1], statements, draw)
    _note_unused_parameters(scope)
    _doubt_unused_elements(scope, compiler)
    _doubt_unmatched_outcomes(scope, lines, compiler.statements)
    variables = [_named(text, line, draws, home) for text, line in zip(texts, lines, strict=True)]
    return Found(variables, tuple(scope.parameters), table if columns else None)


def _uses(function: str, trees: Sequence[Tree]) -> bool:
    return any(isinstance(p, Call) and p.name == function for tree in trees for p in walk(tree))


def _compiler(scope: Scope, trees: Sequence[Tree], draw: Box) -> Compiler:
    """Stan drops the remainder of k / 2 for an integer k, and Python keeps it. The draws tell."""
    if not _uses("/", trees):
        return Compiler(scope)
    fits = []
    for as_stan in (False, True):
        trial = Compiler(scope, as_stan)
        lines = [trial.node(tree) for tree in trees]
        if not trial.divided_integers:
            return Compiler(scope)
        fits.append(np.nan_to_num(sum(line.at(draw).sum() for line in lines), nan=-np.inf))
    is_clear = trial.statements and abs(fits[1] - fits[0]) > _CLEARLY_BETTER
    compiler = Compiler(scope, divides_as_stan=bool(is_clear and fits[1] > fits[0]))
    how = "dropped, as in Stan" if compiler.divides_as_stan else "kept, unlike in Stan"
    text = f"The line divides whole numbers, and the remainder is {how}"
    if is_clear:
        note(f"{text}, since that fits the draws far better.")
    else:
        doubt(
            f"{text}. The draws do not show whether that is right. Write k %/% 2 to drop it, or "
            "k ./ 2 to keep it."
        )
    return compiler


def _names_in(scope: Scope, tree: Tree) -> Iterator[tuple[str, str]]:
    """The place and name of each variable in a tree, and in its indexes."""
    for part in walk(tree):
        if not isinstance(part, Name) or not scope.holds(part.variable):
            continue
        place, name = scope.locate(part.variable)
        yield place, name
        labelled = scope.posterior[name].indexes if place == "posterior" else {}
        for text in split_outside_brackets(part.index) if part.index else ():
            if any(text in index for dim, index in labelled.items() if dim not in DRAW_DIMS):
                continue
            # It may be a label, or have a fault that the compiler names.
            with suppress(InputError):
                yield from _names_in(scope, parse(text))


def _columns(scope: Scope, trees: Sequence[Tree]) -> list[str]:
    if scope.table is None or scope.table.arrays:
        return []
    found = (name for tree in trees for place, name in _names_in(scope, tree) if place == "table")
    return list(dict.fromkeys(found))


def _home(scope: Scope, tree: Tree, columns: list[str]) -> xr.DataArray | None:
    """The fit's own array of the observations, which the table's rows must then match."""
    calls = (part for part in walk(tree) if isinstance(part, Call) and density_named(part.name))
    for outcome in [call.arguments[0] for call in calls] or [tree]:
        for place, name in _names_in(scope, outcome):
            if place == "data" and scope.data[name][name].ndim:
                array = scope.data[name][name]
                is_by_row = scope.table and columns and len(scope.table.rows) < array.size
                return array[(slice(None), *[0] * (array.ndim - 1))] if is_by_row else array
    if scope.table and columns and len(scope.observed.data_vars) == 1:
        (array,) = scope.observed.data_vars.values()
        rows = scope.table.rows
        fewest = len(rows.dropna())
        labelled = any(has_labels(array, dim) for dim in array.dims)
        if array.size <= len(rows) and (labelled or array.size >= fewest):
            return array
    return None


def _complete_rows(table: FittedTable, columns: list[str], trees: Sequence[Tree]) -> FittedTable:
    missing = table.rows[columns].isna()
    dropped = missing.any(axis=1).to_numpy()
    # A branch may not need the cell, as with the upper bound of a censored time.
    if _uses("if_else", trees) or not dropped.any() or dropped.all():
        return table
    note(dropped_note(table, dropped, list(missing.columns[missing.any()])))
    return table.take(np.flatnonzero(~dropped))


def _along_observations(text: str, line: Node, statements: Sequence[Statement]) -> Node:
    if not line.varies:
        raise InputError(f"{text!r} names no parameter of the posterior, as a likelihood must.")
    for each in statements:
        if each.outcome.varies and not holds_data(each.outcome) and not each.density.is_tail:
            names = [n.name for n in each.outcome.walk() if isinstance(n, Parameter)]
            raise InputError(
                f"{each.density.name} is given the parameter {listing(names)} before its bar, so "
                "it is a prior. Write the observed outcome there, and leave priors out; that of "
                "group effects belongs in cluster_log_prior= / --cluster-log-prior."
            )
    outcomes = [each.outcome_axes for each in statements if holds_data(each.outcome)]
    data = [part.axes for part in line.walk() if isinstance(part, Data) and part.name]
    if not any(outcomes or data):
        raise InputError(
            f"{text!r} has no outcome with a value for each observation. Write it as in "
            "normal_lpdf(y | mu, sigma), where y is in the fit's data or in table= / --table."
        )
    # Plain arithmetic has no bar, so any of its data may be the outcome.
    choices = [max(outcomes, key=len)] if outcomes else sorted(data, key=len)
    for axes in choices:
        if spread := spread_over(line, axes):
            return spread
    own = broadcast([line.axes, choices[0]])[1][1]
    extra = [axis for place, axis in enumerate(line.axes) if place not in own]
    raise InputError(
        f"In {text!r} the outcome lies along {describe(choices[0])}, but other parts also along "
        f"{describe(extra)}. Index a group's parameter by its column, as in a[site], and write a "
        "matrix product as X @ b. If those are observations too, the data differ in length."
    )


def first_draw(kept: Array) -> Box:
    return tuple(slice(int(i), int(i) + 1) for i in np.argwhere(kept)[0])


def _named(text: str, line: Node, draws: Draws, home: xr.DataArray | None) -> Named:
    dims = ["observation" if axis.name == "row_dim_0" else axis.name for axis in line.axes]
    shape = (*draws.grid.shape, *line.shape)
    array = xr.DataArray(lazy_variable(text, (*DRAW_DIMS, *dims), shape, np.float64, Reader(line)))
    if home is not None and dict(home.sizes) == dict(zip(dims, line.shape, strict=True)):
        array = array.assign_coords(home.coords)
    for dim, axis in zip(dims, line.axes, strict=True):
        if axis.is_labelled and dim not in array.coords:
            array = array.assign_coords({dim: axis.labels.to_flat_index()})
    return Named(text, array, find_draws(array, text), draws.places)


def spread_over(line: Node, axes: Axes) -> Node | None:
    """`line` along exactly these axes, in their order. None if it lies along others too."""
    extra = [i for i, place in enumerate(broadcast([axes, line.axes])[1][1]) if line.shape[i] == 1]
    if extra:
        kept = [i for i in range(len(line.axes)) if i not in extra]
        positions = tuple(at.squeeze(tuple(extra)) for at in np.indices(line.shape, sparse=True))
        line = Gather(tuple(line.axes[i] for i in kept), line, positions)
    nothing = Data(axes, np.broadcast_to(0.0, [axis.size for axis in axes]))
    joint = applied(Function("same"), [nothing, line], "The line")
    if len(joint.axes) > len(axes):
        return None
    return Apply(joint.axes, Function("same"), joint.operands[1:], joint.places[1:])


def check_finite(text: str, line: Node, statements: Sequence[Statement], draw: Box) -> None:
    """Name the cause of values that are not finite at one draw. Others show in the pass."""
    failing = ~np.isfinite(np.broadcast_to(line.at(draw), line.shape))
    if not failing.any():
        return
    for node in line.walk():
        if isinstance(node, Data) and node.name:
            missing = np.asarray(pd.isna(node.values))
            if (missing & failing if node.shape == line.shape else missing).any():
                raise InputError(
                    f"{node.name} is missing {_where(missing, node.axes)}. Give the rows that "
                    "were fitted as table= / --table, with none missing."
                )
    for statement in statements:
        _check_ranges(statement, draw, failing)
    raise InputError(
        f"{text!r} is not finite {_where(failing, line.axes)}. Look there for the log of 0, a "
        "division by 0, or data that the density cannot give."
    )


def _check_ranges(statement: Statement, draw: Box, failing: Array) -> None:
    node, density = statement.node, statement.density
    with np.errstate(all="ignore"):
        values = node.arguments(draw, node.whole)(slice(0, 1))
        tests: list[tuple[str, str, Any, Any]] = [
            (name, domain.text, domain.holds(value), None if domain.rank else value)
            for (name, domain), value in zip(density.arguments.items(), values, strict=True)
            if domain.holds
        ]
    if "trials" in density.arguments and not density.is_tail:
        tests.append(("y", "at most trials", values[0] <= values[1], values[0]))
    for name, rule, valid, value in tests:
        wrong = ~np.broadcast_to(valid[0], node.shape)
        wrong = wrong & failing if wrong.shape == failing.shape else wrong
        if wrong.any():
            example = ""
            if value is not None:
                example = f" (first {np.broadcast_to(value[0], node.shape)[wrong][0]:g})"
            fix = "Check the order of the arguments, and for a missing exp or inv_logit."
            if name == "y":
                fix = "Check the family, and how the outcome is coded."
            raise InputError(
                f"In {density.signature}, {name} must be {rule}, but it is not "
                f"{_where(wrong, node.axes)}{example}. {fix}"
            )


def _where(mask: Array, axes: Axes) -> str:
    if not mask.ndim:
        return "in the first draw"
    cells = [
        "/".join(str(axis.labels[i]) for axis, i in zip(axes, cell, strict=True))
        for cell in np.argwhere(mask)[:5]
    ]
    more = ", ..." if mask.sum() > len(cells) else ""
    return f"at {counted(int(mask.sum()), 'place')}, counted from 0: {', '.join(cells)}{more}"


def _note_unused_parameters(scope: Scope) -> None:
    unused = [
        name
        for name in scope.posterior.data_vars
        if name not in scope.parameters and not NO_PARAMETER.fullmatch(str(name))
    ]
    if unused:
        note(
            f"The line does not use {listing(unused)}. That is right for hyperparameters and "
            "derived quantities; if one is a term of the likelihood, the errors are wrong."
        )


def _doubt_unused_elements(scope: Scope, compiler: Compiler) -> None:
    """Stan counts from 1, so beta[1] copied from a program is the wrong element here."""
    for (name, position), named in compiler.elements.items():
        if named is None:
            continue
        axis = scope.node(name, numeric=False).axes[position]
        unused = axis.labels.delete(sorted(named))
        if not axis.is_labelled and 0 not in named:
            doubt(
                f"The line never uses element 0 of {name}. Positions count from 0, also for Stan, "
                f"whose {name}[1] is {name}[0] here."
            )
        elif len(unused) and scope.locate(name)[0] == "posterior":
            doubt(
                f"The line uses some elements of {name}, but never {listing(unused)}. If the "
                "likelihood does, the errors are wrong."
            )


def _doubt_unmatched_outcomes(
    scope: Scope, lines: Sequence[Node], statements: Sequence[Statement]
) -> None:
    """For the fit's observed variables that are no outcome of the lines."""
    outcomes = [each.outcome for each in statements if not each.outcome.varies]
    # Arithmetic has no bar, and y - mu may stand before one.
    holders = [each.outcome for each in statements] if statements else lines
    leaves = [n for node in holders for n in node.walk() if isinstance(n, Data) and n.name]
    given = [comparable(node.at()) for node in (*leaves, *outcomes)]
    categories = [
        comparable(each.node.operands[0].at())
        for each in statements
        if CATEGORY in each.density.arguments.values()
    ]
    unmatched = []
    for name, array in scope.observed.data_vars.items():
        observed = comparable(array.values)
        found = (len(v) == len(observed) and same_values(v, observed) for v in given + categories)
        named = (scope.holds(n.name) and scope.locate(n.name) == ("data", name) for n in leaves)
        if not any(named) and not any(found):
            unmatched.append(f"{name} ({counted(array.size, 'value')})")
    if unmatched:
        doubt(
            "The fit was made to observed data that are no outcome of the line: "
            f"{listing(unmatched)}. If the line has other data, or leaves out a likelihood, the "
            "errors are wrong. Write that name before the bar, with one line for each likelihood."
        )
