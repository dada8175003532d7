"""Whether each draw is paired with its own row of the log-likelihood."""

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.core.monte_carlo import pairs
from bayes_ij.errors import listing
from bayes_ij.posterior.flags.evidence import Evidence
from bayes_ij.posterior.flags.mismatch.surface import correlation_time, within_chains
from bayes_ij.posterior.flags.mismatch.witnesses import MAX_WIDE, Case, parameter_values

_ERRORS = 8
_REORDER = (
    "Every error is then wrong, and mostly too small. Take both from the same fit, and do not "
    "sort, thin or join them apart."
)


def other_order(case: Case) -> str:
    """Whether the log-likelihood goes far better with other draws than with its own."""
    n_chains, length = case.rows.shape
    if case.is_line:
        return ""
    witnesses = [case.surface.z, case.surface.squares.sum(axis=1)]
    witnesses += [] if case.lp is None else [case.lp]
    if case.evidence.robust.resolved.mean() < 0.8:
        # With many effects, no few parameters explain much.
        wide = within_chains(
            parameter_values(case.fit, case.sizes, case.rows, MAX_WIDE)[0], n_chains
        )
        witnesses.append(np.square(wide / wide.std(axis=0)).sum(axis=1))
    standard = _standard(np.column_stack(witnesses).reshape(n_chains, length, -1))

    def fits(shift: int) -> Floats:
        """[posterior's chain, log-likelihood's chain]: the sum of squared correlations."""
        log_lik = _standard(case.evidence.passed.log_lik[case.rows + shift])
        return np.asarray(np.square(log_lik @ standard / length).sum(axis=2))

    together = fits(0)
    chance = (2 * standard.shape[2] + 25) * case.slowness / length
    own = np.diag(together)
    moved = np.flatnonzero(together.max(axis=0) > 3 * own + chance)
    if len(moved) > 1:
        labels = _chain_labels(case)
        found = [f"{labels[c]} with {labels[together[:, c].argmax()]}" for c in moved]
        return (
            "The log-likelihood's chains seem to be in another order than the posterior's: they "
            f"go {listing(found)}. {_REORDER}"
        )
    if max(np.trace(fits(-1)), np.trace(fits(1))) > 1.2 * own.sum() + chance * n_chains**0.5:
        return f"The log-likelihood seems to be one draw out of step with the posterior. {_REORDER}"
    apart = own < min(0.15 * own.max(), chance)
    if (
        own.max() > max(0.7, 2 * chance)
        and apart.any()
        and not (case.evidence["r_hat"] > 1.05).any()
    ):
        return (
            f"In chain {listing(_chain_labels(case)[apart])} the log-likelihood does not move with "
            "the parameters, as it does in the others: its draws seem to be in another order. "
            f"{_REORDER}"
        )
    return ""


def _chain_labels(case: Case) -> pd.Index:
    return case.fit.posterior.get_index("chain")[np.nonzero(case.fit.kept)[0][case.rows[:, 0]]]


def _standard(values: Floats) -> Floats:
    centred = values - values.mean(axis=1, keepdims=True)
    sd = np.sqrt(np.square(centred).mean(axis=1, keepdims=True))
    return np.asarray(centred / np.where(sd > 0, sd, np.inf))


def silent_part(evidence: Evidence) -> str:
    """Whether some long run of the draws gives no scores, where the others do."""
    ij = evidence.passed.ij
    judged = evidence.robust.resolved & ~(evidence["r_hat"] > 1.05) & (evidence["ess_bulk"] > 200)
    firsts, blocks = ij.blocks.folds(), ij.blocks
    counts = np.diff(firsts, append=len(blocks))
    if not judged.any() or counts.min() < 2 or evidence.sampled.fit.line_parameters is not None:
        return ""
    paired = pairs(ij.products)[:, judged] / blocks.shares[:, None]
    weights = np.sign(paired.mean(axis=0)) / paired.std(axis=0)
    agreement = paired @ weights
    means = np.add.reduceat(agreement, firsts) / counts
    spread = np.sqrt(np.square(agreement - means.repeat(counts)).sum() / (len(blocks) - len(means)))
    silent = means < 0.2 * means.max()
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
    shape, size = case.shape, len(case.surface)
    if case.is_line or case.is_partial or case.evidence.robust.resolved.mean() > 0.5:
        return ""
    enough = case.rows.size / correlation_time(case.surface.z).max(initial=1) > 200
    if enough and 0.25 < shape.variance < size and shape.unexplained > 0.95 * shape.variance:
        return (
            "The log-likelihood does not move with any parameter: its draws seem to be in another "
            f"order than the posterior's, or of another run. {_REORDER}"
        )
    return ""
