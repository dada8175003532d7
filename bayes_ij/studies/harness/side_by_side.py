"""The report on one data set: posterior, IJ and bootstrap, and what each of them cost."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_ij import compare
from bayes_ij.errors import counted
from bayes_ij.models.base import Template
from bayes_ij.refit.results import cpu_seconds
from bayes_ij.studies.harness import fits
from bayes_ij.studies.harness.study import Report, Study, means_with_errors

ESTIMATORS = (*fits.ONE_FIT, "bootstrap")


def report(
    study: Study, template: Template, data: Any, title: str, text: str, **known_means: Any
) -> Report:
    """With no figure yet. `known_means` become columns beside the posterior means."""
    paper = (fits.Chains(), 10, 200)
    chains, n_fits, n_refits = study.pick(
        quick=(fits.Chains(2, 500, 200), 2, 8), default=paper, full=paper
    )
    problem = fits.Problem(template, data, chains)
    # The first is reported. The others show how far its numbers move, and steady its timing.
    repeats = study.repeat("fits", fits.fit_once, problem, n_fits)
    bootstrap = problem.bootstrap(study, "bootstrap", n_refits)
    covariances = repeats[0]["covariances"].join(compare(bootstrap), on=["row", "column"])
    covariances = fits.with_differences(covariances)
    variances = fits.variances(covariances)
    stacked = pd.concat([fits.variances(fit["covariances"])[list(fits.ONE_FIT)] for fit in repeats])
    over_fits = means_with_errors(stacked.reset_index(), ["quantity"]).set_index("quantity")
    return Report(
        title=title,
        size=(
            f"{repeats[0]['n_units']} units; {n_fits} fits and {n_refits} bootstrap "
            f"refits, each of {chains.n_draws:,} draws."
        ),
        body=[
            text,
            "## Posterior means",
            _means(repeats).join(pd.DataFrame(known_means).astype(str)),
            "## Standard errors",
            "From the first fit. `ij` is the plain IJ, `debiased` is free of its Monte Carlo "
            "bias, and `robust` also allows for leverage. results.csv holds every covariance. "
            "The figure's bars reach two Monte Carlo errors to each side.",
            fits.standard_errors(variances, ESTIMATORS),
            "Each variance against the bootstrap's: Z is the difference in combined Monte "
            "Carlo errors, and Delta the relative difference.",
            variances.filter(regex="^(z|delta)_").map("{:.2f}".format),
            "## The same fit with other seeds",
            f"The mean standard errors of all {n_fits} fits. Here the Monte Carlo "
            "errors come from the spread between fits.",
            fits.standard_errors(over_fits, fits.ONE_FIT),
            "## Cost and sampling",
            _cost(repeats, cpu_seconds(bootstrap)),
            f"The fits had {counted(sum(fit['divergences'] for fit in repeats), 'divergence')}"
            f" in all. {bootstrap.n_failed} of {n_refits} refits failed.",
            *bootstrap.warnings,
        ],
        results=covariances,
        figures={},
    )


def _means(repeats: list[dict[str, Any]]) -> pd.DataFrame:
    """The posterior means over all fits, with the first fit's diagnostics."""
    means = pd.concat([fit["summary"]["mean"] for fit in repeats], axis=1)
    table = pd.DataFrame({"mean": means.mean(axis=1), "mean_mcse": means.sem(axis=1)})
    first = repeats[0]["summary"][["ess_bulk", "leverage", "robust_df", "flags"]]
    return table.join(first.round({"ess_bulk": 0}).astype({"ess_bulk": int}))


def _cost(repeats: list[dict[str, Any]], refits: float) -> str:
    sampling = np.median([fit["sampling_seconds"] for fit in repeats])
    ij = np.median([fit["ij_seconds"] for fit in repeats])
    return (
        f"One fit took {sampling:.2f} CPU seconds and its IJ, with all Monte Carlo errors, "
        f"{ij:.2f} more (medians over the fits). The bootstrap took {refits:.0f}. **The IJ, "
        f"with its fit, cost 1/{refits / (sampling + ij):.0f} of the bootstrap.** Refits run "
        "chains as long as the fit's, but store no log-likelihood."
    )
