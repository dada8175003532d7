"""Whether each draw is paired with its own row of the log-likelihood. A line always is."""

import numpy as np

from bayes_ij.core.design import Floats
from bayes_ij.core.monte_carlo import pairs
from bayes_ij.errors import listing
from bayes_ij.posterior.flags.mismatch.case import MAJORITY, Case, correlation_time

# By these factors another chain, or the next draw, must fit better. Neighbouring draws are alike.
_OTHER_CHAIN, _NEXT_DRAW = 3, 1.2
# A chi-square on k degrees of freedom passes 2 k + this in under 1 of 100,000 cases.
_CHANCE = 25
# A run of draws is silent if it agrees this little, and by so many errors less, with the others.
_SILENT_SHARE, _ERRORS = 0.2, 8
# Chains that have not mixed disagree for reasons of their own.
_MAX_R_HAT, _MIN_ESS = 1.05, 200
# A sound log-likelihood has a variance of a half for each parameter that it informs.
_MIN_VARIANCE, _MIN_UNEXPLAINED = 0.25, 0.95
# A swap takes two chains, and a spread within a run of draws takes two blocks.
_MIN_MOVED, _MIN_BLOCKS = 2, 2
_REORDER = (
    "Every error is then wrong, and mostly too small. Take both from the same fit, and do not "
    "sort, thin or join them apart."
)


def _fits(case: Case, shift: int = 0) -> tuple[Floats, float]:
    """How well each chain goes with each chain of the log-likelihood, and what chance gives.

    That is the sum of the squared correlations of the log-likelihood with a few witnesses.
    """
    n_chains, length = case.rows.shape
    witnesses = [case.surface.z, case.surface.squares.sum(axis=1)]
    witnesses += [] if case.lp is None else [case.lp]
    standard = _standard(np.column_stack(witnesses).reshape(n_chains, length, -1))
    log_lik = _standard(case.evidence.passed.log_lik[case.rows + shift])
    chance = (2 * standard.shape[2] + _CHANCE) * case.slowness / length
    return np.square(log_lik @ standard / length).sum(axis=2), chance


def _standard(values: Floats) -> Floats:
    centred = values - values.mean(axis=1, keepdims=True)
    sd = np.sqrt(np.square(centred).mean(axis=1, keepdims=True))
    return np.asarray(centred / np.where(sd > 0, sd, np.inf))


def swapped_chains(case: Case) -> str:
    if case.is_line:
        return ""
    fits, chance = _fits(case)
    moved = np.flatnonzero(fits.max(axis=0) > _OTHER_CHAIN * np.diag(fits) + chance)
    if len(moved) < _MIN_MOVED:
        return ""
    labels = case.fit.posterior.get_index("chain")[np.nonzero(case.fit.kept)[0][case.rows[:, 0]]]
    found = [f"{labels[chain]} with {labels[fits[:, chain].argmax()]}" for chain in moved]
    return (
        "The log-likelihood's chains seem to be in another order than the posterior's: they "
        f"go {listing(found)}. {_REORDER}"
    )


def out_of_step(case: Case) -> str:
    if case.is_line:
        return ""
    fits, chance = _fits(case)
    shifted = max(np.trace(_fits(case, shift)[0]) for shift in (-1, 1))
    if not shifted > _NEXT_DRAW * np.trace(fits) + chance * len(fits) ** 0.5:
        return ""
    return f"The log-likelihood seems to be one draw out of step with the posterior. {_REORDER}"


def silent_part(case: Case) -> str:
    """Whether some long run of the draws gives no scores, where the others do."""
    evidence, ij = case.evidence, case.evidence.passed.ij
    is_mixed = ~(evidence["r_hat"] > _MAX_R_HAT) & (evidence["ess_bulk"] > _MIN_ESS)
    judged, firsts, blocks = evidence.robust.resolved & is_mixed, ij.blocks.folds(), ij.blocks
    counts = np.diff(firsts, append=len(blocks))
    if case.is_line or not judged.any() or counts.min() < _MIN_BLOCKS:
        return ""
    paired = pairs(ij.products)[:, judged] / blocks.shares[:, None]
    agreement = paired @ (np.sign(paired.mean(axis=0)) / paired.std(axis=0))
    means = np.add.reduceat(agreement, firsts) / counts
    spread = np.sqrt(np.square(agreement - means.repeat(counts)).sum() / (len(blocks) - len(means)))
    silent = means < _SILENT_SHARE * means.max()
    if not silent.any() or not means[~silent].mean() > 0:
        return ""
    error = spread * np.sqrt(1 / counts[silent].sum() + 1 / counts[~silent].sum())
    if not means[~silent].mean() - means[silent].mean() > _ERRORS * error:
        return ""
    share = blocks.shares[silent.repeat(counts)].sum()
    return (
        f"About {share:.0%} of the draws show no relation to their log-likelihood, while the "
        f"others do: its chains or draws seem to be in another order. {_REORDER}"
    )


def unrelated(case: Case) -> str:
    """Whether parameters that are enough to account for the log-likelihood explain none of it."""
    if case.is_line or case.is_partial or case.evidence.robust.resolved.mean() > MAJORITY:
        return ""
    shape = case.shape
    is_mixed = case.rows.size / correlation_time(case.surface.z).max(initial=1) > _MIN_ESS
    is_accounted_for = _MIN_VARIANCE < shape.variance < len(case.surface)
    is_unexplained = shape.unexplained > _MIN_UNEXPLAINED * shape.variance
    if not (is_mixed and is_accounted_for and is_unexplained):
        return ""
    return (
        "The log-likelihood does not move with any parameter: its draws seem to be in another "
        f"order than the posterior's, or of another run. {_REORDER}"
    )
