import numpy as np
from numpy.testing import assert_allclose
from quick_study import run_quick
from scipy import stats

import bayes_ij as bij
from bayes_ij.studies import remainder


def test_quick(cli, tmp_path):
    results, _ = run_quick(cli, "remainder", tmp_path)
    assert results.groupby(["regime", "n_clusters"]).estimator.nunique().tolist() == [4] * 4
    assert results.coverage.mean() > 0.7


def test_the_batched_estimators_equal_those_of_a_plain_aipw():
    rng = np.random.default_rng(0)
    trial = remainder.simulate_trial(15, 3, rng)
    z = np.column_stack([np.ones(15), trial.covariates])
    a, y = trial.treated, trial.outcomes.mean(axis=1)

    def ridge(X, target, weights, penalty):
        return np.linalg.solve(X.T * weights @ X + np.diag(penalty), X.T * weights @ target)

    def aipw_terms(weights):
        terms = []
        for g in range(15):
            training = weights * (np.arange(15) % 5 != g % 5)
            *slopes, effect = ridge(np.column_stack([z, a]), y, training, [0.01, 1, 1, 1, 0.01])
            chance = np.clip(z[g] @ ridge(z, a, training, [0.01, 1, 1, 1]), 0.1, 0.9)
            control = z[g] @ slopes
            with_treatment = control + effect + a[g] * (y[g] - control - effect) / chance
            terms.append(with_treatment - control - (1 - a[g]) * (y[g] - control) / (1 - chance))
        return terms

    def fit(weights, seed):
        return [np.average(aipw_terms(weights), weights=weights)]

    expected = bij.jackknife(fit, 15).summary().iloc[0]
    linear, row = remainder.intervals(trial, 20, rng)[:2]
    assert_allclose(row["error"] + remainder.EFFECT, expected["mean"])
    assert_allclose(row["width"], expected.ci_upper - expected.ci_lower)
    # With the regressions taken as known, the estimate is a plain mean of the terms.
    se = stats.sem(aipw_terms(np.ones(15)))
    assert_allclose(linear["width"], 2 * stats.t.ppf(0.975, 14) * se)
    assert_allclose(row["variance_ratio"], (expected.jackknife_se / se) ** 2)
