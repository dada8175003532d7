"""Where an operator means something else in Stan, the line follows the draws or says so."""

import numpy as np
import pytest

import bayes_ij as bij

pytestmark = pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")
RNG = np.random.default_rng(0)
K, NOISE, Z = RNG.integers(1, 6, 120), RNG.normal(size=120), RNG.normal(size=(2, 500))


def slope_on(x):
    y = 2 * x + NOISE
    b = y @ x / (x @ x) + Z / np.sqrt(x @ x)
    return {"b": b}, {"y": y, "k": K}, -0.5 * (y - b[..., None] * x) ** 2


@pytest.mark.parametrize(("x", "said"), [(K // 2, "dropped"), (K / 2, "kept")])
def test_the_draws_show_whether_a_division_of_integers_has_a_remainder(x, said):
    draws, table, log_lik = slope_on(x)
    result = bij.ij(draws, table=table, log_lik="normal_lpdf(y | b * (k / 2), 1)")
    np.testing.assert_allclose(result.se, bij.ij(draws, log_lik=log_lik).se)
    assert any(f"remainder is {said}" in note for note in result.notes)


def test_without_a_density_the_division_is_warned_of_until_it_is_confirmed():
    draws, table, _ = slope_on(K / 2)
    for symbol, is_warned in (("/", True), ("./", False)):
        result = bij.ij(draws, table=table, log_lik=f"-1/2 * (y - b * (k {symbol} 2))^2")
        assert any("%/%" in text for text in result.warnings) == is_warned


def test_a_transposed_matrix_is_transposed_and_is_never_multiplied_by_elements():
    m = RNG.normal(size=(2, 500, 2, 2))

    def means(formula):
        return bij.ij({"m": m}, log_lik=slope_on(K)[2], quantities={"q": formula}).summary()["mean"]

    np.testing.assert_allclose(
        means("m - transpose(m)"), (m - m.swapaxes(2, 3)).mean((0, 1)).ravel()
    )
    np.testing.assert_allclose(
        means("m @ transpose(m)"), (m @ m.swapaxes(2, 3)).mean((0, 1)).ravel()
    )
    with pytest.raises(bij.InputError, match="Write @ for a matrix product"):
        means("m * transpose(m)")


def test_nested_and_chained_indexes():
    table = {"county": RNG.integers(1, 13, 120), "y": NOISE}
    table |= {"state": np.arange(12) // 2 + 1, "region": np.arange(6) // 3 + 1}
    of = table["region"][table["state"][table["county"] - 1] - 1] - 1
    r = RNG.normal(size=(2, 500, 2, 3)) / 8
    expected = bij.ij({"r": r}, log_lik=-0.5 * (NOISE - r[..., of, 0]) ** 2).se
    line = "normal_lpdf(y | r [region[state[county]]][0], 1)"
    np.testing.assert_allclose(bij.ij({"r": r}, table=table, log_lik=line).se, expected)


@pytest.mark.parametrize(
    ("written", "meant"), [("poisson_log", "poisson_log_lpmf"), ("normal_log", "normal_lpdf")]
)
def test_a_density_without_its_ending_is_told_its_own_family(written, meant):
    draws, table, _ = slope_on(K)
    with pytest.raises(bij.InputError, match=f"Write {meant}"):
        bij.ij(draws, table=table, log_lik=f"{written}(k | b)")
