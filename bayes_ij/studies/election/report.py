"""The report on what the election study's tasks return, with the paper's Figures 7 to 9."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats, make_design
from bayes_ij.core.monte_carlo import root_error
from bayes_ij.core.variance import Term
from bayes_ij.refit.statistics import variance_mcse, z_and_delta
from bayes_ij.report.canvas import add_legend, new_figure
from bayes_ij.report.drawing import (
    agreement,
    grouped_estimates,
    ink,
    lines_with_bands,
    look,
    plain_log_ticks,
)
from bayes_ij.results.tables import rounded
from bayes_ij.studies.election.gaussian import GaussianElection
from bayes_ij.studies.harness.study import pooled, ratio_with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NATION = "nation"
# The shares of the paper's Figure 8.
FEATURED = [NATION, "OH", "DC"]
_AGREEMENT_Z = 2


@dataclass(frozen=True)
class Findings:
    data: Mapping[str, Any]
    names: pd.Index
    fits: Mapping[str, Any]
    refits: pd.DataFrame
    gaussian_draws: pd.DataFrame
    gaussian_refits: Floats

    @property
    def draws_in_fit(self) -> int:
        return int(self.fits["growth"]["n_draws"].min())

    @property
    def draws_in_all(self) -> int:
        return int(self.fits["growth"]["n_draws"].max())

    @cached_property
    def variances(self) -> dict[str, pd.DataFrame]:
        """Each estimate of the shares' variances, as the columns `value` and `mcse`."""
        sets = self.fits["growth"]
        single = sets[sets["n_draws"] == self.draws_in_fit]
        first, whole = single[single["set"] == 0], sets[sets["n_draws"] == self.draws_in_all]
        model, design = GaussianElection.of(self.data), make_design(self.data["N"])
        return {
            "posterior": self._averaged(first, "posterior"),
            "ij": self._averaged(first, "ij"),
            "debiased": self._averaged(first, "debiased"),
            "robust": self._averaged(first, "robust"),
            "typical_robust": self._averaged(single, "robust"),
            "robust_limit": self._averaged(self.fits["conditional"], "robust"),
            "new_robust_limit": self._averaged(self.fits["new_surveys"], "robust"),
            "typical_ij": self._averaged(single, "ij"),
            "typical_debiased": self._averaged(single, "debiased"),
            "pooled_ij": self._averaged(whole, "ij"),
            "pooled_debiased": self._averaged(whole, "debiased"),
            "limit": self._averaged(self.fits["conditional"], "debiased"),
            "bootstrap": self._spread(np.stack(self.refits["mean"])),
            "gaussian_ij": self._estimate(Term(design).diagonal(model.scores()), 0.0),
            "gaussian_bootstrap": self._spread(self.gaussian_refits[0]),
            "new_limit": self._averaged(self.fits["new_surveys"], "debiased"),
            "new_ij": self._estimate(Term(design).diagonal(model.with_new_surveys().scores()), 0.0),
            "new_bootstrap": self._spread(self.gaussian_refits[1]),
        }

    def standard_errors(self) -> pd.DataFrame:
        columns = {
            "sd": "posterior",
            "ij_se": "ij",
            "ij_se_debiased": "debiased",
            "robust_se": "robust",
            "pooled_ij_se": "pooled_ij",
            "pooled_ij_se_debiased": "pooled_debiased",
            "limit_ij_se": "limit",
            "limit_robust_se": "robust_limit",
            "bootstrap_se": "bootstrap",
            "gaussian_ij_se": "gaussian_ij",
            "gaussian_bootstrap_se": "gaussian_bootstrap",
        }
        table = pd.DataFrame({"mean": self.fits["mean"]}, self.names)
        for column, name in columns.items():
            table[[column, f"{column}_mcse"]] = square_root(self.variances[name])
        table["flags"] = self.fits["first"]["flags"].to_numpy()
        return table.drop(columns="gaussian_ij_se_mcse")

    def ratio(self, above: str, below: str) -> pd.DataFrame:
        """Of two variances whose Monte Carlo errors are taken to be independent."""
        top, bottom = self.variances[above], self.variances[below]
        return self._estimate(*ratio_with_error(top.value, top.mcse, bottom.value, bottom.mcse))

    @cached_property
    def growth(self) -> pd.DataFrame:
        """The estimators' mean variance over the Gaussian version's exact IJ, as draws grow."""
        exact = self.variances["gaussian_ij"]["value"]
        models = {"gaussian": self.gaussian_draws, "binomial": self.fits["growth"]}
        tables = {
            (model, n_draws, name): self._averaged(sets, name).div(exact, axis=0)
            for model, all_sets in models.items()
            for n_draws, sets in all_sets.groupby("n_draws")
            for name in ("ij", "debiased")
        }
        table = pd.concat(tables, names=["model", "n_draws", "estimator"])
        return table.set_axis(["ratio", "ratio_mcse"], axis=1).reset_index()

    def paired_refits(self) -> tuple[float, float, float]:
        """For the nation, our refits against the Gaussian version's for the same resamples.

        Returns their correlation, the ratio of their variances and its Monte Carlo error.
        """
        pairs = np.array([np.stack(self.refits[name])[:, 0] for name in ("mean", "gaussian")])
        squares = (pairs - pairs.mean(axis=1, keepdims=True)) ** 2
        ours, exact = squares.mean(axis=1)
        relative = np.std(squares[0] / ours - squares[1] / exact, ddof=1) / len(self.refits) ** 0.5
        return np.corrcoef(pairs)[0, 1], ours / exact, relative * ours / exact

    def reported_over_spread(self) -> pd.Series:
        """For the nation, each estimator's reported Monte Carlo error over its spread in fits."""
        sets = self.fits["growth"]
        single = sets[(sets["n_draws"] == self.draws_in_fit) & (sets["share"] == 0)]
        own = single.assign(squared=single["variance_mcse"] ** 2).groupby("estimator")
        return np.sqrt(own["squared"].mean() / own["variance"].var())

    def _estimate(self, value: Any, mcse: Any) -> pd.DataFrame:
        return pd.DataFrame({"value": value, "mcse": mcse}, self.names)

    def _spread(self, refits: Floats) -> pd.DataFrame:
        return self._estimate(refits.var(axis=0, ddof=1), variance_mcse(refits))

    def _averaged(self, sets: pd.DataFrame, estimator: str) -> pd.DataFrame:
        """Over independent sets of draws, each with the error that `ij` reports for it."""
        own = sets.loc[sets["estimator"] == estimator, ["share", "variance", "variance_mcse"]]
        return self._estimate(*pooled(own, ["share"]).to_numpy().T)


def square_root(variance: pd.DataFrame) -> pd.DataFrame:
    """A standard error and its Monte Carlo error; NaN where the variance is not positive."""
    root = np.sqrt(variance["value"].where(variance["value"] > 0))
    return pd.DataFrame({"value": root, "mcse": root_error(root**2, variance["mcse"])})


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
