"""What a program written against the second release, 3b4e95d, does beyond the first."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from promises import posterior_calls, refit_calls
from promises.posterior_calls import GROUPED, ROW, SLOPE, WEIGHTED
from promises.records import STORED

import bayes_ij as bij

FOLDER = STORED / "3b4e95d"
ENGEL = Path(__file__).resolve().parents[2] / "examples" / "engel.nc"
TABLE = FOLDER / "table.csv"
LINE = "normal_lpdf(food | intercept + slope * income, sigma)"
PRIOR = "normal_lpdf(group_effect | 0, group_sd[group:Intercept])"

_KEPT = ("plain", "clusters", "strata", "frequency_weights", "survey_weights", "log_prior")
DESIGNS = {name: posterior_calls.DESIGNS[name] for name in _KEPT} | {
    "same_groups": (GROUPED, {}),
    "groups": (GROUPED, {"groups": "group"}),
    "line_prior": (GROUPED, {**SLOPE, "cluster": "group", "cluster_log_prior": PRIOR}),
    "two_clusters": (GROUPED, {**SLOPE, "cluster": [ROW // 4, ROW % 6]}),
    "cosines": (GROUPED, {**SLOPE, "time": ROW // 2}),
    "lags": (GROUPED, {**SLOPE, "table": TABLE, "time": "month", "lags": 2}),
    "jackknife": posterior_calls.DESIGNS["jackknife"],
}


def table():
    months = pd.period_range("2020-03", periods=18, freq="M").astype(str)
    return pd.DataFrame({"firm": [f"f{n}" for n in ROW % 6], "month": months.repeat(2)})


def analysed(design):
    fit, options = DESIGNS[design]
    return bij.ij(fit, **options)


def saved(design):
    return FOLDER / f"result_{design}.nc"


def members(result):
    """The members of the first release, and those that the second added."""
    summary = result.summary()
    first, second = summary.index[:2]
    methods = ["robust", "ij", *["jackknife"] * ("jackknife_se" in summary)]
    return {
        "counts": [result.n_units, result.n_draws, result.n_chains],
        "se": result.se,
        "summary": summary,
        "summary_80": result.summary(0.8, "robust"),
        "cov": {m: result.cov(m) for m in [*methods, "debiased"]},
        "cov_mcse": {m: result.cov_mcse(m) for m in methods},
        "influence": result.influence.isel(quantity=[0, 1]),
        "most_influential": {m: result.most_influential(first, 3, m) for m in methods},
        "adjusted_draws": posterior_calls._adjusted(result, "robust"),
        "tests": {
            "default": result.test(second),
            "both": {m: _tested(result, [first, second], [0.5, 0.25], m) for m in methods},
            "contrast": result.test(f"{first} - 2 * {second} = 1"),
            "variable": _tested(result, "beta"),
        },
    }


def _tested(result, *arguments):
    """Too few degrees of freedom refuse a joint test."""
    try:
        return result.test(*arguments)
    except bij.InputError:
        return {}


def drawn(result):
    """The ends of the robust errors and intervals that the plots mark."""
    from matplotlib.figure import Figure

    marks = {}
    for kind in ("se", "interval"):
        ax = Figure().subplots()
        bij.plot_comparison(result, kind=kind, methods="robust", relative=False, ax=ax)
        points = [line.get_xydata() for line in ax.lines]
        points += [collection.get_offsets() for collection in ax.collections]
        values = np.concatenate([np.asarray(xy, float).reshape(-1, 2)[:, 0] for xy in points])
        marks[kind] = np.unique(values[np.isfinite(values)])
    return marks


_BETA = ("--var-names", "beta")
_TABLE = ("--table", TABLE)
COMMANDS = {
    "defaults": ("summarize", GROUPED),
    "robust": ("summarize", WEIGHTED, "--freq-weights", "weights", "--method", "robust"),
    "groups": ("summarize", GROUPED, "--groups", "all"),
    "two_clusters": (
        *("summarize", GROUPED, *_BETA, *_TABLE),
        *("--cluster", "firm", "--cluster", "month"),
    ),
    "time": ("summarize", GROUPED, *_BETA, *_TABLE, "--time", "month"),
    "lags": ("summarize", GROUPED, *_BETA, "--time", f"{TABLE}:month", "--lags", "1"),
    "line": ("summarize", ENGEL, "--log-lik", LINE),
    "tests": ("summarize", ENGEL, "--test", "intercept,slope", "--test", "slope=0.5"),
    "tests_by_method": ("summarize", saved("cosines"), "--test", "beta", "--method", "debiased"),
    "influence": ("influence", saved("jackknife"), "--method", "jackknife", "--top", "2"),
    "influence_groups": ("influence", GROUPED, *_BETA, "--groups", "group", "--top", "2"),
}
SLEEPSTUDY = {
    f"{library}_{design}": (f"{library}_sleepstudy_draws.csv.gz", options)
    for library in ("brms", "rstanarm")
    for design, options in {"same_groups": (), "groups": ("--groups", "Subject")}.items()
}


def sleepstudy(case, folder):
    draws, options = SLEEPSTUDY[case]
    table = ("--table", folder / "sleepstudy.csv")
    return posterior_calls.output("csv", "summarize", folder / draws, *table, *options)


def _with_expressions():
    quantities = {
        "stan": "inv_logit(beta[x]) * exp(-sigma) + sqrt(sigma) / 2",
        "powers": "-sigma ** 2 + abs(beta[Intercept]) + 7 / 2",
        "vector": "2 * beta",
    }
    return bij.summary(GROUPED, quantities=quantities, method="robust")


def _line_from_a_table():
    with xr.open_datatree(ENGEL) as fit:
        data = {name: fit[group][name].values for group, name in _ENGEL_COLUMNS}
        posterior = fit["posterior"].to_dataset().load()
    line = "student_t_lpdf(food | 30, intercept + slope * income, sigma)"
    fit = xr.DataTree.from_dict({"posterior": posterior})
    return bij.summary(fit, log_lik=line, table=pd.DataFrame(data))


_ENGEL_COLUMNS = (("observed_data", "food"), ("constant_data", "income"))


def _sandwich(**options):
    return refit_calls.shared_members(refit_calls._sandwich(**options))


_N = np.arange(16)
CALLS = {
    "expressions": _with_expressions,
    "line_from_a_table": _line_from_a_table,
    "sandwich_two_clusters": lambda: _sandwich(cluster=[_N // 4, _N % 4]),
    "sandwich_time": lambda: _sandwich(time=_N),
    "sandwich_lags": lambda: _sandwich(time=_N, lags=2),
}
