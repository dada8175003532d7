"""Leisler's bats (Giordano and Broderick, 4.4)."""

from dataclasses import replace

import numpy as np

from bayes_ij.models import template
from bayes_ij.studies.harness import fits
from bayes_ij.studies.harness.display import draw
from bayes_ij.studies.harness.study import Report, Study

_FILE = "bats/leisleri.txt"
_PAPER_MEANS = {"p_mean": 0.747, "phi_mean": 0.741, "log_sigma": -0.495}


def run(study: Study) -> Report:
    histories = np.loadtxt(study.data(_FILE) / _FILE, dtype=np.int64)
    text = (
        "A Cormack-Jolly-Seber model with constant detection (`p_mean`) and survival that varies "
        "from year to year about `phi_mean`. A unit is one bat's history, so the errors are those "
        "of other bats in the same years. In the paper the IJ and the bootstrap agree on the two "
        "probabilities, the IJ is nearer the bootstrap than the posterior is on `log_sigma`, and "
        "the IJ costs 1/186 of the bootstrap."
    )
    report = fits.side_by_side(study, template("cjs"), histories, text, paper=_PAPER_MEANS)
    row, column = report.results["row"], report.results["column"]
    table = report.results.assign(quantity=row.where(row == column, row + " with " + column))
    figure = draw(fits.panels(table, fits.ESTIMATORS, "Covariance"), "blank", columns=3)
    return replace(report, figures={"bats": figure})
