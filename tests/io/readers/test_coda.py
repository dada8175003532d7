"""JAGS's CODA files."""

import numpy as np
import pytest
from one_fit import CHAINS, DRAWS, LOG_LIK, G, N, assert_answer

import bayes_ij as bij

NAMES = ["mu", "beta[1]", "beta[2]", *(f"log_lik[{n + 1}]" for n in range(N))]


def coda(folder, earlier=0):
    """`mu` was monitored for `earlier` iterations more than the rest."""
    lengths = np.array([DRAWS + earlier] + [DRAWS] * (len(NAMES) - 1))
    entries = zip(NAMES, lengths.cumsum() - lengths + 1, lengths.cumsum(), strict=True)
    (folder / "CODAindex.txt").write_text("".join(f"{n} {a} {b}\n" for n, a, b in entries))
    for chain in range(CHAINS):
        lines = [f"{101 + 2 * i}  99" for i in range(-earlier, 0)]
        for column in np.dstack([G, LOG_LIK])[chain].T.tolist():
            lines += [f"{101 + 2 * i}  {value!r}" for i, value in enumerate(column)]
        (folder / f"CODAchain{chain + 1}.txt").write_text("\n".join(lines) + "\n")
    return folder


@pytest.mark.parametrize("given", ["", "CODA*.txt", "CODAindex.txt", "CODAchain*.txt"])
def test_any_way_to_name_the_files(given, tmp_path):
    assert_answer(coda(tmp_path) / given)


def test_only_iterations_with_every_variable_are_used(tmp_path):
    assert "Only the 40 iterations" in assert_answer(coda(tmp_path, earlier=5)).notes[0]


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        ("CODAchain2.txt", lambda text, _: text[:-500].rpartition("\n")[0], "truncated"),
        ("CODAchain2.txt", lambda _, folder: (folder / "CODAchain1.txt").read_text(), "same draws"),
        ("CODAindex.txt", lambda text, _: text.replace("81 120", "80 120"), "Line 3"),
        ("CODAindex.txt", lambda *_: "lost", "0 indexes and 3 chains"),
    ],
)
def test_files_that_do_not_fit(name, edit, message, tmp_path):
    path = coda(tmp_path) / name
    path.write_text(edit(path.read_text(), tmp_path))
    with pytest.raises(bij.InputError, match=message):
        bij.ij(tmp_path / "CODAchain*.txt")
