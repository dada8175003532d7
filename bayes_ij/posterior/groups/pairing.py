"""Whether each log prior belongs to its own cluster.

A group's effects enter both its log-likelihood and its log prior, so the two are correlated over
the draws. Large groups pin their effects down and show almost none of that, so a weak correlation
proves nothing. What counts is that other groups' priors fit clearly better than a group's own.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from bayes_ij.core.design import Design, Floats, Ints
from bayes_ij.core.units import Tile, Tiled, map_units
from bayes_ij.errors import listing

T = TypeVar("T")
_MAX_CLUSTERS, _MAX_DRAWS, _MIN_DRAWS, _MIN_CLUSTERS = 200, 4000, 200, 5
_MAX_RIVALS = 5000
_MIN_Z = 5.0


@dataclass(frozen=True)
class _Some:
    """The tiles that hold some of the observations."""

    source: Tiled
    wanted: Sequence[slice]

    def tiles(self) -> Sequence[slice]:
        return self.wanted

    def map(self, tasks: Sequence[tuple[slice, Callable[[Tile], T]]]) -> Iterator[T]:
        return self.source.map(tasks)


def pairing_warning(log_lik: Tiled, design: Design, log_prior: Floats) -> str:
    """Empty unless the (draw, cluster) log prior seems to be paired with the wrong clusters."""
    if len(log_prior) < _MIN_DRAWS or len(design.labels) < _MIN_CLUSTERS:
        return ""
    rows = slice(None, None, -(-len(log_prior) // _MAX_DRAWS))
    clusters, values = _sample(log_lik, design, len(log_prior), rows)
    rivals = np.union1d(clusters, np.arange(min(len(design.labels), _MAX_RIVALS)))
    if not np.isfinite(values).all():
        return ""
    own = np.searchsorted(rivals, clusters)
    found = better_pairs(values, log_prior[rows][:, rivals], own)
    if found is None:
        return ""
    labels = design.labels
    examples = [f"{labels[clusters[j]]} with {labels[rivals[k]]}" for j, k in found[:3]]
    return (
        "The log priors seem to be paired with the wrong groups, and then the errors are wrong. "
        "Groups' log-likelihoods move with the priors of other groups more than with their own, "
        f"as for {listing(examples)}. Check that the data's rows are in the order that was fitted, "
        "and that the groups are numbered as in the model."
    )


def _sample(log_lik: Tiled, design: Design, n_draws: int, rows: slice) -> tuple[Ints, Floats]:
    """The clusters that occur first, which take the fewest tiles, and their log-likelihood."""
    unit_of = np.arange(len(design.labels)) if design.unit_of is None else design.unit_of
    clusters = np.sort(np.argsort(np.unique(unit_of, return_index=True)[1])[:_MAX_CLUSTERS])
    chosen = np.isin(unit_of, clusters)
    # All other observations form one more cluster, which is dropped.
    merged = np.where(chosen, np.searchsorted(clusters, unit_of), len(clusters))
    design = replace(design, labels=pd.RangeIndex(len(clusters) + 1), unit_of=merged)
    source = _Some(log_lik, [tile for tile in log_lik.tiles() if chosen[tile].any()])
    values = np.zeros((len(range(n_draws)[rows]), len(clusters) + 1))
    for units, part in map_units(source, design, n_draws, lambda _: np.array):
        values[:, units] = part[rows]
    return clusters, values[:, :-1]


def better_pairs(log_lik: Floats, log_prior: Floats, own: Ints) -> list[tuple[int, int]] | None:
    """Pairs of columns, best first, or None unless they are clearly better than the `own` ones.

    Each half of the draws picks the best partners, and the other half judges them.
    """
    # Shared parameters move all groups at once.
    common = np.column_stack([np.ones(len(log_lik)), log_lik.mean(axis=1), log_prior.mean(axis=1)])
    inverse = np.linalg.pinv(common, len(common) * np.finfo(float).eps)
    left = [each - common @ (inverse @ each) for each in (log_lik, log_prior)]
    halves = zip(*(np.array_split(each, 2) for each in left), strict=True)
    first, second = (_unit(ours).T @ _unit(theirs) for ours, theirs in halves)
    rows, judged = np.arange(len(own)), []
    for picking, judging in ((first, second), (second, first)):
        picks = np.abs(picking).argmax(axis=1)
        judged.append(np.sign(picking[rows, picks]) * judging[rows, picks])
    noise = np.sqrt(np.square(first - second).mean() / 2 / len(own))
    # Among few groups, taking out the means leaves each correlated with the others.
    least_ratio = 1.5 + 6 / len(own)
    as_given = np.square([first[rows, own], second[rows, own]]).mean()
    if np.mean(judged) <= _MIN_Z * noise or np.square(judged).mean() <= least_ratio * as_given:
        return None
    squares = first * second
    order = np.argsort(squares[rows, own] - squares.max(axis=1))
    return [(int(row), int(squares[row].argmax())) for row in order]


def _unit(values: Floats) -> Floats:
    centred = values - values.mean(axis=0)
    centred /= np.maximum(np.sqrt(np.einsum("mj,mj->j", centred, centred)), np.finfo(float).tiny)
    return np.asarray(centred)
