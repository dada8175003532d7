"""Doubts about whether the errors answer the user's question."""

import pandas as pd

from bayes_ij.errors import listing
from bayes_ij.posterior.flags.evidence import Evidence, Finding


def multilevel(evidence: Evidence) -> Finding:
    seen = evidence.sampled.seen
    if seen is None:
        return False, str

    def describe(rows: pd.DataFrame) -> str:
        return (
            f"The fit seems to hold group effects for {listing(seen.factors)}. The errors of "
            f"{listing(rows.index)} allow for other groups only as the model describes them: they "
            "are not robust to a wrong model of the groups, and robust_se and ij_se can be several "
            f"times too small. {seen.advice}"
        )

    return ~evidence.is_own_effect, describe


def conditional(evidence: Evidence) -> Finding:
    effects, seen = evidence.sampled.unit_effects, evidence.sampled.seen

    def describe(_: pd.DataFrame) -> str:
        how = "groups= / --groups, or else cluster_log_prior= / --cluster-log-prior"
        return (
            f"The fit seems to hold an effect for each unit ({listing(effects)}), so these errors "
            "are for new data from the same groups. For new groups they can be several times "
            f"larger{'' if seen else f': give {how}'}. For the same groups, take single "
            "observations as units if you can, since each effect absorbs much of its own unit's "
            "noise."
        )

    return bool(effects), describe
