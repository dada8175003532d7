import numpy as np
import pandas as pd
import pytest

import bayes_ij as bij
from bayes_ij.core.periods import TimeWeights
from bayes_ij.core.plan import Plan
from bayes_ij.core.terms import make_variance
from bayes_ij.remarks import gathering

# Shuffled, with gaps, and with one period twice.
PLACES = np.random.default_rng(0).permutation([*np.delete(np.arange(40), [5, 6, 7, 21]), 12])


def dates(freq, start="2023-03-13", **options):
    return pd.date_range(start, periods=40, freq=freq, **options)


SPELLINGS = {
    "integers": np.arange(40) - 7,
    "every fifth year": 1800 + 5 * np.arange(40),
    "whole floats": np.arange(40.0),
    "tenths": np.arange(40) * 0.1,
    "months as fractions": (1990 + np.arange(40) / 12).round(2),
    "single precision": (1990 + np.arange(40) / 12).astype(np.float32),
    "nullable": pd.array(range(40), dtype="Int64"),
    "numbers as text": np.arange(40).astype(str),
    "categories": pd.Categorical(np.arange(40).astype(str)),
    "days": dates("D"),
    "date objects": dates("D").date,
    "business days": dates("B"),
    "business days as text": dates("B").astype(str),
    "weeks": dates("W-FRI"),
    "month starts": dates("MS"),
    "month ends": dates("ME"),
    "last business days": dates("BME"),
    "third Fridays": dates("WOM-3FRI"),
    "quarter ends": dates("QE"),
    "years": dates("YS"),
    "nanoseconds": dates("ns"),
    "durations": pd.to_timedelta(np.arange(40) * 15, "min"),
    "monthly periods": dates("MS").to_period("M"),
    "quarterly periods": dates("QE").to_period("Q"),
    "days across summer time": dates("D", tz="Europe/Berlin"),
    "the same as text": dates("D", tz="Europe/Berlin").astype(str),
    "hours across winter time": dates("h", "2023-10-28 12:00", tz="Europe/Berlin"),
    "those as text": dates("h", "2023-10-28 12:00", tz="Europe/Berlin").astype(str),
    "R's hours": dates("h").strftime("%Y-%m-%d %H:%M:%S UTC"),
    "2023-03": dates("MS").strftime("%Y-%m"),
    "2023m03": dates("MS").strftime("%Ym%m"),
    "Mar 2023": dates("MS").strftime("%b %Y"),
    "2023 q1": dates("QE").to_period("Q").strftime("%Y q%q"),
    "13/03/2023": dates("D").strftime("%d/%m/%Y"),
    "03/13/2023": dates("D").strftime("%m/%d/%Y"),
    "13.03.2023": dates("D").strftime("%d.%m.%Y"),
    "13mar2023": dates("D").strftime("%d%b%Y").str.lower(),
}


def places(time):
    variance = make_variance(len(time), Plan(time=time))
    unit_of = variance.design.unit_of
    return variance.time.position[slice(None) if unit_of is None else unit_of]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_calendar(spelling):
    time, once = SPELLINGS[spelling], pd.unique(PLACES)
    np.testing.assert_array_equal(places(pd.Series(time[PLACES], index=PLACES)), PLACES)
    np.testing.assert_array_equal(places(list(time[once])), once)


def test_rounding_error_makes_no_new_period_and_no_neighbours_are_needed():
    assert places([0.1 + 0.2, 0.3, 0.4, 0.5, 0.7]).tolist() == [0, 0, 1, 2, 4]
    assert places([0.0, 0.2, 0.5, 0.7, 1.0]).tolist() == [0, 2, 5, 7, 10]


def test_gaps_are_told_in_the_calendars_own_steps():
    surveys = pd.to_datetime(["2019-06-02", "2020-06-21", "2021-07-05", "2022-06-11"])
    with gathering() as remarks:
        make_variance(len(PLACES), Plan(time=dates("B")[PLACES]))
        make_variance(4, Plan(time=surveys, lags=1))
    assert "time has steps of 1 business day, and 4 of its 40 periods are gaps." in remarks.notes
    assert "lags counts those steps" in remarks.warnings[0]


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ([1, 2, 3, 3], "only 3 periods"),
        ([1, 2, 3, 4, None], "missing for 1 observation"),
        (["2020-01", "2020-02", " ", "2020-04", "2020-05"], "missing for 1 observation"),
        ([None] * 4, "missing for 4 observations"),
        ([1, 2, 3, np.inf], "infinite"),
        (["spring", "summer", "autumn", "winter"], "no one reading"),
        (["01/02/2020", "01/03/2020", "01/04/2020", "01/05/2020"], "no one reading"),
        (["2020-02-28", "2020-02-29", "2020-02-30", "2020-03-01"], "no one reading"),
        (["2020.1", "2020.2", "2020.9", "2020.10", "2020.11"], "no one reading"),
        (["2020-01-01 01:00Z", *(f"2020-01-01 0{h}:00" for h in "234")], "no one reading"),
        ([202311, 202312, 202401, 202402], "look like dates"),
        ([202351, 202352, 202401, 202402], "look like dates"),
        ([20233, 20234, 20241, 20242], "look like dates"),
        ([20240130, 20240131, 20240201, 20240202], "look like dates"),
        (np.sqrt([1, 2, 3, 5, 7]), "even steps"),
        ([0, 1, 2, 10**9], "even steps"),
    ],
)
def test_times_without_one_calendar_are_refused(time, message):
    with pytest.raises(bij.InputError, match=message):
        make_variance(len(time), Plan(time=time))


@pytest.mark.parametrize("position", [np.arange(125), pd.unique(PLACES)])
def test_cosines_are_unbiased_for_independent_periods_and_have_satterthwaites_df(position):
    weights, size = TimeWeights(position), len(position)
    mapped = weights(np.eye(size) - 1 / size, 1.0)
    sizes = np.linalg.eigvalsh(mapped.T @ mapped)
    assert sizes.sum() == pytest.approx(size)
    assert weights.df == pytest.approx(sizes.sum() ** 2 / (sizes @ sizes))
    assert len(sizes) == (10 if size == 125 else 4)


MONTHS = np.arange(30)


@pytest.mark.parametrize(
    "time",
    [
        2024 + MONTHS // 12 + (MONTHS % 12 + 1) / 100,
        2024 + MONTHS // 4 + (MONTHS % 4 + 1) / 10,
        (24 + MONTHS // 12) * 100 + MONTHS % 12 + 1,
        pd.date_range("2024-12-15", periods=30).strftime("%Y%j").astype(int),
        pd.date_range("2024-01-15", periods=30).strftime("%y%m%d").astype(int),
    ],
    ids=["2024.01", "2024.1", "2401", "2024350", "240115"],
)
def test_dates_that_are_written_as_numbers_are_named(time):
    with pytest.raises(bij.InputError, match="look like dates"):
        make_variance(30, Plan(time=time))


@pytest.mark.parametrize(
    "time",
    [2024 + MONTHS / 12, 2024 + MONTHS / 4, 2024 + MONTHS / 10, 1 + 100 * MONTHS, 1990 + MONTHS],
)
def test_evenly_spaced_numbers_are_never_taken_for_dates(time):
    assert make_variance(30, Plan(time=time)).time.span == 30


@pytest.mark.parametrize("kind", ["date32", "timestamp[s]"])
def test_a_pyarrow_column_of_dates(kind):
    months = pd.Series(pd.date_range("2024-01-01", periods=30, freq="MS"))
    assert make_variance(30, Plan(time=months.astype(f"{kind}[pyarrow]"))).time.span == 30
