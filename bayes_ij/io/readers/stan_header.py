"""What the comments at the top of a Stan CSV file say about the run."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bayes_ij.errors import InputError
from bayes_ij.io.readers.wide_text import Line, lines_of
from bayes_ij.io.stored_fit import reading
from bayes_ij.io.tables.text_rows import open_bytes

KIND = "a Stan CSV file"
_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(.*?)(?:\s*\(Default\))?[\s,]*")
_DEFAULT_DIGITS = 6


@dataclass(frozen=True)
class Header:
    path: Path
    settings: dict[str, str]
    names: list[str]
    # The number of the line that holds the names.
    line: int

    def number(self, *keys: str) -> int | None:
        values = (self.settings.get(key, "") for key in keys)
        return next((int(v) for v in values if v.isdecimal() and len(v) < 19), None)

    def _thinned(self, iterations: int) -> int:
        return -(-iterations // (self.number("thin") or 1))

    @property
    def n_warmup(self) -> int:
        """The rows of warm-up in the file."""
        saved = self.settings.get("save_warmup", "").lower() in ("1", "true")
        if not saved or self.settings.get("algorithm") == "fixed_param":
            return 0
        return self._thinned(self.number("num_warmup", "warmup") or 0)

    @property
    def n_draws(self) -> int | None:
        """The draws after warm-up that a finished run has."""
        samples = self.number("num_samples")
        return None if samples is None else self._thinned(samples)

    @property
    def digits(self) -> int | None:
        return (self.number("sig_figs") or _DEFAULT_DIGITS) if self.settings else None

    @property
    def is_diagnostic(self) -> bool:
        """A diagnostic_file has the same comments, but holds positions, momenta and gradients."""
        names = [name for name in self.names if not name.endswith("__")]
        first = names[: len(names) // 3]
        return bool(names) and names == [p + name for p in ("", "p_", "g_") for name in first]


def is_stan_csv(path: Path) -> bool:
    """Whether a file starts with Stan's comments or, if they were removed, with its columns."""
    with reading(path, KIND), open_bytes(path) as file:
        start = file.read(4096).removeprefix(b"\xef\xbb\xbf").lstrip()
    if start.startswith(b"#"):
        return (
            re.search(rb"(?m)^#\s*(stan_version_major|method|num_samples)\s*=", start) is not None
        )
    return start.startswith(b"lp__,accept_stat__,") and not re.search(rb"[,\"]\.?chain", start)


def read_header(path: Path) -> Header:
    with reading(path, KIND), open_bytes(path) as file:
        header = _parse(path, lines_of(path, file))
    method = header.settings.get("method", "sample")
    if method == "generate_quantities":
        raise InputError(
            f"{path} holds generated quantities without the draws that they belong to. Compute "
            "log_lik in the sampling run, or in Python give both: "
            'bayes_ij.ij(fit, log_lik=generated.stan_variable("log_lik")).'
        )
    if method not in ("sample", "sampling"):
        raise InputError(
            f"{path} is from Stan's method {method!r}, and the standard errors need draws from the "
            "exact posterior. Fit the model with the method sample."
        )
    return header


def _parse(path: Path, lines: Iterator[Line]) -> Header:
    settings: dict[str, str] = {}
    for line in lines:
        text = line.text.decode("utf-8-sig", "replace").strip()
        if text.startswith("#"):
            if match := _SETTING.fullmatch(text[:2000]):
                # Of the two settings named `file`, the first is the data's.
                settings.setdefault(match[1], match[2])
        elif text and line.text.endswith(b"\n"):
            names = [name.strip() for name in next(csv.reader([text]))]
            return Header(path, settings, names, line.number)
    raise InputError(f"{path} is truncated: it ends before its first draw. Run the sampler again.")
