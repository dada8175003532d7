"""The study's sizes, its run and its report."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_ij.models.templates.election import prepare
from bayes_ij.models.templates.election_files import FILES, read_folder
from bayes_ij.studies.election import tasks
from bayes_ij.studies.election.findings import NATION, Findings
from bayes_ij.studies.election.report import body, comparison_figure, polls_figure
from bayes_ij.studies.harness.fits import Chains
from bayes_ij.studies.harness.study import Report, Study

_PAPER = Chains(chains=4, draws=750, warmup=200)


@dataclass(frozen=True)
class Size:
    fit: Chains = _PAPER
    # A power of two, since fits are pooled in twos, fours and so on.
    n_fits: int = 16
    refit: Chains = _PAPER
    n_refits: int = 100
    gaussian_batches: int = 4
    resamples_in_batch: int = 2500


def run(study: Study) -> Report:
    size = study.pick(
        quick=Size(Chains(1, 200, 100), 2, Chains(1, 50, 60), 4, 1, 200),
        default=Size(refit=Chains(1, 500, 150), n_refits=200),
        full=Size(),
    )
    folder = study.data(*(f"election/{name}" for name in FILES))
    prepared = prepare(read_folder(folder / "election"))
    data = dict(prepared.data)
    repeated = (data, size.fit, size.n_fits)
    batches = range(size.gaussian_batches)

    fits = study.map("fits", tasks.repeated_fits, {"all polls": repeated})["all polls"]
    refits = study.outcomes(
        "bootstrap", tasks.refit, dict.fromkeys(range(size.n_refits), (data, size.refit))
    )
    draws = study.map("gaussian draws", tasks.gaussian_growth, dict.fromkeys(batches, repeated))
    exact = study.map(
        "gaussian bootstrap",
        tasks.gaussian_refits,
        dict.fromkeys(batches, (data, size.resamples_in_batch)),
    )
    findings = Findings(
        data=data,
        names=pd.Index([NATION, *np.asarray(prepared.coords["state"])], name="quantity"),
        fits=fits,
        refits=pd.DataFrame([done.value | {"seconds": done.seconds} for done in refits.values()]),
        gaussian_draws=pd.concat(draws.values(), ignore_index=True),
        gaussian_refits=np.concatenate(list(exact.values()), axis=1),
    )
    return Report(
        title="The 2016 US presidential election",
        size=(
            f"{data['N']} polls by {data['n_pollsters']} pollsters; {size.n_fits} fits of "
            f"{size.fit.n_draws:,} draws; {size.n_refits} bootstrap refits of "
            f"{size.refit.n_draws:,} draws; for the Gaussian version, "
            f"{len(batches) * size.n_fits * size.fit.n_draws:,} independent draws and "
            f"{len(batches) * size.resamples_in_batch:,} exact refits."
        ),
        body=body(findings),
        results=findings.standard_errors().reset_index(),
        figures={"election": comparison_figure(findings), "polls": polls_figure(findings)},
        tables={"growth": findings.growth},
    )
