"""From an opened fit to everything that a result holds."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_ij import __version__
from bayes_ij.core.design import Design, Floats, Ints, slices
from bayes_ij.core.jackknife import Jackknife
from bayes_ij.core.kernel import Projection
from bayes_ij.core.monte_carlo import (
    Blocks,
    debiased_and_left_out,
    jackknife_error,
    make_blocks,
    resampled_errors,
    resampling_weights,
)
from bayes_ij.core.passes import LeftOut, NotFiniteError, Passed, run_pass
from bayes_ij.core.plan import Plan
from bayes_ij.core.reduction import OwnScores
from bayes_ij.core.robust import Robust, robust
from bayes_ij.core.sensitivity import Sensitivity
from bayes_ij.core.terms import make_variance
from bayes_ij.core.total import (
    Densities,
    Sampled,
    data_share,
    information_weights,
    standardised,
    total,
)
from bayes_ij.core.units import Padded, Tile
from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.io.fit import Fit
from bayes_ij.io.labels import label_files
from bayes_ij.io.not_finite import log_lik_not_finite
from bayes_ij.posterior import reported, structure
from bayes_ij.posterior.flags.catalogue import raise_flags
from bayes_ij.posterior.flags.evidence import Evidence
from bayes_ij.posterior.mixing import ess_and_r_hat
from bayes_ij.posterior.quantities import QuantityDraws
from bayes_ij.posterior.reported import Request
from bayes_ij.posterior.sampling import Sampling, given_options, sampling
from bayes_ij.remarks import doubt
from bayes_ij.support.arguments import whole_number
from bayes_ij.support.progress import progress
from bayes_ij.support.threads import single_threaded_blas, threaded_map

T = TypeVar("T")

_QUANTITIES_PER_STEP = 64
# With so many, the block products of a tile are as large as a narrow tile itself.
_MANY_QUANTITIES = 400

# As brms, rstanarm, Bambi, PyMC and Stan's manual name group-level sds and correlations.
_SPREAD_NAME = re.compile(
    r"(?<![a-z])(?:sd|stds?|tau|cor|corr|rho|omega|chol|cov)(?![a-z])|_sigma|sigma_|(?-i:Sigma\[)",
    re.IGNORECASE,
)
# A quantity of any name is a group-level scale if it moves this closely with the prior's width.
_MIN_CORRELATION_WITH_WIDTH, _GROUPS_SAMPLED = 0.3, 200
# Scores that are lost in the noise, and bounded by this part of the data's share, have cancelled.
_CANCELLED_PART = 0.1


@dataclass(frozen=True)
class About:
    """Where a result came from, and what its reader should know."""

    log_lik: str
    question: str
    # The design options that were given: their names in the fit, or "an array".
    options: Mapping[str, str]
    files: tuple[str, ...]
    version: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    # The units in words, as in "50 clusters of firm".
    heading: str
    # The rows of groups' own effects, which tables for people fold into one line.
    folded: tuple[str, ...] = ()
    # Whether some of the model's groups stay the same, while its posterior allows for new ones.
    same_groups: bool = False

    @property
    def new_groups(self) -> bool:
        return "groups" in self.options or "cluster_log_prior" in self.options


@dataclass(frozen=True)
class Analysis:
    draws: QuantityDraws
    ij: Sensitivity
    left_out: LeftOut | None
    # From `_statistics`, with the column `flags`.
    table: pd.DataFrame
    about: About
    # None for a result that was saved before the total error existed.
    densities: Densities | None
    # The files that were read, in full, so that saving cannot overwrite one.
    inputs: tuple[str, ...] = ()

    @property
    def design(self) -> Design:
        return self.ij.design

    @cached_property
    def numbers(self) -> Mapping[str, Floats]:
        """The table's columns but the flags, as plain arrays."""
        values = self.table.iloc[:, :-1]
        return dict(zip(values.columns.tolist(), values.to_numpy().T, strict=True))

    @property
    def has_robust(self) -> bool:
        """False for a result that was saved in format 1."""
        return "robust_variance" in self.table

    @property
    def has_total(self) -> bool:
        """False for a result that was saved in format 1 or 2."""
        return "total_variance" in self.table

    def sensitivity(self, method: str) -> Sensitivity:
        return self.left_out.sensitivity if self.left_out and method == "jackknife" else self.ij

    def column(self, quantity: str) -> int:
        if not isinstance(quantity, str) or quantity not in self.draws.names:
            raise unknown_name("quantity", quantity, self.draws.names)
        return int(self.draws.names.get_loc(quantity))


class _WithProgress(Padded):
    def map(self, tasks: Sequence[tuple[slice, Callable[[Tile], T]]]) -> Iterator[T]:
        return progress(super().map(tasks), len(tasks), "Reading the log-likelihood")


def _source(sampled: Sampling, n_quantities: int = 1) -> Padded:
    """A fit to a subpopulation has further units, with no part in it."""
    design, fit = sampled.variance.design, sampled.fit
    size = len(design.labels if design.unit_of is None else design.unit_of)
    log_lik = fit.log_lik.for_many_quantities() if n_quantities >= _MANY_QUANTITIES else fit.log_lik
    return _WithProgress(log_lik, int(fit.kept.sum()), size)


def analyse(fit: Fit, plan: Plan, request: Request) -> Analysis:
    whole_number("seed", request.seed, 0)
    sampled = sampling(fit, plan)
    if request.jackknife and not sampled.variance.is_independent:
        raise InputError(
            "The jackknife leaves out independent units, and with time, places, replicate weights, "
            "or crossed clusters or groups there are none. Leave it out: total_se corrects for "
            "leverage here too."
        )
    fit, per_observation = sampled.fit, structure.per_observation_variables(sampled.fit)
    draws, own = reported.choose(sampled, request, per_observation)
    is_new = reported.among(draws, sampled.new_effects)
    is_fixed = reported.among(draws, sampled.fixed_effects)
    folds = not (request.selects or request.coords or is_fixed.all())
    folded = tuple(draws.names[is_fixed]) if folds else ()
    ess, r_hat = ess_and_r_hat(draws)
    blocks = _blocks(draws, ess)
    controls = []
    if request.gradients:
        from bayes_ij.posterior.gradients import control_variates

        controls = control_variates(sampled, draws, folded, blocks)
    # The work is spread over threads of our own, which BLAS's would only get in the way of.
    with single_threaded_blas():
        scales = reported.log_scales(fit, per_observation)
        jackknife = None
        if request.jackknife:
            design = sampled.variance.design
            design.refuse_strata(design.stratum_sizes < 2, ", or leave the jackknife out")
            parameters = structure.parameter_draws(fit, per_observation)
            jackknife = Jackknife(_source(sampled), design, parameters)
        passed, corrected, densities = _errors(
            sampled, draws, blocks, scales, request.seed, jackknife, own, controls
        )
        totals = _totals(draws, sampled, passed, corrected, densities)
        if is_new.any():
            _take_same_groups(totals, sampled, draws, ess, scales, np.flatnonzero(is_new))
        cancel = totals.pop("scores_cancel")
        table = _statistics(draws, ess, r_hat, passed, corrected, totals)
    thin = draws.names[list(own.thin if own else ())]
    is_own = is_new | is_fixed
    may_use_gradients = fit.model is not None and not request.gradients
    evidence = Evidence(
        table, draws, passed, corrected, sampled, is_own, cancel, thin, may_use_gradients
    )
    table["flags"] = raise_flags(evidence, folded)
    about = About(
        log_lik=fit.log_lik.name,
        question=f"The errors say how much the posterior means would vary over {sampled.question}.",
        options=given_options(fit, plan),
        files=tuple(path.name for path in fit.paths),
        version=__version__,
        notes=tuple(fit.remarks.notes),
        warnings=tuple(fit.remarks.warnings),
        heading=sampled.heading,
        folded=folded,
        same_groups=sampled.same_groups,
    )
    tables = label_files(value for _, value in plan.given())
    inputs = tuple(str(path.resolve()) for path in (*fit.paths, *tables))
    return Analysis(draws, passed.ij, passed.left_out, table, about, densities, inputs)


def _take_same_groups(
    totals: dict[str, NDArray[Any]],
    sampled: Sampling,
    draws: QuantityDraws,
    ess: Floats,
    scales: Floats,
    rows: Ints,
) -> None:
    """Gives the new groups' own effects the total of new observations from the same groups."""
    fit, own = sampled.fit, draws.only(rows)
    same = Sampling(fit, make_variance(fit.log_lik.labels, Plan(freq_weights=sampled.copies)))
    found = _totals(own, same, *_errors(same, own, _blocks(own, ess[rows]), scales))
    for name, column in totals.items():
        column[rows] = found[name]
    # A contrast of them has the scores of new groups, which say nothing of its error.
    totals["keeps_sd"][rows] = True
    doubt(
        "A group's own effect has no error under new groups. So the total error of "
        f"{listing(own.names)} is that of the same groups, and their other errors answer no "
        "question."
    )


def _blocks(draws: QuantityDraws, ess: Floats) -> Blocks:
    return make_blocks(draws.chain_lengths, min(ess[~draws.is_constant], default=len(draws.values)))


def _errors(
    sampled: Sampling,
    draws: QuantityDraws,
    blocks: Blocks,
    scales: Floats,
    seed: int = 0,
    jackknife: Jackknife | None = None,
    own: OwnScores | None = None,
    controls: Sequence[OwnScores] = (),
) -> tuple[Passed, Robust, Densities]:
    """One pass over the log-likelihood, and the errors that follow from it."""
    fit, variance, priors = sampled.fit, sampled.variance, sampled.log_priors
    information = partial(information_weights, log_scales=scales, blocks=blocks)
    n_units = len(variance.design.labels)
    projection = Projection(draws.centred(), blocks, information, threaded_map, n_units)
    source = _source(sampled, len(draws.names))
    if own:
        n_absent = source.n_observations - len(own.values)
        own = replace(own, values=np.pad(own.values, [(0, n_absent), (0, 0)]))
    try:
        passed = run_pass(
            source, variance, projection, int(seed), priors, jackknife, threaded_map, own, controls
        )
    except NotFiniteError:
        raise log_lik_not_finite(fit) or InputError(
            f"The covariances of {fit.log_lik.name} with the quantities overflow. Check for chains "
            "that diverged, and rescale very large quantities."
        ) from None
    corrected = robust(
        passed.corrections, passed.overlaps, passed.posterior_variance, passed.ij.variances
    )
    corrected.scores_cancel[list(own.thin if own else ())] = True
    # New groups bring their effects, so the effects' prior counts as data, and only once.
    density = passed.log_lik.copy()
    for term, prior in zip(variance.terms, priors, strict=False):
        if prior is not None:
            density += term.sign * (prior @ np.array(term.design.weights))
    return passed, corrected, Densities(density, fit.lp, scales)


def _runs(draws: QuantityDraws) -> list[slice]:
    return slices(len(draws.names), _QUANTITIES_PER_STEP)


def _totals(
    draws: QuantityDraws, sampled: Sampling, passed: Passed, robust: Robust, densities: Densities
) -> dict[str, NDArray[Any]]:
    """The table's columns of the total error, and "scores_cancel" for the flags."""
    parts = [draws.values[:, run] for run in _runs(draws)]
    measure = partial(data_share, densities=densities, blocks=passed.ij.blocks)
    share, error = np.hstack(list(threaded_map(measure, parts)))
    posterior, is_scale = passed.posterior_variance, _are_group_scales(draws, sampled)
    # Along a group-level scale the effects' volume changes, which their density does not show.
    error[is_scale] = np.inf
    # Where many units each absorb their own noise, no one of them holds enough to be measured.
    vanished = ~robust.resolved & (robust.measured < _CANCELLED_PART * share * posterior)
    vanished &= share - 2 * error > 0.5
    cancel = (robust.scores_cancel | vanished) & ~(robust.high_leverage & robust.resolved)
    # Scores that are exactly equal come from a log-likelihood that is not pointwise.
    cancel &= robust.measured > 0
    # A funnel looks like absorbed noise.
    cancel &= ~is_scale
    keeps_sd = cancel | robust.high_leverage | is_scale
    part = Sampled(robust.variance, robust.variance_mcse, robust.df, robust.measured)
    found = total(part, posterior, share, error, keeps_sd)
    return {**asdict(found), "keeps_sd": keeps_sd, "scores_cancel": cancel}


def _are_group_scales(draws: QuantityDraws, sampled: Sampling) -> NDArray[np.bool_]:
    """Group-level sds and correlations, whose errors the IJ understates."""
    priors = [prior for prior in sampled.log_priors if prior is not None]
    if not priors and not sampled.same_groups:
        return np.zeros(len(draws.names), dtype=bool)
    found = np.array([bool(_SPREAD_NAME.search(name)) for name in draws.names])
    standard = standardised(draws.centred()) if priors else draws.values
    for whole in priors:
        prior = whole[:, :: -(-whole.shape[1] // _GROUPS_SAMPLED)]
        # The groups that lie nearest the centre show the prior's normalising constant. One alone
        # may also move with a mean.
        count = max(prior.shape[1] // 4, 2)
        width = np.partition(prior, -count, axis=1)[:, -count:].mean(axis=1, keepdims=True)
        correlation = standardised(width - width.mean())[:, 0] @ standard / len(width)
        found |= np.abs(correlation) > _MIN_CORRELATION_WITH_WIDTH
    return found


def _statistics(
    draws: QuantityDraws,
    ess: Floats,
    r_hat: Floats,
    passed: Passed,
    robust: Robust,
    totals: Mapping[str, Floats],
) -> pd.DataFrame:
    """One row for each quantity. The summary is a view of it, and a saved result stores it."""
    ij, left_out = passed.ij, passed.left_out
    shares = [each.shares for each in passed.corrections]
    parts = list(threaded_map(partial(_from_blocks, draws, passed), _runs(draws)))
    columns = {
        "mean": draws.mean,
        "posterior_variance": passed.posterior_variance,
        "ij_variance": ij.variances,
        **{name: np.concatenate([part[name] for part in parts]) for name in parts[0]},
        "robust_variance": robust.variance,
        "robust_variance_mcse": robust.variance_mcse,
        "robust_df": robust.df,
        "leverage": robust.leverage,
        **totals,
        "largest_share": np.max([each.largest_w for each in shares], axis=0),
        "squared_shares": np.max([each.ww for each in shares], axis=0),
        "ess_bulk": ess,
        "r_hat": r_hat,
    }
    if left_out is not None:
        largest_k = np.fmax.reduce(left_out.pareto_k[ij.design.weights > 0])
        columns["jackknife_variance"] = left_out.sensitivity.variances
        columns["pareto_k"] = np.where(draws.is_constant, np.nan, largest_k)
    return pd.DataFrame(np.column_stack(list(columns.values())), draws.names, list(columns))


def _from_blocks(draws: QuantityDraws, passed: Passed, run: slice) -> dict[str, Floats]:
    """The Monte Carlo errors and the debiased variance, for one run of quantities."""
    blocks = passed.ij.blocks
    weights, centred = resampling_weights(blocks.shares, passed.ij.seed), draws.centred(run)
    resampled = (weights @ (blocks.sums(centred**2) / (len(centred) - 1))).T
    variance_mcse, se_mcse = resampled_errors(passed.ij.products[run], weights)
    debiased = debiased_and_left_out(passed.ij.products[run], blocks.shares)
    columns = {
        "mean_mcse": np.sqrt((blocks.sums(centred) ** 2).sum(axis=0)) / len(centred),
        "posterior_se_mcse": np.sqrt(resampled).std(axis=1, ddof=1),
        "ij_variance_mcse": variance_mcse,
        "ij_se_mcse": se_mcse,
        "debiased_variance": debiased[0],
        "debiased_variance_mcse": jackknife_error(debiased[1:]),
    }
    if passed.left_out is not None:
        errors = resampled_errors(passed.left_out.sensitivity.products[run], weights)
        columns["jackknife_variance_mcse"], columns["jackknife_se_mcse"] = errors
    return columns
