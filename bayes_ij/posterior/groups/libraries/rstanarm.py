"""rstanarm: effects `b[term g:level]`, which are normal with the covariance `Sigma[g:a,b]`."""

from functools import partial
from itertools import product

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
from bayes_ij.posterior.groups.levels import matched
from bayes_ij.posterior.groups.libraries.r_columns import Bracketed, tight

# For each term, the position in b of each level.
_Terms = dict[str, dict[str, int]]


def factors(posterior: xr.Dataset) -> list[Factor]:
    effects, covariances = Bracketed(posterior, "b"), Bracketed(posterior, "Sigma")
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
            partial(_membership, name, terms),
            partial(_log_prior, name, terms, effects, covariances),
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


def _levels(terms: _Terms) -> list[str]:
    return list(dict.fromkeys(level for levels in terms.values() for level in levels))


def _membership(name: str, terms: _Terms, fit: Fit) -> Membership:
    return matched(fit, name, _levels(terms), spelled=lambda text: tight(text.replace(" ", "_")))


def _log_prior(
    name: str, terms: _Terms, effects: Bracketed, covariances: Bracketed, fit: Fit
) -> Floats:
    levels = _levels(terms)
    position = {label: at for at, label in enumerate(covariances.labels)}
    for term, own in terms.items():
        if f"{name}:{term},{term}" not in position:
            raise not_understood(f"The draws have b[{term} {name}:...] but not its Sigma.")
        if len(own) < len(levels):
            raise not_understood(f"The draws have b[{term} {name}:...] for only some groups.")
    (entries,) = covariances.draws(fit, [range(len(position))])
    covariance = np.zeros((len(entries), len(terms), len(terms)))
    for (i, first), (j, second) in product(enumerate(terms), repeat=2):
        # Terms of (x || g) have no entry: they are independent.
        if (at := position.get(f"{name}:{first},{second}")) is not None:
            covariance[:, i, j] = covariance[:, j, i] = entries[:, at]
    columns = [[own[level] for level in levels] for own in terms.values()]
    return normal_log_density(effects.draws(fit, columns), covariance)
