"""What the user is told beside the numbers, gathered from wherever it arises in one call.

No step has to hand on what an earlier one said, and so none can drop it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from bayes_ij.errors import warn


@dataclass
class Remarks:
    """Each text once, in the order in which they arose."""

    # Choices that were made on the user's behalf.
    notes: list[str] = field(default_factory=list)
    # Doubts, which whoever gathered them issues as IJWarnings.
    warnings: list[str] = field(default_factory=list)
    # Signs that the log-likelihood or a log prior is not the fitted one, for the flag mismatch.
    faults: list[str] = field(default_factory=list)


_GATHERED: ContextVar[Remarks | None] = ContextVar("remarks", default=None)


@contextmanager
def gathering() -> Iterator[Remarks]:
    """What is said inside the block, on this thread. An outer block hears none of it."""
    remarks = Remarks()
    token = _GATHERED.set(remarks)
    try:
        yield remarks
    finally:
        _GATHERED.reset(token)


def gathered() -> Remarks:
    return _GATHERED.get() or Remarks()


def note(text: str) -> None:
    _add(gathered().notes, text)


def doubt(text: str) -> None:
    """It is issued at once if nobody is gathering."""
    if _GATHERED.get() is None:
        warn(text)
    _add(gathered().warnings, text)


def fault(text: str) -> None:
    _add(gathered().faults, text)


def _add(texts: list[str], text: str) -> None:
    if text not in texts:
        texts.append(text)
