"""The study's bootstraps: the paper's for every model, and one under new groups.

A cheap refit of the glmm template is one short chain, started from the full fit's adaptation. Its
Monte Carlo error would inflate the bootstrap's variance. But the two halves of a chain err almost
independently, so their covariance over the resamples is free of it.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Ints
from bayes_ij.errors import IJWarning
from bayes_ij.models.backends import stanli_model
from bayes_ij.models.records import sampler_seed
from bayes_ij.models.refits import DIVERGED, Refit
from bayes_ij.posterior.quantities import quantity_draws
from bayes_ij.refit.checkpoint import digest
from bayes_ij.refit.results import BootstrapResult
from bayes_ij.studies.arm.models import Model, first_of_its_kind
from bayes_ij.studies.harness.fits import Chains, Problem
from bayes_ij.studies.harness.study import Study

AUTHORS_CHAINS = Chains(draws=500)
N_REFITS = 200
# Under new groups, fits and bootstraps are also run so many times as long, to halve their noise.
LONGER = 4
# Draws and target acceptance rate. They leave a few percent of Monte Carlo variance.
_SHORT = {"fixed effects": (200, 0.8), "random effects": (400, 0.9)}
# Stan leaves the metric alone in a warm-up this short, and tunes only the step size.
WARMUP = 50
_ADAPTATION_WARMUP = 1000
_PARAMETERS = ("beta_raw", "sigma_raw", "tau", "fraction", "partial", "effect_raw")
_HALF_GAP = "half gap of "
ByModel = dict[str, BootstrapResult]


def run(study: Study, models: Mapping[str, Model], folder: Path) -> tuple[ByModel, ByModel]:
    """The paper's, in which a group that is drawn twice keeps one effect, and under new groups."""
    if study.size == "quick":
        return {}, {}
    short = study.size == "default"
    twin = {name: first_of_its_kind()[name] if short else name for name in models}
    distinct = {twin[name]: model for name, model in models.items()}
    problems = {name: model.problem(folder, AUTHORS_CHAINS) for name, model in distinct.items()}
    adapted = study.outcomes("adaptation", adaptation, problems) if short else {}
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
    return (
        {name: papers[first] for name, first in twin.items()},
        {name: new_groups[first] for name, first in twin.items() if first in new_groups},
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
    fit = ShortRefit(refit, template.quantities, adapted, *_SHORT[model.kind])
    return study.bootstrap(stage, fit, refit.n_units, count)


def size(study: Study) -> str:
    fixed, random = (draws for draws, _ in _SHORT.values())
    both = f"{N_REFITS} bootstrap refits of each, and {LONGER * N_REFITS} under any new groups"
    return study.pick(
        quick="no bootstrap",
        default=f"{both}. A refit is one warm-started chain of {fixed} draws, or {random} with "
        f"random effects, where the paper has {AUTHORS_CHAINS.n_draws:,}; models that repeat "
        "another share its refits",
        full=f"{both}, at {AUTHORS_CHAINS.n_draws:,} draws",
    )


def section(compared: pd.DataFrame, papers: ByModel, new: ByModel) -> list[str | pd.DataFrame]:
    """How well the refits ran. `compared` holds the covariances of each bootstrap."""
    parts: list[str | pd.DataFrame] = [
        "## The refits",
        "Every refit keeps the priors of all the data, while rstanarm scales its priors to the "
        "data that it is given. That parts our bootstrap from the authors' where the prior holds "
        "the estimate, as in ch5-separation.",
    ]
    noisy = compared.query("row == column and refit_noise > 0")
    if len(noisy):
        share = noisy["refit_noise"] / noisy["bootstrap"]
        shares = share.groupby([noisy["against"], noisy["kind"]])
        parts += [
            "A short chain's Monte Carlo variance is measured from the gap between its halves, and "
            "taken out of the bootstrap's. It is the column `refit_noise`. As a share of the "
            "variance that is left:",
            shares.agg(["median", "max"]).map("{:.1%}".format),
        ]
    doubts = [
        f"- {name}{remark}: {text}"
        for remark, results in (("", papers), (", new groups", new))
        for name, result in results.items()
        for text in result.warnings
    ]
    return [*parts, "\n".join(doubts) or "No refit failed or raised a doubt."]


def adaptation(problem: Problem, seed: int) -> dict[str, Any]:
    """The sampler's state after a long warm-up on all the data, as arguments of `sample`."""
    refit = problem.template.refit(problem.data, backend="stanli")
    whole = refit.reweighted(np.ones(refit.n_units))
    model = stanli_model(whole.source, whole.weights)
    fit = model.sample(chains=1, warmup=_ADAPTATION_WARMUP, samples=1, seed=seed, refresh=0)
    last: dict[str, Any] = {name: [] for name in _PARAMETERS}
    last |= {name: fit.draws(name)[0, 0] for name in _PARAMETERS if name in fit.variables}
    return {
        "inits": model.unconstrain(last),
        "inv_metric": fit.inv_metric[0],
        "step_size": float(fit.step_size[0]),
        "effects": _effects_of_rows(whole.source),
    }


def _effects_of_rows(program: Any) -> Ints:
    """(varying coefficient, row): the position of its effect, counted from the last parameter."""
    data = program.data
    of_patterns = np.array(data["effect_of"], dtype=np.intp).reshape(data["C"], data["P"])
    return np.asarray(of_patterns[:, data["pattern"] - 1] - 1 - data["Q"])


@dataclass(frozen=True)
class ShortRefit:
    """`fit(weights, seed)`: the posterior means, and half the gap between the chain's halves."""

    refit: Refit
    quantities: dict[str, str]
    adapted: dict[str, Any]
    draws: int
    target_accept: float

    @property
    def fingerprint(self) -> str:
        return digest([self.refit.fingerprint, WARMUP, self.draws, self.target_accept])

    def __call__(self, weights: Any, seed: int) -> pd.Series:
        task = self.refit.reweighted(weights)
        fit = stanli_model(task.source, task.weights).sample(
            chains=1,
            warmup=WARMUP,
            samples=self.draws,
            delta=self.target_accept,
            seed=sampler_seed(seed),
            refresh=0,
            **self._start(task.source, task.rows),
        )
        posterior = task.posterior({name: fit.draws(name) for name in fit.variables}, seed)
        draws = quantity_draws(posterior, quantities=self.quantities)
        first, second = (half.mean(axis=0) for half in np.split(draws.values, 2))
        found = pd.Series(
            np.append(draws.mean, (first - second) / 2), draws.names.append(_HALF_GAP + draws.names)
        )
        found.attrs["warnings"] = (DIVERGED,) if fit["divergent__"].any() else ()
        return found

    def _start(self, program: Any, rows: Ints) -> dict[str, Any]:
        """Each copy of a group starts as its original ended. An effect with no rows is N(0, 1)."""
        start = {"step_size": self.adapted["step_size"]}
        old, new = self.adapted["effects"], _effects_of_rows(program)
        for name, prior in (("inits", 0.0), ("inv_metric", 1.0)):
            before = self.adapted[name]
            shared = before[: len(before) + old.min(initial=0)]
            start[name] = np.append(shared, np.full(program.data["Q"], prior))
            start[name][new] = before[old[:, rows]]
        return start


def covariances(estimates: pd.DataFrame) -> pd.DataFrame:
    """`bootstrap`, its error and the `refit_noise` that it is free of, by row and column.

    Refits that give no half gaps keep their noise, as the paper's do.
    """
    kept = estimates.dropna()
    names = kept.columns[~kept.columns.str.startswith(_HALF_GAP)]
    centred = (kept[names] - kept[names].mean()).to_numpy() * np.sqrt(len(kept) / (len(kept) - 1))
    gaps = kept.reindex(columns=_HALF_GAP + names, fill_value=0.0).to_numpy()
    rows, columns = np.triu_indices(len(names))
    noise = gaps[:, rows] * gaps[:, columns]
    products = centred[:, rows] * centred[:, columns] - noise
    return pd.DataFrame(
        {
            "bootstrap": products.mean(axis=0),
            "bootstrap_mcse": products.std(axis=0) / np.sqrt(len(kept)),
            "refit_noise": noise.mean(axis=0),
        },
        pd.MultiIndex.from_arrays([names[rows], names[columns]], names=["row", "column"]),
    )
