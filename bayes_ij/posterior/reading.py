"""The plain reading: whose posterior sds are wrong beyond chance, and by how much."""

import numpy as np
import pandas as pd
from scipy.special import fdtr

from bayes_ij.core.design import Floats
from bayes_ij.core.monte_carlo import root
from bayes_ij.errors import listing
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.estimates import leading

# The chance of accusing any quantity of a right model.
_LEVEL = 0.05
# An sd within this factor of the error is right for practical purposes.
_CLOSE = 1.1
_WELL_BELOW_ONE = 0.75


def has_flag(table: pd.DataFrame, flag: str) -> pd.Series:
    return pd.Series([flag in row.split(",") for row in table["flags"].tolist()], table.index, bool)


def verdicts(analysis: Analysis) -> pd.DataFrame:
    """For each quantity, a `verdict` on its posterior sd and the `ratio` that it rests on.

    The verdict is "too small", "too large", "agrees", "unknown", "other question" or "constant".
    """
    table, about, error = analysis.table, analysis.about, leading(analysis)
    posterior = table["posterior_variance"].to_numpy()
    n_judged = max((posterior > 0).sum() - len(about.folded), 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        # The relative variance of a variance is 2 / df, or more where the scores have heavy tails.
        sampling = np.maximum(2 / error.df, _concentration(analysis))
        if not analysis.has_robust:
            sampling += (error.variance_mcse / error.variance) ** 2
        own_df = posterior / (2 * table["posterior_se_mcse"].to_numpy() ** 2)
        below = fdtr(2 / sampling, own_df, error.variance / posterior)
        ratio = root(error.variance / posterior)
    limit = _LEVEL / (2 * n_judged)
    # Such an error can only be too small, which proves nothing against a larger sd.
    partial = about.same_groups or has_flag(table, "dependent").any()
    verdict = np.select(
        [
            posterior == 0,
            has_flag(table, "mc_noise") | has_flag(table, "mismatch"),
            (1 - below < limit) & (ratio > _CLOSE),
            np.full(len(table), partial),
            has_flag(table, "high_leverage"),
            (below < limit) & (ratio < 1 / _CLOSE),
        ],
        ["constant", "unknown", "too small", "other question", "unknown", "too large"],
        "agrees",
    )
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
    error = "robust error" if analysis.has_robust else "debiased IJ error"
    paragraphs = []
    for verdict in ("too small", "too large"):
        ratios = judged.ratio[judged.verdict == verdict]
        ratios = ratios.sort_values(ascending=verdict == "too large", kind="stable")
        if sizes := [f"{name} ({ratio:.2f})" for name, ratio in ratios.items()]:
            paragraphs.append(
                f"The posterior sd is {verdict}, beyond chance, for {listing(sizes)}. In brackets: "
                f"the {error} over the sd."
            )
    if (
        not about.new_groups
        and (judged.ratio[judged.verdict == "too large"] < _WELL_BELOW_ONE).any()
    ):
        paragraphs[-1] += (
            " A strong prior does that. So does a multilevel model, whose sd allows for new groups "
            "while these errors do not."
        )
    cause = "hold groups fixed" if about.same_groups else "take correlated rows for independent"
    sentences = {
        "agrees": f"The posterior sd and the {error} agree, within chance or 10%, for {{}}.",
        "other question": f"These errors {cause}, so they cannot show that the posterior sd is "
        "right, or too large, for {}.",
        "unknown": "The error is too uncertain to judge the posterior sd of {}.",
    }
    for verdict, sentence in sentences.items():
        if len(names := judged.index[judged.verdict == verdict]):
            paragraphs.append(sentence.format(listing(names)))
    if len(doubtful := judged.index[judged.unconverged]):
        paragraphs.append(
            f"The sampler has not converged for {listing(doubtful)}, so read that with caution."
        )
    return paragraphs
