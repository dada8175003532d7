import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from quick_study import run_quick
from statsmodels.datasets import engel

from bayes_ij.models import template
from bayes_ij.studies.quantile import true_coefficients


def test_quick(cli, tmp_path):
    results, report = run_quick(cli, "quantile", tmp_path)
    assert len(results) == 2 * 4 * 2
    assert "Koenker" in report
    median = results.query("coefficient == 'slope' and tau == 0.5").set_index("scale")
    growth = (
        median.loc["10", ["se_posterior", "se_ij"]] / median.loc["0.1", ["se_posterior", "se_ij"]]
    )
    # The posterior sd goes with the root of the scale, or faster. The IJ does not follow it.
    assert growth["se_posterior"] > 7
    assert 0.5 < growth["se_ij"] < 2

    ours = pd.read_csv(tmp_path / "engel.csv").query("scale == 'estimated'").set_index("tau")
    model = smf.quantreg("np.log(foodexp) ~ np.log(income)", engel.load_pandas().data)
    for tau, row in ours.iterrows():
        assert abs(row["mean"] - model.fit(q=tau).params.iloc[1]) < row["posterior"]


def test_the_true_line_is_the_conditional_quantile():
    data = template("quantile").simulate(400_000, seed=0)
    intercept, slope = true_coefficients(0.9)
    below = data["y"] < intercept + slope * data["x"]
    shares = below.groupby(data["x"] > 0).mean()
    assert (abs(shares - 0.9) < 4 * np.sqrt(0.09 / 200_000)).all()
