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
from report_fits import (
    AWKWARD,
    FORMAT_1,
    grouped,
    normal_means,
    quietly,
    result_for,
    svg_texts,
    with_curve,
)

import bayes_ij as bij
from bayes_ij.posterior.flags.catalogue import MEANINGS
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
    assert all(text in text_of(section(page, "reading")) for text in result._reading()[1:])
    cells = re.findall("<td>(.*?)</td>", section(page, "table"))
    row = result.summary(0.9).loc["slope"]
    first = ["mean", "sd", "total_se", "total_lower", "total_upper"]
    # Two significant digits at the least.
    np.testing.assert_allclose(np.array(cells[:5], float), row[first].astype(float), rtol=0.05)
    cells = re.findall("<td>(.*?)</td>", section(page, "diagnostics"))
    names = re.findall('"col">(.*?)<', section(page, "diagnostics"))[1:]
    shown = dict(zip(names, map(float, cells), strict=True))
    for name in ("ess_bulk", "r_hat", "robust_se", "ij_se", "leverage"):
        assert shown[name] == pytest.approx(row[name], rel=0.05)
    assert MEANINGS["dominant_unit"] in text_of(section(page, "flags").partition("<details")[0])
    # The richest household of Engel's data.
    assert re.search('scope="row">(.*?)<', section(page, "units"))[1] == "137"
    drawn = set().union(*map(svg_texts, images(page)))
    assert {"Posterior", "Total", "Shift in mean if dropped", "Draws"} <= drawn
    methods = text_of(section(page, "methods"))
    assert shlex.join(["bayes-ij", *arguments]) in methods
    for fact in (
        "arXiv:2305.06466",
        f"numpy {np.__version__}",
        "90% t",
        f"{row.robust_df:.1f} degrees",
    ):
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
    assert (len(references(simple)), len(references(full))) == (5, 6)


@pytest.mark.parametrize(
    ("options", "phrase", "authors"),
    [
        ({}, "The robust error is an extension made by bayes-ij", []),
        ({"cluster": [np.arange(60) // 6, np.arange(60) % 5]}, "two-way", ["Cameron"]),
        ({"time": np.arange(60)}, "with 6 cosines", ["Driscoll", "Lazarus"]),
        ({"time": np.arange(60) // 2, "lags": 3}, "over 3 lags", ["Driscoll", "Newey"]),
    ],
)
def test_each_design_cites_its_own_sources(options, phrase, authors):
    paragraph = methods_paragraph(result_for(["a"], n_draws=400, **options), 0.95, "robust")
    assert phrase in paragraph and "computed from the draws" not in paragraph
    cited = [work.partition(",")[0] for work in references(paragraph)]
    assert cited == sorted(["Bell", "Giordano", "Marra", "Peng", "Vehtari", *authors])


def test_the_methods_name_groups_and_a_line():
    paragraph = methods_paragraph(grouped(groups="site"), 0.95, "robust")
    assert "12 clusters of site" in paragraph and "log prior density" in paragraph
    line = "normal_lpdf(food | intercept + slope * income, sigma)"
    assert line in methods_paragraph(quietly(bij.ij, ENGEL, log_lik=line), 0.95, "robust")


@pytest.fixture
def few_pictures(monkeypatch):
    monkeypatch.setattr(page_module, "_N_DETAILED", 1)


def test_a_same_groups_error_never_judges_a_larger_sd(few_pictures):
    result = grouped()
    assert result.summary().eval("robust_se / sd")["b_Intercept"] < 0.5
    page = render_page(result, "bayes-ij report")
    advice, _, rest = section(page, "reading").partition('<div class="finding">')
    assert "--groups site" in advice
    assert not re.search("sd is too large|agree", text_of(rest))
    first, _, folded = section(page, "table").partition("<details>")
    assert "<td>other question</td>" in first and "r_site" not in first
    assert folded.count('scope="row"') == 12 and "12 effects of single groups" in folded
    assert not re.search("<td>(too large|agrees)", page)
    assert "r_site" not in section(page, "units")


def test_a_log_likelihood_that_is_not_the_fits_opens_the_page(few_pictures):
    result = quietly(bij.ij, ENGEL, log_lik="normal_lpdf(food | 2 * slope * income, sigma)")
    advice = section(render_page(result, "bayes-ij report"), "reading").partition('"finding"')[0]
    assert "may not belong to these draws" in advice


def test_the_page_shows_the_jackknifes_shifts_and_tests(cli, tmp_path):
    options = ["--var-names", "slope", "--jackknife", "--test", "slope = 0.5"]
    assert cli("report", ENGEL, *options, "-o", tmp_path / "r.html").code == 0
    page = (tmp_path / "r.html").read_text("utf-8")
    assert re.search(r"137 0\.068 \S+ \S+ 1\.7", text_of(section(page, "units")))
    assert "Test of slope = 0.5, by the total error: p = 0.8" in text_of(section(page, "reading"))
    assert "Pustejovsky, J. E." in page


def test_a_curve_is_drawn_as_one_and_leaves_the_parameters_in_front(few_pictures):
    page = render_page(with_curve(dose=np.linspace(0, 1, 31)), "bayes-ij report")
    assert "dose (pointwise 95% bands)" in svg_texts(images(section(page, "intervals"))[-1])
    first, _, rest = section(page, "table").partition("<details>")
    assert re.findall('scope="row">(.*?)<', first) == ["a", "b"]
    assert ">f[0.03333]<" in rest and "0.0333333" not in text_of(page)


def test_a_result_of_format_1_gets_a_page_that_says_what_it_lacks(few_pictures):
    page = render_page(bij.load(FORMAT_1), "bayes-ij report")
    assert text_of(section(page, "reading")).count("saved in format 1") == 1
    assert "robust_se" not in section(page, "table") and "McCaffrey" not in page
    assert "t intervals from the plain IJ error, with 5 degrees" in text_of(page)


def test_with_2000_quantities_the_one_that_matters_comes_first(monkeypatch):
    monkeypatch.setattr(page_module, "_N_DETAILED", 1)
    draws, log_lik, _ = normal_means(["wrong"], n_draws=200, spreads=[5])
    draws = {"noise": np.random.default_rng(1).normal(size=(200, 1999)), **draws}
    page = render_page(quietly(bij.ij, draws, list(draws), log_lik=log_lik), "bayes-ij report")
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
