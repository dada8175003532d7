"""Periods on a calendar with gaps, and the weights that let neighbouring periods be correlated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_ij.core.design import Floats, Ints
from bayes_ij.errors import InputError, counted, listing

MIN_PERIODS = 4
# A calendar may be this many times as long as its periods are many, or else this long.
_MAX_SPARSENESS, _ALWAYS_ALLOWED = 20, 100_000
# After the year: a quarter, a month or a week, a day, or a month and a day; and a year's last.
_CODES = {10: (4,), 100: (4, 12, 52, 53), 1000: (365, 366), 10_000: (1231,)}
_ISO_DATE = r"\d{4}-\d\d?(-\d\d?([ T].*)?)?"
_ZONE = r"(?<=:\d\d)(?P<fraction>\.\d+)?\s?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)$"
_QUARTER = r"\d{4}[- ]?[Qq][1-4]"
# As spreadsheets, R and Stata write them. Dates are read if exactly one of these fits them all.
_DATE_FORMS = (
    *("%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%d-%b-%Y", "%d %b %Y"),
    *("%Ym%m", "%b %Y", "%Y %b"),
)


@dataclass(frozen=True)
class TimeWeights:
    """A linear map of centred scores: Bartlett's moving sums with `lags`, or else cosines."""

    # Each unit's place on the calendar, from 0.
    position: Ints
    lags: int | None = None
    is_signed = False
    shortfall = 1.0

    @property
    def span(self) -> int:
        return int(self.position.max()) + 1

    @property
    def n_cosines(self) -> int:
        # The small term keeps a perfect cube from rounding down.
        return max(int(0.4 * len(self.position) ** (2 / 3) + 1e-9), 1)

    @property
    def df(self) -> float:
        """Satterthwaite's. With no gaps it is the number of cosines."""
        size = len(self.position)
        if self.lags is None:
            return round(float(np.trace(self._gram) ** 2 / (self._gram**2).sum()), 6)
        present, lags = self._on_calendar(np.ones(size)), np.arange(1, self.lags + 1)
        pairs = np.array([present[lag:] @ present[:-lag] for lag in lags])
        squares = size + 2 * (pairs * (1 - lags / (self.lags + 1)) ** 2).sum()
        return max(float(size**2 / squares) - 1, 1.0)

    @cached_property
    def _gram(self) -> Floats:
        """The products of the cosines, centred over the periods that are there."""
        j = np.arange(1, self.n_cosines + 1)
        sums = self._cosine_sums(np.ones(len(self.position)), 2 * self.n_cosines + 1)
        centring = 2 * np.outer(sums[j], sums[j]) / len(self.position)
        return np.asarray(sums[np.abs(j[:, None] - j)] + sums[j[:, None] + j] - centring)

    @property
    def cosine_scale(self) -> float:
        return float(np.sqrt(2 * len(self.position) / np.trace(self._gram)))

    def _on_calendar(self, values: Floats, before: int = 0, after: int = 0) -> Floats:
        placed = np.zeros((*values.shape[:-1], before + self.span + after))
        in_order = len(self.position) == self.span and (np.diff(self.position) == 1).all()
        where = slice(before, before + self.span) if in_order else before + self.position
        placed[..., where] = values
        return placed

    def _cosine_sums(self, values: Floats, count: int) -> Floats:
        from scipy.fft import dct

        return np.asarray(dct(self._on_calendar(values), overwrite_x=True)[..., :count] / 2)

    def __call__(self, centred: Floats, factor: float) -> Floats:
        """Map the last axis. `factor` is the small-sample one, which only Bartlett's sums need."""
        if self.lags is None:
            sums = self._cosine_sums(centred, self.n_cosines + 1)[..., 1:]
            return np.asarray(self.cosine_scale * sums)
        from scipy.ndimage import uniform_filter1d

        width = self.lags + 1
        placed = self._on_calendar(centred, before=width // 2 - (width + 1) % 2, after=width // 2)
        uniform_filter1d(placed, width, mode="constant", output=placed)
        placed *= np.sqrt(factor * width)
        return placed


@dataclass(frozen=True)
class WithinClusters:
    """The same weights over time, among the cells of each cluster alone."""

    position: Ints
    cluster: Ints
    lags: int | None
    is_signed = False
    shortfall = 1.0
    df = np.inf

    @cached_property
    def _map(self) -> Any:
        """Weights with lags, or else the sparse (cell, component) matrix of the cosines."""
        if self.lags is not None:
            # One cluster follows another on a calendar, out of each other's reach.
            order = np.lexsort((self.position, self.cluster))
            gaps = np.minimum(np.diff(self.position[order]), self.lags + 1)
            gaps[np.diff(self.cluster[order]) != 0] = self.lags + 1
            position = np.empty_like(self.position)
            position[order] = np.r_[0, gaps.cumsum()]
            return TimeWeights(position, self.lags)
        from scipy import sparse

        periods = TimeWeights(np.unique(self.position))
        waves = np.arange(1, periods.n_cosines + 1)
        values = np.cos(np.outer(self.position + 0.5, np.pi * waves / periods.span))
        columns = (self.cluster[:, None] * len(waves) + waves - 1).ravel()
        starts = np.arange(0, values.size + 1, len(waves))
        return sparse.csr_array((periods.cosine_scale * values.ravel(), columns, starts))

    def __call__(self, centred: Floats, factor: float) -> Floats:
        return np.asarray(centred @ self._map if self.lags is None else self._map(centred, factor))


def as_periods(values: pd.Series) -> pd.Series:
    """Numbers, dates or pandas periods. Text must be one of them in a form with one reading."""
    if isinstance(values.dtype, pd.ArrowDtype):
        values = pd.Series([None if pd.isna(each) else each for each in values], values.index)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.cat.categories.dtype if values.notna().all() else object)
    if values.dtype.kind == "f":
        # 0.1 + 0.2 and 0.3 are one period.
        return values.astype(np.float64).round(10) if values.abs().max() > 1e-3 else values
    if values.dtype.kind in "iumM" or isinstance(values.dtype, pd.PeriodDtype):
        return values
    text = values.dropna().astype(str).str.strip()
    if (text := text[text != ""]).empty:
        return values
    distinct = pd.Series(text.unique())
    try:
        read = _from_text(distinct)
    except ValueError:
        raise InputError(
            f"time must hold numbers or dates, and these values have no one reading: "
            f"{listing(distinct[:3])}, ... Write dates as 2024-03-31, 2024-03 or 2024Q1, or "
            "number the periods."
        ) from None
    return (
        read.take(pd.Index(distinct).get_indexer(text)).set_axis(text.index).reindex(values.index)
    )


def _from_text(text: pd.Series) -> pd.Series:
    if text.str.fullmatch(_ISO_DATE).all():
        clock = text.str.replace(_ZONE, r"\g<fraction>", regex=True)
        local, zoned = pd.to_datetime(clock, format="ISO8601"), clock != text
        if zoned.any() != zoned.all():
            raise ValueError("only some have a time zone")
        # Days stay equal across summer time by the local clock, and hours by the universal one.
        if not zoned.any() or local.dt.time.nunique() == 1:
            return local
        return pd.to_datetime(text.str.replace("UTC", "Z"), format="ISO8601", utc=True)
    if text.str.fullmatch(_QUARTER).all():
        return pd.Series(pd.PeriodIndex(text.str.replace(r"[- ]", "", regex=True), freq="Q"))
    if (numbers := pd.to_numeric(text, errors="coerce")).notna().all():
        if (numbers.duplicated() & (numbers % 1 != 0)).any():
            raise ValueError("2024.1 and 2024.10 would be one period")
        return as_periods(numbers)
    readings = (pd.to_datetime(text, format=form, errors="coerce") for form in _DATE_FORMS)
    (dates,) = (each for each in readings if each.notna().all())
    return dates


def calendar(periods: pd.Index) -> tuple[Ints, str]:
    """The place of each of the distinct `periods`, and the step between places in words."""
    if len(periods) < MIN_PERIODS:
        raise InputError(
            f"time has only {counted(len(periods), 'period')}, and correlation over time needs at "
            f"least {MIN_PERIODS}. Give the periods as cluster= / --cluster."
        )
    numbers, in_words = _as_numbers(periods)
    numbers = numbers - numbers.min()
    step = _decimal_step(numbers) if numbers.dtype.kind == "f" else np.gcd.reduce(numbers)
    if not step or numbers.max() / step > max(_MAX_SPARSENESS * len(periods), _ALWAYS_ALLOWED):
        raise InputError(
            f"The times ({listing(periods.sort_values()[:3])}, ...) do not lie on a calendar of "
            "even steps. Round them to a period such as the day or the month, or number them."
        )
    return np.round(numbers / step).astype(np.intp), in_words(step)


def _decimal_step(numbers: Floats) -> float:
    """Zero if there is none. Months as fractions of a year are even only up to their rounding."""
    gaps = np.diff(np.sort(numbers))
    step = numbers.max() / np.round(gaps / gaps[gaps < 1.2 * gaps.min()].mean()).sum()
    if np.abs(numbers / step - np.round(numbers / step)).max() < 0.1:
        return float(step)
    thousandths = np.round(1000 * numbers)
    if np.abs(1000 * numbers - thousandths).max() < 1e-6 and gaps.min() > 1e-4:
        return float(np.gcd.reduce(thousandths.astype(np.int64)) / 1000)
    return 0.0


def _as_numbers(periods: pd.Index) -> tuple[NDArray[Any], Callable[[Any], str]]:
    """The periods on a line, and how to say a distance on it."""
    if isinstance(periods, pd.PeriodIndex):
        return periods.asi8, lambda step: f"{step} ({periods.freqstr})"
    if isinstance(periods, pd.DatetimeIndex):
        # By the local clock, so that summer time leaves days equal.
        local = periods.tz_localize(None)
        months = np.asarray(12 * local.year + local.month, dtype=np.int64)
        if len(set(months)) == len(months) and np.ptp(local.day) < 7:
            return months, lambda step: counted(int(step), "month")
        if len((local - local.normalize()).unique()) == 1:
            return _as_days(local.to_numpy().astype("datetime64[D]"))
    if periods.dtype.kind in "mM":
        return periods.asi8, lambda step: str(pd.Timedelta(int(step), periods.unit))
    numbers = np.asarray(periods, dtype=np.float64)
    if not (np.abs(numbers) < 2**62).all():
        raise InputError("time holds infinite or huge values. Give each observation's period.")
    if (numbers == np.round(numbers)).all():
        numbers = np.asarray(periods, dtype=np.int64)
    if _are_date_codes(numbers):
        raise InputError(
            f"time holds numbers such as {numbers[0]}, which look like dates: as numbers, each new "
            "year would open a gap. Write them as 2024Q1, 2024-03 or 2024-03-31, or number the "
            "periods."
        )
    return numbers, "{:g}".format


def _as_days(dates: NDArray[np.datetime64]) -> tuple[NDArray[Any], Callable[[Any], str]]:
    """Where weekends never occur, and weeks are mostly full, Monday follows Friday."""
    if np.is_busday(dates).all():
        working = np.busday_count(dates.min(), dates)
        if np.gcd.reduce(working) == 1 and 2 * len(dates) > working.max():
            return working, lambda step: "1 business day"
    return dates.astype(np.int64), lambda step: counted(int(step), "day")


def _are_date_codes(numbers: NDArray[Any]) -> bool:
    """Such as 202312, 2312, 2023.12 or 2023365, which all come just before a new year."""
    is_decimal = numbers.dtype.kind == "f"
    for size, lasts in _CODES.items():
        scaled = np.round(numbers * size) if is_decimal else numbers
        if is_decimal and not np.allclose(scaled, numbers * size, rtol=0, atol=1e-6):
            continue
        years, rest = np.divmod(scaled, size)
        is_code = (rest >= 1) & (rest <= lasts[-1])
        if size == 10_000:
            is_code &= (rest > 100) & (rest % 100 >= 1) & (rest % 100 <= 31)
        if not is_code.all() or not np.ptp(scaled // (100 if size == 10_000 else size)):
            continue
        # Without a year of four digits, or with decimals, some year must be seen to its end.
        has_century = ((years >= 1600) & (years <= 2200)).all()
        is_whole = np.ptp(rest) > 0 and (
            rest.max() in lasts or (size == 10_000 and years.min() > 0)
        )
        if (has_century and not is_decimal) or (is_whole and (has_century or years.max() < 100)):
            return size > 10 or bool(has_century)
    return False
