"""The study's sizes, its run and its report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_ij.errors import counted
from bayes_ij.studies.arm import differences, published
from bayes_ij.studies.arm.models import Model, published_name, textbook_models
from bayes_ij.studies.harness import fits
from bayes_ij.studies.harness.study import Report, Study

_CHAINS = fits.Chains()
_AUTHORS_CHAINS = fits.Chains(draws=500)
_SHORT_CHAINS = fits.Chains(chains=2, warmup=300)
_N_REFITS = 200
_N_SECOND_FITS = 10
# Cheap ones, with both families, few and many units, clusters and random effects among them.
_BOOTSTRAPPED = (
    "ch3-kidscore_momhs",
    "ch4-mesquite_log",
    "ch5-nes2000_vote",
    "ch7-congress",
    "ch10-sesame_one_pred_a",
    "ch23-electric_one_pred",
    "ch12-radon_no_pool",
    "ch23-electric",
)
_NUMBERS = [
    name + suffix
    for name in ("ij", "posterior", "bootstrap", "debiased")
    for suffix in ("", "_mcse")
]


def run(study: Study) -> Report:
    models = textbook_models(study.models)
    folder = study.data(*(model.file for model in models.values()))
    theirs = published.find(folder)
    chosen, refit_chains = study.pick(
        quick=((), _SHORT_CHAINS),
        default=(_BOOTSTRAPPED, _SHORT_CHAINS),
        full=(tuple(models), _AUTHORS_CHAINS),
    )
    problems = {name: model.problem(folder, _CHAINS) for name, model in models.items()}
    done = study.map("fits", fits.fit_once, problems)
    bootstraps = {
        name: models[name]
        .problem(folder, refit_chains)
        .bootstrap(study, f"bootstrap {name}", _N_REFITS)
        for name in chosen
        if name in models
    }
    results = pd.concat(
        [_as_published(name, fit, bootstraps.get(name)) for name, fit in done.items()],
        ignore_index=True,
    )
    overview = _overview(models, done)
    entries = results.join(overview["kind"], on="model")
    body: list[str | pd.DataFrame] = [
        "Linear and logistic regressions under rstanarm's default priors. results.csv has every "
        "covariance on the authors' scale, the number of units times the covariance, and under "
        "their names. `ij` is the published estimator, and `debiased` is free of its Monte Carlo "
        "bias. models.csv has each fit's diagnostics.",
        *_sampling(overview, entries),
    ]
    tables = {"models": overview.reset_index()}
    references = {"our": entries}
    if theirs is None:
        body += published.HOW_TO_COMPARE
    else:
        study.credits.append(published.CREDIT)
        tables["published"] = matched = published.beside(entries, theirs)
        missed = {name: models[name] for name in published.misses(matched)["model"]}
        second = _second_fits(study, missed if study.size != "quick" else {}, folder)
        body += published.section(matched, second)
        references["the authors'"] = published.with_their_bootstrap(matched)
    body += differences.section(references, bootstraps)
    refits = f"{_N_REFITS} bootstrap refits of {refit_chains.n_draws:,} draws for"
    refitted = "each" if len(bootstraps) == len(models) else ", ".join(bootstraps)
    return Report(
        title="The textbook models of Gelman and Hill",
        size=f"{counted(len(models), 'model')} at {_CHAINS.n_draws:,} draws; "
        + (f"{refits} {refitted}." if bootstraps else "no bootstrap."),
        body=body,
        results=results,
        figures=differences.figures(entries, references),
        tables=tables,
    )


def _as_published(name: str, fit: Mapping[str, Any], bootstrap: Any = None) -> pd.DataFrame:
    """A fit's covariances in the layout of the authors' table: the upper triangle, by column."""
    table = fit["covariances"]
    if bootstrap is not None:
        table = fits.with_bootstrap(table, bootstrap)
    position = {quantity: at for at, quantity in enumerate(fit["summary"].index)}
    table = table.sort_values(["column", "row"], key=lambda names: names.map(position))
    labels = table[["row", "column"]].map(published_name).assign(n_units=fit["n_units"])
    labels.insert(0, "model", name)
    return labels.join(table.reindex(columns=_NUMBERS) * fit["n_units"])


def _second_fits(study: Study, models: Mapping[str, Model], folder: Path) -> pd.DataFrame | None:
    """Repeated fits of the authors' size, which show where their own result could have fallen."""
    if not models:
        return None
    problems = {
        (name, number): model.problem(folder, _AUTHORS_CHAINS)
        for name, model in models.items()
        for number in range(_N_SECOND_FITS)
    }
    done = study.map("second fits", fits.fit_once, problems)
    return pd.concat(_as_published(name, fit) for (name, _), fit in done.items())


def _overview(models: Mapping[str, Model], done: Mapping[str, Any]) -> pd.DataFrame:
    rows = {
        name: {
            "kind": models[name].kind,
            "formula": models[name].formula,
            "n_units": fit["n_units"],
            "divergences": fit["divergences"],
            "least_ess": fit["summary"]["ess_bulk"].min(),
            "greatest_r_hat": fit["summary"]["r_hat"].max(),
            "flags": ",".join(sorted(set(",".join(fit["summary"]["flags"]).split(",")) - {""})),
            "sampling_seconds": fit["sampling_seconds"],
            "ij_seconds": fit["ij_seconds"],
        }
        for name, fit in done.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")


def _sampling(overview: pd.DataFrame, entries: pd.DataFrame) -> list[str | pd.DataFrame]:
    diagonal = entries[entries["row"] == entries["column"]]
    kept = (diagonal["debiased"] / diagonal["ij"]).groupby(diagonal["kind"])
    table = overview.groupby("kind").agg(
        models=("n_units", "size"),
        divergences=("divergences", "sum"),
        least_ess=("least_ess", lambda ess: int(ess.min())),
        greatest_r_hat=("greatest_r_hat", "max"),
    )
    return [
        "## The fits",
        f"Sampling took {overview['sampling_seconds'].sum():.1f} CPU seconds, and the IJ "
        f"{overview['ij_seconds'].sum():.1f}. The last two columns are the debiased variance over "
        "the published estimator's.",
        table.assign(
            variances=kept.size(), median_debiased=kept.median(), least_debiased=kept.min()
        ),
    ]
