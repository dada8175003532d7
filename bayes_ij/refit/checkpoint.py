"""A file of finished tasks that survives a killed process.

Results are stored as JSON, exact to the last bit, so that it needs no pickle.

The first line is JSON that names the format and the run. Each later line is one task: a CRC-32,
a space and JSON. Lines are only ever appended, so a kill can tear the last one at worst. A line
that fails its CRC is passed over, and its task is run again.
"""

import base64
import dataclasses
import hashlib
import json
import os
import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.errors import InputError
from bayes_ij.support.files import PathLike, check_output, write_text

_FORMAT = "bayes-ij checkpoint"
_VERSION = 1
_MAX_HEADER_BYTES = 1 << 16
_NUMERIC_KINDS = "biuf"


class Checkpoint:
    """Opens or starts the file at `path`. `run` is whatever must not change between sittings."""

    def __init__(self, path: PathLike, run: Mapping[str, int | str | None]) -> None:
        self.path = check_output(path)
        self.records: dict[str, Any] = {}
        if self.path.exists() and self.path.stat().st_size:
            self._read(run)
        else:
            header = {"format": _FORMAT, "version": _VERSION, "run": dict(run)}
            write_text(self.path, json.dumps(header))

    def add(self, key: str, record: Any) -> None:
        text = json.dumps([key, record], separators=(",", ":")).encode()
        try:
            with self.path.open("ab") as file:
                # The line break comes first, so that it also closes a line that a kill tore.
                file.write(b"\n%08x %b" % (zlib.crc32(text), text))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise InputError(
                f"Cannot write the checkpoint {self.path}: {error.strerror or error}. Check its "
                "permissions and the free space, and run again to resume."
            ) from error
        self.records[key] = record

    def refusal(self, reason: str) -> InputError:
        return InputError(
            f"The checkpoint {self.path} belongs to a different run: {reason}. Resuming would mix "
            "the two. Choose another file, or delete this one to start again."
        )

    def _read(self, run: Mapping[str, int | str | None]) -> None:
        try:
            with self.path.open("rb") as file:
                self._check_header(file.readline(_MAX_HEADER_BYTES), run)
                for line in file:
                    crc, _, text = line.rstrip(b"\r\n").partition(b" ")
                    if text and crc == b"%08x" % zlib.crc32(text):
                        key, record = json.loads(text)
                        self.records[key] = record
        except OSError as error:
            raise InputError(
                f"Cannot read the checkpoint {self.path}: {error.strerror or error}."
            ) from error

    def _check_header(self, line: bytes, run: Mapping[str, int | str | None]) -> None:
        try:
            header = json.loads(line)
        except (ValueError, RecursionError):
            header = None
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            raise InputError(
                f"{self.path} exists and is not a bayes-ij checkpoint, so it was left as it is. "
                "Choose another name for the checkpoint."
            )
        version, stored = header.get("version"), header.get("run")
        if version != _VERSION or not isinstance(stored, dict):
            raise InputError(
                f"The checkpoint {self.path} has format version {version}, and this bayes-ij reads "
                f"version {_VERSION}. Finish it with the bayes-ij that began it, or delete it."
            )
        changes = [
            f"its {name} is {stored.get(name)!r}, not {run.get(name)!r}"
            for name in {**run, **stored}
            if stored.get(name) != run.get(name)
        ]
        if changes:
            raise self.refusal("; ".join(changes))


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
