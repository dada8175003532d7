"""The pilots' crossed random effects (Giordano and Broderick, 4.3)."""

from dataclasses import replace

from bayes_ij.models import template
from bayes_ij.models.columns import read_stan_json
from bayes_ij.studies.harness import fits
from bayes_ij.studies.harness.display import draw
from bayes_ij.studies.harness.study import Report, Study

_FILE = "arm/Ch.13/pilots.data.json"


def run(study: Study) -> Report:
    data = read_stan_json(study.data(_FILE) / _FILE)
    text = (
        "One score for each of 5 groups in each of 8 scenarios, with a random effect for both. "
        "A `log_ratio` is log sigma_y minus the log scale of that effect. A unit is one score, so "
        "the IJ and the bootstrap describe new scores for the same groups and scenarios, whereas "
        "the posterior also allows for new ones. In the paper the IJ and the bootstrap differ by "
        "more than Monte Carlo error, yet agree on where the posterior is too wide or too narrow."
    )
    report = fits.side_by_side(study, template("pilots"), data, text)
    errors = fits.standard_errors(fits.variances(report.results), fits.ESTIMATORS)
    figure = draw(fits.panels(errors, fits.ESTIMATORS, "Standard error"), "blank", columns=4)
    return replace(report, figures={"pilots": figure})
