"""Tables as LaTeX, in ASCII, for any engine and font encoding. They need only booktabs."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from string import ascii_lowercase

import pandas as pd

from bayes_ij.posterior.flags.catalogue import MEANINGS
from bayes_ij.support.text import printable

_HEADINGS = {
    "mean": "Mean",
    "sd": "SD",
    "total_se": "SE",
    "robust_se": "Robust SE",
    "prior_share": "Prior share",
    "ij_se": "Plain IJ",
    "ij_se_debiased": "Debiased",
    "jackknife_se": "Jackknife",
    "lower": "Lower",
    "upper": "Upper",
    "unit": "Unit",
    "shift": "Shift",
    "mean_without": "Mean without",
    "variance_share": "Share of variance",
    "pareto_k": "Pareto k",
}
_COLUMN_NAME = re.compile(r"\b(\w+_se|ij_se_debiased|lower(?= and)|upper(?=:))\b")
_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho
varsigma sigma tau upsilon phi chi psi omega"""
_GREEK_CAPITALS = """A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X
Psi Omega"""
_MATHS = {
    **dict(zip(map(chr, range(0x3B1, 0x3CA)), _GREEK.replace("omicron", "o").split(), strict=True)),
    **dict(zip(map(chr, range(0x391, 0x3AA)), _GREEK_CAPITALS.split(), strict=True)),
    **{"\xb5": "mu", "\xd7": "times", "±": "pm", "≤": "leq", "≥": "geq", "·": "cdot"},
    **{"\u2212": "-", "<": "<", ">": ">", "|": "|"},
}
_COMMANDS = {
    **{"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum", "…": "dots"},
    **{"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O", "ł": "l"},
    **{"Ł": "L", "\u0131": "i", "£": "pounds", "\u2013": "textendash", "—": "textemdash"},
}
_SPELLINGS = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **{sign: f"$\\{name}$" if len(name) > 1 else f"${name}$" for sign, name in _MATHS.items()},
    **{sign: f"\\{name}{{}}" for sign, name in _COMMANDS.items()},
    **{'"': r"\texttt{\char34}", "`": r"\`{}", "\u2019": "'{}", "°": r"$^\circ$", "\xa0": "~"},
    **{"²": "$^2$", "³": "$^3$"},
}
# The combining accents that every font encoding has.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_BREAK = r"\hspace{0pt}"
# In characters: longer names fold, and longer words may break anywhere.
_NAME_WIDTH, _MAX_WORD = 18, 16
# A tabular cannot break across pages.
_MAX_LINES = 36
# More need a smaller font to fit an article's page.
_MAX_COLUMNS = 7


def _character(character: str) -> str:
    if character in _SPELLINGS or character.isascii():
        return _SPELLINGS.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if not (letter.isascii() and letter.isalpha() and set(marks) <= set(_ACCENTS)):
        return f"{{[U+{ord(character):04X}]}}"
    for mark in marks:
        letter = f"\\{_ACCENTS[mark]}{{{letter}}}"
    return letter


def latex_text(text: object) -> str:
    """Text that is typeset as it is written. What pdflatex has no glyph for becomes [U+6536]."""
    words = []
    for word in unicodedata.normalize("NFC", printable(text)).split(" "):
        spelled = [_character(character) for character in word]
        is_long = len(word) > _MAX_WORD or "[U+" in "".join(spelled)
        for i, (this, following) in enumerate(pairwise(word)):
            if is_long and (this in "_[:|/,." or "[U+" in spelled[i]):
                spelled[i] += _BREAK
            elif is_long and re.fullmatch(r"[^_\[:|/,.]+", word[max(i - 8, 0) : i + 8]):
                spelled[i] += r"\penalty500{}"
            elif this == following and this in "-,'":
                # Two of these would join into a dash or a quotation mark.
                spelled[i] += r"\kern0pt{}"
        words.append("".join(spelled))
    # After \\ or a rule, these would be read as its argument.
    return re.sub(r"^\s*(?=[\[*])", "{}", " ".join(words))


def _number(cell: str) -> str:
    if cell in ("nan", "nan?", ""):
        return "--"
    cell = re.sub(r"e\+?(-?)0*(\d+)", r"{\\times}10^{\1\2}", cell).replace("inf", r"\infty")
    return "${}$".format(cell.replace("%", r"\%").replace("<", "{<}").replace("?", "{?}"))


def _name(text: str, mark: str = "") -> str:
    spelled = latex_text(text) + (rf"\textsuperscript{{{mark}}}" if mark else "")
    if _n_lines(text) == 1:
        return spelled
    return rf"\parbox[t]{{9.5em}}{{\raggedright {spelled}\strut}}"


def _n_lines(text: str) -> int:
    size = sum(8 if "[U+" in _character(character) else 1 for character in text)
    return max(-(-size // _NAME_WIDTH), 1)


def latex_table(shown: pd.DataFrame, flags: Sequence[str], notes: Sequence[str]) -> str:
    """`shown` holds numbers as text. Each row's `flags` become letters, explained under it."""
    raised = [flag for flag in MEANINGS if any(flag in row.split() for row in flags)]
    letters = dict(zip(raised, ascii_lowercase, strict=False))
    align = "l" * shown.index.nlevels + "r" * shown.shape[1]
    headings = [_HEADINGS.get(name, name or "") for name in (*shown.index.names, *shown.columns)]
    top = [rf"\begin{{tabular}}{{@{{}}{align}@{{}}}}", r"\toprule", _row(headings), r"\midrule"]
    bottom = [r"\bottomrule", r"\end{tabular}\par\smallskip"]
    font = "small" if shown.shape[1] <= _MAX_COLUMNS else "footnotesize"
    lines = [rf"\begin{{center}}\{font}\setlength{{\tabcolsep}}{{3.5pt}}", *top]
    labels = shown.index.to_frame().map(printable).to_numpy()
    height = 0
    for names, cells, own in zip(labels, shown.to_numpy(), flags, strict=True):
        size = max(map(_n_lines, names))
        if height and height + size > _MAX_LINES:
            lines, height = [*lines, *bottom, *top], 0
        height += size
        mark = ",".join(letter for flag, letter in letters.items() if flag in own.split())
        lines.append(_row([_name(names[0], mark), *map(_name, names[1:]), *map(_number, cells)]))
    lines += [*bottom, r"\footnotesize\raggedright", *map(latex_text, notes)]
    for flag, letter in letters.items():
        meaning = with_headings(MEANINGS[flag].partition(". ")[0].rstrip("."))
        lines.append(rf"\par\textsuperscript{{{letter}}}\," + latex_text(f"{flag}: {meaning}."))
    return "\n".join([r"% Needs \usepackage{booktabs}.", *lines, r"\end{center}"])


def _row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def with_headings(sentence: str) -> str:
    """One of our own sentences, with columns called as the table heads them."""
    return _COLUMN_NAME.sub(lambda match: _HEADINGS[match[1]], sentence)
