"""A joint test that several quantities, or linear combinations of them, have given values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from bayes_ij.core.design import Design, Floats, Ints
from bayes_ij.core.robust import MAX_LEVERAGE
from bayes_ij.core.sensitivity import Sensitivity
from bayes_ij.core.total import Sampled, data_share, total
from bayes_ij.core.variance import Variance
from bayes_ij.errors import InputError, counted, listing, warn
from bayes_ij.language.compiler import values_of
from bayes_ij.language.names import Name, position_of
from bayes_ij.language.syntax import parse_equation, walk
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.estimates import estimate, total_covariance

# With less of its variance than this left by the others, a restriction repeats them.
_REDUNDANT = 1e-9
# How far the df of a covariance go from the design's toward those of a variance, by simulation.
_OVERLAP = 0.1
# The least eigenvalue of the restrictions' posterior correlation, and the leverage, for a warning.
_ENTANGLED, _SIZEABLE_LEVERAGE = 0.02, 0.1
# The mean over the least of the robust variances of combinations, each over its posterior one.
_LOPSIDED = 5.0
# A test that leaves out this much variance rejects 8% of the time at the 5% level.
_SHRUNK = 1.25
_DOUBTS = (
    *("mismatch", "multilevel", "dependent", "conditional"),
    *("mc_noise", "unconverged", "high_leverage", "scores_cancel"),
)


def joint_test(analysis: Analysis, quantities: Any, value: Any, method: str) -> pd.Series:
    texts = _restrictions(analysis, quantities)
    rows = [_linear(analysis, text) for text in texts]
    matrix, constants = np.array([row for row, _ in rows]), np.array([c for _, c in rows])
    used = np.flatnonzero(matrix.any(axis=0))
    _check_varies(analysis.draws.values[:, used], matrix[:, used], texts)
    analysis, matrix = _narrowed(analysis, used), matrix[:, used]
    record = estimate(analysis, method)
    distance = matrix @ record.mean + constants - _values(value, texts)
    size, available = len(texts), analysis.ij.variance.df
    if size > available:
        raise InputError(
            f"{counted(size, 'restriction')} cannot be tested with {analysis.about.heading}, which "
            f"give {available:.0f} degrees of freedom. Test fewer at once."
        )
    is_corrected = method in ("robust", "total")
    covariance = estimate(analysis, "robust" if is_corrected else method).covariance()
    covariance, df = matrix @ covariance @ matrix.T, available
    if is_corrected:
        leverage, inverse_df, factors = _own_corrections(analysis, matrix)
        covariance = covariance * np.sqrt(np.outer(factors, factors))
        if method == "total":
            covariance, inverse_df, available = _with_prior(
                analysis, matrix, covariance, inverse_df
            )
        df = _joint_df(inverse_df, available)
    scale = np.sqrt(np.abs(np.diag(covariance))) + np.finfo(float).tiny
    correlation = covariance / np.outer(scale, scale)
    if np.linalg.eigvalsh(correlation)[0] < _REDUNDANT:
        raise InputError(
            f"By the method {method!r}, some combination of {listing(texts)} has no positive "
            "variance, so there is no test. Test fewer at once, or draw more"
            + ("." if is_corrected else ", or use method 'total'.")
        )
    if df < size:
        raise InputError(
            f"{counted(size, 'restriction')} cannot be tested with {df:.1f} effective degrees of "
            "freedom: too few units carry the information. Test fewer at once."
        )
    if is_corrected and leverage.max() > _SIZEABLE_LEVERAGE:
        _warn_if_entangled(matrix @ analysis.draws.values.T, covariance, texts)
    statistic = distance / scale @ np.linalg.solve(correlation, distance / scale) / size
    df_den = df - size + 1
    raised = ",".join(analysis.table["flags"]).split(",")
    if flags := [flag for flag in _DOUBTS if flag in raised]:
        warn(f"The test of {listing(texts)} rests on errors that are flagged {listing(flags)}.")
    if method != "total" and analysis.has_total:
        _warn_of_shrinkage(analysis, texts)
    found = {
        "statistic": statistic,
        "df_num": size,
        "df_den": df_den,
        "p_value": fdtrc(size, df_den, statistic * df_den / df),
    }
    return pd.Series(found, dtype=float, name=", ".join(texts))


def _with_prior(
    analysis: Analysis, matrix: Floats, robust: Floats, inverse_df: Floats
) -> tuple[Floats, Floats, float]:
    """The restrictions' total covariance, each one's 1 / df, and the df of the design.

    The prior may decide a contrast of quantities that the data decide, or the reverse, so a
    contrast's share is measured anew.
    """
    assert analysis.densities is not None
    rows, centred = analysis.numbers, analysis.draws.centred() @ matrix.T
    variance, posterior = np.diag(robust), centred.var(axis=0, ddof=1)
    own = total(
        Sampled(variance, np.zeros(len(matrix)), 1 / inverse_df, variance),
        posterior,
        *data_share(centred, analysis.densities, analysis.ij.blocks),
        keeps_sd=np.abs(matrix) @ rows["keeps_sd"] > 0,
    )
    is_row = np.count_nonzero(matrix, axis=1) == 1
    totals = np.where(is_row, matrix**2 @ rows["total_variance"], own.total_variance)
    dfs = np.where(is_row, (matrix != 0) @ rows["total_df"], own.total_df)
    available = analysis.ij.variance.df * float((dfs * inverse_df).mean())
    return total_covariance(analysis, centred, robust, totals), 1 / dfs, available


def _warn_of_shrinkage(analysis: Analysis, texts: list[str]) -> None:
    rows = analysis.numbers
    is_shrunk = rows["prior_share"] > 4 * rows["prior_share_mcse"]
    is_shrunk &= rows["total_variance"] > _SHRUNK * rows["robust_variance"]
    if is_shrunk.any():
        warn(
            f"The prior shrinks {listing(analysis.draws.names[is_shrunk])}, which this test of "
            f"{listing(texts)} does not allow for. Give method='total' / --method total."
        )


def _narrowed(analysis: Analysis, used: Ints) -> Analysis:
    """Without the other quantities, which would cost time and could move the correlations."""
    left_out = analysis.left_out

    def narrow(whole: Sensitivity) -> Sensitivity:
        slabs = whole.slabs
        return replace(
            whole,
            term_scores=tuple(each[:, used] for each in whole.term_scores),
            products=whole.products[used],
            slabs=slabs and (lambda: ((sign, slab[used]) for sign, slab in slabs())),
            matrices={name: each[np.ix_(used, used)] for name, each in whole.matrices.items()},
        )

    return replace(
        analysis,
        draws=analysis.draws.only(used),
        ij=narrow(analysis.ij),
        left_out=left_out and replace(left_out, sensitivity=narrow(left_out.sensitivity)),
        table=analysis.table.iloc[used],
    )


def _own_corrections(analysis: Analysis, matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Each restriction's leverage, its 1 / df, and a further factor on its robust variance.

    The result has these for quantities alone. A contrast starts from its quantities' mean, and
    moves as far as its scores rest on fewer or more units than theirs do.
    """
    rows, variance, scores = analysis.numbers, analysis.ij.variance, analysis.ij.way_scores
    parts = matrix**2 * rows["robust_variance"]
    parts /= parts.sum(axis=1, keepdims=True)
    theirs = parts @ _concentration(variance, scores)
    own = _concentration(variance, [each @ matrix.T for each in scores])

    before = parts @ rows["leverage"]
    leverage = np.minimum(before + np.maximum(own - theirs, 0), MAX_LEVERAGE)
    inverse_df = parts @ (1 / rows["robust_df"])
    # Weights over time or space cost every quantity the same.
    n_units = variance.ways[0].design.n_units
    shared = 1 / variance.df - 1 / (n_units - 1) if variance.coupling else 0.0
    moved = shared + (inverse_df - shared) * own / theirs
    inverse_df = np.clip(moved, np.minimum(inverse_df, 1 / variance.df), 1)
    return leverage, inverse_df, (1 - before) / (1 - leverage)


def _concentration(variance: Variance, scores: Sequence[Floats]) -> Floats:
    """1 / n, for the n units with normal scores whose shares would be as unequal as these."""
    designs = [term.design for term in variance.ways]
    copies = np.concatenate([design.weights for design in designs])
    squares = np.concatenate(list(map(Design.centred, designs, scores))) ** 2
    shares = squares / np.maximum(copies @ squares, np.finfo(float).tiny)
    unequal = np.maximum(copies @ shares**2, 1 / copies.sum())
    return np.asarray(unequal / (3 - 2 * unequal))


def _joint_df(inverse_df: Floats, available: float) -> float:
    """The df of a Wishart matrix with the same total variance, as in the HTZ test.

    A diagonal entry has its restriction's own df. Units that matter for one restriction seldom
    matter as much for another, so the entries between them have nearly all of the design's.
    """
    size, own = len(inverse_df), inverse_df.mean()
    between = min(_OVERLAP * own + (1 - _OVERLAP) / available, own)
    return float((size + 1) / (2 * own + (size - 1) * between))


def _warn_if_entangled(draws: Floats, covariance: Floats, texts: list[str]) -> None:
    """A few units may decide a combination and hide their noise, unseen in any one restriction."""
    scale = draws.std(axis=1)
    correlation = np.atleast_2d(np.corrcoef(draws))
    relative = np.linalg.solve(correlation, covariance / np.outer(scale, scale))
    ratios = np.linalg.eigvals(relative).real
    if np.linalg.eigvalsh(correlation)[0] < _ENTANGLED:
        cause = f"{listing(texts)} are nearly collinear and rest on few units"
    elif ratios.mean() > _LOPSIDED * ratios.min():
        cause = (
            f"{listing(texts)} rest on few units, and one combination of them seems far more "
            "precise than the others, beside the posterior"
        )
    else:
        return
    warn(
        f"{cause}, so this test may reject far too often. Test them one at a time, or confirm the "
        "result by refitting."
    )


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
    tree = parse_equation(text, names)
    mentioned = (str(part) for part in walk(tree) if isinstance(part, Name))
    columns = {name: position_of(name, names, "quantity of this result") for name in mentioned}
    used = sorted(set(columns.values()))
    # At zero and at the unit vectors, and then at the draws, which must agree with those.
    points = np.vstack([np.zeros(len(used)), np.eye(len(used)), analysis.draws.values[:, used]])
    values = values_of(tree, lambda name: points[:, used.index(columns[name])])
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


def _values(value: Any, texts: list[str]) -> Floats:
    try:
        given = [value[text] for text in texts] if isinstance(value, dict | pd.Series) else value
        values = np.broadcast_to(np.asarray(given, dtype=np.float64), len(texts))
    except (KeyError, TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise InputError(f"value must be one number, or one for each of {listing(texts)}.")
    return values


def _check_varies(draws: Floats, matrix: Floats, texts: list[str]) -> None:
    centred = draws - draws[0]
    centred -= centred.mean(axis=0)
    sizes = np.abs(matrix) @ np.linalg.norm(centred, axis=0) + np.finfo(float).tiny
    left = np.abs(np.diag(np.linalg.qr(centred @ matrix.T / sizes, mode="r")))
    # Draws that were written as text keep exact relations to about six digits.
    if repeated := [text for text, own in zip(texts, left, strict=False) if own < 1e-4]:
        raise InputError(
            f"These restrictions are constant, or follow from those before them: "
            f"{listing(repeated)}. Leave them out."
        )
