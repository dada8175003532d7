"""Faults that show in a line itself. Whether it belongs to the draws is checked later."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.errors import InputError, counted, listing
from bayes_ij.io.line.scope import Scope
from bayes_ij.io.stored_fit import NO_PARAMETER
from bayes_ij.io.tables.matching import comparable, same_values
from bayes_ij.language.axes import Axes, broadcast
from bayes_ij.language.compiler import Compiler, Statement
from bayes_ij.language.densities import CATEGORY
from bayes_ij.language.functions import Function
from bayes_ij.language.nodes import Apply, Array, Data, Gather, Node, applied
from bayes_ij.support.boxes import Box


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


def unused_parameters(scope: Scope) -> list[str]:
    unused = [
        name
        for name in scope.posterior.data_vars
        if name not in scope.parameters and not NO_PARAMETER.fullmatch(str(name))
    ]
    note = (
        f"The line does not use {listing(unused)}. That is right for hyperparameters and derived "
        "quantities; if one is a term of the likelihood, the errors are wrong."
    )
    return [note] if unused else []


def unused_elements(scope: Scope, compiler: Compiler) -> list[str]:
    """Stan counts from 1, so beta[1] copied from a program is the wrong element here."""
    warnings = []
    for (name, position), named in compiler.elements.items():
        if named is None:
            continue
        axis = scope.node(name, numeric=False).axes[position]
        unused = axis.labels.delete(sorted(named))
        if not axis.is_labelled and 0 not in named:
            warnings.append(
                f"The line never uses element 0 of {name}. Positions count from 0, also for Stan, "
                f"whose {name}[1] is {name}[0] here."
            )
        elif len(unused) and scope.locate(name)[0] == "posterior":
            warnings.append(
                f"The line uses some elements of {name}, but never {listing(unused)}. If the "
                "likelihood does, the errors are wrong."
            )
    return warnings


def unmatched_outcomes(
    scope: Scope, lines: Sequence[Node], statements: Sequence[Statement]
) -> list[str]:
    """A warning for the fit's observed variables that are no outcome of the lines."""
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
    warning = (
        f"The fit was made to observed data that are no outcome of the line: {listing(unmatched)}. "
        "If the line has other data, or leaves out a likelihood, the errors are wrong. Write that "
        "name before the bar, with one line for each likelihood."
    )
    return [warning] if unmatched else []
