"""A joint test that several quantities, or linear combinations of them, have given values."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, counted, listing, unknown_name, warn
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.estimates import estimate
from bayes_ij.posterior.reading import has_flag
from bayes_ij.results.estimate import Estimate
from bayes_ij.support.expressions import Reference, parse

_EQUALS = re.compile(r"(?<![<>!=])==?(?![^\[]*\])")
# With less of its variance than this left by the others, a restriction repeats them.
_REDUNDANT = 1e-9
_DOUBTS = ("multilevel", "dependent", "mc_noise", "unconverged", "conditional", "high_leverage")


def joint_test(analysis: Analysis, quantities: Any, value: Any, method: str) -> pd.Series:
    record = estimate(analysis, method)
    texts = _restrictions(analysis, quantities)
    rows = [_linear(analysis, text) for text in texts]
    matrix, constants = np.array([row for row, _ in rows]), np.array([c for _, c in rows])
    distance = matrix @ record.mean + constants - _values(value, texts)
    _check_varies(analysis, matrix, texts)
    used = np.flatnonzero(matrix.any(axis=0))
    size, available = len(texts), analysis.ij.variance.df
    if size > available:
        raise InputError(
            f"{counted(size, 'restriction')} cannot be tested with {analysis.about.heading}, which "
            f"give {available:.0f} degrees of freedom. Test fewer at once."
        )
    covariance = matrix @ record.covariance() @ matrix.T
    scale = np.sqrt(np.abs(np.diag(covariance))) + np.finfo(float).tiny
    if np.linalg.eigvalsh(covariance / np.outer(scale, scale))[0] < _REDUNDANT:
        raise InputError(
            f"By the method {method!r}, some combination of {listing(texts)} has no positive "
            "variance, so there is no test. Test fewer at once, draw more, or use method 'robust'."
        )
    df = _joint_df(record, matrix, available)
    if df < size:
        raise InputError(
            f"{counted(size, 'restriction')} cannot be tested with {df:.1f} effective degrees of "
            "freedom: too few units carry the information. Test fewer at once."
        )
    statistic = (
        distance / scale @ np.linalg.solve(covariance / np.outer(scale, scale), distance / scale)
    )
    df_den = df - size + 1
    if flags := [flag for flag in _DOUBTS if has_flag(analysis.table.iloc[used], flag).any()]:
        warn(f"The test of {listing(texts)} rests on errors that are flagged {listing(flags)}.")
    found = {
        "statistic": statistic / size,
        "df_num": size,
        "df_den": df_den,
        "p_value": fdtrc(size, df_den, statistic / size * df_den / df),
    }
    return pd.Series(found, dtype=float, name=", ".join(texts))


def _joint_df(record: Estimate, matrix: Floats, available: float) -> float:
    """The df of a Wishart matrix with the same total variance, as in the HTZ test.

    A diagonal entry has its restriction's own df. Units that matter for one restriction need not
    matter for another, so the entries between them are taken to have more: half way to all.
    """
    if np.ndim(record.df) == 0:
        return float(record.df)
    parts = matrix**2 * record.variance
    own = (parts @ (1 / record.df) / parts.sum(axis=1)).mean()
    size, between = len(matrix), (own + 1 / available) / 2
    return float((size + 1) / (2 * own + (size - 1) * between))


def _restrictions(analysis: Analysis, quantities: Any) -> list[str]:
    given = [quantities] if isinstance(quantities, str) else quantities
    given = list(given) if isinstance(given, Sequence | pd.Index | np.ndarray) else []
    if not given or not all(isinstance(text, str) for text in given):
        raise InputError("Give the quantities to test by name, as in ['b[x]', 'b[z] - b[w]'].")
    rows_of = {variable.name: variable.row_names() for variable in analysis.draws.variables}
    return [row for text in given for row in rows_of.get(text, [text])]


def _linear(analysis: Analysis, text: str) -> tuple[Floats, float]:
    """The coefficients of the quantities in a restriction, and its constant."""
    names = analysis.draws.names
    if text in names:
        return (names == text).astype(np.float64), 0.0
    sides = _EQUALS.split(text)
    expression = parse(f"({sides[0]}) - ({sides[1]})" if len(sides) == 2 else text)
    columns = {ref: _column(names, ref) for ref in expression.references}
    used = sorted(set(columns.values()))
    # At zero and at the unit vectors, and then at the draws, which must agree with those.
    points = np.vstack([np.zeros(len(used)), np.eye(len(used)), analysis.draws.values[:, used]])
    values = expression.evaluate(lambda ref: points[:, used.index(columns[ref])])
    values = np.broadcast_to(values, len(points))
    with np.errstate(invalid="ignore"):
        slopes = values[1 : len(used) + 1] - values[0]
        slack = 1e-9 * (np.abs(points) @ np.abs(slopes) + abs(values[0]))
        is_linear = (np.abs(values[0] + points @ slopes - values) <= slack).all()
    if not is_linear:
        raise InputError(
            f"{text!r} is not linear in the result's quantities. Define it with quantities= / "
            "--quantity, and test it by that name."
        )
    row = np.zeros(len(names))
    row[used] = slopes
    return row, float(values[0])


def _column(names: pd.Index, reference: Reference) -> int:
    def bare(text: str) -> str:
        return re.sub(r"""\s*,\s*""", ",", re.sub("""['"]""", "", text))

    name = reference.name + ("" if reference.index is None else f"[{reference.index.strip()}]")
    found = [name] if name in names else [each for each in names if bare(each) == bare(name)]
    if len(found) != 1:
        raise unknown_name("quantity of this result", name, names)
    return int(names.get_loc(found[0]))


def _values(value: Any, texts: list[str]) -> Floats:
    try:
        given = [value[text] for text in texts] if isinstance(value, dict | pd.Series) else value
        values = np.broadcast_to(np.asarray(given, dtype=np.float64), len(texts))
    except (KeyError, TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise InputError(f"value must be one number, or one for each of {listing(texts)}.")
    return values


def _check_varies(analysis: Analysis, matrix: Floats, texts: list[str]) -> None:
    used = np.flatnonzero(matrix.any(axis=0))
    centred = analysis.draws.centred()[:, used]
    sizes = np.abs(matrix[:, used]) @ np.linalg.norm(centred, axis=0) + np.finfo(float).tiny
    left = np.abs(np.diag(np.linalg.qr(centred @ matrix[:, used].T / sizes, mode="r")))
    # Draws that were written as text keep exact relations to about six digits.
    if repeated := [text for text, own in zip(texts, left, strict=False) if own < 1e-4]:
        raise InputError(
            f"These restrictions are constant, or follow from those before them: "
            f"{listing(repeated)}. Leave them out."
        )
