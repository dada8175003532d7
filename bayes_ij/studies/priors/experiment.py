"""The study's sizes, its run and its report."""

import numpy as np

from bayes_ij.posterior.api import ij
from bayes_ij.studies.harness import intervals
from bayes_ij.studies.harness.study import Report, Study
from bayes_ij.studies.priors.designs import DESIGNS

_TEXT = (
    "The truth is drawn from the prior, except for flat priors, a group-level sd, and the spline's "
    "curve, whose coverage is an average along it. With unequal variances the errors' sd is "
    "0.3 + |x|, and the model takes it for constant. Gaussian models have exact draws, and Stan "
    "samples the last four."
)


def run(study: Study) -> Report:
    count, n_sets, n_draws = study.pick(
        quick=(1, 2, 400), default=(40, 25, 2000), full=(200, 25, 4000)
    )
    # A horseshoe is slow to sample, and each of its data sets has 20 intervals.
    batches = {name: -(-count // 5) if name.startswith("Horseshoe") else count for name in DESIGNS}
    results = intervals.simulate(study, _data_set, batches, n_sets, n_draws)
    of = dict(list(results.set_index("design").groupby("estimator")))
    return intervals.report(
        study,
        "The total error where the prior matters",
        _TEXT,
        results,
        width_over_robust=(of["total"]["width"] / of["robust"]["width"]).map("{:.3f}".format),
        prior_share=of["total"]["prior_share"].map("{:.2f}".format),
        flagged_prior=of["total"]["prior"].map("{:.1%}".format),
    )


def _data_set(name: str, n_draws: int, rng: np.random.Generator) -> dict[str, dict[str, float]]:
    case = DESIGNS[name](n_draws, rng)
    result = ij(case.fit, "target", **case.options)
    methods = ("posterior", "robust", "total")
    return {method: intervals.measured(result, method, case.truth) for method in methods}
