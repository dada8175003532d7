"""The pilots' crossed random effects (Giordano and Broderick, 4.3)."""

import pandas as pd

from bayes_ij.models import template
from bayes_ij.models.columns import read_stan_json
from bayes_ij.studies.harness.fits import panels_figure
from bayes_ij.studies.harness.side_by_side import ESTIMATORS, SideBySide
from bayes_ij.studies.harness.study import Report, Study

_FILE = "arm/Ch.13/pilots.data.json"


def run(study: Study) -> Report:
    found = SideBySide.run(study, template("pilots"), read_stan_json(study.data(_FILE) / _FILE))
    opening: list[str | pd.DataFrame] = [
        "One score for each of 5 groups in each of 8 scenarios, with a random effect for both. "
        "A `log_ratio` is log sigma_y minus the log scale of that effect. A unit is one score, so "
        "the IJ and the bootstrap describe new scores for the same groups and scenarios, whereas "
        "the posterior also allows for new ones. In the paper the IJ and the bootstrap differ by "
        "more than Monte Carlo error, yet agree on where the posterior is too wide or too narrow.",
        "## Posterior means",
        found.means(),
    ]
    figure = panels_figure(found.standard_errors, ESTIMATORS, "Standard error", columns=4)
    return found.report("Pilots in a flight simulator", opening, {"pilots": figure})
