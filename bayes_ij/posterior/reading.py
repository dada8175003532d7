"""The plain reading: whose posterior sds are wrong beyond chance, and by how much."""

import numpy as np
import pandas as pd
from scipy.special import fdtr

from bayes_ij.core.design import Floats
from bayes_ij.core.monte_carlo import root
from bayes_ij.errors import listing
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.estimates import estimate, leading_method
from bayes_ij.posterior.flags.catalogue import VOIDING
from bayes_ij.posterior.flags.evidence import worst_first

# The chance of accusing any quantity of a right model.
_LEVEL = 0.05
# An sd within this factor of the error is right for practical purposes.
_CLOSE = 1.1
# An error that is this far from the sd, and yet within chance, is too noisy to agree with it.
_FAR = 1.5
# A bound on this part of the total variance can leave the total error 10% too large.
_BOUNDED_PART = 0.2


def has_flag(table: pd.DataFrame, *flags: str) -> pd.Series:
    """The rows that have any of the flags."""
    found = [not set(flags).isdisjoint(row.split(",")) for row in table["flags"].tolist()]
    return pd.Series(found, table.index, bool)


def is_void(analysis: Analysis) -> pd.Series:
    """The rows whose error we do not vouch for."""
    return has_flag(analysis.table, *VOIDING)


def is_upper_bound(analysis: Analysis, method: str) -> pd.Series:
    """Where an error only bounds the truth. With high leverage it may not even do that."""
    table = analysis.table
    bounded = has_flag(table, "mc_noise") & ~has_flag(table, "high_leverage")
    if method == "total":
        return bounded & (table["robust_variance"] > _BOUNDED_PART * table["total_variance"])
    return bounded & (method in ("robust", "ij"))


def _judging_method(analysis: Analysis) -> str:
    return leading_method(analysis) if analysis.has_robust else "debiased"


def verdicts(analysis: Analysis) -> pd.DataFrame:
    """For each quantity, a `verdict` on its posterior sd and the `ratio` that it rests on.

    The verdict is "too small", "too large", "agrees", "prior", "unknown", "other question" or
    "constant".
    """
    table, about, method = analysis.table, analysis.about, _judging_method(analysis)
    error = estimate(analysis, method)
    posterior = table["posterior_variance"].to_numpy()
    n_judged = max((posterior > 0).sum() - len(about.folded), 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        # The relative variance of a variance is 2 / df, or more where the scores have heavy tails.
        from_scores = analysis.numbers.get("robust_variance", error.variance) / error.variance
        sampling = np.maximum(2 / error.df, _concentration(analysis) * from_scores**2)
        if not analysis.has_robust:
            sampling += (error.variance_mcse / error.variance) ** 2
        own_df = posterior / (2 * table["posterior_se_mcse"].to_numpy() ** 2)
        below = fdtr(2 / sampling, own_df, error.variance / posterior)
        ratio = root(error.variance / posterior)
    limit = _LEVEL / (2 * n_judged)
    # Such an error can only be too small, which proves nothing against a larger sd.
    partial = about.same_groups or has_flag(table, "dependent").any()
    is_noise = (
        is_upper_bound(analysis, method) if analysis.has_total else has_flag(table, "mc_noise")
    )
    # The first that holds decides.
    cases = [
        ("constant", posterior == 0),
        ("unknown", is_noise | has_flag(table, "mismatch")),
        ("too small", (1 - below < limit) & (ratio > _CLOSE)),
        ("other question", np.full(len(table), partial)),
        ("unknown", has_flag(table, "high_leverage", "scores_cancel")),
        ("prior", has_flag(table, "prior")),
        ("too large", (below < limit) & (ratio < 1 / _CLOSE)),
        ("unknown", (ratio > _FAR) | (ratio < 1 / _FAR)),
    ]
    verdict = np.select([holds for _, holds in cases], [word for word, _ in cases], "agrees")
    columns = {"verdict": verdict, "ratio": ratio, "unconverged": has_flag(table, "unconverged")}
    return pd.DataFrame(columns, table.index)


def _concentration(analysis: Analysis) -> Floats:
    """The sum of the squares of the units' shares of the variance, less that of equal ones."""
    design = analysis.ij.variance.terms[0].design
    if "squared_shares" in analysis.table:
        return np.asarray(analysis.table["squared_shares"]) - 1 / design.n_units
    squares = design.centred(analysis.ij.scores) ** 2
    return design.weights @ squares**2 / (design.weights @ squares) ** 2 - 1 / design.n_units


def plain_reading(analysis: Analysis) -> list[str]:
    about, judged = analysis.about, verdicts(analysis).drop(list(analysis.about.folded))
    error = f"{_judging_method(analysis)} error".replace("debiased", "debiased IJ")
    paragraphs = []
    for verdict in ("too small", "too large"):
        ratios = judged.ratio[judged.verdict == verdict]
        if len(ratios):
            sizes = worst_first(ratios, "{:.2f}", ascending=verdict == "too large")
            paragraphs.append(
                f"The posterior sd is {verdict}, beyond chance, for {sizes}. In brackets: "
                f"the {error} over the sd."
            )
    if not analysis.has_total and (judged.verdict == "too large").any():
        paragraphs[-1] += " A strong prior does that too, and so does a multilevel model."
    cause = "take correlated rows for independent"
    if about.same_groups:
        cause = (
            "take the model's word for its groups" if analysis.has_total else "hold groups fixed"
        )
    sentences = {
        "agrees": f"The posterior sd and the {error} agree, within chance or 10%, for {{}}.",
        "other question": f"These errors {cause}, so they cannot show that the posterior sd is "
        "right, or too large, for {}.",
        "unknown": "The error is too uncertain to judge the posterior sd of {}.",
    }
    for verdict, sentence in sentences.items():
        if names := list(judged.index[judged.verdict == verdict]):
            paragraphs.append(sentence.format(listing(names)))
    if doubtful := list(judged.index[judged.unconverged]):
        paragraphs.append(
            f"The sampler has not converged for {listing(doubtful)}, so read that with caution."
        )
    return paragraphs
