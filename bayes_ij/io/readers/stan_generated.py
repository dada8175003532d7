"""Pairing Stan's stand-alone generated quantities with the draws that they were computed from."""

import re
from collections.abc import Sequence
from pathlib import PurePosixPath

import numpy as np
import xarray as xr

from bayes_ij.errors import InputError, counted, listing
from bayes_ij.io.readers.stan_header import Header

_AGAIN = "Run generate_quantities again on these draws."
_COMPARED_ELEMENTS = 20
# Of a posterior sd. Values that are computed again differ by the rounding of the parameters.
_AGREEMENT = 0.05


def in_order_of(draws: Sequence[Header], generated: Sequence[Header]) -> tuple[list[Header], bool]:
    """The generated file of each chain, and whether the files' own record shows that it is."""
    if len(generated) != len(draws):
        raise InputError(
            f"There are {counted(len(draws), 'file')} of draws and {len(generated)} of generated "
            f"quantities ({listing([h.path.name for h in generated])}). Give one of each for "
            "every chain."
        )
    sources = [_source_of(header, draws) for header in generated]
    named = any(source is not None for source in sources)
    if named:
        for header, source in zip(generated, sources, strict=True):
            if source is None or sources.count(source) > 1:
                why = "is not among the draws" if source is None else "another file also names"
                raise InputError(
                    f"{header.path} was generated from {_recorded(header, 'fitted_params')}, which "
                    f"{why}. Give the draws of one run, and the generated quantities of each chain."
                )
    elif len(draws) == 1:
        sources = [0]
    else:
        ids = [_chain_id(header) for header in draws]
        sources = [ids.index(i) if i in ids else None for i in map(_chain_id, generated)]
        if None in (*ids, *sources) or len(set(sources)) < len(draws):
            raise InputError(
                f"{generated[0].path} was generated from "
                f"{_recorded(generated[0], 'fitted_params')}, which is not among the draws, and "
                "the chains' ids do not pair the files either. Give the files that the quantities "
                "were generated from, under the names that they had then."
            )
    return [generated[sources.index(chain)] for chain in range(len(draws))], named


def _chain_id(header: Header) -> int | None:
    """Chains of one process all record the first one's id, and end their name in their own."""
    first, count = header.number("id", "chain_id"), header.number("num_chains") or 1
    if count == 1 or first is None:
        return first
    listed = [_parts(name)[-1:] for name in header.settings.get("output_file", "").split(",")]
    own = _parts(str(header.path))[-1:]
    if len(listed) > 1 and listed.count(own) == 1:
        return first + listed.index(own)
    ending = re.search(r"_([0-9]{1,9})\.csv$", own[0])
    return int(ending[1]) if ending and first <= int(ending[1]) < first + count else None


def _recorded(header: Header, key: str) -> str:
    """The file that a setting names for this chain."""
    text, count = header.settings.get(key, ""), header.number("num_chains") or 1
    chain = _chain_id(header)
    if count == 1 or chain is None:
        return text or "a file that it does not name"
    names = text.split(",")
    if len(names) == count:
        return names[chain - (header.number("id") or 0)]
    return f"{text.removesuffix('.csv')}_{chain}.csv"


def _parts(name: str) -> tuple[str, ...]:
    return PurePosixPath(name.replace("\\", "/").removesuffix(".gz")).parts


def _source_of(generated: Header, draws: Sequence[Header]) -> int | None:
    """The chain whose path, now or when Stan wrote it, ends most like `fitted_params`."""
    wanted = _parts(_recorded(generated, "fitted_params"))[::-1]

    def shared_ending(name: str) -> int:
        same = [a == b for a, b in zip(wanted, _parts(name)[::-1], strict=False)]
        return [*same, False].index(False)

    # A name that is given as it is now outranks one that the file used to have.
    scores = [
        (shared_ending(str(h.path.absolute())), shared_ending(_recorded(h, "output_file")))
        for h in draws
    ]
    ranks = [(max(score), *score) for score in scores]
    best = max(ranks)
    if not best[0] or ranks.count(best) > 1:
        return None
    if any(other[2] >= best[0] > best[2] for other in ranks):
        raise InputError(
            f"{generated.path} was generated from {_recorded(generated, 'fitted_params')}, which "
            "is the name of one chain's file now and was another's when Stan wrote it. Give the "
            "files their first names."
        )
    return ranks.index(best)


def rows_to_skip(draws: Header, n_warmup: int, n_draws: int, generated: Header, rows: int) -> int:
    """Some versions of Stan also generate quantities for saved warm-up."""
    if rows == n_warmup + n_draws:
        return n_warmup
    version = [generated.number(f"stan_version_{part}") for part in ("major", "minor")]
    if n_warmup and version[0] == 2 and (version[1] or 99) < 27:
        raise InputError(
            f"{generated.path} is from a CmdStan before 2.27, which took the saved warm-up of "
            f"{draws.path.name} for its draws. Run generate_quantities with a later version."
        )
    if rows != n_draws:
        warmup = f" after {n_warmup:,} of warm-up" if n_warmup else ""
        raise InputError(
            f"{generated.path} has {counted(rows, 'row')}, but {draws.path} has "
            f"{counted(n_draws, 'draw')}{warmup}, so they cannot be paired. {_AGAIN}"
        )
    return 0


def doubts_on_pairing(
    pairs: Sequence[tuple[Header, Header]],
    named: bool,
    shared: dict[str, tuple[xr.Variable, xr.Variable]],
) -> list[str]:
    """Warnings, given the variables that both the draws and the generated quantities hold."""
    verdicts = {name: _agree(*both) for name, both in shared.items()}
    if any(verdicts.values()):
        return []
    warnings = []
    if differing := [name for name, verdict in verdicts.items() if verdict is False]:
        warnings.append(
            f"The draws and the generated quantities have different values of {listing(differing)}"
            ". Unless those are random or were redefined, the files do not belong together. "
            + _AGAIN
        )
    if not named:
        sources = [_recorded(generated, "fitted_params") for _, generated in pairs]
        how = ", so they are paired by chain id" if len(pairs) > 1 else ""
        warnings.append(
            f"The quantities were generated from {listing(sources)}, which are not the names of "
            f"the draws' files{how}. The result holds only if those were the same draws."
        )
    started = "start_datetime"
    if any(
        "" < later.settings.get(started, "") < own.settings.get(started, "") for own, later in pairs
    ):
        warnings.append(
            "The quantities were generated before these draws were sampled, so they are probably "
            f"from an earlier run. {_AGAIN}"
        )
    return warnings


def _agree(first: xr.Variable, second: xr.Variable) -> bool | None:
    """None where the values, being constant, show nothing."""
    if first.shape != second.shape:
        return False
    corner = (slice(None), *[0] * (first.ndim - 2), slice(_COMPARED_ELEMENTS))[: first.ndim]
    ours, theirs = (v[corner].values.reshape(len(v), -1) for v in (first, second))
    with np.errstate(all="ignore"):
        spread, gap = ours.std(axis=0), (ours - theirs).std(axis=0)
    varying = spread > 1e-12 * np.abs(ours[0])
    return bool((gap <= _AGREEMENT * spread)[varying].all()) if varying.any() else None
