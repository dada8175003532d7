"""The plain reading: whose posterior sds are wrong beyond Monte Carlo error, and by how much."""

import numpy as np
import pandas as pd

from bayes_ij.core.monte_carlo import root
from bayes_ij.errors import listing
from bayes_ij.posterior.analysis import Analysis
from bayes_ij.posterior.flags.checks import beyond_error

_WELL_BELOW_ONE = 0.75


def has_flag(table: pd.DataFrame, flag: str) -> pd.Series:
    return table["flags"].str.split(",").map(lambda flags: flag in flags).astype(bool)


def verdicts(analysis: Analysis) -> pd.DataFrame:
    """For each quantity, a `verdict` on its posterior sd and the `ratio` that it rests on.

    The verdict is "too small", "too large", "agrees", "unknown" or "constant". Monte Carlo bias
    must not pass for a wrong model, so a row flagged for it is judged by its debiased error.
    """
    table, n_blocks = analysis.table, len(analysis.ij.blocks)
    posterior, debiased = table.posterior_variance, table.debiased_variance
    biased = has_flag(table, "mc_bias")
    variance = debiased.where(biased, table.ij_variance)
    margin = beyond_error(n_blocks) * table.excess_variance_mcse
    verdict = np.select(
        [
            posterior == 0,
            has_flag(table, "mc_noise"),
            debiased - posterior > margin,
            posterior - variance > margin,
        ],
        ["constant", "unknown", "too small", "too large"],
        "agrees",
    )
    ratio = root((variance / posterior).to_numpy())
    columns = {"verdict": verdict, "ratio": ratio, "debiased": biased}
    return pd.DataFrame(columns | {"unconverged": has_flag(table, "unconverged")}, table.index)


def plain_reading(analysis: Analysis) -> list[str]:
    judged, new_groups = verdicts(analysis), "cluster_log_prior" in analysis.about.options
    paragraphs = []
    for verdict in ("too small", "too large"):
        rows = judged[judged.verdict == verdict]
        rows = rows.sort_values("ratio", ascending=verdict == "too large", kind="stable")
        if len(rows):
            sizes = [
                f"{row.Index} ({'debiased ' if row.debiased else ''}IJ error {row.ratio:.2f} x sd)"
                for row in rows.itertuples()
            ]
            paragraphs.append(
                f"The posterior sd is {verdict}, beyond Monte Carlo error, for {listing(sizes)}."
            )
    if not new_groups and (judged.ratio[judged.verdict == "too large"] < _WELL_BELOW_ONE).any():
        paragraphs[-1] += (
            " In a multilevel model that is expected, since the sd allows for new groups and these "
            "errors do not."
        )
    if len(agreeing := judged.index[judged.verdict == "agrees"]):
        paragraphs.append(
            "The posterior sd and the IJ error agree within Monte Carlo error for "
            f"{listing(agreeing)}."
        )
    if len(unknown := judged.index[judged.verdict == "unknown"]):
        paragraphs.append(
            f"There is too much Monte Carlo noise to judge the posterior sd of {listing(unknown)}."
        )
    if len(doubtful := judged.index[judged.unconverged]):
        paragraphs.append(
            f"The sampler has not converged for {listing(doubtful)}, so read that with caution."
        )
    return paragraphs
