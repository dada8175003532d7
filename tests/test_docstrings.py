"""Everything public has a whole numpydoc docstring, and its examples run."""

import doctest
import inspect
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from numpydoc.docscrape import NumpyDocString

import bayes_ij as bij
from bayes_ij.models.registry import CLASSES

ROOT = Path(__file__).parents[1]


def public():
    """Each public function, class, method and property once, by its qualified name."""
    named = [getattr(module, name) for module in (bij, bij.models) for name in module.__all__]
    found = [item for item in named if not inspect.ismodule(item)]
    for owner in list(filter(inspect.isclass, found)):
        found += members(owner, lambda item: inspect.isfunction(item) or isinstance(item, property))
    for name in CLASSES:
        found += members(type(bij.models.template(name)), inspect.isfunction)
    return {getattr(item, "fget", item).__qualname__: item for item in found}


def members(owner, is_wanted):
    return [item for name, item in inspect.getmembers(owner, is_wanted) if name[0] != "_"]


def check_sections(function, sections):
    signature = inspect.signature(function)
    described = [
        name.strip(" *\\")
        for entry in sections["Parameters"]
        if entry.desc
        for name in entry.name.split(",")
    ]
    assert sorted(described) == sorted(set(signature.parameters) - {"self"})
    assert sections["Returns"] or signature.return_annotation in (None, "None")
    assert any(line.startswith(">>>") for line in sections["Examples"])


@pytest.mark.filterwarnings("ignore::bayes_ij.IJWarning")
@pytest.mark.parametrize(("name", "item"), public().items(), ids=list(public()))
def test_docstring(name, item, tmp_path, monkeypatch):
    text = inspect.cleandoc(item.__doc__ or "")
    sections = NumpyDocString(text)
    assert any(sections["Summary"])
    if inspect.isfunction(item):
        check_sections(item, sections)
        assert sections["See Also"] or "." in name

    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    report = []
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    plt.close("all")
    assert not report, "".join(report)


def test_the_site_has_a_page_for_each_public_name():
    listed = (ROOT / "docs" / "api.rst").read_text(encoding="utf-8").split()
    names = {*bij.__all__, *(f"models.{name}" for name in bij.models.__all__)}
    assert names - set(listed) == {"models"}


def test_summary_shows_every_argument_of_ij():
    shown = dict(inspect.signature(bij.summary).parameters)
    del shown["ci_prob"], shown["method"]
    assert list(shown.items()) == list(inspect.signature(bij.ij).parameters.items())
