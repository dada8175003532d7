"""A log-likelihood that did not give the draws is named, and one that did is left alone."""

import warnings

import numpy as np
import pytest
import xarray as xr
from exact_fits import fit_regression, quiet_ij, random_intercepts, regression
from scipy.special import log_expit, softmax

DRAWS = ("chain", "draw")
RNG = np.random.default_rng(0)
N = 300
X, OTHER, NOISE = RNG.normal(size=(3, N))
Z = 0.5 * X + RNG.normal(size=N)
DESIGN = np.column_stack([np.ones(N), X, Z])
Y = DESIGN @ [1, 0.5, 0.5] + 1.5 * NOISE
TABLE = {"x": X, "z": Z, "other": OTHER, "y": Y, "shuffled": RNG.permutation(Y)}
LINE = "normal_lpdf(y | a + b * x + c * z, sigma)"


def said(result):
    texts = [text for text in result.warnings if text.startswith("mismatch")]
    assert (result.summary()["flags"].str.startswith("mismatch") == bool(texts)).all()
    return "".join(texts)


def tree(posterior, lp=None, **groups):
    def dataset(values):
        return xr.Dataset(
            {k: ((*DRAWS, f"{k}_dim_0", "column")[: v.ndim], v) for k, v in values.items()}
        )

    groups |= {"posterior": posterior} | ({} if lp is None else {"sample_stats": {"lp": lp}})
    return xr.DataTree.from_dict({name: dataset(values) for name, values in groups.items()})


def linear(y=Y, with_lp=False, **more):
    fit = fit_regression(np.random.default_rng(1), DESIGN, y, draws=500)
    posterior = dict(zip("abc", np.moveaxis(fit.beta, -1, 0), strict=True), sigma=fit.sigma)
    return tree(posterior | more, fit.log_lik.sum(axis=-1) if with_lp else None)


@pytest.mark.parametrize(
    ("order", "pairs"), [([0, 1, 3, 2], "2 with 3, 3 with 2"), ([1, 0], "0 with 1, 1 with 0")]
)
def test_swapped_chains_are_named(order, pairs):
    fit = regression(chains=len(order), draws=300)
    assert not said(fit.ij())
    assert pairs in said(fit.ij(log_lik=fit.log_lik[order], var_names="sigma"))


def test_swapped_chains_show_among_many_effects():
    fit = random_intercepts(draws=500)
    assert "chains" in said(fit.ij(log_lik=fit.log_lik[::-1], cluster=None))


def test_draws_in_another_order():
    fit = regression(draws=500, autocorrelation=0.7)
    assert "another order" in said(fit.ij(log_lik=fit.log_lik[:, ::-1]))
    assert "out of step" in said(fit.ij(log_lik=np.roll(fit.log_lik, 1, axis=1)))
    fit.log_lik[2] = fit.log_lik[2, ::-1].copy()
    assert "25% of the draws" in said(fit.ij())


def test_chains_that_were_joined_in_another_order():
    fit = regression()
    flat = {"beta": fit.beta.reshape(-1, 3), "sigma": fit.sigma.ravel()}
    result = quiet_ij(flat, log_lik=fit.log_lik[[0, 1, 3, 2]].reshape(-1, 200))
    assert "50% of the draws" in said(result)


@pytest.mark.parametrize("cluster", [None, np.arange(N) // 5])
@pytest.mark.parametrize("counts", [(1, 2), (1, 2, 3), (10, 60), (2,)])
def test_weights_that_are_counted_twice(counts, cluster):
    rng = np.random.default_rng(2)
    weights = rng.choice(counts, N)
    fit = fit_regression(rng, DESIGN, Y, draws=500, weights=weights)
    weighted = fit.log_lik * weights
    assert "twice" in said(fit.ij(log_lik=weighted, freq_weights=weights, cluster=cluster))
    assert not said(fit.ij(freq_weights=weights, cluster=cluster))
    # As survey weights.
    assert not said(fit.ij(log_lik=weighted, cluster=cluster))


def test_weights_that_are_counted_twice_among_many_effects():
    rng = np.random.default_rng(3)
    group, weights = np.arange(N) // 3, rng.integers(1, 4, N)
    precision = np.bincount(group, weights) + 4
    effect = np.bincount(group, weights * NOISE) / precision
    effect = effect + rng.normal(size=(2, 300, 100)) / np.sqrt(precision)
    log_lik = -0.5 * (NOISE - effect[..., group]) ** 2
    options = {"freq_weights": weights, "cluster": group // 2}
    assert "twice" in said(quiet_ij({"effect": effect}, log_lik=log_lik * weights, **options))
    assert not said(quiet_ij({"effect": effect}, log_lik=log_lik, **options))


def test_a_stored_log_likelihood_of_other_data():
    fit = regression()
    other = -0.5 * ((fit.y[::-1] - fit.beta @ fit.X.T) / fit.sigma[..., None]) ** 2
    assert "data that were fitted" in said(fit.ij(log_lik=other - np.log(fit.sigma)[..., None]))


@pytest.mark.parametrize("with_lp", [False, True])
@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("c * z", "c * other", "pulls"),
        (" + c * z", "", "does not use c"),
        ("sigma", "sigma^2", "pulls"),
        ("sigma", "sqrt(sigma)", "times as much information"),
        ("(y", "(shuffled", "the data and their order"),
        ("normal_lpdf(y |", "student_t_lpdf(y | 3,", "pulls"),
    ],
)
def test_wrong_lines(old, new, words, with_lp):
    fit = linear(with_lp=with_lp)
    assert not said(quiet_ij(fit, "b", log_lik=LINE, table=TABLE))
    assert words in said(quiet_ij(fit, "b", log_lik=LINE.replace(old, new), table=TABLE))


def test_a_stored_lp_shows_a_wrong_predictor_that_has_no_effect():
    y = Y - Z * np.linalg.lstsq(DESIGN, Y)[0][2]
    line, table = LINE.replace("c * z", "c * z / 2"), TABLE | {"y": y}
    assert "stored log density" in said(quiet_ij(linear(y, True), log_lik=line, table=table))


def test_a_line_with_a_predictor_in_other_units():
    y = Y - Z * np.linalg.lstsq(DESIGN, Y)[0][2]
    line = LINE.replace("c * z", "c * z / 100")
    assert "hardly depends on c" in said(quiet_ij(linear(y), log_lik=line, table=TABLE | {"y": y}))


def test_a_line_with_half_of_the_information():
    assert "holds only about" in said(quiet_ij(linear(), log_lik=f"0.5 * {LINE}", table=TABLE))


def test_a_doubled_log_likelihood_among_many_effects():
    group = np.arange(N) // 2
    noise = np.random.default_rng(3).normal(size=(2, 300, N // 2))
    effect = np.bincount(group, NOISE) / 2.1 + noise / np.sqrt(2.1)
    log_lik = -0.5 * (NOISE - effect[..., group]) ** 2
    fit = tree({"effect": effect}, log_lik.sum(axis=-1) - 0.05 * (effect**2).sum(axis=-1))
    assert not said(quiet_ij(fit, "effect[0]", log_lik=log_lik))
    assert "varies" in said(quiet_ij(fit, "effect[0]", log_lik=2 * log_lik))


def test_a_stored_lp_shows_a_slight_excess_about_a_vector():
    fit = regression(draws=500)
    stored = tree({"beta": fit.beta, "sigma": fit.sigma}, fit.log_lik.sum(axis=-1))
    assert not said(quiet_ij(stored, log_lik=fit.log_lik))
    assert "times as much information" in said(quiet_ij(stored, log_lik=1.5 * fit.log_lik))


def test_wrong_codes_for_the_later_of_many_groups():
    rng, group = np.random.default_rng(0), np.arange(N) % 100
    y = rng.normal(size=100)[group] + NOISE
    effect = np.bincount(group, y) / 4 + rng.normal(size=(4, 400, 100)) / 2

    def says(codes):
        line, table = "normal_lpdf(y | u[g], 1)", {"y": y, "g": codes}
        return said(quiet_ij({"u": effect}, log_lik=line, table=table))

    assert not says(group)
    assert "pulls" in says(np.where(group < 20, group, 20 + (group - 19) % 80))


def test_each_row_given_all_the_others_is_no_likelihood():
    """Equal correlation within groups of 6, as brms's cosy(), with flat priors on a grid."""
    rng = np.random.default_rng(10)
    y = rng.normal(size=(40, 1)) * 0.8 + rng.normal(size=(40, 6)) * 0.6
    grid = np.meshgrid(np.linspace(-1, 1, 60), np.linspace(0.7, 1.6, 50), np.linspace(0.3, 0.9, 50))

    def densities(mu, sigma, rho):
        z, rho = (y - mu[..., None, None]) / sigma[..., None, None], rho[..., None, None]
        solved = (z - rho / (1 + 5 * rho) * z.sum(axis=-1, keepdims=True)) / (1 - rho)
        own, log_sigma = (1 - rho / (1 + 5 * rho)) / (1 - rho), np.log(sigma)[..., None, None]
        joint = -(z * solved + np.log((1 - rho) ** 5 * (1 + 5 * rho)) / 6) / 2 - log_sigma
        return joint.sum(axis=-1), (np.log(own) - solved**2 / own) / 2 - log_sigma

    density = softmax([densities(*(each[k] for each in grid))[0].sum(-1) for k in range(50)])
    points = rng.choice(density.size, (4, 500), p=density.ravel())
    draws = [each.ravel()[points] for each in grid]
    joint, conditional = densities(*draws)
    fit = tree(dict(zip(("mu", "sigma", "rho"), draws, strict=True)), joint.sum(axis=-1))
    wrong = {"log_lik": conditional.reshape(4, 500, -1), "cluster": np.arange(240) // 6}
    assert not said(quiet_ij(fit, log_lik=joint))
    assert "given all the others" in said(quiet_ij(fit, **wrong))
    # Without lp it could be a strong prior, and the total error is safe either way.
    row = quiet_ij(fit["posterior"].to_dataset(), "mu", **wrong).summary().iloc[0]
    assert "prior" in row["flags"] and row.total_se > 0.9 * row.sd > 3 * row.robust_se


def test_a_groups_prior_that_the_draws_contradict():
    posterior, table = multilevel()
    line, table["u"] = "normal_lpdf(y | a[group] + b * x, 1)", Z[:20]

    def says(prior):
        options = {"log_lik": line, "table": table, "cluster": "group", "cluster_log_prior": prior}
        return said(quiet_ij(posterior, "mu", **options))

    assert not says("normal_lpdf(a | mu + gamma * u, tau)")
    assert "contradict" in says("normal_lpdf(a | -2, tau)")
    assert "contradict" in says("normal_lpdf(a | mu + gamma * u, 4 * tau)")


def test_a_wrong_link():
    rng = np.random.default_rng(4)
    y = (0.5 * X + NOISE > 0).astype(int)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 2, 150)] * 2), axis=-1).reshape(-1, 2)
    density = np.exp(log_expit((grid @ DESIGN[:, :2].T) * (2 * y - 1)).sum(axis=1))
    a, b = np.moveaxis(rng.choice(grid, (4, 500), p=density / density.sum()), -1, 0)

    def says(line):
        return said(quiet_ij({"a": a, "b": b}, log_lik=line, table={"y": y, "x": X}))

    assert not says("bernoulli_logit_lpmf(y | a + b * x)")
    assert "link" in says("bernoulli_lpmf(y | Phi(a + b * x))")
    assert "link" in says("bernoulli_lpmf(y | inv_logit((a + b * x) / 1.7))")


def multilevel(draws=600, n_groups=20):
    """By Gibbs: y ~ N(a[group] + b x, 1) and a ~ N(mu + gamma u, tau)."""
    rng = np.random.default_rng(5)
    group, upper = np.arange(N) % n_groups, np.column_stack([np.ones(n_groups), Z[:n_groups]])
    y = (upper @ [1, -1] + rng.normal(size=n_groups))[group] + NOISE
    inverse, b, tau, g, kept = np.linalg.inv(upper.T @ upper), 0, 1, np.zeros(2), []
    for _ in range(2 * draws + 50):
        precision = N / n_groups + tau**-2
        a = (np.bincount(group, y - b * X) + upper @ g / tau**2) / precision
        a = a + rng.normal(size=n_groups) / np.sqrt(precision)
        b = rng.normal(X @ (y - a[group]) / (X @ X), (X @ X) ** -0.5)
        g = inverse @ upper.T @ a + tau * np.linalg.cholesky(inverse) @ rng.normal(size=2)
        tau = np.linalg.norm(a - upper @ g) / np.sqrt(rng.chisquare(n_groups - 1))
        kept.append((a, b, *g, tau))
    columns = (np.array(each[50:]) for each in zip(*kept, strict=True))
    values = (each.reshape(2, draws, *each.shape[1:]) for each in columns)
    names = ("a", "b", "mu", "gamma", "tau")
    return dict(zip(names, values, strict=True)), {"y": y, "x": X, "group": group}


def test_lines_with_group_effects():
    posterior, table = multilevel()

    def says(mean, **changed):
        line = f"normal_lpdf(y | {mean}, 1)"
        return said(quiet_ij(posterior, "mu", log_lik=line, table=table | changed))

    assert not says("a[group] + b * x")
    assert "does not use b," in says("a[group]")
    assert "codes" in says("a[group] + b * x", group=(table["group"] + 1) % 20)


def test_derived_quantities_and_predictions_are_no_missing_terms():
    plain = linear()["posterior"]
    b, c, sigma = (plain[name].values for name in ("b", "c", "sigma"))
    rng = np.random.default_rng(6)
    more = {"ratio": b / (c - 0.5), "v": sigma**2, "y_new": rng.normal(b, sigma)}
    assert not said(quiet_ij(linear(**more), log_lik=LINE, table=TABLE))
    unnamed = linear(with_lp=True, q=rng.normal(b, sigma))
    assert not said(quiet_ij(unnamed, log_lik=LINE, table=TABLE))


def test_a_strong_prior_is_told_from_a_wrong_line_by_what_is_stored():
    precision = DESIGN.T @ DESIGN + np.diag([200, 0, 0])
    mean, rng = np.linalg.solve(precision, DESIGN.T @ Y), np.random.default_rng(7)
    beta = rng.multivariate_normal(mean, np.linalg.inv(precision), (4, 500))
    log_lik, prior = -0.5 * (Y - beta @ DESIGN.T) ** 2, -100 * beta[..., 0] ** 2
    posterior = dict(zip("abc", np.moveaxis(beta, -1, 0), strict=True))
    line = {"log_lik": LINE.replace("sigma", "1"), "table": TABLE}
    assert "strong prior" in said(quiet_ij(posterior, **line))
    assert not said(quiet_ij(tree(posterior, log_lik.sum(axis=-1) + prior), **line))
    assert not said(quiet_ij(tree(posterior, -log_lik.sum(axis=-1) - prior), **line))
    assert not said(quiet_ij(posterior | {"lprior": prior}, **line))
    assert not said(quiet_ij(tree(posterior, log_prior={"a": prior}), **line))


def test_one_of_several_likelihoods_may_disagree_with_the_others():
    y = NOISE + 4 * (np.arange(N) < 150)
    mu = np.random.default_rng(8).normal(y.mean(), N**-0.5, (4, 500))
    log_lik = -0.5 * (y - mu[..., None]) ** 2
    fit = tree({"mu": mu}, log_likelihood={"y": log_lik[..., :150], "y2": log_lik[..., 150:]})
    assert not said(quiet_ij(fit, log_lik="y2"))


@pytest.mark.parametrize("autocorrelation", [0, 0.9, 0.99])
@pytest.mark.parametrize(("chains", "draws", "n"), [(1, 60, 6), (2, 100, 12), (4, 300, 100)])
def test_small_and_slow_fits_are_left_alone(chains, draws, n, autocorrelation):
    options = {"chains": chains, "draws": draws, "autocorrelation": autocorrelation}
    assert not any(said(regression(seed, n, **options).ij()) for seed in range(8))


@pytest.mark.parametrize("shape", [(1, 2), (1, 50), (200, 4), (200, 60), (2, 300)])
@pytest.mark.parametrize("kind", ["wide", "matrix", "constant", "whole", "unequal", "stuck"])
def test_odd_posteriors_never_crash_a_check(shape, kind):
    rng = np.random.default_rng(9)
    mu = rng.normal(Y[:20].mean(), 20**-0.5, shape)
    if kind == "unequal":
        mu[1:, shape[1] // 3 + 1 :] = np.nan
    if kind == "stuck":
        mu[0] = mu[0, 0]
    values = {
        "wide": mu[..., None] * np.ones(130),
        "matrix": mu[..., None, None] * np.ones((11, 11)),
        "constant": np.ones(shape),
        "whole": np.round(np.nan_to_num(mu) * 10).astype(int),
    }.get(kind, mu)
    line = f"normal_lpdf(y | m{['', '[0]', '[0, 0]'][values.ndim - 2]}, 1)"
    fit, first = tree({"m": values}, lp=mu), {"m_dim_0": [0]} if values.ndim > 2 else None
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        stored = quiet_ij(fit, coords=first, log_lik=-0.5 * (Y[:20] - mu[..., None]) ** 2)
        written = quiet_ij(fit, coords=first, log_lik=line, table={"y": Y[:20]})
    assert np.isfinite([stored.se.iloc[0], written.se.iloc[0]]).all()


@pytest.mark.parametrize(
    "name",
    [
        "fits/es_2018.nc",
        "fits/es_pymc5.nc",
        "fits/periwinkles_bambi.nc",
        "multilevel/brms_sleepstudy_draws.csv.gz",
    ],
)
def test_real_fits_are_left_alone(shared, name):
    assert "mismatch" not in " ".join(quiet_ij(shared(name)).warnings)
