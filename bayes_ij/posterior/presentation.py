"""An analysis as a table: unrounded for programs, and with a title and a reading for people."""

import numpy as np
import pandas as pd

from bayes_ij.errors import counted, listing
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.derived.shown_labels import shown_names, with_shown_names
from bayes_ij.posterior.estimates import estimate
from bayes_ij.posterior.reading import has_flag, plain_reading
from bayes_ij.results.tables import display_table

ERROR_NAMES = {
    "ij": "the plain IJ error",
    "debiased": "the debiased IJ error",
    "jackknife": "the jackknife error",
    "robust": "the robust error",
}
ERROR_COLUMNS = {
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
    return [analysis.about.question, *plain_reading(with_shown_names(analysis))]


def shown_method(analysis: Analysis, method: str | None) -> str:
    """People get the robust interval unless they ask for another."""
    return method or ("robust" if analysis.has_robust else "ij")


def shared_names(analysis: Analysis) -> pd.Index:
    """The quantities that people see first: all but the groups' own effects."""
    return analysis.draws.names.drop(list(analysis.about.folded))


def is_upper_bound(analysis: Analysis) -> pd.Series:
    """Where the robust and plain errors only bound the truth. With high leverage they may not."""
    return has_flag(analysis.table, "mc_noise") & ~has_flag(analysis.table, "high_leverage")


def display(
    analysis: Analysis, ci_prob: float = 0.95, method: str | None = None, fold: bool = True
) -> pd.DataFrame:
    """The columns that people need, as text that is rounded to its Monte Carlo error."""
    method, table = shown_method(analysis, method), analysis.table
    chosen = estimate(analysis, method)
    methods = ["robust", "ij"] if analysis.has_robust else ["ij", "debiased"]
    methods += [method, *["jackknife"] * (analysis.left_out is not None)]
    records = {"sd": estimate(analysis, "posterior", or_posterior=True)}
    records |= {ERROR_COLUMNS[each]: estimate(analysis, each) for each in methods}
    values = {"mean": chosen.mean, **{name: record.se for name, record in records.items()}}
    errors = {"mean": chosen.mean_mcse, **{name: r.se_mcse for name, r in records.items()}}
    values["lower"], values["upper"] = chosen.interval(ci_prob)
    errors["lower"] = errors["upper"] = chosen.end_mcse(ci_prob)
    shown = display_table(pd.DataFrame(values, chosen.names), errors)
    for name in shown.columns.intersection(["robust_se", "ij_se"]):
        marked = is_upper_bound(analysis) & (shown[name] != "nan")
        shown[name] = np.where(marked, "<" + shown[name], shown[name])
    dfs = [f"{df:.{int(df < 9.95)}f}" for df in np.broadcast_to(chosen.df, len(shown))]
    shown.insert(len(records) + 1, "df", dfs)
    shown["flags"] = table["flags"].str.replace(",", " ")
    shown = shown.loc[shared_names(analysis)] if fold else shown
    return shown.set_axis(shown_names(analysis, shown.index))


def folded_effects(analysis: Analysis) -> str:
    """As in "36 effects of single groups, in b"."""
    folded = analysis.about.folded
    variables = dict.fromkeys(name.partition("[")[0] for name in folded)
    return f"{counted(len(folded), 'effect')} of single groups, in {listing(variables)}"


def interval_legend(analysis: Analysis, ci_prob: float, method: str | None) -> str:
    method = shown_method(analysis, method)
    line = f"lower and upper: a {100 * ci_prob:g}% t interval from {ERROR_COLUMNS[method]}"
    line += ", the error to report." if method == "robust" else "."
    if is_upper_bound(analysis)[shared_names(analysis)].any():
        line += " < marks an upper bound"
        line += ", whose interval errs on the wide side." if method in ("robust", "ij") else "."
    return line


def legend(analysis: Analysis, ci_prob: float = 0.95, method: str | None = None) -> list[str]:
    """What `display` folds away, and what its columns mean."""
    folded = (
        f"Not shown: {folded_effects(analysis)}. summary(), --var-names and --format csv have them."
    )
    return [*[folded] * bool(analysis.about.folded), interval_legend(analysis, ci_prob, method)]
