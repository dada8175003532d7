import os
import shutil
import subprocess

import numpy as np
import pytest
from report_fits import AWKWARD, FORMAT_1, grouped, normal_means, quietly

import bayes_ij as bij
from bayes_ij.report.formats import format_influence, format_summary
from bayes_ij.report.formats import tested as run_test
from bayes_ij.report.latex import latex_text

HOSTILE = [
    "[1] first",
    "*star",
    " [2pt]",
    r"\input{/nowhere}\end{center}",
    "50% #1 a_b ^^5c ~x",
    "!`?` a--b ''q''",
    "Zo\xeb Łódź ąðþ « \u03c3_β Ω 😀 e\u0301",
    "unbroken" * 9,
    *AWKWARD,
]


@pytest.fixture
def pdflatex():
    if not (found := shutil.which("pdflatex")):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("pdflatex is not on PATH")
    return found


@pytest.fixture(scope="module")
def hostile():
    draws, log_lik, _ = normal_means(HOSTILE, n_draws=200)
    draws |= {"tiny": 1e-9 * draws["*star"], "huge": -1e12 * draws["*star"], "fixed": np.ones(200)}
    return quietly(bij.ij, draws, log_lik=log_lik, cluster=np.resize(HOSTILE, 60))


def test_every_table_compiles_as_it_is(pdflatex, hostile, tmp_path):
    tables = [
        format_summary(
            hostile, "latex", 0.95, None, [quietly(run_test, hostile, HOSTILE[:1], None)]
        ),
        format_influence(hostile, "latex", 3),
        format_summary(grouped(jackknife=True), "latex", 0.9, None),
        format_influence(grouped(jackknife=True), "latex", 2, "jackknife"),
        format_summary(bij.load(FORMAT_1), "latex", 0.95, None),
    ]
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text("\n".join([head, *tables, r"\end{document}"]), "ascii")
    run = subprocess.run(
        [pdflatex, "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "paper.tex"],
        cwd=tmp_path,
        capture_output=True,
        timeout=300,
    )
    log = (tmp_path / "paper.log").read_text("latin-1")
    assert run.returncode == 0, log[-2000:]
    # No row may fall off the foot of a page.
    assert r"Overfull \vbox" not in log and "Missing character" not in log


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[1] 5%", r"{}[1] 5\%"),
        ("1|a_b<c", r"1$|$a\_b$<$c"),
        ("Zo\xeb β", r"Zo\"{e} $\beta$"),
        ("\u03c3Ω", r"$\sigma$$\Omega$"),
        ("收", "{[U+6536]}"),
        (r"\x{}", r"\textbackslash{}x\{\}"),
    ],
)
def test_text_is_spelled_for_any_engine(text, expected):
    assert latex_text(text) == expected


def test_flags_and_bounds_are_kept(hostile):
    text = format_summary(hostile, "latex", 0.95, "robust", all_errors=True)
    flags = hostile.summary()["flags"].str.split(",")
    n_bounds = sum("mc_noise" in row and "high_leverage" not in row for row in flags)
    assert n_bounds and text.count("${<}") >= 2 * n_bounds and "marks an upper bound" in text
    row = next(line for line in text.splitlines() if line.startswith("tiny"))
    letters = row.partition("superscript{")[2].partition("}")[0].split(",")
    for letter, flag in zip(letters, flags["tiny"], strict=True):
        assert rf"\textsuperscript{{{letter}}}\,{latex_text(flag)}: " in text
    assert r"{\times}10^{-" in row
