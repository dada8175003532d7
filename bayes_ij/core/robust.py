"""The robust error: the debiased IJ, corrected for leverage, with effective degrees of freedom.

Satterthwaite's are one over the sum of the squares of the units' expected shares of the variance.
Each step refines that sum, and benchmarks/freedom.py measures what it buys.

For least squares these are CR2 and the degrees of freedom of Bell and McCaffrey, which need the
design matrix. Here they come from the kernel's c_n, k_n and v_n. docs/methods.md has the formulas.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayes_ij.core.cancellation import hides_noise
from bayes_ij.core.design import Floats, Ints, slices, sum_by_group
from bayes_ij.core.monte_carlo import (
    Blocks,
    beyond_error,
    debiased,
    debiased_and_left_out,
    jackknife_error,
    pairs,
)
from bayes_ij.core.reduction import Accumulator, Second
from bayes_ij.core.units import Spread

# The kurtosis of a normal score, by which squared observed shares exceed squared expected ones.
_NORMAL_KURTOSIS = 3
_MAX_INFORMATION_OVER_LEVERAGE = 4
# Light tails are believed only among so many effective units, and raise the df by so much at most.
_MIN_UNITS_FOR_KURTOSIS, _MAX_GAIN = 10, 4
# The kurtosis is raised by so many of its errors before it is believed.
_KURTOSIS_ERRORS = 3

MAX_LEVERAGE = 0.9
# Past this, a unit's own noise hardly shows in its score, and no factor can restore it.
HIGH_LEVERAGE = 0.8
MAX_QUIET_LEVERAGE = 0.003
# Weights over time or space that cancel more of a quantity's information than this hide its noise.
MAX_CANCELLED = 0.5
_VALUES_PER_STEP, _QUANTITIES_PER_STEP = 2**17, 128


@dataclass(frozen=True)
class Concentration:
    """Sums over units of the shares of the information, v, and of the observed variance, w."""

    vv: Floats
    vw: Floats
    ww: Floats
    # The sum over pairs of units of the products of v^2 / (1 - v).
    paired_odds: Floats
    leverage: Floats


def unequal_variances(squares: Floats, found: Concentration) -> Floats:
    """The information gives the shares only if the units' variances are equal."""
    return np.maximum(squares, found.vw)


def information_without_leverage(squares: Floats, found: Concentration) -> Floats:
    """A quantile regression has its information at the kink, where the scores are smallest."""
    most = _MAX_INFORMATION_OVER_LEVERAGE * np.maximum(found.leverage, found.vw)
    return np.asarray(np.minimum(squares, most))


def heavy_tails(squares: Floats, found: Concentration) -> Floats:
    """An outlier concentrates the variance, although it holds no more information."""
    return np.maximum(squares, found.ww / _NORMAL_KURTOSIS)


def light_tails(squares: Floats, found: Concentration) -> Floats:
    """The squares of scores with light tails, as of binary data, vary less."""
    factor = (found.ww / found.vw - 1) / 2 * np.exp(_KURTOSIS_ERRORS * np.sqrt(squares))
    is_believed = squares < 1 / _MIN_UNITS_FOR_KURTOSIS
    return squares * np.where(is_believed, np.clip(factor, 1 / _MAX_GAIN, 1), 1)


def correlated_residuals(squares: Floats, found: Concentration) -> Floats:
    """Fitting this quantity correlates the units' residuals."""
    return squares * (1 + found.paired_odds / found.vv)


def other_parameters(squares: Floats, found: Concentration) -> Floats:
    """So does fitting the others, by the leverage that this quantity does not account for."""
    return np.asarray(squares / np.minimum((1 - found.leverage) / (1 - found.vw), 1))


STEPS = (
    unequal_variances,
    information_without_leverage,
    heavy_tails,
    light_tails,
    correlated_residuals,
    other_parameters,
)


def effective_df(found: Concentration, n_units: int, n_strata: int, of_weights: float) -> Floats:
    """`of_weights` are the df that the design would have with equal units."""
    squares = found.vv
    for step in STEPS:
        squares = step(squares, found)
    independent = n_units - n_strata
    df = np.clip(independent / (n_units - 1) / squares, 1, independent)
    # The losses to unequal units and to weights over time or space add up.
    return np.maximum(1 / (1 / df + 1 / of_weights - 1 / independent), 1)


def joined_df(variance: Floats, parts: Floats, dfs: Floats) -> Floats:
    """Satterthwaite's, for a variance with a (part, quantity) part from each way of clustering."""
    joined = variance**2 / (parts**2 / dfs).sum(axis=0)
    return np.asarray(np.clip(joined, dfs.min(axis=0), dfs.sum(axis=0)))


def with_monte_carlo_error(df: Floats, relative_error: Floats) -> Floats:
    """The draws' noise is noise in the variance too."""
    return np.maximum(1 / (1 / df + relative_error**2 / 2), 1)


def _quiet_leverage(probed: Floats, variances: Floats) -> Floats:
    """The leverage of the units that the screen passed over, as its probes show it."""
    # Where the probes hardly move a quantity its own ratio is noise, and the pooled one bounds it.
    pooled = probed @ (1 / np.where(variances > 0, variances, np.inf))
    own, most = (-ck / (2 * np.where(cc > 0, cc, np.inf)) for ck, cc in (probed, pooled))
    return np.asarray(np.maximum(np.minimum(own, most), 0.0))


class Shares(NamedTuple):
    """Sums over units, for each quantity, of the shares w_n of its variance and v_n."""

    largest_w: Floats
    largest_unit: Ints
    ww: Floats
    # The leverage that centring within strata already allows for.
    centring: Floats
    # The part of the leverage that is only estimated, for units that the screen passed over.
    quiet_leverage: Floats
    largest_v: Floats
    vw: Floats
    vv: Floats
    # The sum, and the sum of squares, of v^2 / (1 - v).
    odds: Floats
    odds_squared: Floats
    # Between the scores of neighbouring units, with its standard error if they are independent.
    neighbour_correlation: Floats
    neighbour_error: Floats
    # The share of the information whose noise cancels between coupled units, such as periods.
    cancelled: Floats


def _shares(sums: Accumulator, second: Second, spread: Spread) -> Shares:
    design, size = sums.design, sums.design.n_units
    units = np.concatenate([loud for loud, _ in second.tiles])
    copies = np.array(design.weights[units])
    n_quiet, probed = size - copies.sum(), _quiet_leverage(second.probed, sums.projection.variances)

    def of(rows: slice) -> Shares:
        centred = design.centred(sums.scores[:, rows]).T
        w = np.square(centred)
        sizes = np.maximum(w.sum(axis=1), np.finfo(float).tiny)
        neighbours = np.einsum("pn,pn->p", centred[:, 1:], centred[:, :-1]) / sizes
        w /= sizes[:, None]
        neighbour_error = np.sqrt(np.einsum("pn,pn->p", w[:, 1:], w[:, :-1]))
        if not sums.is_uniform:
            w *= sums.term.factors[design.strata] * (design.weights > 0)
            w /= np.maximum(w @ design.weights, np.finfo(float).tiny)[:, None]
        centring = np.full(len(w), 1 / size)
        if design.stratum_of is not None:
            n_strata = len(design.stratum_sizes)
            by_stratum = sum_by_group((w * design.weights).T, design.strata, n_strata)
            centring = design.centring @ by_stratum**2
        v = np.hstack([part[rows] for _, part in second.tiles])
        # What all units share says nothing of how unequal they are: make the v add up to 1.
        total = v @ copies
        level = (1 - np.minimum(total, 1)) / size
        v = v / np.maximum(total, 1)[:, None] + level[:, None]
        loud_w, odds = w[:, units] * copies, v * v / (1 - np.clip(v, 0, MAX_LEVERAGE))
        quiet_w = np.maximum(1 - loud_w.sum(axis=1), 0) if n_quiet else np.zeros(len(w))
        cancelled = np.zeros(len(w))
        if sums.term.coupling:
            by_unit = np.zeros((len(design.labels), len(w)))
            by_unit[units] = v.T - level
            cancelled = sums.term.diagonal(by_unit)
        return Shares(
            largest_w=w.max(axis=1),
            largest_unit=w.argmax(axis=1),
            ww=(w * w) @ design.weights,
            centring=centring,
            quiet_leverage=quiet_w * probed[rows],
            largest_v=(v * (copies > 0)).max(axis=1, initial=0.0),
            vw=(v * loud_w).sum(axis=1) + level * quiet_w,
            vv=(v * v) @ copies,
            odds=odds @ copies,
            odds_squared=(odds * odds) @ copies,
            neighbour_correlation=neighbours,
            neighbour_error=neighbour_error,
            cancelled=cancelled,
        )

    found = spread(of, slices(len(probed), _VALUES_PER_STEP // len(design.labels)))
    return Shares(*map(np.concatenate, zip(*found, strict=True)))


@dataclass(frozen=True)
class Correction:
    """One way's part in the robust error. A row b + 1 leaves out block b, and row 0 none."""

    variance: Floats  # (1 + block, quantity): debiased
    factor: Floats  # (1 + block, quantity)
    leverage: Floats
    df: Floats
    shares: Shares
    scores_cancel: NDArray[np.bool_]


def correction(sums: Accumulator, products: Floats, spread: Spread) -> Correction:
    term, blocks, second = sums.term, sums.projection.blocks, sums.second
    assert second is not None

    def summed(products: Floats, totals: Floats) -> tuple[Floats, Floats]:
        """Debiased and plain. A few quantities at a time, since the matrices are large."""
        unbiased, plain = [], []
        for rows in slices(len(products), _QUANTITIES_PER_STEP):
            centred = sums.centred(products, totals, rows)
            twice = centred + centred.transpose(0, 2, 1)
            unbiased.append(debiased_and_left_out(twice, blocks.shares) / 2)
            plain.append(centred.sum(axis=(1, 2)))
        return np.hstack(unbiased), np.hstack(plain)

    shares = _shares(sums, second, spread)
    cc, plain_cc = summed(sums.products, sums.totals)
    ck, plain_ck = summed(second.cross, second.totals)
    # Where noise hides the debiased sums, their ratio means nothing, and the plain ones serve.
    clear = cc[0] > beyond_error(len(blocks)) * jackknife_error(cc[1:])
    cc, ck = np.where(clear, cc, plain_cc), np.where(clear, ck, plain_ck)
    leverage = -ck / (2 * np.where(cc > 0, cc, np.inf))
    leverage += shares.quiet_leverage
    leverage = np.clip(leverage, shares.centring, MAX_LEVERAGE)
    vv = _squared_information(second, blocks, sums.design.n_units)
    df = _effective_df(sums, shares, vv, leverage[0])
    cancel = hides_noise(second.absorbed, len(df))
    cancel |= shares.cancelled - np.maximum(shares.vv - vv, 0) > MAX_CANCELLED
    factor = (1 - shares.centring) / (1 - leverage)
    factor /= term.coupling.shortfall if term.coupling else 1.0
    variance = debiased_and_left_out(products, blocks.shares)
    return Correction(variance, factor, leverage[0], df, shares, cancel)


def _squared_information(second: Second, blocks: Blocks, size: int) -> Floats:
    """The sum of v_n^2, free of its Monte Carlo bias."""
    totals = second.fold_totals
    centred = second.fold_products - totals[:, :, None] * totals[:, None, :] / size
    with np.errstate(invalid="ignore", divide="ignore"):
        spread = debiased(pairs(centred), blocks.in_folds().shares)
    return np.asarray(np.fmax(spread / np.maximum(totals.sum(axis=1), 1) ** 2, 0) + 1 / size)


def _effective_df(sums: Accumulator, shares: Shares, vv: Floats, leverage: Floats) -> Floats:
    design = sums.design
    odds = shares.odds - np.maximum(shares.vv - vv, 0)
    found = Concentration(
        vv=vv,
        vw=np.clip(shares.vw, 1 / design.n_units, MAX_LEVERAGE),
        ww=shares.ww,
        paired_odds=np.maximum(odds**2 - shares.odds_squared, 0),
        leverage=leverage,
    )
    return effective_df(found, design.n_units, len(design.stratum_sizes), sums.term.df)


@dataclass(frozen=True)
class Robust:
    """For each quantity."""

    variance: Floats
    variance_mcse: Floats
    # The variance before the posterior's was put under it as a floor.
    measured: Floats
    # That of the design, and the smaller one that also allows for Monte Carlo error.
    design_df: Floats
    df: Floats
    leverage: Floats
    # False where the draws cannot tell the variance from zero, so that it is an upper bound.
    resolved: NDArray[np.bool_]
    high_leverage: NDArray[np.bool_]
    scores_cancel: NDArray[np.bool_]


def robust(
    ways: Sequence[Correction],
    overlaps: Sequence[Floats],
    posterior_variance: Floats,
    ij_variance: Floats,
) -> Robust:
    """The corrected ways plus the signed overlaps, or the largest way if that is more."""

    def candidates(factors: slice) -> Floats:
        terms = np.array([each.variance * each.factor[factors] for each in ways] + list(overlaps))
        return np.concatenate([terms.sum(axis=0)[None], terms[: len(ways)]])

    varying, fixed = candidates(slice(None)), candidates(slice(1))
    chosen = fixed[:, 0].argmax(axis=0)[None, None]
    varying, fixed = (np.take_along_axis(each, chosen, axis=0)[0] for each in (varying, fixed))
    error = jackknife_error(fixed[1:])
    margin = beyond_error(len(fixed) - 1) * error
    # Units with equal log-likelihoods leave rounding error alone, which has no Monte Carlo error.
    rounding, bound = 1e-12 * posterior_variance, np.maximum(fixed[0], 0) + margin
    sizeable, resolved = bound > rounding, fixed[0] > np.maximum(margin, rounding)
    bound = np.where(sizeable, bound, np.maximum(posterior_variance, ij_variance))
    variance = np.where(resolved, fixed[0], bound)
    error = np.where(resolved, jackknife_error(varying[1:]), error)

    parts = np.array([np.maximum(each.variance[0] * each.factor[0], 0) for each in ways])
    dfs, leverages = (np.array([getattr(e, name) for e in ways]) for name in ("df", "leverage"))
    df, leverage = dfs.min(axis=0), leverages.max(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        if len(ways) > 1:
            df = np.where(resolved, joined_df(variance, parts, dfs), df)
            leverage = np.where(
                resolved, (parts * leverages).sum(axis=0) / parts.sum(axis=0), leverage
            )
        relative_error = np.where(resolved, error / variance, 0.0)
    largest_v = np.max([each.shares.largest_v for each in ways], axis=0)
    leverage = np.where(largest_v > HIGH_LEVERAGE, np.maximum(largest_v, leverage), leverage)
    high = leverage > HIGH_LEVERAGE
    return Robust(
        # The scores cannot show that unit's noise, so the model's own account of it is the floor.
        variance=np.where(high, np.maximum(variance, posterior_variance), variance),
        variance_mcse=error,
        measured=np.where(sizeable, variance, 0.0),
        design_df=df,
        df=with_monte_carlo_error(df, relative_error),
        leverage=np.minimum(leverage, MAX_LEVERAGE),
        resolved=resolved,
        high_leverage=high & (resolved | (largest_v > HIGH_LEVERAGE)),
        scores_cancel=np.any([each.scores_cancel for each in ways], axis=0),
    )
