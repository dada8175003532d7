"""An analysis as a table: unrounded for programs, and with a title and a reading for people."""

import numpy as np
import pandas as pd

from bayes_ij.errors import counted, listing
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.estimates import estimate, leading
from bayes_ij.posterior.reading import has_flag, plain_reading
from bayes_ij.results.tables import display_table

_ERROR_NAMES = {
    "ij": "ij_se",
    "debiased": "ij_se_debiased",
    "jackknife": "jackknife_se",
    "robust": "robust_se",
}


def summary(analysis: Analysis, ci_prob: float, method: str) -> pd.DataFrame:
    table = analysis.table
    lower, upper = estimate(analysis, method).interval(ci_prob)
    ij, sd = estimate(analysis, "ij"), np.sqrt(table["posterior_variance"].to_numpy())
    with np.errstate(invalid="ignore", divide="ignore"):
        columns = {
            "mean": ij.mean,
            "sd": sd,
            "ij_se": ij.se,
            "ij_se_mcse": ij.se_mcse,
            "ij_se_debiased": estimate(analysis, "debiased").se,
            "ratio": ij.se / sd,
            "ci_lower": lower,
            "ci_upper": upper,
            **{name: table[name].to_numpy() for name in ("ess_bulk", "r_hat", "flags")},
        }
        if analysis.left_out is not None:
            se = estimate(analysis, "jackknife").se
            columns |= {
                "jackknife_se": se,
                "jackknife_ratio": (se / ij.se) ** 2,
                "pareto_k": table["pareto_k"].to_numpy(),
            }
    if analysis.has_robust:
        robust = estimate(analysis, "robust")
        columns |= {
            "robust_se": robust.se,
            "robust_se_mcse": robust.se_mcse,
            "robust_df": robust.df,
        }
        columns["robust_lower"], columns["robust_upper"] = robust.interval(ci_prob)
        columns["leverage"] = table["leverage"].to_numpy()
    return pd.DataFrame(columns, ij.names)


def title(analysis: Analysis) -> str:
    draws = analysis.draws
    return (
        f"Infinitesimal jackknife: {analysis.about.heading}, "
        f"{counted(len(draws.values), 'draw')} in {counted(len(draws.chain_lengths), 'chain')}, "
        f"log-likelihood {analysis.about.log_lik}"
    )


def reading(analysis: Analysis) -> list[str]:
    return [analysis.about.question, *plain_reading(analysis)]


def shown_method(analysis: Analysis, method: str | None) -> str:
    """People get the robust interval unless they ask for another."""
    return method or ("robust" if analysis.has_robust else "ij")


def display(
    analysis: Analysis, ci_prob: float = 0.95, method: str | None = None, fold: bool = True
) -> pd.DataFrame:
    """The columns that people need, as text that is rounded to its Monte Carlo error."""
    method, table = shown_method(analysis, method), analysis.table
    chosen, first = estimate(analysis, method), leading(analysis)
    records = {"sd": estimate(analysis, "posterior", or_posterior=True)}
    methods = [first.estimator, "ij", method, *["jackknife"] * (analysis.left_out is not None)]
    records |= {_ERROR_NAMES[each]: estimate(analysis, each) for each in methods}
    values = {"mean": chosen.mean, **{name: record.se for name, record in records.items()}}
    errors = {"mean": chosen.mean_mcse, **{name: r.se_mcse for name, r in records.items()}}
    values["lower"], values["upper"] = chosen.interval(ci_prob)
    errors["lower"] = errors["upper"] = chosen.end_mcse(ci_prob)
    shown = display_table(pd.DataFrame(values, chosen.names), errors)
    lead = _ERROR_NAMES[first.estimator]
    if analysis.has_robust:
        shown[lead] = np.where(has_flag(table, "mc_noise"), "<" + shown[lead], shown[lead])
    shown["df"] = [f"{df:.{int(df < 10)}f}" for df in np.broadcast_to(chosen.df, len(shown))]
    order = ["mean", "sd", lead, "ij_se"]
    order = list(dict.fromkeys([*order, *records, "df", "lower", "upper"]))
    shown = shown[order].assign(flags=table["flags"].str.replace(",", " "))
    return shown.drop(list(analysis.about.folded)) if fold else shown


def legend(analysis: Analysis, ci_prob: float = 0.95, method: str | None = None) -> list[str]:
    """What `display` folds away, and what its columns mean."""
    method, about, lines = shown_method(analysis, method), analysis.about, []
    if about.folded:
        variables = dict.fromkeys(name.partition("[")[0] for name in about.folded)
        lines.append(
            f"Not shown: {counted(len(about.folded), 'effect')} of single groups, in "
            f"{listing(variables)}. summary(), --var-names and --format csv have them."
        )
    line = f"lower and upper: a {100 * ci_prob:g}% t interval from {_ERROR_NAMES[method]}"
    line += ", the error to report." if method == "robust" else "."
    if analysis.has_robust and has_flag(analysis.table, "mc_noise").drop(list(about.folded)).any():
        line += " < marks an upper bound."
    return [*lines, line]
