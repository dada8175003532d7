"""The group terms of the glmm template, in the order in which its Stan program holds them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_ij.core.design import Floats, Ints
from bayes_ij.errors import InputError, listing
from bayes_ij.models.columns import Columns
from bayes_ij.models.formula import GroupTerm
from bayes_ij.models.records import Draws


@dataclass(frozen=True)
class Batch:
    """Coefficients that vary over a group's levels with one covariance matrix."""

    group: str
    levels: pd.Index
    level_of: NDArray[np.intp]
    terms: tuple[str, ...]
    # (observation, term)
    design: Floats

    @property
    def n_effects(self) -> int:
        return len(self.levels) * len(self.terms)

    def of_rows(self, rows: Ints, new_level_of: Ints | None) -> "Batch":
        """For these rows, with new levels or the same."""
        taken = replace(self, level_of=self.level_of[rows], design=self.design[rows])
        if new_level_of is None:
            return taken
        return replace(taken, levels=pd.RangeIndex(new_level_of.max() + 1), level_of=new_level_of)


def batches_of(groups: Sequence[GroupTerm], columns: Columns, n_rows: int) -> tuple[Batch, ...]:
    batches: list[Batch] = []
    for group in groups:
        name = ":".join(group.by)
        level_of, levels = _levels(group.by, columns)
        design = group.terms.design(columns, n_rows)
        if design.shape[1] == 0 or len(levels) < 2:
            raise InputError(
                f"Nothing varies in the term for {name!r}: it needs a coefficient, and at least "
                "2 groups. Check the column, or leave the term out."
            )
        together = [list(design)] if group.correlated else [[term] for term in design]
        batches += [Batch(name, levels, level_of, tuple(t), design[t].to_numpy()) for t in together]
    counts = Counter(f"{batch.group}:{term}" for batch in batches for term in batch.terms)
    repeated = [label for label, count in counts.items() if count > 1]
    if repeated:
        raise InputError(
            f"The formula lets {listing(repeated)} vary twice. A term such as (x | g) includes an "
            "intercept; write (0 + x | g) for one without."
        )
    return tuple(batches)


def _levels(by: tuple[str, ...], columns: Columns) -> tuple[NDArray[np.intp], pd.Index]:
    if len(by) == 1:
        return columns.levels(by[0])
    codes, labels = zip(*map(columns.levels, by), strict=True)
    found, level_of = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    joined = pd.Index(
        [":".join(str(own[code]) for own, code in zip(labels, row, strict=True)) for row in found]
    )
    if joined.has_duplicates:
        raise InputError(
            f"Different groups of {':'.join(by)} share the label "
            f"{listing(joined[joined.duplicated()])}. Take the colons out of their labels."
        )
    return level_of.ravel(), joined


def group_variables(draws: Draws, batches: Sequence[Batch]) -> Draws:
    """Each group's effects as (level, term), and its levels' log prior summed over its batches."""
    found: Draws = {}
    effect_at = level_at = 0
    for batch in batches:
        flat = draws["effect"][..., effect_at : effect_at + batch.n_effects]
        effects = flat.reshape(*flat.shape[:2], len(batch.terms), -1).swapaxes(-1, -2)
        name = f"{batch.group}_effect"
        found[name] = np.concatenate([found.get(name, effects[..., :0]), effects], axis=-1)
        if "log_prior" in draws:
            name = f"{batch.group}_log_prior"
            own = draws["log_prior"][..., level_at : level_at + len(batch.levels)]
            found[name] = found.get(name, 0.0) + own
        effect_at, level_at = effect_at + batch.n_effects, level_at + len(batch.levels)
    return found


def pymc_effects(pm: Any, batches: Sequence[Batch], sigma: Any) -> Any:
    """Declare `effect`, `group_sd`, `group_corr` and `log_prior` in the open model."""
    import pytensor.tensor as pt

    effects, sds, correlations, log_priors = [], [], [], []
    for t, batch in enumerate(batches):
        width = len(batch.terms)
        scale = sigma * pm.Exponential(f"tau_{t}", 1.0) * np.sqrt(width)
        spread = [scale * pt.sqrt(share) for share in _shares(pm, t, width)]
        factor = _correlation_factor(pm, t, width)
        raw = [pm.Normal(f"effect_raw_{t}_{k}", shape=len(batch.levels)) for k in range(width)]
        effects += [sd * _dot(row, raw) for sd, row in zip(spread, factor, strict=True)]
        sds += spread
        correlations += [_dot(a, b) for a, b in combinations(factor, 2)]
        log_det = sum(pt.log(sd * row[-1]) for sd, row in zip(spread, factor, strict=True))
        log_priors.append(-0.5 * (_dot(raw, raw) + width * np.log(2 * np.pi)) - log_det)
    pm.Deterministic("group_sd", pt.stack(sds), dims="varying")
    if correlations:
        pm.Deterministic("group_corr", pt.stack(correlations), dims="varying_pair")
    pm.Deterministic("log_prior", pt.concatenate(log_priors))
    return pm.Deterministic("effect", pt.concatenate(effects))


def _dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    """The shorter side counts as padded with zeros, as the rows of a triangular matrix are."""
    return sum(a * b for a, b in zip(left, right, strict=False))


def _shares(pm: Any, t: int, width: int) -> list[Any]:
    """Dirichlet(1), by breaking a stick."""
    shares, left = [], 1.0
    for k in range(1, width):
        fraction = pm.Beta(f"fraction_{t}_{k}", 1.0, width - k)
        shares.append(left * fraction)
        left = left * (1 - fraction)
    return [*shares, left]


def _correlation_factor(pm: Any, t: int, width: int) -> list[list[Any]]:
    """The rows of an LKJ(1) Cholesky factor, from partial correlations."""
    rows = []
    for i in range(width):
        row, remaining = [], 1.0
        for j in range(i):
            shape = (width - j) / 2
            partial = 2 * pm.Beta(f"partial_{t}_{i}_{j}", shape, shape) - 1
            row.append(partial * remaining**0.5)
            remaining = remaining * (1 - partial**2)
        rows.append([*row, remaining**0.5])
    return rows
