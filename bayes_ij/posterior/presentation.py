"""An analysis as a table: unrounded for programs, and with a title and a reading for people."""

import numpy as np
import pandas as pd

from bayes_ij.errors import counted
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.estimates import estimate
from bayes_ij.posterior.reading import plain_reading
from bayes_ij.results.tables import display_table

_HEADINGS = {
    "ij_se_mcse": "mcse",
    "ij_se_debiased": "debiased",
    "ci_lower": "lower",
    "ci_upper": "upper",
    "ess_bulk": "ess",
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
    return pd.DataFrame(columns, ij.names)


def title(analysis: Analysis) -> str:
    draws = analysis.draws
    return (
        f"Infinitesimal jackknife: {counted(analysis.design.n_units, 'unit')}, "
        f"{counted(len(draws.values), 'draw')} in {counted(len(draws.chain_lengths), 'chain')}, "
        f"log-likelihood {analysis.about.log_lik}"
    )


def reading(analysis: Analysis) -> list[str]:
    return [analysis.about.question, *plain_reading(analysis)]


def display(analysis: Analysis, ci_prob: float = 0.95, method: str = "ij") -> pd.DataFrame:
    table, chosen = summary(analysis, ci_prob, method), estimate(analysis, method)
    end_error = np.hypot(chosen.mean_mcse, 2 * chosen.se_mcse)
    errors = {
        "mean": chosen.mean_mcse,
        "sd": analysis.table["posterior_se_mcse"].to_numpy(),
        "ij_se_debiased": estimate(analysis, "debiased").se_mcse,
        "ci_lower": end_error,
        "ci_upper": end_error,
    }
    if "jackknife_se" in table:
        errors["jackknife_se"] = estimate(analysis, "jackknife").se_mcse
    shown = display_table(table, errors)
    fixed = {"ratio": 2, "ess_bulk": 0, "r_hat": 2, "jackknife_ratio": 2, "pareto_k": 2}
    for name in shown.columns.intersection(list(fixed)):
        shown[name] = [f"{value:.{fixed[name]}f}" for value in table[name]]
    shown["flags"] = shown.pop("flags").str.replace(",", " ")
    return shown.rename(columns=_HEADINGS)
