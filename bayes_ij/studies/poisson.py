"""Poisson random effects against simulated truth (Giordano and Broderick, 4.1)."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import softmax

from bayes_ij import ij
from bayes_ij.core.design import Floats, Ints
from bayes_ij.core.robust import MAX_LEVERAGE
from bayes_ij.errors import counted
from bayes_ij.models import template
from bayes_ij.models.templates.poisson_re import RATE, SHAPE
from bayes_ij.refit.statistics import variance_mcse
from bayes_ij.refit.weights import resample_weights
from bayes_ij.studies.harness import fits
from bayes_ij.studies.harness.display import Axis, by_estimator, draw
from bayes_ij.studies.harness.study import Report, Study, pooled, ratios

GAMMA = 1.5
# In approximate posterior sds. The rectangle rule converges very fast for a smooth bell.
_GRID = np.linspace(-9, 9, 61)
_FINE_GRID = np.linspace(-9, 9, 1201)
_PER_GROUP = (1, 10)
_CELL = ["per_group", "n_units"]


@dataclass(frozen=True)
class Counts:
    """A data set, and the exact posterior of the poisson_re template for it.

    With n_g observations that total t_g in group g, lambda_g given gamma is
    Gamma(SHAPE + t_g, RATE + n_g e^gamma). That leaves one dimension, for quadrature.
    """

    y: Ints
    group: Ints

    @classmethod
    def simulate(cls, effects: Floats, n_units: int, rng: np.random.Generator) -> "Counts":
        """Each observation falls in one of the groups at random."""
        return cls.observe(effects, rng.integers(len(effects), size=n_units), rng)

    @classmethod
    def observe(cls, effects: Floats, group: Ints, rng: np.random.Generator) -> "Counts":
        return cls(rng.poisson(np.exp(GAMMA) * effects[group]), group)

    def posterior_mean(self, weights: NDArray[Any] | None = None) -> float:
        gamma, mass, _, _ = self._posterior(np.ones(len(self.y)) if weights is None else weights)
        return float(mass @ gamma)

    def variances(self) -> tuple[float, float]:
        """The plain IJ's and the robust variance of gamma's mean, free of Monte Carlo error."""
        gamma, mass, sizes, totals = self._posterior(np.ones(len(self.y)))
        distinct, kind = np.unique(sizes, return_inverse=True)
        y, shape, n = self.y, (SHAPE + totals)[self.group], len(self.y)

        def with_gamma(values: Floats) -> Floats:
            return (mass * (gamma - mass @ gamma) @ values)[kind[self.group]]

        # Given gamma, a group's rate is Gamma(shape) times this scale.
        scale = 1 / (RATE * np.exp(-gamma)[:, None] + distinct)
        logs, rates = (values - mass @ values for values in (np.log(scale), scale))
        first = y * with_gamma(logs) - shape * with_gamma(rates)
        # The square of the log-likelihood's mean given gamma, and then its variance given gamma.
        second = y * y * with_gamma(logs**2) - 2 * y * shape * with_gamma(logs * rates)
        second += shape**2 * with_gamma(rates**2)
        second += shape * with_gamma(scale**2) - 2 * y * with_gamma(scale)
        first -= first.mean()
        squares = first @ first
        leverage = np.clip(-first @ second / (2 * squares), 1 / n, MAX_LEVERAGE)
        return float(squares * n / (n - 1)), float(squares / (1 - leverage))

    def sample(self, n_draws: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Independent draws of gamma, and the log-likelihood less a constant."""
        grid, mass, sizes, totals = self._posterior(np.ones(len(self.y)), _FINE_GRID)
        gamma = np.interp(rng.random(n_draws), mass.cumsum() - mass / 2, grid)
        seen, group = np.unique(self.group, return_inverse=True)
        rates = rng.standard_gamma(SHAPE + totals[seen], (n_draws, len(seen)))
        rates /= RATE * np.exp(-gamma)[:, None] + sizes[seen]
        return gamma, self.y * np.log(rates)[:, group] - rates[:, group]

    def _posterior(
        self, weights: Floats, grid: Floats = _GRID
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """A grid of gamma and its posterior mass, and the groups' sizes and totals."""
        sizes = np.bincount(self.group, weights).astype(float)
        totals = np.bincount(self.group, weights * self.y).astype(float)
        seen = sizes > 0
        centre = np.log(np.mean(totals[seen] / sizes[seen]) * RATE / SHAPE)
        gamma = centre + grid * np.sqrt(1 / (SHAPE * seen.sum()) + 1 / totals.sum())
        distinct, kind = np.unique(sizes, return_inverse=True)
        log_rates = np.log(RATE + np.exp(gamma)[:, None] * distinct)
        log_density = gamma * totals.sum() - log_rates @ np.bincount(kind, SHAPE + totals)
        return gamma, softmax(log_density), sizes, totals


def run(study: Study) -> Report:
    sizes, chains, n_fits, n_sets, n_sampled_sets = study.pick(
        quick=((50, 100), fits.Chains(2, 1000, 200), 1, 300, 3),
        default=((100, 200, 400, 800, 1600), fits.Chains(warmup=300), 4, 3000, 40),
        full=((100, 200, 400, 800, 1600, 3200, 6400), fits.Chains(), 16, 10_000, 200),
    )
    cases, drawn_cases, problems = {}, {}, {}
    for cell in product(_PER_GROUP, sizes):
        rng = np.random.default_rng(study.seed_for("observed", cell))
        effects = rng.gamma(SHAPE, 1 / RATE, cell[1] // cell[0])
        observed = Counts.simulate(effects, cell[1], rng)
        cases[cell] = (effects, observed, n_sets)
        drawn_cases[cell] = (effects, observed, n_sampled_sets, chains.n_draws)
        for number in range(n_fits):
            problems[*cell, number] = fits.Problem(template("poisson_re"), vars(observed), chains)
    anew = study.map("quadrature", sites_drawn_anew, cases)
    same = study.map("same sites", same_sites, cases)
    drawn = study.map("exact draws", from_draws, drawn_cases)
    exact = {cell: anew[cell] | same[cell] | drawn[cell] for cell in cases}
    sampled = study.map("fits", fits.fit_once, problems)
    rows = pd.concat({key: fit["covariances"] for key, fit in sampled.items()})
    rows = rows.drop(columns=["row", "column"]).rename_axis([*_CELL, "fit", None])
    table = pooled(rows, _CELL).join(pd.DataFrame(exact).T.rename_axis(_CELL))
    table = table.mul(table.index.get_level_values("n_units"), axis=0)
    return Report(
        size=(
            f"N = {', '.join(map(str, sizes))} at N/G = 1 and 10. In each cell, "
            f"{counted(n_fits, 'fit')} of {chains.n_draws:,} draws, {n_sets:,} "
            f"bootstrap resamples, {n_sets:,} simulated data sets for each truth, and "
            f"{n_sampled_sets} more with {chains.n_draws:,} independent draws."
        ),
        body=_body(table, sum(fit["divergences"] for fit in sampled.values())),
        results=table.reset_index(),
        figures={"poisson": _figure(table)},
    )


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
        ratios(table, ["mean_exact", "mean_exact_robust", "mean_bootstrap"], "truth"),
        "## The same sites: mean variance over the truth",
        "Every data set visits each site as often as the observed one does, and only the counts "
        "are new. `same_robust` is what `ij` gives from independent draws, Monte Carlo error and "
        "all, on fewer data sets.",
        ratios(table, ["same_exact", "same_exact_robust", "same_robust"], "same_truth"),
        "With exactly N/G observations at every site:",
        ratios(table, ["balanced_exact", "balanced_exact_robust"], "balanced_truth"),
        "## The observed data set: variance over the truth with sites drawn anew",
        "`posterior`, `ij` (the plain IJ), `debiased` and `robust` come from MCMC, averaged over "
        f"the fits, which had {counted(divergences, 'divergence')}.",
        ratios(table, [*fits.ONE_FIT, "exact", "bootstrap"], "truth"),
        "## Monte Carlo bias: MCMC's variance over its exact value",
        ratios(table, ["ij", "debiased"], "exact").join(ratios(table, ["robust"], "exact_robust")),
        "The figure has the means over data sets.",
    ]


def _figure(table: pd.DataFrame) -> Any:
    anew = {"mean_exact": "ij", "mean_exact_robust": "robust", "mean_bootstrap": "bootstrap"}
    same = {"same_exact": "ij", "same_exact_robust": "robust", "same_robust": "robust: from draws"}
    axis, panels = Axis("value", "Variance over the truth", 1), []
    for title, truth, names in [("the same", "same_truth", same), ("drawn anew", "truth", anew)]:
        rows = by_estimator(ratios(table, names, truth), names).replace({"estimator": names})
        panels += axis.panels(rows, [f"N/G = {size}, sites {title}" for size in rows["per_group"]])
    return draw(panels, Axis("n_units", "N", log=True), columns=2, sharey=True)


def sites_drawn_anew(effects: Floats, observed: Counts, n_sets: int, seed: int) -> dict[str, float]:
    """Like the other tasks, it gives variances by name, each with `<name>_mcse`."""
    rng, n = np.random.default_rng(seed), len(observed.y)

    def resampled(counts: Counts, n_resamples: int) -> Floats:
        weights = (resample_weights(n, rng) for _ in range(n_resamples))
        return np.array([counts.posterior_mean(each) for each in weights])

    rows = []
    for _ in range(n_sets):
        counts = Counts.simulate(effects, n, rng)
        # Two resamples are enough for an unbiased estimate of a bootstrap variance.
        bootstrap = resampled(counts, 2).var(ddof=1)
        rows.append([counts.posterior_mean(), *counts.variances(), bootstrap])
    means, plain, robust, bootstraps = np.array(rows).T
    found = {"exact_mcse": 0.0, "exact_robust_mcse": 0.0}
    found["exact"], found["exact_robust"] = observed.variances()
    found |= _spread("bootstrap", resampled(observed, n_sets)) | _spread("truth", means)
    found |= _mean("mean_exact", plain) | _mean("mean_exact_robust", robust)
    return found | _mean("mean_bootstrap", bootstraps)


def same_sites(effects: Floats, observed: Counts, n_sets: int, seed: int) -> dict[str, float]:
    """With each site visited as often as in the observed data, and with all visited equally."""
    rng = np.random.default_rng(seed)
    found: dict[str, float] = {}
    balanced = np.arange(len(observed.y)) % len(effects)
    for name, group in {"same": observed.group, "balanced": balanced}.items():
        sets = (Counts.observe(effects, group, rng) for _ in range(n_sets))
        means, plain, robust = np.array([[c.posterior_mean(), *c.variances()] for c in sets]).T
        found |= _spread(f"{name}_truth", means)
        found |= _mean(f"{name}_exact", plain) | _mean(f"{name}_exact_robust", robust)
    return found


def from_draws(
    effects: Floats, observed: Counts, n_sets: int, n_draws: int, seed: int
) -> dict[str, float]:
    """The robust variance as `ij` gives it, for new counts at the same sites."""
    rng, errors = np.random.default_rng(seed), []
    for _ in range(n_sets):
        gamma, log_lik = Counts.observe(effects, observed.group, rng).sample(n_draws, rng)
        errors.append(ij({"gamma": gamma}, log_lik=log_lik).summary()["robust_se"].iloc[0])
    return _mean("same_robust", np.square(errors))


def _spread(name: str, values: Floats) -> dict[str, float]:
    return {name: values.var(ddof=1), f"{name}_mcse": variance_mcse(values[:, None])[0]}


def _mean(name: str, values: Floats) -> dict[str, float]:
    return {name: values.mean(), f"{name}_mcse": values.std(ddof=1) / np.sqrt(len(values))}
