"""Whether the log-likelihood is the one that gave the draws. If not, every row gets the flag.

benchmarks/mismatch.py measures what each check catches that no other does, and its false alarms.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from bayes_ij.posterior.flags.evidence import Evidence, Finding
from bayes_ij.posterior.flags.mismatch import likelihood, order
from bayes_ij.posterior.flags.mismatch.case import Case, make_case

# Each gives a warning or "". The first to speak is heard, so the more specific come first.
CHECKS: dict[str, Callable[[Case], str]] = {
    "swapped chains": order.swapped_chains,
    "one draw out of step": order.out_of_step,
    "a silent run of draws": order.silent_part,
    "no relation to the draws": order.unrelated,
    "too much information": likelihood.excess,
    "more variation than lp": likelihood.outruns_lp,
    "rows that grow with their weights": likelihood.grows_with_weights,
    "rows without their base weights": likelihood.lacks_base_weights,
    "a missing term": likelihood.missing_term,
    "a pull away from the draws": likelihood.pull,
    "too little information": likelihood.deficit,
    "an idle parameter": likelihood.idle,
    "a departure from lp": likelihood.departs_from_lp,
}


def mismatch(evidence: Evidence) -> Finding:
    text = " ".join(evidence.sampled.fit.remarks.faults)
    # Degenerate draws give no evidence either way.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        case = None if text else make_case(evidence)
        if case is not None:
            text = next(filter(None, (check(case) for check in CHECKS.values())), "")
    return bool(text), lambda _: text
