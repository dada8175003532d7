"""Which units move an estimate: to first order, or by the jackknife."""

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.core.variance import Term
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.estimates import estimate
from bayes_ij.support.arguments import whole_number


def dropping_shifts(analysis: Analysis, quantity: str, method: str = "ij") -> Floats:
    """The predicted change in one posterior mean if each unit were dropped."""
    estimate(analysis, method)
    if analysis.left_out and method == "jackknife":
        shifts = analysis.left_out.sensitivity.scores[:, analysis.column(quantity)].astype(float)
        return np.where(analysis.design.weights > 0, shifts, 0.0)
    scores = analysis.ij.scores[:, [analysis.column(quantity)]].astype(float)
    design = analysis.ij.design
    # With a log prior, all clusters share an entropy term that dropping one would not remove.
    if analysis.about.new_groups and len(analysis.ij.variance.terms) == 1:
        scores = scores - design.weights @ scores / design.n_units
    return np.where(design.weights > 0, -scores[:, 0], 0.0)


def most_influential(analysis: Analysis, quantity: str, k: int, method: str) -> pd.DataFrame:
    design, shifts = analysis.design, dropping_shifts(analysis, quantity, method)
    mean = analysis.table.at[quantity, "mean"]
    order = np.argsort(-np.abs(shifts), kind="stable")
    top = order[design.weights[order] > 0][: whole_number("k", k, 1)]
    squares = Term(design).residuals(shifts[:, None])[:, 0] ** 2
    shares = squares[top] / design.weights[top] / (squares.sum() or 1.0)
    columns = {"shift": shifts[top], "mean_without": mean + shifts[top], "variance_share": shares}
    if analysis.left_out and method == "jackknife":
        columns["pareto_k"] = analysis.left_out.pareto_k[top]
    return pd.DataFrame(columns, design.labels[top].rename("unit"))


def units_to_change_sign(analysis: Analysis, quantity: str) -> pd.DataFrame:
    design, shifts = analysis.design, dropping_shifts(analysis, quantity)
    mean = analysis.table.at[quantity, "mean"]
    toward_zero = -np.sign(mean) * shifts
    order = np.argsort(-toward_zero, kind="stable")[: np.count_nonzero(toward_zero > 0)]
    counts = design.weights[order].copy()
    moved = np.cumsum(counts * toward_zero[order])
    last = int(np.searchsorted(moved, abs(mean), side="right"))
    if last < len(order):
        # Of the last unit's copies, only as many as it takes.
        counts[last] -= np.ceil((moved[last] - abs(mean)) / toward_zero[order[last]]) - 1
    possible = last < len(order) and counts[: last + 1].sum() < design.n_units
    chosen = slice(last + 1 if possible else 0)
    order, counts = order[chosen], counts[chosen]
    without = mean + np.cumsum(counts * shifts[order])
    columns = {"count": counts.astype(np.int64), "shift": shifts[order], "mean_without": without}
    return pd.DataFrame(columns, design.labels[order].rename("unit"))
