import shlex

import numpy as np
import pytest
import xarray as xr
from exact_fits import fit_regression, flags_of, quiet_ij, regression
from group_fits import found, intercepts, seen

import bayes_ij as bij
from bayes_ij.posterior.groups.by_draws import pooled_vectors


@pytest.fixture(scope="module")
def fit():
    return intercepts()


@pytest.mark.parametrize(("n_groups", "size"), [(8, 3), (30, 4), (30, 200), (400, 2)])
def test_effects_are_known_by_their_draws_alone(n_groups, size):
    fit = intercepts(0, n_groups, size, draws=400)
    groups = seen({"p": fit.tau, "q": fit.alpha, "r": fit.mu}, log_lik=fit.log_lik)
    assert groups.own_effects == ("q",)
    assert 'cluster_log_prior="normal_lpdf(q | r, p)"' in groups.advice


def test_other_ways_to_write_the_same_model(fit):
    z = (fit.alpha - fit.mu[..., None]) / fit.tau[..., None]
    forms = {
        "normal_lpdf(z | 0, 1)": {"z": z, "s": fit.tau},
        "normal_lpdf(a | m, sqrt(v))": {"a": fit.alpha, "m": fit.mu, "v": fit.tau**2},
        "normal_lpdf(a | m, 1 / sqrt(p))": {"a": fit.alpha, "m": fit.mu, "p": fit.tau**-2},
        "normal_lpdf(alpha | mu, tau)": fit.posterior | {"z": z},
    }
    for density, posterior in forms.items():
        options = dict(seen(posterior, log_lik=fit.log_lik).options)
        assert options["--cluster-log-prior"] == density


def test_coefficients_fixed_effects_and_predictions_are_no_group_effects():
    rng = np.random.default_rng(0)
    group = np.arange(300) % 30
    for X in (rng.normal(size=(300, 8)), np.eye(30)[group], np.eye(150)[np.arange(300) // 2]):
        y = X @ rng.normal(size=X.shape[1]) + rng.normal(size=300)
        fit = fit_regression(rng, X, y, draws=200)
        assert seen(fit.posterior, log_lik=fit.log_lik) is None
    fit = regression(n=40, draws=200)
    mean = fit.beta @ fit.X.T
    more = {"m": mean, "w": rng.normal(mean, fit.sigma[..., None])}
    assert seen(fit.posterior | more, log_lik=fit.log_lik) is None


def test_the_advice_for_a_hand_written_model_runs_as_it_stands(fit, tmp_path, cli):
    dims = ("chain", "draw")
    posterior = {"mu": (dims, fit.mu), "tau": (dims, fit.tau), "alpha": ((*dims, "j"), fit.alpha)}
    groups = {
        "posterior": xr.Dataset(posterior),
        "log_likelihood": xr.Dataset({"y": ((*dims, "row"), fit.log_lik)}),
        "constant_data": xr.Dataset({"county": ("row", fit.group + 1)}),
    }
    path = tmp_path / "fit.nc"
    xr.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf")
    options = seen(path).advice.partition("for the command ")[2].removesuffix(".")
    run = cli("summarize", path, *shlex.split(options), "--format", "csv")
    by_hand = quiet_ij(path, cluster="county", cluster_log_prior=fit.log_prior)
    assert f"{by_hand.se['mu']:.6f}"[:-1] in run.out
    with pytest.raises(bij.InputError, match=r"only in a fit from.*normal_lpdf\(alpha"):
        found(path, "county")


def test_the_flag_is_on_the_shared_quantities_until_new_groups_are_asked_for(fit):
    flags = quiet_ij(fit.posterior, log_lik=fit.log_lik).summary()["flags"]
    assert list(flags.index[flags.str.contains("multilevel")]) == ["mu", "tau"]
    new = {"cluster": fit.group, "cluster_log_prior": fit.log_prior}
    assert "multilevel" not in flags_of(quiet_ij(fit.posterior, log_lik=fit.log_lik, **new))


def test_conditional_does_not_blame_a_mean_fitted_in_many_small_groups():
    fit = intercepts(n_groups=400, size=2)
    result = quiet_ij(fit.posterior | {"m": fit.alpha[..., fit.group]}, "mu", log_lik=fit.log_lik)
    assert "conditional" not in flags_of(result)


def test_a_parameter_that_merely_lies_near_the_effects_is_not_offered_as_their_mean():
    rng = np.random.default_rng(0)
    effects = rng.normal(0.76, 0.3, 85) + rng.normal(0, 0.25, (2, 400, 85))
    tau = effects.std(axis=2, ddof=1) * np.sqrt(84 / rng.chisquare(84, (2, 400)))
    mean = effects.mean(axis=2)
    sigma = rng.normal(mean.mean(), 0.02, (2, 400))

    def offered(**scalars):
        arrays = {"a": (("chain", "draw", "a_dim_0"), effects)}
        arrays |= {name: (("chain", "draw"), values) for name, values in scalars.items()}
        return pooled_vectors(xr.Dataset(arrays))[0].density

    assert offered(sigma_a=tau, sigma_y=sigma) == ""
    mu = rng.normal(mean, tau / np.sqrt(85))
    assert offered(sigma_a=tau, sigma_y=sigma, mu_a=mu) == "normal_lpdf(a | mu_a, sigma_a)"
