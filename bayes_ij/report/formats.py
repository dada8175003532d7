"""A result's summary, its tests and its influential units, in the command's formats."""

import json
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_ij.core.jackknife import pareto_k_threshold
from bayes_ij.errors import IJWarning, counted, listing, warn
from bayes_ij.posterior import presentation
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.estimates import what_it_lacks
from bayes_ij.posterior.presentation import ERROR_NAMES, short_labels, shown_method, shown_names
from bayes_ij.posterior.result import IJResult, analysis_of
from bayes_ij.report.latex import latex_table, with_headings
from bayes_ij.results.tables import csv_table, display_table, markdown_table, text_table, wrapped
from bayes_ij.support.text import markdown_text

_SMALLEST_P = 1e-4

SCHEMA = 1


@dataclass(frozen=True)
class Tested:
    # Each as an equation, such as "a - b = 0".
    restrictions: tuple[str, ...]
    method: str
    found: pd.Series
    doubts: tuple[str, ...]

    def record(self) -> dict[str, Any]:
        numbers = {**self.found.to_dict(), "df_num": int(self.found.df_num)}
        return {"name": self.found.name, "method": self.method, **numbers}

    def sentence(self) -> str:
        found, (*others, last) = self.found, self.restrictions
        subject = f"{', '.join(others)} and {last}" if others else last
        p = f"= {found.p_value:.2g}" if found.p_value >= _SMALLEST_P else f"< {_SMALLEST_P:g}"
        size = int(found.df_num)
        statistic = (
            f"{found.statistic:,.0f}" if found.statistic >= 100 else f"{found.statistic:.3g}"
        )
        statistic += " per restriction" * (size > 1)
        text = (
            f"{'Joint test' if size > 1 else 'Test'} of {subject}, by {ERROR_NAMES[self.method]}: "
            f"p {p} (Wald statistic {statistic}, on {size} and {found.df_den:.1f} degrees of "
            "freedom)."
        )
        return " ".join([text, *self.doubts])


def tested(
    result: IJResult, restrictions: Sequence[str], method: str | None, for_programs: bool = False
) -> Tested:
    """By the error that the table shows. Its doubts are kept, for outputs that are files."""
    analysis = analysis_of(result)
    # Programs were promised the numbers of the robust test.
    if for_programs and analysis.has_robust:
        method = method or "robust"
    method = shown_method(analysis, method)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IJWarning)
        found = result.test(restrictions, 0, method)
    doubts = tuple(str(each.message) for each in caught if each.category is IJWarning)
    for doubt in doubts:
        warn(doubt)

    def equation(text: str) -> str:
        if "=" not in text.rpartition("]")[2]:
            return f"{text} = 0"
        return f"({text}) = 0" if text in analysis.draws.names else text

    return Tested(tuple(map(equation, restrictions)), method, found, doubts)


def format_summary(
    result: IJResult,
    form: str,
    ci_prob: float,
    method: str | None,
    tests: Sequence[Tested] = (),
    all_errors: bool = False,
) -> str:
    analysis, summary = analysis_of(result), result.summary(ci_prob, method or "ij")
    if form == "csv":
        return csv_table(_with_tests(summary.reset_index(names="name"), tests))
    if form == "json":
        summary["flags"] = [flags.split(",") if flags else [] for flags in summary["flags"]]
        rows = summary.reset_index(names="name").to_dict("records")
        body = {"method": method or "ij", "ci_prob": ci_prob, "quantities": rows}
        found = [{**test.record(), "warnings": list(test.doubts)} for test in tests]
        return _json(result, body | ({"tests": found} if found else {}))
    shown = presentation.display(analysis, ci_prob, method, all_errors=all_errors)
    sentences = [test.sentence() for test in tests]
    why = what_it_lacks(analysis)
    if form == "latex":
        flags = list(shown.pop("flags"))
        legend = presentation.column_legend(analysis, ci_prob, method)
        notes = [
            f"Posterior means and sds, with infinitesimal jackknife (IJ) errors from "
            f"{analysis.about.heading}.",
            analysis.about.question,
            *map(with_headings, legend),
        ]
        return latex_table(shown, flags, [*notes, *_not_shown(analysis), *why, *sentences])
    below = [*presentation.legend(analysis, ci_prob, method), *why, *presentation.reading(analysis)]
    return _for_people(form, [presentation.title(analysis), shown, below, *sentences])


def _with_tests(summary: pd.DataFrame, tests: Sequence[Tested]) -> pd.DataFrame:
    """A row for each test, under the quantities and in columns of its own."""
    if not tests:
        return summary
    rows = pd.DataFrame([test.record() for test in tests]).astype({"df_num": "Int64"})
    rows["name"] = "test: " + rows["name"]
    return pd.concat([summary, rows.rename(columns={"method": "test_method"})], ignore_index=True)


def _not_shown(analysis: Analysis, where: str = "") -> list[str]:
    line = f"Not shown: {presentation.folded_effects(analysis)}.{where}"
    return [line] if analysis.about.folded else []


def format_influence(result: IJResult, form: str, top: int, method: str = "ij") -> str:
    analysis, for_programs = analysis_of(result), form in ("csv", "json")
    names = analysis.draws.names if for_programs else presentation.shared_names(analysis)
    tables = {name: result.most_influential(name, top, method) for name in names}
    if form == "csv":
        return csv_table(pd.concat(tables, names=["name"]).reset_index())
    if form == "json":
        rows = [_influence_record(result, name, table) for name, table in tables.items()]
        kind = "jackknife" if method == "jackknife" else "linear"
        return _json(result, {"approximation": kind, "quantities": rows})
    shown = {name: influence_display(analysis, table) for name, table in tables.items()}
    labels = shown_names(analysis, names)
    meaning = shift_meaning(analysis, method)
    if form == "latex":
        stacked = pd.concat(shown.values(), keys=labels)
        flags = analysis.table["flags"].str.replace(",", " ")
        marks = [flags[name] for name, table in shown.items() for _ in table.index]
        notes = [f"The most influential of {analysis.about.heading}.", f"Shift: {meaning}"]
        return latex_table(stacked, marks, [*notes, *_not_shown(analysis)])
    if method == "jackknife":
        meaning += " The units that would change a sign are a linear approximation."
    elif analysis.ij.variance.is_independent:
        meaning += " See also --method jackknife."
    folded = _not_shown(analysis, " --var-names and --format csv have them.")
    parts: list[Any] = [[presentation.title(analysis), f"shift: {meaning}", *folded]]
    for name, label in zip(names, labels, strict=True):
        parts += [f"{label}: {sign_change(result, name)}", shown[name]]
    return _for_people(form, parts)


def shift_meaning(analysis: Analysis, method: str) -> str:
    text = "the change in the posterior mean if the unit were dropped. "
    if method == "jackknife":
        return text + (
            "It is the jackknife's, by importance sampling: where the Pareto k is over "
            f"{pareto_k_threshold(len(analysis.draws.values)):.2g}, refit to confirm it."
        )
    text += "It is a linear approximation, which understates large shifts: refit to confirm one."
    if len(analysis.ij.variance.terms) > 1:
        text += " A unit here is a cell, which lies in one cluster of each kind."
    if not analysis.ij.variance.is_independent:
        text += " The shares of the variance leave out the correlation between units."
    return text


def influence_display(analysis: Analysis, table: pd.DataFrame) -> pd.DataFrame:
    """`most_influential` as text. A shift is a prediction, so it gets about two digits."""
    error = table["shift"].abs().max() / 20
    shown = display_table(table, dict.fromkeys(table, error))
    shown["variance_share"] = [f"{share:.1%}" for share in table["variance_share"]]
    if "pareto_k" in table:
        shown["pareto_k"] = ["" if math.isnan(k) else f"{k:.2f}" for k in table["pareto_k"]]
    return shown.set_axis(pd.Index(short_labels(table.index, analysis.design.labels), name="unit"))


def sign_change(result: IJResult, name: str) -> str:
    """What it would take to change a quantity's sign."""
    units = result.units_to_change_sign(name)
    if units.empty:
        return "no set of units is predicted to change its sign."
    labels = short_labels(units.index, analysis_of(result).design.labels)
    return (
        f"dropping {counted(int(units['count'].sum()), 'unit')} of {result.n_units:,} is predicted "
        f"to change its sign ({listing(labels)})."
    )


def _influence_record(result: IJResult, name: str, table: pd.DataFrame) -> dict[str, Any]:
    units = result.units_to_change_sign(name)
    return {
        "name": name,
        "units": table.reset_index().to_dict("records"),
        "n_units_to_change_sign": None if units.empty else int(units["count"].sum()),
    }


def _for_people(form: str, parts: Sequence[str | list[str] | pd.DataFrame]) -> str:
    """Paragraphs and tables, for a terminal or as Markdown."""
    text, table, gap = wrapped, text_table, "\n"
    if form == "markdown":
        text, table, gap = markdown_text, markdown_table, "\n\n"  # type: ignore[assignment]
    return "\n\n".join(
        table(part)
        if isinstance(part, pd.DataFrame)
        else gap.join(map(text, [part] if isinstance(part, str) else part))
        for part in parts
    )


def _json(result: IJResult, body: dict[str, Any]) -> str:
    document = {
        "schema": SCHEMA,
        "n_units": result.n_units,
        "n_draws": result.n_draws,
        "n_chains": result.n_chains,
        "log_lik": analysis_of(result).about.log_lik,
        "question": analysis_of(result).about.question,
        **body,
        "warnings": list(result.warnings),
        "notes": list(result.notes),
    }
    # What is not finite is written as NaN or Infinity, which JSON lacks, and read back as null.
    finite = json.loads(json.dumps(document, default=str), parse_constant=lambda _: None)
    return json.dumps(finite, indent=2)
