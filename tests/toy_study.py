"""A study that takes no time, for testing the runner. Worker processes can import it."""

import numpy as np
import pandas as pd
import refit_examples
from threadpoolctl import threadpool_info

from bayes_ij.report.canvas import new_figure
from bayes_ij.studies.harness.study import Report


def run(study):
    n_cases = study.pick(quick=2, default=5, full=8)
    draws = study.map("simulate", draw, {centre: centre for centre in range(n_cases)})
    refits = study.bootstrap("bootstrap", refit_examples.noisy, len(refit_examples.DATA), 4)
    results = pd.DataFrame({"draw": draws.values(), "se": refits.se["mean"]})
    return Report(f"{n_cases} cases.", [results], results, {"toy": new_figure(1, 1)[0]})


def blas_threads():
    """Of NumPy's BLAS, which a worker loads as it starts, and of SciPy's, which may come later."""
    import scipy.linalg  # noqa: F401

    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]


def draw(centre, seed):
    return np.random.default_rng(seed).normal(centre)
