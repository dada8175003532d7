"""Template.fit: what it returns, what it reports and what it refuses."""

import sys
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_ij as bij
from bayes_ij.models import backends, template
from bayes_ij.models.records import Settings
from bayes_ij.models.templates.quantile import Quantile

BRIEF = {"backend": "stanli", "chains": 2, "draws": 100, "warmup": 150}


def changed(name, column, row, value, **options):
    data = pd.DataFrame(template(name, **options).simulate()).astype(object)
    data.loc[row, column] = value
    return template(name, **options), data


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (changed("poisson_re", "y", 4, -1), "'y' is not a count in row 5"),
        (changed("poisson_re", "y", 4, 2.5), "'y' is not a count in row 5"),
        (changed("poisson_re", "y", slice(None), 0), "at least one positive count"),
        (changed("poisson_re", "group", 0, None), "'group' is missing in row 1"),
        (changed("pilots", "y", 9, np.inf), "'y' is not a finite number in row 10"),
        (changed("pilots", "y", slice(None), 0.1), "'y' has the same value"),
        (changed("glmm", "x", 2, "n/a?"), r"'x' is not a number in row 3 \('n/a\?'\)"),
        (changed("glmm", "y", 2, 2, family="bernoulli"), "'y' is neither 0 nor 1 in row 3"),
        (changed("glmm", "group", slice(None), "a"), "at least 2 groups"),
        (changed("quantile", "x", slice(None), 3.0), "combinations of the others"),
        (changed("cjs", 3, 6, 2), "'3' is neither 0 nor 1 in row 7"),
        (changed("cjs", slice(None), 6, 0), "Every column is 0 in row 7"),
        ((template("cjs"), np.eye(4)), "seen twice"),
        ((template("cjs"), [[1, 0, 1], [1, 1]]), "these rows have not: 2"),
        ((template("cjs"), {"marr": [[1, 2]]}), "m-array will not do"),
        ((template("quantile"), {"y": [1, 2, 3], "x": [1, 2]}), "'x' has 2 rows, but 'y' has 3"),
        ((template("quantile"), {"y": [1, 2], "x": 3}), "'x' is not one column"),
        ((template("quantile"), [1, 2]), "Give a DataFrame"),
    ],
)
def test_data_that_break_the_model_are_refused_by_row_and_column(case, message):
    model, data = case
    with pytest.raises(bij.InputError, match=message):
        model.fit(data)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": [1, 2]}, "one for each of the 200 units"),
        ({"weights": np.r_[1, -1, np.ones(198)]}, "negative or not a number in row 2"),
        ({"weights": np.zeros(200)}, "Every weight is 0"),
        ({"weights": "x"}, "'x' is negative"),
        ({"cluster": "school"}, "no column named 'school'"),
        ({"backend": "stan"}, "Did you mean 'stanli'"),
        ({"draws": 0}, "draws is 0"),
        ({"draws": 10**9}, "past the limit"),
        ({"target_accept": 0}, "between 0 and 1"),
        ({"seed": -1}, "seed is -1"),
    ],
)
def test_bad_arguments(arguments, message):
    model = template("quantile")
    with pytest.raises(bij.InputError, match=message):
        model.fit(model.simulate(), **arguments)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("glm", {}, "Did you mean 'glmm'"),
        ("cjs", {"tau": 0.5}, "takes no options"),
        ("glmm", {"family": "poisson"}, "Available: gaussian, bernoulli"),
        ("quantile", {"tau": 90}, "between 0 and 1"),
        ("quantile", {"sigma": 0}, "positive scale"),
        ("quantile", {"formula": "y ~ (1 | g)"}, "no group terms"),
    ],
)
def test_bad_options(name, options, message):
    with pytest.raises(bij.InputError, match=message):
        template(name, **options)


def test_a_seed_fixes_the_draws_whatever_the_threads(monkeypatch):
    model = template("quantile")
    data = model.simulate()
    first, other = (model.fit(data, seed=seed, **BRIEF) for seed in (2**40, 1))
    monkeypatch.setenv("BAYES_IJ_THREADS", "1")
    xr.testing.assert_identical(first, model.fit(data, seed=2**40, **BRIEF))
    assert not first["posterior"]["beta"].equals(other["posterior"]["beta"])
    pd.testing.assert_frame_equal(data, model.simulate())


def test_divergences_are_reported():
    model = template("pilots")
    with pytest.warns(bij.IJWarning, match="divergent") as caught:
        trace = model.fit(model.simulate(), target_accept=0.1, **BRIEF)
    count = trace["sample_stats"]["diverging"].values.sum()
    assert str(caught[0].message).startswith(f"{count} of 200 draws")


def test_ij_asks_what_the_weights_of_a_fit_mean():
    model = template("quantile")
    trace = model.fit(model.simulate(), weights=np.full(200, 4), **BRIEF)
    with pytest.raises(bij.InputError, match="freq_weights"):
        bij.ij(trace)
    with pytest.warns(bij.IJWarning):
        as_counts = bij.ij(trace, freq_weights="weights").se
        as_survey = bij.ij(trace, log_lik="weighted/log_lik").se
    assert (as_survey / as_counts).to_numpy() == pytest.approx(2, rel=0.003)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("real other = 1;", "returned no log_lik"),
        ("vector[N] log_lik = y; log_lik[3] = log(0);", "not finite.*counted from 0: 2\\."),
    ],
)
def test_a_missing_or_infinite_log_lik_is_an_error(statement, message, tmp_path):
    @dataclass(frozen=True)
    class Broken(Quantile):
        stan_file = tmp_path / "broken.stan"

    code = backends.without_generated_quantities(Quantile().stan_file.read_text())
    Broken.stan_file.write_text(f"{code} generated quantities {{ {statement} }}")
    with pytest.raises(bij.InputError, match=message):
        Broken().fit(Broken().simulate(), **BRIEF)


@pytest.fixture
def no_compiled_models(monkeypatch):
    monkeypatch.setattr(backends, "_kept", type(backends._kept)())
    backends._translated.cache_clear()


@pytest.mark.parametrize(
    ("backend", "extra"), [("stanli", "stan"), ("cmdstanpy", "stan"), ("pymc", "pymc")]
)
def test_a_missing_extra_names_its_install_command(backend, extra, monkeypatch, no_compiled_models):
    monkeypatch.setitem(sys.modules, backend, None)
    with pytest.raises(bij.InputError, match=rf'pip install "bayes-ij\[{extra}\]"'):
        template("pilots").fit(template("pilots").simulate(), backend=backend)


@pytest.fixture
def prophet_folder():
    return Path(find_spec("prophet").origin).parent / "stan_model"


def test_cmdstan_is_the_default_only_where_it_is_installed(monkeypatch, tmp_path):
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    assert backends.choose_backend(None) == "stanli"
    with pytest.raises(bij.InputError, match="install_cmdstan"):
        template("pilots").fit(template("pilots").simulate(), backend="cmdstanpy")
    (tmp_path / "bin").mkdir()
    for name in ("makefile", "bin/stanc", "bin/stanc.exe"):
        (tmp_path / name).touch()
    assert backends.choose_backend(None) == "stanli", "Prophet's copy has no sources"
    (tmp_path / "src" / "cmdstan").mkdir(parents=True)
    (tmp_path / "src" / "cmdstan" / "main.cpp").touch()
    assert backends.choose_backend(None) == "cmdstanpy"


def test_cmdstan_and_stanli_agree_on_a_real_compiled_program(prophet_folder, monkeypatch):
    """Prophet's model takes no weights, so its vector of prior scales stands in for them."""
    monkeypatch.setattr(backends, "_executable", lambda code: prophet_folder / "prophet_model.bin")
    rng = np.random.default_rng(1)
    t, features = np.linspace(0, 1, 40), rng.normal(size=(40, 2))
    data = {"T": 40, "K": 2, "t": t, "cap": 0 * t, "y": rng.normal(t + features @ [1, 1], 0.3)}
    data |= {"S": 1, "t_change": [0.5], "X": features, "tau": 0.05, "trend_indicator": 0}
    data |= {"s_a": [1, 1], "s_m": [0, 0]}
    code = (prophet_folder / "prophet.stan").read_text()
    real, interpreted = (
        backends.Program(code, data, backend, "sigmas").compile()(
            np.array([5, 0.01]), 1, Settings(2, 300, 300, 0.8), 1
        )
        for backend in ("cmdstanpy", "stanli")
    )
    for group in ("draws", "stats"):
        ours, theirs = getattr(real, group), getattr(interpreted, group)
        assert {k: v.shape for k, v in ours.items()} == {k: v.shape for k, v in theirs.items()}
    beta = real.draws["beta"]
    # With at least 100 effective draws, 0.6 sd is over four combined errors.
    gap = (beta - interpreted.draws["beta"]).mean(axis=(0, 1)) / beta.std(axis=(0, 1))
    assert gap == pytest.approx(0, abs=0.6)
    assert beta[..., 1].std() < 0.02 < beta[..., 0].std()
    assert (np.ptp(real.stats["step_size"], axis=1) == 0).all()


def test_a_series_in_another_order_than_the_data_is_refused():
    model = template("poisson_re")
    data = model.simulate(20)
    backwards = data["group"][::-1]
    with pytest.raises(bij.InputError, match="index of weights"):
        model.fit(data, weights=backwards)
    with pytest.raises(bij.InputError, match="index of cluster"):
        model.refit(data, cluster=backwards)
    with pytest.raises(bij.InputError, match="another order"):
        model.fit({"y": data["y"], "group": backwards})


@pytest.mark.filterwarnings("error::bayes_ij.IJWarning")
def test_weights_in_stan_data_are_not_passed_over_in_silence():
    model = template("poisson_re")
    data = {"y": [3, 1, 4], "group": [1, 1, 2], "weights": [1, 2, 1]}
    with pytest.warns(bij.IJWarning, match="unweighted unless you name them"):
        model.refit(data)
    model.refit(data, weights="weights")
    model.refit(data | {"weights": [1, 1, 1]})
