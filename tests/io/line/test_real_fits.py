"""A line gives the errors of the log-likelihood that the sampler itself stores."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayes_ij as bij

RNG = np.random.default_rng(0)
SITE, X = np.arange(60) % 5, RNG.normal(size=(60, 2))
COUNTS = RNG.poisson(np.exp(0.3 * SITE + X @ [0.3, -0.2]))
LINE = "neg_binomial_2_log_lpmf(y | a[site] + X @ b, phi)"
STAN = """
data { int N; array[N] int y; array[N] int site; matrix[N, 2] X; }
parameters { vector[5] a; vector[2] b; real<lower=0> phi; }
model {
  a ~ normal(0, 2); b ~ normal(0, 2); phi ~ exponential(0.1);
  y ~ neg_binomial_2_log(a[site] + X * b, phi);
}
generated quantities {
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = neg_binomial_2_log_lpmf(y[n] | a[site[n]] + X[n] * b, phi);
}
"""


def test_stan():
    stanli = pytest.importorskip("stanli")
    data = {"N": 60, "y": COUNTS, "site": SITE + 1, "X": X}
    fit = stanli.Model(stan_code=STAN, data=data).sample(
        chains=2, samples=200, warmup=200, seed=1, refresh=0
    )
    draws = {name: fit.draws(name) for name in ("a", "b", "phi")}
    stored = bij.summary(draws, log_lik=fit.draws("log_lik"))
    assert_allclose(bij.summary(draws, log_lik=LINE, table=data).ij_se, stored.ij_se, rtol=1e-8)


@pytest.mark.filterwarnings("ignore")
def test_pymc():
    pm = pytest.importorskip("pymc")
    # Compiling would take far longer than these few draws do.
    uncompiled = pytest.importorskip("pytensor").config.change_flags(mode="FAST_COMPILE")
    coords = {"place": list("vwxyz"), "term": ["x1", "x2"], "obs": range(60)}
    with uncompiled, pm.Model(coords=coords):
        site, design = pm.Data("site", SITE, dims="obs"), pm.Data("X", X, dims=("obs", "term"))
        a, b = pm.Normal("a", 0, 2, dims="place"), pm.Normal("b", 0, 2, dims="term")
        mean = pm.math.exp(a[site] + design @ b)
        pm.NegativeBinomial("y", mu=mean, alpha=pm.Exponential("phi", 0.1), observed=COUNTS)
        fit = pm.sample(
            60, tune=60, chains=2, cores=1, random_seed=1, progressbar=False, step=pm.Metropolis()
        )
        pm.compute_log_likelihood(fit, progressbar=False)
    assert_allclose(bij.summary(fit, log_lik=LINE).ij_se, bij.summary(fit).ij_se, rtol=1e-8)


def test_brms(shared):
    draws = shared("multilevel/brms_sleepstudy_draws.csv.gz")
    mean = (
        "b_Intercept + r_Subject[Subject, Intercept] + (b_Days + r_Subject[Subject, Days]) * Days"
    )
    line, table = f"normal_lpdf(Reaction | {mean}, sigma)", draws.with_name("sleepstudy.csv")
    written = bij.summary(draws, ["b_Days", "sigma"], log_lik=line, table=table)
    # The file keeps only some digits.
    assert_allclose(written.ij_se, bij.summary(draws, ["b_Days", "sigma"]).ij_se, rtol=1e-3)
