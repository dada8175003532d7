"""Skipping the quiet units' second moments moves no error by over 0.1%."""

import numpy as np
import pytest
from exact_fits import fit_regression

from bayes_ij.core import reduction

N = 8000


def large_fit(sigma=1.0):
    """A mean, a rare level of 5, and one of 150 whose leverage is near the screen's bound."""
    rng = np.random.default_rng(0)
    level = rng.permutation(N)
    X = np.column_stack([np.ones(N), level < 5, level >= N - 150]).astype(float)
    return fit_regression(rng, X, rng.normal(size=N), draws=500, sigma=sigma)


def both_ways(monkeypatch, fit, **options):
    calls, screen = [], reduction.screen
    monkeypatch.setattr(reduction, "screen", lambda tile: calls.append(screen(tile)) or calls[-1])
    screened = fit.ij(var_names="beta", **options)
    if "jackknife" in options:
        # With nothing kept, this second pass is refused unless it finds the same shifts.
        screened.cov_mcse("jackknife")
    assert all(loud is not None and len(loud.columns) < 100 for loud in calls) and calls
    monkeypatch.setattr(reduction, "SCREEN_FROM_UNITS", N + 1)
    return screened, fit.ij(var_names="beta", **options)


@pytest.mark.parametrize("keep", [True, False])
def test_the_screen_moves_no_error(monkeypatch, keep):
    monkeypatch.setattr(reduction, "KEEP_BYTES", 2**30 * keep)
    screened, whole = both_ways(monkeypatch, large_fit(), jackknife=True)
    ours, theirs = screened.summary(), whole.summary()
    np.testing.assert_allclose(
        ours[["ij_se", "ij_se_debiased"]], theirs[["ij_se", "ij_se_debiased"]]
    )
    errors = ["robust_se", "jackknife_se"]
    np.testing.assert_allclose(ours[errors], theirs[errors], rtol=1e-3)
    assert ours["leverage"].iloc[1] > 0.15
    assert np.isnan(screened.most_influential("beta[0]", N, "jackknife")["pareto_k"]).mean() > 0.9


def test_the_screen_with_strata(monkeypatch):
    screened, whole = both_ways(monkeypatch, large_fit(), strata=np.arange(N) % 3)
    np.testing.assert_allclose(screened.summary().robust_se, whole.summary().robust_se, rtol=1e-3)


def test_probes_notice_leverage_that_a_scale_far_too_large_hides(monkeypatch):
    """Each of 64 levels has the leverage 1 / 125, but Var(l_n) is a hundredth of that."""
    rng = np.random.default_rng(0)
    X = np.eye(64)[rng.permutation(N) % 64]
    fit = fit_regression(rng, X, 0.1 * rng.normal(size=N), draws=200, sigma=1.0)
    screened, whole = both_ways(monkeypatch, fit)
    np.testing.assert_allclose(screened.summary().robust_se, whole.summary().robust_se, rtol=1e-3)
