"""The coverage of a slope when its predictor and its errors are correlated over a map."""

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from bayes_ij.posterior.api import ij
from bayes_ij.studies.harness import intervals
from bayes_ij.studies.harness.least_squares import LeastSquares
from bayes_ij.studies.harness.study import Report, Study

_N_PLACES, _N_TOWNS, _TOWN_SD, _CUTOFF = 400, 15, 0.04, 0.3
# Whether the places lie in towns, and the range of the correlation.
_DESIGNS = {
    "Uniform, no correlation": (False, 0.0),
    "Uniform, range 0.05": (False, 0.05),
    "Uniform, range 0.1": (False, 0.1),
    "In towns, range 0.05": (True, 0.05),
    "In towns, range 0.1": (True, 0.1),
}
_TEXT = (
    f"{_N_PLACES} places lie in the unit square, evenly or in {_N_TOWNS} towns with an sd of "
    f"{_TOWN_SD}. The predictor and the errors each have the correlation exp(-distance / range), "
    f"which the regression ignores. Conley's cutoff is {_CUTOFF}, and the last interval is the "
    "default, from eigenvectors."
)


def run(study: Study) -> Report:
    count, n_sets = study.pick(quick=(1, 2), default=(20, 50), full=(200, 50))
    return intervals.report(study, _TEXT, _data_set, dict.fromkeys(_DESIGNS, count), n_sets, 1000)


def _data_set(name: str, n_draws: int, rng: np.random.Generator) -> dict[str, dict[str, float]]:
    in_towns, reach = _DESIGNS[name]
    points, values = rng.uniform(size=(_N_PLACES, 2)), rng.normal(size=(_N_PLACES, 2))
    if in_towns:
        towns = rng.integers(_N_TOWNS, size=_N_PLACES)
        points = points[towns] + rng.normal(0, _TOWN_SD, points.shape)
    if reach:
        values = np.linalg.cholesky(np.exp(-cdist(points, points) / reach)) @ values
    fit = LeastSquares(np.column_stack([values[:, 0], np.ones(_N_PLACES)]), values[:, 1])
    sigma, normal = fit.sigma_draws(n_draws, rng), rng.normal(size=(n_draws, 2))
    draws = {"slope": fit.coefficient_draws(sigma, normal)[:, 0], "sigma": sigma}
    analyse = partial(ij, draws, "slope", log_lik=fit.log_likelihood(sigma, normal))
    on_the_map = partial(analyse, location=points, coordinates="plane")
    conley = on_the_map(cutoff=_CUTOFF)
    return {
        "total: independent rows": intervals.measured(analyse(), "total", 0),
        "ij: Conley": intervals.measured(conley, "ij", 0),
        "total: Conley": intervals.measured(conley, "total", 0),
        "total": intervals.measured(on_the_map(), "total", 0),
    }
