"""Results of tasks as JSON, exact to the last bit, so that a checkpoint needs no pickle."""

import base64
import dataclasses
import hashlib
import json
from collections.abc import Mapping
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

_NUMERIC_KINDS = "biuf"


def encode(value: Any) -> Any:
    """Numbers, text, None, arrays, Series and DataFrames, in any lists, tuples and dicts."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": encode(list(value))}
    if isinstance(value, Mapping):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in _NUMERIC_KINDS:
            return {"objects": [encode(value.ravel().tolist()), list(value.shape)]}
        data = base64.b64encode(value.tobytes()).decode()
        return {"array": [data, value.dtype.str, list(value.shape)]}
    if isinstance(value, pd.RangeIndex):
        return {"range": [value.start, value.stop, value.step, encode(value.name)]}
    if isinstance(value, pd.Index):
        return {"index": encode([value.tolist(), list(value.names)])}
    if isinstance(value, pd.Series):
        return {"series": encode([value.to_numpy(), value.index, value.name])}
    if isinstance(value, pd.DataFrame):
        columns = [column.to_numpy() for _, column in value.items()]
        return {"frame": encode([columns, value.index, value.columns])}
    raise TypeError(f"A {type(value).__name__} cannot be stored in a checkpoint.")


def decode(stored: Any) -> Any:
    """The inverse of `encode`. Anything else raises ValueError or TypeError."""
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    ((kind, parts),) = stored.items()
    match kind, decode(parts):
        case "tuple", items:
            return tuple(items)
        case "dict", pairs:
            return dict(pairs)
        case "objects", [items, shape]:
            return np.fromiter(items, dtype=object).reshape(shape)
        case "array", [data, dtype, shape] if np.dtype(dtype).kind in _NUMERIC_KINDS:
            return np.frombuffer(base64.b64decode(data), dtype).reshape(shape).copy()
        case "range", [start, stop, step, name]:
            return pd.RangeIndex(start, stop, step, name=name)
        case "index", [labels, [name]]:
            return pd.Index(labels, name=name, tupleize_cols=False)
        case "index", [labels, names]:
            return pd.MultiIndex.from_tuples(labels, names=names)
        case "series", [values, index, name]:
            return pd.Series(values, index=index, name=name)
        case "frame", [values, index, columns]:
            return pd.DataFrame(dict(enumerate(values)), index=index).set_axis(columns, axis=1)
    raise ValueError(f"Unknown stored value: {kind!r}.")


def digest(value: Any) -> str:
    """A short hash of a task's inputs. Functions and opaque objects count by their name."""
    return hashlib.sha256(json.dumps(_described(value)).encode()).hexdigest()[:16]


def _described(value: Any) -> Any:
    if isinstance(getattr(value, "fingerprint", None), str):
        return value.fingerprint
    if isinstance(value, partial):
        return _described([value.func, value.args, value.keywords])
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _described([getattr(value, field.name) for field in dataclasses.fields(value)])
    if isinstance(value, Mapping):
        return _described(list(value.items()))
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    if isinstance(value, PurePath):
        return value.name
    if isinstance(value, range):
        return repr(value)
    try:
        return encode(value)
    except TypeError:
        return getattr(value, "__qualname__", type(value).__qualname__)
