"""The study's sizes, its run and its report: errors and intervals under new groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats, Ints
from bayes_ij.posterior.api import ij
from bayes_ij.posterior.presentation import has_flag
from bayes_ij.studies.harness.display import COVERAGE, Axis, draw, wide
from bayes_ij.studies.harness.study import Report, Study, in_chains, means_with_errors
from bayes_ij.studies.new_groups import linear_mixed, model
from bayes_ij.studies.new_groups.model import COEFFICIENTS, Chains, Family, Groups

# Standard errors against the truth, by MCMC.
_N_GROUPS = 80
_FAMILIES: tuple[Family, ...] = ("Gaussian", "Bernoulli", "Poisson")
_QUANTITIES = (*COEFFICIENTS, "log_tau")
_MAIN = "groups of 2 to 20"
_UNEQUAL: Ints = np.geomspace(2, 20, _N_GROUPS).round().astype(np.intp)
# The groups' sizes, and the factor on their effects.
_DESIGNS = {
    _MAIN: (_UNEQUAL, 1.0),
    "groups of 1 to 3": (np.arange(_N_GROUPS) % 3 + 1, 1.0),
    "variance near zero": (_UNEQUAL, 0.05),
}
_VARIANCES = ["posterior", "ij: same groups", "ij: new groups", "debiased: new groups", "exact"]
_CHAINS = 4
_WARMUP = 200
_TRUTH_DRAWS = 200
# Draws at a time in the quadrature, so that its arrays stay in cache.
_QUADRATURE_BLOCK = 100

# Coverage, from exact draws.
_N_EXACT_DRAWS = 1000
_INTERVALS = [
    "posterior",
    "ij: same groups",
    "ij: new groups",
    "robust: new groups",
    "total: same groups",
    "total: new groups",
]
_ALARMS = ["pairing", "high_leverage", "scores_cancel"]
_MEASURES = ["coverage", "width", "df", *_ALARMS]


@dataclass(frozen=True)
class _Batch:
    family: Family
    design: str
    n_sets: int
    draws_per_chain: int
    thin: int = 1

    def chains(self, n_chains: int, seed: int) -> tuple[Groups, Any]:
        """The data sets, and the states of `n_chains` chains for each, side by side."""
        rng = np.random.default_rng(seed)
        data = model.simulate(self.family, *_DESIGNS[self.design], self.n_sets, rng)
        chains = Chains(data.columns(np.arange(self.n_sets).repeat(n_chains)), rng)
        return data, chains.run(_WARMUP, self.draws_per_chain, self.thin)


def run(study: Study) -> Report:
    # Each pair holds the batches in a cell of the main design, and in any other.
    truth_batches, ij_batches = study.pick(
        quick=((1, 1), (1, 1)), default=((120, 30), (14, 6)), full=((200, 200), (50, 50))
    )
    truth_sets, ij_sets, n_draws, thin = study.pick(
        quick=(10, 2, 150, 1), default=(50, 10, 1000, 4), full=(50, 10, 1000, 4)
    )
    cells = [(family, design) for design in _DESIGNS for family in _FAMILIES]

    def cases(counts: tuple[int, int], *settings: int) -> dict[Any, _Batch]:
        return {
            (*cell, number): _Batch(*cell, *settings)
            for cell in cells
            for number in range(counts[cell[1] != _MAIN])
        }

    means = study.map("truth", _means, cases(truth_batches, truth_sets, _TRUTH_DRAWS))
    estimates = study.map("ij", _estimates, cases(ij_batches, ij_sets, n_draws, thin))

    def pooled(done: dict[Any, Floats], cell: tuple[str, str]) -> Floats:
        return np.concatenate([values for key, values in done.items() if key[:2] == cell])

    tables = [_cell_results(cell, pooled(means, cell), pooled(estimates, cell)) for cell in cells]
    results = pd.concat(tables, ignore_index=True)
    coverage = _coverage(study)
    n_truth, n_ij = (results[column].unique() for column in ("n_truth_sets", "n_sets"))
    titles = results["family"] + ", " + results["design"]
    errors = Axis("over_truth", "Standard error over truth", 1).panels(results, titles)
    covered = COVERAGE.panels(coverage, "design")
    return Report(
        size=(
            f"{len(cells)} cells of {_N_GROUPS} groups. With {_MAIN}, the truth comes from "
            f"{n_truth[0]:,} data sets and the estimates from {n_ij[0]:,} others; in the other "
            f"cells, from {n_truth[-1]:,} and {n_ij[-1]:,}. Each estimate uses "
            f"{_CHAINS * n_draws:,} draws. Coverage comes from "
            f"{coverage['n_sets'].max():,} data sets of {_N_EXACT_DRAWS:,} exact draws each."
        ),
        body=_body(results, coverage),
        results=results,
        figures={
            "new-groups": draw(errors, "quantity", len(_FAMILIES), sharex="row"),
            "new-groups-coverage": draw(covered, "quantity", 2, sharex=True),
        },
        tables={"coverage": coverage},
    )


def _means(batch: _Batch, seed: int) -> Floats:
    """(data set, chain, quantity) posterior means, from two short independent chains."""
    _, states = batch.chains(2, seed)
    total = sum(np.vstack([state.coefficients, np.log(state.tau)]) for state in states)
    return np.reshape(np.transpose(total), (batch.n_sets, 2, -1)) / batch.draws_per_chain


def _estimates(batch: _Batch, seed: int) -> Floats:
    """(data set, estimator, quantity) variances."""
    data, states = batch.chains(_CHAINS, seed)
    draws = np.stack([np.vstack([s.coefficients, s.tau, s.sigma, s.effects]) for s in states], -1)
    by_set = draws.reshape(len(draws), batch.n_sets, -1).swapaxes(0, 1)
    return np.array([_variances(data.columns([k]), own) for k, own in enumerate(by_set)])


def _variances(data: Groups, draws: Floats) -> list[Floats]:
    """`draws` is (parameter, draw), chain after chain."""
    coefficients, tau, sigma, effects = draws[:3], draws[3], draws[4], draws[5:]

    def by_chain(values: Floats) -> Floats:
        return in_chains(values.T, _CHAINS)

    shared = dict(zip(_QUANTITIES, map(by_chain, [*coefficients, np.log(tau)]), strict=True))
    if data.family == "Gaussian":
        shared["log_sigma"] = by_chain(np.log(sigma))
    posterior = {**shared, "effect": by_chain(effects)}
    log_lik = by_chain(data.log_lik(data.predictor(coefficients, effects), sigma))
    fit: dict[str, Any] = {"var_names": list(_QUANTITIES), "log_lik": log_lik}
    same = ij(posterior, **fit, cluster=data.group_of)
    log_prior = by_chain(model.log_prior(effects, tau))
    new = ij(posterior, **fit, cluster=data.group_of, cluster_log_prior=log_prior)
    blocks = np.array_split(draws, len(tau) // _QUADRATURE_BLOCK, axis=1)
    marginal = np.hstack([model.marginal_log_lik(data, b[:3], b[3], b[4], b[5:]) for b in blocks])
    exact = ij(shared, **{**fit, "log_lik": by_chain(marginal)})
    covariances = [new.cov("posterior"), same.cov(), new.cov(), new.cov("debiased")]
    return [np.diag(cov) for cov in [*covariances, exact.cov("debiased")]]


def _root_ratio(top: Floats, bottom: Floats, paired: bool) -> tuple[Floats, Floats]:
    """sqrt(mean top / mean bottom) over the first axis, and its delta-method error."""
    ratio = top.mean(axis=0) / bottom.mean(axis=0)
    root = np.sqrt(np.where(ratio > 0, ratio, np.nan))
    over, under = top / top.mean(axis=0), bottom / bottom.mean(axis=0)
    parts = [over - under] if paired else [over, under]
    return root, root / 2 * np.sqrt(sum(part.var(axis=0, ddof=1) / len(part) for part in parts))


def _cell_results(cell: tuple[str, str], means: Floats, variances: Floats) -> pd.DataFrame:
    # The two chains' errors are independent, so their covariance is the spread of the exact mean.
    truth = (means - means.mean(axis=0)).prod(axis=1)[:, None] * len(means) / (len(means) - 1)
    columns = {}
    for name, top, bottom, paired in [
        ("se", variances, np.ones_like(variances), True),
        ("true_se", truth, np.ones_like(truth), True),
        ("over_truth", variances, truth, False),
        ("over_exact", variances, variances[:, -1:], True),
    ]:
        columns[name], columns[f"{name}_mcse"] = (
            np.broadcast_to(values, variances.shape[1:]).ravel()
            for values in _root_ratio(top, bottom, paired)
        )
    index = pd.MultiIndex.from_product(
        [cell[:1], cell[1:], _VARIANCES, _QUANTITIES],
        names=["family", "design", "estimator", "quantity"],
    )
    table = pd.DataFrame(columns, index=index).reset_index()
    return table.assign(n_sets=len(variances), n_truth_sets=len(means))


def _body(results: pd.DataFrame, coverage: pd.DataFrame) -> list[str | pd.DataFrame]:
    main = results[(results["design"] == _MAIN) & results["quantity"].isin(COEFFICIENTS)]
    spans = main.groupby("estimator")["over_truth"].agg(lambda r: f"{r.min():.2f} to {r.max():.2f}")
    cell = ["design", "family", "quantity"]
    over_exact = wide(results, cell, "over_exact")["debiased: new groups"]
    robust = coverage[coverage["estimator"] == "robust: new groups"]
    return [
        "Each model has an intercept, a slope on x, which varies within groups, a slope on z, "
        "which is constant within them, and a normal effect for each group, with sd tau. It is "
        "wrong in two ways: the true effects' variance grows with z², and each group has its own "
        "slope. The truth is the spread of the posterior mean over data sets of new groups.",
        "## Root mean estimated variance over the true standard error",
        f"For the three coefficients with {_MAIN}, this is {spans['ij: new groups']} with the "
        f"clusters' log prior (new groups), {spans['debiased: new groups']} when that is also "
        f"debiased, and {spans['ij: same groups']} without the log prior (same groups).",
        "The `exact` marginal IJ integrates each group's effect out by quadrature at every draw, "
        "and is debiased. The last column compares with it on the same draws, so it isolates the "
        "error of using the log prior in place of that integral.",
        wide(results, cell, "over_truth").assign(debiased_over_exact=over_exact),
        "## Coverage with few groups, slopes, nesting and crossing",
        "These Gaussian models are wrong in the same two ways. The one with random slopes instead "
        "misses noise that grows with x. The intervals for new groups come from `groups=`, and "
        "those for the same groups from no options.",
        wide(coverage, ["design", "quantity"], "coverage"),
        "The robust interval's mean degrees of freedom, and the share of the design's fits in "
        "which any shared parameter raised a false alarm: the warning of a wrong `pairing`, or a "
        "flag.",
        robust.set_index(["design", "quantity"])[["df", *_ALARMS]],
    ]


def _coverage(study: Study) -> pd.DataFrame:
    """A row for each design, estimator and coefficient."""
    n_batches, n_sets = study.pick(quick=(1, 2), default=(20, 50), full=(200, 50))
    cases = {(name, k): (name, n_sets) for k in range(n_batches) for name in linear_mixed.DESIGNS}
    done = study.map("coverage", _batch, cases)
    levels = [range(n_sets), _INTERVALS, list(linear_mixed.COEFFICIENTS.values())]
    index = pd.MultiIndex.from_product(levels, names=["set", "estimator", "quantity"])
    rows = pd.concat(
        pd.DataFrame(values.reshape(len(index), -1), index, _MEASURES).assign(design=name)
        for (name, _), values in done.items()
    )
    keys = ["design", "estimator", "quantity"]
    table = means_with_errors(rows.droplevel("set").reset_index(), keys)
    return table.assign(n_sets=n_batches * n_sets)


def _batch(design: str, n_sets: int, seed: int) -> Floats:
    rng = np.random.default_rng(seed)
    return np.array([_one_data_set(design, rng) for _ in range(n_sets)])


def _one_data_set(design: str, rng: np.random.Generator) -> Floats:
    """(estimator, coefficient, measure). An alarm counts if any shared parameter raises it."""
    data = linear_mixed.DESIGNS[design](rng)
    fit, names = linear_mixed.posterior(data, _N_EXACT_DRAWS, rng), list(linear_mixed.COEFFICIENTS)
    shared = [str(name) for name in fit["posterior"].data_vars if not str(name).startswith("r_")]
    same = ij(fit, names).summary()
    result = ij(fit, shared, table=data.table, groups=data.outermost)
    table = result.summary()
    alarms = [
        any("paired with the wrong" in warning for warning in result.warnings),
        has_flag(table, "high_leverage").any(),
        has_flag(table, "scores_cancel").any(),
    ]
    new = table.loc[names]
    draws = [np.ravel(fit["posterior"].dataset[name]) for name in names]
    ends = [np.quantile(draws, [0.025, 0.975], axis=1)]
    for rows, kind in [(same, "ci"), (new, "ci"), (new, "robust"), (same, "total"), (new, "total")]:
        ends.append(rows[[f"{kind}_lower", f"{kind}_upper"]].to_numpy().T)
    lower, upper = np.swapaxes(ends, 0, 1) - linear_mixed.TRUE_COEFFICIENT
    measures = (lower <= 0) & (upper >= 0), upper - lower, new["robust_df"].to_numpy(), *alarms
    return np.stack(np.broadcast_arrays(*measures), axis=-1)
