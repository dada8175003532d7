"""One HTML page that holds a whole result, for a reader who will run nothing."""

import base64
import io
import platform
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import metadata
from itertools import islice
from typing import Any

import pandas as pd

from bayes_ij import __version__
from bayes_ij.errors import counted, listing
from bayes_ij.posterior import presentation
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.estimates import what_it_lacks
from bayes_ij.posterior.flags.catalogue import MEANINGS
from bayes_ij.posterior.presentation import (
    has_flag,
    is_upper_bound,
    is_void,
    shown_names,
    with_shown_names,
)
from bayes_ij.posterior.presentation import verdicts as judged
from bayes_ij.posterior.result import IJResult, analysis_of
from bayes_ij.report import comparison, methods
from bayes_ij.report.canvas import caption_height, matplotlib, new_figure
from bayes_ij.report.curve import curves_in, plot_curve
from bayes_ij.report.formats import Tested, influence_display, shift_meaning, sign_change
from bayes_ij.report.plots import plot_comparison, plot_convergence, plot_influence
from bayes_ij.results.tables import display_table, html_table
from bayes_ij.support.extras import require
from bayes_ij.support.text import printable

# How many quantities are shown in the comparison, and with plots of their own.
_N_COMPARED, _N_DETAILED = 24, 6
_N_CURVES, _N_UNITS_LISTED = 6, 5
# The flags which put every error, or its question, in doubt. Their advice opens the page.
_HEADLINES = {
    "mismatch": "The log-likelihood may not belong to these draws.",
    "multilevel": "These errors take the model's word for its groups.",
    "conditional": "These errors hold the model's groups fixed.",
    "dependent": "The rows seem to be dependent.",
}
_TALLY = {
    "too small": "is too small for {:,}",
    "too large": "is too large for {:,}",
    "agrees": "agrees with the error for {:,}",
    "prior": "rests on the prior for {:,}",
    "other question": "cannot be checked by these errors for {:,}",
    "unknown": "cannot be judged for {:,}",
}
_LIBRARIES = ("numpy", "scipy", "pandas", "xarray", "arviz-stats", "matplotlib")
_UNIT_HEADINGS = {"mean_without": "new mean", "variance_share": "share of variance"}
_PIXELS_PER_INCH = 100
_WIDE, _NARROW, _CURVE_HEIGHT = 8.6, 4.0, 3.9
_PANEL = (4.3, 3.1)
# Text stays text, for the browser to draw in any script. The salt makes the bytes repeatable.
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "bayes-ij",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "legend.fontsize": 9,
}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


def check_installed() -> None:
    """Fail before a long computation, not after it."""
    matplotlib()
    _templates()


def render_page(
    result: IJResult,
    command: str,
    ci_prob: float = 0.95,
    method: str | None = None,
    tests: Sequence[Tested] = (),
    all_errors: bool = False,
) -> str:
    analysis = analysis_of(result)
    about, method = analysis.about, presentation.shown_method(analysis, method)
    verdicts, shared = judged(analysis)["verdict"], presentation.shared_names(analysis)
    curves = list(islice(curves_in(analysis), _N_CURVES))
    # A curve's many points would crowd out the parameters.
    single = shared[~shared.isin([name for curve in curves for name in curve.names])]
    compared = comparison.most_telling(analysis, single if len(single) else shared, _N_COMPARED)
    varying = [name for name in compared if verdicts[name] != "constant"]
    detailed = comparison.most_telling(analysis, varying, _N_DETAILED)
    shown = presentation.display(analysis, ci_prob, method, fold=False, all_errors=all_errors)
    shown = shown.rename_axis("quantity")
    shown.insert(shown.shape[1] - 1, "posterior sd", verdicts.to_numpy())
    tables = {"summary": shown, "diagnostics": _diagnostics(analysis).set_axis(shown.index)}

    def rows(names: Sequence[str]) -> dict[str, str]:
        at = analysis.draws.names.get_indexer(list(names))
        return {kind: html_table(table.iloc[at]) for kind, table in tables.items()}

    paragraph = methods.methods_paragraph(result, ci_prob, method, bool(tests))
    renamed = with_shown_names(analysis)
    flags = _flags(renamed)
    explained = tuple(f"{flag}: " for flag in flags)
    question, *reading = presentation.reading(analysis)
    shifts = "ij" if analysis.left_out is None else "jackknife"
    # The same page for everyone, whatever their matplotlibrc says.
    with matplotlib("style").context(["default", _STYLE]):
        pictures = partial(_wide_and_narrow, result, ci_prob, method)
        compare = partial(plot_comparison, var_names=compared)
        intervals = pictures(compare, compared) if len(single) else None
        bands = []
        for curve in curves:
            plot = partial(plot_curve, variable=curve.variable, coords=curve.coords)
            bands.append((curve.title, pictures(plot, curve.names, _CURVE_HEIGHT)))
        details = [_detail(result, name, shifts) for name in detailed]
    template = _templates().get_template("page.html")
    return template.render(
        counted=counted,
        subject=listing(about.files) or "a fit held in memory",
        result=result,
        about=about,
        lacks=what_it_lacks(analysis),
        columns={*shown.columns, *tables["diagnostics"].columns},
        headlines=_HEADLINES,
        question=question,
        reading=reading,
        tally=_tally(verdicts[shared]),
        n_shared=len(shared),
        n_compared=len(compared),
        percent=f"{100 * ci_prob:g}%",
        error_name=presentation.ERROR_NAMES[method],
        comparison=intervals,
        curves=bands,
        first=rows(compared),
        whole=rows(shared) if len(compared) < len(shared) else None,
        folded=rows(about.folded) if about.folded else None,
        folded_effects=presentation.folded_effects(analysis),
        has_bounds=is_upper_bound(analysis, method).any(),
        has_void=is_void(analysis).any(),
        jackknifed=analysis.left_out is not None,
        tests=[test.sentence() for test in tests],
        flags=flags,
        meanings=MEANINGS,
        warnings=[text for text in renamed.about.warnings if not text.startswith(explained)],
        shift_meaning=shift_meaning(analysis, shifts),
        details=details,
        other_units=_leading_units(result, [n for n in varying if n not in detailed], shifts),
        paragraph=paragraph,
        references=methods.references(paragraph),
        command=command,
        seed=analysis.ij.seed,
        versions=_versions(),
    )


def _tally(verdicts: pd.Series) -> str:
    counts = verdicts.value_counts()
    *parts, last = [text.format(counts[v]) for v, text in _TALLY.items() if v in counts] or [""]
    return f"{', '.join(parts)} and {last}" if parts else last


def _diagnostics(analysis: Analysis) -> pd.DataFrame:
    """The columns of the summary that the first table leaves out, as text."""
    table = presentation.summary(analysis, 0.95, "ij")
    table["mean_mcse"] = analysis.table["mean_mcse"]
    shown = display_table(table).filter(["mean_mcse", "total_se_mcse", "robust_se", "ij_se"])
    shown.insert(0, "ess_bulk", table["ess_bulk"].map("{:.0f}".format))
    shown.insert(1, "r_hat", table["r_hat"].map("{:.3f}".format))
    for name in table.filter(["prior_share", "leverage", "jackknife_ratio", "pareto_k"]):
        shown[name] = table[name].map("{:.2f}".format)
    if analysis.has_total:
        shown["total_df"] = table["total_df"].map("{:.0f}".format)
    return shown


def _templates() -> Any:
    jinja = require("jinja2", "plot", "The report")
    return jinja.Environment(
        loader=jinja.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _flags(analysis: Analysis) -> dict[str, dict[str, Any]]:
    """The raised flags. Groups' own effects are counted, and the other quantities named."""
    flags = {}
    shared = analysis.table.index.drop(list(analysis.about.folded))
    for flag in MEANINGS:
        raised = has_flag(analysis.table, flag)
        if not raised.any():
            continue
        names = list(shared[raised[shared].to_numpy()])
        n_folded = int(raised.sum()) - len(names)
        effects = [f"{counted(n_folded, 'effect')} of single groups"] * bool(n_folded)
        every = "every shared parameter" if analysis.about.folded else "every quantity"
        listed = [every if len(names) == len(shared) else listing(names)] * bool(names)
        own = [text for text in analysis.about.warnings if text.startswith(f"{flag}: ")]
        flags[flag] = {
            "count": counted(len(names), "quantity", "quantities") if names else effects[0],
            "names": ", and ".join(listed + effects),
            "warnings": [text.partition(": ")[2] for text in own],
        }
    return flags


def _units(result: IJResult, name: str, count: int, method: str) -> pd.DataFrame:
    table = result.most_influential(name, count, method)
    return influence_display(analysis_of(result), table).rename(columns=_UNIT_HEADINGS)


def _detail(result: IJResult, name: str, method: str) -> dict[str, Any]:
    return {
        "name": shown_names(analysis_of(result), [name])[0],
        "sign": sign_change(result, name),
        "units": html_table(_units(result, name, _N_UNITS_LISTED, method)),
        "influence": _drawn(partial(plot_influence, result, name, method=method), *_PANEL),
        "convergence": _drawn(partial(plot_convergence, result, name), *_PANEL),
    }


def _leading_units(result: IJResult, names: Sequence[str], method: str) -> str | None:
    if not names:
        return None
    tables = [_units(result, name, 1, method) for name in names]
    keys = shown_names(analysis_of(result), names)
    return html_table(pd.concat(tables, keys=keys, names=["quantity"]))


def _versions() -> str:
    libraries = (f"{name} {metadata.version(name)}" for name in _LIBRARIES)
    return ", ".join([f"bayes-ij {__version__}", f"Python {platform.python_version()}", *libraries])


def _wide_and_narrow(
    result: IJResult,
    ci_prob: float,
    method: str,
    plot: Callable[..., object],
    names: Sequence[str],
    height: float | None = None,
) -> dict[str, Any]:
    """One for a wide screen, and one whose text is still readable on a phone."""
    analysis = analysis_of(result)
    drawn = list(dict.fromkeys([*comparison.telling_methods(analysis, names), method]))
    draw = partial(plot, result, methods=drawn, ci_prob=ci_prob)
    height = height or comparison.figure_size(len(names), 1 + len(drawn))[1]
    captions = comparison.captions(analysis, names)
    return {
        "wide": _drawn(draw, _WIDE, height + caption_height(captions, _WIDE)),
        "narrow": _drawn(draw, _NARROW, height + 0.4 + caption_height(captions, _NARROW)),
    }


def _drawn(draw: Callable[..., object], width: float, height: float) -> dict[str, Any]:
    figure, (ax,) = new_figure(panel=(width, height))
    svg = io.BytesIO()
    with warnings.catch_warnings():
        # matplotlib's font only measures the text here.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw(ax=ax)
        # The page has its own headings.
        ax.set_title("")
        figure.savefig(svg, format="svg", dpi=2 * _PIXELS_PER_INCH, metadata=_NO_METADATA)
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    width, height = round(width * _PIXELS_PER_INCH), round(height * _PIXELS_PER_INCH)
    return {"source": source, "width": width, "height": height}
