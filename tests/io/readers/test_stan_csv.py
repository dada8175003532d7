import gzip
import re
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from one_fit import CHAINS, DRAWS, LOG_LIK, MU, G, assert_answer, formula, stan_files, stan_text

import bayes_ij as bij
from bayes_ij.io.opening import open_fit


def test_a_folder_a_pattern_and_gzip(tmp_path):
    paths = stan_files(tmp_path)
    assert_answer(tmp_path / "output_*.csv")
    (tmp_path / "data.csv").write_text("x,y\n1,2\n")
    diagnostic = "# method = sample\nlp__,accept_stat__,mu,p_mu,g_mu\n1,1,1,1,1\n"
    (tmp_path / "diagnostic.csv").write_text(diagnostic)
    for path in paths[1:]:
        path.with_suffix(".csv.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    notes = " ".join(assert_answer(tmp_path).notes)
    assert "data.csv" in notes and "diagnostic.csv" in notes


@pytest.mark.parametrize("saved", ["1", "true"])
@pytest.mark.parametrize("marker", ["# Adaptation terminated\n", ""])
def test_saved_warm_up_is_dropped_with_thinning(saved, marker, tmp_path):
    paths = stan_files(
        tmp_path,
        lambda text: text.replace("# Adaptation terminated\n", marker),
        save_warmup=saved,
        num_warmup=10,
        thin=3,
        warmup_rows=4,
        num_samples=3 * DRAWS - 2,
    )
    assert not any("cut short" in warning for warning in assert_answer(paths).warnings)


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: "\ufeff" + text.replace("\n", "\n\n"),
        lambda text: re.sub("(?m)^#.*\n", "", text).rstrip(),
        lambda text: text.replace("save_warmup = 0", "save_warmup = 1"),
    ],
    ids=["CRLF", "mark and empty lines", "no comments", "warm-up removed by hand"],
)
def test_edited_files(edit, tmp_path):
    assert_answer(stan_files(tmp_path, edit))


def test_equal_chain_ids_stay_separate_chains(tmp_path):
    with open_fit(stan_files(tmp_path, id=0)) as fit:
        np.testing.assert_array_equal(fit.posterior["mu"], MU)
        assert list(fit.posterior.data_vars) == ["mu", "beta"]


def test_matrices_tuples_and_complex_numbers(tmp_path):
    names = ["m.1.1", "m.2.1", "m.1.2", "m.2.2", "m.1.3", "m.2.3", "z.real", "z.imag"]
    names += ["t:1", "t:2.1", "t:2.2", "a.1:1", "a.1:2.real", "a.2:1", "a.2:2.real"]
    extra = {name: np.full(DRAWS, float(position)) for position, name in enumerate(names)}
    with open_fit(stan_files(tmp_path, extra=extra)) as fit:
        first = fit.posterior.isel(chain=0, draw=0).drop_vars(["mu", "beta"])
    assert {name: array.values.tolist() for name, array in first.data_vars.items()} == {
        "m": [[0, 2, 4], [1, 3, 5]],
        "z.real": 6,
        "z.imag": 7,
        "t:1": 8,
        "t:2": [9, 10],
        "a:1": [11, 13],
        "a:2.real": [12, 14],
    }
    assert first["m"].dims == ("m_dim_0", "m_dim_1") and list(first["m_dim_1"]) == [0, 1, 2]


@pytest.mark.parametrize(
    ("spelling", "value"),
    [(s, np.inf) for s in ("inf", "+inf", "Inf", "Infinity", "1.#INF")]
    + [(s, np.nan) for s in ("nan", "-nan", "NaN", "-nan(ind)", "-1.#IND", "1.#QNAN")]
    + [("-inf", -np.inf), ("1e-320", 1e-320)],
)
def test_spellings_of_special_values(spelling, value, tmp_path):
    extra = {"odd": np.full(DRAWS, 777.0)}
    paths = stan_files(tmp_path, lambda text: text.replace(",777\n", f",{spelling}\n"), extra=extra)
    with open_fit(paths) as fit:
        np.testing.assert_array_equal(fit.posterior["odd"], np.full((CHAINS, DRAWS), value))


@pytest.mark.parametrize("lost", [0, 1, 5, 100])
def test_a_run_that_was_cut_short_keeps_its_complete_draws(lost, tmp_path):
    paths = stan_files(tmp_path)
    text = "".join(stan_text(1).splitlines(keepends=True)[:-13])
    paths[1].write_text(text[: len(text) - lost])
    kept = np.ones((CHAINS, DRAWS), bool)
    kept[1, DRAWS - 10 - bool(lost) :] = False
    result = assert_answer(paths, formula(G[kept], LOG_LIK[kept]))
    assert f"output_2.csv ({kept[1].sum()} draws)" in result.warnings[0]


def test_a_chain_that_ended_in_warm_up_is_left_out(tmp_path):
    paths = stan_files(tmp_path, save_warmup=1, num_warmup=5, warmup_rows=5)
    paths[0].write_text(paths[0].read_text().partition("# Adaptation")[0])
    assert "0 draws" in assert_answer(paths, formula(G[1:], LOG_LIK[1:])).warnings[0]
    with pytest.raises(bij.InputError, match="during warm-up"):
        bij.ij(paths[0])


@pytest.mark.parametrize(("column", "name"), [(0, "mu"), (slice(3, None), "log_lik"), (None, "")])
def test_too_few_digits_for_the_spread_are_reported(column, name, tmp_path):
    values = np.dstack([G, LOG_LIK])[0]
    if name:
        values[:, column] += 4e5
    extra = {"third": np.full(DRAWS, 1 / 3), "count": np.arange(DRAWS) % 2}
    (tmp_path / "a.csv").write_text(stan_text(0, extra, values=values, sig_figs=6))
    found = [w for w in bij.ij(tmp_path / "a.csv").warnings if "sig_figs" in w]
    assert [f"spread of {name}," in warning for warning in found] == [True] * bool(name)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (stan_text(0), "same draws"),
        (stan_text(1, model="other"), "not chains of one fit"),
        (stan_text(1, {"more": MU[0]}), "not chains of one fit"),
        (stan_text(1, file="other.json"), "different data files"),
        (stan_text(1, method="variational"), "exact posterior"),
        (stan_text(1, method="generate_quantities"), "generated quantities"),
        (stan_text(1, warmup_rows=3), "Warm-up ends at line"),
        (stan_text(1) + stan_text(2), "joined together"),
        (stan_text(1).replace("\n0,1,", "\n0,", 1), "Line 15 .* 16 values for 17 columns"),
        (stan_text(1).replace("\n0,1,", "\n0,x,", 1), "Line 15 .* 'x' in the column accept_stat"),
        (stan_text(1).replace("\n0,1,", "\n0,,", 1), "Line 15 .* not a number"),
        (stan_text(1)[:100], "truncated"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_files_that_are_not_one_sound_run_are_refused(second, message, tmp_path):
    stan_files(tmp_path)[1].write_text(second)
    with pytest.raises(bij.InputError, match=message):
        bij.ij(tmp_path)


def test_a_real_cmdstan_run_agrees_with_cmdstanpys_own_reading(tmp_path, monkeypatch):
    import cmdstanpy

    home = Path(find_spec("prophet").origin).parent / "stan_model"
    monkeypatch.setenv("CMDSTAN", str(next(home.glob("cmdstan-*"))))
    rng = np.random.default_rng(0)
    t, x = np.linspace(0, 1, 20), rng.normal(size=(20, 2))
    y = t + x[:, 0] + rng.normal(0, 0.3, 20)
    data = {"T": 20, "K": 2, "t": t, "cap": 0 * t, "y": y, "S": 1, "t_change": [0.5], "X": x}
    data |= {"sigmas": [5, 5], "tau": 0.5, "trend_indicator": 0, "s_a": [1, 1], "s_m": [0, 0]}
    fit = cmdstanpy.CmdStanModel(exe_file=home / "prophet_model.bin").sample(
        data,
        chains=2,
        seed=1,
        iter_warmup=200,
        iter_sampling=200,
        thin=3,
        save_warmup=True,
        output_dir=tmp_path,
        show_progress=False,
    )
    paths = sorted(tmp_path.glob("*.csv"))
    # The program has no log_lik, so it is computed from the draws.
    sources = [(fit, 0), (paths, 0), (tmp_path, 0), (tmp_path / "*.csv", 0), (fit, 1)]
    beta, sigma = fit.stan_variable("beta"), fit.stan_variable("sigma_obs")[:, None]
    log_lik = -0.5 * ((y - fit.stan_variable("trend") - beta @ x.T) / sigma) ** 2 - np.log(sigma)
    assert len(log_lik) == 2 * 67
    for source, files_are_gone in sources:
        for path in paths * files_are_gone:
            path.unlink()
        se = bij.ij(source, var_names="beta", log_lik=log_lik).se
        assert list(se.index) == ["beta[0]", "beta[1]"]
        np.testing.assert_allclose(se, formula(beta, log_lik), rtol=1e-10)
