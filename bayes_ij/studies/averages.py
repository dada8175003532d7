"""The coverage of an average effect, with the rows counted as a sample and without."""

from functools import cache, partial
from itertools import product

import numpy as np
from scipy.special import expit

from bayes_ij.core.design import Floats
from bayes_ij.posterior.api import ij
from bayes_ij.studies.coverage.designs import glm_posterior
from bayes_ij.studies.harness import intervals
from bayes_ij.studies.harness.least_squares import LeastSquares
from bayes_ij.studies.harness.study import Report, Study

_N_ROWS, _CLUSTER_SIZE = 400, 8
_DESIGNS = {
    f"{family}, {'50 clusters' if is_clustered else 'independent rows'}": (family, is_clustered)
    for family, is_clustered in product(("Linear", "Logistic"), (False, True))
}
_EFFECTS = {
    "Linear": "b[1] + b[3] * x",
    "Logistic": "inv_logit(b[0] + b[1] + b[2] * x) - inv_logit(b[0] + b[2] * x)",
}
_TEXT = (
    "A treatment is given at random to half of 400 rows, or of 50 clusters. In the linear design "
    "its effect is 1 + 3x. In the logistic one the log odds hold x² and an interaction, which the "
    "model lacks; the average risk difference is still the true one, since the treatment is "
    "random. With clusters, half of the variance of x and of the noise is shared in a cluster."
)


def run(study: Study) -> Report:
    count, n_sets = study.pick(quick=(1, 2), default=(20, 50), full=(200, 50))
    return intervals.report(study, _TEXT, _data_set, dict.fromkeys(_DESIGNS, count), n_sets, 1000)


def _log_odds(treated: Floats | float, x: Floats, noise: Floats) -> Floats:
    return -1 + 0.5 * x**2 + x + treated * (1 - x) + noise


@cache
def _risk_difference() -> float:
    points, weights = np.polynomial.hermite_e.hermegauss(60)
    x, noise = np.meshgrid(points, points)
    difference = expit(_log_odds(1, x, noise)) - expit(_log_odds(0, x, noise))
    return float(weights @ difference @ weights / weights.sum() ** 2)


def _data_set(name: str, n_draws: int, rng: np.random.Generator) -> dict[str, dict[str, float]]:
    family, is_clustered = _DESIGNS[name]
    unit = np.arange(_N_ROWS) // (_CLUSTER_SIZE if is_clustered else 1)
    x, noise = (rng.normal(size=(2, _N_ROWS))[:, unit] + rng.normal(size=(2, _N_ROWS))) / 2**0.5
    treated = rng.integers(0, 2, _N_ROWS)[unit].astype(np.float64)
    design = np.column_stack([np.ones(_N_ROWS), treated, x, treated * x])
    if family == "Linear":
        fit, truth = LeastSquares(design, design @ [0, 1, 1, 3] + noise), 1.0
        sigma, normal = fit.sigma_draws(n_draws, rng), rng.normal(size=(n_draws, 4))
        draws = {"b": fit.coefficient_draws(sigma, normal), "sigma": sigma}
        log_lik = fit.log_likelihood(sigma, normal)
    else:
        y = (rng.logistic(size=_N_ROWS) < _log_odds(treated, x, noise)).astype(np.float64)
        slopes, log_lik = glm_posterior("logistic", design[:, :3], y, n_draws, rng)
        draws, truth = {"b": slopes}, _risk_difference()
    cluster = unit if is_clustered else None
    analyse = partial(ij, draws, log_lik=log_lik, table={"x": x}, cluster=cluster)
    sampled = analyse(averages={"effect": {"of": _EFFECTS[family], "rows": "sampled"}})
    fixed = analyse(averages={"effect": {"of": _EFFECTS[family], "rows": "fixed"}})
    return {
        "posterior": intervals.measured(sampled, "posterior", truth),
        "total: rows fixed": intervals.measured(fixed, "total", truth),
        "total": intervals.measured(sampled, "total", truth),
    }
