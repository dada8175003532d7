"""Designs that need a real sampler. Each truth is drawn from the model's prior."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator
from scipy.special import expit

from bayes_ij.core.design import Floats
from bayes_ij.models.backends.stan import Program
from bayes_ij.models.records import Settings
from bayes_ij.studies.priors.designs import CHAINS, Case, Design, equal, unequal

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


def _sample(code: str, x: Floats, y: Any, n_draws: int, rng: Generator) -> xr.DataTree:
    program = Program(_DATA + code, {"N": len(x), "K": x.shape[1], "x": x, "y": y}, "stanli")
    settings = Settings(CHAINS, n_draws // CHAINS, _WARMUP, target_accept=0.9)
    run = program.compile()(np.ones(len(x)), int(rng.integers(2**31)), settings, 1)
    posterior = {
        name.removesuffix("_"): (("chain", "draw", f"{name}_dim_0")[: values.ndim], values)
        for name, values in run.draws.items()
    }
    stats = xr.Dataset({"lp": (("chain", "draw"), run.stats["lp"])})
    return xr.DataTree.from_dict({"posterior": xr.Dataset(posterior), "sample_stats": stats})


def _predictor(fit: xr.DataTree, x: Floats) -> Floats:
    return np.asarray(fit["posterior"]["target"].to_numpy()[..., : x.shape[1]] @ x.T)


def horseshoe(n_draws: int, rng: Generator, is_right: bool = True) -> Case:
    x = rng.normal(size=(80, 20))
    scales = np.abs(0.1 * rng.normal() * rng.standard_cauchy(20))
    slopes = rng.normal(size=20) * scales / np.sqrt(1 + (scales / 2) ** 2)
    y = x @ slopes + (equal if is_right else unequal)(x[:, 0]) * rng.normal(size=len(x))
    fit = _sample(_HORSESHOE, x, y, n_draws, rng)
    sigma = fit["posterior"]["sigma"].to_numpy()[..., None]
    log_lik = -0.5 * ((y - _predictor(fit, x)) / sigma) ** 2 - np.log(sigma)
    return Case(fit, slopes, {"log_lik": log_lik})


def near_separation(n_draws: int, rng: Generator) -> Case:
    """With 30 rows and slopes this large, some data sets are separated outright."""
    x, slopes = rng.normal(size=(30, 3)), 2.5 * rng.normal(size=3)
    y = (rng.uniform(size=len(x)) < expit(x @ slopes)).astype(int)
    fit = _sample(_LOGISTIC, x, y, n_draws, rng)
    return Case(fit, slopes, {"log_lik": -np.logaddexp(0, (1 - 2 * y) * _predictor(fit, x))})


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
    return Case(fit, np.r_[slopes, thresholds], {"log_lik": np.log(high - low)})


SAMPLED: dict[str, Design] = {
    "Horseshoe, 20 predictors: right": horseshoe,
    "Horseshoe, 20 predictors: unequal": lambda n_draws, rng: horseshoe(n_draws, rng, False),
    "Logistic, near separation: right": near_separation,
    "Ordinal, with Bambi's priors: right": ordinal,
}
