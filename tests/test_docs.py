"""The manual's snippets run, its links lead somewhere, and its reference is complete."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import bayes_ij as bij
from bayes_ij.cli.app import app
from bayes_ij.posterior.flags.catalogue import MEANINGS
from bayes_ij.posterior.result import IJResult

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))
BLOCK = re.compile(r"^(<!-- not run: .+ -->\n)?```(\w*)\n((?s:.*?))^```$", re.MULTILINE)


def snippets(page):
    """The page's Python blocks and commands as one script, in order."""
    for skipped, language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python" and not skipped:
            yield code
        elif language == "console" and not skipped:
            for line in re.findall(r"^\$ bayes-ij (.*)", code.replace("\\\n", " "), re.MULTILINE):
                yield f"_command({shlex.split(line, comments=True)!r})\n"


PRELUDE = """
def _command(arguments):
    from bayes_ij.cli.app import main
    try:
        main(arguments)
    except SystemExit as stop:
        assert not stop.code, arguments
"""


@pytest.mark.parametrize("page", [p for p in PAGES if any(snippets(p))], ids=lambda p: p.name)
def test_snippets_run(page, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    script = PRELUDE + "\n".join(snippets(page))
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=900
    )
    assert run.returncode == 0, run.stderr[-3000:]


def test_the_readme_shows_real_output(cli):
    run = cli("summarize", ROOT / "examples" / "engel.nc")
    assert run.out in PAGES[0].read_text(encoding="utf-8")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    assert page not in PAGES[1:] or f"docs/{page.name}" in PAGES[0].read_text(encoding="utf-8")
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    members = [name for name in dir(IJResult) if not name.startswith("_")]
    commands = typer.main.get_command(app).commands
    flags = [
        flag
        for command in commands.values()
        for parameter in command.params
        for flag in parameter.opts
        if flag.startswith("--")
    ]
    public = [*bij.__all__, *bij.models.__all__, *members, *commands, *flags]
    assert [name for name in public if name not in reference] == []


def test_every_flag_has_an_entry_in_the_manual():
    assert set(MEANINGS) <= anchors(ROOT / "docs" / "flags.md")
