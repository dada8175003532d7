"""How often the check of `base_weights` speaks, on fits that carry the weights and on others.

python benchmarks/base_weights.py [DATA SETS]
"""

import sys
import warnings
from itertools import product

import numpy as np
from scipy.special import expit

import bayes_ij as bij

DRAWS = 400
WEIGHTS = {
    "unrelated to the data": lambda x, y, rng: rng.lognormal(0, 0.7, len(y)),
    "nearly equal": lambda x, y, rng: rng.uniform(0.9, 1.1, len(y)),
    "by the predictor": lambda x, y, rng: rng.lognormal(0.5 * x, 0.3),
    "by the outcome": lambda x, y, rng: rng.lognormal(0.3 * (y - y.mean()) / y.std(), 0.5),
    "case-control": lambda x, y, rng: np.where(y > y.mean(), 1, 20.0),
}


def fitted(is_logistic, design, y, weights, rng):
    """Draws from the normal approximation, which is exact for the linear model."""
    mode = np.zeros(2)
    for _ in range(12):
        mean = expit(design @ mode) if is_logistic else design @ mode
        curvature = design.T * (weights * (mean * (1 - mean) if is_logistic else 1)) @ design
        mode += np.linalg.solve(curvature, (weights * (y - mean)) @ design)
    draws = rng.multivariate_normal(mode, np.linalg.inv(curvature), DRAWS)
    eta = draws @ design.T
    return draws, weights * (
        y * eta - np.logaddexp(0, eta) if is_logistic else -((y - eta) ** 2) / 2
    )


def speaks(kind, is_logistic, size, is_weighted, rng):
    x = rng.normal(size=size)
    y = 1.0 * (rng.logistic(size=size) < x - 0.5) if is_logistic else x + rng.normal(size=size)
    weights = WEIGHTS[kind](x, y, rng)
    used = weights / weights.mean() if is_weighted else np.ones(size)
    draws, log_lik = fitted(is_logistic, np.column_stack([np.ones(size), x]), y, used, rng)
    result = bij.ij({"b": draws}, log_lik=log_lik, base_weights=weights)
    return any("base weight" in text for text in result.warnings)


def main(n_sets):
    rng = np.random.default_rng(0)
    print("| Weights | False alarms | Unweighted fits that are caught |\n| --- | ---: | ---: |")
    for kind in WEIGHTS:
        cases = list(product((False, True), (200, 1000), range(n_sets // 4)))
        sound, faulty = (
            sum(speaks(kind, is_logistic, size, is_weighted, rng) for is_logistic, size, _ in cases)
            for is_weighted in (True, False)
        )
        print(f"| {kind} | {sound} of {len(cases)} | {faulty} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bij.IJWarning)
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
