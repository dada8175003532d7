"""The Stan programs: their syntax, their log_lik against SciPy, their weights and their priors."""

import os
import subprocess
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import stanli
from scipy import stats
from scipy.special import expit
from template_checks import Z

from bayes_ij.models import template
from bayes_ij.models.backends import stan_directory, without_generated_quantities
from bayes_ij.models.registry import CLASSES

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")

BRIEF = {"backend": "stanli", "chains": 1, "draws": 5, "warmup": 50}
MODELS = {
    "poisson_re": template("poisson_re"),
    "cjs": template("cjs"),
    "pilots": template("pilots"),
    "quantile": template("quantile", tau=0.8),
    "fixed quantile": template("quantile", tau=0.3, sigma=2.0),
    "gaussian": template("glmm", formula="y ~ x + (1 + x | group)"),
    "bernoulli": template("glmm", formula="y ~ x + (1 | group)", family="bernoulli"),
    "no groups": template("glmm", formula="y ~ 0 + x"),
}


def last_draw(trace, group="posterior"):
    return trace[group].to_dataset().isel(chain=0, draw=-1)


@pytest.mark.parametrize("name", CLASSES)
def test_the_real_stanc_accepts_each_program_whole_and_as_refits_cut_it(name, tmp_path):
    stanc = next(Path(find_spec("prophet").origin).parent.glob("stan_model/cmdstan*/bin/stanc*"))
    code = template(name).stan_file.read_text()
    cut = without_generated_quantities(code)
    assert "vector[N] log_lik" in code
    assert "vector[N] log_lik" not in cut
    for text in (code, cut):
        (tmp_path / "model.stan").write_text(text)
        run = subprocess.run(
            [stanc, f"--o={os.devnull}", tmp_path / "model.stan"], capture_output=True, text=True
        )
        assert (run.returncode, run.stderr) == (0, "")


def test_every_program_belongs_to_a_template():
    assert {path.stem for path in stan_directory().glob("*.stan")} == set(CLASSES)


def density(model, data, weights=None):
    prepared, weights = model._inputs(data, weights)
    return stanli.Model(stan_file=model.stan_file, data={**prepared.data, "weights": weights})


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_whole_weights_give_the_density_of_repeated_rows(model):
    data = pd.DataFrame(model.simulate(seed=1))
    rng = np.random.default_rng(2)
    counts = rng.choice([0, 1, 2, 2, 3], len(data))
    weighted = density(model, data, counts)
    repeated = density(model, data.loc[data.index.repeat(counts)])
    for point in rng.normal(0, 0.5, (3, weighted.n_unconstrained)):
        ours, theirs = weighted.log_prob_grad(point), repeated.log_prob_grad(point)
        assert ours[0] == pytest.approx(theirs[0], rel=1e-9)
        assert ours[1] == pytest.approx(theirs[1], rel=1e-7, abs=1e-8)


def cjs_by_forward_algorithm(history, phi, p):
    alive, dead = 1.0, 0.0
    for t in range(history.argmax() + 1, len(history)):
        alive, dead = alive * phi[t - 1], dead + alive * (1 - phi[t - 1])
        alive, dead = (alive * p, 0.0) if history[t] else (alive * (1 - p), dead)
    return np.log(alive + dead)


def expected_log_lik(name, data, draw):
    if name == "cjs":
        return [cjs_by_forward_algorithm(row, draw.phi.values, draw.p_mean.item()) for row in data]
    if name == "poisson_re":
        effects = draw["lambda"].sel(group_level=data.group.values)
        return stats.poisson.logpmf(data.y, np.exp(draw.gamma.item()) * effects)
    if name == "pilots":
        group = draw.group_effect.sel(group=data.group_id.values).values
        scenario = draw.scenario_effect.sel(scenario=data.scenario_id.values).values
        return stats.norm.logpdf(data.y, draw.mu.item() + group + scenario, draw.sigma_y.item())
    columns = {"Intercept": np.ones(len(data)), "x": data.x.values}
    eta = sum(draw.beta.sel(coefficient=k).item() * columns[k] for k in draw.coefficient.values)
    if "quantile" in name:
        tau, sigma = MODELS[name].tau, MODELS[name].sigma or draw.sigma.item()
        kappa, scale = np.sqrt(tau / (1 - tau)), sigma / np.sqrt(tau * (1 - tau))
        return stats.laplace_asymmetric.logpdf(data.y, kappa, eta, scale)
    if "group_effect" in draw:
        effects = draw.group_effect.sel(group_level=data.group.values)
        eta += sum(effects.sel(group_term=k).values * columns[k] for k in draw.group_term.values)
    if name == "bernoulli":
        return stats.bernoulli.logpmf(data.y, expit(eta))
    return stats.norm.logpdf(data.y, eta, draw.sigma.item())


@pytest.mark.parametrize("name", MODELS)
def test_log_lik_is_each_units_unweighted_log_density(name):
    data = MODELS[name].simulate(seed=3)
    weights = np.random.default_rng(4).uniform(0.5, 2, len(data))
    trace = MODELS[name].fit(data, weights=weights, **BRIEF)
    expected = np.asarray(expected_log_lik(name, data, last_draw(trace)))
    assert last_draw(trace, "log_likelihood").log_lik.values == pytest.approx(expected)
    assert last_draw(trace, "weighted").log_lik.values == pytest.approx(weights * expected)


def test_log_prior_is_the_density_of_each_levels_effects():
    model = template("glmm", formula="y ~ x + (1 + x + z | group) + (1 | side) + (0 + w | group)")
    data = model.simulate(seed=5).assign(z=lambda d: d.x**2, w=lambda d: np.sin(3 * d.x))
    data = data.assign(side=np.where(data.index % 3, "left", "right"), group=data.group * 10)
    trace = model.fit(data, **BRIEF)
    draw, prior = last_draw(trace), last_draw(trace, "log_prior")

    terms = ["Intercept", "x", "z", "w"]
    correlation = np.eye(4)
    for i, j in [(0, 1), (0, 2), (1, 2)]:
        pair = f"group:{terms[i]}~{terms[j]}"
        correlation[i, j] = correlation[j, i] = draw.group_corr.sel(varying_pair=pair)
    sd = draw.group_sd.sel(varying=[f"group:{term}" for term in terms]).values
    expected = stats.multivariate_normal(cov=correlation * np.outer(sd, sd)).logpdf(
        draw.group_effect.sel(group_term=terms)
    )
    assert list(prior.group_level) == sorted(set(data.group))
    assert prior.group_log_prior.values == pytest.approx(expected)
    side_sd = draw.group_sd.sel(varying="side:Intercept").item()
    assert prior.side_log_prior.values == pytest.approx(
        stats.norm.logpdf(draw.side_effect.values[:, 0], 0, side_sd)
    )
    assert list(trace["constant_data"]["side"].values) == list(data.side)


def test_glmm_without_data_samples_the_priors_of_rstanarm():
    from arviz_stats.base import array_stats

    model = template("glmm", formula="y ~ x + (1 + x + z | group)")
    data = model.simulate(12, n_groups=2, seed=6).assign(x=lambda d: 3 + d.x, z=lambda d: d.x**2)
    names = ["beta", "sigma", "group_sd", "group_corr"]
    fit = model.refit(data, backend="stanli", var_names=names, draws=2000, warmup=300, chains=2)
    run = fit._source.compile()(np.full(12, 1e-12), 1, fit._settings, 1).draws
    s, sigma, variances = data.y.std(), run["sigma"][..., 0], run["group_sd"] ** 2
    intercept = run["beta"][..., 0] + data.x.mean() * run["beta"][..., 1]
    uniform_if_right = [
        stats.norm(data.y.mean(), 2.5 * s).cdf(intercept),
        stats.norm(0, 2.5 * s / data.x.std()).cdf(run["beta"][..., 1]),
        stats.expon(scale=s).cdf(sigma),
        stats.expon.cdf(np.sqrt(variances.mean(axis=-1)) / sigma),
        *(stats.beta(1, 2).cdf(variances[..., k] / variances.sum(axis=-1)) for k in range(3)),
        *(stats.beta(1.5, 1.5, -1, 2).cdf(run["group_corr"][..., k]) for k in range(3)),
    ]
    for u in uniform_if_right:
        for values, expected in [(u, 1 / 2), ((u - 0.5) ** 2, 1 / 12)]:
            error = values.std() / np.sqrt(array_stats.ess(values, method="mean"))
            assert abs(values.mean() - expected) < Z * error
