"""Gaussian designs with exact draws. The truth is drawn from the prior, where there is one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.linalg import eigh
from scipy.special import softmax

from bayes_ij.core.design import Floats

# The prior of an unknown scale is half-normal with this sd, on a fine grid.
SCALE_PRIOR_SD = 2.0
_SCALES = np.geomspace(0.002, 8, 160)
# The grid for sigma, as multiples of the residual sd of least squares.
_SIGMAS = np.geomspace(0.5, 2, 120)
CHAINS = 4
# The errors' sd, given a predictor.
Noise = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Posterior:
    coefficients: Floats  # (draw, column)
    sigma: Floats
    scale: Floats
    log_lik: Floats  # (draw, observation)


@dataclass(frozen=True)
class Regression:
    """The first `n_flat` columns of x have flat priors, as has log sigma.

    The other coefficients are N(0, scale), where a scale of None is learnt from the data.
    """

    x: Floats
    y: Floats
    n_flat: int
    scale: float | None = 1.0

    def posterior(self, n_draws: int, rng: Generator) -> Posterior:
        n_rows, n_columns = self.x.shape
        penalty = np.diag(np.arange(n_columns) >= self.n_flat).astype(np.float64)
        # In this basis the data's information and the penalty are both diagonal, and add up to 1.
        penalised, basis = eigh(penalty, self.x.T @ self.x + penalty)
        penalised = penalised.clip(0, 1)
        projected = self.y @ self.x @ basis
        informed = penalised < 1 - 1e-9
        explained = (projected[informed] ** 2 / (1 - penalised[informed])).sum()
        residual_sd = np.sqrt((self.y @ self.y - explained) / (n_rows - informed.sum()))

        scales = _SCALES if self.scale is None else np.array([self.scale])
        sigma, scale = (grid.ravel() for grid in np.meshgrid(residual_sd * _SIGMAS, scales))
        precision = np.outer(sigma**-2, 1 - penalised) + np.outer(scale**-2, penalised)
        fitted = (1 / precision) @ projected**2 / sigma**4
        log_density = (fitted - self.y @ self.y / sigma**2 - np.log(precision).sum(axis=1)) / 2
        log_density -= n_rows * np.log(sigma) + (n_columns - self.n_flat) * np.log(scale)
        # The grid is even in the log of the scale.
        log_density += np.log(scale) - (scale / SCALE_PRIOR_SD) ** 2 / 2

        points = rng.choice(len(sigma), n_draws, p=softmax(log_density))
        sigma, scale, precision = sigma[points], scale[points], precision[points]
        mean = projected / precision / sigma[:, None] ** 2
        coefficients = (mean + rng.normal(size=mean.shape) / np.sqrt(precision)) @ basis.T
        log_lik = np.square(self.y - coefficients @ self.x.T) * (-0.5 / sigma**2)[:, None]
        log_lik -= np.log(sigma)[:, None]
        return Posterior(coefficients, sigma, scale, log_lik)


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
