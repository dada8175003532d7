"""Whether each log prior belongs to its own cluster.

A group's effects enter both its log-likelihood and its log prior, so the two are correlated over
the draws. Large groups pin their effects down and show almost none of that, so a weak correlation
proves nothing. What counts is that other groups' priors fit clearly better than a group's own.
"""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Design, Floats, Ints, as_run
from bayes_ij.core.units import Tiled, map_units
from bayes_ij.errors import listing
from bayes_ij.remarks import doubt
from bayes_ij.support.threads import threaded_map

_MAX_DRAWS, _MIN_DRAWS, _MIN_CLUSTERS = 4000, 200, 5
# A sample of the clusters is compared with many rivals: the more rivals, the smaller the sample.
_MAX_CLUSTERS, _FEWEST_SAMPLED, _MAX_RIVALS, _MAX_PAIRS = 200, 50, 5000, 100_000
_MIN_Z = 5.0


def check_pairing(log_lik: Tiled, design: Design, log_prior: Floats) -> None:
    """Doubt a (draw, cluster) log prior that seems to be paired with the wrong clusters."""
    if len(log_prior) < _MIN_DRAWS or len(design.labels) < _MIN_CLUSTERS:
        return
    rows = slice(None, None, -(-len(log_prior) // _MAX_DRAWS))
    clusters, values = _sample(log_lik, design, len(log_prior), rows)
    rivals = np.union1d(clusters, np.arange(min(len(design.labels), _MAX_RIVALS)))
    if not np.isfinite(values).all():
        return
    own = np.searchsorted(rivals, clusters)
    found = _better_pairs(values, log_prior[rows][:, as_run(rivals)], own)
    if not found:
        return
    labels = design.labels
    examples = [f"{labels[clusters[j]]} with {labels[rivals[k]]}" for j, k in found[:3]]
    doubt(
        "The log priors seem to be paired with the wrong groups, and then the errors are wrong. "
        "Groups' log-likelihoods move with the priors of other groups more than with their own, "
        f"as for {listing(examples)}. Check that the data's rows are in the order that was fitted, "
        "and that the groups are numbered as in the model."
    )


def _sample(log_lik: Tiled, design: Design, n_draws: int, rows: slice) -> tuple[Ints, Floats]:
    """The clusters that occur first, which take the fewest tiles, and their log-likelihood."""
    unit_of = np.arange(len(design.labels)) if design.unit_of is None else design.unit_of
    count = np.clip(_MAX_PAIRS // len(design.labels), _FEWEST_SAMPLED, _MAX_CLUSTERS)
    clusters = np.sort(np.argsort(np.unique(unit_of, return_index=True)[1])[:count])
    chosen = np.isin(unit_of, clusters)
    # All other observations form one more cluster, which is dropped.
    merged = np.where(chosen, np.searchsorted(clusters, unit_of), len(clusters))
    design = replace(design, labels=pd.RangeIndex(len(clusters) + 1), unit_of=merged)
    spans = ((tile.start, np.flatnonzero(chosen[tile])) for tile in log_lik.tiles())
    tiles = [slice(at + own[0], at + own[-1] + 1) for at, own in spans if len(own)]
    source = SimpleNamespace(tiles=lambda: tiles, map=log_lik.map)
    values = np.zeros((len(range(n_draws)[rows]), len(clusters) + 1))
    for units, part in map_units(source, design, n_draws, lambda _: np.array):
        values[:, units] = part[rows]
    return clusters, values[:, :-1]


def _better_pairs(log_lik: Floats, log_prior: Floats, own: Ints) -> list[tuple[int, int]]:
    """Pairs of columns, best first, or none unless they are clearly better than the `own` ones.

    Each half of the draws picks the best partners, and the other half judges them.
    """
    halves = zip(np.array_split(log_lik, 2), np.array_split(log_prior, 2), strict=True)
    first, second = threaded_map(lambda half: _correlations(*half), list(halves))
    rows, judged = np.arange(len(own)), []
    for picking, judging in ((first, second), (second, first)):
        picks = np.abs(picking).argmax(axis=1)
        judged.append(np.sign(picking[rows, picks]) * judging[rows, picks])
    noise = np.sqrt(np.square(first - second).mean() / 2 / len(own))
    # Among few groups, taking out the means leaves each correlated with the others.
    least_ratio = 1.5 + 6 / len(own)
    as_given = np.square([first[rows, own], second[rows, own]]).mean()
    if np.mean(judged) <= _MIN_Z * noise or np.square(judged).mean() <= least_ratio * as_given:
        return []
    squares = first * second
    order = np.argsort(squares[rows, own] - squares.max(axis=1))
    return [(int(row), int(squares[row].argmax())) for row in order]


def _correlations(log_lik: Floats, log_prior: Floats) -> Floats:
    """Of each column with each, apart from the shared parameters, which move all groups at once."""
    # Single precision is plenty here, and halves the time.
    ours: Any = np.empty(log_lik.shape, np.float32)
    theirs: Any = np.empty(log_prior.shape, np.float32)
    np.subtract(log_lik, log_lik[0], out=ours)
    np.subtract(log_prior, log_prior[0], out=theirs)
    sums = (each @ np.ones(each.shape[1], np.float32) for each in (ours, theirs))
    common = np.linalg.qr(np.column_stack([np.ones(len(ours), np.float32), *sums]))[0]
    ours -= common @ (common.T @ ours)
    products = np.hstack([common, ours]).T @ theirs
    whole = np.einsum("mj,mj->j", theirs, theirs)
    # Rounding leaves a little of a column that is all shared.
    left = np.maximum(whole - np.square(products[:3]).sum(axis=0), 1e-5 * whole)
    sizes = np.sqrt(np.outer(np.einsum("mj,mj->j", ours, ours), left), dtype=np.float64)
    return np.asarray(products[3:] / np.maximum(sizes, np.finfo(float).tiny))
