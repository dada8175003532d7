import sys
import types

import pytest
import refit_examples
import toy_study

from bayes_ij.studies import STUDIES
from bayes_ij.studies.harness.runner import workers
from bayes_ij.studies.harness.study import Study


@pytest.fixture
def reproduce(cli, tmp_path, monkeypatch):
    """Runs the toy study under a real study's name."""
    monkeypatch.setitem(sys.modules, "bayes_ij.studies.fdp", toy_study)

    def run(out, *options):
        done = cli("reproduce", "fdp", "--out", tmp_path / out, "--data", tmp_path, *options)
        assert done.code == 0, done.err
        return types.SimpleNamespace(**vars(done), csv=(tmp_path / out / "results.csv").read_text())

    return run


def test_results_depend_on_the_seed_and_not_on_the_workers(reproduce):
    expected = reproduce("one", "--jobs", 1).csv
    assert reproduce("two", "--jobs", 2).csv == expected
    with refit_examples.loopback_cluster() as cluster:
        assert reproduce("dask", "--scheduler", cluster.scheduler_address).csv == expected
    assert reproduce("one", "--jobs", 1, "--seed", 1).csv != expected


def test_workers_run_blas_on_one_thread(monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.setenv(name, "2")
    with workers(2, None) as pool:
        threads = pool.submit(toy_study.blas_threads).result()
    assert set(threads) == {1}


def test_an_interrupted_study_resumes(reproduce, tmp_path):
    first = reproduce("out", "--jobs", 1)
    (path,) = tmp_path.glob("out/checkpoints/*/simulate.checkpoint")
    path.write_bytes(b"\n".join(path.read_bytes().split(b"\n")[:4])[:-5])
    second = reproduce("out", "--jobs", 1)
    assert "simulate: 5 tasks, 2 already done" in second.err
    assert second.csv == first.csv


@pytest.mark.parametrize(("size", "rows"), [("quick", 2), ("full", 8)])
def test_the_report_states_its_size_and_command(reproduce, tmp_path, size, rows):
    done = reproduce("out", "--jobs", 1, f"--{size}", "--seed", 3)
    report = (tmp_path / "out/report.md").read_text()
    assert f"**Size: {size}.** {rows} cases." in report
    assert f"`bayes-ij reproduce fdp --out DIR --{size} --seed 3`" in report
    names = ["report.md", "results.csv", "toy.png"]
    assert done.out.split() == [str(tmp_path / "out" / name) for name in names]


def test_a_changed_case_is_run_again_and_a_failure_stops_the_study(tmp_path):
    study = Study("toy", "quick", 0, tmp_path)

    def inverse(case, seed):
        return 1 / case

    assert study.map("stage", inverse, {"a": 2}) == {"a": 0.5}
    assert study.map("stage", inverse, {"a": 4}) == {"a": 0.25}
    with pytest.raises(RuntimeError, match=r"(?s)task b of 'stage'.*ZeroDivisionError"):
        study.map("stage", inverse, {"a": 4, "b": 0, "c": 1})
    assert study.outcomes("stage", inverse, {"c": 1})["c"].value == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["coverag"], "Did you mean 'coverage'?"),
        (["coverage", "--quick", "--full"], "different sizes"),
        (["coverage", "--models", "a,b"], "Only the study arm"),
        (["arm", "--models", ","], "names no model"),
        (["coverage", "--jobs", 0], "--jobs"),
        (["coverage", "--jobs", 2, "--scheduler", "tcp://127.0.0.1:1"], "Give one"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(cli, tmp_path, arguments, message):
    run = cli("reproduce", *arguments, "--out", tmp_path / "out", "--data", tmp_path)
    assert (run.code, run.out) == (2, "")
    assert message in run.err
    assert not (tmp_path / "out").exists()


def test_help_lists_every_study(cli):
    assert all(name in cli("reproduce", "--help").out for name in STUDIES)
