"""Stand-alone generated quantities meet the draws that they were computed from, or none."""

import json
import subprocess
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from one_fit import CHAINS, DRAWS, LOG_LIK, MU, G, N, assert_answer, formula

import bayes_ij as bij

LOG_LIK_NAMES = [f"log_lik.{n + 1}" for n in range(N)]


def write(path, names, rows, marker=None, **settings):
    settings = {"stan_version_major": 2, "stan_version_minor": 35, "sig_figs": 17, **settings}
    output = settings.pop("output", path.name)
    lines = [f"# {key} = {value}" for key, value in settings.items()]
    body = [",".join(map(repr, row)) for row in rows.tolist()]
    if marker is not None:
        body.insert(marker, "# Adaptation terminated")
    path.parent.mkdir(exist_ok=True)
    path.write_text(
        "\n".join([*lines, "# file = d.json", f"# file = {output}", ",".join(names), *body, ""])
    )
    return path


def draws(folder, warmup=0, name="draws_{}.csv", **settings):
    names = ["lp__", "accept_stat__", "mu", "beta.1", "beta.2"]
    settings = {"num_samples": DRAWS, "num_warmup": warmup, "save_warmup": 1, **settings}
    return [
        write(
            folder / name.format(chain + 1),
            names,
            np.pad(G[chain], ((warmup, 0), (2, 0)), constant_values=9),
            warmup,
            **{"method": "sample", "id": chain + 1, **settings},
        )
        for chain in range(CHAINS)
    ]


def generated(folder, source="/run/draws_{}.csv", warmup=0, rows=DRAWS, mu=None, **settings):
    values = LOG_LIK if mu is None else np.dstack([LOG_LIK, mu])
    return [
        write(
            folder / f"gq_{chain + 1}.csv",
            LOG_LIK_NAMES + ["mu"] * (mu is not None),
            np.pad(values[chain, :rows], ((warmup, 0), (0, 0)), constant_values=-9),
            method="generate_quantities",
            **{"fitted_params": source.format(chain + 1), "id": 1, **settings},
        )
        for chain in range(CHAINS)
    ]


def doubts(result):
    return [text for text in result.warnings if "generated" in text]


def test_the_command_takes_both_in_any_order(tmp_path, cli):
    files = draws(tmp_path) + generated(tmp_path)[::-1]
    assert not doubts(assert_answer(files))
    assert not doubts(assert_answer(tmp_path))
    run = cli("summarize", tmp_path / "gq_*.csv", tmp_path / "draws_*.csv")
    assert run.code == 0 and run.out == cli("summarize", *files).out


@pytest.mark.parametrize("generated_warmup", [0, 7])
def test_saved_warm_up_with_or_without_its_quantities(generated_warmup, tmp_path):
    assert_answer(draws(tmp_path, warmup=7) + generated(tmp_path, warmup=generated_warmup))


@pytest.mark.parametrize("source", ["draws.csv", "draws_1.csv,draws_2.csv,draws_3.csv"])
def test_chains_of_one_process_all_record_the_same_names(source, tmp_path):
    own = draws(tmp_path, id=1, num_chains=3, output="draws.csv")
    assert not doubts(assert_answer(own[::-1] + generated(tmp_path, source, num_chains=3)))


def test_chains_in_folders_of_their_own(tmp_path):
    own = draws(tmp_path, name="{}/out.csv")
    assert not doubts(assert_answer(own + generated(tmp_path, r"C:\run\{}\out.csv")[::-1]))


def test_draws_that_were_renamed_since(tmp_path):
    renamed = [path.rename(tmp_path / f"{-i}.csv") for i, path in enumerate(draws(tmp_path))]
    assert not doubts(assert_answer(renamed[::-1] + generated(tmp_path)))


@pytest.mark.parametrize("mu", [None, MU.round(5)])
def test_ids_alone_pair_with_a_warning_unless_shared_columns_agree(mu, tmp_path):
    own, others = draws(tmp_path), generated(tmp_path, "other_{}.csv", mu=mu)
    for chain, path in enumerate(others):
        path.write_text(path.read_text().replace("id = 1", f"id = {chain + 1}"))
    result = bij.ij(own + others[::-1])
    np.testing.assert_allclose(result.se, assert_answer(own, log_lik=LOG_LIK).se, rtol=1e-4)
    assert ["chain id" in text for text in doubts(result)] == [True] * (mu is None)


def test_shared_columns_that_differ(tmp_path):
    result = bij.ij(draws(tmp_path) + generated(tmp_path, mu=MU[::-1]))
    assert "different values of mu" in doubts(result)[0]


def test_quantities_that_are_older_than_the_draws(tmp_path):
    own = draws(tmp_path, start_datetime="2025-03-02 10:00:00 UTC")
    result = bij.ij(own + generated(tmp_path, start_datetime="2025-03-01 10:00:00 UTC"))
    assert "earlier run" in doubts(result)[0]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (generated, "without the draws"),
        (lambda d: draws(d) + generated(d)[:2], "3 files of draws and 2"),
        (lambda d: draws(d) + generated(d, "draws_1.csv"), "another file also names"),
        (lambda d: draws(d)[:2] + generated(d)[1:], "draws_3.csv, which is not among"),
        (lambda d: draws(d) + generated(d, "other_{}.csv"), "ids do not pair"),
        (lambda d: draws(d) + generated(d, rows=39), "39 rows, but .* 40 draws"),
        (lambda d: draws(d) + generated(d, warmup=5), "45 rows"),
        (lambda d: draws(d, warmup=5) + generated(d, stan_version_minor=26), "before 2.27"),
    ],
)
def test_files_that_do_not_belong_together(files, message, tmp_path):
    with pytest.raises(bij.InputError, match=message):
        bij.ij(files(tmp_path))


@pytest.mark.parametrize("one_process", [False, True])
def test_cmdstans_own_headers_and_cmdstanpys_objects(one_process, tmp_path, monkeypatch):
    import cmdstanpy

    home = Path(find_spec("prophet").origin).parent / "stan_model"
    monkeypatch.setenv("CMDSTAN", str(next(home.glob("cmdstan-*"))))
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    t, x, y = np.linspace(0, 1, N), rng.normal(size=(N, 2)), rng.normal(size=N)
    data = {"T": N, "K": 2, "t": t, "cap": 0 * t, "y": y, "S": 1, "t_change": [0.5], "X": x}
    data |= {"sigmas": [5, 5], "tau": 0.5, "trend_indicator": 0, "s_a": [1, 1], "s_m": [0, 0]}
    Path("d.json").write_text(json.dumps(data, default=np.ndarray.tolist))

    def run(method, output):
        """In one process, CmdStan appends each chain's id to the names."""
        if one_process:
            calls = [(f"{method.format('')} num_chains=2 id=3", f"{output}.csv")]
        else:
            calls = [(f"{method.format(f'_{i}')} id={i}", f"{output}_{i}.csv") for i in (3, 4)]
        for words, name in calls:
            rest = f"random seed=1 data file=d.json output file={name} save_cmdstan_config=true"
            subprocess.run(
                [home / "prophet_model.bin", *f"{words} {rest}".split()], capture_output=True
            )
        configs = sorted(tmp_path.glob(f"{output}*.json"))
        return [f"{output}_{i}.csv" for i in (3, 4)], configs[0] if one_process else configs

    own, configs = run("sample num_samples=50 num_warmup=100 save_warmup=1", "o")
    fit = cmdstanpy.CmdStanMCMC.from_files(own, configs)
    # This program generates nothing, so CmdStan writes the comments and the rows are added here.
    others, configs = run("generate_quantities fitted_params=o{}.csv", "g")
    columns = [fit.column_names.index(f"beta[{k}]") for k in (1, 2)]
    beta = fit.draws(inc_warmup=True)[..., columns].transpose(1, 0, 2)
    log_lik = -0.5 * (y - beta @ x.T) ** 2
    for name, rows in zip(others, log_lik, strict=True):
        with Path(name).open("a") as file:
            np.savetxt(file, rows, delimiter=",", header=",".join(LOG_LIK_NAMES), comments="")
    quantities = cmdstanpy.CmdStanGQ.from_files(others, configs, fit)

    def check(*arguments, **options):
        result = bij.ij(*arguments, var_names="beta", **options)
        np.testing.assert_allclose(result.se, formula(beta[:, 100:], log_lik[:, 100:]), rtol=1e-10)
        assert not doubts(result)

    check(own + others[::-1])
    check(quantities)
    check([fit, quantities])
    check(fit, log_lik=quantities)
    quantities.draws()
    for name in own + others:
        Path(name).unlink()
    check(quantities)
