"""Templates against quadrature, statsmodels and the published figures."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from exact_fits import assert_within_mcse
from template_checks import Z, mean_mcse

import bayes_ij as bij
from bayes_ij.models import template

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")

STAN = {"backend": "stanli", "warmup": 500, "seed": 1}


def poisson_re_by_quadrature(data):
    """Given gamma each lambda is Gamma, so the mean, sd and IJ error are integrals over gamma."""
    group = pd.factorize(data.group)[0]
    shape, size = 25 + np.bincount(group, data.y), np.bincount(group)
    gamma = np.linspace(0.5, 2.5, 4001)[:, None]
    rate = 2.5 + size * np.exp(gamma)
    log_density = data.y.sum() * gamma[:, 0] - np.log(rate) @ shape
    density = np.exp(log_density - log_density.max())
    density /= density.sum()
    centred = gamma[:, 0] - density @ gamma[:, 0]
    # E[log_lik | gamma], without the terms that do not depend on gamma.
    log_lik = (
        data.y.values * (gamma - np.log(rate))[:, group] - (np.exp(gamma) * shape / rate)[:, group]
    )
    influence = (density * centred) @ log_lik
    ij_se = np.sqrt(len(data) * influence.var(ddof=1))
    return density @ gamma[:, 0], np.sqrt(density @ centred**2), ij_se


@pytest.mark.parametrize(("n_units", "n_groups"), [(100, 100), (200, 20)])
def test_poisson_re_matches_quadrature(n_units, n_groups):
    model = template("poisson_re")
    data = model.simulate(n_units, n_groups=n_groups, seed=1)
    mean, sd, ij_se = poisson_re_by_quadrature(data)
    result = bij.ij(model.fit(data, draws=4000, **STAN), quantities=model.quantities)
    row = result.summary().loc["gamma"]
    assert row["mean"] == pytest.approx(mean, abs=Z * mean_mcse(row))
    assert_within_mcse(result, sd**2, "posterior")
    assert row["ij_se_debiased"] == pytest.approx(ij_se, abs=Z * row["ij_se_mcse"])


def test_a_regression_has_the_estimates_and_sandwich_errors_of_least_squares():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"x": rng.uniform(1e3, 2e3, 400), "site": rng.choice(list("abc"), 400)})
    data["y"] = 1e6 + 50 * data.x + 1e4 * (data.site == "b") + rng.normal(0, data.x**2 / 100)
    model = template("glmm", formula="y ~ site + x")
    ours = bij.summary(model.fit(data, **STAN), var_names="beta")
    theirs = smf.ols("y ~ site + x", data).fit(cov_type="HC0")
    assert list(ours.index) == ["beta[Intercept]", "beta[siteb]", "beta[sitec]", "beta[x]"]
    assert (abs(ours["mean"] - theirs.params.values) < Z * mean_mcse(ours)).all()
    assert (abs(ours["ij_se"] - theirs.bse.values) < Z * ours["ij_se_mcse"]).all()


def test_a_sharp_quantile_posterior_centres_on_the_classical_estimate():
    model = template("quantile", tau=0.8, sigma=0.01)
    data = model.simulate(seed=3)
    ours = bij.summary(model.fit(data, **STAN), var_names="beta")
    theirs = smf.quantreg("y ~ x", data).fit(q=0.8)
    # The estimate is the posterior's mode, which lies within sqrt(3) sd of a unimodal mean.
    assert (abs(ours["mean"] - theirs.params.values) < 3**0.5 * ours["sd"]).all()
    assert (ours["sd"] < theirs.bse.values / 2).all()


def test_the_bats_have_the_published_means(shared):
    model = template("cjs")
    trace = model.fit(shared("data/bats/leisleri.txt"), **STAN)
    ours = bij.summary(trace, quantities=model.quantities)
    assert trace["log_likelihood"].sizes["animal"] == 181
    published = pd.Series({"p_mean": 0.747, "phi_mean": 0.741, "log_sigma": -0.495})
    # Theirs are rounded, and also from 4,000 draws by Stan, so we take their error to be as ours.
    tolerance = Z * np.sqrt(2) * mean_mcse(ours) + 0.0005
    assert (abs(ours["mean"] - published) < tolerance).all()


def test_the_bats_log_lik_sums_to_that_of_their_m_array(shared):
    counts = json.loads(shared("data/bats/cjs_mnl_ran.data.json").read_text())["marr"]
    trace = template("cjs").fit(shared("data/bats/leisleri.txt"), chains=1, draws=2, **STAN)
    phi, p = trace["posterior"]["phi"].values[0, 0], trace["posterior"]["p_mean"].values[0, 0]
    cells = np.zeros((18, 19))
    for t in range(18):
        cells[t, t:18] = np.cumprod(phi[t:]) * (1 - p) ** np.arange(18 - t) * p
        cells[t, 18] = 1 - cells[t].sum()
    expected = np.sum(np.array(counts)[cells > 0] * np.log(cells[cells > 0]))
    assert trace["log_likelihood"]["log_lik"].values[0, 0].sum() == pytest.approx(expected)


def test_pilots_has_the_published_covariances(shared):
    published = pd.read_csv(shared("reference/arm_published.csv")).query("model == 'ch13-pilots'")
    quantities = {"(Intercept)": "mu", "log_sigma": "log(sigma_y)"} | {
        f"log_Sigma[{name}_id:(Intercept),(Intercept)]": f"2 * log(sigma_{name})"
        for name in ("group", "scenario")
    }
    trace = template("pilots").fit(shared("data/arm/Ch.13/pilots.data.json"), **STAN)
    result = bij.ij(trace, quantities=quantities)
    assert len(published) == 10
    for method in ("ij", "posterior"):
        ours, our_error = 40 * result.cov(method), 40 * result.cov_mcse(method)
        for _, row in published.iterrows():
            cell = row["row"], row["column"]
            error = np.hypot(our_error.loc[cell], row[f"{method}_mcse"])
            assert abs(ours.loc[cell] - row[method]) < Z * error, (method, cell)


def test_glmm_reads_every_textbook_formula_with_the_published_names(shared):
    published = pd.read_csv(shared("reference/arm_published.csv"))
    models = pd.read_csv(shared("reference/arm_models.csv"))
    assert len(models) == 56
    for row in models.itertuples():
        data = json.loads(shared(f"data/{row.data}").read_text())
        if "wells" in row.model:
            data = pd.DataFrame({name: v for name, v in data.items() if isinstance(v, list)})
            data["dist100"] = data.dist / 100
            data["educ4"] = data.get("educ", 0) / 4
            data["log_arsenic"] = np.log(data.get("arsenic", 1))
            data = data.join((data - data.mean()).add_prefix("c_"))
        prepared, _ = template("glmm", formula=row.formula, family=row.family)._inputs(data, None)
        ours = {name.replace(" ", "") for name in prepared.coords["coefficient"]} - {"Intercept"}
        theirs = set(published.row[published.model == row.model].str.replace(" ", ""))
        fixed = {name for name in theirs if not name.startswith(("(Int", "log_sigma", "log_Sigma"))}
        assert not theirs or ours == fixed, row.model
