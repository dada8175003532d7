"""The ready fit(weights, seed) functions."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayes_ij as bij
from bayes_ij.bridges.pymc.graphs import without_c_compiler
from bayes_ij.models import backends, refit_pymc, refit_stan, template
from bayes_ij.models.backends import NutpieSampler

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")

SHORT = {"chains": 2, "warmup": 150, "draws": 1000}
Y = np.array([0.3, -1.2, 2.5, 0.9, 4.0, -0.7])
TOWNS = np.array(["b", "a", "c", "a", "c", "c"])
MEAN = """
data { int N; vector[N] y; vector<lower=0>[N] weights; }
parameters { real mu; }
model {
  #include likelihood.stan
}
generated quantities { vector[2] both = [mu, -mu]'; vector[N] log_lik = -square(y - mu) / 2; }
"""


def assert_weighted_mean(estimate, weights):
    """Under a flat prior and sd 1 the posterior is normal; 2,000 draws are worth over 500."""
    error = 1 / np.sqrt(weights.sum() * 500)
    assert estimate == pytest.approx(np.average(Y, weights=weights), abs=4 * error)


@pytest.fixture
def program(tmp_path):
    (tmp_path / "likelihood.stan").write_text("target += -weights' * square(y - mu) / 2;")
    (tmp_path / "mean.stan").write_text(MEAN)
    return tmp_path / "mean.stan"


def stan_mean(program, weights=(1,) * 6, y=Y, **options):
    data = {"N": 6, "y": y, "weights": weights}
    return refit_stan(program, data, backend="stanli", **(SHORT | options))


def test_a_stan_program_gives_the_weighted_mean(program):
    weights = np.array([0, 3, 1, 0, 0.5, 2])
    estimates = stan_mean(program)(weights, 1)
    assert list(estimates.index) == ["mu", "both[0]", "both[1]"]
    assert_weighted_mean(estimates["mu"], weights)
    assert estimates.attrs["warnings"] == ()


def test_clusters_are_resampled_whole_and_multiply_survey_weights(program):
    survey = np.array([1, 2, 3, 1, 0.5, 2])
    fit = stan_mean(program, survey, cluster=TOWNS, var_names="mu")
    assert (fit.n_units, list(fit.units)) == (3, ["a", "b", "c"])
    expected = stan_mean(program, var_names="mu")(survey * [0, 2, 1, 2, 1, 1], 1)
    pd.testing.assert_series_equal(fit([2, 0, 1], 1), expected)


@pytest.mark.parametrize("likelihood", ["y ~ normal(mu, 1);", "y ~ normal(mu, 1); // weights"])
def test_a_stan_program_that_ignores_its_weights_is_refused(program, likelihood):
    program.with_name("likelihood.stan").write_text(likelihood)
    with pytest.raises(bij.InputError, match="every refit would be the same"):
        stan_mean(program)


def test_stan_refits_need_the_original_weights_and_a_program_that_compiles(program):
    with pytest.raises(bij.InputError, match="hold no 'weights'"):
        refit_stan(program, {"N": 6, "y": Y})
    program.with_name("likelihood.stan").write_text("target += weights")
    with pytest.raises(bij.InputError, match="does not compile"):
        stan_mean(program)(np.ones(6), 1)


def test_the_fingerprint_follows_the_model_the_data_and_the_settings(program):
    fits = [
        stan_mean(program),
        stan_mean(program, y=Y + 1),
        stan_mean(program, draws=999),
        stan_mean(program, cluster=TOWNS),
        stan_mean(program, var_names="mu"),
        *(template("quantile", tau=tau).refit({"y": Y, "x": Y**2}) for tau in (0.5, 0.6)),
    ]
    assert len({fit.fingerprint for fit in fits}) == len(fits)
    assert stan_mean(program).fingerprint == fits[0].fingerprint


def test_a_checkpoint_is_refused_after_a_quantity_function_changed(program, tmp_path):
    def errors(factor):
        fit = stan_mean(program, quantities={"q": lambda post: factor * post["mu"]}, draws=50)
        return bij.bootstrap(fit, fit.n_units, 3, checkpoint=tmp_path / "run").se

    pd.testing.assert_series_equal(errors(1), errors(1))
    with pytest.raises(bij.InputError, match="gives other estimates"):
        errors(100)


def test_a_template_refit_has_the_rows_and_the_means_of_its_fit():
    model = template("glmm", formula="y ~ x + (1 + x | group)")
    data = model.simulate(80, n_groups=8)
    summary = bij.summary(model.fit(data, seed=1, **SHORT), quantities=model.quantities)
    fit = model.refit(data, cluster="group", **SHORT)
    assert list(fit.units) == list(range(1, 9))
    # The same seed gives the same draws, with or without the generated quantities.
    pd.testing.assert_series_equal(fit(np.ones(8), 1), summary["mean"], check_names=False)


def test_a_refit_does_not_see_later_changes_to_the_data():
    data = {"y": Y.copy(), "x": Y**2}
    fit = template("quantile").refit(data, **SHORT)
    before = fit(np.ones(6), 1)
    data["y"] += 100
    pd.testing.assert_series_equal(fit(np.ones(6), 1), before)


def test_every_executor_gives_the_same_refits():
    from distributed import Client

    model = template("quantile")
    fit = model.refit(model.simulate(40), backend="stanli", chains=1, warmup=100, draws=100)

    def errors(executor):
        return bij.bootstrap(fit, fit.n_units, 6, seed=1, executor=executor).se

    serial = errors(None)
    with ThreadPoolExecutor(3) as threads:
        pd.testing.assert_series_equal(errors(threads), serial)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        pd.testing.assert_series_equal(errors(processes), serial)
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        pd.testing.assert_series_equal(errors(client.get_executor()), serial)


def test_divergences_and_unmixed_chains_in_refits_are_reported():
    model = template("pilots")
    fit = model.refit(model.simulate(), chains=2, warmup=30, draws=30, target_accept=0.05)
    with pytest.warns(bij.IJWarning) as caught:
        bij.bootstrap(fit, fit.n_units, 6)
    messages = "\n".join(str(warning.message) for warning in caught)
    assert "of 6 refits: The sampler had divergent" in messages
    assert "of 6 refits: The chains disagree" in messages


def test_a_refit_without_a_posterior_fails():
    fit = template("quantile", formula="y ~ town").refit({"y": Y, "town": TOWNS})
    with pytest.raises(bij.InputError, match="townb"):
        fit([0, 1, 1, 2, 1, 1], 1)


def pymc_mean(y=Y):
    import pymc as pm

    with pm.Model(coords={"side": ["left", "right"]}) as model:
        mu = pm.Flat("mu")
        pm.Deterministic("both", mu * np.array([1, -1]), dims="side")
        pm.Data("town", pd.factorize(TOWNS, sort=True)[0])
        pm.Normal("y", mu, 1, observed=pm.Data("y_data", y))
    return model


def test_a_pymc_model_is_compiled_once_and_left_as_it_is(monkeypatch):
    compilations = []
    compile_model = NutpieSampler.__init__
    monkeypatch.setattr(
        NutpieSampler, "__init__", lambda *given: compilations.append(compile_model(*given))
    )
    model = pymc_mean()
    names = set(model.named_vars)
    fit = refit_pymc(model, cluster="town", **SHORT)
    model.set_data("y_data", Y + 100)

    resamples = [np.array(weights) for weights in ([1, 1, 1], [3, 0, 0], [0, 1, 2])]
    copies = [pickle.loads(pickle.dumps(fit)) for _ in resamples]  # noqa: S301
    with ThreadPoolExecutor(3) as threads:
        found = list(threads.map(lambda copy, weights: copy(weights, 1), copies, resamples))
    for estimates, weights in zip(found, resamples, strict=True):
        assert list(estimates.index) == ["mu", "both[left]", "both[right]"]
        assert_weighted_mean(estimates["mu"], weights[[1, 0, 2, 0, 2, 2]])
        pd.testing.assert_series_equal(estimates, fit(weights, 1))
    assert len(compilations) == 1
    assert set(model.named_vars) == names
    assert fit._key in backends._kept


def test_a_pymc_fingerprint_follows_the_data():
    first, again, other = (refit_pymc(pymc_mean(y)).fingerprint for y in (Y, Y, Y + 1))
    assert first == again != other


@pytest.mark.parametrize(
    ("options", "weights", "expected"),
    [
        ({"log_lik": "y"}, [2, 0, 1], [2, 0, 1, 1, 1, 1]),
        ({"log_lik": "z"}, [2, 0, 3], [1, 1, 1, 2, 0, 3]),
        ({"log_lik": ["y", "z"], "combine": "sum"}, [2, 0, 3], [2, 0, 3, 2, 0, 3]),
        ({"log_lik": ["y", "z"], "combine": "stack"}, [2, 0, 3, 1, 4, 0], [2, 0, 3, 1, 4, 0]),
    ],
)
def test_weights_reach_the_named_pymc_likelihoods(options, weights, expected):
    import cloudpickle
    import pymc as pm

    with pm.Model() as model:
        mu = pm.Flat("mu")
        pm.Normal("y", mu, 1, observed=Y[:3])
        pm.Potential("z", -((Y[3:] - mu) ** 2) / 2)
    fit = refit_pymc(model, **options)
    weighted, name = cloudpickle.loads(fit._source.pickled)
    weighted.set_data(name, np.array(weights, dtype=float))
    with without_c_compiler():
        score = weighted.compile_dlogp()({"mu": 0.0})
    assert fit.n_units == len(weights)
    assert score == pytest.approx(Y @ expected)


def test_pymc_models_that_cannot_be_refitted():
    import pymc as pm

    with pm.Model() as model:
        mu = pm.Normal("mu")
        with pytest.raises(bij.InputError, match="no observed variable"):
            refit_pymc(model)
        pm.Normal("y", mu, observed=Y)
        pm.Normal("z", mu, observed=Y[:2])
        with pytest.raises(bij.InputError, match="Say how y, z relate"):
            refit_pymc(model)
        with pytest.raises(bij.InputError, match="have 6, 2 observations"):
            refit_pymc(model, combine="sum")
        pm.Bernoulli("switch", 0.5)
        with pytest.raises(bij.InputError, match="cannot move switch"):
            refit_pymc(model)


def test_resampling_the_groups_of_a_multilevel_template_warns():
    model = template("glmm", formula="y ~ x + (1 | group)")
    with pytest.warns(bij.IJWarning, match="between that for the same groups"):
        model.refit(model.simulate(40), cluster="group")
