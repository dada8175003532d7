"""How each estimator is drawn. Colour, marker and name are the same in every figure."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any

import numpy as np

from bayes_ij.report.canvas import matplotlib, plain

# Stands for the style's text colour, which shows on light and dark backgrounds alike.
_INK = "ink"


@dataclass(frozen=True)
class Look:
    label: str
    color: Any
    marker: str
    fillstyle: str = "full"
    linestyle: str = "-"

    def points(self, shrink: float = 1.0, **changes: Any) -> dict[str, Any]:
        """Keywords for `plot` or `errorbar` that draw unconnected markers."""
        drawn = {"color": self.color, "marker": self.marker, "fillstyle": self.fillstyle}
        size = shrink * (8 if self.marker == "*" else 5.5)
        return {**drawn, "label": self.label, "markersize": size, "linestyle": "none", **changes}


# Okabe and Ito's palette for colour-blind readers, then Paul Tol's muted one. Markers all differ,
# so that no figure depends on colour.
_LOOKS = {
    "posterior": Look("Posterior", "#858585", "s"),
    "total": Look("Total", "#332288", "p"),
    "robust": Look("Robust", "#882255", "d"),
    "ij": Look("Plain IJ", "#0072B2", "o"),
    "debiased": Look("IJ, debiased", "#D55E00", "D"),
    "one_fit_jackknife": Look("Jackknife from one fit", "#56B4E9", "P"),
    "jackknife": Look("Jackknife", "#CC79A7", "v"),
    "bootstrap": Look("Bootstrap", "#009E73", "^"),
    "sandwich": Look("Sandwich", "#E69F00", "X"),
    "exact": Look("Exact IJ", _INK, "x", linestyle="--"),
    "truth": Look("Truth", _INK, "*", linestyle=":"),
}
_SPARE = [("#117733", "h"), ("#999933", "<"), ("#CC6677", ">"), ("#44AA99", "8"), ("#AA4499", "H")]
_VARIANTS = [("none", "--"), ("left", "-."), ("bottom", ":")]


def ink() -> Any:
    return matplotlib().rcParams["text.color"]


def _in_style(color: str) -> Any:
    """The colour, or its grey if the style starts with greys, as arviz-grayscale does."""
    if color == _INK:
        return ink()
    to_rgb = matplotlib("colors").to_rgb
    palette = matplotlib().rcParams["axes.prop_cycle"].by_key().get("color", [])
    if palette and all(np.ptp(to_rgb(shade)) < 0.02 for shade in palette[:3]):
        red, green, blue = to_rgb(color)
        return (0.3 * red + 0.59 * green + 0.11 * blue,) * 3
    return color


def looks(names: Iterable[object]) -> dict[Any, Look]:
    """A look for each distinct name, in order.

    A name is an estimator, or 'estimator: variant', which keeps the estimator's colour and marker
    with another fill and dash. Any other name takes a spare look.
    """
    spare = cycle(_SPARE)
    known = dict(_LOOKS)
    n_variants: Counter[str] = Counter()
    chosen = {}
    for name in dict.fromkeys(names):
        estimator, _, variant = str(name).partition(": ")
        if estimator not in known:
            known[estimator] = Look(estimator, *next(spare))
        found = known[estimator]
        if variant:
            fillstyle, linestyle = _VARIANTS[n_variants[estimator] % len(_VARIANTS)]
            n_variants[estimator] += 1
            found = Look(
                f"{found.label}, {variant}", found.color, found.marker, fillstyle, linestyle
            )
        chosen[name] = replace(found, label=plain(found.label), color=_in_style(found.color))
    return chosen


def look(name: str) -> Look:
    return looks([name])[name]
