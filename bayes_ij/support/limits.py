"""Sizes past which input is refused before anything is allocated. All are far above real use."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayes_ij.errors import InputError

MAX_QUANTITIES = 50_000
MAX_DRAWS = 50_000_000
MAX_OBSERVATIONS = 200_000_000
# Values in one array that is held in memory whole (16 GB as float64).
MAX_VALUES_IN_MEMORY = 2_000_000_000
# Values in a log-likelihood that is streamed.
MAX_VALUES_STREAMED = 1_000_000_000_000
MAX_EXPRESSION_LENGTH = 2_000
MAX_EXPRESSION_DEPTH = 50
_ALWAYS_FITS = 16 << 20


def check_limit(what: str, size: int, limit: int, fix: str) -> None:
    """Refuse a size past its limit. `what` names the count, as in 'The number of draws'."""
    if size > limit:
        raise InputError(f"{what} is {size:,}, past the limit of {limit:,}. {fix}")


def check_memory(what: str, n_bytes: int, fix: str) -> None:
    """Refuse what cannot fit in memory. `what` names the step, as in 'Reading draws.csv'."""
    if n_bytes > _ALWAYS_FITS and n_bytes > usable_memory():
        raise InputError(
            f"{what} needs at least {n_bytes / 1e9:,.1f} GB of memory, and "
            f"{usable_memory() / 1e9:,.1f} GB can be used here. {fix}"
        )


@contextmanager
def within_memory(what: str, fix: str = "Use a smaller input, or more memory.") -> Iterator[None]:
    """Refuse, after all, what turns out not to fit in memory."""
    try:
        yield
    except MemoryError:
        raise InputError(f"{what} needs more memory than can be used here. {fix}") from None


def usable_memory() -> int:
    """Bytes: the least of the machine's memory, a container's, and what is left of `ulimit -v`."""
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    caps = [page * os.sysconf("SC_PHYS_PAGES"), _first_number("/sys/fs/cgroup/memory.max")]
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    if cap != resource.RLIM_INFINITY:
        caps.append(max(cap - page * _first_number("/proc/self/statm"), 1))
    return min(filter(None, caps))


def _first_number(path: str) -> int:
    try:
        return int(Path(path).read_text().split()[0])
    except (OSError, ValueError, IndexError):
        return 0
