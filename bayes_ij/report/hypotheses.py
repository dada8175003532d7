"""The joint tests that a command was asked for, as records and as sentences."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_ij.errors import IJWarning, warn
from bayes_ij.posterior.presentation import ERROR_NAMES, shown_method
from bayes_ij.posterior.result import IJResult, analysis_of

_SMALLEST_P = 1e-4


@dataclass(frozen=True)
class Tested:
    # Each as an equation, such as "a - b = 0".
    restrictions: tuple[str, ...]
    method: str
    found: pd.Series
    doubts: tuple[str, ...]

    def record(self) -> dict[str, Any]:
        numbers = {**self.found.to_dict(), "df_num": int(self.found.df_num)}
        return {"name": self.found.name, "method": self.method, **numbers}

    def sentence(self) -> str:
        found, (*others, last) = self.found, self.restrictions
        subject = f"{', '.join(others)} and {last}" if others else last
        p = f"= {found.p_value:.2g}" if found.p_value >= _SMALLEST_P else f"< {_SMALLEST_P:g}"
        size = int(found.df_num)
        statistic = (
            f"{found.statistic:,.0f}" if found.statistic >= 100 else f"{found.statistic:.3g}"
        )
        statistic += " per restriction" * (size > 1)
        text = (
            f"{'Joint test' if size > 1 else 'Test'} of {subject}, by {ERROR_NAMES[self.method]}: "
            f"p {p} (Wald statistic {statistic}, on {size} and {found.df_den:.1f} degrees of "
            "freedom)."
        )
        return " ".join([text, *self.doubts])


def tested(
    result: IJResult, restrictions: Sequence[str], method: str | None, for_programs: bool = False
) -> Tested:
    """By the error that the table shows. Its doubts are kept, for outputs that are files."""
    analysis = analysis_of(result)
    # Programs were promised the numbers of the robust test.
    if for_programs and analysis.has_robust:
        method = method or "robust"
    method = shown_method(analysis, method)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", IJWarning)
        found = result.test(restrictions, 0, method)
    doubts = tuple(str(each.message) for each in caught if each.category is IJWarning)
    for doubt in doubts:
        warn(doubt)

    def equation(text: str) -> str:
        if "=" not in text.rpartition("]")[2]:
            return f"{text} = 0"
        return f"({text}) = 0" if text in analysis.draws.names else text

    return Tested(tuple(map(equation, restrictions)), method, found, doubts)
