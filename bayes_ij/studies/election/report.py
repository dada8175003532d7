"""The report on what the election study's tasks return, with the paper's Figures 7 to 9.

`variances` has a row for each share, and the columns that `_ESTIMATES` describes.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ij.refit.statistics import z_and_delta
from bayes_ij.report.canvas import add_legend, new_figure
from bayes_ij.report.drawing import agreement, ink, look
from bayes_ij.results.tables import rounded
from bayes_ij.studies.harness.display import (
    Axis,
    as_text,
    by_estimator,
    draw_panel,
    plus_minus,
    wide,
)
from bayes_ij.studies.harness.fits import standard_errors
from bayes_ij.studies.harness.study import ratios

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NATION = "nation"
# The shares of the paper's Figure 8.
_FEATURED = [NATION, "OH", "DC"]
_AGREEMENT_Z = 2
_ESTIMATES = (
    "`posterior`, `ij` (the plain IJ) and `robust` come from the first fit alone, and a `typical` "
    "variance is the mean over all the fits. The IJ's `limit` is the debiased estimator on all "
    "draws, with each share replaced by its conditional mean, which has the same exact IJ and less "
    "noise. `robust_limit` is the robust error on those same draws. Where one fit cannot tell the "
    "variance from zero, its robust error is an upper bound. The `gaussian` version takes each "
    "poll's logit as normal and fixes the non-response correlation, so its IJ and its refits are "
    "exact. Under `new` surveys, a poll that is drawn twice gets two independent survey effects; "
    "elsewhere its copies share one."
)
# The variances that are set over each reference.
_RATIOS = {
    "bootstrap": ["posterior", "typical_ij", "limit", "typical_robust", "robust_limit"],
    "limit": ["typical_ij", "typical_debiased"],
    "gaussian_ij": ["limit"],
    "gaussian_bootstrap": ["gaussian_ij", "new_gaussian_bootstrap"],
    "new_gaussian_ij": ["new_limit"],
    "new_gaussian_bootstrap": ["new_gaussian_ij", "new_limit", "new_robust_limit"],
}


def body(
    variances: pd.DataFrame, growth: pd.DataFrame, fits: Mapping[str, Any], refits: pd.DataFrame
) -> list[str | pd.DataFrame]:
    featured = variances.loc[_FEATURED]
    over = {name: as_text(ratios(featured, tops, name)).T for name, tops in _RATIOS.items()}
    shown = ["posterior", "ij", "robust", "limit", "robust_limit", "bootstrap"]
    points = 100 * standard_errors(variances, shown).assign(mean=fits["mean"])
    return [
        "Giordano and Broderick (section 4.5) found the posterior variance of the election-day "
        "shares over ten times both the IJ's and the bootstrap's. They also found that the IJ and "
        "the bootstrap differ by more than Monte Carlo error, least in OH and most in DC, and "
        "could not say why.",
        _ESTIMATES,
        "## Ratios of variances",
        pd.concat(over, names=["over", "variance"]).swaplevel(),
        "## Does Monte Carlo bias explain the gap?",
        _bias(variances, fits),
        _remaining_gap(variances),
        "The nation's IJ variance over the Gaussian version's exact one, as draws grow:",
        wide(growth[growth["quantity"] == NATION], ["model", "n_draws"], "ratio"),
        "## All shares: standard errors and means",
        "In percentage points. results.csv adds the debiased IJ, the pooled fits and the Gaussian "
        "version, as proportions.",
        points,
        "## Sampling",
        _sampling(fits),
        _refitting(refits),
    ]


def _bias(variances: pd.DataFrame, fits: Mapping[str, Any]) -> str:
    gap = (variances["typical_ij"] / variances["bootstrap"]).drop(NATION).sort_values()
    excess = variances["typical_ij"] - variances["limit"]
    predicted = variances["posterior"] * fits["log_lik_variance"] / fits["growth"]["n_draws"].min()
    found = excess / predicted
    return (
        f"Among the states, the plain IJ variance of one fit is from {rounded(gap.iloc[0], 1)} "
        f"to {rounded(gap.iloc[-1], 1)} times the bootstrap's: least in "
        f"{', '.join(gap.index[:3])} and most in {', '.join(gap.index[:-4:-1])}. OH is number "
        f"{gap.index.get_loc('OH') + 1} of {len(gap)}. With independent draws, Monte Carlo bias "
        "would add `Var(share) * sum(Var(log_lik)) / draws` to each variance. The excess over the "
        f"IJ's limit is {found.min():.2f} to {found.max():.2f} times that, and the two correlate "
        f"at {excess.corr(predicted):.3f} over the shares."
    )


def _remaining_gap(variances: pd.DataFrame) -> str:
    nation = variances.loc[NATION, ["limit", "limit_mcse", "bootstrap", "bootstrap_mcse"]]
    z, _ = z_and_delta(*nation)
    verdict = "agree within" if abs(z) <= _AGREEMENT_Z else "still differ by more than"
    ratio = variances["limit"] / variances["bootstrap"]
    return (
        f"With the bias gone, the IJ variance is {ratio.min():.3f} to {ratio.max():.3f} times the "
        f"bootstrap's over all shares. For the nation Z is {z:.1f}, so the two {verdict} Monte "
        "Carlo error. The Gaussian version has no sampler: its IJ and its bootstrap differ by the "
        "estimate's non-linearity in the polls' weights."
    )


def _sampling(fits: Mapping[str, Any]) -> str:
    single = fits["growth"].query("n_draws == n_draws.min() and share == 0")
    own = single.assign(squared=single["variance_mcse"] ** 2).groupby("estimator")
    caution = np.sqrt(own["squared"].mean() / own["variance"].var())
    flagged = fits["first"]["flags"].str.contains("mc_noise")
    return (
        f"One fit took {fits['seconds']:.1f} seconds of CPU time; the paper's took 10 hours. The "
        f"fits had {fits['divergences']} divergent transitions. The first one's largest R-hat is "
        f"{fits['first']['r_hat'].max():.3f}, and it raises `mc_noise` for {flagged.sum()} of "
        f"{len(flagged)} shares. The IJ's Monte Carlo errors above are those that `ij` reports. "
        f"For the nation they are {caution['ij']:.1f} (plain) and {caution['debiased']:.1f} "
        "(debiased) times the spread between fits."
    )


def _refitting(refits: pd.DataFrame) -> str:
    """For the nation, our refits against the Gaussian version's for the same resamples."""
    pairs = refits[["mean", "gaussian"]].map(lambda shares: shares[0])
    ours, exact = pairs.var()
    squares = (pairs - pairs.mean()) ** 2 / pairs.var(ddof=0)
    relative_error = (squares["mean"] - squares["gaussian"]).sem()
    noise = (refits["national_mcse"] ** 2).mean() / ours
    return (
        f"A refit took {refits['seconds'].mean():.1f} seconds, and the refits had "
        f"{refits['divergences'].sum()} divergent transitions. They average the conditional means, "
        f"and their own Monte Carlo noise makes up {noise:.1%} of the nation's bootstrap variance. "
        f"They correlate at {pairs['mean'].corr(pairs['gaussian']):.3f} with the Gaussian "
        "version's refits of the same resamples, and have "
        f"{plus_minus(ours / exact, relative_error * ours / exact)} times their variance."
    )


def comparison_figure(variances: pd.DataFrame, growth: pd.DataFrame) -> "Figure":
    figure, (featured, every, growing) = new_figure(1, 3, panel=(3.7, 3.6))
    drawn = ("posterior", "ij", "debiased", "limit", "bootstrap")
    table = by_estimator(100 * standard_errors(variances, drawn), drawn)
    table = table.replace({"estimator": {"limit": "IJ's limit"}})
    error = Axis("value", "Standard error (points)", log=True)
    draw_panel(featured, ("Three shares", table.query("quantity in @_FEATURED"), error), "quantity")

    agreement(every, table[table["estimator"] != "bootstrap"], "bootstrap", "value")
    every.set(title="All shares", xlabel="Bootstrap error (points)", ylabel=error.label)

    nation = growth[growth["quantity"] == NATION].copy()
    nation.loc[nation["model"] == "gaussian", "estimator"] += ": Gaussian version"
    level, level_mcse = ratios(variances, ["bootstrap"], "gaussian_ij").loc[NATION]
    bootstrap = nation.assign(estimator="bootstrap", ratio=level, ratio_mcse=level_mcse)
    ratio = Axis("ratio", "Variance / exact Gaussian IJ", 1)
    draws = Axis("n_draws", "Draws", log=True)
    draw_panel(growing, ("The nation", pd.concat([nation, bootstrap]), ratio), draws)
    add_legend(figure)
    return figure


def polls_figure(data: Mapping[str, Any], daily: Any) -> "Figure":
    """`daily` holds the 2.5%, 50% and 97.5% quantiles of the national share on each day."""
    figure, (ax,) = new_figure(1, 1, panel=(7.0, 3.4))
    lower, middle, upper = 100 * daily
    days, color = np.arange(len(middle)), look("posterior").color
    polled = 100 * data["democrat"] / data["two_party"]
    ax.plot(data["days_before"], polled, ".", color=ink(), alpha=0.4, label="Poll")
    ax.fill_between(days, lower, upper, color=color, alpha=0.25, linewidth=0)
    ax.plot(days, middle, color=color, label="Posterior median and 95% interval")
    ax.set(xlabel="Days before the election", ylabel="Clinton's two-party share (%)")
    ax.invert_xaxis()
    add_legend(figure)
    return figure
