"""brms: effects `r_g[level,term]`, which are normal with `sd_g__term` and `cor_g__a__b`."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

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
from bayes_ij.posterior.groups.levels import has_column, matched
from bayes_ij.posterior.groups.libraries.r_columns import Bracketed, tight
from bayes_ij.posterior.quantities import flat_draws

_SD = re.compile(r"sd_(.+?)__(.+)")


def factors(posterior: xr.Dataset) -> list[Factor]:
    scaled: dict[str, list[str]] = {}
    for match in filter(None, map(_SD.fullmatch, map(str, posterior.data_vars))):
        scaled.setdefault(match[1], []).append(match[2])
    found = [_Group(posterior, name, terms) for name, terms in scaled.items()]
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
class _Group:
    posterior: xr.Dataset
    name: str
    # The terms that have an sd, as in Intercept and sigma_Intercept.
    scaled: list[str]

    @cached_property
    def parts(self) -> dict[str, Bracketed]:
        """r_g, and r_g__sigma for another parameter or response, by their terms' prefix."""
        pattern = re.compile(rf"r_{re.escape(self.name)}(?:__([^\[]+))?(?=\[|$)")
        matches = filter(None, map(pattern.match, map(str, self.posterior.data_vars)))
        return {f"{m[1]}_" if m[1] else "": Bracketed(self.posterior, m[0]) for m in matches}

    @cached_property
    def terms(self) -> dict[str, dict[str, dict[str, int]]]:
        """For each part and term, the position of each level."""
        found: dict[str, dict[str, dict[str, int]]] = {}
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

    @cached_property
    def levels(self) -> list[str]:
        each = (levels for terms in self.terms.values() for levels in terms.values())
        return list(dict.fromkeys(level for levels in each for level in levels))

    def membership(self, fit: Fit) -> Membership:
        if fit.table and self.name.startswith("mm"):
            absent = not has_column(fit, columns_of(self.name)[0])
            if absent and any(self.name[2:].startswith(name) for name in fit.table.names):
                raise not_understood(
                    f"{self.name} is a term mm(), which puts an observation in several groups."
                )
        return matched(fit, self.name, self.levels, "_", lambda text: tight(_dotted(text)))

    def log_prior(self, fit: Fit) -> Floats:
        terms = [term for part in self.terms.values() for term in part]
        self._check(terms)

        def draws(name: str) -> Floats:
            return flat_draws(self.posterior[name], fit.kept)[:, 0]

        sd = np.column_stack([draws(f"sd_{self.name}__{term}") for term in terms])
        correlation = np.tile(np.eye(len(terms)), (len(sd), 1, 1))
        for (i, first), (j, second) in permutations(enumerate(terms), 2):
            # Terms of (x || g), or of separate brackets, have no correlation.
            if (name := f"cor_{self.name}__{first}__{second}") in self.posterior:
                correlation[:, i, j] = correlation[:, j, i] = draws(name)
        effects = [
            effect
            for prefix, part in self.terms.items()
            for effect in self.parts[prefix].draws(
                fit, [[own[level] for level in self.levels] for own in part.values()]
            )
        ]
        return normal_log_density(effects, correlation * sd[:, :, None] * sd[:, None, :])

    def _check(self, terms: list[str]) -> None:
        if f"correlated_{self.name}" in self.posterior:
            raise not_understood(f"The groups of {self.name} are correlated, by gr(cov = ).")
        if f"df_{self.name}" in self.posterior:
            raise not_understood(f'The effects of {self.name} have gr(dist = "student").')
        for term in (term for term in terms if term not in self.scaled):
            if any(scaled.startswith(f"{term}:") for scaled in self.scaled):
                raise not_understood(f"The sd of {self.name}'s effects differs by gr(by = ).")
            raise not_understood(f"The draws lack sd_{self.name}__{term}.")
        sizes = {len(own) for part in self.terms.values() for own in part.values()}
        if set(self.scaled) - set(terms) or sizes != {len(self.levels)}:
            raise not_understood(f"The draws hold only some of the effects r_{self.name}.")


def _dotted(text: str) -> str:
    return re.sub(r"[ \t\r\n]", ".", text)
