"""Linear mixed models with few groups: their data, and independent draws from their posterior.

Every model has an intercept, a slope on x, which varies within groups, and a slope on z, which is
constant within the groups of the first factor. Given the effects' covariance over sigma^2 the
posterior is conjugate, and a prior on a grid makes the draws exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import solve_triangular
from scipy.special import softmax

from bayes_ij.core.design import Floats, Ints
from bayes_ij.studies.harness.study import in_chains

COEFFICIENTS = {"b_Intercept": "intercept", "b_x": "slope", "b_z": "group_slope"}
TRUE_COEFFICIENT = 0.5
# An effect's sd over sigma has a standard half-normal prior on these, and a correlation a flat one.
RATIOS = np.arange(0.5, 14) / 8
CORRELATIONS = np.linspace(-6 / 7, 6 / 7, 7)
_TERMS = ("Intercept", "x")
# Each variable's own dimensions, and its (draw, ...) values.
_Variables = dict[str, tuple[tuple[str, ...], Floats]]


@dataclass(frozen=True)
class Mixed:
    # The columns y, x, z, and each factor's groups, numbered from 0.
    table: pd.DataFrame
    # The number of terms of each factor: 1 for (1 | g), and 2 for (1 + x | g).
    factors: dict[str, int]
    # The factors that a user would name as new.
    outermost: tuple[str, ...]

    def predictors(self) -> Floats:
        """The columns of the coefficients, and then of the effects by factor, group and term."""
        columns = [np.column_stack([np.ones(len(self.table)), self.table[["x", "z"]]])]
        for name, n_terms in self.factors.items():
            member = np.eye(self.n_groups(name))[self.table[name]]
            columns.append(np.einsum("ng,nt->ngt", member, columns[0][:, :n_terms]))
        return np.hstack([each.reshape(len(self.table), -1) for each in columns])

    def n_groups(self, name: str) -> int:
        return int(self.table[name].max()) + 1


def _rows(rng: np.random.Generator, **groups: np.ndarray) -> pd.DataFrame:
    """Each group has its own slope, and the first factor's effects have a variance like 1 + z^2."""
    first = next(iter(groups.values()))
    z, x = rng.normal(size=first.max() + 1)[first], rng.normal(size=len(first))
    y = TRUE_COEFFICIENT * (1 + x + z) + rng.normal(size=len(first))
    for group in groups.values():
        levels, slopes = rng.normal(size=(2, group.max() + 1))[:, group]
        y += (0.8 * np.sqrt((1 + z**2) / 2) if group is first else 0.5) * levels + 0.4 * slopes * x
    return pd.DataFrame({"y": y, "x": x, "z": z, **groups})


def _twenty_groups(rng: np.random.Generator) -> Mixed:
    table = _rows(rng, group=np.arange(20).repeat(rng.integers(2, 12, 20)))
    return Mixed(table, {"group": 1}, ("group",))


def _random_slopes(rng: np.random.Generator) -> Mixed:
    """The model has the slopes, but misses noise whose variance grows with x^2."""
    table = _rows(rng, group=np.arange(20).repeat(rng.integers(4, 16, 20)))
    table["y"] += 0.7 * table["x"] * rng.normal(size=len(table))
    return Mixed(table, {"group": 2}, ("group",))


def _nested(rng: np.random.Generator) -> Mixed:
    classes = np.arange(90).repeat(rng.integers(2, 9, 90))
    table = _rows(rng, school=classes // 3, classroom=classes)
    return Mixed(table, {"school": 1, "classroom": 1}, ("school",))


def _crossed(rng: np.random.Generator) -> Mixed:
    subject, item = np.divmod(np.arange(30 * 24), 24)
    table = _rows(rng, subject=subject, item=item)
    return Mixed(table, {"subject": 1, "item": 1}, ("subject", "item"))


DESIGNS: dict[str, Callable[[np.random.Generator], Mixed]] = {
    "20 groups": _twenty_groups,
    "20 groups, random slopes": _random_slopes,
    "90 classes in 30 schools": _nested,
    "30 subjects by 24 items": _crossed,
}


def _grid(factors: dict[str, int]) -> list[Floats]:
    """For each factor, the (point, term, term) covariances of its effects over sigma^2."""
    single = RATIOS[:, None, None] ** 2
    paired = np.array(
        [
            [[a * a, r * a * b], [r * a * b, b * b]]
            for a, b, r in product(RATIOS, RATIOS, CORRELATIONS)
        ]
    )
    own = [single if n_terms == 1 else paired for n_terms in factors.values()]
    places = np.indices([len(each) for each in own]).reshape(len(own), -1)
    return [each[place] for each, place in zip(own, places, strict=True)]


def posterior(data: Mixed, n_draws: int, rng: np.random.Generator) -> xr.DataTree:
    """A fit with brms's names. The coefficients and log sigma have flat priors."""
    predictors, y, grid = data.predictors(), data.table["y"].to_numpy(), _grid(data.factors)
    joined, first = np.column_stack([predictors, y]), len(COEFFICIENTS)
    # With y as the last column, a Cholesky factor's last row holds the mean and the residual.
    precision = np.tile(joined.T @ joined, (len(grid[0]), 1, 1))
    log_density = np.zeros(len(precision))
    places: list[Ints] = []
    for (name, n_terms), relative in zip(data.factors.items(), grid, strict=True):
        place = first + np.arange(data.n_groups(name) * n_terms).reshape(-1, n_terms)
        precision[:, place[:, :, None], place[:, None, :]] += np.linalg.inv(relative)[:, None]
        log_density -= (len(place) * np.linalg.slogdet(relative)[1]) / 2
        log_density -= np.einsum("gtt->g", relative) / 2
        places, first = [*places, place], first + place.size
    roots, df = np.linalg.cholesky(precision), len(y) - len(COEFFICIENTS)
    logs = np.log(np.einsum("gii->gi", roots))
    log_density -= logs[:, :-1].sum(axis=1) + df * logs[:, -1]

    points = rng.choice(len(roots), n_draws, p=softmax(log_density))
    sigma = roots[points, -1, -1] / np.sqrt(rng.chisquare(df, n_draws))
    draws = roots[points, -1, :-1] + sigma[:, None] * rng.normal(size=(n_draws, first))
    for point in np.unique(points):
        rows, upper = points == point, roots[point, :-1, :-1].T
        draws[rows] = solve_triangular(upper, draws[rows].T, check_finite=False).T

    variables: _Variables = {name: ((), draws[:, j]) for j, name in enumerate(COEFFICIENTS)}
    variables["sigma"] = ((), sigma)
    coords: dict[str, Any] = {}
    for name, relative, place in zip(data.factors, grid, places, strict=True):
        ratios = np.sqrt(np.einsum("gtt->gt", relative))[points]
        coords |= {name: range(len(place)), f"{name}_term": list(_TERMS[: place.shape[1]])}
        variables[f"r_{name}"] = ((name, f"{name}_term"), draws[:, place])
        for term, ratio in zip(_TERMS, ratios.T, strict=False):
            variables[f"sd_{name}__{term}"] = ((), sigma * ratio)
        if place.shape[1] == 2:
            variables[f"cor_{name}__Intercept__x"] = ((), relative[points, 0, 1] / ratios.prod(1))
    log_lik = np.square(y - draws @ predictors.T) * (-0.5 / sigma**2)[:, None]
    log_lik -= np.log(sigma)[:, None]
    groups = {
        "posterior": _by_chain(variables, coords),
        "log_likelihood": _by_chain({"y": (("row",), log_lik)}, {}),
    }
    return xr.DataTree.from_dict(groups)


def _by_chain(variables: _Variables, coords: dict[str, Any]) -> xr.Dataset:
    arrays = {
        name: (("chain", "draw", *dims), in_chains(values))
        for name, (dims, values) in variables.items()
    }
    return xr.Dataset(arrays, coords)
