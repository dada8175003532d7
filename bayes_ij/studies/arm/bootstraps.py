"""The study's bootstraps: the paper's for every model, and one under new groups."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_ij.errors import IJWarning
from bayes_ij.refit.results import BootstrapResult
from bayes_ij.studies.arm import short_chains
from bayes_ij.studies.arm.models import Model, first_of_its_kind
from bayes_ij.studies.harness.fits import Chains, Problem
from bayes_ij.studies.harness.study import Study

AUTHORS_CHAINS = Chains(draws=500)
N_REFITS = 200
# Under new groups, fits and bootstraps are also run so many times as long, to halve their noise.
LONGER = 4
# Draws and target acceptance rate. They leave a few percent of Monte Carlo variance.
_SHORT = {"fixed effects": (200, 0.8), "random effects": (400, 0.9)}


@dataclass(frozen=True)
class Bootstraps:
    # By model. In the paper's, a group that is drawn twice keeps one effect.
    papers: dict[str, BootstrapResult]
    new_groups: dict[str, BootstrapResult]
    size: str


def run(study: Study, models: Mapping[str, Model], folder: Path) -> Bootstraps:
    if study.size == "quick":
        return Bootstraps({}, {}, "no bootstrap")
    short = study.size == "default"
    twin = {name: first_of_its_kind()[name] if short else name for name in models}
    distinct = {twin[name]: model for name, model in models.items()}
    problems = {name: model.problem(folder, AUTHORS_CHAINS) for name, model in distinct.items()}
    adapted = study.outcomes("adaptation", short_chains.adaptation, problems) if short else {}
    papers, new_groups = {}, {}
    # The cheapest first, so that a run that is stopped has finished as many as it could.
    for name in sorted(adapted, key=lambda name: adapted[name].seconds) or problems:
        model, problem = distinct[name], problems[name]
        start = adapted[name].value if short else None
        stage = f"short bootstrap {name}" if short else f"bootstrap {name}"
        papers[name] = _bootstrap(study, stage, model, problem, start, cluster=model.cluster)
        if model.group is not None:
            stage = f"new groups {name}"
            new_groups[name] = _bootstrap(study, stage, model, problem, start, groups=model.group)
    return Bootstraps(
        {name: papers[first] for name, first in twin.items()},
        {name: new_groups[first] for name, first in twin.items() if first in new_groups},
        _size(short, len(models) - len(distinct)),
    )


def _bootstrap(
    study: Study, stage: str, model: Model, problem: Problem, adapted: Any, **units: Any
) -> BootstrapResult:
    template, count = problem.template, N_REFITS * (LONGER if "groups" in units else 1)
    backend = None if adapted is None else "stanli"
    with warnings.catch_warnings():
        # That copies of a group share an effect. The paper's bootstrap means them to.
        warnings.simplefilter("ignore", IJWarning)
        refit = template.refit(problem.data, backend=backend, **units, **vars(problem.chains))
    if adapted is None:
        return study.bootstrap(stage, refit, refit.n_units, count)
    fit = short_chains.ShortRefit(refit, template.quantities, adapted, *_SHORT[model.kind])
    return study.bootstrap(stage, fit, refit.n_units, count)


def _size(short: bool, n_repeats: int) -> str:
    both = (
        f"{N_REFITS} bootstrap refits of each, and {LONGER * N_REFITS} under new groups where it "
        "has groups"
    )
    if not short:
        return f"{both}, at {AUTHORS_CHAINS.n_draws:,} draws"
    fixed, random = (draws for draws, _ in _SHORT.values())
    shared = f"; models that repeat another ({n_repeats}) share its refits" if n_repeats else ""
    return (
        f"{both}. A refit is one warm-started chain of {fixed} draws, or {random} with random "
        f"effects, where the paper has {AUTHORS_CHAINS.n_draws:,}{shared}"
    )


def section(refits: Bootstraps, entries: Mapping[str, pd.DataFrame]) -> list[str | pd.DataFrame]:
    """How well the refits ran. `entries` holds the covariances of each kind of bootstrap."""
    if not refits.papers:
        return []
    parts: list[str | pd.DataFrame] = [
        "## The refits",
        "Every refit keeps the priors of all the data, while rstanarm scales its priors to the "
        "data that it is given. That parts our bootstrap from the authors' where the prior holds "
        "the estimate, as in ch5-separation.",
    ]
    table = pd.concat(entries, names=["refits", None]).query("row == column")
    if table["refit_noise"].any():
        shares = (table["refit_noise"] / table["bootstrap"]).groupby(["refits", table["kind"]])
        parts += [
            "A short chain's Monte Carlo variance is measured from the gap between its halves, and "
            "taken out of the bootstrap's. It is the column `refit_noise`. As a share of the "
            "variance that is left:",
            shares.agg(["median", "max"]).map("{:.1%}".format),
        ]
    doubts = [
        f"- {name}{remark}: {text}"
        for remark, results in (("", refits.papers), (", new groups", refits.new_groups))
        for name, result in results.items()
        for text in result.warnings
    ]
    return [*parts, "\n".join(doubts) or "No refit failed or raised a doubt."]
