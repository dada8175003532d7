"""Averages over simulated data sets."""

from typing import Any

import numpy as np
import pandas as pd


def means_with_errors(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The mean of each other column within `keys`, and beside it `<column>_mcse`."""
    groups = rows.groupby(keys, sort=False)
    means, errors = groups.mean(), groups.sem().add_suffix("_mcse")
    order = [name for pair in zip(means, errors, strict=True) for name in pair]
    return means.join(errors)[order].reset_index()


def ratio_with_error(top: Any, top_error: Any, bottom: Any, bottom_error: Any) -> tuple[Any, Any]:
    """Of two estimates whose errors are independent."""
    ratio = top / bottom
    return ratio, np.hypot(top_error, ratio * bottom_error) / abs(bottom)
