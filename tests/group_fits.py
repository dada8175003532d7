"""Data with nested and crossed groups, and the new groups that a fit of them has."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax

from bayes_ij.bridges.choice import bridge_to
from bayes_ij.core.plan import Plan
from bayes_ij.core.terms import make_variance
from bayes_ij.io.opening import open_fit
from bayes_ij.posterior.groups.detection import seen_groups
from bayes_ij.posterior.groups.new_groups import new_groups

N_SCHOOLS, N_ROOMS, N_ITEMS = 6, 14, 5
SCHOOL_OF_ROOM = np.array([0, 0, 0, 0, 1, 2, 2, 3, 3, 3, 4, 5, 5, 5])


def pupils(n_rows=84):
    """Rooms lie in schools, in unequal numbers, and items are crossed with both."""
    rng = np.random.default_rng(0)
    room = rng.permutation(np.arange(n_rows) % N_ROOMS)
    school, item = SCHOOL_OF_ROOM[room], rng.permutation(np.arange(n_rows) % N_ITEMS)
    x = rng.normal(size=n_rows) * (rng.random(n_rows) > 0.2)
    y = x + rng.normal(size=N_SCHOOLS)[school] + rng.normal(size=N_ROOMS)[room]
    y += rng.normal(size=N_ITEMS)[item] + rng.normal(size=n_rows)
    return pd.DataFrame({"y": y, "x": x, "school": school, "room": room, "item": item})


def by_school(per_room):
    return per_room @ np.eye(N_SCHOOLS)[SCHOOL_OF_ROOM]


def found(data, groups, model=None, **reading):
    """The new groups, with the log prior of each factor, and of their cells if they cross."""
    with open_fit(data, model=bridge_to(model), **reading) as fit:
        new = new_groups(fit, groups)
        ways = Plan(cluster=[factor.values for factor in new.factors])
        terms = make_variance(fit.log_lik.labels, ways).terms
        priors = [new.log_prior(fit, term.design) for term in terms]
    factors = [
        SimpleNamespace(**vars(factor), log_prior=prior)
        for factor, prior in zip(new.factors, priors, strict=False)
    ]
    cells = priors[-1] if len(factors) > 1 else None
    more = {"factors": factors, "cells": cells, "warnings": tuple(fit.remarks.warnings)}
    return SimpleNamespace(**vars(new) | more)


def seen(data, model=None, **reading):
    with open_fit(data, model=bridge_to(model), **reading) as fit:
        return seen_groups(fit)


def assert_factor(factor, values, log_prior):
    """`log_prior` is (..., group), in the order of the sorted `values`."""
    assert list(factor.values) == list(values)
    expected = np.asarray(log_prior)
    np.testing.assert_allclose(
        factor.log_prior, expected.reshape(-1, expected.shape[-1]), 1e-6, 1e-8
    )


@dataclass
class Intercepts:
    """Draws as (chain, draw, ...)."""

    group: np.ndarray
    mu: np.ndarray
    tau: np.ndarray
    alpha: np.ndarray
    log_lik: np.ndarray

    @property
    def log_prior(self):
        return stats.norm.logpdf(self.alpha, self.mu[..., None], self.tau[..., None])

    @property
    def posterior(self):
        return {"mu": self.mu, "tau": self.tau, "alpha": self.alpha}


def intercepts(seed=0, n_groups=30, size=4, draws=1000):
    """Exact draws for y ~ N(alpha[group], 1) and alpha ~ N(mu, tau), with mu and tau flat."""
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.arange(n_groups * size) % n_groups)
    y = rng.normal(rng.normal(3, 1, n_groups)[group])
    means, grid = np.bincount(group, y) / size, np.linspace(0.002, 6, 3000)
    total = grid**2 + 1 / size
    density = softmax(-(n_groups - 1) / 2 * (np.log(total) + means.var(ddof=1) / total))
    tau = rng.choice(grid, (2, draws // 2, 1), p=density)
    mu = rng.normal(means.mean(), np.sqrt((tau**2 + 1 / size) / n_groups))
    precision = size + tau**-2
    alpha = rng.normal((size * means + mu / tau**2) / precision, precision**-0.5)
    return Intercepts(
        group, mu[..., 0], tau[..., 0], alpha, stats.norm.logpdf(y, alpha[..., group])
    )
