"""Gaussian designs with exact draws. The truth is drawn from the prior, where there is one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from bayes_ij.core.design import Floats
from bayes_ij.studies.priors.gaussian import Regression

CHAINS = 4
# The errors' sd, given a predictor.
Noise = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Case:
    """One data set's fit, with the true values of its variable `target`."""

    fit: Any
    truth: Floats
    # The arguments of `ij`.
    options: dict[str, Any] = field(default_factory=dict)


def equal(x: Floats) -> Floats:
    return np.ones_like(x)


def unequal(x: Floats) -> Floats:
    return 0.3 + np.abs(x)


def quiet_at_the_ends(x: Floats) -> Floats:
    """The posterior of a slope is then too wide."""
    return 1 / (0.4 + np.abs(x))


def _in_chains(values: Floats) -> Floats:
    return values.reshape(CHAINS, -1, *values.shape[1:])


def _case(model: Regression, targets: Floats, truth: Floats, n_draws: int, rng: Generator) -> Case:
    """`targets` maps the coefficients to the quantities whose truth is given."""
    drawn = model.posterior(n_draws, rng)
    draws = {"target": drawn.coefficients @ targets.T, "sigma": drawn.sigma}
    if model.scale is None:
        draws["scale"] = drawn.scale
    fit = {name: _in_chains(values) for name, values in draws.items()}
    return Case(fit, truth, {"log_lik": _in_chains(drawn.log_lik)})


def one_slope(noise: Noise, n_draws: int, rng: Generator, n: int = 100, weight: float = 1) -> Case:
    """The slope's prior weighs `weight` times as much as the data."""
    x, scale = rng.normal(size=n), (weight * n) ** -0.5
    slope = scale * rng.normal(size=1)
    y = slope * x + noise(x) * rng.normal(size=n)
    model = Regression(np.column_stack([np.ones(n), x]), y, 1, scale)
    return _case(model, np.eye(2)[1:], slope, n_draws, rng)


def ridge(noise: Noise, n_draws: int, rng: Generator, n: int = 120, size: int = 40) -> Case:
    x, slopes = rng.normal(size=(n, size)), 0.15 * rng.normal(size=size)
    y = x @ slopes + noise(x[:, 0]) * rng.normal(size=n)
    model = Regression(np.column_stack([np.ones(n), x]), y, 1, None)
    return _case(model, np.eye(size + 1)[1:], slopes, n_draws, rng)


def spline(noise: Noise, n_draws: int, rng: Generator, n: int = 200, n_knots: int = 20) -> Case:
    """A penalised linear spline. The truth is a fixed curve, at 20 points along it."""
    x, points = rng.uniform(-2, 2, n), np.linspace(-1.9, 1.9, 20)
    knots = np.linspace(-2, 2, n_knots + 2)[1:-1]

    def basis(at: Floats) -> Floats:
        return np.column_stack([np.ones(len(at)), at, np.maximum(at[:, None] - knots, 0)])

    y = np.sin(2 * x) + noise(x) * rng.normal(size=n)
    return _case(Regression(basis(x), y, 2, None), basis(points), np.sin(2 * points), n_draws, rng)


def _grouped(
    noise: Noise, n_groups: int, size: int, sd: float, rng: Generator
) -> tuple[Regression, Floats]:
    """Random intercepts, and slopes within and between groups; with the true coefficients."""
    member = np.eye(n_groups).repeat(size, axis=0)
    within, between = rng.normal(size=len(member)), member @ rng.normal(size=n_groups)
    x = np.column_stack([np.ones(len(member)), within, between, member])
    truth = np.concatenate([[0.5] * 3, sd * rng.normal(size=n_groups)])
    return Regression(x, x @ truth + noise(within) * rng.normal(size=len(x)), 3, None), truth


def same_groups(
    noise: Noise, n_draws: int, rng: Generator, n_groups: int = 30, size: int = 6
) -> Case:
    """With no options, for the coefficients and the groups' own effects."""
    model, truth = _grouped(noise, n_groups, size, 0.6, rng)
    return _case(model, np.eye(len(truth)), truth, n_draws, rng)


def group_scale(
    noise: Noise, n_draws: int, rng: Generator, n_groups: int, are_new: bool = True
) -> Case:
    """The sd of the groups' effects, under new groups or the same ones."""
    size, sd = 6, 0.8
    drawn = _grouped(noise, n_groups, size, sd, rng)[0].posterior(n_draws, rng)
    effects, scale = drawn.coefficients[:, 3:], drawn.scale[:, None]
    draws = {"target": scale, "sigma": drawn.sigma, "effect": effects}
    options: dict[str, Any] = {"log_lik": _in_chains(drawn.log_lik)}
    if are_new:
        options["cluster"] = np.arange(n_groups).repeat(size)
        options["cluster_log_prior"] = _in_chains(-0.5 * (effects / scale) ** 2 - np.log(scale))
    return Case({name: _in_chains(v) for name, v in draws.items()}, np.array([sd]), options)


def flat(noise: Noise, n_draws: int, rng: Generator, n: int = 100, size: int = 1) -> Case:
    """The first of `size` slopes, all with flat priors."""
    x = np.column_stack([rng.normal(size=(n, size)), np.ones(n)])
    y = 0.5 * x[:, 0] + noise(x[:, 0]) * rng.normal(size=n)
    return _case(Regression(x, y, size + 1), np.eye(size + 1)[:1], np.array([0.5]), n_draws, rng)


Design = Callable[[int, Generator], Case]
_WITH_PRIORS: dict[str, Callable[..., Case]] = {
    "A prior that weighs as much as the data": one_slope,
    "Ridge, 40 predictors": ridge,
    "Penalised spline": spline,
    "30 groups of 6, no options": same_groups,
    "Group-level sd, 8 groups": partial(group_scale, n_groups=8),
    "Group-level sd, 30 groups": partial(group_scale, n_groups=30),
    "Group-level sd, 30 groups, no options": partial(group_scale, n_groups=30, are_new=False),
    "Flat prior": flat,
}
DESIGNS: dict[str, Design] = {
    f"{name}: {label}": partial(design, noise)
    for name, design in _WITH_PRIORS.items()
    for label, noise in {"right": equal, "unequal": unequal}.items()
} | {
    "Flat prior: a posterior that is too wide": partial(flat, quiet_at_the_ends),
    "Flat prior, 60 predictors: right": partial(flat, equal, n=300, size=60),
    "Flat prior, 60 predictors: unequal": partial(flat, unequal, n=300, size=60),
}
