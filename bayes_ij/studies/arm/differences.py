"""The textbook models against a bootstrap: the paper's Z and Delta, and its figures 2 and 3."""

from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_ij.report.canvas import add_legend, new_figure
from bayes_ij.report.drawing import agreement, look, reference_line
from bayes_ij.studies.harness import fits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The paper's test, at level 0.1.
_CRITICAL = float(ndtri(0.95))
_MEDIAN_UNITS = 240
_HALF_NORMAL = ndtri(np.linspace(0.5025, 0.9975, 100))


def _differences(references: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The entries that each bootstrap covers, if any, with their Z and Delta."""
    found = {}
    for whose, entries in references.items():
        table = fits.with_differences(entries.dropna(subset="bootstrap"))
        is_scale = table["column"].str.match(r"log_sigma$|log_Sigma\[")
        found[whose] = table.assign(
            units=np.where(table["n_units"] > _MEDIAN_UNITS, "N > 240", "N <= 240"),
            parameters=np.where(is_scale, "log scale", "regression"),
            entries=np.where(table["row"] == table["column"], "variances", "covariances"),
        )
    return {whose: table for whose, table in found.items() if len(table)}


def section(references: Mapping[str, pd.DataFrame]) -> list[str | pd.DataFrame]:
    parts: list[str | pd.DataFrame] = []
    for whose, table in _differences(references).items():
        parts += [
            f"## Our fits against {whose} bootstrap",
            "`delta` is the median absolute relative difference of a covariance from the "
            "bootstrap's, and `delta_chance` what the bootstrap's own error would give an exact "
            f"estimator. `rejected` is the share with |Z| above {_CRITICAL:.2f}, which Monte "
            "Carlo error alone would put at 10%. The authors' own medians, for the IJ and the "
            "posterior, are 0.15 and 0.24 with fixed effects only, and 0.45 and 0.55 with random "
            "effects.",
            _summary(table, ["kind"]),
            _summary(table, ["kind", "entries"]),
            _summary(table, ["units", "parameters"]),
        ]
    return parts


def new_groups_section(sizes: Mapping[str, pd.DataFrame]) -> list[str | pd.DataFrame]:
    """`sizes` holds the entries of runs of growing length."""
    runs = _differences(sizes)
    if not runs:
        return []
    table = list(runs.values())[-1]
    return [
        "## Under new groups",
        "In the paper's bootstrap a group that is drawn twice keeps one effect. Here each copy "
        "has its own, and the IJ is `ij(fit, groups=...)`. The groups are the levels of the "
        "factor that has most; any other factor stays fixed. Part of a distance is Monte Carlo "
        "error, so both sides are also run longer. The later tables, and new_groups.csv, are of "
        "the longer run.",
        _summary(
            pd.concat(each.assign(size=size) for size, each in runs.items()).reset_index(), ["size"]
        ),
        _summary(table, ["entries", "parameters"]),
        _summary(table, ["model"]),
    ]


def _summary(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    groups = [table[key] for key in keys]
    deltas = table[[f"delta_{name}" for name in fits.ONE_FIT]].abs().groupby(groups)
    rejected = table[[f"z_{name}" for name in fits.ONE_FIT]].abs().gt(_CRITICAL).groupby(groups)
    shares = rejected.mean().rename(columns=lambda name: name.replace("z_", "rejected_"))
    error = table["bootstrap_mcse"] / (table["bootstrap"].abs() + table["bootstrap_mcse"])
    chance = error.groupby(groups).agg(lambda own: np.median(np.outer(own, _HALF_NORMAL)))
    medians = deltas.median().assign(delta_chance=chance).map("{:.2f}".format)
    return deltas.size().to_frame("count").join(medians).join(shares.map("{:.0%}".format))


def figures(entries: pd.DataFrame, references: Mapping[str, pd.DataFrame]) -> dict[str, "Figure"]:
    """The histograms are against whichever bootstrap covers the most entries."""
    drawn = {"ratios": _ratios_figure(entries)}
    differences = _differences(references)
    if differences:
        whose = max(differences, key=lambda name: len(differences[name]))
        for measure, reach in {"z": 8.0, "delta": 1.5}.items():
            drawn[measure] = _histograms(differences[whose], measure, reach, whose)
    return drawn


def _ratios_figure(entries: pd.DataFrame) -> "Figure":
    diagonal = entries[entries["row"] == entries["column"]]
    kinds = diagonal.groupby("kind")
    figure, panels = new_figure(1, len(kinds), panel=(4, 4.5))
    for ax, (kind, table) in zip(panels, kinds, strict=True):
        rows = fits.by_estimator(table, fits.ONE_FIT[1:])
        agreement(ax, rows[rows["value"] > 0], "posterior", "value", log=True)
        ax.set_title(str(kind).capitalize())
        ax.set(xlabel="N x posterior variance", ylabel="N x IJ variance")
    add_legend(figure)
    return figure


def _histograms(table: pd.DataFrame, measure: str, reach: float, whose: str) -> "Figure":
    columns, rows = (sorted(set(table[key])) for key in ("parameters", "units"))
    figure, panels = new_figure(len(rows), len(columns), panel=(4.2, 2.3), sharex=True)
    edges = np.linspace(-reach, reach, 25)
    for ax, (units, parameters) in zip(panels, product(rows, columns), strict=True):
        cell = table[(table["units"] == units) & (table["parameters"] == parameters)]
        for name, dash in zip(fits.ONE_FIT, ("-", "-", "--", ":"), strict=True):
            counts = np.histogram(cell[f"{measure}_{name}"].clip(-reach, reach), edges)[0]
            style: dict[str, Any] = (
                {"fill": True, "alpha": 0.3} if name == "posterior" else {"linewidth": 1.4}
            )
            own = look(name)
            ax.stairs(counts, edges, color=own.color, label=own.label, linestyle=dash, **style)
        for line in (-_CRITICAL, _CRITICAL) if measure == "z" else (0,):
            reference_line(ax, x=line)
        ax.set(title=f"{units}, {parameters}", ylabel="Covariances")
    for ax in panels[-len(columns) :]:
        ax.set_xlabel(f"{measure.capitalize()} (the end bins hold all beyond)")
    figure.suptitle(f"Our fits against {whose} bootstrap")
    add_legend(figure)
    return figure
