"""Sphinx's settings for `make docs`.

The source folder is the checkout, so the links of the Markdown pages work as on a git host.
"""

import re
import shutil
from pathlib import Path

import bayes_ij

project = "bayes-ij"
release = bayes_ij.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = ["docs/site"]
templates_path = [str(Path(__file__).with_name("templates"))]
myst_heading_anchors = 4
# Dashes in options and quotes in names must stay as they are typed.
smartquotes = False

default_role = "literal"
autodoc_typehints = "none"
numpydoc_show_class_members = False
autodoc_member_order = "bysource"
toc_object_entries_show_parents = "hide"
maximum_signature_line_length = 100

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["site.css"]

CONTENTS = """
```{{toctree}}
:hidden:
:caption: {caption}

{pages}
```
"""


def add_contents(app, name, source):
    """The side bar follows the README's table of pages, and then lists any others."""
    if name != root_doc:
        return
    pages = re.findall(r"^\| \[.*?\]\((docs/[\w/-]+)\.md\)", source[0], re.MULTILINE)
    tutorials = [page for page in pages if page.startswith("docs/tutorials/")]
    manual = [page for page in pages if page not in tutorials]
    for caption, listed in {
        "Tutorials": [*tutorials, *unlisted(app, "docs/tutorials", pages)],
        "Manual": [*manual, *unlisted(app, "docs", pages), "CONTRIBUTING"],
        "Python": ["docs/api"],
    }.items():
        source[0] += CONTENTS.format(caption=caption, pages="\n".join(listed))


def unlisted(app, folder, pages):
    found = (f"{folder}/{path.stem}" for path in sorted(Path(app.srcdir, folder).glob("*.md")))
    return [page for page in found if page not in pages]


def hide_constructors(app, kind, name, item, options, signature, returns):
    """They are private: functions make the results."""
    return ("", None) if kind == "class" else None


def write_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-signature", hide_constructors, priority=400)
    app.connect("build-finished", write_index)
