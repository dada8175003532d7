"""Outputs as plain JSON, and the rule for how they may differ from the release's.

An output may gain keys, columns and flags. All else stays: rows, labels, numbers, and the order of
the columns that it had.
"""

import json
import math
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

STORED = Path(__file__).with_name("stored")
# Room for sums taken in another order, and far below any change of formula.
RELATIVE, ABSOLUTE = 1e-8, 1e-13
RELEASED_FLAGS = {
    "conditional",
    "dominant_unit",
    "few_units",
    "mc_bias",
    "mc_noise",
    "pareto_k",
    "unconverged",
}
SECOND_RELEASE_FLAGS = RELEASED_FLAGS | {"dependent", "high_leverage", "mismatch", "multilevel"}


@cache
def released(topic):
    return json.loads((STORED / f"{topic}.json").read_text("utf-8"))


def plain(value):
    match value:
        case pd.DataFrame():
            columns = {name: plain(column.tolist()) for name, column in value.items()}
            return {"index": plain(value.index), "columns": columns}
        case pd.Series():
            return {"name": value.name, "index": plain(value.index), "values": plain(list(value))}
        case pd.Index():
            return {"names": list(value.names), "labels": plain(value.tolist())}
        case xr.DataArray():
            labels = {dim: plain(index) for dim, index in value.indexes.items()}
            return {"dims": list(value.dims), "labels": labels, "values": plain(value.values)}
        case np.ndarray() | np.generic():
            return plain(value.tolist())
        case dict():
            return {key: plain(item) for key, item in value.items()}
        case list() | tuple():
            return [plain(item) for item in value]
        case float():
            return float(f"{value:.11g}") if math.isfinite(value) else f"<{value}>"
        case None | int() | str():
            return value
        case pd.Timestamp():
            return f"<time {value.isoformat()}>"
    raise TypeError(f"No record for a {type(value).__name__}.")


def differences(old, new, where="", known=RELEASED_FLAGS):
    """Each way in which `new` breaks a program that relied on `old`."""
    if isinstance(old, dict) and isinstance(new, dict):
        kept = [key for key in new if key in old]
        in_table = where.endswith("/columns")
        if in_table and kept != [key for key in old if key in new]:
            yield f"{where}: the order was {list(old)}, and is {kept}"
        for key, value in old.items():
            if key not in new:
                yield f"{where}/{key} is gone"
            else:
                now = new[key]
                if key == "flags":
                    now = _without_new_flags(now, value, in_table, known)
                yield from differences(value, now, f"{where}/{key}", known)
    elif isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            yield f"{where} was {old!r:.200} ({len(old)}), and is {new!r:.200} ({len(new)})"
        else:
            for position, pair in enumerate(zip(old, new, strict=True)):
                yield from differences(*pair, f"{where}[{position}]", known)
    elif type(old) is not type(new) or not _equal(old, new):
        yield f"{where} was {old!r:.200}, and is {new!r:.200}"


def _equal(old, new):
    if isinstance(old, float):
        return math.isclose(old, new, rel_tol=RELATIVE, abs_tol=ABSOLUTE)
    return old == new


def _without_new_flags(flags, old, in_table, known):
    """JSON lists one row's flags. A table's column has every row's, joined by commas."""
    if in_table:
        rows = zip(flags, [*old, *[""] * len(flags)], strict=False)
        return [
            ",".join(_without_new_flags(now.split(","), was, False, known)) for now, was in rows
        ]
    # few_units also rises for few effective degrees of freedom, which 73ace99 did not know.
    if known == RELEASED_FLAGS and "few_units" not in old:
        known = known - {"few_units"}
    return [flag for flag in flags if flag in known]


def assert_kept(old, new, known=RELEASED_FLAGS):
    """`known` are the flags that the release had. Others may come and go."""
    found = list(differences(old, plain(new), known=known))
    assert not found, "\n".join([f"{len(found)} differences from the release:", *found[:15]])
