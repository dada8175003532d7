"""What gradients=True gains and costs on real samplers' fits.

    python benchmarks/gradients.py [CASE ...] [--data DIR]

The noise is the Monte Carlo bias of the plain IJ variance, which the debiasing measures: the sum
over units of the scores' noise variances. The time is that of ten quantities with gradients, less
that without, over the sampler's, compiling included on both sides.
"""

import argparse
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

import bayes_ij as bij
from bayes_ij.models.templates.election import prepare
from bayes_ij.models.templates.election_files import read_folder


def logistic_data(n_rows, sizes, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_rows, 5))
    groups = [rng.integers(size, size=n_rows) for size in sizes]
    effects = sum(rng.normal(0, 0.6, size)[g] for size, g in zip(sizes, groups, strict=True))
    return x, groups, rng.binomial(1, expit(x @ np.linspace(-0.6, 0.6, 5) + effects))


def in_numpyro(n_rows, sizes):
    import jax
    import numpyro
    from numpyro import distributions as dist

    def model(x, groups, y):
        eta = numpyro.sample("intercept", dist.Normal(0, 2))
        eta += x @ numpyro.sample("slope", dist.Normal(0, 2).expand([5]))
        for k, (size, group) in enumerate(zip(sizes, groups, strict=True)):
            sd = numpyro.sample(f"sd{k}", dist.HalfNormal(1))
            with numpyro.plate(f"g{k}", size):
                z = numpyro.sample(f"z{k}", dist.Normal())
                eta += numpyro.deterministic(f"effect{k}", sd * z)[group]
        with numpyro.plate("row", len(y)):
            numpyro.sample("y", dist.Bernoulli(logits=eta), obs=y)

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=1000, num_samples=1000, num_chains=4,
        progress_bar=False,
    )  # fmt: skip
    mcmc.run(jax.random.key(0), *logistic_data(n_rows, sizes))
    jax.block_until_ready(mcmc.get_samples())
    return mcmc, None, ["slope", "intercept", "sd0", "effect0"]


def in_pymc(n_rows, sizes):
    import pymc as pm

    x, groups, y = logistic_data(n_rows, sizes)
    with pm.Model() as model:
        eta = pm.Normal("intercept", 0, 2) + x @ pm.Normal("slope", 0, 2, shape=5)
        for k, (size, group) in enumerate(zip(sizes, groups, strict=True)):
            z, sd = pm.Normal(f"z{k}", shape=size), pm.HalfNormal(f"sd{k}")
            eta += pm.Deterministic(f"effect{k}", sd * z)[group]
        pm.Bernoulli("y", logit_p=eta, observed=y)
        fit = pm.sample(chains=4, cores=1, random_seed=0, progressbar=False)
    return fit, model, ["slope", "intercept", "sd0", "effect0"]


def in_stan(name, data, draws, warmup, variables):
    import stanli

    program = {"stan_file": bij.models.template(name).stan_file, "data": data}
    run = stanli.Model(**program).sample(samples=draws, warmup=warmup, parallel_chains=1, refresh=0)
    arrays = {each: run.draws(each) for each in run.variables}
    arrays["lp__"] = run["lp__"].reshape(run.n_chains, -1)
    posterior = {
        each: (("chain", "draw", *(f"{each}_dim_{i}" for i in range(values.ndim - 2))), values)
        for each, values in arrays.items()
    }
    return xr.Dataset(posterior), stanli.bridgestan_model(**program), variables


def election(folder):
    data = dict(prepare(read_folder(folder / "election")).data)
    variables = ["national_share", "state_share", "polling_bias", "nonresponse_mean"]
    variables += ["nonresponse_correlation", "mode_effect", "pollster_effect"]
    return in_stan("election", data | {"weights": np.ones(data["N"])}, 750, 200, variables)


def poisson(n_rows, n_groups):
    table = bij.models.template("poisson_re").simulate(n_rows, n_groups=n_groups)
    data = {"N": n_rows, "G": n_groups, **{name: table[name].to_numpy() for name in table}}
    return in_stan(
        "poisson_re", data | {"weights": np.ones(n_rows)}, 1000, 300, ["gamma", "lambda"]
    )


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def noise(table):
    variance = table["ij_variance"] - table["debiased_variance"]
    return variance, table["flags"].str.contains("mc_noise")


def measure(name, sample):
    (fit, model, variables), sampler = timed(sample)
    run = partial(bij.ij, fit, model=model)
    names = run(variables).se.index
    names = [row for v in variables for row in [n for n in names if n.split("[")[0] == v][:51]]
    seconds = [timed(run, names[:10], gradients=each)[1] for each in (False, True)]
    print(
        f"\n{name}: sampler {sampler:.1f} s; ten quantities {seconds[0]:.1f} s, and "
        f"{seconds[1]:.1f} s with gradients, which add {(seconds[1] - seconds[0]) / sampler:.0%}"
    )
    results = [run(names, gradients=each) for each in (False, True)]
    (before, flagged), (after, still) = (noise(each._analysis.table) for each in results)
    table = pd.DataFrame({"gain": before / after, "flagged": flagged, "still": still})
    by_kind = table.groupby(table.index.str.replace(r"\[.*", "", regex=True), sort=False)
    summary = by_kind["gain"].agg(["size", "min", "median", "max"]).round(1)
    print(summary.join(by_kind[["flagged", "still"]].sum()).to_string())
    print(*(note for note in results[1].notes if "gradient" in note))


def memory():
    """NumPy's peak, for a regression with exact draws whose log-likelihood NumPyro computes."""
    import numpyro
    from numpyro import distributions as dist

    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(20_000, 10)), rng.normal(size=20_000)

    def model():
        beta = numpyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (10,), ()))
        numpyro.sample("y", dist.Normal(x @ beta), obs=y)

    for n_draws in (1000, 4000, 16_000):
        moments = np.linalg.lstsq(x, y)[0], np.linalg.inv(x.T @ x)
        draws = rng.multivariate_normal(*moments, (4, n_draws // 4))
        fit = xr.Dataset({"beta": (("chain", "draw", "beta_dim_0"), draws)})
        tracemalloc.start()
        bij.ij(fit, model=model, gradients=True)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(
            f"{n_draws:,} draws: {peak:.0f} MB, where the log-likelihood has {n_draws * 0.16:.0f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    options = parser.parse_args()
    cases = {
        "election": partial(election, options.data),
        "poisson-1": partial(poisson, 400, 400),
        "poisson-10": partial(poisson, 400, 40),
        "poisson-large": partial(poisson, 1600, 1600),
        "numpyro": partial(in_numpyro, 1200, (50, 16, 10)),
        "numpyro-large": partial(in_numpyro, 10_000, (250,)),
        "pymc": partial(in_pymc, 1200, (50, 16, 10)),
        "pymc-large": partial(in_pymc, 10_000, (250,)),
    }
    warnings.simplefilter("ignore")
    for name in options.cases or [*cases, "memory"]:
        memory() if name == "memory" else measure(name, cases[name])


if __name__ == "__main__":
    main()
