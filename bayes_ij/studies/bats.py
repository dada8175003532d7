"""Leisler's bats (Giordano and Broderick, 4.4)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_ij.models import template
from bayes_ij.studies.harness import fits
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
    title = "Survival of Leisler's bats"
    report = fits.side_by_side(study, template("cjs"), histories, title, text, paper=_PAPER_MEANS)
    table = _variances_first(report.results)
    figure = fits.panels_figure(table, fits.ESTIMATORS, "Covariance", columns=3)
    return replace(report, figures={"bats": figure})


def _variances_first(covariances: pd.DataFrame) -> pd.DataFrame:
    crossed = covariances["row"] != covariances["column"]
    titles = covariances["row"].mask(crossed, covariances["row"] + " with " + covariances["column"])
    return covariances.set_index(titles.rename("entry")).iloc[np.argsort(crossed, kind="stable")]
