"""Where brms, rstanarm, Bambi and the templates keep their group effects, and their priors."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import permutations, product

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln

from bayes_ij.bridges.factor import (
    FACTOR_SUFFIX,
    Factor,
    Membership,
    NotUnderstoodError,
    columns_of,
    independent_log_density,
    normal_effects,
    normal_log_density,
)
from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError
from bayes_ij.io.fit import Fit
from bayes_ij.io.log_lik.observations import paired
from bayes_ij.io.stored_fit import Groups
from bayes_ij.language.names import Variable, label_texts, own_dims
from bayes_ij.posterior.groups.levels import has_column, matched, stored_column
from bayes_ij.posterior.quantities import flat_draws

_SPACE = re.compile(r"[ \t\r\n]")
_SD = re.compile(r"sd_(.+?)__(.+)")
# For each term, the position among the labels of each level.
_Terms = dict[str, dict[str, int]]
_Prior = Callable[[Fit], Floats]

# Priors that the templates fix, and that their fits do not store.
_POISSON_SHAPE, _POISSON_RATE = 25.0, 2.5
_ELECTION_SD = {"pollster": 0.06, "mode": 0.04, "population": 0.04}
_PILOTS = ("group", "scenario")


def _tight(text: str) -> str:
    """Without spaces around commas, since reading the columns does not keep them as they were."""
    return re.sub(r"\s*,\s*", ",", text)


@dataclass(frozen=True)
class _Bracketed:
    """All of name[...], whether they were read as one variable or as scalars."""

    posterior: xr.Dataset
    name: str

    @cached_property
    def variables(self) -> list[str]:
        scalars = [n for n in map(str, self.posterior.data_vars) if n.startswith(f"{self.name}[")]
        whole = self.name in self.posterior.data_vars and own_dims(self.posterior[self.name])
        return [self.name, *scalars] if whole else scalars

    @cached_property
    def rows(self) -> list[str]:
        """Their names as quantities."""
        if self.name not in self.variables:
            return self.variables
        return [*Variable.of(self.name, self.posterior[self.name]).row_names(), *self.variables[1:]]

    @cached_property
    def labels(self) -> list[str]:
        return [_tight(row[len(self.name) + 1 : -1]) for row in self.rows]

    def draws(self, fit: Fit) -> Floats:
        """(draw, label)."""
        # Taking each of many scalars as a DataArray would cost the square of their number.
        arrays = (xr.DataArray(self.posterior.variables[name]) for name in self.variables)
        parts = [flat_draws(array, fit.kept) for array in arrays]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def by_term(self, fit: Fit, terms: _Terms, levels: list[str]) -> list[Floats]:
        """(draw, level) for each term."""
        values = self.draws(fit)
        return [values[:, [own[level] for level in levels]] for own in terms.values()]


def _levels(*parts: _Terms) -> list[str]:
    return list(dict.fromkeys(level for terms in parts for own in terms.values() for level in own))


def brms_factors(posterior: xr.Dataset) -> list[Factor]:
    """Effects `r_g[level,term]`, which are normal with `sd_g__term` and `cor_g__a__b`."""
    scaled: dict[str, list[str]] = {}
    for match in filter(None, map(_SD.fullmatch, map(str, posterior.data_vars))):
        scaled.setdefault(match[1], []).append(match[2])
    found = [_BrmsGroup(posterior, name, terms) for name, terms in scaled.items()]
    return [
        Factor(
            group.name,
            tuple(name for part in group.parts.values() for name in part.variables),
            group.membership,
            group.log_prior,
            needs_table=True,
            note="Groups are taken as independent. brms's draws do not show a gr(cov = ) in the "
            "formula, for which that is wrong, unless write_for_ij() saved them.",
        )
        for group in found
    ]


@dataclass(frozen=True)
class _BrmsGroup:
    posterior: xr.Dataset
    name: str
    # The terms that have an sd, as in Intercept and sigma_Intercept.
    scaled: list[str]

    @cached_property
    def parts(self) -> dict[str, _Bracketed]:
        """r_g, and r_g__sigma for another parameter or response, by their terms' prefix."""
        pattern = re.compile(rf"r_{re.escape(self.name)}(?:__([^\[]+))?(?=\[|$)")
        matches = filter(None, map(pattern.match, map(str, self.posterior.data_vars)))
        return {f"{m[1]}_" if m[1] else "": _Bracketed(self.posterior, m[0]) for m in matches}

    @cached_property
    def terms(self) -> dict[str, _Terms]:
        """For each part and term, the position of each level."""
        found: dict[str, _Terms] = {}
        for prefix, part in self.parts.items():
            for position, label in enumerate(part.labels):
                level, _, term = label.rpartition(",")
                found.setdefault(prefix, {}).setdefault(prefix + term, {})[level] = position
        if not found:
            raise NotUnderstoodError(
                f"The draws have sd_{self.name}__{self.scaled[0]} but not the effects "
                f"r_{self.name}, as after save_pars(group = FALSE)."
            )
        return found

    def membership(self, fit: Fit) -> Membership:
        if fit.table and self.name.startswith("mm"):
            absent = not has_column(fit, columns_of(self.name)[0])
            if absent and any(self.name[2:].startswith(name) for name in fit.table.names):
                raise NotUnderstoodError(
                    f"{self.name} is a term mm(), which puts an observation in several groups."
                )
        levels = _levels(*self.terms.values())
        return matched(fit, self.name, levels, "_", lambda text: _tight(_SPACE.sub(".", text)))

    def log_prior(self, fit: Fit) -> Floats:
        terms = [term for part in self.terms.values() for term in part]
        levels = _levels(*self.terms.values())
        self._check(terms, len(levels))

        def draws(name: str) -> Floats:
            return flat_draws(self.posterior[name], fit.kept)[:, 0]

        sd = np.column_stack([draws(f"sd_{self.name}__{term}") for term in terms])
        correlation = np.tile(np.eye(len(terms)), (len(sd), 1, 1))
        for (i, first), (j, second) in permutations(enumerate(terms), 2):
            # Terms of (x || g), or of separate brackets, have no correlation.
            name = f"cor_{self.name}__{first}__{second}"
            if name in self.posterior:
                correlation[:, i, j] = correlation[:, j, i] = draws(name)
        effects: list[Floats] = []
        for prefix, part in self.terms.items():
            effects += self.parts[prefix].by_term(fit, part, levels)
        return normal_log_density(effects, correlation * sd[:, :, None] * sd[:, None, :])

    def _check(self, terms: list[str], n_levels: int) -> None:
        if f"correlated_{self.name}" in self.posterior:
            raise NotUnderstoodError(f"The groups of {self.name} are correlated, by gr(cov = ).")
        if f"df_{self.name}" in self.posterior:
            raise NotUnderstoodError(f'The effects of {self.name} have gr(dist = "student").')
        for term in (term for term in terms if term not in self.scaled):
            if any(scaled.startswith(f"{term}:") for scaled in self.scaled):
                raise NotUnderstoodError(f"The sd of {self.name}'s effects differs by gr(by = ).")
            raise NotUnderstoodError(f"The draws lack sd_{self.name}__{term}.")
        sizes = {len(own) for part in self.terms.values() for own in part.values()}
        if set(self.scaled) - set(terms) or sizes != {n_levels}:
            raise NotUnderstoodError(f"The draws hold only some of the effects r_{self.name}.")


def rstanarm_factors(posterior: xr.Dataset) -> list[Factor]:
    """Effects `b[term g:level]`, which are normal with the covariance `Sigma[g:a,b]`."""
    effects, covariances = _Bracketed(posterior, "b"), _Bracketed(posterior, "Sigma")
    entries = set(covariances.labels)
    found: dict[str, _Terms] = {}
    rows: dict[str, list[str]] = {}
    for position, label in enumerate(effects.labels):
        if parts := _parts(label, entries):
            term, name, level = parts
            rows.setdefault(name, []).append(effects.rows[position])
            # A level that stands for unseen groups is drawn from the prior alone.
            if not level.startswith("_NEW_"):
                found.setdefault(name, {}).setdefault(term, {})[level] = position
    return [
        Factor(
            name,
            tuple(rows[name]),
            partial(_rstanarm_membership, name, terms),
            partial(_rstanarm_log_prior, name, terms, effects, covariances),
            aliases=_aliases(name),
            needs_table=True,
        )
        for name, terms in found.items()
    ]


def _aliases(name: str) -> tuple[str, ...]:
    """lme4 calls the inner factor of school/class `class:school`."""
    return ":".join(columns_of(name)), ":".join(reversed(columns_of(name)))


def _parts(label: str, entries: set[str]) -> tuple[str, str, str] | None:
    """The term, the factor and the level. They may hold colons and spaces, so Sigma decides."""
    spaces = [at for at, character in enumerate(label) if character == " "]
    sides = [(label[:at], label[at + 1 :]) for at in reversed(spaces) if ":" in label[at:]]
    for term, rest in sides:
        pieces = rest.split(":")
        for n in range(len(pieces) - 1, 0, -1):
            name = ":".join(pieces[:n])
            if f"{name}:{term},{term}" in entries:
                return term, name, ":".join(pieces[n:])
    if not sides or not sides[0][0]:
        return None
    # Without Sigma: a factor of n columns has levels of n labels.
    term, pieces = sides[0][0], sides[0][1].split(":")
    return term, ":".join(pieces[: len(pieces) // 2]), ":".join(pieces[len(pieces) // 2 :])


def _rstanarm_membership(name: str, terms: _Terms, fit: Fit) -> Membership:
    return matched(fit, name, _levels(terms), spelled=lambda text: _tight(text.replace(" ", "_")))


def _rstanarm_log_prior(
    name: str, terms: _Terms, effects: _Bracketed, covariances: _Bracketed, fit: Fit
) -> Floats:
    levels = _levels(terms)
    position = {label: at for at, label in enumerate(covariances.labels)}
    for term, own in terms.items():
        if f"{name}:{term},{term}" not in position:
            raise NotUnderstoodError(f"The draws have b[{term} {name}:...] but not its Sigma.")
        if len(own) < len(levels):
            raise NotUnderstoodError(f"The draws have b[{term} {name}:...] for only some groups.")
    entries = covariances.draws(fit)
    covariance = np.zeros((len(entries), len(terms), len(terms)))
    for (i, first), (j, second) in product(enumerate(terms), repeat=2):
        # Terms of (x || g) have no entry: they are independent.
        at = position.get(f"{name}:{first},{second}")
        if at is not None:
            covariance[:, i, j] = covariance[:, j, i] = entries[:, at]
    return normal_log_density(effects.by_term(fit, terms, levels), covariance)


def bambi_factors(posterior: xr.Dataset) -> list[Factor]:
    """From the names alone, with one factor for each dimension."""
    found = []
    for dim in (str(dim) for dim in posterior.dims if str(dim).endswith(FACTOR_SUFFIX)):
        name = dim.removesuffix(FACTOR_SUFFIX)
        own = [str(key) for key, array in posterior.data_vars.items() if dim in array.dims]
        terms = [term for term in own if not term.endswith("_offset")]
        found.append(
            Factor(
                name,
                tuple(own),
                partial(_from_table, name, terms),
                partial(_by_names, dim, terms),
                aliases=(":".join(columns_of(name)),),
                needs_table=True,
                note="The group effects are taken as normal with mean zero, Bambi's default. If "
                "you gave them another prior, give the Bambi model as model=.",
            )
        )
    return [factor for factor in found if factor.own_effects]


def _needs_model(what: str) -> InputError:
    return InputError(f"{what} Give the Bambi model as model=, which holds their prior and groups.")


def _from_table(name: str, terms: list[str], fit: Fit) -> Membership:
    if terms == [name]:
        raise _needs_model(f"The effects {name} have an alias, which hides their factor.")
    return matched(fit, name, label_texts(fit.posterior.get_index(name + FACTOR_SUFFIX)))


def _by_names(dim: str, terms: list[str], fit: Fit) -> Floats:
    for term in terms:
        arguments = {
            str(name).removeprefix(f"{term}_")
            for name, array in fit.posterior.data_vars.items()
            if str(name).startswith(f"{term}_") and dim not in array.dims
        }
        if "sigma" not in arguments or arguments & {"mu", "nu", "lam", "alpha", "beta"}:
            raise _needs_model(f"The effects {term} do not have Bambi's default prior.")
    if not terms:
        raise NotUnderstoodError(f"The draws hold only the offsets along {dim}.")
    pairs = ((fit.posterior[term], fit.posterior[f"{term}_sigma"]) for term in terms)
    return reduce(np.add, (normal_effects(effects, sd, dim, fit) for effects, sd in pairs))


def template_factors(posterior: xr.Dataset, groups: Groups) -> list[Factor]:
    """A template's fit is known by its variables and their dimensions, which any format keeps."""
    if "constant_data" not in groups:
        return []
    columns = groups["constant_data"].data_vars

    def holds(data: xr.Dataset, name: str, dim: str) -> bool:
        return name in data and own_dims(data[name]) == [dim]

    if not all(array.dims in (("observation",), ("poll",)) for array in columns.values()):
        return []
    found = []

    def add(name: str, effect: str, levels: pd.Index, prior: _Prior, *aliases: str) -> None:
        membership = partial(stored_column, name=name, levels=levels)
        found.append(Factor(name, (effect,), membership, prior, aliases))

    is_poisson = set(posterior.data_vars) == {"gamma", "lambda"}
    if is_poisson and holds(posterior, "lambda", "group_level"):
        add("group", "lambda", posterior.get_index("group_level"), _gamma)
    if all(holds(posterior, f"{g}_effect", g) and f"sigma_{g}" in posterior for g in _PILOTS):
        for g in _PILOTS:
            prior = partial(_normal, g, f"sigma_{g}")
            add(f"{g}_id", f"{g}_effect", posterior.get_index(g), prior, g)
    for g, sd in _ELECTION_SD.items():
        if "nonresponse_mean" in posterior and holds(posterior, f"{g}_effect", f"{g}_level"):
            add(g, f"{g}_effect", posterior.get_index(f"{g}_level"), partial(_normal, g, sd))
    stored = groups["log_prior"] if "log_prior" in groups else xr.Dataset()
    for g in map(str, columns):
        if holds(stored, f"{g}_log_prior", f"{g}_level"):
            add(g, f"{g}_effect", stored.get_index(f"{g}_level"), partial(_stored, g))
    return [factor for factor in found if factor.name in columns]


def _stored(name: str, fit: Fit) -> Floats:
    part = paired(f"log_prior/{name}", fit.groups["log_prior"][f"{name}_log_prior"], fit.draws)
    values = part.array.variable.transpose(*part.draws.dims, ...).values
    rows = part.rows[fit.draws.grid[fit.kept]]
    return np.asarray(values.reshape(part.draws.size, -1)[rows], dtype=np.float64)


def _normal(name: str, scale: str | float, fit: Fit) -> Floats:
    sd = flat_draws(fit.posterior[scale], fit.kept) if isinstance(scale, str) else scale
    return independent_log_density(flat_draws(fit.posterior[f"{name}_effect"], fit.kept), sd)


def _gamma(fit: Fit) -> Floats:
    effects = flat_draws(fit.posterior["lambda"], fit.kept)
    constant = _POISSON_SHAPE * np.log(_POISSON_RATE) - gammaln(_POISSON_SHAPE)
    return np.asarray((_POISSON_SHAPE - 1) * np.log(effects) - _POISSON_RATE * effects + constant)
