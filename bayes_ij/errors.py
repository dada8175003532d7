"""The package's one error and one warning, and the phrases that their messages share."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from pathlib import Path
from types import FrameType

MAX_LISTED = 10
_PACKAGE = str(Path(__file__).parent)


class InputError(ValueError):
    """Input that cannot give a trustworthy answer. The message names the cause and the fix."""


class UnknownNameError(InputError):
    """Private. A name that is not among the known ones."""


class IJWarning(UserWarning):
    """A doubt about a result that was still computed."""


def warn(message: str) -> None:
    """Issue an IJWarning that points at the caller's line, however deep it arises."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, IJWarning, stacklevel=level)


def listing(items: Collection[object]) -> str:
    """At most ten of the items, and a count of the rest."""
    shown = ", ".join(str(item) for item in islice(items, MAX_LISTED))
    hidden = len(items) - MAX_LISTED
    return f"{shown} and {hidden:,} more" if hidden > 0 else shown


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """'1 unit', '2,000 units'."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def unknown_name(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest suggested."""
    names = [str(item) for item in known]
    by_folded = {item.casefold(): item for item in names}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    hint = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    choices = f" Available: {listing(names)}." if names else ""
    return UnknownNameError(f"There is no {kind} named {str(name)!r}.{hint}{choices}")
