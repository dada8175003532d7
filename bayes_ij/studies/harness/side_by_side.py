"""The report on one data set: posterior, IJ and bootstrap, and what each of them cost."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_ij.errors import counted
from bayes_ij.models.base import Template
from bayes_ij.refit.results import BootstrapResult, cpu_seconds
from bayes_ij.studies.harness import fits
from bayes_ij.studies.harness.study import Report, Study, means_with_errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ESTIMATORS = (*fits.ONE_FIT, "bootstrap")


@dataclass(frozen=True)
class SideBySide:
    chains: fits.Chains
    # The first is reported. The others show how far its numbers move, and steady its timing.
    repeats: list[dict[str, Any]]
    bootstrap: BootstrapResult

    @classmethod
    def run(cls, study: Study, template: Template, data: Any) -> "SideBySide":
        paper = (fits.Chains(), 10, 200)
        chains, n_fits, n_refits = study.pick(
            quick=(fits.Chains(2, 500, 200), 2, 8), default=paper, full=paper
        )
        problem = fits.Problem(template, data, chains)
        repeats = study.map("fits", fits.fit_once, dict.fromkeys(range(n_fits), problem))
        return cls(chains, list(repeats.values()), problem.bootstrap(study, "bootstrap", n_refits))

    @property
    def covariances(self) -> pd.DataFrame:
        first = self.repeats[0]["covariances"]
        return fits.with_differences(fits.with_bootstrap(first, self.bootstrap))

    @property
    def standard_errors(self) -> pd.DataFrame:
        return fits.standard_errors(fits.variances(self.covariances), ESTIMATORS)

    def report(
        self, title: str, opening: list[str | pd.DataFrame], figures: dict[str, "Figure"]
    ) -> Report:
        first, variances = self.repeats[0], fits.variances(self.covariances)
        n_refits = len(self.bootstrap.estimates)
        return Report(
            title=title,
            size=(
                f"{first['n_units']} units; {len(self.repeats)} fits and {n_refits} bootstrap "
                f"refits, each of {self.chains.n_draws:,} draws."
            ),
            body=[
                *opening,
                "## Standard errors",
                "From the first fit. `ij` is the plain IJ, `debiased` is free of its Monte Carlo "
                "bias, and `robust` also allows for leverage. results.csv holds every covariance. "
                "The figure's bars reach two Monte Carlo errors to each side.",
                self.standard_errors,
                "Each variance against the bootstrap's: Z is the difference in combined Monte "
                "Carlo errors, and Delta the relative difference.",
                variances.filter(regex="^(z|delta)_").map("{:.2f}".format),
                "## The same fit with other seeds",
                f"The mean standard errors of all {len(self.repeats)} fits. Here the Monte Carlo "
                "errors come from the spread between fits.",
                self._over_fits(),
                "## Cost and sampling",
                self._cost(),
                f"The fits had {counted(sum(f['divergences'] for f in self.repeats), 'divergence')}"
                f" in all. {self.bootstrap.n_failed} of {n_refits} refits failed.",
                *self.bootstrap.warnings,
            ],
            results=self.covariances,
            figures=figures,
        )

    def means(self) -> pd.DataFrame:
        """The posterior means over all fits, with the first fit's diagnostics."""
        means = pd.concat([fit["summary"]["mean"] for fit in self.repeats], axis=1)
        first = self.repeats[0]["summary"]
        return pd.DataFrame(
            {
                "mean": means.mean(axis=1),
                "mean_mcse": means.sem(axis=1),
                "ess_bulk": first["ess_bulk"].round().astype(int),
                "leverage": first["leverage"],
                "robust_df": first["robust_df"],
                "flags": first["flags"],
            }
        )

    def _over_fits(self) -> pd.DataFrame:
        stacked = pd.concat([fits.variances(fit["covariances"]) for fit in self.repeats])
        stacked = stacked[list(fits.ONE_FIT)].reset_index()
        return fits.standard_errors(
            means_with_errors(stacked, ["quantity"]).set_index("quantity"), fits.ONE_FIT
        )

    def _cost(self) -> str:
        sampling, ij = (
            np.median([fit[f"{part}_seconds"] for fit in self.repeats])
            for part in ("sampling", "ij")
        )
        refits = cpu_seconds(self.bootstrap)
        return (
            f"One fit took {sampling:.2f} CPU seconds and its IJ, with all Monte Carlo errors, "
            f"{ij:.2f} more (medians over the fits). The bootstrap took {refits:.0f}. **The IJ, "
            f"with its fit, cost 1/{refits / (sampling + ij):.0f} of the bootstrap.** Refits run "
            "chains as long as the fit's, but store no log-likelihood."
        )
