"""Atomic files, inert text, rounding and the terminal table."""

import io
import os
import re

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len

from bayes_ij import InputError
from bayes_ij.results.tables import csv_table, html_table, markdown_table, rounded, text_table
from bayes_ij.support import progress, threads
from bayes_ij.support.extras import require
from bayes_ij.support.files import atomic_path, check_output, write_text
from bayes_ij.support.text import markdown_text


def test_a_failed_write_leaves_the_old_file(tmp_path):
    target = tmp_path / "out.txt"
    write_text(target, "old")
    with pytest.raises(KeyboardInterrupt), atomic_path(target) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_an_input_is_recognised_under_any_name(tmp_path):
    source = tmp_path / "fit.nc"
    source.write_text("fit")
    (tmp_path / "link.nc").symlink_to(source)
    os.link(source, tmp_path / "hard.nc")
    for name in ("fit.nc", "link.nc", "hard.nc"):
        with pytest.raises(InputError, match="would change the input"):
            check_output(tmp_path / name, [source])


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (147.8312, 0.4, "147.8"),
        (147.8312, 12, "150"),
        (0.048512, 0.0003, "0.0485"),
        (3.27, 1.2, "3.3"),
        (-0.016, 0.3, "-0.02"),
        (9.996, 0.02, "10.0"),
        (1.23456e-9, 2e-11, "1.23e-09"),
        (1e9 + 0.5, 0.1, "1000000000.5"),
        (3.14159, float("nan"), "3.142"),
    ],
)
def test_rounding_follows_the_error(value, error, expected):
    assert rounded(value, error) == expected


@given(st.lists(st.text(max_size=150), min_size=1, max_size=4), st.integers(1, 25))
def test_any_table_fits_the_terminal_and_holds_no_control_character(labels, n_columns):
    cells = {f"column_{i}": "-1234.567" for i in range(n_columns)} | {"flags": "mc_bias " * 20}
    lines = text_table(pd.DataFrame(cells, index=labels)).split("\n")
    assert max(map(cell_len, lines)) <= 100
    assert not any(ord(character) < 32 for line in lines for character in line)
    assert "".join(lines).count("-1234.567") == n_columns * len(labels)


def test_labels_stay_text():
    table = pd.DataFrame({"x": ["1"] * 3}, index=["<b>|*a*", "[a](b)", "beta[x_1]"])
    assert markdown_table(table).splitlines()[2:] == [
        r"| &lt;b&gt;\|\*a\* | 1 |",
        r"| [a]\(b) | 1 |",
        "| beta[x_1] | 1 |",
    ]
    assert "<b>" not in html_table(table)
    table = pd.DataFrame({"name": ["=1+1", "@a", "-b", "c"], "mean": [-1.5] * 4})
    assert csv_table(table).split()[1:] == ["'=1+1,-1.5", "'@a,-1.5", "'-b,-1.5", "c,-1.5"]


@pytest.mark.parametrize("terminal", [True, False])
def test_the_progress_bar_shows_on_a_terminal_only(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", -1)
    assert list(progress.progress(range(3), 3, "Counting")) == [0, 1, 2]
    assert ("Counting" in stream.getvalue()) == terminal


def test_a_missing_extra_names_its_install_command():
    with pytest.raises(InputError, match=r'pip install "bayes-ij\[plot\]"'):
        require("no_such_package.module", "plot", "Plotting")


def test_a_bad_thread_count_is_refused(monkeypatch):
    monkeypatch.setenv("BAYES_IJ_THREADS", "0")
    with pytest.raises(InputError, match="BAYES_IJ_THREADS"):
        threads.thread_count()


@pytest.mark.parametrize(
    "name",
    ["# visits", "1. grade", "2) b", "- loss", "+ gain", "a^b^", "---", "    x", "@me", ":cat:"],
)
def test_a_name_at_the_start_of_a_markdown_paragraph_stays_text(name):
    from markdown_it import MarkdownIt

    escaped = markdown_text(f"{name} moves")
    assert MarkdownIt().render(escaped) == f"<p>{name.strip()} moves</p>\n"
    # Pandoc and GitHub give these a meaning too.
    assert not re.search(r"(?<!\\)([\^@]|:\w+:)", escaped)
    assert markdown_text("-3.2") == "-3.2"
