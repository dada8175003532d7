"""Each cell's data sets. A task gives variances by name, each with `<name>_mcse`."""

import numpy as np

from bayes_ij import ij
from bayes_ij.core.design import Floats
from bayes_ij.refit.resampling import resample_weights
from bayes_ij.refit.statistics import variance_mcse
from bayes_ij.studies.poisson.model import Counts

# The sites' effects, the observed data set, and the number of others to simulate.
Case = tuple[Floats, Counts, int]


def sites_drawn_anew(case: Case, seed: int) -> dict[str, float]:
    effects, observed, n_sets = case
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


def same_sites(case: Case, seed: int) -> dict[str, float]:
    """With each site visited as often as in the observed data, and with all visited equally."""
    effects, observed, n_sets = case
    rng = np.random.default_rng(seed)
    found: dict[str, float] = {}
    balanced = np.arange(len(observed.y)) % len(effects)
    for name, group in {"same": observed.group, "balanced": balanced}.items():
        sets = (Counts.observe(effects, group, rng) for _ in range(n_sets))
        means, plain, robust = np.array([[c.posterior_mean(), *c.variances()] for c in sets]).T
        found |= _spread(f"{name}_truth", means)
        found |= _mean(f"{name}_exact", plain) | _mean(f"{name}_exact_robust", robust)
    return found


def from_draws(case: tuple[Floats, Counts, int, int], seed: int) -> dict[str, float]:
    """The robust variance as `ij` gives it, for new counts at the same sites."""
    effects, observed, n_sets, n_draws = case
    rng, errors = np.random.default_rng(seed), []
    for _ in range(n_sets):
        gamma, log_lik = Counts.observe(effects, observed.group, rng).sample(n_draws, rng)
        errors.append(ij({"gamma": gamma}, log_lik=log_lik).summary()["robust_se"].iloc[0])
    return _mean("same_robust", np.square(errors))


def _spread(name: str, values: Floats) -> dict[str, float]:
    return {name: values.var(ddof=1), f"{name}_mcse": variance_mcse(values[:, None])[0]}


def _mean(name: str, values: Floats) -> dict[str, float]:
    return {name: values.mean(), f"{name}_mcse": values.std(ddof=1) / np.sqrt(len(values))}
