"""The study's sizes, its run and its report."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.errors import counted
from bayes_ij.models import template
from bayes_ij.models.templates.poisson_re import RATE, SHAPE
from bayes_ij.refit.resampling import resample_weights
from bayes_ij.refit.statistics import variance_mcse
from bayes_ij.report.canvas import add_legend, new_figure
from bayes_ij.report.drawing import lines_with_bands
from bayes_ij.studies.harness import fits
from bayes_ij.studies.harness.study import Report, Study
from bayes_ij.studies.poisson.model import Counts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PER_GROUP = (1, 10)
_CELL = ["per_group", "n_units"]


@dataclass(frozen=True)
class Size:
    n_units: tuple[int, ...]
    chains: fits.Chains
    n_fits: int
    n_sets: int


def run(study: Study) -> Report:
    size = study.pick(
        quick=Size((50, 100), fits.Chains(2, 1000, 200), 1, 300),
        default=Size((100, 200, 400, 800, 1600), fits.Chains(warmup=300), 4, 3000),
        full=Size((100, 200, 400, 800, 1600, 3200, 6400), fits.Chains(), 16, 10_000),
    )
    cases = {}
    for cell in ((per_group, n) for per_group in _PER_GROUP for n in size.n_units):
        rng = np.random.default_rng(study.seed_for("observed", cell))
        effects = rng.gamma(SHAPE, 1 / RATE, cell[1] // cell[0])
        cases[cell] = (effects, Counts.simulate(effects, cell[1], rng), size.n_sets)
    exact = study.map("quadrature", _by_quadrature, cases)
    problems = {
        (*cell, number): fits.Problem(template("poisson_re"), vars(observed), size.chains)
        for cell, (_, observed, _) in cases.items()
        for number in range(size.n_fits)
    }
    sampled = study.map("fits", fits.fit_once, problems)
    table = _scaled(_over_fits(sampled).join(pd.DataFrame(exact).T.rename_axis(_CELL)))
    return Report(
        title="Poisson random effects",
        size=(
            f"N = {', '.join(map(str, size.n_units))} at N/G = 1 and 10. In each cell, "
            f"{counted(size.n_fits, 'fit')} of {size.chains.n_draws:,} draws, {size.n_sets:,} "
            f"bootstrap resamples and {size.n_sets:,} simulated data sets."
        ),
        body=_body(table, sum(fit["divergences"] for fit in sampled.values())),
        results=table.reset_index(),
        figures={"poisson": _figure(table)},
    )


def _by_quadrature(case: tuple[Floats, Counts, int], seed: int) -> dict[str, float]:
    effects, observed, n_sets = case
    rng, n = np.random.default_rng(seed), len(observed.y)

    def resampled(counts: Counts, n_resamples: int) -> list[float]:
        return [counts.posterior_mean(resample_weights(n, rng)) for _ in range(n_resamples)]

    rows = []
    for _ in range(n_sets):
        counts = Counts.simulate(effects, n, rng)
        # Two resamples are enough for an unbiased estimate of a bootstrap variance.
        bootstrap = np.var(resampled(counts, 2), ddof=1)
        rows.append([counts.posterior_mean(), counts.ij_variance(), bootstrap])
    means, ijs, bootstraps = np.array(rows).T
    found = {"exact": observed.ij_variance(), "exact_mcse": 0.0}
    for name, values in {
        "bootstrap": np.array(resampled(observed, n_sets)),
        "truth": means,
    }.items():
        found |= {name: values.var(ddof=1), f"{name}_mcse": variance_mcse(values[:, None])[0]}
    for name, values in {"mean_exact": ijs, "mean_bootstrap": bootstraps}.items():
        found |= {name: values.mean(), f"{name}_mcse": values.std(ddof=1) / np.sqrt(n_sets)}
    return found


def _over_fits(sampled: dict[tuple[int, int, int], Any]) -> pd.DataFrame:
    """The mean of each cell's independent fits."""
    rows = pd.concat(
        {key: fit["covariances"] for key, fit in sampled.items()}, names=[*_CELL, "fit"]
    )
    cells = rows.drop(columns=["row", "column"]).groupby(_CELL)
    table = cells.mean()
    for name in table.filter(like="_mcse"):
        table[name] = (rows[name] ** 2).groupby(_CELL).sum() ** 0.5 / cells.size()
    return table


def _scaled(table: pd.DataFrame) -> pd.DataFrame:
    return table.mul(table.index.get_level_values("n_units"), axis=0)


def _ratios(table: pd.DataFrame, names: list[str], reference: str) -> pd.DataFrame:
    columns = {}
    for name in names:
        ratio = columns[name] = table[name] / table[reference]
        errors = table[f"{name}_mcse"], ratio * table[f"{reference}_mcse"]
        columns[f"{name}_mcse"] = np.hypot(*errors) / table[reference]
    return pd.DataFrame(columns)


def _body(table: pd.DataFrame, divergences: int) -> list[str | pd.DataFrame]:
    return [
        "Counts are Poisson(exp(gamma) lambda_g), with G effects from Gamma(25, rate 2.5) and "
        "gamma = 1.5. The truth is the variance of gamma's posterior mean over data sets that "
        "share the effects. In the paper the IJ stays below the truth at N/G = 1 however large N "
        "is, and is close to it and to the bootstrap at N/G = 10.",
        "`posterior`, `ij` (the published estimator) and `debiased` come from MCMC on one "
        f"observed data set, averaged over its fits, which had {divergences} divergences. The "
        "truth, the bootstrap and the `exact` IJ come from quadrature, and so have no sampler "
        "noise. results.csv holds N times each variance.",
        "## The observed data set: variance over the truth",
        _ratios(table, [*fits.ONE_FIT, "exact", "bootstrap"], "truth"),
        "## The mean over all data sets: variance over the truth",
        "This is each method's own bias, without the luck of one data set.",
        _ratios(table, ["mean_exact", "mean_bootstrap"], "truth"),
        "## Monte Carlo bias: variance over the exact IJ's",
        _ratios(table, ["ij", "debiased"], "exact"),
        "The figure's bands reach two Monte Carlo errors to each side.",
    ]


def _figure(table: pd.DataFrame) -> "Figure":
    figure, panels = new_figure(1, 2, panel=(4.2, 3.4))
    rows = fits.by_estimator(table, ["ij", "debiased", "exact", "bootstrap"])
    rows["error"] = rows["value"] - rows["truth"]
    rows["error_mcse"] = np.hypot(rows["mcse"], rows["truth_mcse"])
    for ax, (per_group, cell) in zip(panels, rows.groupby("per_group"), strict=True):
        lines_with_bands(ax, cell, "n_units", "error", "error_mcse", reference=0)
        ax.set(title=f"N/G = {per_group}", xlabel="N", ylabel="N (variance - true variance)")
    add_legend(figure)
    return figure
