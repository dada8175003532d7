import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_ij as bij
from bayes_ij.classical import fdp


def data(n, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"const": 1.0, "x": rng.uniform(-2, 2, n)})
    return X, X.x + rng.normal(size=n) * (0.5 + np.abs(X.x))


def beta(*arguments, **options):
    return bij.fdp_regression(*arguments, **options).posterior["beta"].to_numpy()[0]


@pytest.mark.parametrize("size", [1, 4])
def test_500_units_give_hc0_and_liang_zeger(size):
    X, y = data(500 * size)
    groups = np.arange(len(y)) % 500
    y = y + 2 * np.random.default_rng(1).normal(size=500)[groups]
    settings = {"groups": groups, "use_correction": False}
    fit = sm.OLS(y, X).fit(cov_type="cluster", cov_kwds=settings)
    draws = beta(X, y, groups if size > 1 else None, alpha=1, prior=[0, 0])
    # Four Monte Carlo errors of a standard deviation from 4,000 draws.
    assert_allclose(draws.std(axis=0), fit.bse, rtol=4 / np.sqrt(8000))
    assert (np.abs(draws.mean(axis=0) - fit.params) < 0.1 * fit.bse).all()


def test_ten_units_are_pulled_toward_the_prior():
    X, y = data(10)
    slopes = [beta(X, y, alpha=alpha, prior=[0, 9])[:, 1].mean() for alpha in (1, 10, 100)]
    assert beta(X, y)[:, 1].mean() + 0.3 < slopes[0] < slopes[1] < slopes[2] < 9
    assert slopes[2] > 8


@pytest.mark.parametrize(("alpha", "n_atoms"), [(0, None), (6, 2), (6, 5), (0.5, 10**9)])
def test_a_share_has_its_exact_beta_posterior(alpha, n_atoms):
    # Two distinct rows, seen 3 and 5 times; every unseen atom is a 1.
    y = np.repeat([1.0, 0.0], [3, 5])
    prior = (lambda rng, n: (np.ones((n, 1)), np.ones(n))) if alpha else None
    draws = beta(np.ones(8), y, alpha=alpha, prior=prior, n_atoms=n_atoms)[:, 0]
    each = alpha / (n_atoms or 1)
    assert stats.kstest(draws, stats.beta(3 + alpha - each, 5 + each).cdf).pvalue > 1e-3


def test_repeated_clusters_are_counted_and_share_a_weight_across_tiles(monkeypatch):
    monkeypatch.setattr(fdp, "_WORKING_VALUES", 1500)
    # Clusters of 4 rows with the mean 1 (twice, in two orders) and 0 (once); unseen ones have 0.
    y = [0, 2, 3, -1, 2, 0, -1, 3, 5, -5, 0, 0]

    def prior(rng, n):
        return np.ones((4 * n, 1)), np.repeat([1, -1, 2, -2], n), np.tile(np.arange(n), 4)

    tree = bij.fdp_regression(np.ones(12), y, np.repeat(list("abc"), 4), 3, prior, n_atoms=3)
    assert tree.posterior.attrs["n_distinct_units"] == 2
    assert stats.kstest(np.ravel(tree.posterior["beta"]), stats.beta(3, 3).cdf).pvalue > 1e-3


def test_against_equation_30_written_out():
    X, y = (part.to_numpy() for part in data(8))

    def prior(rng, n):
        x = rng.normal(size=n)
        return np.column_stack([np.ones(n), x]), 3 * x + rng.normal(size=n)

    rng, expected = np.random.default_rng(5), []
    for _ in range(2000):
        new_X, new_y = prior(rng, 32)
        all_X, all_y = np.vstack([X, new_X]), np.r_[y, new_y]
        weights = rng.gamma(4 / 40 + (np.arange(40) < 8))
        expected.append(np.linalg.solve(all_X.T * weights @ all_X, all_X.T * weights @ all_y))
    draws = beta(X, y, alpha=4, prior=prior, n_atoms=40)
    assert (stats.ks_2samp(draws, np.array(expected)).pvalue > 1e-3).all()


def test_draws_depend_on_the_seed_alone(monkeypatch):
    X, y = data(30)
    options = {"alpha": 2, "draws": 1100}
    monkeypatch.setenv("BAYES_IJ_THREADS", "1")
    first = beta(X, y, prior=[0, 1], **options)
    monkeypatch.setenv("BAYES_IJ_THREADS", "3")
    assert_allclose(beta(X, y, prior={"x": 1, "const": 0}, **options), first, atol=1e-12)
    assert len(np.unique(first[:, 0])) == 1100
    assert not np.allclose(beta(X, y, prior=[0, 1], seed=1, **options), first)


def test_badly_scaled_predictors():
    X, y = data(50)
    plain = beta(X, y, draws=20)
    assert_allclose(beta(X * [1e-6, 1e9] + [0, 1e15], y, draws=20)[:, 1] * 1e9, plain[:, 1], 1e-6)


def test_memory_does_not_grow_with_rows_times_draws(monkeypatch):
    monkeypatch.setenv("BAYES_IJ_THREADS", "1")
    X, y = data(30_000)
    tracemalloc.start()
    beta(X, y, draws=500)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30_000 * 500 * 8 / 2


@pytest.mark.filterwarnings("ignore")
def test_arviz_reads_the_result():
    import arviz as az

    tree = bij.fdp_regression(*data(40), draws=200)
    readable = az.from_datatree(tree) if az.__version__.startswith("0.") else tree
    table = az.summary(readable, kind="stats", round_to="none")
    assert_array_equal(table.index, ["beta[const]", "beta[x]"])
    assert_allclose(table["mean"], tree.posterior["beta"].mean(["chain", "draw"]))


def test_bad_input():
    X, y = data(20)
    for changes, message in [
        ({"X": X.assign(z=X.x**2, twice=2e6 * X.x)}, "collinear.*: x, twice\\."),
        ({"X": X.assign(empty=0)}, ": empty\\."),
        ({"X": X.assign(text="a")}, "real numbers"),
        ({"y": y.where(y.index != 3)}, "infinite at 3"),
        ({"y": y[::-1]}, "another order"),
        ({"y": y[:5]}, "shape"),
        ({"X": X[:2], "y": y[:2]}, "exactly"),
        ({"cluster": np.zeros(20)}, "one unit"),
        ({"alpha": -1}, "alpha"),
        ({"alpha": 1}, "no prior"),
        ({"alpha": 1, "prior": [1]}, "each of the 2"),
        ({"alpha": 1, "prior": {"const": 0, "z": 1}}, "prior names"),
        ({"alpha": 1, "prior": lambda rng, n: (np.ones((1, 2)), np.ones(1))}, "must return"),
        ({"n_atoms": 19}, "20 distinct"),
        ({"draws": 0}, "draws"),
    ]:
        with pytest.raises(bij.InputError, match=message):
            bij.fdp_regression(**{"X": X, "y": y, **changes})
    with pytest.warns(bij.IJWarning, match="no effect"):
        bij.fdp_regression(X, y, prior=[0, 1], draws=5)
