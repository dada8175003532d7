"""The flags: what each means, and raising them."""

from collections.abc import Callable, Sequence

import numpy as np

from bayes_ij.errors import counted
from bayes_ij.posterior.flags import draws, units
from bayes_ij.posterior.flags.evidence import Evidence, Finding
from bayes_ij.posterior.flags.mismatch import mismatch

# Each flag has the name of its check. They are shown in this order.
_FLAGS: dict[Callable[[Evidence], Finding], str] = {
    mismatch: "The log-likelihood does not seem to be the one that gave these draws, and then "
    "every error is wrong. Check its model, its data, its weights and the order of its draws.",
    units.multilevel: "The model seems to hold group effects, and the error takes its word for "
    "how groups vary. For an error that holds if that is wrong, name the groups.",
    units.dependent: "The scores of neighbouring rows are correlated, so the rows may not be "
    "independent and the error may be much too small. Give the periods or the clusters. Sorted "
    "rows can cause this too.",
    units.prior: "Most of the information is not in this log-likelihood, so the error takes it on "
    "trust. It comes from a prior, such as that of group effects, or else the log-likelihood is "
    "not the whole of the one that was fitted.",
    draws.mc_bias: "Monte Carlo noise makes up over 10% of the plain IJ variance, so ij_se is too "
    "large. The total and the robust error are free of that noise.",
    draws.mc_noise: "The sampling variance cannot be told from zero, so the errors are only upper "
    "bounds. Draw more, or use the model's gradients. If every quantity has this flag, the draws "
    "may not be paired with their own log-likelihood.",
    draws.unconverged: "R-hat is over 1.01, or the effective sample size is under 100 a chain "
    "(400 at most). No number in the row can be trusted until the sampler mixes.",
    units.few_units: "With under 30 units, or under 10 effective degrees of freedom, an error is "
    "itself noisy. Report its t interval, which allows for that.",
    units.conditional: "The model seems to hold an effect for each unit, so the error is for new "
    "data from the same groups. For new groups it can be several times larger: name the groups.",
    units.dominant_unit: "One unit carries over half of the variance, so the error rests on that "
    "unit. The interval widens for that. Look at the unit, and check it with the jackknife.",
    units.high_leverage: "The model fits the units that matter almost exactly, so their noise "
    "does not show and cannot be corrected for. The error is at least the posterior sd, and may "
    "be too small.",
    units.scores_cancel: "The fit absorbs the noise of the few units that the estimate rests on, "
    "so these data hold no robust error for it. The total error falls back on the posterior sd.",
    draws.pareto_k: "Importance sampling cannot reach the posterior without some unit, so the "
    "one-fit jackknife is approximate. Check it with refits.",
}
MEANINGS = {check.__name__: meaning for check, meaning in _FLAGS.items()}
# With one of these flags, we do not vouch for a row's error.
VOIDING = ("mismatch", "dependent", "unconverged", "conditional", "high_leverage", "scores_cancel")
# Doubts that belong to no row. Each gives a warning, or "".
_WARNINGS = (units.idle_units, units.negative_variance)


def raise_flags(evidence: Evidence, folded: Sequence[str]) -> tuple[list[str], list[str]]:
    """Each row's flags, joined by commas, and one warning for each flag that was raised."""
    rows: list[list[str]] = [[] for _ in range(len(evidence.table))]
    warnings = []
    for check, meaning in _FLAGS.items():
        flag = check.__name__
        found, describe = check(evidence)
        raised = np.flatnonzero(found & ~evidence.draws.is_constant)
        shown = raised[~evidence.table.index[raised].isin(folded)]
        words = [describe(evidence.table.iloc[shown])] if shown.size else []
        if hidden := raised.size - shown.size:
            effects = counted(hidden, "effect")
            words.append(f"It is {'also ' * bool(words)}raised for {effects} of single groups.")
        if words and (flag != "prior" or (shown.size and words[0])):
            warnings.append(f"{flag}: {' '.join(words if shown.size else [meaning, *words])}")
        for row in raised:
            rows[row].append(flag)
    warnings += filter(None, (check(evidence) for check in _WARNINGS))
    return [",".join(row) for row in rows], warnings
