"""Doubts about whether the errors answer the user's question."""

import numpy as np
import pandas as pd

from bayes_ij.errors import listing
from bayes_ij.posterior.flags.evidence import Evidence, Finding

_MOST_FROM_PRIOR = 0.5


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


def prior(evidence: Evidence) -> Finding:
    share, sampled = evidence["prior_share"], evidence.sampled
    found = share > np.maximum(_MOST_FROM_PRIOR, 2 * evidence["prior_share_mcse"])

    def describe(_: pd.DataFrame) -> str:
        """A prior that matters is no fault, so there is a warning only where one is unlikely."""
        is_clustered = sampled.variance.terms[0].design.unit_of is not None
        if sampled.same_groups or not is_clustered or not found.all():
            return ""
        return (
            "This log-likelihood holds little of the information about any quantity. Unless the "
            "priors are that strong, it is not the one that was fitted. In a model of correlated "
            "rows, each row's density given all the others does not add up to a likelihood: give "
            "each cluster's joint density."
        )

    return found, describe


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
