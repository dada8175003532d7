"""Checking the election template's data: columns of polls, and columns of states."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, counted, listing
from bayes_ij.models.columns import Columns, refuse_rows
from bayes_ij.models.records import Prepared
from bayes_ij.models.templates.election_prior import EFFECT_SD

_MAX_DAYS = 1461
_ROUNDING = 1e-6


def prepare(data: Any) -> Prepared:
    columns = Columns(data)
    days_before, democrat, two_party = _checked_counts(columns)
    unadjusted = columns.numbers("unadjusted")
    wrong = ~np.isin(unadjusted, (0, 1))
    fix = "Give 0 for a pollster who weights by party, and 1 for one who does not."
    refuse_rows("unadjusted", wrong, unadjusted, "is neither 0 nor 1", fix)

    factors = {name: columns.levels(name) for name in EFFECT_SD}
    if "survey" in columns.names:
        factors["survey"] = columns.levels("survey")
    else:
        pairs = zip(columns.series("pollster"), days_before, strict=True)
        surveys = [f"{pollster}, {counted(days, 'day')} before" for pollster, days in pairs]
        factors["survey"] = pd.factorize(pd.Series(surveys))
    states, state_data = _states(data, columns)
    return Prepared(
        data={
            "N": len(democrat),
            "days_before": days_before,
            "unadjusted": unadjusted,
            "democrat": democrat,
            "two_party": two_party,
            **{name: codes + 1 for name, (codes, _) in factors.items()},
            **{f"n_{name}s": len(levels) for name, (_, levels) in factors.items()},
            "S": len(states),
            **state_data,
        },
        unit_dim="poll",
        units=pd.RangeIndex(len(democrat)),
        dims={
            "national_share": (),
            "state_share": ("state",),
            "national_logit": (),
            "daily_logit": ("day",),
            "polling_bias": (),
            **{f"{name}_effect": (f"{name}_level",) for name in EFFECT_SD},
            "nonresponse_mean": (),
            "nonresponse_correlation": (),
        },
        coords={
            "state": states,
            "day": np.arange(days_before.max() + 1),
            **{f"{name}_level": levels for name, (_, levels) in factors.items()},
        },
        log_prior={"survey_log_prior": ("survey_level",)},
        observed={"democrat": democrat},
        constant={
            "two_party": two_party,
            "days_before": days_before,
            **{name: levels[codes] for name, (codes, levels) in factors.items()},
        },
        factors={name: f"{name}_level" for name in factors},
    )


def _checked_counts(columns: Columns) -> tuple[Any, Any, Any]:
    days_before, democrat, two_party = map(columns.counts, ("days_before", "democrat", "two_party"))
    fix = "Give the number of days from the poll to the election, not a date."
    refuse_rows("days_before", days_before > _MAX_DAYS, days_before, "is over four years", fix)
    refuse_rows("two_party", two_party == 0, two_party, "is 0", "Remove those rows.")
    fix = "two_party counts the respondents for both main candidates."
    refuse_rows("democrat", democrat > two_party, democrat, "exceeds two_party", fix)
    return days_before, democrat, two_party


def _states(data: Any, polls: Columns) -> tuple[pd.Index, dict[str, Floats]]:
    if "state_weight" not in polls.names or np.shape(data["state_weight"]) == (1,):
        return _one_state(data, polls)
    columns = Columns(data)
    prior_share, weight = _prior_shares(columns), columns.numbers("state_weight")
    refuse_rows("state_weight", weight <= 0, weight, "is not positive", "Give each electorate.")
    labels = pd.Index(np.arange(len(weight)))
    if "state" in columns.names:
        labels = pd.Index(columns.series("state").astype(str))
        refuse_rows("state", labels.duplicated(), labels, "repeats a state", "Name each once.")
    return labels, {
        "prior_share": prior_share,
        "state_weight": weight / weight.sum(),
        "state_covariance": _covariance(data, labels),
    }


def _one_state(data: Any, polls: Columns) -> tuple[pd.Index, dict[str, Floats]]:
    """Polls without states forecast the nation alone."""
    if "prior_share" not in polls.names:
        raise InputError(
            "The data have no 'prior_share', the forecast of the Democratic share without polls. "
            "Add it as a column that is the same in every row, or give one for each state with "
            "'state_weight' and 'state_covariance'."
        )
    given = np.asarray(data["prior_share"], dtype=object).ravel()
    shares = _prior_shares(Columns({"prior_share": np.resize(given, max(given.size, 2))}))
    fix = "Without 'state_weight' it is one national forecast: give the same number throughout."
    refuse_rows("prior_share", shares != shares[0], shares, "differs from row 1", fix)
    return pd.Index(["nation"]), {
        "prior_share": shares[:1],
        "state_weight": np.ones(1),
        "state_covariance": np.ones((1, 1)),
    }


def _prior_shares(columns: Columns) -> Floats:
    shares = columns.numbers("prior_share")
    wrong = (shares <= 0) | (shares >= 1)
    refuse_rows("prior_share", wrong, shares, "is not between 0 and 1", "Write 52% as 0.52.")
    return shares


def _covariance(data: Any, states: pd.Index) -> Floats:
    given = data.get("state_covariance")
    if isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns) == set(states):
        given = given.loc[states, states]
    try:
        matrix = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (len(states), len(states)):
        raise InputError(
            f"'state_covariance' is missing or is not a {len(states)} by {len(states)} matrix of "
            "numbers. Give a row and a column for each state, in a dict or in JSON."
        )
    scale = np.abs(matrix[np.isfinite(matrix)]).max(initial=0)
    with np.errstate(invalid="ignore"):
        wrong = ~(np.abs(matrix - matrix.T) <= _ROUNDING * scale)
    if wrong.any():
        cells = [f"row {row + 1}, column {column + 1}" for row, column in np.argwhere(wrong)]
        raise InputError(
            f"'state_covariance' is not finite and symmetric in {listing(cells)}. Correct those "
            "entries."
        )
    matrix = (matrix + matrix.T) / 2
    if (smallest := np.linalg.eigvalsh(matrix)[0]) <= _ROUNDING * scale:
        raise InputError(
            f"'state_covariance' is not positive definite: its smallest eigenvalue is "
            f"{smallest:.2g}. Shrink the entries off the diagonal towards 0."
        )
    return matrix
