"""Refits under new groups: each copy of a resampled group has effects of its own."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_ij.core.design import Floats, Ints, make_design
from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.models.refits import Reweighted


def one_group(groups: Any, factors: Collection[str], template: str) -> str:
    """The grouping factor whose levels are resampled."""
    names = [groups] if isinstance(groups, str) else groups
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError("groups takes the name of one of the model's grouping columns.")
    if not factors:
        raise InputError(
            f"This {template} model has no group effects that a refit can draw anew. Leave groups "
            "out; cluster= resamples whole clusters."
        )
    if list(names) == ["all"] and "all" not in factors:
        names = list(factors)
    if len(names) != 1:
        raise InputError(
            f"A refit resamples the levels of one factor, so give groups one of {listing(factors)}."
            " Factors nested in it are renewed with it. Check crossed factors one at a time."
        )
    if names[0] not in factors:
        raise unknown_name("grouping factor", names[0], factors)
    return str(names[0])


def nested_levels(group: str, labels: Mapping[str, Any]) -> dict[str, Ints]:
    """Each row's level, for `group` and every factor whose levels each lie within one of its."""
    codes = {name: _codes(values) for name, values in labels.items()}
    return {
        name: own
        for name, own in codes.items()
        if np.unique([own, codes[group]], axis=1).shape[1] == own.max() + 1
    }


def _codes(labels: Any) -> Ints:
    return np.asarray(make_design(len(labels), labels).unit_of)


@dataclass(frozen=True)
class NewGroups:
    """Turns how often each row's group was drawn into a data set with that many copies."""

    levels: Mapping[str, Ints]
    base_weights: Floats
    # From the rows to take, their new levels and their weights.
    rebuild: Callable[[Ints, Mapping[str, Ints], Floats], Reweighted]

    def __call__(self, copies: Floats) -> Reweighted:
        if (copies != np.round(copies)).any():
            raise InputError(
                "Under new groups a weight counts copies of a group, so it must be a whole number."
            )
        counts = copies.astype(np.intp)
        rows = np.repeat(np.arange(len(counts)), counts)
        copy = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        renewed = {
            name: np.unique(own[rows] * counts.max() + copy, return_inverse=True)[1]
            for name, own in self.levels.items()
        }
        return self.rebuild(rows, renewed, self.base_weights[rows])
