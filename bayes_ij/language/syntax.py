"""Arithmetic expressions that are parsed against an allow-list and never run as Python.

The grammar is our own because labels are not Python: `theta[St. Paul's]`, `lambda`, and
names in backticks such as `1|site_sigma` are all valid here. Quantities use
arithmetic alone. A line of a model may also hold densities, `@`, lists and quoted labels.
"""

import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_ij.errors import InputError, unknown_name
from bayes_ij.support.limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH, check_limit


def _expit(x: Any) -> Any:
    return np.exp(-np.logaddexp(0.0, -x))


def _logit(p: Any) -> Any:
    return np.log(p) - np.log1p(-p)


# Name: (function, number of arguments). All act element by element.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "abs": (np.abs, 1),
    "cos": (np.cos, 1),
    "exp": (np.exp, 1),
    "expit": (_expit, 1),
    "expm1": (np.expm1, 1),
    "inv_logit": (_expit, 1),
    "log": (np.log, 1),
    "log10": (np.log10, 1),
    "log1p": (np.log1p, 1),
    "log2": (np.log2, 1),
    "logit": (_logit, 1),
    "max": (np.maximum, 2),
    "min": (np.minimum, 2),
    "sin": (np.sin, 1),
    "sqrt": (np.sqrt, 1),
    "tan": (np.tan, 1),
    "tanh": (np.tanh, 1),
}


def _indicator(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """A test as 0 or 1. An undefined operand gives NaN, which a plain comparison would hide."""

    def nan_if_undefined(x: Any) -> Any:
        return 0.0 * np.sign(x)

    return lambda a, b: test(a, b) * 1.0 + nan_if_undefined(a) + nan_if_undefined(b)


_COMPARISON, _SIGN, _POWER = 3, 6, 7
# Symbol: (precedence, function).
OPERATORS: dict[str, tuple[int, Callable[[Any, Any], Any]]] = {
    "|": (1, _indicator(np.logical_or)),
    "or": (1, _indicator(np.logical_or)),
    "&": (2, _indicator(np.logical_and)),
    "and": (2, _indicator(np.logical_and)),
    "<": (_COMPARISON, _indicator(operator.lt)),
    "<=": (_COMPARISON, _indicator(operator.le)),
    ">": (_COMPARISON, _indicator(operator.gt)),
    ">=": (_COMPARISON, _indicator(operator.ge)),
    "==": (_COMPARISON, _indicator(operator.eq)),
    "!=": (_COMPARISON, _indicator(operator.ne)),
    "+": (4, operator.add),
    "-": (4, operator.sub),
    "*": (5, operator.mul),
    "/": (5, operator.truediv),
    "**": (_POWER, operator.pow),
    "^": (_POWER, operator.pow),
}
_LINE_OPERATORS = {**OPERATORS, "@": (5, operator.matmul)}
_DENSITY = re.compile(r".*_(lu?p[dm]f|lc?cdf)")

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    | (?P<symbol>\*\*|[<>=!]=|[-+*/^<>&|(),]|(?:and|or)\b)
    | (?P<name>[^\W\d]\w*|`[^`]+`) (?:\[(?P<index>(?:[^\[\]]|\[[^\[\]]*\])*)\])?
    )""",
    re.VERBOSE,
)
_LINE_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    | (?:\.(?=[*/]))? (?P<symbol>\*\*|[<>=!]=|[-+*/^<>&|(),@\[\]]|(?:and|or)\b)
    | (?P<quoted>"[^"]*"|'[^']*')
    | (?P<name>[^\W\d]\w*(?:\.\w+)*|`[^`]+`) (?:\[(?P<index>(?:[^\[\]]|\[[^\[\]]*\])*)\])?
    )""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Reference:
    """A variable, and the text between its brackets if it has any."""

    name: str
    index: str | None = None

    def __str__(self) -> str:
        return self.name if self.index is None else f"{self.name}[{self.index}]"


@dataclass(frozen=True)
class Quoted:
    """A label in quotation marks."""

    text: str


@dataclass(frozen=True)
class Call:
    """A function, an operator, a sign ("negative") or a list ("[]") in a line of a model."""

    name: str
    arguments: tuple["Tree", ...]


Tree = np.float64 | Reference | Quoted | Call


@dataclass(frozen=True)
class _Operation:
    name: str
    n_arguments: int

    @property
    def function(self) -> Callable[..., Any]:
        if self.name in OPERATORS:
            return OPERATORS[self.name][1]
        return operator.neg if self.name == "negative" else FUNCTIONS[self.name][0]


_Step = np.float64 | Reference | Quoted | _Operation
_Token = np.float64 | Reference | Quoted | str


@dataclass(frozen=True)
class Expression:
    """A checked expression, as steps in postfix order."""

    text: str
    steps: tuple[_Step, ...]

    @property
    def references(self) -> list[Reference]:
        return [step for step in self.steps if isinstance(step, Reference)]

    def evaluate(self, lookup: Callable[[Reference], Any]) -> Any:
        """The value, given a function from each reference to its float array."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, _Operation):
                    stack[-step.n_arguments :] = [step.function(*stack[-step.n_arguments :])]
                else:
                    stack.append(lookup(step) if isinstance(step, Reference) else step)
        return stack[0]


def parse(text: str) -> Expression:
    """Parse `text`, or raise InputError for anything outside the allow-list."""
    return Expression(text, _Parser(text, is_line=False).whole())


def parse_line(text: str) -> Tree:
    """A line of a model. Its functions are named and not yet looked up; a sum is one call."""
    stack: list[tuple[Tree, int]] = []
    for step in _Parser(text, is_line=True).whole():
        if not isinstance(step, _Operation):
            stack.append((step, 0))
            continue
        trees, depths = zip(*stack[-step.n_arguments :], strict=True)
        name, depth = step.name, max(depths) + 1
        if name == "-":
            name, trees = "+", (trees[0], Call("negative", trees[1:]))
        if name == "+" and isinstance(trees[0], Call) and trees[0].name == "+":
            trees, depth = (*trees[0].arguments, trees[1]), max(depths[0], depths[1] + 1)
        check_limit("The nesting of an expression", depth, MAX_EXPRESSION_DEPTH, "Simplify it.")
        stack[-step.n_arguments :] = [(Call(name, trees), depth)]
    return stack[0][0]


def _spelled(token: _Token) -> str:
    if isinstance(token, Quoted):
        return repr(token.text)
    return repr(token.name if isinstance(token, Reference) else str(token))


class _Parser:
    """Precedence climbing over a stack of tokens."""

    def __init__(self, text: str, is_line: bool) -> None:
        fix = "Use a function instead."
        check_limit("The length of an expression", len(text), MAX_EXPRESSION_LENGTH, fix)
        self.text, self.is_line = text, is_line
        self.operators = _LINE_OPERATORS if is_line else OPERATORS
        self.tokens = list(self.scan())[::-1]
        self.steps: list[_Step] = []

    def refusal(self, reason: str) -> InputError:
        allowed = (
            "Write it as in 'normal_lpdf(y | a[site] + X @ b, sigma)', with unusual names in "
            "`backticks`."
            if self.is_line
            else "Allowed are numbers, variables such as beta[x] (unusual names in `backticks`), "
            f"+ - * / **, comparisons, & |, and the functions {', '.join(FUNCTIONS)}."
        )
        return InputError(f"Cannot read the expression {self.text!r}: {reason}. {allowed}")

    def scan(self) -> Iterator[_Token]:
        text, position = self.text.rstrip(), 0
        while position < len(text):
            match = (_LINE_TOKEN if self.is_line else _TOKEN).match(text, position)
            if match is None:
                raise self.refusal(f"{text[position:].lstrip()[:1]!r} is not allowed there")
            if match["number"]:
                yield np.float64(match["number"])
            elif match["name"]:
                yield Reference(match["name"].strip("`"), match["index"])
            else:
                yield match["symbol"] or Quoted(match["quoted"][1:-1])
            position = match.end()

    def whole(self) -> tuple[_Step, ...]:
        self.expression(precedence=0, depth=0)
        if self.tokens:
            raise self.refusal(f"an operator is missing before {_spelled(self.tokens[-1])}")
        return tuple(self.steps)

    def next_symbol(self) -> str:
        return self.tokens[-1] if self.tokens and isinstance(self.tokens[-1], str) else ""

    def accept(self, symbol: str) -> bool:
        return self.next_symbol() == symbol and bool(self.tokens.pop())

    def expression(self, precedence: int, depth: int) -> None:
        check_limit("The nesting of an expression", depth, MAX_EXPRESSION_DEPTH, "Simplify it.")
        self.operand(depth)
        previous = 0
        while (symbol := self.next_symbol()) in self.operators:
            level = self.operators[symbol][0]
            if level < precedence:
                return
            if level == previous == _COMPARISON:
                raise self.refusal("write a chain of comparisons as (a < b) & (b < c)")
            self.tokens.pop()
            self.expression(level if level == _POWER else level + 1, depth + 1)
            self.steps.append(_Operation(symbol, 2))
            previous = level

    def operand(self, depth: int) -> None:
        if not self.tokens:
            raise self.refusal("it ends where a value should follow")
        token = self.tokens.pop()
        if isinstance(token, Reference) and token.index is None and self.accept("("):
            self.call(token.name, depth)
        elif not isinstance(token, str):
            self.steps.append(token)
        elif token in ("+", "-"):
            self.expression(_SIGN, depth + 1)
            self.steps += [_Operation("negative", 1)] if token == "-" else []
        elif token == "(":
            self.expression(0, depth + 1)
            self.close(")")
        elif token == "[":
            self.steps.append(_Operation("[]", self.arguments("]", depth)))
        else:
            raise self.refusal(f"{token!r} stands where a value should")

    def call(self, name: str, depth: int) -> None:
        if self.is_line and _DENSITY.fullmatch(name):
            # Here alone, the bar ends the outcome and is no logical or.
            self.expression(OPERATORS["|"][0] + 1, depth + 1)
            has_parameters = (self.accept("|") or self.accept(",")) and self.next_symbol() != ")"
            given = 1 + self.arguments(")", depth) if has_parameters else 1
            if not has_parameters:
                self.close(")")
        elif self.is_line or name in FUNCTIONS:
            given = self.arguments(")", depth)
        else:
            raise unknown_name("allowed function", name, FUNCTIONS)
        if name in FUNCTIONS and given != FUNCTIONS[name][1]:
            raise self.refusal(f"{name} takes {FUNCTIONS[name][1]} argument(s), not {given}")
        self.steps.append(_Operation(name, given))

    def arguments(self, closing: str, depth: int) -> int:
        given = 0
        while given == 0 or self.accept(","):
            self.expression(0, depth + 1)
            given += 1
        self.close(closing)
        return given

    def close(self, symbol: str) -> None:
        if not self.accept(symbol):
            kind = "parenthesis" if symbol == ")" else "bracket"
            raise self.refusal(f"a closing {kind} is missing")
