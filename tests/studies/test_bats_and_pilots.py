import re

import numpy as np
import pandas as pd
from quick_study import run_quick

from bayes_ij.models import template
from bayes_ij.studies.harness import fits
from bayes_ij.studies.harness.display import draw
from bayes_ij.studies.harness.study import Study


def test_bats_have_the_papers_means(cli, tmp_path, shared):
    results, report = run_quick(cli, "bats", tmp_path, data=shared("data"))
    variances = results[results["row"] == results["column"]].set_index("row")
    for name, paper in {"p_mean": 0.747, "phi_mean": 0.741, "log_sigma": -0.495}.items():
        mean, ess = re.search(rf"\| {name} \| (\S+) ± \S+ \| (\d+) \|", report).groups()
        # Our two fits together, and the paper's, have at least twice the ESS of one.
        error = np.sqrt(variances.loc[name, "posterior"] / int(ess))
        assert abs(float(mean) - paper) < 4 * error
    assert len(results) == 6
    assert "of the bootstrap.**" in report


def test_pilots_have_the_authors_variances(cli, tmp_path, shared):
    results, _ = run_quick(cli, "pilots", tmp_path, data=shared("data"))
    ours = results.set_index(["row", "column"])
    theirs = pd.read_csv(shared("reference/arm_published.csv"), index_col=[0, 1, 2])
    for own, name in {"mu": "(Intercept)", "log_sigma_y": "log_sigma"}.items():
        found, published = ours.loc[own, own], theirs.loc["ch13-pilots", name, name] / 40
        for estimator in ("posterior", "ij"):
            error = np.hypot(found[f"{estimator}_mcse"], published[f"{estimator}_mcse"])
            assert abs(found[estimator] - published[estimator]) < 4 * error


def test_side_by_side_on_a_normal_mean(tmp_path):
    y = np.random.default_rng(0).exponential(size=300)
    study = Study("trial", "quick", 0, tmp_path)
    problem = fits.Problem(template("glmm", formula="y ~ 1"), {"y": y}, fits.Chains(2, 500, 200))
    results = fits.side_by_side(study, problem.template, problem.data, "").results
    errors = fits.standard_errors(fits.variances(results), fits.ESTIMATORS)
    mean = errors.loc["beta[Intercept]"]
    assert abs(mean["debiased"] - y.std() / np.sqrt(300)) < 4 * mean["debiased_mcse"]

    assert len(draw(fits.panels(errors, fits.ESTIMATORS, "Error"), "blank", 2).axes) == 2
    refits = problem.bootstrap(study, "bootstrap", 8).estimates
    np.testing.assert_allclose(results["bootstrap"].iloc[[0, 2]], refits.var())
    assert (np.sign(results["z_ij"]) == np.sign(results["ij"] - results["bootstrap"])).all()
