"""Gaussian and Bernoulli regressions with group terms, under rstanarm's default priors."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from bayes_ij.core.design import Floats, Ints
from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.models.base import Template
from bayes_ij.models.columns import Columns, mean_and_sd
from bayes_ij.models.formula import INTERCEPT, GroupTerm, parse_formula
from bayes_ij.models.records import Draws, Prepared

FAMILIES = ("gaussian", "bernoulli")
PRIOR_SCALE = 2.5


@dataclass(frozen=True)
class Batch:
    """Coefficients that vary over a group's levels with one covariance matrix."""

    group: str
    levels: pd.Index
    level_of: Ints
    terms: tuple[str, ...]
    # (observation, term)
    design: Floats

    @property
    def n_effects(self) -> int:
        return len(self.levels) * len(self.terms)

    def of_rows(self, rows: Ints, new_level_of: Ints | None) -> "Batch":
        """For these rows, with new levels or the same."""
        taken = replace(self, level_of=self.level_of[rows], design=self.design[rows])
        if new_level_of is None:
            return taken
        return replace(taken, levels=pd.RangeIndex(new_level_of.max() + 1), level_of=new_level_of)


@dataclass(frozen=True, kw_only=True)
class _Regression(Prepared):
    # In the order in which the Stan program holds them.
    batches: tuple[Batch, ...]

    def regrouped(self, rows: Ints, levels: Mapping[str, Ints]) -> Prepared:
        data = self.data
        batches = tuple(batch.of_rows(rows, levels.get(batch.group)) for batch in self.batches)
        taken = _patterns(data["y"][rows], data["X"][data["pattern"][rows] - 1], batches)
        return replace(self, data={**data, **taken}, batches=batches)

    def derived(self, draws: Draws) -> Draws:
        """With each group's effects as (level, term), and its log prior summed over its batches."""
        found: Draws = {}
        effect_at = level_at = 0
        for batch in self.batches:
            flat = draws["effect"][..., effect_at : effect_at + batch.n_effects]
            effects = flat.reshape(*flat.shape[:2], len(batch.terms), -1).swapaxes(-1, -2)
            name = f"{batch.group}_effect"
            found[name] = np.concatenate([found.get(name, effects[..., :0]), effects], axis=-1)
            if "log_prior" in draws:
                name = f"{batch.group}_log_prior"
                own = draws["log_prior"][..., level_at : level_at + len(batch.levels)]
                found[name] = found.get(name, 0.0) + own
            effect_at, level_at = effect_at + batch.n_effects, level_at + len(batch.levels)
        if "sigma" in self.dims:
            # Stan holds it as a vector, which is empty in a Bernoulli model.
            found["sigma"] = draws["sigma"].reshape(draws["sigma"].shape[:2])
        return draws | found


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
        batches = _batches_of(formula.groups, columns, len(y))
        groups = {batch.group: batch for batch in batches}
        dims = {"beta": ("coefficient",)} | ({"sigma": ()} if self.family == "gaussian" else {})
        group_dims, coords = _group_labels(batches)
        return _Regression(
            data={"gaussian": int(self.family == "gaussian")}
            | _patterns(y, design.to_numpy(), batches),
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
            effect = _pymc_effects(pm, prepared.batches, sigma)
            for values, effect_of in zip(data["Z"], data["effect_of"], strict=True):
                eta += values * effect[effect_of - 1]
        eta = eta[data["pattern"] - 1]
        family = pm.Normal.dist(eta, sigma) if data["gaussian"] else pm.Bernoulli.dist(logit_p=eta)
        return pm.logp(family, data["y"] if data["gaussian"] else data["y"].astype(int))


def _batches_of(groups: Sequence[GroupTerm], columns: Columns, n_rows: int) -> tuple[Batch, ...]:
    batches: list[Batch] = []
    for group in groups:
        name = ":".join(group.by)
        level_of, levels = _levels(group.by, columns)
        design = group.terms.design(columns, n_rows)
        if design.shape[1] == 0 or len(levels) < 2:
            raise InputError(
                f"Nothing varies in the term for {name!r}: it needs a coefficient, and at least "
                "2 groups. Check the column, or leave the term out."
            )
        together = [list(design)] if group.correlated else [[term] for term in design]
        batches += [Batch(name, levels, level_of, tuple(t), design[t].to_numpy()) for t in together]
    counts = Counter(f"{batch.group}:{term}" for batch in batches for term in batch.terms)
    repeated = [label for label, count in counts.items() if count > 1]
    if repeated:
        raise InputError(
            f"The formula lets {listing(repeated)} vary twice. A term such as (x | g) includes an "
            "intercept; write (0 + x | g) for one without."
        )
    return tuple(batches)


def _levels(by: tuple[str, ...], columns: Columns) -> tuple[Ints, pd.Index]:
    if len(by) == 1:
        return columns.levels(by[0])
    codes, labels = zip(*map(columns.levels, by), strict=True)
    found, level_of = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    joined = pd.Index(
        [":".join(str(own[code]) for own, code in zip(labels, row, strict=True)) for row in found]
    )
    if joined.has_duplicates:
        raise InputError(
            f"Different groups of {':'.join(by)} share the label "
            f"{listing(joined[joined.duplicated()])}. Take the colons out of their labels."
        )
    return level_of.ravel(), joined


def _patterns(y: Floats, design: Floats, batches: tuple[Batch, ...]) -> dict[str, Any]:
    """Stan's data, in which the predictors and groups keep only their distinct rows."""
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
        "N": len(y),
        "y": y,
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


def _group_labels(batches: Sequence[Batch]) -> tuple[dict[str, tuple[str, ...]], dict[str, Any]]:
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


def _pymc_effects(pm: Any, batches: Sequence[Batch], sigma: Any) -> Any:
    """Declare `effect`, `group_sd`, `group_corr` and `log_prior` in the open model."""
    import pytensor.tensor as pt

    effects, sds, correlations, log_priors = [], [], [], []
    for t, batch in enumerate(batches):
        width = len(batch.terms)
        scale = sigma * pm.Exponential(f"tau_{t}", 1.0) * np.sqrt(width)
        spread = [scale * pt.sqrt(share) for share in _shares(pm, t, width)]
        factor = _correlation_factor(pm, t, width)
        raw = [pm.Normal(f"effect_raw_{t}_{k}", shape=len(batch.levels)) for k in range(width)]
        effects += [sd * _dot(row, raw) for sd, row in zip(spread, factor, strict=True)]
        sds += spread
        correlations += [_dot(a, b) for a, b in combinations(factor, 2)]
        log_det = sum(pt.log(sd * row[-1]) for sd, row in zip(spread, factor, strict=True))
        log_priors.append(-0.5 * (_dot(raw, raw) + width * np.log(2 * np.pi)) - log_det)
    pm.Deterministic("group_sd", pt.stack(sds), dims="varying")
    if correlations:
        pm.Deterministic("group_corr", pt.stack(correlations), dims="varying_pair")
    pm.Deterministic("log_prior", pt.concatenate(log_priors))
    return pm.Deterministic("effect", pt.concatenate(effects))


def _dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    """The shorter side counts as padded with zeros, as the rows of a triangular matrix are."""
    return sum(a * b for a, b in zip(left, right, strict=False))


def _shares(pm: Any, t: int, width: int) -> list[Any]:
    """Dirichlet(1), by breaking a stick."""
    shares, left = [], 1.0
    for k in range(1, width):
        fraction = pm.Beta(f"fraction_{t}_{k}", 1.0, width - k)
        shares.append(left * fraction)
        left = left * (1 - fraction)
    return [*shares, left]


def _correlation_factor(pm: Any, t: int, width: int) -> list[list[Any]]:
    """The rows of an LKJ(1) Cholesky factor, from partial correlations."""
    rows = []
    for i in range(width):
        row, remaining = [], 1.0
        for j in range(i):
            shape = (width - j) / 2
            partial = 2 * pm.Beta(f"partial_{t}_{i}_{j}", shape, shape) - 1
            row.append(partial * remaining**0.5)
            remaining = remaining * (1 - partial**2)
        rows.append([*row, remaining**0.5])
    return rows
