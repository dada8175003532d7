"""One HTML page that holds a whole result, for a reader who will run nothing."""

import platform
from collections.abc import Sequence
from importlib import metadata, resources
from typing import Any

import pandas as pd

from bayes_ij import __version__
from bayes_ij.errors import counted, listing
from bayes_ij.posterior import presentation
from bayes_ij.posterior.flags.catalogue import MEANINGS
from bayes_ij.posterior.reading import has_flag
from bayes_ij.posterior.reading import verdicts as judged
from bayes_ij.posterior.result import IJResult, analysis_of
from bayes_ij.report import methods, pictures
from bayes_ij.report.canvas import matplotlib
from bayes_ij.report.estimates import most_telling
from bayes_ij.report.formats import ERROR_NAMES, influence_display, influence_heading
from bayes_ij.results.tables import html_table
from bayes_ij.support.extras import require
from bayes_ij.support.text import printable

# How many quantities are shown in the comparison, and with plots of their own.
_N_COMPARED, _N_DETAILED = 24, 6
_N_UNITS_LISTED = 5
_LIBRARIES = ("numpy", "scipy", "pandas", "xarray", "arviz-stats", "matplotlib")
_UNIT_HEADINGS = {"mean_without": "new mean", "variance_share": "share of variance"}


def check_installed() -> None:
    """Fail before a long computation, not after it."""
    matplotlib()
    _jinja()


def render_page(
    result: IJResult, command: str, ci_prob: float = 0.95, method: str | None = None
) -> str:
    analysis = analysis_of(result)
    method = presentation.shown_method(analysis, method)
    verdicts = judged(analysis)["verdict"]
    compared = most_telling(result, result.se.index, _N_COMPARED)
    varying = [name for name in compared if verdicts[name] != "constant"]
    detailed = most_telling(result, varying, _N_DETAILED)
    shown = presentation.display(analysis, ci_prob, method, fold=False).rename_axis("quantity")
    shown["posterior sd"] = verdicts.to_numpy()
    shown["flags"] = shown.pop("flags")
    extra = [column for column in shown if column.startswith(("jackknife", "pareto"))]
    paragraph = methods.methods_paragraph(result, ci_prob, method)
    flags = _flags(result)
    explained = {warning for flag in flags for warning in flag["warnings"]}
    question, *reading = presentation.reading(analysis)
    return _rendered(
        subject=listing(analysis.about.files) or "a fit held in memory",
        result=result,
        log_lik=analysis.about.log_lik,
        question=question,
        reading=reading,
        tally=verdicts.value_counts().to_dict(),
        n_quantities=len(shown),
        n_compared=len(compared),
        percent=f"{100 * ci_prob:g}%",
        error_name=ERROR_NAMES[method],
        comparison=pictures.comparison_pictures(result, compared, ci_prob, method),
        table=html_table(shown.loc[compared].drop(columns=extra)),
        jackknife_table=html_table(shown.loc[compared, extra]) if extra else None,
        whole_table=html_table(shown) if len(compared) < len(shown) else None,
        flags=flags,
        unraised={name: text for name, text in MEANINGS.items() if not _flagged(result, name).size},
        warnings=[warning for warning in result.warnings if warning not in explained],
        details=[_detail(result, name) for name in detailed],
        other_units=_leading_units(result, [name for name in varying if name not in detailed]),
        paragraph=paragraph,
        references=methods.references(paragraph),
        command=command,
        seed=analysis.ij.seed,
        computed_by=analysis.about.version,
        versions=_versions(),
    )


def _jinja() -> Any:
    return require("jinja2", "plot", "The report")


def _rendered(**context: Any) -> str:
    jinja = _jinja()
    environment = jinja.Environment(
        autoescape=True,
        undefined=jinja.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["counted"] = counted
    folder = resources.files(__package__)
    template, style = (
        folder.joinpath(f"page.{kind}").read_text("utf-8") for kind in ("html", "css")
    )
    return str(environment.from_string(template).render(style=style, **context))


def _flagged(result: IJResult, flag: str) -> pd.Index:
    return result.se.index[has_flag(analysis_of(result).table, flag).to_numpy()]


def _flags(result: IJResult) -> list[dict[str, Any]]:
    return [
        {
            "name": flag,
            "meaning": meaning,
            "count": len(names),
            "names": listing(names),
            "warnings": [text for text in result.warnings if text.startswith(f"{flag}: ")],
        }
        for flag, meaning in MEANINGS.items()
        if len(names := _flagged(result, flag))
    ]


def _units(result: IJResult, name: str, count: int) -> pd.DataFrame:
    return influence_display(result.most_influential(name, count)).rename(columns=_UNIT_HEADINGS)


def _detail(result: IJResult, name: str) -> dict[str, Any]:
    return {
        "name": name,
        "sign": influence_heading(result, name),
        "units": html_table(_units(result, name, _N_UNITS_LISTED)),
        **pictures.quantity_pictures(result, name),
    }


def _leading_units(result: IJResult, names: Sequence[str]) -> str | None:
    if not names:
        return None
    return html_table(
        pd.concat({name: _units(result, name, 1) for name in names}, names=["quantity"])
    )


def _versions() -> str:
    libraries = (f"{name} {metadata.version(name)}" for name in _LIBRARIES)
    return ", ".join([f"bayes-ij {__version__}", f"Python {platform.python_version()}", *libraries])
