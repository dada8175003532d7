"""Parsing formulas: quantities, hypotheses, log-likelihoods and log priors. None is run as Python.

The grammar is our own because labels are not Python: `theta[St. Paul's]`, `lambda`, and
names in backticks such as `1|site_sigma` are all valid here.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from bayes_ij.errors import InputError
from bayes_ij.language.functions import COMPARISON, OPERATORS, OR, POWER, SIGN
from bayes_ij.language.names import Name, split_outside_brackets
from bayes_ij.support.limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH, check_limit

_SYMBOLS = sorted((s for s in [*OPERATORS, *"(),[]="] if not s.isalpha()), key=len, reverse=True)
_IDENTIFIER = r"[^\W\d]\w*(?:\.\w+)*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+(?:\.(?![*/^])[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    | (?P<symbol>{"|".join(map(re.escape, _SYMBOLS))}|(?:and|or)\b)
    | (?P<quoted>"[^"]*"|'[^']*')
    | (?P<name>{_IDENTIFIER}|`[^`]+`)""",
    re.VERBOSE,
)
_DENSITY = re.compile(r".*_(lu?p[dm]f|lc?cdf)")
# A long sum or product is one call, so that it does not count as deep.
_CHAINED = ("+", "*", "&", "|", "and", "or")


@dataclass(frozen=True)
class Quoted:
    """A label in quotation marks."""

    text: str


@dataclass(frozen=True)
class Call:
    """A function, an operator, a sign ("negative") or a list ("[]"), not yet looked up."""

    name: str
    arguments: tuple["Tree", ...]
    depth: int = 1


Tree = np.float64 | Name | Quoted | Call
_Token = np.float64 | Name | Quoted | str


def parse(text: str, known: Iterable[str] = ()) -> Tree:
    """`known` names are recognised as they are printed, as (Intercept) is, without backticks."""
    parser = _Parser(text, known)
    return parser.whole(parser.expression(0, 0))


def parse_equation(text: str, known: Iterable[str]) -> Tree:
    """The left side less the right one, which is 0 if there is no equals sign."""
    names = [name for name in known if name in text]
    for name in sorted(names, key=len, reverse=True):
        # A whole side may be any name, even one that reads as arithmetic.
        if side := re.fullmatch(rf"\s*{re.escape(name)}\s*(?:==?(.*))?", text, re.DOTALL):
            return _joined("-", Name(name), parse(side[1] or "0", names))
    parser = _Parser(text, names)
    left = parser.expression(0, 0)
    if parser.accept("="):
        return parser.whole(_joined("-", left, parser.expression(0, 0)))
    if isinstance(left, Call) and left.name == "==":
        return parser.whole(_joined("-", *left.arguments))
    return parser.whole(left)


def walk(tree: Tree) -> Iterator[Tree]:
    yield tree
    for argument in tree.arguments if isinstance(tree, Call) else ():
        yield from walk(argument)


def _call(name: str, *arguments: Tree) -> Call:
    depth = 1 + max(each.depth if isinstance(each, Call) else 0 for each in arguments)
    check_limit("The nesting of an expression", depth, MAX_EXPRESSION_DEPTH, "Simplify it.")
    return Call(name, arguments, depth)


def _joined(symbol: str, left: Tree, right: Tree) -> Call:
    if symbol == "-":
        symbol, right = "+", _call("negative", right)
    if symbol in _CHAINED and isinstance(left, Call) and left.name == symbol:
        return _call(symbol, *left.arguments, right)
    return _call(symbol, left, right)


def _reads_as_arithmetic(name: str) -> bool:
    """Inside a longer formula, such a name could be meant either way."""
    has_operator = any(len(split_outside_brackets(name, sign)) > 1 for sign in "+-*/^<>=&")
    return has_operator or bool(re.fullmatch(r"[\d.eE\s]*|[(),\[\]|]", name))


class _Parser:
    """Precedence climbing over a stack of tokens."""

    def __init__(self, text: str, known: Iterable[str]) -> None:
        fix = "Use a function instead."
        check_limit("The length of an expression", len(text), MAX_EXPRESSION_LENGTH, fix)
        self.text = text
        odd = (name for name in known if name in text and not re.fullmatch(_IDENTIFIER, name))
        self.known = sorted((n for n in odd if not _reads_as_arithmetic(n)), key=len, reverse=True)
        self.tokens = list(self.scan())[::-1]

    def refusal(self, reason: str) -> InputError:
        return InputError(
            f"Cannot read the expression {self.text!r}: {reason}. Write it as in "
            "'exp(beta[x]) - 1' or 'normal_lpdf(y | a[site] + X @ b, sigma)', with unusual names "
            "in `backticks`."
        )

    def scan(self) -> Iterator[_Token]:
        rest, follows_name = self.text.strip(), False
        while rest:
            token: _Token
            # In exp(Intercept), the parentheses are the function's.
            name = None if follows_name else self.known_at(rest)
            match = _TOKEN.match(rest)
            if name is not None:
                token, rest = self.indexed(name, rest[len(name) :])
            elif not match:
                raise self.refusal(f"{rest[0]!r} is not allowed there")
            elif match["name"]:
                token, rest = self.indexed(match["name"].strip("`"), rest[match.end() :])
            else:
                token = np.float64(match["number"]) if match["number"] else match[0]
                token = Quoted(match[0][1:-1]) if match["quoted"] else token
                rest = rest[match.end() :]
            yield token
            rest, follows_name = rest.lstrip(), isinstance(token, Name)

    def known_at(self, rest: str) -> str | None:
        starting = (name for name in self.known if rest.startswith(name))
        return next((name for name in starting if not re.match(r"\w", rest[len(name) :])), None)

    def indexed(self, variable: str, rest: str) -> tuple[Name, str]:
        """The name with the brackets that follow it. b[g][0] is b[g, 0], as in Stan."""
        indexes = []
        while rest.lstrip().startswith("["):
            rest = rest.lstrip()
            depths = np.cumsum([(each == "[") - (each == "]") for each in rest])
            if depths.all():
                raise self.refusal("a closing bracket is missing")
            end = int((depths == 0).argmax())
            indexes.append(rest[1:end])
            rest = rest[end + 1 :]
        if any(":" in split_outside_brackets(index) for index in indexes[:-1]):
            raise self.refusal(f"write all of the indexes of {variable} in one pair of brackets")
        return Name(variable, ", ".join(indexes)) if indexes else Name(variable), rest

    def whole(self, tree: Tree) -> Tree:
        if self.tokens:
            token = self.tokens[-1]
            spelled = token.text if isinstance(token, Quoted) else str(token)
            if spelled == "=":
                raise self.refusal("a test of equality is written ==")
            raise self.refusal(f"an operator is missing before {spelled!r}")
        return tree

    def next_symbol(self) -> str:
        return self.tokens[-1] if self.tokens and isinstance(self.tokens[-1], str) else ""

    def accept(self, symbol: str) -> bool:
        return self.next_symbol() == symbol and bool(self.tokens.pop())

    def expression(self, precedence: int, depth: int) -> Tree:
        check_limit("The nesting of an expression", depth, MAX_EXPRESSION_DEPTH, "Simplify it.")
        tree, previous = self.operand(depth + 1), 0
        while self.next_symbol() in OPERATORS:
            symbol = self.next_symbol()
            level = OPERATORS[symbol][0]
            if level < precedence:
                break
            if level == previous == COMPARISON:
                raise self.refusal("write a chain of comparisons as (a < b) & (b < c)")
            self.tokens.pop()
            right = self.expression(level if level == POWER else level + 1, depth + 1)
            tree, previous = _joined(symbol, tree, right), level
        return tree

    def operand(self, depth: int) -> Tree:
        if not self.tokens:
            raise self.refusal("it ends where a value should follow")
        token = self.tokens.pop()
        if isinstance(token, Name) and token.index is None and self.accept("("):
            return self.call(token.variable, depth)
        if not isinstance(token, str):
            return token
        if token in ("+", "-"):
            tree = self.expression(SIGN, depth)
            return _call("negative", tree) if token == "-" else tree
        if token == "(":
            tree = self.expression(0, depth)
            self.close(")")
            return tree
        if token == "[":
            return _call("[]", *self.arguments("]", depth))
        raise self.refusal(f"{token!r} stands where a value should")

    def call(self, name: str, depth: int) -> Call:
        if not _DENSITY.fullmatch(name):
            trees = self.arguments(")", depth)
            # An operator in backticks can be called, as in R.
            is_chain = name in _CHAINED and len(trees) > 2
            if name in OPERATORS and len(trees) != 2 and not is_chain:
                raise self.refusal(f"the operator {name} takes 2 arguments, not {len(trees)}")
            return _call(name, *trees)
        # Here alone, the bar ends the outcome and is no logical or.
        outcome = self.expression(OR + 1, depth)
        if (self.accept("|") or self.accept(",")) and self.next_symbol() != ")":
            return _call(name, outcome, *self.arguments(")", depth))
        self.close(")")
        return _call(name, outcome)

    def arguments(self, closing: str, depth: int) -> list[Tree]:
        trees = [self.expression(0, depth)]
        while self.accept(","):
            trees.append(self.expression(0, depth))
        self.close(closing)
        return trees

    def close(self, symbol: str) -> None:
        if not self.accept(symbol):
            kind = "parenthesis" if symbol == ")" else "bracket"
            raise self.refusal(f"a closing {kind} is missing")
