"""Gaussian and Bernoulli regressions with group terms, under rstanarm's default priors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bayes_ij.core.design import Floats, Ints
from bayes_ij.errors import unknown_name
from bayes_ij.models.base import Template
from bayes_ij.models.columns import Columns, mean_and_sd
from bayes_ij.models.formula import INTERCEPT, parse_formula
from bayes_ij.models.records import Draws, Prepared
from bayes_ij.models.templates.glmm_groups import Batch, batches_of, group_variables, pymc_effects

FAMILIES = ("gaussian", "bernoulli")
PRIOR_SCALE = 2.5


@dataclass(frozen=True, kw_only=True)
class _Regression(Prepared):
    batches: tuple[Batch, ...]


@dataclass(frozen=True)
class Glmm(Template):
    """A regression from a formula such as `y ~ x + (1 + x | group)`."""

    name = "glmm"
    formula: str = "y ~ x + (1 | group)"
    family: str = "gaussian"

    def __post_init__(self) -> None:
        if self.family not in FAMILIES:
            raise unknown_name("family", self.family, FAMILIES)
        parse_formula(self.formula)

    @property
    def quantities(self) -> dict[str, str]:
        quantities = {"beta": "beta"}
        if self.family == "gaussian":
            quantities["log_sigma"] = "log(sigma)"
        if parse_formula(self.formula).groups:
            quantities["log_variance"] = "2 * log(group_sd)"
        return quantities

    def simulate(self, n_units: int = 200, *, n_groups: int = 20, seed: int = 0) -> pd.DataFrame:
        """Data whose linear predictor is 0.5 + x, with group intercepts of sd 0.7; sigma is 1.

        Parameters
        ----------
        n_units, n_groups
            The numbers of rows and of groups.
        seed
            Sets the data.

        Returns
        -------
        pandas.DataFrame
            The columns `y`, `x` and `group`, whatever the formula.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> bij.models.template("glmm").simulate(30, n_groups=3)["group"].nunique()
        3
        """
        rng = np.random.default_rng(seed)
        x, group = rng.normal(size=n_units), rng.integers(n_groups, size=n_units)
        eta = 0.5 + x + rng.normal(0, 0.7, n_groups)[group]
        y = rng.normal(eta) if self.family == "gaussian" else rng.binomial(1, expit(eta))
        return pd.DataFrame({"y": y, "x": x, "group": group + 1})

    def _prepare(self, data: Any) -> Prepared:
        columns, formula = Columns(data), parse_formula(self.formula)
        y, design = formula.evaluate(columns)
        if self.family == "bernoulli":
            fix = "A Bernoulli response must be coded as 0 and 1."
            columns.refuse(formula.response, ~np.isin(y, (0, 1)), y, "is neither 0 nor 1", fix)
        batches = batches_of(formula.groups, columns, len(y))
        groups = {batch.group: batch for batch in batches}
        dims = {"beta": ("coefficient",)} | ({"sigma": ()} if self.family == "gaussian" else {})
        group_dims, coords = _group_labels(batches)
        return _Regression(
            data={"gaussian": int(self.family == "gaussian"), "N": len(y), "y": y}
            | _patterns(design.to_numpy(), batches),
            unit_dim="observation",
            units=pd.RangeIndex(len(y)),
            dims=dims | group_dims,
            coords={"coefficient": design.columns} | coords,
            log_prior={f"{group}_log_prior": (f"{group}_level",) for group in groups},
            observed={"y": y},
            constant={group: batch.levels[batch.level_of] for group, batch in groups.items()},
            factors={group: f"{group}_level" for group in groups},
            # As in rstanarm: the scales of group effects need short steps.
            target_accept=0.95 if batches else 0.8,
            batches=batches,
        )

    def _regrouped(self, prepared: Any, rows: Ints, levels: Mapping[str, Ints]) -> Prepared:
        data = prepared.data
        batches = tuple(batch.of_rows(rows, levels.get(batch.group)) for batch in prepared.batches)
        taken = {"N": len(rows), "y": data["y"][rows]}
        taken |= _patterns(data["X"][data["pattern"][rows] - 1], batches)
        return replace(prepared, data=data | taken, batches=batches)

    def _priors(self, prepared: Prepared, weights: Floats) -> dict[str, Any]:
        data, names = prepared.data, list(np.asarray(prepared.coords["coefficient"]))
        y_centre, y_scale = 0.0, 1.0
        if data["gaussian"]:
            response = parse_formula(self.formula).response
            y_centre, y_scale = mean_and_sd(data["y"], weights, response)
        intercept = names[0] == INTERCEPT
        design = data["X"][data["pattern"] - 1]
        means, sds = np.array(
            [
                (0.0, 1.0) if intercept and k == 0 else mean_and_sd(design[:, k], weights, name)
                for k, name in enumerate(names)
            ]
        ).T
        return {
            "x_centre": means * intercept,
            "prior_mean": np.eye(len(names))[0] * y_centre * intercept,
            "prior_sd": PRIOR_SCALE * y_scale / sds,
            "y_scale": y_scale,
        }

    def _pymc_log_lik(self, pm: Any, prepared: Any) -> Any:
        import pytensor.tensor as pt

        data = prepared.data
        centred = pm.Normal(
            "beta_centred", data["prior_mean"], data["prior_sd"], dims="coefficient"
        )
        uncentre = np.eye(data["K"])
        uncentre[0] -= data["x_centre"]
        pm.Deterministic("beta", pt.dot(uncentre, centred), dims="coefficient")
        eta = pt.dot(data["X"] - data["x_centre"], centred)
        sigma = pm.Exponential("sigma", scale=data["y_scale"]) if data["gaussian"] else 1.0
        if prepared.batches:
            effect = pymc_effects(pm, prepared.batches, sigma)
            for values, effect_of in zip(data["Z"], data["effect_of"], strict=True):
                eta += values * effect[effect_of - 1]
        eta = eta[data["pattern"] - 1]
        family = pm.Normal.dist(eta, sigma) if data["gaussian"] else pm.Bernoulli.dist(logit_p=eta)
        return pm.logp(family, data["y"] if data["gaussian"] else data["y"].astype(int))

    def _derive(self, draws: Draws, prepared: Any, rng: np.random.Generator) -> Draws:
        derived = draws | group_variables(draws, prepared.batches)
        if "sigma" in prepared.dims:
            # Stan holds it as a vector, which is empty in a Bernoulli model.
            derived["sigma"] = draws["sigma"].reshape(draws["sigma"].shape[:2])
        return derived


def _patterns(design: Floats, batches: tuple[Batch, ...]) -> dict[str, Any]:
    """Stan's data for the distinct rows of the predictors and groups."""
    starts = np.cumsum([0, *(batch.n_effects for batch in batches)])
    values = [column for batch in batches for column in batch.design.T]
    effect_of = [
        start + k * len(batch.levels) + batch.level_of + 1
        for start, batch in zip(starts, batches, strict=False)
        for k in range(len(batch.terms))
    ]
    _, rows, pattern = np.unique(
        np.column_stack([design, *values, *effect_of]),
        axis=0,
        return_index=True,
        return_inverse=True,
    )
    return {
        "P": len(rows),
        "pattern": pattern.ravel() + 1,
        "K": design.shape[1],
        "X": design[rows],
        "T": len(batches),
        "width": [len(batch.terms) for batch in batches],
        "n_levels": [len(batch.levels) for batch in batches],
        "C": len(values),
        "Q": int(starts[-1]),
        "Z": [column[rows] for column in values],
        "effect_of": [column[rows] for column in effect_of],
    }


def _group_labels(
    batches: tuple[Batch, ...],
) -> tuple[dict[str, tuple[str, ...]], dict[str, Any]]:
    """The dimensions of the variables that group terms bring, and their labels."""
    dims: dict[str, tuple[str, ...]] = {}
    coords: dict[str, Any] = {}
    terms = [f"{batch.group}:{term}" for batch in batches for term in batch.terms]
    if terms:
        dims["group_sd"], coords["varying"] = ("varying",), terms
    pairs = [f"{b.group}:{x}~{y}" for b in batches for x, y in combinations(b.terms, 2)]
    if pairs:
        dims["group_corr"], coords["varying_pair"] = ("varying_pair",), pairs
    for batch in batches:
        level, term = f"{batch.group}_level", f"{batch.group}_term"
        dims[f"{batch.group}_effect"] = (level, term)
        coords[level] = batch.levels
        coords[term] = [*coords.get(term, []), *batch.terms]
    return dims, coords
