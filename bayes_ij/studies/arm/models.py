"""The 56 textbook models: what they are, their data, and the authors' own results for them."""

import re
import tomllib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.errors import InputError, counted, listing, unknown_name
from bayes_ij.models import template
from bayes_ij.models.columns import read_stan_json
from bayes_ij.refit.statistics import z_and_delta
from bayes_ij.studies.harness.datasets import data_folder, registry
from bayes_ij.studies.harness.fits import Chains, Problem
from bayes_ij.studies.harness.study import Study
from bayes_ij.support.extras import require

_RDATA = "authors/arm_results_postprocessed.Rdata"
_CSV = "arm_published.csv"
_KEY = ["model", "row", "column"]
# Each estimator, and the authors' name for it.
_ESTIMATORS = {"ij": "ij", "posterior": "bayes", "bootstrap": "bootstrap"}
_NUMBERS = [name + suffix for name in _ESTIMATORS for suffix in ("", "_mcse")]
_LIMIT = 3


@dataclass(frozen=True)
class Model:
    file: str
    formula: str
    family: str
    cluster: str | None

    @property
    def kind(self) -> str:
        return "random effects" if "|" in self.formula else "fixed effects"

    @property
    def group(self) -> str | None:
        """The grouping factor with most levels."""
        found = re.search(r"\| (\w+)\)", self.formula)
        return found[1] if found else None

    def problem(self, folder: Path, chains: Chains) -> Problem:
        data = read_stan_json(folder / self.file)
        if "arsenic" in self.formula or "dist100" in self.formula:
            data |= _wells_columns(data)
        regression = template("glmm", formula=self.formula, family=self.family)
        return Problem(regression, data, chains, self.cluster, self.group)


def textbook_models(ids: Sequence[str] | None = None) -> dict[str, Model]:
    """The models with these ids, or all of them."""
    text = (files(__package__) / "models.toml").read_text(encoding="utf-8")
    models = {
        f"ch{shared['chapter']}-{name}": Model(
            f"arm/Ch.{shared['chapter']}/{name}.data.json",
            formula,
            shared["family"],
            shared.get("cluster"),
        )
        for shared in tomllib.loads(text)["models"]
        for name, formula in shared["formulas"].items()
    }
    for name in ids or ():
        if name not in models:
            raise unknown_name("model", name, models)
    return {name: models[name] for name in ids or models}


def first_of_its_kind() -> dict[str, str]:
    """For each id, the first with the same model and data. The authors' list repeats some."""
    first: dict[Model, str] = {}
    return {
        name: first.setdefault(replace(model, file=registry()[model.file].sha256), name)
        for name, model in textbook_models().items()
    }


def _wells_columns(data: dict[str, Any]) -> dict[str, Any]:
    """The book's rescaled predictors, and each of them centred. Not every file has every one."""
    columns = {"dist100": np.divide(data["dist"], 100)}
    if "arsenic" in data:
        columns |= {"arsenic": np.array(data["arsenic"]), "log_arsenic": np.log(data["arsenic"])}
    if "educ" in data:
        columns["educ4"] = np.divide(data["educ"], 4)
    return columns | {f"c_{name}": values - values.mean() for name, values in columns.items()}


def published_name(quantity: str) -> str:
    """A quantity of the glmm template as rstanarm spells it."""
    quantity = re.sub(r"\bIntercept\b", "(Intercept)", quantity).replace(" / ", "/")
    coefficient = re.fullmatch(r"beta\[(.*)\]", quantity)
    if coefficient:
        return coefficient[1]
    return re.sub(r"log_variance\[(.*?):(.*)\]", r"log_Sigma[\1:\2,\2]", quantity)


def authors_results(study: Study, folder: Path) -> pd.DataFrame | None:
    """The authors' file, or else a table typed from it. The study runs without either."""
    file = registry()[_RDATA]
    try:
        path = data_folder([file], study.folder) / _RDATA
    except InputError:
        if (folder / _RDATA).exists():
            raise
    else:
        study.credits.append(file.credit)
        return _read_rdata(path)
    for path in (folder / _CSV, folder.resolve().parent / "reference" / _CSV):
        if path.is_file():
            study.credits.append(f"The authors' own results (MIT), as given in {_CSV}.")
            return _read_csv(path)
    study.note(how_to_compare())
    return None


def how_to_compare() -> str:
    return (
        "The authors' results could not be had, so nothing was compared with them. Save "
        f"{registry()[_RDATA].url} as {_RDATA} in the data folder, and run again."
    )


def _read_rdata(path: Path) -> pd.DataFrame:
    """In the layout of results.csv, indexed by model, row and column."""
    rdata = require("rdata", "studies", "Reading the authors' results")
    with warnings.catch_warnings():
        # Of R classes that it reads as their base class, such as tibbles.
        warnings.filterwarnings("ignore", "Missing constructor")
        theirs = rdata.read_rda(path)["combined_df_wide_labeled"]
    model = "ch" + theirs["desc"].str.extract(r"Ch\.(\d+)")[0] + "-" + theirs["model_name"]
    # Two names are joined by a space. Those inside a name all stand beside an asterisk.
    names = theirs["params_full"].str.split(r"(?<!\*) (?!\*)", regex=True, expand=True)
    table = pd.DataFrame({"model": model, "row": names[0], "column": names[1]}).astype(str)
    for ours, own in _ESTIMATORS.items():
        table[ours], table[f"{ours}_mcse"] = theirs[f"{own}_cov"], theirs[f"{own}_se"]
    return table.set_index(_KEY)


def _read_csv(path: Path) -> pd.DataFrame:
    fix = (
        f"It needs the columns {listing(_KEY + _NUMBERS)}, and one row for each covariance. "
        "Repair it, or move it away."
    )
    try:
        table = pd.read_csv(path, usecols=_KEY + _NUMBERS, dtype=dict.fromkeys(_NUMBERS, float))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot compare with {path}: {error}. {fix}") from error
    repeated = table.duplicated(_KEY)
    if repeated.any():
        raise InputError(f"{path} repeats rows of {listing(set(table['model'][repeated]))}. {fix}")
    return table.set_index(_KEY)


def beside(ours: pd.DataFrame, published: pd.DataFrame) -> pd.DataFrame:
    """The entries that both have, with the authors' as `their_<name>` and each difference's Z."""
    table = ours.join(published.add_prefix("their_"), on=_KEY, how="inner")
    for name in _ESTIMATORS:
        columns = (name, f"{name}_mcse", f"their_{name}", f"their_{name}_mcse")
        table[f"z_{name}"] = z_and_delta(*(table[column].to_numpy() for column in columns))[0]
    return table


def misses(matched: pd.DataFrame) -> pd.DataFrame:
    return matched[(matched["row"] == matched["column"]) & (matched["z_ij"].abs() > _LIMIT)]


def authors_section(matched: pd.DataFrame, second: pd.DataFrame | None) -> list[str | pd.DataFrame]:
    if matched.empty:
        return [f"{_CSV} has no results for these models."]
    parts: list[str | pd.DataFrame] = [
        f"They published {len(matched):,} of these covariances, from "
        f"{counted(matched['model'].nunique(), 'model')}; published.csv has both sides. The table "
        f"counts those within {_LIMIT} combined Monte Carlo errors of ours. If only such error "
        "parted us, Z would have a mean of 0 and an sd of 1.",
        _agreement(matched),
    ]
    missed = misses(matched).set_index(["model", "row"])
    if missed.empty:
        return parts
    shown = ["ij", "ij_mcse", "debiased", "their_ij", "their_ij_mcse", "z_ij", "z_posterior"]
    parts += ["### The IJ variances that miss", missed[shown]]
    if second is None:
        return parts
    repeats = second[second["row"] == second["column"]].groupby(["model", "row"])
    columns = {}
    for name in ("ij", "posterior"):
        again = repeats[name].agg(["mean", "std", "size"]).reindex(missed.index)
        spread = again["std"] * np.sqrt(1 + 1 / again["size"])
        columns[name], columns[f"{name}_mcse"] = again["mean"], again["std"] / again["size"] ** 0.5
        columns[f"their_{name}"] = missed[f"their_{name}"]
        columns[f"z_{name}"] = (again["mean"] - missed[f"their_{name}"]) / spread
    return [
        *parts,
        "A miss may be chance, another posterior, or the plain IJ's bias, which grows "
        "with fewer draws: the authors took half as many. So each of these models was fitted "
        f"{repeats.size().max()} more times at their size. Below are the means of those fits, with "
        "Z in units of the spread between fits. A Z that stays large points to another posterior.",
        pd.DataFrame(columns),
    ]


def _agreement(matched: pd.DataFrame) -> pd.DataFrame:
    entries = np.where(matched["row"] == matched["column"], "variances", "covariances")
    stacked = matched.assign(entries=entries).melt(
        ["entries", "kind"], [f"z_{name}" for name in _ESTIMATORS], "estimator", "z"
    )
    groups = stacked.dropna().groupby(["estimator", "entries", "kind"])["z"]
    table = groups.agg(count="size", within=lambda z: (z.abs() <= _LIMIT).sum())
    return table.join(groups.agg(["mean", "std"]).map("{:.2f}".format))
