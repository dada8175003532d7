"""Each example runs, and shows what its docstring says."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from template_checks import Z

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run_example(name):
        variables = runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        assert capsys.readouterr().out.strip()
        return variables

    return run_example


def assert_errors(rows, expected):
    assert (Z * rows["ij_se_mcse"] < expected / 2).all(), "too noisy to test anything"
    np.testing.assert_array_less(abs(rows["ij_se_debiased"] - expected), Z * rows["ij_se_mcse"])


def errors_of_sums(scores, unit):
    """From each observation's (observation, quantity) share in the estimates."""
    sums = pd.DataFrame(scores).groupby(np.asarray(unit)).sum()
    return np.sqrt(len(sums) * sums.var().to_numpy())


def test_pymc_fit_finds_the_overdispersion(run):
    import pytensor

    # The example's few helper functions are not worth a C compiler's time.
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        found = run("pymc_fit.py")
    summary = found["result"].summary()
    model = sm.GLM(found["counts"], sm.add_constant(found["x"]), sm.families.Poisson())
    assert_errors(summary, model.fit(cov_type="HC0").bse)
    assert (summary["ij_se"] - summary["sd"] > Z * summary["ij_se_mcse"]).all()


def test_stan_fit_shows_that_new_groups_move_the_intercept(run):
    found = run("stan_fit.py")
    data, posterior = found["data"], found["trace"]["posterior"]
    # Given the two variances, the posterior mean is generalised least squares.
    within, between = (float((posterior[name] ** 2).mean()) for name in ("sigma", "group_sd"))
    X, group = sm.add_constant(data.x.to_numpy()), data.group.to_numpy()
    precision = np.linalg.inv(within * np.eye(len(X)) + between * np.equal.outer(group, group))
    weights = precision @ X @ np.linalg.inv(X.T @ precision @ X)
    marginal = data.y.to_numpy() - X @ (data.y.to_numpy() @ weights)
    conditional = within * precision @ marginal
    same = errors_of_sums(weights * conditional[:, None], data.index)
    new = errors_of_sums(weights * marginal[:, None], group)
    names = ["beta[Intercept]", "beta[x]"]
    assert_errors(found["same_groups"].summary().loc[names], same)
    assert_errors(found["new_groups"].summary().loc[names], new)
    assert new[0] > 2 * same[0]


def test_clustered_quantile_errors_grow_with_the_schools(run):
    found = run("clustered_quantile.py")
    posterior, X = found["trace"]["posterior"], sm.add_constant(found["funding"])
    beta, sigma = posterior["beta"].values.reshape(-1, 2), posterior["sigma"].values.reshape(-1, 1)
    # For a normal posterior, Cov(beta, l) = Cov(beta) E[dl / dbeta], by Stein's lemma.
    slopes = ((0.75 - (found["score"] < beta @ X.T)) / sigma).mean(axis=0)
    scores = X * slopes[:, None] @ np.cov(beta.T)
    by_pupil, by_school = found["by_pupil"].summary(), found["by_school"].summary()
    assert_errors(by_pupil, errors_of_sums(scores, np.arange(len(X))))
    assert_errors(by_school, errors_of_sums(scores, found["school"]))
    noise = np.hypot(by_school["ij_se_mcse"], by_pupil["ij_se_mcse"])
    assert (found["errors"]["by school"] - found["errors"]["by pupil"] > Z * noise).all()


def test_bootstrap_check_agrees_with_the_ij(run):
    found = run("bootstrap_check.py")
    rows, refits = found["result"].summary().loc[["p_mean", "phi_mean"]], found["refits"]
    # A standard error from B refits is off by 1 / sqrt(2 (B - 1)) of itself.
    noise = np.hypot(rows["ij_se_mcse"] / rows["ij_se"], (2 * (len(refits.estimates) - 1)) ** -0.5)
    assert (abs(np.log(refits.se[rows.index] / rows["ij_se"])) < Z * noise).all()
