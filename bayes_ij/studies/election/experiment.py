"""The study's sizes, its run and its report."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from bayes_ij import ij
from bayes_ij.core.design import Floats, make_design
from bayes_ij.core.variance import Term
from bayes_ij.models import template
from bayes_ij.models.templates import election_prior as prior
from bayes_ij.models.templates.election import prepare
from bayes_ij.models.templates.election_files import FILES, read_folder
from bayes_ij.refit.loop import seed_for
from bayes_ij.refit.statistics import variance_mcse
from bayes_ij.refit.weights import resample_weights
from bayes_ij.studies.election import report
from bayes_ij.studies.election.gaussian import GaussianElection
from bayes_ij.studies.harness.fits import ONE_FIT, Chains, divergences, standard_errors
from bayes_ij.studies.harness.study import Report, Study, pooled

_PAPER = Chains(chains=4, draws=750, warmup=200)
Data = Mapping[str, Any]
# The variances whose roots are in results.csv, and their columns there.
_COLUMNS = {
    "posterior": "sd",
    "ij": "ij_se",
    "debiased": "ij_se_debiased",
    "robust": "robust_se",
    "pooled_ij": "pooled_ij_se",
    "pooled_debiased": "pooled_ij_se_debiased",
    "limit": "limit_ij_se",
    "robust_limit": "limit_robust_se",
    "bootstrap": "bootstrap_se",
    "gaussian_ij": "gaussian_ij_se",
    "gaussian_bootstrap": "gaussian_bootstrap_se",
}


def run(study: Study) -> Report:
    # `n_fits` is a power of two, since fits are pooled in twos, fours and so on.
    chains, n_fits, refit_chains, n_refits, n_batches, n_resamples = study.pick(
        quick=(Chains(1, 200, 100), 2, Chains(1, 50, 60), 4, 1, 200),
        default=(_PAPER, 16, Chains(1, 500, 150), 200, 4, 2500),
        full=(_PAPER, 16, _PAPER, 100, 4, 2500),
    )
    folder = study.data(*(f"election/{name}" for name in FILES))
    prepared = prepare(read_folder(folder / "election"))
    data = dict(prepared.data)
    repeated = (data, chains, n_fits)
    fits = study.map("fits", repeated_fits, {"all polls": repeated})["all polls"]
    cases = dict.fromkeys(range(n_refits), (data, refit_chains))
    outcomes = study.outcomes("bootstrap", refit, cases).values()
    refits = pd.DataFrame([done.value | {"seconds": done.seconds} for done in outcomes])
    draws = study.repeat("gaussian draws", gaussian_growth, repeated, n_batches)
    exact = study.repeat("gaussian bootstrap", gaussian_refits, (data, n_resamples), n_batches)
    names = pd.Index([report.NATION, *np.asarray(prepared.coords["state"])], name="quantity")
    table = _estimates(data, fits, refits, np.concatenate(exact, axis=1)).set_index(names)
    models = {"gaussian": pd.concat(draws), "binomial": fits["growth"]}
    grown = _over_exact(models, table["gaussian_ij"])
    results = pd.DataFrame({"mean": fits["mean"]}, names)
    for name, column in _COLUMNS.items():
        results[[column, f"{column}_mcse"]] = standard_errors(table, [name])
    results["flags"] = fits["first"]["flags"].to_numpy()
    return Report(
        size=(
            f"{data['N']} polls by {data['n_pollsters']} pollsters; {n_fits} fits of "
            f"{chains.n_draws:,} draws; {n_refits} bootstrap refits of "
            f"{refit_chains.n_draws:,} draws; for the Gaussian version, "
            f"{n_batches * n_fits * chains.n_draws:,} independent draws and "
            f"{n_batches * n_resamples:,} exact refits."
        ),
        body=report.body(table, grown, fits, refits),
        results=results.drop(columns="gaussian_ij_se_mcse").reset_index(),
        figures={
            "election": report.comparison_figure(table, grown),
            "polls": report.polls_figure(data, fits["daily"]),
        },
        tables={"growth": grown},
    )


def _estimates(data: Data, fits: Data, refits: pd.DataFrame, exact: Floats) -> pd.DataFrame:
    """Each estimate of the shares' variances, beside its Monte Carlo error."""
    single = fits["growth"].query("n_draws == n_draws.min()")
    whole = fits["growth"].query("n_draws == n_draws.max()")
    found: dict[str, pd.DataFrame] = {}
    by_prefix = {"": single.query("set == 0"), "typical_": single, "pooled_": whole}
    for prefix, sets in by_prefix.items():
        found |= {prefix + name: _averaged(sets, name) for name in ONE_FIT}
    for prefix, sets in {"": fits["conditional"], "new_": fits["new_surveys"]}.items():
        found[f"{prefix}limit"] = _averaged(sets, "debiased")
        found[f"{prefix}robust_limit"] = _averaged(sets, "robust")
    table = pd.DataFrame()
    for name, estimates in found.items():
        table[[name, f"{name}_mcse"]] = estimates
    means = {"": np.stack(refits["mean"]), "gaussian_": exact[0], "new_gaussian_": exact[1]}
    for prefix, values in means.items():
        table[f"{prefix}bootstrap"] = values.var(axis=0, ddof=1)
        table[f"{prefix}bootstrap_mcse"] = variance_mcse(values)
    model = GaussianElection.of(data)
    versions = {"gaussian_ij": model, "new_gaussian_ij": model.with_new_surveys()}
    for name, version in versions.items():
        table[name] = Term(make_design(data["N"])).diagonal(version.scores())
        table[f"{name}_mcse"] = 0.0
    return table


def _over_exact(models: Mapping[str, pd.DataFrame], exact: pd.Series) -> pd.DataFrame:
    """The estimators' mean variance over the Gaussian version's exact IJ, as draws grow."""
    tables = {
        (model, n_draws, name): _averaged(sets, name).set_axis(exact.index).div(exact, axis=0)
        for model, all_sets in models.items()
        for n_draws, sets in all_sets.groupby("n_draws")
        for name in ("ij", "debiased")
    }
    table = pd.concat(tables, names=["model", "n_draws", "estimator"])
    return table.set_axis(["ratio", "ratio_mcse"], axis=1).reset_index()


def _averaged(sets: pd.DataFrame, estimator: str) -> pd.DataFrame:
    """Over independent sets of draws, each with the error that `ij` reports for it."""
    own = sets.loc[sets["estimator"] == estimator, ["share", "variance", "variance_mcse"]]
    return pooled(own, ["share"])


def fit(data: Data, chains: Chains, seed: int, weights: Any = None) -> xr.DataTree:
    return template("election").fit(data, weights=weights, seed=seed, **vars(chains))


def conditional_shares(posterior: Any, states: prior.States) -> Floats:
    """(chain, draw, share): each share's mean given all that the polls can tell apart.

    Polls see the national logit only in a sum with the polling bias and the mean of each kind of
    effect, and given that sum it follows its prior. So these draws have the shares' posterior
    means and the same exact IJ, with far less Monte Carlo noise.
    """
    total = posterior["national_logit"].to_numpy() + posterior["polling_bias"].to_numpy()
    others = prior.BIAS_SD**2
    for name, sd in prior.EFFECT_SD.items():
        effects = posterior[f"{name}_effect"].to_numpy()
        total += effects.mean(axis=-1)
        others += sd**2 / effects.shape[-1]
    part = prior.NATIONAL_SD**2 / (prior.NATIONAL_SD**2 + others)
    national = states.national_prior + part * (total - states.national_prior)
    return states.mean_shares(national, part * others)


def variances(shares: Floats, log_lik: Floats) -> pd.DataFrame:
    """Each estimator's variance of each share. A debiased one keeps its sign."""
    result, numbers = ij({"share": shares}, log_lik=log_lik), np.arange(shares.shape[-1])
    tables = []
    for method in ONE_FIT:
        table = pd.DataFrame({"n_draws": result.n_draws, "estimator": method, "share": numbers})
        table["variance"] = np.diag(result.cov(method))
        table["variance_mcse"] = np.diag(result.cov_mcse(method))
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def growth(shares: Floats, log_lik: Floats, chains: int) -> pd.DataFrame:
    """`variances` of disjoint sets of chains: sets of `chains`, of twice as many, and so on."""
    tables = []
    while chains <= len(shares):
        for number, start in enumerate(range(0, len(shares) - chains + 1, chains)):
            own = slice(start, start + chains)
            tables.append(variances(shares[own], log_lik[own]).assign(set=number))
        chains *= 2
    return pd.concat(tables, ignore_index=True)


def repeated_fits(data: Data, sampling: Chains, n_fits: int, seed: int) -> dict[str, Any]:
    """Independent fits of all the polls, taken one by one and pooled."""
    start = time.process_time()
    traces = [fit(data, sampling, seed_for(seed, number)) for number in range(n_fits)]
    seconds = (time.process_time() - start) / n_fits

    def joined(group: str) -> xr.Dataset:
        return xr.concat([trace[group].to_dataset() for trace in traces], "chain")

    posterior, log_lik = joined("posterior"), joined("log_likelihood")["log_lik"].to_numpy()
    national = posterior["national_share"].to_numpy()[..., None]
    shares = np.concatenate([national, posterior["state_share"].to_numpy()], axis=-1)
    smooth = conditional_shares(posterior, prior.States.of(data))
    # Each poll is a survey of its own, so this adds the clusters' log prior.
    log_prior = joined("log_prior")["survey_log_prior"].to_numpy()
    first = slice(sampling.chains)
    summary = ij({"share": shares[first]}, log_lik=log_lik[first]).summary()
    daily = expit(posterior["daily_logit"].to_numpy()[first])
    return {
        "growth": growth(shares, log_lik, sampling.chains),
        "conditional": variances(smooth, log_lik),
        "new_surveys": variances(smooth, log_lik + log_prior[..., data["survey"] - 1]),
        "mean": smooth.mean(axis=(0, 1)),
        "first": summary.reset_index(drop=True),
        "daily": np.quantile(daily, [0.025, 0.5, 0.975], axis=(0, 1)),
        "log_lik_variance": float(log_lik.var(axis=(0, 1)).sum()),
        "divergences": sum(map(divergences, traces)),
        "seconds": seconds,
    }


def refit(data: Data, sampling: Chains, seed: int) -> dict[str, Any]:
    """One bootstrap refit, and the Gaussian version's exact answer for the same resample."""
    from arviz_stats.base import array_stats

    weights = resample_weights(data["N"], seed)
    trace = fit(data, sampling, seed, weights)
    shares = conditional_shares(trace["posterior"], prior.States.of(data))
    return {
        "mean": shares.mean(axis=(0, 1)),
        "national_mcse": float(array_stats.mcse(shares[..., 0], method="mean")),
        "gaussian": GaussianElection.of(data).mean_shares(weights),
        "divergences": divergences(trace),
    }


def gaussian_growth(data: Data, sampling: Chains, n_fits: int, seed: int) -> pd.DataFrame:
    """`growth` for independent draws from the Gaussian version."""
    model, rng = GaussianElection.of(data), np.random.default_rng(seed)
    national, log_lik = model.sample(n_fits * sampling.n_draws, rng)
    shape = (n_fits * sampling.chains, sampling.draws, -1)
    shares = model.states.draw_shares(national, rng)
    return growth(shares.reshape(shape), log_lik.reshape(shape), sampling.chains)


def gaussian_refits(data: Data, n_resamples: int, seed: int) -> Floats:
    """(2, resample, share): exact refits in which a poll's copies share its effect, or do not."""
    model, rng = GaussianElection.of(data), np.random.default_rng(seed)
    resamples = [resample_weights(data["N"], rng) for _ in range(n_resamples)]
    versions = (model, model.with_new_surveys())
    return np.array([[each.mean_shares(weights) for weights in resamples] for each in versions])
