"""A log-likelihood that is never stored: a function of a slice, or a PyMC model."""

import threading

import numpy as np
import pytest
import xarray as xr
from one_fit import BETA, LOG_LIK, MU, N, assert_answer, columns, formula, likelihood, posterior

import bayes_ij as bij

FLAT = LOG_LIK.reshape(-1, N)


@pytest.mark.parametrize("count", [2, 3, 7, 8, 9, 12])
def test_a_function_is_read_to_its_last_observation(count, small_windows):
    expected = formula(log_lik=LOG_LIK[..., :count])
    assert_answer(posterior(), expected, log_lik=lambda rows: LOG_LIK[..., :count][..., rows])


def test_the_forms_that_a_function_may_take(small_windows):
    def fails_when_empty(rows):
        return np.stack([FLAT[:, n] for n in range(N)[rows]], axis=1)

    reordered = likelihood().y.isel(draw=slice(None, None, -1)).transpose()
    assert_answer(posterior(), log_lik=fails_when_empty)
    assert_answer(posterior(), log_lik=lambda rows: reordered.isel(person=rows))
    assert_answer({"mu": MU, "beta": BETA}, log_lik=lambda rows: LOG_LIK[..., rows])
    assert_answer({"mu": MU.ravel(), "beta": BETA.reshape(-1, 2)}, log_lik=lambda r: FLAT[:, r])


def test_a_function_runs_on_the_callers_thread_and_may_reuse_its_buffer(small_windows):
    threads, buffer = set(), np.empty_like(FLAT)

    def log_lik(rows):
        threads.add(threading.get_ident())
        assert type(rows.start) is int and type(rows.stop) is int
        part = FLAT[:, rows]
        return np.positive(part, out=buffer[:, : part.shape[1]])

    assert_answer(posterior(), log_lik=log_lik)
    assert threads == {threading.get_ident()}


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rows: FLAT, "ignores its slice"),
        (lambda rows: FLAT[:, : rows.stop - rows.start], "ignores where its slice starts"),
        (lambda rows: FLAT[:, rows].T, "another order"),
        (lambda rows: FLAT[:, rows].sum(axis=1), "returned the shape"),
        (lambda rows: FLAT[1:, rows], "Each draw needs its own"),
        (lambda rows: FLAT[:, np.arange(rows.start, rows.stop)], "past its last observation"),
        (lambda rows: FLAT[:, rows] - FLAT[:, rows].sum(1, keepdims=True), "slice as a whole"),
        (lambda rows: FLAT[:, rows][:, :2], r"for slice\(0, 12\)"),
        (lambda rows: None, "real numbers"),
    ],
)
def test_a_function_that_breaks_the_contract_is_refused(function, message):
    with pytest.raises(bij.InputError, match=message):
        bij.ij(posterior(), log_lik=function)


def test_a_fault_in_the_middle_is_not_taken_for_the_end():
    def log_lik(rows):
        if 8 in range(N)[rows]:
            raise KeyError("no row 8")
        return FLAT[:, rows]

    with pytest.raises(KeyError, match="no row 8"):
        bij.ij(posterior(), log_lik=log_lik)


@pytest.fixture(scope="module")
def sampled():
    """A real PyMC fit, with a transformed variable, shared data and two likelihoods."""
    import pymc as pm
    import pytensor

    rng = np.random.default_rng(0)
    coords = {"person": [f"p{n}" for n in range(N)], "k": ["a", "b"]}
    # Compiling would take most of the time of a model this small.
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        with pm.Model(coords=coords) as model:
            x = pm.Data("x", rng.normal(size=(N, 2)), dims=("person", "k"))
            beta, sigma = pm.Normal("beta", dims="k"), pm.HalfNormal("sigma")
            pm.Normal("y", x @ beta, sigma, observed=rng.normal(size=N), dims="person")
            pm.Poisson("count", sigma, observed=rng.poisson(1, (4, 3)))
            step = pm.Metropolis()
            fit = pm.sample(
                40,
                tune=40,
                chains=2,
                cores=1,
                step=step,
                random_seed=1,
                progressbar=False,
                compute_convergence_checks=False,
            )
        stored = pm.compute_log_likelihood(fit.copy(), model=model, progressbar=False)
        yield model, fit, stored


def test_a_model_gives_what_pymc_stores(sampled, tmp_path, small_windows):
    model, fit, stored = sampled
    assert "log_likelihood" not in fit
    stored.to_netcdf(str(tmp_path / "fit.nc"))
    draws = xr.Dataset(dict(stored["posterior"].data_vars))
    expected = formula(draws["beta"].values, stored["log_likelihood"]["y"].values)
    for data, options in [(stored, {}), (tmp_path / "fit.nc", {}), (fit, {"model": model})]:
        result = bij.ij(data, var_names="beta", log_lik="y", **options)
        np.testing.assert_allclose(result.se, expected, rtol=1e-9)
        assert result.influence["unit"].values[1] == "p1"
    reordered = draws.isel(k=[1, 0]).stack(sample=("chain", "draw"))
    np.testing.assert_allclose(
        columns(reordered, model=model, combine="stack"),
        columns(stored, log_lik=["y", "count"], combine="stack"),
    )


def test_a_model_that_is_not_the_fitted_one_is_refused(sampled):
    import pymc as pm

    model, fit, _ = sampled
    with pytest.raises(bij.InputError, match="no draws of sigma"):
        bij.ij(xr.Dataset({"beta": fit["posterior"]["beta"]}), model=model, log_lik="y")
    with pytest.raises(bij.InputError, match="must be a PyMC model"):
        bij.ij(fit, model="model")
    fitted = model["x"].get_value()
    pm.set_data({"x": fitted + 1}, model=model)
    with pytest.raises(bij.InputError, match="data differ from those saved in the fit: x"):
        bij.ij(fit, model=model, log_lik="y")
    pm.set_data({"x": fitted}, model=model)
