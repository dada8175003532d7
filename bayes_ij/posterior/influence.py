"""Which units move an estimate, to first order."""

import numpy as np
import pandas as pd

from bayes_ij.core.design import Design, Floats
from bayes_ij.core.variance import Term
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.support.arguments import whole_number


def dropping_shifts(analysis: Analysis, quantity: str) -> Floats:
    """The predicted change in one posterior mean if each unit were dropped."""
    scores = analysis.ij.scores[:, [analysis.column(quantity)]]
    design = analysis.ij.design
    # With a log prior, all clusters share an entropy term that dropping one would not remove.
    if "cluster_log_prior" in analysis.about.options:
        scores = scores - design.weights @ scores / design.n_units
    return np.where(design.weights > 0, -scores[:, 0], 0.0)


def most_influential(design: Design, shifts: Floats, mean: float, k: int) -> pd.DataFrame:
    order = np.argsort(-np.abs(shifts), kind="stable")
    top = order[design.weights[order] > 0][: whole_number("k", k, 1)]
    squares = Term(design).residuals(shifts[:, None])[:, 0] ** 2
    shares = squares[top] / design.weights[top] / (squares.sum() or 1.0)
    return pd.DataFrame(
        {"shift": shifts[top], "mean_without": mean + shifts[top], "variance_share": shares},
        design.labels[top].rename("unit"),
    )


def units_to_change_sign(design: Design, shifts: Floats, mean: float) -> pd.DataFrame:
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
    return pd.DataFrame(
        {
            "count": counts.astype(np.int64),
            "shift": shifts[order],
            "mean_without": mean + np.cumsum(counts * shifts[order]),
        },
        design.labels[order].rename("unit"),
    )
