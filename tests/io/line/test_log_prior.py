import numpy as np
import pytest
from line_fits import BETA, GRID, SIGMA, SITES, A, B, N, draws, fit, opened
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ij as bij
from bayes_ij.io.line.log_prior import log_densities

PAIRS = np.stack([A, A[..., ::-1]], axis=-1)
TAU = np.exp(BETA[..., :2])
OMEGA = np.eye(2) + np.tanh(B)[..., None] * (1 - np.eye(2))
POSTERIOR = draws(
    beta=("term", BETA),
    ab=("place", "ab_dim_1", PAIRS),
    z=("z_dim_0", "place", PAIRS.swapaxes(2, 3)),
    tau=("tau_dim_0", TAU),
    Omega=("Omega_dim_0", "Omega_dim_1", OMEGA),
    L=("L_dim_0", "L_dim_1", np.linalg.cholesky(OMEGA)),
)
U = [0.5, 1.0, -1.0, 2.0]
FIT = opened(np.zeros((*GRID, N)), fit(POSTERIOR), {"u": U, "y": np.zeros(N)})


def test_each_density_keeps_its_effects_dimensions_and_labels():
    first, second = log_densities(FIT, "normal_lpdf(a | b * u, sigma) + cauchy_lpdf(beta | 0, 2)")
    assert first.dims == ("chain", "draw", "place") and list(first.place) == SITES
    assert (first.attrs["effects"], second.attrs["effects"]) == (("a",), ("beta",))
    assert_allclose(first, stats.norm.logpdf(A, B * U, SIGMA))
    assert_allclose(second, stats.cauchy.logpdf(BETA, 0, 2))
    (scaled,) = log_densities(FIT, "std_normal_lpdf(a / sigma) - log(sigma)")
    assert_allclose(scaled, stats.norm.logpdf(A, 0, SIGMA))


@pytest.mark.parametrize(
    "line",
    [
        "multi_normal_lpdf(ab | [b, 0], quad_form_diag(Omega, tau))",
        "multi_normal_lpdf([ab[:, 0] - b, ab[:, 1]] | 0, quad_form_diag(L @ transpose(L), tau))",
        "multi_normal_cholesky_lpdf(transpose(z) | [b, 0], diag_pre_multiply(tau, L))",
    ],
)
def test_correlated_effects(line):
    (density,) = log_densities(FIT, line)
    assert density.dims == ("chain", "draw", "place")
    for at in ((0, 0), (1, 17)):
        covariance = np.diag(TAU[at]) @ OMEGA[at] @ np.diag(TAU[at])
        expected = stats.multivariate_normal([B[at][0], 0], covariance).logpdf(PAIRS[at])
        assert_allclose(density[at], expected)


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("normal_lpdf(a | beta, 1)", "count several times"),
        ("1 * (std_normal_lpdf(a) + std_normal_lpdf(ab))", "count several times"),
        ("normal_lpdf(u | a, 1)", "no density of effects"),
        ("multi_normal_lpdf(z | 0, Omega)", "over the last axis.*differ in length"),
        ("multi_normal_lpdf(ab | 0, L)", "Sigma must be symmetric"),
        ("multi_normal_cholesky_lpdf(ab | 0, Omega)", "L must be lower triangular"),
    ],
)
def test_faults_are_named(line, reason):
    with pytest.raises(bij.InputError, match=reason):
        log_densities(FIT, line)
