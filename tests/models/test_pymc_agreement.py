"""Stan and PyMC, both really sampled. Compiling a PyMC model takes most of each test's time."""

import numpy as np
import pandas as pd
import pytest
from template_checks import Z, z_scores

import bayes_ij as bij
from bayes_ij.bridges.pymc.graphs import without_c_compiler
from bayes_ij.models import template

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")

SAMPLED = {
    "poisson_re": template("poisson_re"),
    "cjs": template("cjs"),
    "pilots": template("pilots"),
    "quantile": template("quantile", tau=0.8),
    "glmm": template("glmm", formula="y ~ x + (1 | group)"),
}


@pytest.mark.parametrize("model", SAMPLED.values(), ids=SAMPLED)
def test_pymc_with_weights_of_2_agrees_with_stan_on_duplicated_rows(model):
    data = pd.DataFrame(model.simulate(seed=1))
    counts = np.random.default_rng(2).integers(1, 3, len(data))
    stan = model.fit(data.loc[data.index.repeat(counts)], backend="stanli", warmup=400, seed=3)
    pymc = model.fit(data, weights=counts, backend="pymc", warmup=400, seed=4)

    assert stan["posterior"].to_dataset().sizes == pymc["posterior"].to_dataset().sizes
    assert list(stan["posterior"].data_vars) == list(pymc["posterior"].data_vars)
    assert list(stan["sample_stats"].data_vars) == list(pymc["sample_stats"].data_vars)
    means, errors = z_scores(
        bij.summary(stan, quantities=model.quantities),
        bij.summary(pymc, quantities=model.quantities, freq_weights="weights"),
    )
    assert (means.abs() < Z).all(), means
    assert (errors.abs() < Z).all(), errors


def test_the_other_glmm_branches_have_stans_density_in_pymc():
    """Bernoulli, with three correlated effects: compared at a point, which needs no compiler."""
    import stanli

    model = template("glmm", formula="y ~ x + (1 + x + I(x^2) | group)", family="bernoulli")
    data = model.simulate(60, n_groups=4, seed=5)
    prepared, weights = model._inputs(data, None)
    stan = stanli.Model(stan_file=model.stan_file, data={**prepared.data, "weights": weights})
    fit = stan.sample(chains=1, warmup=30, samples=2, refresh=0)
    pymc = model.pymc_model(data)
    names = ["log_lik", "log_prior", "beta", "group_sd", "group_corr", "effect"]
    with without_c_compiler():
        outputs = pymc.replace_rvs_by_values([pymc[name] for name in names])
        evaluate = pymc.compile_fn([*outputs, pymc.logp()], on_unused_input="ignore")

    def logit(p):
        return np.log(p / (1 - p))

    gaps = []
    for at in range(2):
        point = {"beta_centred": fit["beta_centred"][at], "tau_0_log__": np.log(fit["tau"][at, 0])}
        for k, raw in enumerate(fit["effect_raw"][at].reshape(3, 4)):
            point[f"effect_raw_0_{k}"] = raw
        for k, fraction in enumerate(fit["fraction"][at], 1):
            point[f"fraction_0_{k}_logodds__"] = logit(fraction)
        for cell, partial in zip(["1_0", "2_0", "2_1"], fit["partial"][at], strict=True):
            point[f"partial_0_{cell}_logodds__"] = logit((partial + 1) / 2)
        *values, logp = evaluate(point)
        for name, value in zip(names, values, strict=True):
            assert value == pytest.approx(fit[name][at]), name
        gaps.append(logp - fit["lp__"][at])
    assert fit["lp__"][0] != fit["lp__"][1]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-8)
