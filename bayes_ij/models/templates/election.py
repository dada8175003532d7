"""A forecast of an election from national polls (Giordano and Broderick, 4.5)."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, counted, listing
from bayes_ij.models.base import Template
from bayes_ij.models.columns import Columns, refuse_rows
from bayes_ij.models.records import Prepared
from bayes_ij.models.templates import election_prior as prior
from bayes_ij.models.templates.election_files import POLLS, read_folder

_MAX_DAYS = 1461
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Election(Template):
    """Binomial polls of a national random walk, with effects for how each poll was taken."""

    name = "election"

    @property
    def quantities(self) -> dict[str, str]:
        return {"national_share": "national_share", "state_share": "state_share"}

    def simulate(
        self,
        n_units: int = 100,
        *,
        n_days: int = 60,
        n_pollsters: int = 10,
        n_states: int = 5,
        seed: int = 0,
    ) -> dict[str, Any]:
        """Polls of a campaign, drawn from the model.

        Parameters
        ----------
        n_units, n_days, n_pollsters, n_states
            The numbers of polls, days, pollsters and states.
        seed
            Sets the data.

        Returns
        -------
        dict
            Columns of polls and columns of states.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> len(bij.models.template("election").simulate(30)["pollster"])
        30
        """
        rng = np.random.default_rng(seed)
        prior_share = expit(rng.normal(0, 0.3, n_states))
        state_weight = rng.dirichlet(np.full(n_states, 3.0))
        loading = rng.uniform(0.5, 0.95, n_states)
        days_before = rng.integers(n_days, size=n_units)
        n_levels = {"pollster": n_pollsters, "mode": 3, "population": 2}
        levels = {name: rng.integers(count, size=n_units) for name, count in n_levels.items()}
        unadjusted = (levels["pollster"] % 3 > 0).astype(int)

        walk = np.append(0, rng.normal(0, prior.STEP_SD, n_days - 1).cumsum())
        logits = rng.normal(state_weight @ logit(prior_share), prior.NATIONAL_SD)
        logits += walk[days_before] + rng.normal(0, prior.BIAS_SD)
        for name, sd in prior.EFFECT_SD.items():
            logits += rng.normal(0, sd, n_levels[name])[levels[name]]
        surveys = rng.normal(0, prior.SURVEY_SD, (n_pollsters, n_days))
        logits += surveys[levels["pollster"], days_before]
        logits += unadjusted * _simulated_nonresponse(n_days, rng)[days_before]
        two_party = rng.integers(500, 2000, n_units)
        return {
            "days_before": days_before,
            **{name: codes + 1 for name, codes in levels.items()},
            "unadjusted": unadjusted,
            "democrat": rng.binomial(two_party, expit(logits)),
            "two_party": two_party,
            "state": [f"state {number + 1}" for number in range(n_states)],
            "prior_share": prior_share,
            "state_weight": state_weight,
            "state_covariance": np.outer(loading, loading) + np.diag(1 - loading**2),
        }

    def _read(self, path: Path) -> Any:
        if path.is_dir():
            return read_folder(path)
        return read_folder(path.parent) if path.name == POLLS else super()._read(path)

    def _prepare(self, data: Any) -> Prepared:
        return prepare(data)

    def _pymc_log_lik(self, pm: Any, prepared: Prepared) -> Any:
        data = prepared.data
        states = prior.States.of(data)
        days_before = data["days_before"]
        n_days = int(days_before.max()) + 1
        pm.modelcontext(None).add_coord("day", np.arange(n_days))

        national = pm.Normal("national_logit", states.national_prior, prior.NATIONAL_SD)
        steps = pm.Normal("step", 0, prior.STEP_SD, shape=n_days - 1)
        # Row t adds up the steps from election day back to day t.
        daily = pm.Deterministic(
            "daily_logit", national + pm.math.dot(np.tri(n_days, n_days - 1, -1), steps), dims="day"
        )
        logits = daily[days_before] + pm.Normal("polling_bias", 0, prior.BIAS_SD)
        for name, sd in prior.EFFECT_SD.items():
            logits += pm.Normal(f"{name}_effect", 0, sd, dims=f"{name}_level")[data[name] - 1]

        survey_effect = pm.Normal("survey_effect", 0, prior.SURVEY_SD, dims="survey_level")
        log_prior = pm.logp(pm.Normal.dist(0, prior.SURVEY_SD), survey_effect)
        pm.Deterministic("survey_log_prior", log_prior, dims="survey_level")
        logits += survey_effect[data["survey"] - 1]

        moments = prior.CORRELATION_MEAN, prior.CORRELATION_SD
        correlation = pm.TruncatedNormal("nonresponse_correlation", *moments, lower=0, upper=1)
        series = autoregression(pm.Normal("nonresponse_z", dims="day"), correlation, n_days)
        mean = pm.Normal("nonresponse_mean", 0, prior.NONRESPONSE_SD)
        logits += data["unadjusted"] * (mean + prior.NONRESPONSE_SD * series[days_before])

        residuals = pm.math.dot(states.residual_root, pm.Normal("state_z", dims="state"))
        shares = pm.math.sigmoid(states.centre(national) + residuals)
        pm.Deterministic("state_share", shares, dims="state")
        pm.Deterministic("national_share", (shares * states.weight).sum())
        return pm.logp(pm.Binomial.dist(data["two_party"], logit_p=logits), data["democrat"])


def autoregression(noise: Any, correlation: Any, length: int) -> Any:
    """A stationary AR(1) series of unit variance from standard normal noise, array or tensor.

    Each pass doubles the run of past terms that every entry holds, so a tensor needs no scan.
    """
    days = np.arange(length)
    series = noise * (1 - (days > 0) * correlation**2) ** 0.5
    lag = 1
    while lag < length:
        series = series + series[np.maximum(days - lag, 0)] * (days >= lag) * correlation**lag
        lag *= 2
    return series


def _simulated_nonresponse(n_days: int, rng: np.random.Generator) -> Any:
    correlation = -1.0
    while not 0 < correlation < 1:
        correlation = rng.normal(prior.CORRELATION_MEAN, prior.CORRELATION_SD)
    series = autoregression(rng.normal(size=n_days), correlation, n_days)
    return prior.NONRESPONSE_SD * (rng.normal() + series)


def prepare(data: Any) -> Prepared:
    """Check the data, which are columns of polls and columns of states."""
    columns = Columns(data)
    days_before, democrat, two_party = map(columns.counts, ("days_before", "democrat", "two_party"))
    fix = "Give the number of days from the poll to the election, not a date."
    refuse_rows("days_before", days_before > _MAX_DAYS, days_before, "is over four years", fix)
    refuse_rows("two_party", two_party == 0, two_party, "is 0", "Remove those rows.")
    fix = "two_party counts the respondents for both main candidates."
    refuse_rows("democrat", democrat > two_party, democrat, "exceeds two_party", fix)
    unadjusted = columns.numbers("unadjusted")
    wrong = ~np.isin(unadjusted, (0, 1))
    fix = "Give 0 for a pollster who weights by party, and 1 for one who does not."
    refuse_rows("unadjusted", wrong, unadjusted, "is neither 0 nor 1", fix)

    factors = {name: columns.levels(name) for name in prior.EFFECT_SD}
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
        dims={
            "national_share": (),
            "state_share": ("state",),
            "national_logit": (),
            "daily_logit": ("day",),
            "polling_bias": (),
            **{f"{name}_effect": (f"{name}_level",) for name in prior.EFFECT_SD},
            "nonresponse_mean": (),
            "nonresponse_correlation": (),
        },
        coords={"state": states} | {f"{name}_level": own for name, (_, own) in factors.items()},
        unit_dim="poll",
        log_prior={"survey_log_prior": ("survey_level",)},
        observed={"democrat": democrat},
        constant={
            "two_party": two_party,
            "days_before": days_before,
            **{name: levels[codes] for name, (codes, levels) in factors.items()},
        },
        factors={name: f"{name}_level" for name in factors},
        by_unit=("days_before", "unadjusted", "democrat", "two_party", *factors),
        sizes={name: f"n_{name}s" for name in factors},
    )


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
    smallest = np.linalg.eigvalsh(matrix)[0]
    if smallest <= _ROUNDING * scale:
        raise InputError(
            f"'state_covariance' is not positive definite: its smallest eigenvalue is "
            f"{smallest:.2g}. Shrink the entries off the diagonal towards 0."
        )
    return matrix
