"""Results go to standard output or a file; everything else goes to standard error."""

import sys
from pathlib import Path
from textwrap import TextWrapper
from typing import TextIO

from bayes_ij.support.files import write_text
from bayes_ij.support.text import printable

_FOLDING = TextWrapper(100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)


def _write(stream: TextIO, text: str) -> None:
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
    stream.flush()


def tell(kind: str, *messages: str) -> None:
    """Print notes, warnings or errors. Lines fold on a terminal only, so logs can be searched."""
    for message in messages:
        lines = [printable(line) for line in f"{kind}: {message}".split("\n")]
        if sys.stderr.isatty():
            lines = [_FOLDING.fill(line) for line in lines]
        _write(sys.stderr, "\n  ".join(lines) + "\n")


def emit(text: str, output: Path | None = None) -> None:
    """Print a result, or write it atomically to `output`."""
    text = text.rstrip("\n") + "\n"
    if output is None:
        _write(sys.stdout, text)
    else:
        write_text(output, text)
