"""The flag, which is raised for every row or for none."""

from contextlib import suppress

import numpy as np

from bayes_ij.posterior.flags.evidence import Evidence, Finding
from bayes_ij.posterior.flags.mismatch.likelihood import other_model
from bayes_ij.posterior.flags.mismatch.order import other_order, silent_part, unrelated
from bayes_ij.posterior.flags.mismatch.witnesses import make_case


def mismatch(evidence: Evidence) -> Finding:
    text = ""
    # Degenerate draws give no evidence either way.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        case = make_case(evidence)
        text = (other_order(case) if case else "") or silent_part(evidence)
        if case and not text:
            text = unrelated(case) or other_model(case)
    return bool(text), lambda _: text
