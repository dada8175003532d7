"""Periods on a calendar with gaps, and the weights that let neighbouring periods be correlated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats, Ints
from bayes_ij.errors import InputError, counted, listing

MIN_PERIODS = 4
# A calendar may be this many times as long as its periods are many, or else this long.
_MAX_SPARSENESS, _ALWAYS_ALLOWED = 20, 100_000
_ISO_DATE = r"\d{4}-\d\d(-\d\d([ T].*)?)?"
_QUARTER = r"\d{4}[- ]?[Qq][1-4]"


@dataclass(frozen=True)
class TimeWeights:
    """A linear map of centred scores: Bartlett's moving sums with `lags`, or else cosines."""

    # Each unit's place on the calendar, from 0.
    position: Ints
    lags: int | None = None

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
            scale = np.sqrt(2 * len(self.position) / np.trace(self._gram))
            return np.asarray(scale * self._cosine_sums(centred, self.n_cosines + 1)[..., 1:])
        width = self.lags + 1
        running = self._on_calendar(centred, before=width, after=self.lags).cumsum(axis=-1)
        return np.asarray((running[..., width:] - running[..., :-width]) * np.sqrt(factor / width))


def as_periods(values: pd.Series) -> pd.Series:
    """Numbers, dates or pandas periods. Text must be one of them in a form with one reading."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.cat.categories.dtype if values.notna().all() else object)
    if values.dtype.kind in "iufmM" or isinstance(values.dtype, pd.PeriodDtype):
        return values
    text = values.dropna().astype(str).str.strip().replace("", None).dropna()
    try:
        if text.str.fullmatch(_ISO_DATE).all():
            zoned = text.str.contains(r":\d\d(?:\.\d+)?\s?(?:Z|[+-]\d\d:?\d\d)$").any()
            return pd.to_datetime(text, format="ISO8601", utc=bool(zoned)).reindex(values.index)
        if text.str.fullmatch(_QUARTER).all():
            quarters = pd.PeriodIndex(text.str.replace(r"[- ]", "", regex=True), freq="Q")
            return pd.Series(quarters, text.index).reindex(values.index)
        return pd.to_numeric(text).reindex(values.index)
    except ValueError:
        raise InputError(
            f"time must hold numbers or dates, and these values have no one reading: "
            f"{listing(text.unique()[:3])}, ... Write dates as 2024-03-31, 2024-03 or 2024Q1, or "
            "number the periods."
        ) from None


def calendar(periods: pd.Index) -> tuple[Ints, str]:
    """The place of each of the distinct `periods`, and the step between places in words."""
    if len(periods) < MIN_PERIODS:
        raise InputError(
            f"time has only {counted(len(periods), 'period')}, and correlation over time needs at "
            f"least {MIN_PERIODS}. Give the periods as cluster= / --cluster."
        )
    numbers, unit = _as_numbers(periods)
    numbers = numbers - numbers.min()
    if numbers.dtype.kind == "f":
        # Months written as fractions of a year are even only up to their rounding.
        gaps = np.diff(np.sort(numbers))
        step = numbers.max() / np.round(gaps / gaps[gaps < 1.1 * gaps.min()].mean()).sum()
        even = np.abs(numbers / step - np.round(numbers / step)).max() < 0.1
    else:
        step, even = np.gcd.reduce(numbers), True
    if not even or numbers.max() / step > max(_MAX_SPARSENESS * len(periods), _ALWAYS_ALLOWED):
        raise InputError(
            f"The times ({listing(periods.sort_values()[:3])}, ...) do not lie on a calendar of "
            "even steps. Round them to a period such as the day or the month, or number them."
        )
    words = str(pd.Timedelta(int(step), "us")).removesuffix(" 00:00:00") if unit == "us" else None
    return np.round(numbers / step).astype(np.intp), words or f"{step:g} {unit}".strip()


def _as_numbers(periods: pd.Index) -> tuple[Floats, str]:
    if isinstance(periods, pd.PeriodIndex):
        return periods.asi8, f"({periods.freqstr})"
    if isinstance(periods, pd.DatetimeIndex):
        # By the local clock, so that summer time leaves days equal.
        local = periods.tz_localize(None)
        months = np.asarray(12 * local.year + local.month, dtype=np.int64)
        one_a_month = len(set(months)) == len(months)
        if one_a_month and (np.ptp(local.day) <= 4 or (local.day >= 25).all()):
            return months, "month(s)"
        periods = local if local.time.min() == local.time.max() else periods
    if periods.dtype.kind in "mM":
        return periods.as_unit("us").asi8, "us"
    numbers = np.asarray(periods, dtype=np.float64)
    if not np.isfinite(numbers).all():
        raise InputError("time holds infinite values. Give each observation's period.")
    if (numbers != np.round(numbers)).any():
        return numbers, ""
    whole = np.asarray(periods, dtype=np.int64)
    _refuse_date_codes(whole)
    return whole, ""


def _refuse_date_codes(numbers: Ints) -> None:
    """As plain numbers, 202312 and 202401 would be 89 periods apart."""
    for digits, form in ((6, "%Y%m"), (8, "%Y%m%d")):
        years = numbers // 10 ** (digits - 4)
        if years.min() >= 1600 and years.max() <= 2200 and np.ptp(numbers // 100):
            dates = pd.to_datetime(numbers.astype(str), format=form, errors="coerce")
            if dates.notna().all():
                raise InputError(
                    f"time holds numbers such as {numbers[0]}, which look like dates. Write them "
                    "as 2024-03 or 2024-03-31, so that their distances are right."
                )
