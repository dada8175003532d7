"""Run the tutorials' code, and write its output and pictures into the pages.

    python docs/tutorials/make.py [PAGE...]

It needs the extra `test`, and R with rstanarm and survey. A `python` block's output goes into the
`text` block that follows it, and a `console` block's under each command.
An `r` block is only run.
"""

import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import textwrap
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import bayes_ij as bij
from bayes_ij.cli.app import main
from bayes_ij.support.files import atomic_path

CHECKOUT = Path(__file__).resolve().parents[2]
BLOCK = re.compile(r"^```(python|console|r)\n(.*?)^```\n(\n```text\n.*?^```\n)?", re.M | re.S)
PICTURE = re.compile(r"^!\[.*\]\((.+)\)", re.M)


def wrapped(messages):
    return "".join(textwrap.fill(text, 100, break_on_hyphens=False) + "\n" for text in messages)


def python_output(code, variables):
    """Our warnings and what is printed, without the samplers' logs."""
    with warnings.catch_warnings(record=True) as raised, redirect_stdout(io.StringIO()) as out:
        warnings.simplefilter("always", bij.IJWarning)
        exec(code, variables)  # noqa: S102
    doubts = wrapped(f"IJWarning: {w.message}" for w in raised if w.category is bij.IJWarning)
    return f"{doubts}\n{out.getvalue()}".lstrip("\n")


def command_output(line):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            main(shlex.split(line)[2:])
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(f"{line}\n{err.getvalue()}") from None
    return wrapped(err.getvalue().splitlines()) + out.getvalue()


def rerun(text, variables):
    """The page with fresh output. Its code runs in the current folder, and fills `variables`."""

    def fresh(block):
        language, code, shown = block.groups()
        if language == "console":
            lines = re.findall(r"^\$ bayes-ij .*", code, re.M)
            code = "".join(f"{line}\n{command_output(line)}" for line in lines)
        elif language == "r":
            shutil.copytree(CHECKOUT / "r", "r", dirs_exist_ok=True)
            subprocess.run(["Rscript", "-e", code], check=True)
        else:
            output = python_output(code, variables)
            shown = shown and f"\n```text\n{output}```\n"
        return f"```{language}\n{code}```\n{shown or ''}"

    return BLOCK.sub(fresh, text)


if __name__ == "__main__":
    for page in map(Path.resolve, map(Path, sys.argv[1:] or Path(__file__).parent.glob("*.md"))):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            text = rerun(page.read_text(encoding="utf-8"), {})
            for picture in PICTURE.findall(text):
                shutil.copy(picture, page.parent)
        with atomic_path(page) as draft:
            draft.write_text(text, encoding="utf-8")
