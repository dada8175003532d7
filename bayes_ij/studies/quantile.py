"""Bayesian quantile regression (Yang, Luo and Ji, A.4), where the posterior sd is arbitrary."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from scipy.special import ndtri

from bayes_ij import compare, ij
from bayes_ij.errors import counted
from bayes_ij.models.templates.quantile import Quantile
from bayes_ij.refit.statistics import variance_mcse
from bayes_ij.results.base import t_interval
from bayes_ij.studies.harness import fits
from bayes_ij.studies.harness.display import COVERAGE, Axis, by_estimator, draw
from bayes_ij.studies.harness.study import Report, Study, means_with_errors
from bayes_ij.support.extras import require

_CELL = ["coefficient", "scale", "tau"]
_ENGEL = "log(foodexp) ~ log(income)"
_ENGEL_CREDIT = (
    "Engel's (1857) food expenditure and income of 235 Belgian households, from Koenker and "
    "Bassett (1982), as distributed with statsmodels (public domain)."
)
# The asymmetric Laplace likelihood's sigma, by its name in tables.
SCALES = {"0.1": 0.1, "1": 1.0, "10": 10.0, "estimated": None}
N_UNITS = 200
_ERRORS = {"sd": "posterior", "ij_se": "ij", "ij_se_debiased": "debiased", "robust_se": "robust"}


def run(study: Study) -> Report:
    short = fits.Chains(1, 600, 150)
    taus, n_sets, chains, engel_chains, n_refits = study.pick(
        quick=((0.5, 0.9), 3, short, short, 4),
        default=((0.1, 0.3, 0.5, 0.7, 0.9), 200, fits.Chains(1, 1500, 200), fits.Chains(), 100),
        full=(tuple(n / 10 for n in range(1, 10)), 2000, fits.Chains(), fits.Chains(), 200),
    )
    engel, doubts = _engel(study, taus, engel_chains, chains, n_refits)
    sets = study.repeat("simulate", fit_one_data_set, (taus, chains), n_sets)
    rows = pd.concat(sets, ignore_index=True)
    table = _performance(rows)
    slope = table[table["coefficient"] == "slope"].set_index(["scale", "tau"])
    per_fit = rows[rows["coefficient"] == "slope"]
    return Report(
        size=(
            f"{n_sets:,} data sets of {N_UNITS} observations, each fitted at "
            f"{len(taus)} quantiles and {len(SCALES)} scales with {chains.n_draws:,} "
            f"draws. For Engel's data, {engel_chains.n_draws:,} draws, and {n_refits} "
            f"bootstrap refits of {chains.n_draws:,} draws at each quantile."
        ),
        body=[
            "The data are y = 2 + 2x + (1 + 0.3x) e with standard normal x and e. The working "
            "likelihood is asymmetric Laplace, whose scale is fixed or estimated. The paper says "
            "that its credible intervals can be poorly calibrated and that the IJ repairs them; "
            "it gives no numbers. The tables are for the slope, and results.csv adds the "
            "intercept.",
            "## Mean standard errors",
            "`ij` is the plain IJ. `truth` is the sd of the posterior mean over the "
            "data sets, and `bias` its distance from the true slope, which no standard error "
            "allows for.",
            slope.filter(regex="^(se_|truth|bias)"),
            "## Coverage of 95% intervals",
            "Each is the posterior mean plus or minus t times the error. The robust one has its "
            "own degrees of freedom, and results.csv has their mean and each interval's width.",
            slope.filter(regex="^coverage_"),
            f"The {len(per_fit):,} fits had {counted(per_fit['divergences'].sum(), 'divergence')} "
            f"and a median ESS of {per_fit['ess_bulk'].median():,.0f}. The debiased variance was "
            f"negative for {counted(rows['debiased'].isna().sum(), 'coefficient')}; such an "
            "interval counts as a miss.",
            "## Engel's data",
            f"The slope of `{_ENGEL}`, and its standard errors. The bootstrap refits the model "
            "with the estimated scale.",
            engel,
            *doubts,
        ],
        results=table,
        figures={"quantile": _figure(slope)},
        tables={"engel": engel.reset_index()},
    )


def _performance(rows: pd.DataFrame) -> pd.DataFrame:
    error = (rows["mean"] - rows["true_value"]).to_numpy()
    measures = rows[_CELL].assign(bias=error, robust_df=rows["robust_df"])
    for name in fits.ONE_FIT:
        df = rows["robust_df"].to_numpy() if name == "robust" else N_UNITS - 1
        lower, upper = t_interval(error, rows[name].to_numpy(), df, 0.95)
        measures[f"width_{name}"] = upper - lower
        measures[f"se_{name}"] = rows[name]
        measures[f"coverage_{name}"] = ((lower <= 0) & (upper >= 0)).astype(float)
    means = rows.groupby(_CELL)["mean"]
    spread = means.agg(truth="var", truth_mcse=lambda m: variance_mcse(m.to_numpy()[:, None])[0])
    table = means_with_errors(measures, _CELL)
    return table.join(fits.standard_errors(spread, ["truth"]), on=_CELL).sort_values(_CELL)


def _engel(
    study: Study,
    taus: Sequence[float],
    chains: fits.Chains,
    refit_chains: fits.Chains,
    n_refits: int,
) -> tuple[pd.DataFrame, list[str]]:
    """The slope and its standard errors, and what the bootstraps warned of."""
    data = require("statsmodels.datasets.engel", "studies", "Engel's data").load_pandas().data
    study.credits.append(_ENGEL_CREDIT)
    problems = {
        (scale, tau): fits.Problem(Quantile(formula=_ENGEL, tau=tau, sigma=sigma), data, chains)
        for scale, sigma in SCALES.items()
        for tau in taus
    }
    rows, doubts = {}, []
    for (scale, tau), fit in study.map("engel", fits.fit_once, problems).items():
        covariances = fit["covariances"]
        if scale == "estimated":
            refitted = fits.Problem(problems[scale, tau].template, data, refit_chains)
            bootstrap = refitted.bootstrap(study, f"engel bootstrap {tau}", n_refits)
            doubts += [f"At tau = {tau}: {text}" for text in bootstrap.warnings]
            covariances = covariances.join(compare(bootstrap), on=["row", "column"])
        rows[scale, tau] = fits.variances(covariances).assign(mean=fit["summary"]["mean"]).iloc[1]
    table = pd.DataFrame(rows).T.rename_axis(["scale", "tau"])
    return table[["mean"]].join(fits.standard_errors(table, [*fits.ONE_FIT, "bootstrap"])), doubts


def _figure(slope: pd.DataFrame) -> Any:
    panels = []
    error = Axis("se", "Standard error of the slope", log=True)
    for axis, names in [(error, [*fits.ONE_FIT, "truth"]), (COVERAGE, list(fits.ONE_FIT))]:
        own = slope.set_axis(slope.columns.str.removeprefix(f"{axis.column}_"), axis=1)
        rows = by_estimator(own, names, axis.column)
        panels += axis.panels(rows, "Scale " + rows["scale"])
    return draw(panels, Axis("tau", "tau"), columns=len(SCALES), sharey="row")


def true_coefficients(tau: float) -> list[float]:
    """Of y = 2 + 2x + (1 + 0.3x) e, apart from the 0.04% of x for which 1 + 0.3x is negative."""
    return [2 + ndtri(tau), 2 + 0.3 * ndtri(tau)]


def fit_one_data_set(taus: Sequence[float], chains: fits.Chains, seed: int) -> pd.DataFrame:
    """A row for each tau, scale and coefficient."""
    data = Quantile().simulate(N_UNITS, seed=seed)
    tables = []
    for tau in taus:
        for scale, sigma in SCALES.items():
            trace = fits.Problem(Quantile(tau=tau, sigma=sigma), data, chains).sample(seed)
            summary = ij(trace, "beta").summary()
            table = summary[["mean", *_ERRORS, "robust_df", "ess_bulk"]].rename(columns=_ERRORS)
            table = table.assign(coefficient=["intercept", "slope"], tau=tau, scale=scale)
            table["true_value"] = true_coefficients(tau)
            table["divergences"] = fits.divergences(trace)
            tables.append(table)
    return pd.concat(tables, ignore_index=True)
