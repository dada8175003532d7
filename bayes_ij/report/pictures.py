"""The plots of a report, as SVG images that the page holds within itself."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from bayes_ij.posterior.result import IJResult
from bayes_ij.report import comparison, estimates
from bayes_ij.report.canvas import caption_height, matplotlib, new_figure
from bayes_ij.report.curve import Curve, plot_curve
from bayes_ij.report.plots import plot_comparison, plot_convergence, plot_influence

_PIXELS_PER_INCH = 100
_WIDE, _NARROW = 8.6, 4.0
_PANEL = (4.3, 3.1)
# Text stays text, for the browser to draw in any script. The salt makes the bytes repeatable.
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "bayes-ij",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "legend.fontsize": 9,
}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


@dataclass(frozen=True)
class Picture:
    source: str
    width: int
    height: int


def _methods(result: IJResult, names: Sequence[str], method: str) -> list[str]:
    return list(dict.fromkeys([*estimates.telling_methods(result, names), method]))


def comparison_pictures(
    result: IJResult, names: Sequence[str], ci_prob: float, method: str
) -> dict[str, Picture]:
    methods = _methods(result, names, method)
    draw = partial(plot_comparison, result, var_names=names, methods=methods, ci_prob=ci_prob)
    with _page_style():
        height = comparison.figure_size(len(names), 1 + len(methods))[1]
        return _wide_and_narrow(draw, height, estimates.captions(result, names))


def curve_pictures(
    result: IJResult, curve: Curve, ci_prob: float, method: str
) -> dict[str, Picture]:
    options: dict[str, Any] = {"methods": _methods(result, curve.names, method), "ci_prob": ci_prob}
    draw = partial(plot_curve, result, curve.variable, coords=curve.coords, **options)
    with _page_style():
        return _wide_and_narrow(draw, 3.9, estimates.captions(result, curve.names))


def quantity_pictures(result: IJResult, name: str, method: str) -> dict[str, Picture]:
    with _page_style():
        return {
            "influence": _drawn(partial(plot_influence, result, name, method=method), *_PANEL),
            "convergence": _drawn(partial(plot_convergence, result, name), *_PANEL),
        }


def _wide_and_narrow(
    draw: Callable[..., object], height: float, captions: Sequence[str]
) -> dict[str, Picture]:
    """One for a wide screen, and one whose text is still readable on a phone."""
    return {
        "wide": _drawn(draw, _WIDE, height + caption_height(captions, _WIDE)),
        "narrow": _drawn(draw, _NARROW, height + 0.4 + caption_height(captions, _NARROW)),
    }


def _page_style() -> Any:
    """The same page for everyone, whatever their matplotlibrc says."""
    return matplotlib("style").context(["default", _STYLE])


def _drawn(draw: Callable[..., object], width: float, height: float) -> Picture:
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
    return Picture(source, round(width * _PIXELS_PER_INCH), round(height * _PIXELS_PER_INCH))
