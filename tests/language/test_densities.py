import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

from bayes_ij.language.densities import DENSITIES, _far_beta_below

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

RNG = np.random.default_rng(0)
MU, ETA = RNG.normal(size=(2, 200))
A, B = RNG.gamma(2, 1.5, size=(2, 200)) + 0.1
P, TRIALS = RNG.uniform(size=200), RNG.integers(0, 30, 200).astype(float)

# Stan's parameters, and SciPy's distribution of them.
FAMILIES = {
    "normal": ((MU, A), stats.norm),
    "std_normal": ((), lambda: stats.norm(0 * MU)),
    "student_t": ((B, MU, A), stats.t),
    "cauchy": ((MU, A), stats.cauchy),
    "double_exponential": ((MU, A), stats.laplace),
    "logistic": ((MU, A), stats.logistic),
    "lognormal": ((MU, A), lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu))),
    "gamma": ((A, B), lambda shape, rate: stats.gamma(shape, scale=1 / rate)),
    "exponential": ((A,), lambda rate: stats.expon(scale=1 / rate)),
    "weibull": ((A, B), lambda shape, scale: stats.weibull_min(shape, scale=scale)),
    "beta": ((A, B), stats.beta),
    "bernoulli": ((P,), stats.bernoulli),
    "bernoulli_logit": ((MU,), lambda alpha: stats.bernoulli(special.expit(alpha))),
    "binomial": ((TRIALS, P), lambda n, p: stats.binom(np.int64(n), p)),
    "binomial_logit": (
        (TRIALS, MU),
        lambda n, alpha: stats.binom(np.int64(n), special.expit(alpha)),
    ),
    "poisson": ((A,), stats.poisson),
    "poisson_log": ((MU,), lambda alpha: stats.poisson(np.exp(alpha))),
    "neg_binomial_2": ((A, B), lambda mu, phi: stats.nbinom(phi, phi / (mu + phi))),
    "neg_binomial_2_log": ((MU, B), lambda eta, phi: stats.nbinom(phi, phi / (np.exp(eta) + phi))),
}
METHODS = {"lpdf": "logpdf", "lpmf": "logpmf", "lcdf": "logcdf", "lccdf": "logsf"}


def value(name, *arguments):
    return DENSITIES[name](*(np.atleast_1d(np.float64(each)) for each in arguments))


@pytest.mark.parametrize("name", [n for n in DENSITIES if n.rpartition("_")[0] in FAMILIES])
def test_densities_and_tails_equal_scipys(name):
    family, _, kind = name.rpartition("_")
    parameters, distribution = FAMILIES[family]
    frozen = distribution(*parameters)
    y = frozen.rvs(random_state=1).astype(float)
    ours = pickle.loads(pickle.dumps(DENSITIES[name]))(y, *parameters)  # noqa: S301
    np.testing.assert_allclose(ours, getattr(frozen, METHODS[kind])(y), rtol=1e-9, atol=1e-12)


def test_categories_equal_their_definitions():
    logits, y = RNG.normal(size=(200, 4)), RNG.integers(0, 4, 200)
    expected = special.log_softmax(logits, axis=1)[np.arange(200), y]
    np.testing.assert_allclose(value("categorical_logit_lpmf", y, logits + 900), expected)
    np.testing.assert_allclose(value("categorical_lpmf", y, special.softmax(logits, 1)), expected)
    cuts = np.array([[-1.0, 0.2, 2.0]])
    chances = np.diff(stats.logistic.cdf(cuts - ETA[:, None]), prepend=0, append=1)
    expected = np.log(chances[np.arange(200), y])
    np.testing.assert_allclose(value("ordered_logistic_lpmf", y, ETA, cuts), expected)


def test_multivariate_normals_equal_scipys():
    covariance = stats.wishart(5, np.eye(3)).rvs(random_state=0)
    y, mu = RNG.normal(size=(20, 3)), RNG.normal(size=3)
    expected = stats.multivariate_normal(mu, covariance).logpdf(y)
    factor = np.linalg.cholesky(covariance)
    np.testing.assert_allclose(value("multi_normal_lpdf", y, mu, covariance), expected)
    np.testing.assert_allclose(value("multi_normal_cholesky_lpdf", y, mu, factor), expected)
    assert np.isnan(value("multi_normal_lpdf", y, mu, factor)).all()
    assert np.isnan(value("multi_normal_cholesky_lpdf", y, mu, covariance)).all()


@pytest.mark.parametrize(
    ("name", "y", "parameters", "width"),
    [
        ("normal_lccdf", 60, (0, 1), 1),
        ("normal_lcdf", -60, (0, 1), -1),
        ("student_t_lccdf", 90, (2000, 0, 1), 3),
        ("student_t_lcdf", -1e20, (30, 0, 1), -3e20),
        ("lognormal_lccdf", 100, (0, 0.1), 10),
        ("logistic_lcdf", -900, (0, 1), -50),
        ("double_exponential_lccdf", 900, (0, 1), 50),
        ("gamma_lccdf", 900, (2.5, 1), 50),
        ("gamma_lccdf", 15000, (10000.5, 1), 150),
        ("gamma_lcdf", 6000, (10000.5, 1), -100),
        ("gamma_lcdf", 1e-3, (200, 1), -5e-4),
        ("weibull_lccdf", 40, (2, 1), 1),
        ("weibull_lcdf", 1e-20, (30, 1), -9e-21),
        ("beta_lcdf", 0.2, (3000.5, 2000.5), -0.02),
        ("beta_lccdf", 0.99, (2.5, 400), 0.005),
    ],
)
def test_far_tails_equal_quadrature(name, y, parameters, width):
    density = f"{name.rpartition('_')[0]}_lpdf"
    (top,) = value(density, y, *parameters)
    area, _ = integrate.quad(
        lambda t: np.exp(value(density, y + t * width, *parameters)[0] - top), 0, 1, epsabs=0
    )
    assert top < -710 or abs(width) > 1e6 or abs(width) < 1e-6
    np.testing.assert_allclose(value(name, y, *parameters), top + np.log(area * abs(width)), 1e-10)


@pytest.mark.parametrize(
    ("name", "y", "parameters"),
    [
        ("poisson_lccdf", 400, (2,)),
        ("poisson_lcdf", 30, (2000,)),
        ("neg_binomial_2_lccdf", 3000, (2, 1.5)),
        ("neg_binomial_2_lcdf", 5, (5000, 400.5)),
        ("binomial_lcdf", 100, (5000, 0.5)),
        ("binomial_lccdf", 4000, (5000, 0.1)),
    ],
)
def test_far_tails_of_counts_equal_their_sums(name, y, parameters):
    family, _, kind = name.rpartition("_")
    counts = np.arange(y + 1) if kind == "lcdf" else np.arange(y + 1, y + 900)
    expected = special.logsumexp(FAMILIES[family][1](*parameters).logpmf(counts))
    assert expected < -710
    np.testing.assert_allclose(value(name, y, *parameters), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("bernoulli_logit_lpmf", (0, 800), -800),
        ("bernoulli_logit_lpmf", (1, 40), -np.exp(-40)),
        ("binomial_logit_lpmf", (0, 3, 800), -2400),
        ("poisson_log_lpmf", (1, -800), -800),
        ("neg_binomial_2_log_lpmf", (0, 800, 1), -800),
        ("neg_binomial_2_lpmf", (3, 2, 1e14), stats.poisson.logpmf(3, 2)),
        ("student_t_lpdf", (2, 1e14, 0, 1), stats.norm.logpdf(2)),
        ("ordered_logistic_lpmf", (1, -800, [[0, 1]]), -800 + np.log1p(-np.exp(-1))),
        ("gamma_lcdf", (50, 1, 1), -np.exp(-50)),
        ("cauchy_lccdf", (1e200, 0, 1), -np.log(np.pi * 1e200)),
        ("poisson_lpmf", (0, 0), 0),
        ("poisson_lccdf", (-1, 2), 0),
        ("poisson_lpmf", (1.5, 2), -np.inf),
        ("binomial_lpmf", (4, 3, 0.5), -np.inf),
        ("bernoulli_logit_lpmf", (2, 0), -np.inf),
        ("normal_lpdf", (0, 0, -1), np.nan),
        ("exponential_lccdf", (-1, 1), np.nan),
    ],
)
def test_limits_and_values_out_of_range(name, arguments, expected):
    np.testing.assert_allclose(value(name, *arguments), expected, rtol=1e-10)


def test_the_continued_fraction_of_the_beta_equals_scipys_where_both_hold():
    a, b, x = np.array([[3.0, 8.0], [20.0, 2.5], [0.05, 0.4]])
    np.testing.assert_allclose(_far_beta_below(a, b, x, 1 - x), np.log(special.betainc(a, b, x)))
