"""What a program written against the release does with `ij`, `load` and the command."""

import io
import json
import runpy
import sys
from contextlib import redirect_stderr, redirect_stdout
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr
from promises.records import STORED

import bayes_ij as bij

# Two fits of the template glmm: y ~ x + (1 | group) on 36 rows, and y ~ x on 24 weighted rows.
GROUPED, WEIGHTED = STORED / "fit_grouped.nc", STORED / "fit_weighted.nc"
ROW = np.arange(36)
ODD = ["=1+1", "Zürich 東京", 'a,"b"', "<b>$x$</b>", " 007", "NA", "-3", "tab\tbed", "1.0"]
SLOPE = {"var_names": "beta"}

DESIGNS = {
    "plain": (GROUPED, {"var_names": "beta", "quantities": {"log_sigma": "log(sigma)"}}),
    "clusters": (GROUPED, {**SLOPE, "cluster": "group", "seed": 3}),
    "strata": (GROUPED, {**SLOPE, "cluster": ROW // 3, "strata": ROW // 12, "jackknife": True}),
    "frequency_weights": (WEIGHTED, {"freq_weights": "weights"}),
    "survey_weights": (WEIGHTED, {**SLOPE, "log_lik": "weighted/log_lik"}),
    "log_prior": (GROUPED, {**SLOPE, "cluster": "group", "cluster_log_prior": "group_log_prior"}),
    # Few and large clusters, so that some are extrapolated.
    "jackknife": (
        WEIGHTED,
        {"log_lik": "weighted/log_lik", "cluster": ROW[:24] // 4, "jackknife": True},
    ),
    "text_labels": (
        GROUPED,
        {
            "quantities": {
                "@σ, <i>²": "sigma**2",  # noqa: RUF001
                "a/b": "beta[x] / sigma",
                "one": "0 * sigma + 1",
            },
            "cluster": np.repeat(ODD, 4),
        },
    ),
    "time_labels": (
        GROUPED,
        {**SLOPE, "cluster": pd.date_range("2020-01-31", periods=9, freq="36h").repeat(4)},
    ),
    "tuple_labels": (
        GROUPED,
        {**SLOPE, "cluster": pd.Series([("ab"[n // 18], int(n // 6)) for n in ROW])},
    ),
}


def analysed(design):
    fit, options = DESIGNS[design]
    return bij.ij(fit, **options)


def saved(design):
    return STORED / f"result_{design}.nc"


def members(result):
    """The value of every member that the reference lists, but for the sentences."""
    summary = result.summary()
    methods = ["ij", "debiased", *["jackknife"] * ("jackknife_se" in summary)]
    first = summary.index[0]
    return {
        "counts": [result.n_units, result.n_draws, result.n_chains],
        "se": result.se,
        "summary": summary,
        "intervals": {m: result.summary(0.8, m)[["ci_lower", "ci_upper"]] for m in methods},
        "cov": {"": result.cov()} | {m: result.cov(m) for m in [*methods, "posterior"]},
        "cov_mcse": {"": result.cov_mcse()}
        | {m: result.cov_mcse(m) for m in [*methods, "posterior"]},
        "influence": result.influence,
        "most_influential": {name: result.most_influential(name) for name in summary.index[:2]},
        "most_influential_3": result.most_influential(first, 3),
        "units_to_change_sign": {name: result.units_to_change_sign(name) for name in summary.index},
        "adjusted_draws": {m: _adjusted(result, m) for m in methods},
    }


def _adjusted(result, method):
    try:
        posterior = result.adjusted_draws(method)["posterior"].to_dataset()
    except bij.InputError:
        return {}
    return dict(posterior.isel(draw=[0, 41, -1]).data_vars)


def drawn(result):
    """The values that each plot marks, along its axis of values."""
    from matplotlib.figure import Figure

    def marks(plot, axis, *arguments, **keywords):
        ax = Figure().subplots()
        assert plot(result, *arguments, ax=ax, **keywords) is ax
        points = [line.get_xydata() for line in ax.lines]
        points += [collection.get_offsets() for collection in ax.collections]
        values = np.concatenate([np.asarray(xy, float)[:, axis] for xy in points])
        return np.unique(values[np.isfinite(values)])

    first = result.se.index[0]
    return {
        "comparison": marks(bij.plot_comparison, 0, kind="se", methods="ij", relative=False),
        "influence": marks(bij.plot_influence, 1, first),
        "convergence": marks(bij.plot_convergence, 1, first),
    }


def command(*arguments):
    """The exit code and standard output of `python -m bayes_ij`, run in this process."""
    out, code = io.StringIO(), 0
    argv = ["bayes-ij", *map(str, arguments)]
    with patch.object(sys, "argv", argv), redirect_stdout(out), redirect_stderr(io.StringIO()):
        try:
            runpy.run_module("bayes_ij", run_name="__main__")
        except SystemExit as stop:
            code = stop.code or 0
    return code, out.getvalue()


def output(form, *arguments):
    code, text = command(*arguments, "--format", form)
    if code:
        return {"exit": code, "output": text}
    if form == "csv":
        frame = pd.read_csv(io.StringIO(text))
        assert frame.columns[0] == "name"
        cells = pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)
        return frame.assign(**cells.filter(["name", "unit", "flags"]))
    document = json.loads(text)
    # Their wording is free.
    document["question"] = type(document["question"]).__name__
    for key in ("warnings", "notes"):
        assert isinstance(document[key], list)
        document[key] = all(isinstance(sentence, str) for sentence in document[key])
    return document


_DESIGN = STORED / "design.csv"
_BETA = ("--var-names", "beta")
COMMANDS = {
    "defaults": ("summarize", GROUPED),
    "selection": (
        *("summarize", GROUPED, "--var-names", "^beta,^sig", "--filter-vars", "regex"),
        *(
            "--quantity",
            "twice=2 * beta[x]",
            "--quantity",
            "log(sigma)",
            "--unit-dim",
            "observation",
        ),
        *("--method", "debiased", "--ci-prob", "0.9", "--seed", "5"),
    ),
    "exclusion": ("summarize", GROUPED, "--var-names", "~group", "--filter-vars", "like"),
    "design_from_a_file": (
        *("summarize", GROUPED, *_BETA, "--cluster", f"{_DESIGN}:site"),
        *("--strata", f"{_DESIGN}:region", "--method", "jackknife"),
    ),
    "new_groups": (
        *("summarize", GROUPED, *_BETA, "--cluster", "group"),
        *("--cluster-log-prior", "group_log_prior"),
    ),
    "frequency_weights": ("summarize", WEIGHTED, "--freq-weights", "weights", "--jackknife"),
    "survey_weights": ("summarize", WEIGHTED, "--log-lik", "weighted/log_lik"),
    "unexplained_weights": ("summarize", WEIGHTED),
    "saved": ("summarize", saved("jackknife"), "--method", "jackknife"),
    "saved_labels": ("summarize", saved("text_labels")),
    "influence": ("influence", GROUPED, *_BETA),
    "influence_weights": ("influence", WEIGHTED, "--freq-weights", "weights", "--top", "3"),
    "influence_text": ("influence", saved("text_labels")),
    "influence_times": ("influence", saved("time_labels"), "--top", "2"),
}
SHARED_FITS = [
    "es_2018.nc",
    "es_pymc38.nc",
    "es_pymc5.nc",
    "n1_pymc3.nc",
    "periwinkles_bambi.nc",
    "stan218_*.csv",
    "stan220_warm_*.csv",
    "stan237_warm_*.csv",
]


def _arrays():
    with xr.open_datatree(GROUPED) as fit:
        return fit["posterior"]["beta"].values, fit["log_likelihood"]["log_lik"].values


def _two_likelihoods(combine):
    with xr.open_datatree(GROUPED) as fit:
        posterior, log_lik = fit["posterior"].to_dataset().load(), _arrays()[1]
    dims = ("chain", "draw", "row")
    halves = xr.Dataset({"a": (dims, log_lik[..., :18]), "b": (dims, log_lik[..., 18:])})
    tree = xr.DataTree.from_dict({"posterior": posterior, "log_likelihood": halves})
    return bij.summary(tree, "beta", log_lik=["a", "b"], combine=combine)


def _with_function():
    beta, log_lik = _arrays()
    quantities = {"sum": lambda posterior: posterior["a"] + posterior["b"]}
    draws = {"a": beta[..., 0], "b": beta[..., 1]}
    return bij.summary(draws, quantities=quantities, log_lik=lambda rows: log_lik[..., rows])


CALLS = {
    "arrays": lambda: bij.summary(_arrays()[0], log_lik=_arrays()[1]),
    "functions": _with_function,
    "summed": lambda: _two_likelihoods("sum"),
    "stacked": lambda: _two_likelihoods("stack"),
    "by_position": lambda: bij.summary(
        *(GROUPED, "bet", "like", {"coefficient": ["x"]}, None, "log_lik", None, None),
        *(ROW // 3, ROW // 12, None, None, True, 7),
        ci_prob=0.5,
        method="debiased",
    ),
}
