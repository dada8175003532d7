"""Spelling users' labels, and keeping their text inert in terminals, Markdown and spreadsheets."""

import re

# Control characters, line separators, lone surrogates and the marks that reorder text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
# Underscores inside a word, and brackets that open no link, are already plain in CommonMark.
_MARKDOWN_ACTIVE = re.compile(
    r"[\\`*|~$^@{]|(?<=\])[(\[:]|(?<![^\W_])_|_(?![^\W_])|:(?=//|[a-z_]+:)"
)
# What would start a heading, a list or a rule. The last character is the one to escape.
_MARKDOWN_BLOCK = re.compile(r"^(#|[-+=:](?=[-=\s]|$)|\(?(?:\d+|[A-Za-z])[.)](?=\s|$))")
_HTML_ACTIVE = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


def label_text(label: object) -> str:
    """The one spelling of a label, whether it names a quantity's element or an observation."""
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    return label.decode("utf-8", "backslashreplace") if isinstance(label, bytes) else str(label)


def printable(text: object) -> str:
    """One line of text with control characters spelled out, so that none acts on a terminal."""
    return _UNPRINTABLE.sub(lambda match: ascii(match.group())[1:-1], str(text))


def markdown_text(text: object) -> str:
    """Text that Markdown shows as it is, also inside a table cell."""
    inline = _MARKDOWN_ACTIVE.sub(r"\\\g<0>", printable(text).lstrip()).translate(_HTML_ACTIVE)
    return _MARKDOWN_BLOCK.sub(lambda match: f"{match[0][:-1]}\\{match[0][-1]}", inline)


def spreadsheet_text(text: object) -> str:
    """Text that a spreadsheet does not run as a formula: a leading apostrophe marks it as text."""
    plain = printable(text)
    return f"'{plain}" if plain.lstrip().startswith(("=", "+", "-", "@")) else plain
