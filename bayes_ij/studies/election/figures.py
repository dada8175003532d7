"""The paper's Figures 7 to 9 from our own runs, and the IJ's bias as draws grow."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_ij.report.canvas import add_legend, new_figure
from bayes_ij.report.drawing import agreement, grouped_estimates, lines_with_bands, plain_log_ticks
from bayes_ij.report.looks import ink, look
from bayes_ij.studies.election.findings import FEATURED, NATION, Findings, square_root

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LIMIT = "IJ's limit"


def comparison_figure(findings: Findings) -> "Figure":
    figure, (featured, every, growing) = new_figure(1, 3, panel=(3.7, 3.6))
    drawn = {"posterior": "posterior", "ij": "ij", "debiased": "debiased", _LIMIT: "limit"}
    drawn |= {"bootstrap": "bootstrap"}
    points = {shown: 100 * square_root(findings.variances[name]) for shown, name in drawn.items()}
    table = pd.concat(points, names=["estimator"]).reset_index()

    chosen = pd.concat(table[table["quantity"] == name] for name in FEATURED)
    grouped_estimates(featured, chosen, "quantity", "value", "mcse")
    featured.set(xscale="log", xlabel="Standard error (points)", title="Three shares")
    featured.set_xlim(chosen["value"].min() / 1.5, chosen["value"].max() * 1.5)
    plain_log_ticks(featured.xaxis)

    across = points["bootstrap"].add_prefix("bootstrap_")
    others = table[table["estimator"] != "bootstrap"].join(across, on="quantity")
    agreement(every, others, "bootstrap_value", "value", log=True)
    every.set(xlabel="Bootstrap error (points)", ylabel="Standard error (points)")
    every.set(title=f"All {len(findings.names)} shares")

    growth = findings.growth.query("quantity == @NATION").sort_values("model", kind="stable")
    variant = np.where(growth["model"] == "gaussian", ": Gaussian version", "")
    growth["estimator"] += variant
    lines_with_bands(growing, growth, "n_draws", "ratio", "ratio_mcse", reference=1)
    bootstrap = findings.ratio("bootstrap", "gaussian_ij").loc[NATION]
    color, reach = look("bootstrap").color, 2 * bootstrap["mcse"]
    growing.axhline(bootstrap["value"], color=color)
    ends = bootstrap["value"] - reach, bootstrap["value"] + reach
    growing.axhspan(*ends, color=color, alpha=0.18, linewidth=0)
    growing.set(xlabel="Draws", ylabel="Variance / exact Gaussian IJ", title="The nation")
    add_legend(figure, columns=4)
    return figure


def polls_figure(findings: Findings) -> "Figure":
    figure, (ax,) = new_figure(1, 1, panel=(7.0, 3.4))
    data, color = findings.data, look("posterior").color
    lower, middle, upper = 100 * findings.fits["daily"]
    days = np.arange(len(middle))
    polled = 100 * data["democrat"] / data["two_party"]
    ax.plot(data["days_before"], polled, ".", color=ink(), alpha=0.4, label="Poll")
    ax.fill_between(days, lower, upper, color=color, alpha=0.25, linewidth=0)
    ax.plot(days, middle, color=color, label="Posterior median and 95% interval")
    ax.set(xlabel="Days before the election", ylabel="Clinton's two-party share (%)")
    ax.invert_xaxis()
    add_legend(figure, columns=2)
    return figure
