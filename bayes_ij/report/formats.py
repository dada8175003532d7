"""A result's summary and its influential units, in the command's four formats."""

import json
import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayes_ij.errors import counted, listing
from bayes_ij.posterior import presentation
from bayes_ij.posterior.result import IJResult, analysis_of
from bayes_ij.results.tables import csv_table, display_table, markdown_table, text_table, wrapped
from bayes_ij.support.text import markdown_text

SCHEMA = 1
ERROR_NAMES = {
    "ij": "the IJ error",
    "debiased": "the debiased IJ error",
    "jackknife": "the jackknife error",
    "robust": "the robust error",
}
_BY_DERIVATIVE = (
    "All predictions are a linear approximation, which understates large shifts: see --method "
    "jackknife, or refit to confirm one."
)
_BY_JACKKNIFE = (
    "It comes from importance sampling: where pareto_k is over 0.7, refit to confirm it. The units "
    "that would change a sign are a linear approximation."
)


def format_summary(
    result: IJResult, form: str, ci_prob: float, method: str | None, tests: Sequence[pd.Series] = ()
) -> str:
    analysis, summary = analysis_of(result), result.summary(ci_prob, method or "ij")
    if form == "csv":
        return csv_table(summary.reset_index(names="name"))
    if form == "json":
        summary["flags"] = [flags.split(",") if flags else [] for flags in summary["flags"]]
        rows = summary.reset_index(names="name").to_dict("records")
        body = {"method": method or "ij", "ci_prob": ci_prob, "quantities": rows}
        found = [{"name": test.name, **test.to_dict()} for test in tests]
        return _json(result, body | ({"tests": found} if found else {}))
    below = [*presentation.legend(analysis, ci_prob, method), *presentation.reading(analysis)]
    parts = [presentation.title(analysis), presentation.display(analysis, ci_prob, method), below]
    return _for_people(form, [*parts, *map(test_sentence, tests)])


def test_sentence(test: pd.Series) -> str:
    return (
        f"Joint test of {test.name}: Wald statistic over its restrictions {test.statistic:.3g}, "
        f"with {test.df_num:.0f} and {test.df_den:.1f} degrees of freedom, p = {test.p_value:.2g}."
    )


def format_influence(result: IJResult, form: str, top: int, method: str = "ij") -> str:
    tables = {name: result.most_influential(name, top, method) for name in result.se.index}
    exact = method == "jackknife"
    if form == "csv":
        return csv_table(pd.concat(tables, names=["name"]).reset_index())
    if form == "json":
        rows = [_influence_record(result, name, table) for name, table in tables.items()]
        return _json(
            result, {"approximation": "jackknife" if exact else "linear", "quantities": rows}
        )
    how = _BY_JACKKNIFE if exact else _BY_DERIVATIVE
    meaning = f"shift: the change in the posterior mean if the unit were dropped. {how}"
    parts: list[Any] = [[presentation.title(analysis_of(result)), meaning]]
    for name, table in tables.items():
        parts += [influence_heading(result, name), influence_display(table)]
    return _for_people(form, parts)


def influence_display(table: pd.DataFrame) -> pd.DataFrame:
    """`most_influential` as text. A shift is a prediction, so it gets about two digits."""
    error = table["shift"].abs().max() / 20
    shown = display_table(table, {"shift": error, "mean_without": error})
    shown["variance_share"] = [f"{share:.1%}" for share in table["variance_share"]]
    if "pareto_k" in table:
        shown["pareto_k"] = ["" if math.isnan(k) else f"{k:.2f}" for k in table["pareto_k"]]
    return shown


def influence_heading(result: IJResult, name: str) -> str:
    """The quantity, and what it would take to change its sign."""
    units = result.units_to_change_sign(name)
    if units.empty:
        return f"{name}: no set of units is predicted to change its sign."
    dropped = int(units["count"].sum())
    return (
        f"{name}: dropping {counted(dropped, 'unit')} of {result.n_units:,} is predicted to change "
        f"its sign ({listing(units.index)})."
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
    return json.dumps(_finite_or_null(document), indent=2, allow_nan=False, default=str)


def _finite_or_null(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite_or_null(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite_or_null(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
