"""The Economist's files for 2016, turned into the election template's data."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.errors import IJWarning, InputError, listing
from bayes_ij.io.tables.reader import read_table
from bayes_ij.models.columns import Columns, as_floats, refuse_rows

POLLS = "all_polls.csv"
_ELECTORATE = "2012.csv"
_PRIORS = "state_priors_08_12_16.csv"
_RESULTS = "potus_results_76_16.csv"
_DEMOGRAPHY = {
    "acs_2013_variables.csv": (
        "white_pct",
        "black_pct",
        "hisp_other_pct",
        "college_pct",
        "wwc_pct",
        "median_age",
    ),
    "urbanicity_index.csv": ("average_log_pop_within_5_miles",),
    "white_evangel_pct.csv": ("pct_white_evangel",),
}
FILES = (POLLS, _ELECTORATE, _PRIORS, _RESULTS, *_DEMOGRAPHY)

ELECTION_DAY = pd.Timestamp("2016-11-08")
_FIRST_DAY = pd.Timestamp("2016-03-01")
_POPULATIONS = ("Likely Voters", "Registered Voters", "Adults")
_SAME_POLLSTER = {"Fox News": "FOX", "WashPost": "Washington Post", "ABC News": "ABC"}
_ADJUST_FOR_PARTY = ("ABC", "Washington Post", "Ipsos", "Pew", "YouGov", "NBC")


def read_folder(folder: Path) -> dict[str, Any]:
    missing = [name for name in FILES if not (folder / name).is_file()]
    if missing:
        raise InputError(
            f"The folder {folder} lacks {listing(missing)}. The election template reads these "
            "files of the folder data/ in the repository TheEconomist/us-potus-model."
        )
    with _opened(folder / POLLS) as table:
        polls = national_polls(table)
    with _opened(folder / _ELECTORATE) as table:
        states = Columns(table).levels("state")[1]
        voters, growth = _by_state(table, states, "total_count", "adult_pop_growth_2011_15")
    with _opened(folder / _PRIORS) as table:
        dates = _dates(table, "date")
        latest = dates == dates[dates <= ELECTION_DAY].max()
        (prior_share,) = _by_state(table, states, "pred", among=latest)
    with _opened(folder / _RESULTS) as table:
        features = _by_state(table, states, "dem", among=Columns(table).numbers("year") == 2016)
    for name, columns in _DEMOGRAPHY.items():
        with _opened(folder / name) as table:
            features += _by_state(table, states, *columns)
    electorate = voters * (1 + growth)
    return {name: column.to_numpy() for name, column in polls.items()} | {
        "state": states.to_numpy(),
        "prior_share": prior_share,
        "state_weight": electorate / electorate.sum(),
        "state_covariance": _state_covariance(np.column_stack(features)),
    }


def national_polls(table: pd.DataFrame) -> pd.DataFrame:
    """One national poll for each pollster and day, from March on."""
    size = _numbers(table, "number.of.observations", needed=False)
    kept = (_text(table, "state") == "--") & (size > 1)
    kept &= _text(table, "population").isin(_POPULATIONS)
    start, end = _dates(table, "start.date", kept), _dates(table, "end.date", kept)
    refuse_rows("end.date", kept & (end < start), end, "is before the start", "Correct the dates.")
    day = end - pd.to_timedelta((1 + (end - start).dt.days) // 2, "D")
    kept &= (end <= ELECTION_DAY) & (day >= _FIRST_DAY)

    clinton, trump = _numbers(table, "clinton", kept), _numbers(table, "trump", kept)
    for name, percent in {"clinton": clinton, "trump": trump}.items():
        wrong = kept & ((percent < 0) | (percent > 100))
        refuse_rows(name, wrong, percent, "is not a percentage", "Give numbers from 0 to 100.")
    named = _text(table, "pollster")
    pollster = named.str.extract("([A-Za-z0-9 ]+)")[0].str.strip().replace(_SAME_POLLSTER)
    refuse_rows("pollster", kept & pollster.isna(), named, "is not a name", "Name the pollster.")
    method = _text(table, "mode").str.lower()
    live = method.str.contains("live phone")
    democrat = np.round(size * clinton / 100)
    polls = pd.DataFrame(
        {
            "days_before": (ELECTION_DAY - day).dt.days,
            "pollster": pollster,
            "mode": np.select([method == "internet", live], ["online", "live phone"], "other"),
            "population": _text(table, "population"),
            "unadjusted": ~pollster.isin(_ADJUST_FOR_PARTY),
            "democrat": democrat,
            "two_party": democrat + np.round(size * trump / 100),
            "day": day,
            "decided": clinton + trump,
        }
    )[kept]
    # Of a poll's several versions, this keeps likely voters and the question with most choices.
    polls = polls.sort_values(["day", "population", "decided"]).drop_duplicates(["day", "pollster"])
    whole = dict.fromkeys(["days_before", "unadjusted", "democrat", "two_party"], int)
    return polls.drop(columns=["day", "decided"]).astype(whole).reset_index(drop=True)


def _state_covariance(features: Floats) -> Floats:
    """States with like (state, feature) rows move together, and no two are independent."""
    span = np.ptp(features, axis=0)
    scaled = (features - features.min(axis=0)) / np.where(span > 0, span, 1)
    likeness = 0.75 * np.maximum(np.corrcoef(scaled), 0) + 0.25
    # Raising the negative correlations leaves negative eigenvalues, which The Economist clips.
    values, vectors = np.linalg.eigh(likeness)
    clipped = (vectors * np.maximum(values, 0)) @ vectors.T
    return 0.9 * clipped + 0.1 * np.diag(np.diag(clipped))


@contextmanager
def _opened(path: Path) -> Iterator[pd.DataFrame]:
    """A file's table. Errors that arise while it is used name the file."""
    with warnings.catch_warnings():
        # The reader asks whether the state NA is a code. It is Puerto Rico, which goes unused.
        warnings.simplefilter("ignore", IJWarning)
        table = read_table(path).reset_index(drop=True)
    try:
        yield table
    except InputError as error:
        raise InputError(f"In {path}: {error}") from error


def _text(table: pd.DataFrame, name: str) -> pd.Series:
    """A column in which a missing value is empty text."""
    if name not in table:
        Columns(table).series(name)
    return table[name].astype(object).where(table[name].notna(), "").astype(str).str.strip()


def _numbers(table: pd.DataFrame, name: str, needed: Any) -> Floats:
    """Only the rows that are not needed may be without a value."""
    text = _text(table, name)
    values = as_floats(text)
    wrong = ~np.isfinite(values) & (needed | ~text.isin(["", "NA"]))
    refuse_rows(name, wrong, text, "is not a finite number", "Correct those rows.")
    return values


def _dates(table: pd.DataFrame, name: str, needed: Any = True) -> pd.Series:
    text = _text(table, name)
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce")
    refuse_rows(name, needed & dates.isna(), text, "is not a date", "Write it as 2016-11-08.")
    return dates


def _by_state(
    table: pd.DataFrame, states: pd.Index, *names: str, among: Any = True
) -> list[Floats]:
    """Columns in the order of `states`, from the one row for each `among` the chosen rows."""
    state = _text(table, "state")
    used = among & state.isin(states)
    repeated = used & state.where(used).duplicated()
    refuse_rows("state", repeated, state, "repeats a state", "Keep one row for each state.")
    absent = states.difference(state[used]).tolist()
    if absent:
        raise InputError(f"The column 'state' lacks {listing(absent)}. Add a row for each.")
    rows = np.flatnonzero(used)[pd.Index(state[used]).get_indexer(states)]
    return [_numbers(table, name, used)[rows] for name in names]
