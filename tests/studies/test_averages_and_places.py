import numpy as np
import pytest
from quick_study import run_quick
from scipy.special import expit

from bayes_ij.studies import averages


def test_the_true_risk_difference():
    x, noise = np.random.default_rng(0).normal(size=(2, 200_000))
    each = expit(averages._log_odds(1, x, noise)) - expit(averages._log_odds(0, x, noise))
    assert averages._risk_difference() == pytest.approx(each.mean(), abs=4 * each.std() / 447)


@pytest.mark.parametrize(
    ("study", "design", "narrow"),
    [
        ("averages", "Linear, independent rows", "total: rows fixed"),
        ("places", "In towns, range 0.1", "total: independent rows"),
    ],
)
def test_quick(cli, tmp_path, study, design, narrow):
    widths = run_quick(cli, study, tmp_path)[0].set_index(["design", "estimator"])["width"]
    assert widths[design, "total"] > 1.3 * widths[design, narrow]
