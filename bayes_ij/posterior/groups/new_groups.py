"""From the factors that a user names to units, each with the log prior of all that is inside it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bayes_ij.bridges.factor import (
    BY_HAND,
    Factor,
    Membership,
    NotUnderstoodError,
    agreed,
    columns_of,
)
from bayes_ij.core.design import Design, Floats, Ints, as_run
from bayes_ij.errors import InputError, counted, listing, unknown_name
from bayes_ij.io.draws import find_draws
from bayes_ij.io.fit import Fit
from bayes_ij.io.fitted_table import loosely
from bayes_ij.posterior.groups.detection import known_factors, names_of, own_effects_of, seen_groups
from bayes_ij.posterior.groups.levels import column, has_column
from bayes_ij.remarks import doubt, note
from bayes_ij.support import limits


@dataclass(frozen=True)
class NewFactor:
    name: str
    # Each observation's group.
    values: pd.Index


@dataclass(frozen=True)
class NewGroups:
    # The outermost factor, or several that are crossed.
    factors: tuple[NewFactor, ...]
    # The names of the fit's factors.
    new: tuple[str, ...]
    fixed: tuple[str, ...]
    # The new groups' own effects: variables, or rows where a variable mixes factors.
    own_effects: tuple[str, ...]
    # (kept draw, unit): that of all new effects inside a design's units, or None if there are none.
    log_prior: Callable[[Fit, Design], Floats | None]
    # Like own_effects, for the factors that stay fixed.
    fixed_effects: tuple[str, ...]


_Located = dict[Factor, Membership]
_Named = list[tuple[str, Membership]]


def new_groups(fit: Fit, groups: str | Sequence[str]) -> NewGroups:
    """`groups` is a name, a list of names, or "all"."""
    names = _names(groups)
    factors = known_factors(fit)
    if not factors:
        raise _no_factors(fit)
    if "all" in names and not _called(factors, "all"):
        names = names_of(factor for factor in factors if factor.pooled)
        if not names:
            raise InputError(
                'groups is "all", but no effects have a prior that is learnt from the data. Name '
                f"the groups: the model has effects for {listing(names_of(factors))}."
            )
    for name in names:
        if not _called(factors, name) and not has_column(fit, name):
            known = [*names_of(factors), *(fit.table.names if fit.table else ())]
            raise unknown_name("grouping factor", name, dict.fromkeys(known))
    located = _located(fit, factors, names)
    # Where the model gave the log-likelihood, opening the fit has checked it already.
    if fit.model is not None and not fit.log_lik.name.startswith("model/"):
        stored = {**fit.groups, "posterior": fit.posterior}
        fit.model.check(stored, find_draws(fit.posterior, "The posterior"))
    outermost = _outermost([each for name in names for each in _partitions(fit, name, located)])
    inside = [_inside(located, outer) for _, outer in outermost]
    new = {f: own for f, own in located.items() if any(f in part for part in inside)}
    fixed = [factor for factor in factors if factor.pooled and factor not in new]
    for factor, own in new.items():
        if factor.note:
            note(factor.note)
        if own.warning:
            doubt(own.warning)
    for (name, outer), part in zip(outermost, inside, strict=True):
        _check_factor(name, outer, part, located)
    return NewGroups(
        tuple(NewFactor(name, outer.levels.take(outer.level_of)) for name, outer in outermost),
        names_of(new),
        names_of(fixed),
        own_effects_of(new),
        partial(_summed, new),
        own_effects_of(fixed),
    )


def _names(groups: object) -> tuple[str, ...]:
    names = [groups] if isinstance(groups, str) else groups
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise InputError(
            'groups takes the name of a grouping factor, a list of names, or "all". If you have '
            f"arrays, {BY_HAND}"
        )
    return tuple(dict.fromkeys(names))


def _no_factors(fit: Fit) -> InputError:
    if seen := seen_groups(fit):
        return InputError(
            f"The fit seems to hold effects for {listing(seen.factors)}, but groups= / --groups "
            "can tell their prior only in a fit from brms, rstanarm, Bambi or a template, or "
            f"from a PyMC or NumPyro model. {seen.advice}"
        )
    model = "If it is a PyMC model, give it as model=. " if fit.model is None else ""
    return InputError(
        "groups= / --groups found no group effects in the fit. If the model has none, give the "
        f"groups as cluster= / --cluster. {model}Otherwise {BY_HAND}"
    )


def _called(factors: Collection[Factor], name: str) -> list[Factor]:
    exact = [f for f in factors if f.name == name] or [f for f in factors if name in f.aliases]
    alike = [f for f in factors if loosely(f.name.strip("`")) == loosely(name)]
    return exact or (alike if len(names_of(alike)) == 1 else [])


def _located(fit: Fit, factors: list[Factor], names: Sequence[str]) -> _Located:
    """All factors' groups are needed, since any of them may lie inside the named ones."""
    named = [factor for name in names for factor in _called(factors, name)]
    located = {}
    for factor in factors:
        try:
            located[factor] = factor.membership(fit)
        except NotUnderstoodError as error:
            if factor in named:
                raise
            doubt(
                f"{error.args[0]} Its effects stay fixed. If they lie inside the new groups, the "
                "errors are too small."
            )
    return located


def _partitions(fit: Fit, name: str, located: _Located) -> _Named:
    """The groups that a name stands for: several where two factors share a PyMC dimension."""
    called = _called(located, name)
    found = [located[factor] for factor in called]
    if not found:
        return [(name, column(fit, name))]
    joined = agreed([own.level_of for own in found])
    if joined is not None and all(own.levels.equals(found[0].levels) for own in found):
        found = [replace(found[0], level_of=joined)]
    return [(called[0].name, own) for own in found]


def _parents(inner: Membership, outer: Membership) -> Ints | None:
    """Each inner level's outer one, or -1 if it has no observations. None unless it is nested."""
    rows = inner.level_of >= 0
    ours, theirs = inner.level_of[rows], outer.level_of[rows]
    parents = np.full(len(inner.levels), -1)
    parents[ours] = theirs
    return parents if (theirs >= 0).all() and (parents[ours] == theirs).all() else None


def _inside(located: _Located, outer: Membership) -> _Located:
    return {factor: own for factor, own in located.items() if _parents(own, outer) is not None}


def _outermost(named: _Named) -> _Named:
    kept: _Named = []
    for name, groups in named:
        if all(_parents(groups, outer) is None for _, outer in kept):
            kept = [each for each in kept if _parents(each[1], groups) is None]
            kept.append((name, groups))
    for name, groups in kept:
        if outside := int((groups.level_of < 0).sum()):
            raise NotUnderstoodError(
                f"The model puts {counted(outside, 'observation')} in no group of {name}."
            )
    return kept


def _check_factor(name: str, groups: Membership, inside: _Located, located: _Located) -> None:
    """Refuse groups that hold no effects, and say where they may not be the ones meant."""
    if not inside:
        raise InputError(
            f"None of the model's effects lie inside the groups of {name}. To sample them as "
            "clusters, while all effects stay as they are, give it as cluster= / --cluster."
        )
    holding = [factor for factor, own in located.items() if _parents(groups, own) is not None]
    around = [factor for factor in holding if factor.pooled and factor not in inside]
    if around:
        outer = listing(names_of(around))
        doubt(
            f"{name} is nested in {outer}, so these errors are for new groups of {name} within the "
            f"same groups of {outer}. For a claim beyond those, name {around[0].name} in groups= / "
            "--groups, which makes both new."
        )
    if not inside.keys().isdisjoint(holding):
        return
    note(
        f"The model has no effect for {name} itself. Each of its {len(groups.levels):,} groups "
        f"brings new effects for {listing(names_of(inside))}."
    )
    for factor in inside:
        if name in columns_of(factor.name):
            doubt(
                f"The groups of {name} are {listing(groups.levels)}, each taken as one unit "
                f"wherever it occurs. If you mean the factor {factor.name}, name that."
            )


def _summed(new: _Located, fit: Fit, design: Design) -> Floats | None:
    unit_of = np.arange(len(design.labels)) if design.unit_of is None else design.unit_of
    units = Membership(unit_of, design.labels)
    n_draws, total = int(fit.kept.sum()), None
    for factor, own in _inside(new, units).items():
        size = n_draws * len(own.levels)
        limits.check_limit(
            f"Draws times groups of {factor.name}", size, limits.MAX_VALUES_IN_MEMORY, "Thin them."
        )
        with np.errstate(all="ignore"):
            part = _by_unit(factor.log_prior(fit), np.asarray(_parents(own, units)), design)
            total = part if total is None else total + part
            finite = np.isfinite(np.ones(n_draws) @ total)
        if not finite.all():
            raise InputError(
                f"The log prior of the effects of {factor.name} is not finite in some draws of "
                f"these groups: {listing(design.labels[~finite])}. Look for missing values, and "
                "for a scale that was rounded to 0 when the draws were saved."
            )
    return total


def _by_unit(values: Floats, parents: Ints, design: Design) -> Floats:
    """Sums (draw, level) values. Effects without observations follow their prior, and drop out."""
    size, used = len(design.labels), np.flatnonzero(parents >= 0)
    if np.array_equal(np.sort(parents[used]), np.arange(size)):
        order = as_run(used[np.argsort(parents[used])])
        ordered = values[:, order] if isinstance(order, slice) else values.take(order, 1)
        return np.asarray(ordered, float)
    from scipy import sparse

    into = sparse.csr_array((np.ones(len(used)), (parents[used], used)), (size, len(parents)))
    return np.ascontiguousarray((into @ values.T).T)
