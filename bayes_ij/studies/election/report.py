"""The election study's report, and the paper's Figures 7 to 9 from our own runs."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_ij.refit.statistics import z_and_delta
from bayes_ij.report.canvas import add_legend, new_figure
from bayes_ij.report.drawing import agreement, grouped_estimates, lines_with_bands, plain_log_ticks
from bayes_ij.report.looks import ink, look
from bayes_ij.results.tables import rounded
from bayes_ij.studies.election.findings import FEATURED, NATION, Findings, square_root

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AGREEMENT_Z = 2


def body(findings: Findings) -> list[str | pd.DataFrame]:
    return [
        "Giordano and Broderick (section 4.5) found the posterior variance of the election-day "
        "shares over ten times both the IJ's and the bootstrap's. They also found that the IJ and "
        "the bootstrap differ by more than Monte Carlo error, least in OH and most in DC, and "
        "could not say why. Below, ± is one Monte Carlo error; the figures draw two.",
        "## Ratios of variances",
        _ratios(findings),
        f"One fit has {findings.draws_in_fit:,} draws, and its rows are means over all the fits. "
        f"The IJ's limit is the debiased estimator on all {findings.draws_in_all:,} draws, with "
        "each share replaced by its conditional mean, which has the same exact IJ and less noise. "
        "The robust limit is the robust error on those same draws. Where one fit cannot tell the "
        "variance from zero, its robust error is an upper bound. "
        "The Gaussian version takes each poll's logit as normal and fixes the non-response "
        "correlation, so its IJ and its refits are exact. Under new surveys, a poll that is drawn "
        "twice gets two independent survey effects; elsewhere its copies share one.",
        "## Does Monte Carlo bias explain the gap?",
        _bias(findings),
        _remaining_gap(findings),
        "The nation's IJ variance over the Gaussian version's exact one, as draws grow:",
        _growth(findings),
        "## All shares",
        "In percentage points. `sd`, `ij_se` and `robust_se` come from the first fit alone. "
        "`results.csv` adds the debiased IJ, the pooled fits and the Gaussian version, as "
        "proportions.",
        _all_shares(findings),
        "## Sampling",
        _sampling(findings),
    ]


def _shown(value: float, error: float) -> str:
    """Both down to the error's second digit."""
    return f"{rounded(value, error / 10)} ± {rounded(error, error)}"


def _cells(estimates: pd.DataFrame) -> list[str]:
    return [_shown(value, error) for value, error in estimates.to_numpy()]


def _ratios(findings: Findings) -> pd.DataFrame:
    rows = {
        "Posterior / bootstrap": ("posterior", "bootstrap"),
        "Plain IJ of one fit / bootstrap": ("typical_ij", "bootstrap"),
        "Plain IJ of one fit / IJ's limit": ("typical_ij", "limit"),
        "Debiased IJ of one fit / IJ's limit": ("typical_debiased", "limit"),
        "IJ's limit / bootstrap": ("limit", "bootstrap"),
        "Robust of one fit / bootstrap": ("typical_robust", "bootstrap"),
        "Robust limit / bootstrap": ("robust_limit", "bootstrap"),
        "IJ's limit / Gaussian IJ": ("limit", "gaussian_ij"),
        "Gaussian IJ / Gaussian bootstrap": ("gaussian_ij", "gaussian_bootstrap"),
        "New surveys: Gaussian IJ / Gaussian bootstrap": ("new_ij", "new_bootstrap"),
        "New surveys: IJ's limit / Gaussian IJ": ("new_limit", "new_ij"),
        "New surveys: robust limit / Gaussian bootstrap": ("new_robust_limit", "new_bootstrap"),
        "Gaussian bootstrap: new surveys / the same": ("new_bootstrap", "gaussian_bootstrap"),
    }
    cells = {row: _cells(findings.ratio(*pair).loc[FEATURED]) for row, pair in rows.items()}
    return pd.DataFrame(cells, FEATURED).T.rename_axis("ratio")


def _bias(findings: Findings) -> str:
    gap = findings.ratio("typical_ij", "bootstrap")["value"].drop(NATION).sort_values()
    variances = {name: table["value"] for name, table in findings.variances.items()}
    excess = variances["typical_ij"] - variances["limit"]
    predicted = variances["posterior"] * findings.fits["log_lik_variance"] / findings.draws_in_fit
    found = excess / predicted
    return (
        f"Among the states, the plain IJ variance of one fit is from {rounded(gap.iloc[0], 1)} "
        f"to {rounded(gap.iloc[-1], 1)} times the bootstrap's: least in "
        f"{', '.join(gap.index[:3])} and most in {', '.join(gap.index[:-4:-1])}. OH is number "
        f"{gap.index.get_loc('OH') + 1} of {len(gap)}. With independent draws, Monte Carlo bias "
        "would add `Var(share) * sum(Var(log_lik)) / draws` to each variance. The excess over the "
        f"IJ's limit is {found.min():.2f} to {found.max():.2f} times that, and the two correlate "
        f"at {np.corrcoef(excess, predicted)[0, 1]:.3f} over the shares."
    )


def _remaining_gap(findings: Findings) -> str:
    limit, bootstrap = (findings.variances[name].to_numpy().T for name in ("limit", "bootstrap"))
    z = z_and_delta(limit[0], limit[1], bootstrap[0], bootstrap[1])[0][0]
    verdict = (
        "the two agree within Monte Carlo error"
        if abs(z) <= _AGREEMENT_Z
        else "Monte Carlo bias is not the only difference"
    )
    ratio = findings.ratio("limit", "bootstrap")["value"]
    return (
        f"With the bias gone, the IJ variance is {ratio.min():.3f} to {ratio.max():.3f} times the "
        f"bootstrap's over all shares. For the nation Z is {z:.1f}, so {verdict}. The Gaussian "
        "version has no sampler: the distance from 1 of its two ratios in the table comes from "
        "the estimate's non-linearity in the polls' weights."
    )


def _growth(findings: Findings) -> pd.DataFrame:
    nation = findings.growth[findings.growth["quantity"] == NATION]
    estimator = nation["estimator"].replace({"ij": "plain"})
    cells = nation.assign(
        column=nation["model"].str.capitalize() + ", " + estimator,
        cell=_cells(nation[["ratio", "ratio_mcse"]]),
    )
    table = cells.pivot(index="n_draws", columns="column", values="cell")
    return table[cells["column"].unique()].rename_axis(index="draws", columns=None)


def _all_shares(findings: Findings) -> pd.DataFrame:
    points = 100 * findings.standard_errors().drop(columns="flags")
    names = ["sd", "ij_se", "robust_se", "limit_ij_se", "limit_robust_se", "bootstrap_se"]
    cells = {name: _cells(points[[name, f"{name}_mcse"]]) for name in names}
    return points[["mean"]].assign(**cells)


def _sampling(findings: Findings) -> str:
    fits, refits = findings.fits, findings.refits
    correlation, ratio, error = findings.paired_refits()
    bootstrap = findings.variances["bootstrap"].loc[NATION, "value"]
    noise = (refits["national_mcse"] ** 2).mean() / bootstrap
    caution = findings.reported_over_spread()
    flagged = fits["first"]["flags"].str.contains("mc_noise").sum()
    return (
        f"One fit took {fits['seconds']:.1f} seconds of CPU time, and a refit "
        f"{refits['seconds'].mean():.1f}; the paper's fit took 10 hours. The first fit's largest "
        f"R-hat is {fits['first']['r_hat'].max():.3f}, and it raises `mc_noise` for {flagged} of "
        f"{len(findings.names)} shares. Divergent transitions: {fits['divergences']} in the fits "
        f"and {refits['divergences'].sum()} in the refits. Refits average the conditional means, "
        f"and their own Monte Carlo noise makes up {noise:.1%} of the nation's bootstrap variance. "
        f"They correlate at {correlation:.3f} with the Gaussian version's refits of the same "
        f"resamples, and have {_shown(ratio, error)} times their variance. The IJ's Monte Carlo "
        f"errors above are those that `ij` reports. For the nation they are {caution['ij']:.1f} "
        f"(plain) and {caution['debiased']:.1f} (debiased) times the spread between fits."
    )


def comparison_figure(findings: Findings) -> "Figure":
    figure, (featured, every, growing) = new_figure(1, 3, panel=(3.7, 3.6))
    drawn = ("posterior", "ij", "debiased", "limit", "bootstrap")
    points = {name: 100 * square_root(findings.variances[name]) for name in drawn}
    table = pd.concat(points, names=["estimator"]).rename({"limit": "IJ's limit"}).reset_index()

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
