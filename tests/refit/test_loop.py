import json
import multiprocessing
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import refit_examples
from refit_examples import DATA, Counting, mean, noisy

import bayes_ij as bij
from bayes_ij.refit.checkpoint import decode, encode

N = len(DATA)


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.estimates, other.estimates, check_exact=True)
    pd.testing.assert_frame_equal(one.summary(), other.summary(), check_exact=True)


def test_worker_processes_give_the_same_numbers_and_explain_their_failures():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(bij.bootstrap(noisy, N, executor=pool), bij.bootstrap(noisy, N))
        assert_same(bij.jackknife(noisy, N, executor=pool), bij.jackknife(noisy, N))
        threads = bij.bootstrap(refit_examples.thread_settings, N, 4, executor=pool).estimates
        assert (threads[[0, 1]] == 1).all(axis=None)
        with pytest.raises(bij.InputError, match="top level of a module"):
            bij.bootstrap(lambda weights, seed: 1.0, N, executor=pool)
        with pytest.raises(bij.InputError, match="A worker died"):
            bij.bootstrap(refit_examples.dying, N, 4, executor=pool)


@pytest.mark.parametrize("threads", [1, 3])
def test_threads_give_the_same_numbers(threads):
    with ThreadPoolExecutor(threads) as pool:
        assert_same(bij.bootstrap(noisy, N, 50, executor=pool), bij.bootstrap(noisy, N, 50))


def test_a_dask_client_or_its_executor_gives_the_same_numbers():
    expected = bij.bootstrap(noisy, N, 20)
    with refit_examples.loopback_cluster() as cluster, cluster.get_client() as client:
        assert_same(bij.bootstrap(noisy, N, 20, executor=client), expected)
        assert_same(bij.bootstrap(noisy, N, 20, executor=client.get_executor()), expected)


def test_the_seed_sets_the_weights_and_every_fit_has_its_own():
    seeds = bij.bootstrap(lambda weights, seed: seed, N).estimates[0]
    assert seeds.is_unique
    assert seeds.between(0, 2**31 - 1).all()
    assert bij.bootstrap(mean, N, seed=1).se[0] != bij.bootstrap(mean, N).se[0]


@pytest.mark.parametrize(("method", "n_fits"), [("bootstrap", 201), ("jackknife", 40)])
def test_a_killed_run_resumes_to_the_same_result(tmp_path, method, n_fits):
    path = tmp_path / "run.checkpoint"
    killed = subprocess.run([sys.executable, refit_examples.__file__, method, path], check=False)
    assert killed.returncode == -signal.SIGKILL
    run, fit = getattr(bij, method), Counting()
    assert_same(run(fit, N, checkpoint=path), run(noisy, N))
    # 21 fits had finished, and 3 are repeated to check that the function is the same.
    assert fit.calls == n_fits - 21 + 3


def test_torn_and_damaged_lines_are_run_again(tmp_path):
    path = tmp_path / "run.checkpoint"
    expected = bij.bootstrap(noisy, N, 10, checkpoint=path)
    path.write_bytes(path.read_bytes().replace(b'["4",', b'["5",')[:-20])
    for calls in (3 + 2, 3):
        fit = Counting()
        assert_same(bij.bootstrap(fit, N, 10, checkpoint=path), expected)
        assert fit.calls == calls


def test_a_run_can_be_extended_and_a_fingerprint_saves_the_check(tmp_path):
    fit = Counting()
    fit.fingerprint = "model and data"
    bij.bootstrap(fit, N, 10, checkpoint=tmp_path / "run")
    longer = bij.bootstrap(fit, N, 25, checkpoint=tmp_path / "run")
    assert fit.calls == 26
    assert_same(longer, bij.bootstrap(noisy, N, 25))
    fit.fingerprint = "other data"
    with pytest.raises(bij.InputError, match="its fingerprint is"):
        bij.bootstrap(fit, N, 25, checkpoint=tmp_path / "run")


def test_failed_refits_are_tried_again(tmp_path):
    def short_of_memory(weights, seed):
        if not weights[5]:
            raise MemoryError
        return mean(weights, seed)

    with pytest.warns(bij.IJWarning, match="1 of 30 refits failed"):
        bij.jackknife(short_of_memory, N, checkpoint=tmp_path / "run")
    assert bij.jackknife(mean, N, checkpoint=tmp_path / "run").n_failed == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seed": 1}, "its seed is 0, not 1"),
        ({"n_units": N - 1}, "its n_units is 30, not 29"),
        ({"fit": noisy}, "other estimates"),
        ({"fit": lambda w, seed: np.average(DATA + 1e-4 * (DATA > 3), weights=w)}, "other estim"),
        ({"fit": lambda w, seed: np.average(DATA[::-1], weights=w)}, "other estimates"),
        ({"fit": lambda w, seed: 1 / 0}, "fails with ZeroDivisionError"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused_and_kept(tmp_path, arguments, message):
    path = tmp_path / "run"
    bij.bootstrap(mean, N, 5, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(bij.InputError, match=f"different run.*{message}"):
        bij.bootstrap(**{"fit": mean, "n_units": N, "checkpoint": path, **arguments})
    with pytest.raises(bij.InputError, match="its method is 'bootstrap'"):
        bij.jackknife(mean, N, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"x,y\n1,2\n", "not a bayes-ij checkpoint"),
        (b"\x80\x04\x95\xff", "not a bayes-ij checkpoint"),
        (b'{"format": "bayes-ij checkpoint", "version": 2}', "format version 2"),
    ],
)
def test_another_file_is_not_overwritten(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(bij.InputError, match=message):
        bij.bootstrap(mean, N, checkpoint=tmp_path / "file")
    assert (tmp_path / "file").read_bytes() == content


def test_values_survive_storage_exactly():
    frame = pd.DataFrame({"k": ["a", "b"], "n": [1, 2], "x": [0.1, np.nan], "ok": [True, False]})
    array = np.arange(6, dtype=np.float32).reshape(2, 3).T / 7
    plain = {(1, "a"): [None, np.inf, 1 / 3, {"array": 2}]}
    values = [frame, frame.set_index(["k", "n"]), frame["x"], array, plain]
    found = decode(json.loads(json.dumps(encode(values))))
    pd.testing.assert_frame_equal(found[0], values[0], check_exact=True)
    pd.testing.assert_frame_equal(found[1], values[1], check_exact=True)
    pd.testing.assert_series_equal(found[2], values[2], check_exact=True)
    np.testing.assert_array_equal(found[3], array, strict=True)
    assert found[4] == plain
