"""The study's sizes, its run and its report, with the paper's Z and Delta and figures 2 and 3."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_ij.errors import counted
from bayes_ij.report.canvas import add_legend, new_figure
from bayes_ij.report.drawing import agreement, look, reference_line
from bayes_ij.studies.arm import bootstraps
from bayes_ij.studies.arm import models as textbook
from bayes_ij.studies.arm.models import Model
from bayes_ij.studies.harness import fits
from bayes_ij.studies.harness.display import by_estimator
from bayes_ij.studies.harness.fits import Chains, fit_once
from bayes_ij.studies.harness.study import Report, Study

_CHAINS = Chains()
_N_SECOND_FITS = 10
_LONGER = "new groups, longer"
_NUMBERS = [
    name + suffix
    for name in ("ij", "posterior", "bootstrap", "debiased", "robust")
    for suffix in ("", "_mcse")
]

# The paper's test, at level 0.1.
_CRITICAL = float(ndtri(0.95))
_MEDIAN_UNITS = 240
_HALF_NORMAL = ndtri(np.linspace(0.5025, 0.9975, 100))


def run(study: Study) -> Report:
    models = textbook.textbook_models(study.models)
    folder = study.data(*(model.file for model in models.values()))
    theirs = textbook.authors_results(study, folder)
    cases = {name: model.problem(folder, _CHAINS) for name, model in models.items()}
    done = study.map("fits", fit_once, cases)
    papers, new_groups = bootstraps.run(study, models, folder)
    overview = _overview(models, done)
    results = _stacked(done, papers)
    entries = results.join(overview["kind"], on="model")
    body = [*_sampling(overview, entries), "## Against the authors' results"]
    tables = {"models": overview.reset_index()}
    references = {"our bootstrap": results}
    if theirs is None:
        body.append(textbook.how_to_compare())
    else:
        tables["published"] = matched = textbook.beside(entries, theirs)
        missed = {name: models[name] for name in textbook.misses(matched)["model"]}
        body += textbook.authors_section(matched, _second_fits(study, missed, folder))
        references["the authors' bootstrap"] = matched[results.columns].assign(
            bootstrap=matched["their_bootstrap"],
            bootstrap_mcse=matched["their_bootstrap_mcse"],
            refit_noise=0.0,
        )
    figures = _figures(entries, _differences(references, overview["kind"]))
    if any(model.group for model in models.values()):
        runs = _under_new_groups(study, models, folder, done, new_groups)
        tables["new_groups"] = list(runs.values())[-1]
        references |= runs
    compared = _differences(references, overview["kind"])
    if len(compared):
        body += _bootstrap_section(compared)
    if papers:
        body += bootstraps.section(compared, papers, new_groups)
    size = (
        f"{counted(len(models), 'model')} at {_CHAINS.n_draws:,} draws; {bootstraps.size(study)}."
    )
    return Report(size, body, results, figures, tables)


def _under_new_groups(
    study: Study,
    models: Mapping[str, Model],
    folder: Path,
    done: Mapping[str, Any],
    refits: bootstraps.ByModel,
) -> dict[str, pd.DataFrame]:
    """The covariances at the size of the other comparisons, and in a longer run of both sides."""
    analyses = {name: fit["new_groups"] for name, fit in done.items() if "new_groups" in fit}
    runs = {"new groups": _stacked(analyses, refits, bootstraps.N_REFITS)}
    if refits:
        longer = Chains(draws=bootstraps.LONGER * _CHAINS.draws)
        cases = {name: models[name].problem(folder, longer) for name in refits}
        long_fits = study.map("long fits", fit_once, cases)
        runs[_LONGER] = _stacked(
            {name: fit["new_groups"] for name, fit in long_fits.items()}, refits
        )
    return runs


def _stacked(
    analyses: Mapping[str, Any], refits: bootstraps.ByModel, count: int | None = None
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
    labels = table[["row", "column"]].map(textbook.published_name).assign(n_units=n_units)
    labels.insert(0, "model", name)
    return labels.join(table.reindex(columns=[*_NUMBERS, "refit_noise"]) * n_units)


def _second_fits(study: Study, models: Mapping[str, Model], folder: Path) -> pd.DataFrame | None:
    """Repeated fits of the authors' size, which show where their own result could have fallen."""
    if not models or study.size == "quick":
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
        "Linear and logistic regressions under rstanarm's default priors. results.csv has every "
        "covariance on the authors' scale, the number of units times the covariance, and under "
        "their names. `ij` is the plain IJ, `debiased` is free of its Monte Carlo bias, and "
        "`robust` also allows for leverage. models.csv has each fit's diagnostics.",
        "## The fits",
        f"Sampling took {overview['sampling_seconds'].sum():.1f} CPU seconds, and the IJ "
        f"{overview['ij_seconds'].sum():.1f}. The last two columns are the debiased variance over "
        "the plain IJ's.",
        table.assign(
            variances=kept.size(), median_debiased=kept.median(), least_debiased=kept.min()
        ),
    ]


def _differences(references: Mapping[str, pd.DataFrame], kinds: pd.Series) -> pd.DataFrame:
    """The entries that each bootstrap covers, with their Z and Delta `against` it."""
    table = pd.concat(references, names=["against"]).reset_index("against").reset_index(drop=True)
    table = fits.with_differences(table.dropna(subset="bootstrap").join(kinds, on="model"))
    is_scale = table["column"].str.match(r"log_sigma$|log_Sigma\[")
    return table.assign(
        units=np.where(table["n_units"] > _MEDIAN_UNITS, "N > 240", "N <= 240"),
        parameters=np.where(is_scale, "log scale", "regression"),
        entries=np.where(table["row"] == table["column"], "variances", "covariances"),
    )


def _bootstrap_section(compared: pd.DataFrame) -> list[str | pd.DataFrame]:
    parts: list[str | pd.DataFrame] = [
        "## Our fits against each bootstrap",
        "`delta` is the median absolute relative difference of a covariance from the bootstrap's, "
        "and `delta_chance` what the bootstrap's own error would give an exact estimator. "
        f"`rejected` is the share with |Z| above {_CRITICAL:.2f}, which Monte Carlo error alone "
        "would put at 10%. The authors' own medians, for the IJ and the posterior, are 0.15 and "
        "0.24 with fixed effects only, and 0.45 and 0.55 with random effects.",
        _summary(compared, ["kind", "against"]),
        _summary(compared, ["kind", "entries", "against"]),
        _summary(compared, ["units", "parameters", "against"]),
    ]
    longer = compared[compared["against"] == _LONGER]
    if longer.empty:
        return parts
    return [
        *parts,
        "## Under new groups",
        "In the paper's bootstrap a group that is drawn twice keeps one effect. Under new groups "
        "each copy has its own, and the IJ is `ij(fit, groups=...)`. The groups are the levels of "
        "the factor that has most; any other factor stays fixed. Part of a distance is Monte "
        f"Carlo error, so the longer run has {bootstraps.LONGER} times the draws and the refits. "
        "These tables, and new_groups.csv, are of that run.",
        _summary(longer, ["entries", "parameters"]),
        _summary(longer, ["model"]),
    ]


def _summary(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    groups = [table[key] for key in keys]
    deltas = table[[f"delta_{name}" for name in fits.ONE_FIT]].abs().groupby(groups)
    rejected = table[[f"z_{name}" for name in fits.ONE_FIT]].abs().gt(_CRITICAL).groupby(groups)
    shares = rejected.mean().rename(columns=lambda name: name.replace("z_", "rejected_"))
    error = table["bootstrap_mcse"] / (table["bootstrap"].abs() + table["bootstrap_mcse"])
    chance = error.groupby(groups).agg(lambda own: np.median(np.outer(own, _HALF_NORMAL)))
    medians = deltas.median().assign(delta_chance=chance).map("{:.2f}".format)
    return deltas.size().to_frame("count").join(medians).join(shares.map("{:.0%}".format))


def _figures(entries: pd.DataFrame, compared: pd.DataFrame) -> dict[str, Any]:
    """The histograms are against whichever bootstrap covers the most entries."""
    drawn = {"ratios": _ratios_figure(entries)}
    if len(compared):
        table = max((rows for _, rows in compared.groupby("against")), key=len)
        drawn |= {"z": _histograms(table, "z", 8.0), "delta": _histograms(table, "delta", 1.5)}
    return drawn


def _ratios_figure(entries: pd.DataFrame) -> Any:
    diagonal = entries[entries["row"] == entries["column"]]
    kinds = diagonal.groupby("kind")
    figure, panels = new_figure(1, len(kinds), panel=(4, 4.5))
    for ax, (kind, table) in zip(panels, kinds, strict=True):
        rows = by_estimator(table, fits.ONE_FIT[1:])
        agreement(ax, rows[rows["value"] > 0], "posterior", "value")
        ax.set_title(str(kind).capitalize())
        ax.set(xlabel="N x posterior variance", ylabel="N x IJ variance")
    add_legend(figure)
    return figure


def _histograms(table: pd.DataFrame, measure: str, reach: float) -> Any:
    columns, rows = (sorted(set(table[key])) for key in ("parameters", "units"))
    figure, panels = new_figure(len(rows), len(columns), panel=(4.2, 2.3), sharex=True)
    edges = np.linspace(-reach, reach, 25).tolist()
    for ax, (units, parameters) in zip(panels, product(rows, columns), strict=True):
        cell = table[(table["units"] == units) & (table["parameters"] == parameters)]
        for name, dash in zip(fits.ONE_FIT, ("-", "-", "--", ":"), strict=True):
            values, own = cell[f"{measure}_{name}"].clip(-reach, reach), look(name)
            style: Any = {"alpha": 0.3} if name == "posterior" else {"histtype": "step", "ls": dash}
            ax.hist(values, edges, color=own.color, label=own.label, **style)
        for line in (-_CRITICAL, _CRITICAL) if measure == "z" else (0,):
            reference_line(ax, x=line)
        ax.set(title=f"{units}, {parameters}", ylabel="Covariances")
        ax.set_xlabel(f"{measure.capitalize()} (the end bins hold all beyond)")
    figure.suptitle(f"Our fits against {table['against'].iloc[0]}")
    add_legend(figure)
    return figure
