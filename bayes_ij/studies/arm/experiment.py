"""The study's sizes, its run and its report."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_ij.errors import counted
from bayes_ij.refit.results import BootstrapResult
from bayes_ij.studies.arm import bootstraps, differences, published
from bayes_ij.studies.arm.models import Model, published_name, textbook_models
from bayes_ij.studies.harness.fits import Chains, fit_once
from bayes_ij.studies.harness.study import Report, Study

_CHAINS = Chains()
_N_SECOND_FITS = 10
_NUMBERS = [
    name + suffix
    for name in ("ij", "posterior", "bootstrap", "debiased", "robust")
    for suffix in ("", "_mcse")
]


def run(study: Study) -> Report:
    models = textbook_models(study.models)
    folder = study.data(*(model.file for model in models.values()))
    theirs = published.find(study, folder)
    cases = {name: model.problem(folder, _CHAINS) for name, model in models.items()}
    done = study.map("fits", fit_once, cases)
    refits = bootstraps.run(study, models, folder)
    overview = _overview(models, done)
    results = _stacked(done, refits.papers)
    entries = results.join(overview["kind"], on="model")
    body: list[str | pd.DataFrame] = [
        "Linear and logistic regressions under rstanarm's default priors. results.csv has every "
        "covariance on the authors' scale, the number of units times the covariance, and under "
        "their names. `ij` is the plain IJ, `debiased` is free of its Monte Carlo bias, and "
        "`robust` also allows for leverage. models.csv has each fit's diagnostics.",
        *_sampling(overview, entries),
    ]
    tables = {"models": overview.reset_index()}
    references = {"our": entries}
    if theirs is None:
        body += published.how_to_compare()
    else:
        tables["published"] = matched = published.beside(entries, theirs)
        missed = {name: models[name] for name in published.misses(matched)["model"]}
        second = _second_fits(study, missed if study.size != "quick" else {}, folder)
        body += published.section(matched, second)
        references["the authors'"] = published.with_their_bootstrap(matched)
    body += differences.section(references)
    refitted = {"The paper's": entries}
    if any(model.group for model in models.values()):
        sizes = _under_new_groups(study, models, folder, done, refits.new_groups)
        tables["new_groups"] = list(sizes.values())[-1]
        refitted["New groups"] = tables["new_groups"].join(overview["kind"], on="model")
        body += differences.new_groups_section(sizes)
    body += bootstraps.section(refits, refitted)
    return Report(
        title="The textbook models of Gelman and Hill",
        size=f"{counted(len(models), 'model')} at {_CHAINS.n_draws:,} draws; {refits.size}.",
        body=body,
        results=results,
        figures=differences.figures(entries, references),
        tables=tables,
    )


def _under_new_groups(
    study: Study,
    models: Mapping[str, Model],
    folder: Path,
    done: Mapping[str, Any],
    refits: Mapping[str, BootstrapResult],
) -> dict[str, pd.DataFrame]:
    """The covariances by size: that of the other comparisons, and a longer run of both sides."""
    longer = Chains(draws=bootstraps.LONGER * _CHAINS.draws)
    runs: list[tuple[Chains, int, Mapping[str, Any]]] = [(_CHAINS, bootstraps.N_REFITS, done)]
    if refits:
        cases = {name: models[name].problem(folder, longer) for name in refits}
        long_fits = study.map("long fits", fit_once, cases)
        runs.append((longer, bootstraps.LONGER * bootstraps.N_REFITS, long_fits))
    sizes = {}
    for chains, count, fits in runs:
        analyses = {name: fit["new_groups"] for name, fit in fits.items() if "new_groups" in fit}
        sizes[f"{chains.n_draws:,} draws, {count} refits"] = _stacked(analyses, refits, count)
    return sizes


def _stacked(
    analyses: Mapping[str, Any], refits: Mapping[str, BootstrapResult], count: int | None = None
) -> pd.DataFrame:
    """The covariances of every model, beside those of its first `count` refits."""
    estimates = {name: result.estimates.iloc[:count] for name, result in refits.items()}
    tables = [_in_their_layout(name, own, estimates.get(name)) for name, own in analyses.items()]
    return pd.concat(tables, ignore_index=True)


def _in_their_layout(
    name: str, analysis: Mapping[str, Any], refits: pd.DataFrame | None = None
) -> pd.DataFrame:
    """The upper triangle, by column, under rstanarm's names and times the number of units."""
    table, n_units = analysis["covariances"], analysis["n_units"]
    if refits is not None:
        table = table.join(bootstraps.covariances(refits), on=["row", "column"])
    position = {quantity: at for at, quantity in enumerate(analysis["summary"].index)}
    table = table.sort_values(["column", "row"], key=lambda names: names.map(position))
    labels = table[["row", "column"]].map(published_name).assign(n_units=n_units)
    labels.insert(0, "model", name)
    return labels.join(table.reindex(columns=[*_NUMBERS, "refit_noise"]) * n_units)


def _second_fits(study: Study, models: Mapping[str, Model], folder: Path) -> pd.DataFrame | None:
    """Repeated fits of the authors' size, which show where their own result could have fallen."""
    if not models:
        return None
    problems = {
        (name, number): replace(model.problem(folder, bootstraps.AUTHORS_CHAINS), groups=None)
        for name, model in models.items()
        for number in range(_N_SECOND_FITS)
    }
    done = study.map("second fits", fit_once, problems)
    return pd.concat(_in_their_layout(name, fit) for (name, _), fit in done.items())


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
        "the plain IJ's.",
        table.assign(
            variances=kept.size(), median_debiased=kept.median(), least_debiased=kept.min()
        ),
    ]
