"""Formulas such as `log(y) ~ x * z + (1 + x | county)`, which are never run as Python.

Each variable or call is swapped for a placeholder and evaluated against the allow-list.
formulaic sees only placeholders: it expands the operators and codes the categories.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, UnknownNameError, counted, listing
from bayes_ij.language.compiler import values_of
from bayes_ij.language.names import Name
from bayes_ij.language.syntax import Quoted, parse, walk
from bayes_ij.models.columns import Columns
from bayes_ij.support.extras import require
from bayes_ij.support.limits import MAX_EXPRESSION_LENGTH, check_limit

INTERCEPT = "Intercept"
MAX_COEFFICIENTS = 2_000
# Crossing n variables gives 2^n terms, which are listed before they can be counted.
_MAX_CROSSINGS = 10

_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_CATEGORICAL = re.compile(rf"(?:factor|C)\(\s*({_NAME})\s*\)")
_OPERATOR = re.compile(r"(?:\^|\*\*)\s*[1-4](?![\d.])|[01](?![\d.])|[-+*/:()\s]")
_PLACEHOLDER = re.compile(r"v(\d+)(?:\[(?:T\.)?(\d+)\])?")


@dataclass(frozen=True)
class Terms:
    """One linear predictor: its operators with placeholders, and what each stands for."""

    skeleton: str
    factors: tuple[str, ...]

    def design(self, columns: Columns, n_rows: int) -> pd.DataFrame:
        """The design matrix, with columns named as R names them."""
        formulaic = require("formulaic", "stan", "A formula")
        values = [_factor(text, columns) for text in self.factors]
        frame = pd.DataFrame(
            {
                f"v{i}": pd.Categorical(value) if levels is not None else value
                for i, (value, levels) in enumerate(values)
            },
            index=range(n_rows),
        )
        try:
            formula = formulaic.Formula(self.skeleton)
            sizes = {name: frame[name].nunique() for name in frame.select_dtypes("category")}
            check_limit(
                "The number of coefficients in the formula",
                sum(int(np.prod([sizes.get(f.expr, 1) for f in t.factors])) for t in formula),
                MAX_COEFFICIENTS,
                "A column of text has one for each value; give many groups a term (1 | group).",
            )
            matrix = formula.get_model_matrix(frame, context={}, na_action="ignore")
        except formulaic.errors.FormulaicError as error:
            raise _refusal(
                _PLACEHOLDER.sub(lambda match: self.factors[int(match[1])], self.skeleton).strip(),
                "its operators do not make a list of terms",
            ) from error

        def spelled(match: re.Match[str]) -> str:
            levels = values[int(match[1])][1]
            level = "" if levels is None else levels[int(match[2])]
            return f"{self.factors[int(match[1])].replace('`', '')}{level}"

        names = pd.Index([_PLACEHOLDER.sub(spelled, name) for name in matrix.columns])
        if names.has_duplicates:
            raise InputError(
                f"Two coefficients would share the name {listing(names[names.duplicated()])}. "
                "Rename a column."
            )
        return pd.DataFrame(matrix.to_numpy(np.float64), columns=names)


@dataclass(frozen=True)
class GroupTerm:
    """Coefficients that vary over the levels of one column, or of several taken together."""

    terms: Terms
    by: tuple[str, ...]
    correlated: bool


@dataclass(frozen=True)
class Formula:
    text: str
    response: str
    fixed: Terms
    groups: tuple[GroupTerm, ...]

    def evaluate(self, columns: Columns) -> tuple[Floats, pd.DataFrame]:
        """The response, and the design of the fixed effects."""
        try:
            y = _numbers(self.response, columns)
            design = self.fixed.design(columns, len(y))
        except UnknownNameError as error:
            raise InputError(f"{error} The formula is {self.text!r}.") from None
        if design.shape[1] == 0:
            raise InputError(f"{self.text!r} has no fixed effect. Keep at least the intercept.")
        return y, design


def parse_formula(text: str) -> Formula:
    check_limit("The length of a formula", len(text), MAX_EXPRESSION_LENGTH, "Shorten it.")
    sides = _split(text, "~")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise _refusal(text, "it needs one ~, between the response and the predictors")
    fixed: list[str] = []
    groups: list[GroupTerm] = []
    for part in _split(sides[1], "+"):
        # A group term may be followed by a subtraction, as in (1 | g) - 1.
        head, *removed = (piece.strip() for piece in _split(part, "-"))
        enclosed = head.startswith("(") and _closing(head, 0) == len(head)
        pieces = _split(head[1:-1], "|") if enclosed else []
        if len(pieces) > 1:
            groups.extend(_group_terms(pieces, text))
            fixed.extend(f"- {piece}" for piece in removed)
        else:
            fixed.append(f"+ {part}" if head or not removed else part)
    response = sides[0].strip()
    _check_factor(response)
    return Formula(text, response, _terms("1 " + " ".join(fixed), text), tuple(groups))


def _numbers(text: str, columns: Columns) -> Floats:
    """A column, or an expression of columns, with a finite value in every row."""
    if re.fullmatch(_NAME, text):
        return columns.numbers(text.strip("`"))
    values = values_of(parse(_without_identity(text)), columns.numbers)
    columns.refuse(
        text, ~np.isfinite(values), values, "is not finite", "Change the term or those rows."
    )
    return values


def _factor(text: str, columns: Columns) -> tuple[np.ndarray, pd.Index | None]:
    """Numbers, or codes with their labels."""
    declared = _CATEGORICAL.fullmatch(text)
    if declared:
        return columns.levels(declared[1].strip("`"))
    if re.fullmatch(_NAME, text) and columns.holds_categories(text.strip("`")):
        return columns.levels(text.strip("`"))
    return _numbers(text, columns), None


def _without_identity(text: str) -> str:
    """R's I(...) only groups, as plain parentheses do in an expression."""
    return re.sub(r"(`[^`]*`)|\bI\s*(?=\()", lambda match: match[1] or "", text)


def _check_factor(text: str) -> None:
    if re.fullmatch(_NAME, text) or _CATEGORICAL.fullmatch(text):
        return
    tree = parse(_without_identity(text))
    try:
        # For its refusal of unknown functions, before there are data.
        values_of(tree, lambda name: 1.0)
    except InputError:
        if not any(isinstance(part, Quoted) for part in walk(tree)):
            raise
        raise InputError(
            f"The term {text!r} has a label in quotes, but terms compute with numbers only. Name a "
            "column of text alone for its contrasts, or add the comparison as a column of 0 and 1."
        ) from None
    names = [part for part in walk(tree) if isinstance(part, Name)]
    if not names or any(name.index is not None for name in names):
        raise _refusal(text, "a term must use whole columns, and at least one")


def _terms(text: str, formula: str) -> Terms:
    factors: list[str] = []
    skeleton, at = "", 0
    while at < len(text):
        name, operator = re.compile(_NAME).match(text, at), _OPERATOR.match(text, at)
        if name:
            call = re.compile(r"\s*\(").match(text, name.end())
            end = _closing(text, call.end() - 1) if call else name.end()
            factor = text[at:end]
            _check_factor(factor)
            if factor not in factors:
                factors.append(factor)
            skeleton, at = f"{skeleton} v{factors.index(factor)} ", end
        elif operator:
            skeleton, at = skeleton + operator[0], operator.end()
        else:
            raise _refusal(formula, f"{text[at]!r} is not allowed there")
    powered = re.search(r"v(\d+)\s*(?:\^|\*\*)\s*(\d)", skeleton)
    if powered:
        power = f"{factors[int(powered[1])]}^{powered[2]}"
        raise _refusal(
            formula, f"{power} would cross a term with itself, and a power is I({power})"
        )
    if any(term.count("*") > _MAX_CROSSINGS for term in _split(skeleton, "+")):
        raise _refusal(formula, f"it crosses more than {counted(_MAX_CROSSINGS, 'variable')}")
    return Terms(skeleton, tuple(factors))


def _group_terms(pieces: list[str], formula: str) -> Iterator[GroupTerm]:
    """`a/b` stands for a term by `a` and another by `a:b`."""
    if len(pieces) > 3 or (len(pieces) == 3 and pieces[1]):
        raise _refusal(formula, "a group term has one | or one ||")
    by: tuple[str, ...] = ()
    for nested in _split(pieces[-1], "/"):
        names = [name.strip() for name in _split(nested, ":")]
        if not all(re.fullmatch(_NAME, name) for name in names):
            raise _refusal(formula, "only the names of columns may follow |")
        by += tuple(name.strip("`") for name in names)
        yield GroupTerm(_terms(pieces[0], formula), by, correlated=len(pieces) == 2)


def _outside_names(text: str, start: int = 0) -> Iterator[tuple[int, str, int]]:
    """Each position outside backticks, its character, and the depth of parentheses after it."""
    depth = 0
    for match in re.compile(r"`[^`]*`|.", re.DOTALL).finditer(text, start):
        depth += (match[0] == "(") - (match[0] == ")")
        yield match.start(), match[0], depth


def _split(text: str, separator: str) -> list[str]:
    cuts = [at for at, found, depth in _outside_names(text) if found == separator and depth == 0]
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _closing(text: str, opening: int) -> int:
    """The position after the parenthesis that closes the one at `opening`."""
    for at, _, depth in _outside_names(text, opening):
        if depth == 0:
            return at + 1
    raise _refusal(text.strip(), "a closing parenthesis is missing")


def _refusal(text: str, reason: str) -> InputError:
    return InputError(
        f"Cannot read the formula {text!r}: {reason}. Write it like "
        "'log(y) ~ x * z + I(x^2) + factor(site) + (1 + x | county)'."
    )
