"""Whether a fit holds group effects, and the call that gives errors under new groups."""

import json
import shlex
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from bayes_ij.bridges.factor import Factor, columns_of
from bayes_ij.core.design import Floats
from bayes_ij.core.terms import MAX_WAYS
from bayes_ij.errors import listing
from bayes_ij.io.fit import Fit
from bayes_ij.io.fitted_table import SOME_TABLE
from bayes_ij.io.stored_fit import Groups
from bayes_ij.posterior import structure
from bayes_ij.posterior.groups import libraries
from bayes_ij.posterior.groups.by_draws import Pooled, pooled_vectors
from bayes_ij.posterior.groups.levels import are_codes

_MAX_COLUMNS_TRIED, _MAX_OBSERVATIONS = 50, 2000


@dataclass(frozen=True)
class SeenGroups:
    factors: tuple[str, ...]
    # Variables, or rows where a variable mixes factors.
    own_effects: tuple[str, ...]
    # The call for new groups, in Python and on the command line.
    advice: str
    # The command's options for it. Words in capitals are for the user to fill in.
    options: tuple[tuple[str, str], ...]


def names_of(factors: Iterable[Factor]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(factor.name for factor in factors))


def own_effects_of(factors: Iterable[Factor]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for factor in factors for name in factor.own_effects))


def known_factors(fit: Fit) -> list[Factor] | None:
    """The factors that the model or a library's names give. None if neither tells."""
    is_bambi = fit.model is not None and fit.model.library == "Bambi"
    named = None if is_bambi else named_factors(fit.posterior, fit.groups)
    return named if named or fit.model is None else fit.model.factors(fit)


def named_factors(posterior: xr.Dataset, groups: Groups) -> list[Factor] | None:
    """The factors that a library's names give. None if the fit is no library's."""
    if found := libraries.template_factors(posterior, groups):
        return found
    for find in (libraries.brms_factors, libraries.rstanarm_factors, libraries.bambi_factors):
        found += find(posterior)
    # These name all of their group effects, so a shrunken vector is a smooth or a coefficient.
    is_bambi = posterior.attrs.get("modeling_interface") == "bambi"
    is_from_r = "b_Intercept" in posterior or "(Intercept)" in posterior
    return found if found or is_bambi or is_from_r else None


def seen_groups(fit: Fit) -> SeenGroups | None:
    """Never raises: a guess must not stop an analysis."""
    # Other people's models and files fail in any way. Whatever matters fails again later.
    with np.errstate(all="ignore"), suppress(Exception):
        factors = known_factors(fit)
        if factors is not None:
            table = fit.table.path.name if fit.table and fit.table.path else SOME_TABLE
            return _from_factors(factors, fit.groups, fit.model is not None, table)
    with np.errstate(all="ignore"), suppress(Exception):
        spanning = structure.per_observation_variables(fit)
        found = pooled_vectors(fit.posterior)
        found = found and pooled_vectors(fit.posterior, _some_log_lik(fit))
        found = [e for e in found if e.name not in spanning or structure.is_an_effect(fit, e.name)]
        return _from_draws(found, fit.posterior, fit.groups)
    return None


def _some_log_lik(fit: Fit) -> Floats:
    """(chain, draw) sums over the first observations."""
    first = slice(0, min(fit.log_lik.tiles()[0].stop, _MAX_OBSERVATIONS))
    totals = np.full(fit.kept.shape, np.nan)
    (totals[fit.kept],) = fit.log_lik.map([(first, partial(np.sum, axis=1))])
    return totals


def seen_in(posterior: xr.Dataset, groups: Groups) -> SeenGroups | None:
    """The same for a (chain, draw, ...) posterior that may have no log-likelihood."""
    with np.errstate(all="ignore"), suppress(Exception):
        factors = named_factors(posterior, groups)
        if factors is None:
            return _from_draws(pooled_vectors(posterior), posterior, groups)
        return _from_factors(factors, groups, with_model=False, table=SOME_TABLE)
    return None


def _from_factors(
    factors: list[Factor], groups: Groups, with_model: bool, table: str
) -> SeenGroups | None:
    factors = [factor for factor in factors if factor.pooled]
    if not factors:
        return None
    names, own = names_of(factors), own_effects_of(factors)
    columns = {name: set(columns_of(name)) for name in names}
    outer = [name for name in names if not any(other < columns[name] for other in columns.values())]
    chosen = outer[:MAX_WAYS]
    stored = set(groups["constant_data"].data_vars) if "constant_data" in groups else set()
    needs_table = any(f.needs_table and not columns[f.name] <= stored for f in factors)
    options = [("--table", table)] if needs_table or with_model else []
    options += [("--groups", name) for name in chosen]
    arguments = ["model=model"] if with_model else ["table=data"] if needs_table else []
    arguments.append(f"groups={_python(chosen[0] if len(chosen) == 1 else chosen)}")
    advice = f"For new groups, call bij.ij(fit, {', '.join(arguments)})"
    # The command takes no model, and a PyMC fit does not hold its own prior.
    if not with_model or any(name.endswith("_offset") or "|" in name for name in own):
        advice += f", or give the command {_shell(options)}"
    if len(outer) > MAX_WAYS:
        advice += f". You may name any {MAX_WAYS} of {listing(outer)}"
    return SeenGroups(names, own, f"{advice}.", tuple(options))


def _from_draws(found: list[Pooled], posterior: xr.Dataset, groups: Groups) -> SeenGroups | None:
    if not found:
        return None
    first = min(found, key=lambda each: (each.size, not each.density))
    # A matrix with as many cells as there are effects is another form of those effects.
    cells = posterior[first.name].size // (posterior.sizes["chain"] * posterior.sizes["draw"])
    if first.standardised and cells > first.size:
        first = next((each for each in found if each.size == cells and each.density), first)
    alike = [each for each in found if each.size == first.size]
    # With z and its multiple both saved, either one gives the prior, and both would count twice.
    densities = [each.density for each in alike if each.density and not each.standardised]
    densities = densities or [each.density for each in alike if each.density]
    density = " + ".join(densities) or f"normal_lpdf({first.name} | MEAN, SD)"
    cluster = _index_of(first.size, groups)
    options = (("--cluster", cluster or f"{SOME_TABLE}:GROUP"), ("--cluster-log-prior", density))
    by_hand = f"cluster={_python(cluster) if cluster else 'group'}, "
    by_hand += f"cluster_log_prior={_python(density)}"
    factors = tuple(dict.fromkeys(each.factor for each in found))
    if posterior.attrs.get("inference_library") in ("pymc", "nutpie"):
        advice = (
            'For new groups, call bij.ij(fit, model=model, groups="all"). The command needs the '
            f"prior of all of a group's effects, which seems to be {_shell(options)}."
        )
    else:
        advice = (
            "For new groups, give each observation's group and the prior of all of its effects, "
            f"which seems to be bij.ij(fit, {by_hand}), or for the command {_shell(options)}."
        )
    own = dict.fromkeys(name for each in found for name in (each.name, *each.alongside))
    return SeenGroups(factors, tuple(own), advice, options)


def _index_of(size: int, groups: Groups) -> str:
    """A stored column of whole numbers that could index so many groups."""
    stored = groups["constant_data"].data_vars if "constant_data" in groups else {}
    for name, array in list(stored.items())[:_MAX_COLUMNS_TRIED]:
        if array.ndim == 1 and array.dtype.kind in "iuf" and array.size > size:
            values = np.unique(array.values)
            if len(values) == size and are_codes(values):
                return str(name)
    return ""


def _python(value: str | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False)


def _shell(options: Collection[tuple[str, str]]) -> str:
    return shlex.join(word for pair in options for word in pair)
