"""From the text of a line to its graph of arrays."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ij.errors import InputError, counted, unknown_name
from bayes_ij.language.axes import READINGS, Axis, describe, numbered_axes, positions_on
from bayes_ij.language.densities import CATEGORY, CUTPOINTS, DENSITIES, Density, density_named
from bayes_ij.language.functions import FUNCTIONS, OPERATORS, Function
from bayes_ij.language.names import (
    Name,
    is_unnamed,
    label_keys,
    label_position,
    label_texts,
    split_outside_brackets,
)
from bayes_ij.language.nodes import (
    Apply,
    Array,
    Data,
    Gather,
    Node,
    Parameter,
    Product,
    along,
    applied,
    ordered_like,
)
from bayes_ij.language.syntax import Call, Quoted, Tree, parse
from bayes_ij.remarks import doubt

if TYPE_CHECKING:
    from bayes_ij.io.line.scope import Scope

_SUMMARIES: dict[str, Callable[[Any], Any]] = {"mean": np.mean, "sd": partial(np.std, ddof=1)}
_OF_ONE = (*_SUMMARIES, "transpose", *READINGS)


@dataclass(frozen=True)
class Statement:
    """One density in a line, and its outcome as it was written."""

    density: Density
    node: Apply
    outcome: Node

    @property
    def outcome_axes(self) -> tuple[Axis, ...]:
        return self.node.operands[0].axes[: len(self.node.places[0])]


def values_of(tree: Tree, look_up: Callable[[str], Any]) -> Array:
    """A formula's value, where each name, with its index, stands for a number or for a vector."""

    def data(name: str, numeric: bool) -> Node:
        values = np.asarray(look_up(name), dtype=np.float64)
        return Data(numbered_axes("row", values.shape), values)

    return _Arithmetic(data).node(tree).at()


class _Arithmetic:
    """Compiles all but indexes: `look_up` is given each name with its brackets."""

    def __init__(self, look_up: Callable[[str, bool], Node], divides_as_stan: bool = False) -> None:
        self.look_up, self.divides_as_stan = look_up, divides_as_stan
        # Whether whole numbers in the data were divided, and left a remainder.
        self.divided_integers = False
        self.statements: list[Statement] = []

    def node(self, tree: Tree, numeric: bool = True) -> Node:
        if isinstance(tree, Name):
            return self._reference(tree, numeric)
        if isinstance(tree, Quoted):
            raise InputError(f"A label in quotes must be compared, as in (x == {tree.text!r}).")
        return self._call(tree) if isinstance(tree, Call) else Data((), np.asarray(tree))

    def _reference(self, reference: Name, numeric: bool) -> Node:
        return self.look_up(str(reference), numeric)

    def _call(self, call: Call) -> Node:
        name, trees = call.name, call.arguments
        if density := density_named(name):
            return self._density(density, trees)
        if name in ("==", "!=") and any(isinstance(tree, Quoted) for tree in trees):
            return self._compared(name, *sorted(trees, key=lambda tree: isinstance(tree, Quoted)))
        if name not in (*FUNCTIONS, *OPERATORS, *_OF_ONE, "[]", "negative"):
            raise _unknown_function(name)
        nodes = [self.node(tree) for tree in trees]
        if name == "@":
            return _product(*nodes)
        if name == "[]":
            made = numbered_axes("list", [len(nodes)])
            return applied(Function(name), nodes, "A list", made=made)
        if name in OPERATORS:
            return self._operation(name, trees, nodes)
        ranks = FUNCTIONS[name].ranks if name in FUNCTIONS else (0,)
        if len(nodes) != len(ranks):
            raise InputError(f"{name} takes {counted(len(ranks), 'argument')}, not {len(nodes)}.")
        if name == "negative":
            return self._operation(name, trees, nodes)
        if name in _OF_ONE:
            return _of_one(name, nodes[0])
        nodes = _with_one_length(name, nodes, ranks)
        n_made = FUNCTIONS[name].made
        made = nodes[ranks.index(n_made)].axes[-n_made:] if n_made else ()
        return applied(Function(name), nodes, name, ranks, made)

    def _operation(self, symbol: str, trees: Sequence[Tree], nodes: list[Node]) -> Node:
        """Element by element. Stan means something else by * and / of matrices and of integers."""
        node = applied(Function(symbol), nodes, f"The operator {symbol}")
        if symbol in ("*", "/") and sum(bool(each.axes) for each in nodes) > 1:
            if any(isinstance(tree, Call) and tree.name == "transpose" for tree in trees):
                raise InputError(
                    f"With a transpose, {symbol} is a matrix operation in Stan, but here it acts "
                    f"element by element. Write @ for a matrix product, or .{symbol} to confirm."
                )
            if sum(len(each.shape) > 1 and len(set(each.shape[-2:])) == 1 for each in nodes) > 1:
                doubt(
                    f"{symbol} of two square matrices acts element by element here, unlike in "
                    f"Stan. Write @ for a matrix product, or .{symbol} to confirm."
                )
        if symbol == "/" and holds_data(node) and all(map(_is_whole, nodes)):
            self.divided_integers |= not _is_whole(node)
            return replace(node, function=Function("%/%")) if self.divides_as_stan else node
        return node

    def _compared(self, symbol: str, tree: Tree, label: Tree) -> Node:
        node = self.node(tree, numeric=False)
        assert isinstance(label, Quoted)
        if node.varies:
            raise InputError(f"Only data can be compared with the label {label.text!r}.")
        values = node.at().ravel()
        keys, (wanted,) = label_keys(values), label_keys([label.text])
        if wanted not in keys:
            raise unknown_name(f"label in {tree}", label.text, keys.unique())
        equal = np.where(pd.isna(values), np.nan, (keys == wanted) == (symbol == "=="))
        return Data(node.axes, equal.reshape(node.shape), f"{tree} {symbol} {label.text!r}")

    def _density(self, density: Density, trees: Sequence[Tree]) -> Node:
        domains = list(density.arguments.values())
        if len(trees) != len(domains):
            raise InputError(
                f"{density.name} takes {counted(len(domains) - 1, 'parameter')}, not "
                f"{len(trees) - 1}. Write it as in Stan: {density.signature}."
            )
        ranks = [domain.rank for domain in domains]
        parameters = [self.node(tree) for tree in trees[1:]]
        if domains[0] is CATEGORY:
            parameters = _with_one_length(density.name, parameters, ranks[1:])
            axis = parameters[-1].axes[-1]
            if domains[-1] is CUTPOINTS:
                (axis,) = numbered_axes("category", [axis.size + 1])
            outcome, positions = self._positions(trees[0], axis, f"categories of {density.name}")
            nodes = [positions, *parameters]
        else:
            outcome = self.node(trees[0])
            nodes = _with_one_length(density.name, [outcome, *parameters], ranks)
        node = applied(density, nodes, density.name, ranks)
        self.statements.append(Statement(density, node, outcome))
        return node

    def _positions(self, tree: Tree, axis: Axis, target: str) -> tuple[Node, Data]:
        """The labels or codes that `tree` gives, and the positions that they stand for."""
        stated = None
        if isinstance(tree, Call) and tree.name in READINGS and len(tree.arguments) == 1:
            stated, tree = tree.name, tree.arguments[0]
        node = self.node(tree, numeric=False)
        name = str(tree) if isinstance(tree, Name) else "the index"
        if node.varies:
            raise InputError(f"{name} varies over draws. Only data can choose among the {target}.")
        return node, Data(node.axes, positions_on(axis, node.at(), name, target, stated))


class Compiler(_Arithmetic):
    """Names stand for the variables of a scope, and what is between their brackets indexes them."""

    def __init__(self, scope: "Scope", divides_as_stan: bool = False) -> None:
        super().__init__(scope.node, divides_as_stan)
        self.scope = scope
        # For each axis of a variable, the positions that were named one by one; None for all.
        self.elements: dict[tuple[str, int], set[int] | None] = {}

    def _reference(self, reference: Name, numeric: bool) -> Node:
        if not self.scope.holds(str(reference)):
            # A row's whole name, as it stands in backticks or among the known names.
            reference = Name.printed(str(reference), self.scope.known())
        name, index = reference.variable, reference.index
        if index is None or self.scope.holds(str(reference)):
            node = self.scope.node(str(reference), numeric)
            self.elements |= {(name, i): None for i in range(len(node.axes))}
            return node
        source = self.scope.node(name, numeric)
        parts = _as_labels(index, source.axes) or split_outside_brackets(index)
        parts = [index] if len(source.axes) == 1 else parts
        if len(parts) > len(source.axes):
            raise InputError(
                f"{reference} gives {counted(len(parts), 'index', 'indexes')}, but {name} has "
                f"{counted(len(source.axes), 'dimension')}: {describe(source.axes)}. Give at most "
                "one for each."
            )
        parts += [":"] * (len(source.axes) - len(parts))
        chosen = {i: self._index(part, name, i, source.axes[i]) for i, part in enumerate(parts)}
        picks = {i: pick for i, pick in chosen.items() if pick is not None}
        if not picks:
            return source
        joint = applied(Function("same"), list(picks.values()), str(reference))
        kept = [i for i in chosen if i not in picks]
        axes = (*joint.axes, *(source.axes[i] for i in kept))
        positions = {
            i: along(operand.at(), places, len(axes))
            for i, operand, places in zip(picks, joint.operands, joint.places, strict=True)
        }
        for place, i in enumerate(kept, len(joint.axes)):
            positions[i] = along(np.arange(source.shape[i]), (place,), len(axes))
        if joint.axes and isinstance(source, Parameter):
            source = self.scope.loaded(source)
        return Gather(axes, source, tuple(positions[i] for i in chosen))

    def _index(self, text: str, name: str, position: int, axis: Axis) -> Data | None:
        """A label as in a quantity, or else data that choose elements. None keeps the axis."""
        key, given, text = (name, position), text, text.strip()
        if text == ":":
            self.elements[key] = None
            return None
        spelled = {given, text.strip("'\""), ", ".join(split_outside_brackets(text))}
        if spelled.isdisjoint(label_texts(axis.labels)) and self._is_data(text, axis):
            self.elements[key] = None
            return self._positions(parse(text), axis, f"elements of {name}")[1]
        found = label_position(axis.labels, given, name if is_unnamed(axis.name) else axis.name)
        named = self.elements.setdefault(key, set())
        if named is not None:
            named.add(found)
        return Data((), np.asarray(found))

    def _is_data(self, text: str, axis: Axis) -> bool:
        """Whether an index that is no label was meant as data, as far as its spelling shows."""
        if not self.scope.has_data or re.fullmatch(r"[-+]?[0-9.]+|\".*\"|'.*'", text):
            return False
        close = {label.casefold() for label in label_texts(axis.labels)}
        return text.casefold() not in close or self.scope.holds(text)


def holds_data(node: Node) -> bool:
    return any(isinstance(part, Data) and part.name for part in node.walk())


def _is_whole(node: Node) -> bool:
    return not node.varies and not (node.at() % 1).any()


def _as_labels(index: str, axes: Sequence[Axis]) -> list[str] | None:
    """An index as a table prints it, whose labels may hold commas and brackets themselves."""
    if len(axes) < 2:
        return [index] if axes and index in label_texts(axes[0].labels) else None
    for label in label_texts(axes[0].labels):
        rest = index.startswith(f"{label}, ") and _as_labels(index[len(label) + 2 :], axes[1:])
        if rest:
            return [label, *rest]
    return None


def _unknown_function(name: str) -> InputError:
    # poisson_log is a family of its own, and normal_log is old Stan's name for normal_lpdf.
    for family in (name.lower(), re.sub(r"_(lu?p[dm]f|logpdf|log)$", "", name.lower())):
        if meant := density_named(f"{family}_lpdf") or density_named(f"{family}_lpmf"):
            return InputError(f"There is no function named {name!r}. Write {meant.signature}.")
    if re.search(r"_(lu?p[dm]f|lc?cdf)$", name):
        families = dict.fromkeys(d.rpartition("_")[0] for d in DENSITIES if d[-3:] != "cdf")
        known = [d for d in DENSITIES if (d[-3:] == "cdf") == (name[-3:] == "cdf")]
        first = str(unknown_name("density", name, known)).partition(" Available")[0]
        return InputError(
            f"{first} The families are {', '.join(families)}. Any other can be written out as "
            "arithmetic."
        )
    return unknown_name("function", name, [*FUNCTIONS, *_OF_ONE])


def _of_one(name: str, node: Node) -> Node:
    if name in READINGS:
        raise InputError(f"{name} stands only around a whole index, or a categorical outcome.")
    if name == "transpose":
        places = tuple(range(len(node.axes)))[::-1]
        axes = node.axes[::-1]
        if len(set(node.shape)) < len(axes):
            # A square matrix's axes would be paired by their names as if nothing had changed.
            axes = tuple(Axis(f"transpose_dim_{i}", axis.labels) for i, axis in enumerate(axes))
        return Apply(axes, Function("same"), (node,), (places,))
    if node.varies:
        raise InputError(f"{name} is taken only of data, and its argument varies over draws.")
    return Data((), np.asarray(_SUMMARIES[name](node.at())))


def _product(left: Node, right: Node) -> Node:
    if not left.axes or not right.axes or left.shape[-1] != right.shape[0]:
        raise InputError(
            f"@ cannot multiply {describe(left.axes)} by {describe(right.axes)}: the last "
            "dimension of the one must be the first of the other. Use * for a number, "
            "dot_product(a, b) row by row, or transpose(a)."
        )
    right = ordered_like(right, 0, left.axes[-1], "@")
    return Product((*left.axes[:-1], *right.axes[1:]), left, right)


def _with_one_length(what: str, nodes: list[Node], ranks: Sequence[int]) -> list[Node]:
    """Vector and matrix arguments in one order. A single number stands for a vector of them."""
    full = [n for n, rank in zip(nodes, ranks, strict=True) if rank and len(n.axes) >= rank]
    result = []
    for node, rank in zip(nodes, ranks, strict=True):
        if rank == 1 and not node.axes and full:
            zeros = Data(full[0].axes[-1:], np.zeros(full[0].shape[-1]))
            node = applied(Function("+"), [zeros, node], what)
        if len(node.axes) < rank:
            raise InputError(
                f"{what} needs a {'vector' if rank == 1 else 'matrix'} where it is given "
                f"{describe(node.axes) if node.axes else 'one number'}. A vector can be written "
                "as [a, b]."
            )
        for position in range(len(node.axes) - rank, len(node.axes)):
            node = ordered_like(node, position, full[0].axes[-1], f"{what}, over the last axis,")
        result.append(node)
    return result
