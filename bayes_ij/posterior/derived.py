"""What a finished analysis also gives: influential units, adjusted draws and convergence."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.core.design import Floats
from bayes_ij.core.monte_carlo import debiased, pairs, resampled_errors, resampling_weights, root
from bayes_ij.core.sensitivity import Sensitivity
from bayes_ij.core.variance import Term
from bayes_ij.errors import InputError, counted, warn
from bayes_ij.language.names import DRAW_DIMS, label_texts
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.estimates import estimate
from bayes_ij.posterior.quantities import QuantityDraws
from bayes_ij.support.arguments import whole_number

_NEGLIGIBLE = 1e-12


def dropping_shifts(analysis: Analysis, quantity: str, method: str = "ij") -> Floats:
    """The predicted change in one posterior mean if each unit were dropped."""
    estimate(analysis, method)
    design, source = analysis.design, analysis.sensitivity(method)
    scores = source.scores[:, analysis.column(quantity)].astype(float)
    shifts = scores if method == "jackknife" else -scores
    # With a log prior, all clusters share an entropy term that dropping one would not remove.
    if method != "jackknife" and analysis.about.new_groups and len(source.variance.terms) == 1:
        shifts -= design.weights @ shifts / design.n_units
    return np.where(design.weights > 0, shifts, 0.0)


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


def adjusted_values(draws: QuantityDraws, covariance: Floats, n_units: int | None) -> Floats:
    """Among linear maps of the draws that give `covariance`, the one that moves them least.

    Distance is measured in posterior sds, so the answer depends on neither the order nor the
    scales of the quantities. `n_units` bounds the rank of a covariance of scores.
    """
    centred = draws.centred() / np.sqrt(len(draws.values) - 1)
    scale = np.where(draws.is_constant, 1.0, np.linalg.norm(centred, axis=0))
    white, lengths, axes = np.linalg.svd(centred / scale, full_matrices=False)
    # An IJ covariance lies in the span of the draws, so nothing is lost by working there.
    spanned = lengths**2 > _NEGLIGIBLE * lengths[0] ** 2
    white, lengths, axes = white[:, spanned], lengths[spanned], axes[spanned]
    if not spanned.any():
        return draws.values.copy()
    variances, directions = np.linalg.eigh(axes @ (covariance / np.outer(scale, scale)) @ axes.T)
    if variances[0] < -_NEGLIGIBLE * abs(variances[-1]):
        raise InputError(
            "This covariance has a negative direction, so no draws can have it. Draw more, "
            "select fewer quantities, or use method='total'."
        )
    factor = directions * np.sqrt(np.maximum(variances, 0.0))
    relative = np.linalg.svd(factor / lengths[:, None], compute_uv=False) ** 2
    rank = int((relative > _NEGLIGIBLE * relative[0]).sum())
    rank = rank if n_units is None else min(rank, n_units - 1)
    if rank < len(lengths):
        warn(
            f"The covariance is singular: the units give it rank {rank} in "
            f"{counted(len(lengths), 'direction')}. Each quantity's adjusted sd is its standard "
            "error, but some combinations of them do not vary at all, which is not real "
            "certainty. For joint statements, select fewer quantities than units."
        )
    left, _, right = np.linalg.svd(lengths[:, None] * factor)
    moved = white @ (left @ right @ factor.T @ axes)
    moved[:, draws.is_constant] = 0.0
    # Each quantity has its own robust factor, which can take the covariance out of that span.
    found = np.linalg.norm(moved, axis=0) * scale
    moved *= np.sqrt(np.maximum(np.diag(covariance), 0)) / np.where(found > 0, found, np.inf)
    return np.asarray(draws.mean + moved * scale * np.sqrt(len(draws.values) - 1))


def as_datatree(draws: QuantityDraws, values: Floats, method: str) -> xr.DataTree:
    """The variables in their own shapes. Unequal chains are joined, since ArviZ needs a grid."""
    lengths = draws.chain_lengths
    grid = (len(lengths), lengths[0]) if len(set(lengths)) == 1 else (1, len(values))
    coords = {dim: np.arange(size) for dim, size in zip(DRAW_DIMS, grid, strict=True)}
    names = {_node_name(variable.name) for variable in draws.variables}
    arrays, first = {}, 0
    for variable in draws.variables:
        name, dims = _node_name(variable.name), []
        for dim, index in variable.labels.items():
            labels = np.asarray(label_texts(index) if index.nlevels > 1 else index)
            if dim in names or not np.array_equal(coords.get(dim, labels), labels):
                dim = f"{name}_{dim}"
            dims.append(_node_name(dim))
            coords[dims[-1]] = labels
        size = int(np.prod(variable.shape))
        shaped = values[:, first : first + size].reshape(*grid, *variable.shape)
        arrays[name], first = ((*DRAW_DIMS, *dims), shaped), first + size
    attrs = {"inference_library": "bayes-ij", "adjusted_to": method}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(arrays, coords, attrs)})


def _node_name(name: str) -> str:
    """A DataTree takes a slash for a path, so the division sign stands in for it."""
    return name.replace("/", "\N{DIVISION SLASH}")


def convergence(ij: Sensitivity, column: int) -> pd.DataFrame:
    """Estimates from the first blocks of every chain, taken about the means of all the draws."""
    blocks = ij.blocks
    order = np.argsort(blocks.progress, kind="stable")
    rows = []
    for count in range(min(4, len(blocks)), len(blocks) + 1):
        chosen = np.sort(order[:count])
        share = blocks.shares[chosen].sum()
        shares = blocks.shares[chosen] / share
        products = ij.products[column][np.ix_(chosen, chosen)][None] / share**2
        se_mcse = resampled_errors(products, resampling_weights(shares, ij.seed))[1][0]
        variances = np.array([max(products.sum(), 0.0), debiased(pairs(products), shares)[0]])
        plain, unbiased = root(variances)
        rows.append((int(blocks.sizes[chosen].sum()), plain, se_mcse, unbiased))
    return pd.DataFrame(rows, columns=["n_draws", "ij_se", "ij_se_mcse", "ij_se_debiased"])
