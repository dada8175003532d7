"""The study's sizes, its run and its report."""

from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ij.errors import counted
from bayes_ij.models import template
from bayes_ij.models.templates.poisson_re import RATE, SHAPE
from bayes_ij.report.canvas import add_legend, new_figure
from bayes_ij.report.drawing import lines_with_bands
from bayes_ij.studies.harness import fits
from bayes_ij.studies.harness.study import Report, Study
from bayes_ij.studies.poisson import tasks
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
    n_sampled_sets: int


def run(study: Study) -> Report:
    size = study.pick(
        quick=Size((50, 100), fits.Chains(2, 1000, 200), 1, 300, 3),
        default=Size((100, 200, 400, 800, 1600), fits.Chains(warmup=300), 4, 3000, 40),
        full=Size((100, 200, 400, 800, 1600, 3200, 6400), fits.Chains(), 16, 10_000, 200),
    )
    cases = {}
    for cell in ((per_group, n) for per_group in _PER_GROUP for n in size.n_units):
        rng = np.random.default_rng(study.seed_for("observed", cell))
        effects = rng.gamma(SHAPE, 1 / RATE, cell[1] // cell[0])
        cases[cell] = (effects, Counts.simulate(effects, cell[1], rng), size.n_sets)
    anew = study.map("quadrature", tasks.sites_drawn_anew, cases)
    same = study.map("same sites", tasks.same_sites, cases)
    sizes = (size.n_sampled_sets, size.chains.n_draws)
    drawn = study.map(
        "exact draws", tasks.from_draws, {cell: (*case[:2], *sizes) for cell, case in cases.items()}
    )
    exact = {cell: anew[cell] | same[cell] | drawn[cell] for cell in cases}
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
            f"bootstrap resamples, {size.n_sets:,} simulated data sets for each truth, and "
            f"{size.n_sampled_sets} more with {size.chains.n_draws:,} independent draws."
        ),
        body=_body(table, sum(fit["divergences"] for fit in sampled.values())),
        results=table.reset_index(),
        figures={"poisson": _figure(table)},
    )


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
        "Counts are Poisson(exp(gamma) lambda_g) at G sites, with effects from Gamma(25, rate 2.5) "
        "and gamma = 1.5. The truth is the variance of gamma's posterior mean over data sets that "
        "share the effects. In the paper the plain IJ stays below the truth at N/G = 1 however "
        "large N is, and is close to it and to the bootstrap at N/G = 10.",
        "Truths, bootstraps and all that is called `exact` come from quadrature, and so have no "
        "sampler noise. `exact` is the plain IJ. results.csv holds N times each variance.",
        "## Sites drawn anew: mean variance over the truth",
        "As in the paper, each observation of each data set falls at a site chosen at random. So "
        "this truth includes which sites get visited, and how often.",
        _ratios(table, ["mean_exact", "mean_exact_robust", "mean_bootstrap"], "truth"),
        "## The same sites: mean variance over the truth",
        "Every data set visits each site as often as the observed one does, and only the counts "
        "are new. `same_robust` is what `ij` gives from independent draws, Monte Carlo error and "
        "all, on fewer data sets.",
        _ratios(table, ["same_exact", "same_exact_robust", "same_robust"], "same_truth"),
        "With exactly N/G observations at every site:",
        _ratios(table, ["balanced_exact", "balanced_exact_robust"], "balanced_truth"),
        "## The observed data set: variance over the truth with sites drawn anew",
        "`posterior`, `ij` (the plain IJ), `debiased` and `robust` come from MCMC, averaged over "
        f"the fits, which had {counted(divergences, 'divergence')}.",
        _ratios(table, [*fits.ONE_FIT, "exact", "bootstrap"], "truth"),
        "## Monte Carlo bias: MCMC's variance over its exact value",
        _ratios(table, ["ij", "debiased"], "exact").join(
            _ratios(table, ["robust"], "exact_robust")
        ),
        "The figure has the means over data sets. Its bands reach two Monte Carlo errors to each "
        "side.",
    ]


def _figure(table: pd.DataFrame) -> "Figure":
    figure, panels = new_figure(2, 2, panel=(4.2, 2.8), sharex=True, sharey=True)
    anew = {"mean_exact": "ij", "mean_exact_robust": "robust", "mean_bootstrap": "bootstrap"}
    same = {"same_exact": "ij", "same_exact_robust": "robust", "same_robust": "robust: from draws"}
    truths = [("the same sites", "same_truth", same), ("sites drawn anew", "truth", anew)]
    for ax, ((title, truth, drawn), size) in zip(panels, product(truths, _PER_GROUP), strict=True):
        rows = fits.by_estimator(_ratios(table.loc[size], list(drawn), truth), drawn)
        rows["estimator"] = rows["estimator"].map(drawn)
        lines_with_bands(ax, rows, "n_units", "value", "mcse", reference=1)
        ax.set(title=f"N/G = {size}, {title}", xlabel="N", ylabel="Variance over the truth")
        ax.label_outer()
    add_legend(figure)
    return figure
