"""The total error where the prior matters: its coverage, and its cost where it does not.

The truth is drawn from the prior, where there is one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator
from scipy.linalg import eigh
from scipy.special import expit, softmax

from bayes_ij.core.design import Floats
from bayes_ij.models.backends import Program
from bayes_ij.models.records import Settings
from bayes_ij.posterior.api import ij
from bayes_ij.posterior.result import IJResult
from bayes_ij.studies.harness import intervals
from bayes_ij.studies.harness.study import Report, Study, in_chains

# The errors' sd, given a predictor.
Noise = Callable[[Floats], Floats]
# The IJ of one data set's variable `target`, and its true values.
Case = tuple[IJResult, Floats]

# The prior of an unknown scale is half-normal with this sd, on a fine grid.
SCALE_PRIOR_SD = 2.0
_SCALES = np.geomspace(0.002, 8, 160)
# The grid for sigma, as multiples of the residual sd of least squares.
_SIGMAS = np.geomspace(0.5, 2, 120)

_CHAINS = 4
_WARMUP = 300
_DATA = "data { int N; int K; matrix[N, K] x; "
# A regularised horseshoe (Piironen and Vehtari 2017), with a slab of sd 2.
_HORSESHOE = """vector[N] y; }
parameters { vector[K] z; vector<lower=0>[K] lambda; real<lower=0> tau; real<lower=0> sigma; }
transformed parameters {
  vector[K] target_ = z * tau .* lambda ./ sqrt(1 + square(tau * lambda / 2));
}
model {
  z ~ std_normal(); lambda ~ cauchy(0, 1); tau ~ normal(0, 0.1); sigma ~ normal(0, 3);
  y ~ normal(x * target_, sigma);
}"""
_LOGISTIC = """array[N] int y; }
parameters { vector[K] target_; }
model { target_ ~ normal(0, 2.5); y ~ bernoulli_logit(x * target_); }"""
# The cumulative family with the priors that Bambi gives it, for four categories.
THRESHOLD_MEANS = (-2.0, 0.0, 2.0)
_ORDINAL = """array[N] int y; }
parameters { vector[K] b; ordered[3] threshold; }
transformed parameters { vector[K + 3] target_ = append_row(b, threshold); }
model {
  b ~ normal(0, 2.5); threshold ~ normal([-2, 0, 2]', 1);
  y ~ ordered_logistic(x * b, threshold);
}"""

_TEXT = (
    "The truth is drawn from the prior, except for flat priors, a group-level sd, and the spline's "
    "curve, whose coverage is an average along it. With unequal variances the errors' sd is "
    "0.3 + |x|, and the model takes it for constant. Gaussian models have exact draws, and Stan "
    "samples the last four."
)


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


def equal(x: Floats) -> Floats:
    return np.ones_like(x)


def unequal(x: Floats) -> Floats:
    return 0.3 + np.abs(x)


def quiet_at_the_ends(x: Floats) -> Floats:
    """The posterior of a slope is then too wide."""
    return 1 / (0.4 + np.abs(x))


def _case(model: Regression, targets: Floats, truth: Floats, n_draws: int, rng: Generator) -> Case:
    """`targets` maps the coefficients to the quantities whose truth is given."""
    drawn = model.posterior(n_draws, rng)
    draws = {"target": drawn.coefficients @ targets.T, "sigma": drawn.sigma}
    if model.scale is None:
        draws["scale"] = drawn.scale
    return _analysed(draws, drawn.log_lik), truth


def _analysed(draws: dict[str, Floats], log_lik: Floats, **options: Any) -> IJResult:
    fit = {name: in_chains(values) for name, values in draws.items()}
    return ij(fit, "target", log_lik=in_chains(log_lik), **options)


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


def same_groups(noise: Noise, n_draws: int, rng: Generator) -> Case:
    """With no options, for the coefficients and the groups' own effects."""
    model, truth = _grouped(noise, n_groups=30, size=6, sd=0.6, rng=rng)
    return _case(model, np.eye(len(truth)), truth, n_draws, rng)


def group_scale(
    noise: Noise, n_draws: int, rng: Generator, n_groups: int, are_new: bool = True
) -> Case:
    """The sd of the groups' effects, under new groups or the same ones."""
    size, sd = 6, 0.8
    drawn = _grouped(noise, n_groups, size, sd, rng)[0].posterior(n_draws, rng)
    effects, scale = drawn.coefficients[:, 3:], drawn.scale[:, None]
    draws = {"target": scale, "sigma": drawn.sigma, "effect": effects}
    options: dict[str, Any] = {}
    if are_new:
        options["cluster"] = np.arange(n_groups).repeat(size)
        options["cluster_log_prior"] = in_chains(-0.5 * (effects / scale) ** 2 - np.log(scale))
    return _analysed(draws, drawn.log_lik, **options), np.array([sd])


def flat(noise: Noise, n_draws: int, rng: Generator, n: int = 100, size: int = 1) -> Case:
    """The first of `size` slopes, all with flat priors."""
    x = np.column_stack([rng.normal(size=(n, size)), np.ones(n)])
    y = 0.5 * x[:, 0] + noise(x[:, 0]) * rng.normal(size=n)
    return _case(Regression(x, y, size + 1), np.eye(size + 1)[:1], np.array([0.5]), n_draws, rng)


def _sample(code: str, x: Floats, y: Any, n_draws: int, rng: Generator) -> xr.DataTree:
    program = Program(_DATA + code, {"N": len(x), "K": x.shape[1], "x": x, "y": y}, "stanli")
    settings = Settings(_CHAINS, n_draws // _CHAINS, _WARMUP, target_accept=0.9)
    run = program.compile()(np.ones(len(x)), int(rng.integers(2**31)), settings, 1)
    posterior = {
        name.removesuffix("_"): (("chain", "draw", f"{name}_dim_0")[: values.ndim], values)
        for name, values in run.draws.items()
    }
    stats = xr.Dataset({"lp": (("chain", "draw"), run.stats["lp"])})
    return xr.DataTree.from_dict({"posterior": xr.Dataset(posterior), "sample_stats": stats})


def _predictor(fit: xr.DataTree, x: Floats) -> Floats:
    return np.asarray(fit["posterior"]["target"].to_numpy()[..., : x.shape[1]] @ x.T)


def horseshoe(noise: Noise, n_draws: int, rng: Generator) -> Case:
    x = rng.normal(size=(80, 20))
    scales = np.abs(0.1 * rng.normal() * rng.standard_cauchy(20))
    slopes = rng.normal(size=20) * scales / np.sqrt(1 + (scales / 2) ** 2)
    y = x @ slopes + noise(x[:, 0]) * rng.normal(size=len(x))
    fit = _sample(_HORSESHOE, x, y, n_draws, rng)
    sigma = fit["posterior"]["sigma"].to_numpy()[..., None]
    log_lik = -0.5 * ((y - _predictor(fit, x)) / sigma) ** 2 - np.log(sigma)
    return ij(fit, "target", log_lik=log_lik), slopes


def near_separation(n_draws: int, rng: Generator) -> Case:
    """With 30 rows and slopes this large, some data sets are separated outright."""
    x, slopes = rng.normal(size=(30, 3)), 2.5 * rng.normal(size=3)
    y = (rng.uniform(size=len(x)) < expit(x @ slopes)).astype(int)
    fit = _sample(_LOGISTIC, x, y, n_draws, rng)
    return ij(fit, "target", log_lik=-np.logaddexp(0, (1 - 2 * y) * _predictor(fit, x))), slopes


def ordinal(n_draws: int, rng: Generator) -> Case:
    """The slopes of a treatment and a covariate, both standardised, and the thresholds."""
    x = np.column_stack([np.arange(40) % 2, rng.normal(size=40)])
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    slopes, thresholds = 2.5 * rng.normal(size=2), np.zeros(3)
    while not (np.diff(thresholds) > 0).all():
        thresholds = rng.normal(THRESHOLD_MEANS)
    y = np.searchsorted(thresholds, x @ slopes + rng.logistic(size=len(x)))
    fit = _sample(_ORDINAL, x, y + 1, n_draws, rng)
    drawn = fit["posterior"]["threshold"].to_numpy()
    edges = np.pad(drawn, [(0, 0), (0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    low, high = (expit(edges[..., at] - _predictor(fit, x)) for at in (y, y + 1))
    return ij(fit, "target", log_lik=np.log(high - low)), np.r_[slopes, thresholds]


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
DESIGNS: dict[str, Callable[[int, Generator], Case]] = {
    f"{name}: {label}": partial(design, noise)
    for name, design in _WITH_PRIORS.items()
    for label, noise in {"right": equal, "unequal": unequal}.items()
} | {
    "Flat prior: a posterior that is too wide": partial(flat, quiet_at_the_ends),
    "Flat prior, 60 predictors: right": partial(flat, equal, n=300, size=60),
    "Flat prior, 60 predictors: unequal": partial(flat, unequal, n=300, size=60),
    "Horseshoe, 20 predictors: right": partial(horseshoe, equal),
    "Horseshoe, 20 predictors: unequal": partial(horseshoe, unequal),
    "Logistic, near separation: right": near_separation,
    "Ordinal, with Bambi's priors: right": ordinal,
}


def run(study: Study) -> Report:
    count, n_sets, n_draws = study.pick(
        quick=(1, 2, 400), default=(40, 25, 2000), full=(200, 25, 4000)
    )
    # A horseshoe is slow to sample, and each of its data sets has 20 intervals.
    batches = {name: -(-count // 5) if name.startswith("Horseshoe") else count for name in DESIGNS}
    return intervals.report(study, _TEXT, _data_set, batches, n_sets, n_draws)


def _data_set(name: str, n_draws: int, rng: np.random.Generator) -> dict[str, dict[str, float]]:
    result, truth = DESIGNS[name](n_draws, rng)
    methods = ("posterior", "robust", "total")
    return {method: intervals.measured(result, method, truth) for method in methods}
