"""Data on their way to a Stan program."""

import numpy as np
import pandas as pd
import pytest

from bayes_ij.models import refit_stan

PROGRAM = """
data { int flip; array[6] int y; vector[6] weights; }
parameters { real<lower=0, upper=1> p; }
model { for (n in 1:6) target += weights[n] * bernoulli_lpmf(y[n] | flip ? 1 - p : p); }
"""
Y = [True, True, False, True, True, True]


@pytest.mark.parametrize(
    "kind", [list, np.array, pd.Series, lambda y: pd.Series(y, dtype="boolean")]
)
def test_truth_values_are_stans_0_and_1(kind, tmp_path):
    (tmp_path / "coin.stan").write_text(PROGRAM)

    def estimate(**data):
        data["weights"] = np.ones(6)
        fit = refit_stan(tmp_path / "coin.stan", data, backend="stanli", chains=1, warmup=200)
        return fit(np.ones(6), 1)["p"]

    assert estimate(y=kind(Y), flip=True) == estimate(y=np.array(Y, int), flip=1) < 0.5
