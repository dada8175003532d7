import base64
import html
import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from bayes_ij.posterior.flags.checks import MEANINGS
from report_fits import AWKWARD, normal_means, quietly, result_for, svg_texts

import bayes_ij as bij
from bayes_ij.report import page as page_module
from bayes_ij.report.methods import methods_paragraph, references
from bayes_ij.report.page import render_page
from bayes_ij.support.text import printable

ROOT = Path(__file__).resolve().parents[2]
ENGEL = ROOT / "examples" / "engel.nc"

# Runs in a page of the test's own, which holds the report in frames of two widths.
MEASURE = """
onload = () => {
  const found = [...document.querySelectorAll("iframe")].map(({contentWindow: view}) => {
    const page = view.document, all = selector => [...page.querySelectorAll(selector)];
    all("details").forEach(fold => fold.open = true);
    return {
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      scales: all("img").map(image => image.naturalWidth && image.width / image.naturalWidth),
      requests: view.performance.getEntriesByType("resource").length,
      scripts: page.scripts.length,
      names: all("#table .summary tbody th").map(cell => cell.innerText),
      brokenLinks: all("a").filter(a => !page.getElementById(a.hash.slice(1))).length,
    };
  });
  document.body.textContent = JSON.stringify(found);
};
"""


def text_of(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def section(page, name):
    return re.search(rf'<section id="{name}">(.*?)</section>', page, re.DOTALL)[1]


def images(page):
    return [base64.b64decode(data) for data in re.findall(r'svg\+xml;base64,([^"]+)', page)]


@pytest.fixture(scope="module")
def awkward():
    draws, log_lik, _ = normal_means([*AWKWARD, "unbroken" * 20], n_draws=200)
    result = quietly(bij.ij, draws, log_lik=log_lik, cluster=np.resize(AWKWARD, 60), jackknife=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(page_module, "_N_DETAILED", 2)
        return result, render_page(result, "bayes-ij report '<i>.nc'")


@pytest.fixture
def chromium():
    found = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if found is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("chromium is not on PATH")
    return found


def test_the_page_holds_every_part(cli, tmp_path):
    output = tmp_path / "my report.html"
    arguments = [
        "report",
        str(ENGEL),
        "--var-names",
        "slope",
        "--ci-prob",
        "0.9",
        "-o",
        str(output),
    ]
    run = cli(*arguments)
    assert (run.code, run.out) == (0, "")
    page = output.read_text("utf-8")
    result = quietly(bij.ij, ENGEL, var_names="slope")
    assert all(paragraph in text_of(section(page, "reading")) for paragraph in result._reading())
    cells = re.findall("<td>(.*?)</td>", section(page, "table"))
    row = result.summary(0.9).loc["slope"]
    expected = row[["mean", "sd", "ij_se", "ci_lower", "ci_upper"]].to_numpy(float)
    np.testing.assert_allclose([float(cells[i]) for i in (0, 1, 2, 6, 7)], expected, rtol=0.01)
    assert MEANINGS["dominant_unit"] in text_of(section(page, "flags").partition("<details")[0])
    # The richest household of Engel's data.
    assert re.search('scope="row">(.*?)<', section(page, "units"))[1] == "137"
    drawn = set().union(*map(svg_texts, images(page)))
    assert {"Posterior", "Shift in mean if dropped", "Draws"} <= drawn
    methods = text_of(section(page, "methods"))
    assert shlex.join(["bayes-ij", *arguments]) in methods
    for fact in ("arXiv:2305.06466", f"numpy {np.__version__}", "90% t", "234 degrees"):
        assert fact in methods


def test_a_saved_result_gives_the_same_page(cli, tmp_path):
    saved, first, second = (tmp_path / name for name in ("r.nc", "a.html", "b.html"))
    assert cli("report", ENGEL, "--var-names", "sigma", "--save", saved, "-o", first).code == 0
    assert cli("report", saved, "-o", second).code == 0
    pages = [re.sub("<code>.*</code>", "", path.read_text("utf-8")) for path in (first, second)]
    assert pages[0] == pages[1]


def test_the_input_is_never_overwritten(cli, tmp_path):
    fit = Path(shutil.copy(ENGEL, tmp_path))
    run = cli("report", fit, "-o", fit)
    assert run.code == 2 and "would change the input" in run.err
    assert fit.read_bytes() == ENGEL.read_bytes()


@pytest.mark.parametrize("module", ["matplotlib", "jinja2"])
def test_a_missing_extra_is_named_before_the_fit_is_read(cli, tmp_path, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    run = cli("report", tmp_path / "absent.nc", "-o", tmp_path / "r.html")
    assert run.code == 2 and "[plot]" in run.err


def test_labels_stay_text_and_nothing_is_fetched(awkward):
    _, page = awkward
    assert all(printable(label) in text_of(section(page, "table")) for label in AWKWARD)
    assert not re.search("<script|<i>|<b>bold|[\x00-\x09\x0b-\x1f]|https?:|url\\(|@import", page)
    targets = re.findall('(?:src|srcset|href)="(.*?)"', page)
    assert all(target.startswith(("data:", "#")) for target in targets)
    assert {*AWKWARD[:4], "收入 доход"} <= set().union(*map(svg_texts, images(page)))


def test_every_flag_and_warning_is_explained(awkward):
    result, page = awkward
    flags = text_of(section(page, "flags"))
    assert all(meaning in flags for meaning in MEANINGS.values())
    assert result.warnings
    assert all(printable(warning.partition(": ")[2]) in flags for warning in result.warnings)


def test_the_methods_describe_and_cite_only_what_was_done(awkward):
    simple = methods_paragraph(result_for(["a"]), 0.95, "ij")
    full = methods_paragraph(awkward[0], 0.8, "jackknife")
    for phrase in (
        "clusters",
        "Pareto",
        "80% t intervals from the jackknife error, with 8 degrees",
    ):
        assert phrase in full and phrase not in simple
    assert (len(references(simple)), len(references(full))) == (3, 4)


def test_with_2000_quantities_the_one_that_matters_comes_first(monkeypatch):
    monkeypatch.setattr(page_module, "_N_DETAILED", 1)
    draws, log_lik, _ = normal_means(["wrong"], n_draws=200, spreads=[5])
    draws = {"noise": np.random.default_rng(1).normal(size=(200, 1999)), **draws}
    page = render_page(quietly(bij.ij, draws, log_lik=log_lik), "bayes-ij report")
    open_rows, _, folded = section(page, "table").partition("<details>")
    assert open_rows.count('scope="row"') == 24 and ">wrong<" in open_rows
    assert folded.count('scope="row"') == 2000
    assert "<h3>wrong</h3>" in page
    assert len(page) < 1_500_000


def test_a_fit_of_constants_still_gives_a_page():
    _, log_lik, _ = normal_means(["a"], n_draws=100)
    page = render_page(quietly(bij.ij, {"one": np.ones(100)}, log_lik=log_lik), "bayes-ij report")
    assert "No unit moves a constant quantity" in page
    assert "constant: 1" in svg_texts(images(page)[0])


def test_the_page_works_in_a_browser_wide_and_narrow(chromium, awkward, tmp_path):
    result, page = awkward
    frames = (f'<iframe width="{w}" srcdoc="{html.escape(page)}"></iframe>' for w in (1200, 360))
    harness = tmp_path / "harness.html"
    harness.write_text(f"<meta charset=utf-8><script>{MEASURE}</script>{''.join(frames)}", "utf-8")
    flags = [
        "--headless",
        "--no-first-run",
        "--dump-dom",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    unwanted = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags += [f"--disable-{feature}" for feature in unwanted]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    run = subprocess.run(
        [chromium, *flags, harness.as_uri()], capture_output=True, check=True, timeout=300
    )
    wide, narrow = json.loads(html.unescape(re.search("<body>(.*)</body>", run.stdout.decode())[1]))
    for view in (wide, narrow):
        assert view["names"] == list(map(printable, result.se.index))
        assert [view[key] for key in ("overflow", "requests", "scripts", "brokenLinks")] == [0] * 4
        # Every image was decoded, and is large enough for its 10-point text to be read.
        assert len(view["scales"]) == 5 and min(view["scales"]) > 0.7


@pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")
def test_the_readmes_picture_can_be_redrawn(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["make.py", str(tmp_path / "comparison.png")])
    runpy.run_path(str(ROOT / "docs" / "figures" / "make.py"))
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")
