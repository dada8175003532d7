"""The 56 textbook models: what they are, their data, and the authors' names for their rows."""

import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from bayes_ij.errors import unknown_name
from bayes_ij.models import template
from bayes_ij.models.columns import read_stan_json
from bayes_ij.studies.harness.datasets import registry
from bayes_ij.studies.harness.fits import Chains, Problem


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
