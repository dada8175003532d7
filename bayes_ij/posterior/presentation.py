"""An analysis as a table: unrounded for programs, and with a title and a reading for people."""

import numpy as np
import pandas as pd

from bayes_ij.errors import counted, listing
from bayes_ij.language.names import Name
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.derived.shown_labels import shown_names, with_shown_names
from bayes_ij.posterior.estimates import available, estimate, leading_method
from bayes_ij.posterior.flags.catalogue import MEANINGS
from bayes_ij.posterior.reading import has_flag, is_upper_bound, is_void, plain_reading
from bayes_ij.results.tables import display_table

ERROR_NAMES = {
    "ij": "the plain IJ error",
    "debiased": "the debiased IJ error",
    "jackknife": "the jackknife error",
    "robust": "the robust error",
    "total": "the total error",
}
ERROR_COLUMNS = {method: f"{method}_se" for method in ERROR_NAMES} | {"debiased": "ij_se_debiased"}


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
            columns["jackknife_se"], columns["jackknife_ratio"] = se, (se / ij.se) ** 2
            columns["pareto_k"] = table["pareto_k"].to_numpy()
    for name, cause in (("robust", "leverage"), ("total", "prior_share")):
        if name in available(analysis):
            own = estimate(analysis, name)
            columns |= {f"{name}_se": own.se, f"{name}_se_mcse": own.se_mcse, f"{name}_df": own.df}
            columns[f"{name}_lower"], columns[f"{name}_upper"] = own.interval(ci_prob)
            columns[cause] = table[cause].to_numpy()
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
    """People get the total interval unless they ask for another."""
    return method or leading_method(analysis)


def shared_names(analysis: Analysis) -> pd.Index:
    """The quantities that people see first: all but the groups' own effects."""
    return analysis.draws.names.drop(list(analysis.about.folded))


def _shown_methods(analysis: Analysis, method: str, all_errors: bool) -> list[str]:
    methods = [leading_method(analysis), method]
    if not analysis.has_robust:
        methods.append("debiased")
    elif all_errors:
        methods += ["robust", "ij"]
    if analysis.left_out is not None:
        methods.append("jackknife")
    return list(dict.fromkeys(methods))


def display(
    analysis: Analysis,
    ci_prob: float = 0.95,
    method: str | None = None,
    fold: bool = True,
    all_errors: bool = False,
) -> pd.DataFrame:
    """The columns that people need, as text that is rounded to its Monte Carlo error."""
    method, table = shown_method(analysis, method), analysis.table
    chosen, methods = estimate(analysis, method), _shown_methods(analysis, method, all_errors)
    records = {"sd": estimate(analysis, "posterior", or_posterior=True)}
    records |= {ERROR_COLUMNS[each]: estimate(analysis, each) for each in methods}
    values = {"mean": chosen.mean, **{name: record.se for name, record in records.items()}}
    errors = {"mean": chosen.mean_mcse, **{name: r.se_mcse for name, r in records.items()}}
    values["lower"], values["upper"] = chosen.interval(ci_prob)
    errors["lower"] = errors["upper"] = chosen.end_mcse(ci_prob)
    shown = display_table(pd.DataFrame(values, chosen.names), errors)
    void = is_void(analysis)
    for each in methods:
        cells = shown[ERROR_COLUMNS[each]]
        cells = cells.mask(is_upper_bound(analysis, each) & (cells != "nan"), "<" + cells)
        shown[ERROR_COLUMNS[each]] = cells.mask(void, cells + "?")
    for end in ("lower", "upper"):
        shown[end] = shown[end].mask(void, shown[end] + "?")
    if all_errors:
        dfs = np.broadcast_to(chosen.df, len(shown))
        shown["df"] = [f"{df:.{int(df < 9.95)}f}" for df in dfs]
        if analysis.has_total:
            shown["prior_share"] = table["prior_share"].map("{:.2f}".format)
    # That flag concerns the plain IJ error alone.
    flags = table["flags"] if "ij" in methods else table["flags"].str.replace("mc_bias", "")
    shown["flags"] = flags.str.replace(",+", " ", regex=True).str.strip()
    shown = shown.loc[shared_names(analysis)] if fold else shown
    return shown.set_axis(shown_names(analysis, shown.index))


def folded_effects(analysis: Analysis) -> str:
    """As in "36 effects of single groups, in b"."""
    folded = analysis.about.folded
    variables = dict.fromkeys(Name.printed(name).variable for name in folded)
    return f"{counted(len(folded), 'effect')} of single groups, in {listing(variables)}"


def column_legend(analysis: Analysis, ci_prob: float, method: str | None) -> list[str]:
    """What the columns and the marks of `display` mean."""
    method, shared = shown_method(analysis, method), shared_names(analysis)
    interval = f"lower and upper: a {100 * ci_prob:g}% t interval from {ERROR_COLUMNS[method]}."
    if analysis.has_total:
        interval = (
            "total_se: the estimate's standard error, allowing for a wrong model and for "
            f"shrinkage by the prior. {interval}"
        )
    lines = [interval]
    if is_upper_bound(analysis, method)[shared].any():
        lines.append("< marks an upper bound, whose interval errs on the wide side.")
    if is_void(analysis)[shared].any():
        lines.append("? marks an error that its flag puts in doubt: do not report it as it is.")
    return lines


def legend(analysis: Analysis, ci_prob: float = 0.95, method: str | None = None) -> list[str]:
    """What `display` folds away, and what its columns mean."""
    lines = column_legend(analysis, ci_prob, method)
    if analysis.about.folded:
        where = "summary(), --var-names and --format csv have them."
        lines.insert(0, f"Not shown: {folded_effects(analysis)}. {where}")
    # No warning explains this flag.
    if has_flag(analysis.table, "prior")[shared_names(analysis)].any():
        lines.append(f"prior: {MEANINGS['prior']}")
    return lines
