"""The finite Dirichlet process posterior against HC0 (Lewis 2022, section 4)."""

import numpy as np
import pandas as pd

from bayes_ij.classical.fdp import fdp_regression
from bayes_ij.classical.sandwich import sandwich
from bayes_ij.core.design import Floats, Ints
from bayes_ij.results.base import t_interval
from bayes_ij.studies.harness.display import COVERAGE, Axis, draw
from bayes_ij.studies.harness.study import Report, Study, means_with_errors

TRUTH = np.array([0.0, 1.0])
ALPHA = 2.5
PRIOR_SLOPES = {"Bayesian bootstrap": None, "Prior slope 0.9": 0.9, "Prior slope 0": 0.0}
CLUSTER_SIZE = 4

_DESIGN = f"""\
The paper does not give its design, so ours is chosen to fit its Table 3. y = x + e, where x is \
standard normal and e is normal with the variance 0.2 + 0.8 x^2, which gives the paper's HC0 \
errors of 0.045 and 0.072 at n = 500. alpha is {ALPHA}, which gives its shrinkage there of 0.5%. \
In a cluster of {CLUSTER_SIZE}, x and the standardised e each have the correlation 0.5. Intervals \
are 95%: normal for the sandwich (HC0 or Liang-Zeger), and equal-tailed for the posteriors."""

_PAPER = """\
The paper's coverage of the intercept and slope, with the prior slope 0.9: 1.000 and 1.000 at \
n = 10 (HC0: 0.839 and 0.833), and 0.907 and 0.905 at n = 100 (HC0: 0.931 and 0.927)."""


def run(study: Study) -> Report:
    batch, batches, draws = study.pick(
        quick=(3, 1, 300), default=(25, 32, 1000), full=(25, 400, 4000)
    )
    cells = {(n, 1): batches for n in (10, 100, 500)}
    cells |= {(n, CLUSTER_SIZE): max(batches // 8, 1) for n in (10, 500)}
    cases = {
        (*cell, number): (*cell, batch, draws)
        for cell, count in cells.items()
        for number in range(count)
    }
    fits = pd.concat(study.map("simulate", _simulate, cases).values())
    keys = ["unit_size", "n_units", "coefficient", "estimator"]
    table = means_with_errors(fits, keys)
    slopes = table.query("unit_size == 1 and coefficient == 'slope'")
    axes = [
        COVERAGE,
        Axis("sd_over_sandwich", "Posterior sd / HC0", 1),
        Axis("shift", "Posterior mean - least squares", 0),
    ]
    panels = [("The slope", slopes, axis) for axis in axes]
    return Report(
        size=(
            f"{batch * batches:,} data sets at each size ({batch * cells[10, CLUSTER_SIZE]:,} with "
            f"clusters), and {draws:,} draws from each posterior."
        ),
        body=[
            _DESIGN,
            _PAPER,
            "A `unit_size` of 1 means independent observations, as in those figures. `shift` is "
            "the posterior mean less the least-squares estimate.",
            table.set_index(keys),
        ],
        results=table,
        figures={"fdp": draw(panels, Axis("n_units", "Observations", log=True), columns=3)},
    )


def _simulate(n_units: int, unit_size: int, n_sets: int, draws: int, seed: int) -> pd.DataFrame:
    rng, unit_of = np.random.default_rng(seed), np.arange(n_units).repeat(unit_size)
    rows = [row for _ in range(n_sets) for row in _one_data_set(unit_of, draws, rng)]
    return pd.DataFrame(rows).assign(n_units=n_units, unit_size=unit_size)


def _one_data_set(unit_of: Ints, draws: int, rng: np.random.Generator) -> list[dict[str, object]]:
    n_units = unit_of[-1] + 1
    shared, own = rng.normal(size=(2, n_units)), rng.normal(size=(2, len(unit_of)))
    x, noise = (shared[:, unit_of] + own) / np.sqrt(2)
    X = np.column_stack([np.ones_like(x), x])
    y = X @ TRUTH + noise * np.sqrt(0.2 + 0.8 * x**2)
    cluster = unit_of if n_units < len(y) else None
    estimate = np.linalg.lstsq(X, y)[0]
    se = sandwich(X * (y - X @ estimate)[:, None], estimate, -X.T @ X, cluster).se.to_numpy()

    found: dict[str, tuple[Floats, ...]] = {
        "sandwich": (estimate, se, *t_interval(estimate, se, np.inf, 0.95))
    }
    for name, slope in PRIOR_SLOPES.items():
        alpha, prior = (0.0, None) if slope is None else (ALPHA, [0, slope])
        seed = int(rng.integers(2**31))
        tree = fdp_regression(X, y, cluster, alpha, prior, draws=draws, seed=seed)
        beta = tree["posterior/beta"].to_numpy()[0]
        found[name] = (beta.mean(axis=0), beta.std(axis=0), *np.quantile(beta, [0.025, 0.975], 0))
    return [
        {
            "estimator": name,
            "coefficient": coefficient,
            "coverage": float(lower[i] <= TRUTH[i] <= upper[i]),
            "sd_over_sandwich": sd[i] / se[i],
            "shift": mean[i] - estimate[i],
        }
        for i, coefficient in enumerate(["intercept", "slope"])
        for name, (mean, sd, lower, upper) in found.items()
    ]
