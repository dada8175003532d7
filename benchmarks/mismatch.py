"""What each check behind the flag `mismatch` buys, on Stan fits with and without faults.

    python benchmarks/mismatch.py [SEEDS]

It prints each check's false alarms, the faults that it catches, and those that no other catches.
A fault counts only if it moves some plain IJ error by over 10%.
"""

import sys
import warnings
from collections import Counter
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

import bayes_ij as bij
from bayes_ij.io.opening import open_fit
from bayes_ij.models.backends import Program
from bayes_ij.models.records import Settings
from bayes_ij.posterior.flags import mismatch

DATA = """data { int N; vector[N] x; vector[N] z; vector[N] y; array[N] int hit; array[N] int count;
array[N] int g; int G; vector[N] weights; real sd_b; }
"""
WEIGHTED = "for (n in 1:N) target += weights[n] * {};"
# The parameters, their priors, and the line.
MODELS = {
    "linear": ("real<lower=0> sigma;", "", "normal_lpdf(y | a + b * x + c * z, sigma)"),
    "logistic": ("", "", "bernoulli_logit_lpmf(hit | a + b * x + c * z)"),
    "count": ("", "", "poisson_log_lpmf(count | a + b * x + c * z)"),
    "centred": (
        "real<lower=0> sigma; real<lower=0> tau; vector[G] u;",
        "tau ~ normal(0, 2); u ~ normal(a, tau);",
        "normal_lpdf(y | u[g] + b * x + c * z, sigma)",
    ),
    "non-centred": (
        "real<lower=0> tau; vector[G] u;",
        "tau ~ normal(0, 2); u ~ std_normal();",
        "bernoulli_logit_lpmf(hit | a + tau * u[g] + b * x + c * z)",
    ),
}
SLIPS = [
    *[("c * z", new) for new in ("c * other", "c * z / 2", "c * z / 100", "c * z * 3", "0")],
    ("sigma)", "sigma^2)"),
    ("sigma)", "sqrt(sigma))"),
    ("(y |", "(y_shuffled |"),
    ("(hit |", "(hit_shuffled |"),
    ("(count |", "(count_shuffled |"),
    ("u[g]", "u[g_shifted]"),
    ("tau * u", "u"),
    ("normal_lpdf(y |", "student_t_lpdf(y | 3,"),
    ("bernoulli_logit_lpmf(hit | a + b * x + c * z)", "bernoulli_lpmf(hit | Phi(a + b*x + c*z))"),
    ("bernoulli_logit_lpmf", "0.5 * bernoulli_logit_lpmf"),
    ("poisson_log_lpmf", "0.5 * poisson_log_lpmf"),
]


def simulate(n, rng):
    x, other, noise = rng.normal(size=(3, n))
    z, g = 0.5 * x + rng.normal(size=n), np.arange(n) % (n // 5) + 1
    eta = 0.3 + 0.5 * x + rng.choice([0, 0.4]) * z + 0.5 * rng.normal(size=n)[g - 1]
    table = {"x": x, "z": z, "other": other, "g": g, "g_shifted": g % g.max() + 1}
    table |= {"y": eta + 1.5 * noise, "hit": (rng.uniform(size=n) < expit(eta)).astype(int)}
    table["count"] = rng.poisson(np.exp(eta))
    return table | {f"{k}_shuffled": rng.permutation(table[k]) for k in ("y", "hit", "count")}


def sample(model, table, sd_b, weights, seed):
    parameters, priors, line = MODELS[model]
    for name in ("x", "z", "y", "hit", "count"):
        line = line.replace(f"({name} |", f"({name}[n] |").replace(f"* {name}", f"* {name}[n]")
    code = f"""{DATA} parameters {{ real a; real b; real c; {parameters} }}
    model {{ a ~ normal(0, 5); b ~ normal(0, sd_b); c ~ normal(0, 5); {priors}
    {WEIGHTED.format(line.replace("[g]", "[g[n]]"))} }}"""
    data = table | {"N": len(weights), "G": int(table["g"].max()), "sd_b": sd_b}
    run = Program(code, data, "stanli").compile()(weights, seed, Settings(4, 400, 250, 0.85), 1)
    dims = ("chain", "draw", "u_dim_0")
    posterior = xr.Dataset({name: (dims[: v.ndim], v) for name, v in run.draws.items()})
    return posterior, xr.Dataset({"lp": (dims[:2], run.stats["lp"])})


def stored(posterior, line, table):
    with open_fit(posterior, log_lik=line, table=table) as fit:
        tiles = fit.log_lik.map([(tile, np.copy) for tile in fit.log_lik.tiles()])
        return np.concatenate(list(tiles), axis=1).reshape(4, 400, -1)


def variants(posterior, line, table, weights):
    """The options of `ij`. Those before the first None are sound."""
    log_lik, counts = stored(posterior, line, table), {"freq_weights": weights}
    yield {"log_lik": log_lik, **counts}
    yield {"log_lik": line, "table": table, **counts}
    yield None
    if weights.max() > 1:
        yield {"log_lik": log_lik * weights, **counts}
        return
    for wrong in (line.replace(old, new) for old, new in SLIPS if old in line):
        yield {"log_lik": wrong, "table": table}
        yield {"log_lik": stored(posterior, wrong, table)}
    one_reversed = np.concatenate([log_lik[:3], log_lik[3:, ::-1]])
    for moved in (log_lik[[0, 1, 3, 2]], log_lik[:, ::-1], np.roll(log_lik, 1, 1), one_reversed):
        yield {"log_lik": moved}
    joined = {
        name: each.values.reshape(1, 1600, -1).squeeze()[None] for name, each in posterior.items()
    }
    yield {"data": joined, "log_lik": log_lik[[0, 1, 3, 2]].reshape(1, 1600, -1)}


def spoken(options):
    """The result, and the checks that each would have raised the flag."""
    names = set()

    def noting(name, check):
        return lambda case: names.add(name) if check(case) else None

    with patch.dict(mismatch.CHECKS, {n: noting(n, c) for n, c in mismatch.CHECKS.items()}):
        return bij.ij(var_names=["a", "b", "c"], **options), names


def main(n_seeds):
    alarms, caught, alone, totals = Counter(), Counter(), Counter(), Counter()
    kinds = [(5.0, 1), (0.15, 1), (5.0, 3)]
    for seed, n, model, (sd_b, most) in product(range(n_seeds), (40, 120, 300), MODELS, kinds):
        rng = np.random.default_rng([seed, n])
        table, weights = simulate(n, rng), rng.integers(1, most + 1, n).astype(float)
        posterior, stats = sample(model, table, sd_b, weights, seed + 1)
        cases = list(variants(posterior, MODELS[model][2], table, weights))
        for groups in ({}, {"sample_stats": stats}):
            fit, is_sound = xr.DataTree.from_dict({"posterior": posterior, **groups}), True
            for options in cases:
                if options is None:
                    is_sound = False
                    continue
                result, names = spoken({"data": fit} | options)
                kind = "line" if isinstance(options["log_lik"], str) else "stored"
                kind += ", with lp" if groups else ", without lp"
                if is_sound:
                    right = result.se
                    alarms.update(names)
                    totals.update([(kind, "sound"), *[(kind, "false alarms")] * bool(names)])
                elif (np.abs(np.log(result.se / right)) > np.log(1.1)).any():
                    caught.update(names)
                    alone.update(names if len(names) == 1 else ())
                    totals.update([(kind, "faults"), *[(kind, "caught")] * bool(names)])
    columns = {"false alarms": alarms, "faults caught": caught, "by it alone": alone}
    print(
        pd.DataFrame(
            {k: [c[n] for n in mismatch.CHECKS] for k, c in columns.items()}, mismatch.CHECKS
        )
    )
    print(pd.Series(totals).unstack(fill_value=0))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bij.IJWarning)
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2)
