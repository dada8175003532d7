"""The group effects of R's libraries, by what stood between the brackets of their columns."""

import re
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import permutations, product

import numpy as np
import xarray as xr

from bayes_ij.bridges.factor import (
    Factor,
    Membership,
    columns_of,
    normal_log_density,
    not_understood,
)
from bayes_ij.core.design import Floats
from bayes_ij.io.fit import Fit
from bayes_ij.language.labels import own_dims
from bayes_ij.language.names import Variable
from bayes_ij.posterior.groups.levels import has_column, matched
from bayes_ij.posterior.quantities import flat_draws

_SPACE = re.compile(r"[ \t\r\n]")
_SD = re.compile(r"sd_(.+?)__(.+)")
# For each term, the position among the labels of each level.
_Terms = dict[str, dict[str, int]]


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
            raise not_understood(
                f"The draws have sd_{self.name}__{self.scaled[0]} but not the effects "
                f"r_{self.name}, as after save_pars(group = FALSE)."
            )
        return found

    def membership(self, fit: Fit) -> Membership:
        if fit.table and self.name.startswith("mm"):
            absent = not has_column(fit, columns_of(self.name)[0])
            if absent and any(self.name[2:].startswith(name) for name in fit.table.names):
                raise not_understood(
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
            raise not_understood(f"The groups of {self.name} are correlated, by gr(cov = ).")
        if f"df_{self.name}" in self.posterior:
            raise not_understood(f'The effects of {self.name} have gr(dist = "student").')
        for term in (term for term in terms if term not in self.scaled):
            if any(scaled.startswith(f"{term}:") for scaled in self.scaled):
                raise not_understood(f"The sd of {self.name}'s effects differs by gr(by = ).")
            raise not_understood(f"The draws lack sd_{self.name}__{term}.")
        sizes = {len(own) for part in self.terms.values() for own in part.values()}
        if set(self.scaled) - set(terms) or sizes != {n_levels}:
            raise not_understood(f"The draws hold only some of the effects r_{self.name}.")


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
            raise not_understood(f"The draws have b[{term} {name}:...] but not its Sigma.")
        if len(own) < len(levels):
            raise not_understood(f"The draws have b[{term} {name}:...] for only some groups.")
    entries = covariances.draws(fit)
    covariance = np.zeros((len(entries), len(terms), len(terms)))
    for (i, first), (j, second) in product(enumerate(terms), repeat=2):
        # Terms of (x || g) have no entry: they are independent.
        at = position.get(f"{name}:{first},{second}")
        if at is not None:
            covariance[:, i, j] = covariance[:, j, i] = entries[:, at]
    return normal_log_density(effects.by_term(fit, terms, levels), covariance)
