"""What a fit holds, in words, and the `summarize` calls that suit it."""

import os
import re
import shlex
import textwrap
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from itertools import islice
from typing import Any

import pandas as pd
import xarray as xr

from bayes_ij.errors import MAX_LISTED, InputError, counted, listing
from bayes_ij.io.draws import find_draws, on_grid
from bayes_ij.io.fit import Fit
from bayes_ij.io.fitted_table import SOME_TABLE, FittedTable, read_fitted_table
from bayes_ij.io.labels import observation_values
from bayes_ij.io.log_lik import finding
from bayes_ij.io.opening import make_fit
from bayes_ij.io.readers.formats import read_source
from bayes_ij.io.stored_fit import StoredFit
from bayes_ij.posterior.groups.detection import SeenGroups, seen_groups, seen_in
from bayes_ij.remarks import Remarks, gathering
from bayes_ij.support import limits
from bayes_ij.support.text import printable

_VARIABLES_SHOWN = 20
_CANDIDATES_READ = 50
_READING = {"--log-lik": "log_lik", "--combine": "combine", "--unit-dim": "unit_dim"}
_USUAL_NAMES = {
    "--strata": r".*stra(t(a|um))?",
    "--cluster": r".*psu",
    "--fpc": r"fpc",
    "--base-weights": r"p?w|wt|wgt|(\w*_)?weights?",
    "--time": r"year|month|quarter|date|period|time",
    "lat": r"lat(itude)?",
    "lon": r"long?|lng|longitude",
}
_REPLICATE, _MIN_REPLICATES = re.compile(r"(\D*(?:rep|wg?t|weight)\D*)\d+", re.IGNORECASE), 8
Options = list[tuple[str, str]]
# When a call applies, and its options. The first is the one that suits the fit best.
Suggestion = tuple[str, Options]


def inspect_fit(paths: Sequence[str], table_path: str | None) -> tuple[str, Remarks]:
    """The text, and what reading the files showed."""
    with gathering() as remarks:
        source = read_source(list(paths))
    table = None if table_path is None else read_fitted_table(table_path)
    draws = find_draws(source.groups["posterior"], "The posterior")
    lines = [f"{source.kind}: {counted(draws.size, 'draw')} in {counted(len(draws.grid), 'chain')}"]
    for name in sorted(source.groups, key=lambda name: name != "posterior"):
        lines += ["", name, *_variable_lines(source.groups[name])]
    lines += ["", *_table_lines(table)] if table else []
    try:
        # Columns are only tried as clusters, so doubts about them are dropped.
        with gathering():
            advice = _advice(source, paths, table)
    except InputError as error:
        advice = ["summarize cannot use this fit as it is.", *_paragraphs(str(error))]
        seen = seen_in(on_grid(source.groups["posterior"], draws), source.groups)
        if wanted := _for_new_groups(seen, table):
            advice += ["", "It holds group effects. For errors under new groups, also give:"]
            advice.append(f"  {' '.join(_quoted(word) for pair in wanted for word in pair)}")
    return "\n".join(map(printable, [*lines, "", *advice])), remarks


def _paragraphs(text: str) -> list[str]:
    first, *rest = text.split("\n")
    wrapper = textwrap.TextWrapper(100, "  ", "    ", break_on_hyphens=False)
    return [
        *textwrap.wrap(first, 100, break_on_hyphens=False),
        *(part for line in rest for part in wrapper.wrap(line)),
    ]


def _table_lines(table: FittedTable) -> list[str]:
    if table.arrays:
        shapes = [f"{name} {values.shape or ''}".strip() for name, values in table.arrays.items()]
        return [table.title, f"  {listing(shapes)}"]
    return [f"{table.title}: {counted(len(table.rows), 'row')}", f"  {listing(table.names)}"]


def _for_new_groups(seen: SeenGroups | None, table: FittedTable | None) -> Options:
    """With the user's own table in place of one to fill in."""
    options = list(seen.options) if seen else []
    if not options or table is None:
        return options
    others = [(flag, value) for flag, value in options if flag != "--table"]
    others = [(flag, value.removeprefix(f"{SOME_TABLE}:")) for flag, value in others]
    return [("--table", table.title), *others]


def _variable_lines(group: xr.Dataset) -> Iterator[str]:
    shown = dict(islice(group.data_vars.items(), _VARIABLES_SHOWN))
    width = max((len(str(name)) for name in shown), default=0)
    for name, array in shown.items():
        sizes = ", ".join(f"{dim}: {size:,}" for dim, size in array.sizes.items())
        yield f"  {name!s:{min(width, 40)}}  {array.dtype!s:7}  ({sizes})"
    if hidden := len(group.data_vars) - len(shown):
        yield f"  and {counted(hidden, 'more variable')}"


def _advice(source: StoredFit, paths: Sequence[str], table: FittedTable | None) -> list[str]:
    suggestions = _readings(source)
    if not suggestions:
        raise finding.no_log_lik(source, [], table)
    working, refusals = [], []
    for when, options in suggestions:
        reading: Any = {_READING[flag]: value for flag, value in options if flag in _READING}
        try:
            with gathering():
                working.append(((when, options), make_fit(source, table=table, **reading)))
        except InputError as error:
            refusals.append(error)
    if not working:
        raise refusals[0]
    (_, options), fit = working[0]
    size = len(fit.log_lik.labels)
    if size < 2:
        raise InputError(
            f"{fit.log_lik.name} holds only one unit, and a standard error needs at least 2. Save "
            "a pointwise log-likelihood, with one value for each independent observation."
        )
    selection = _selection(fit)
    lines = [f"Log-likelihood: {fit.log_lik.name}, {counted(size, 'observation')}"]
    said = (*fit.remarks.notes, *fit.remarks.warnings)
    of_table = [text for text in said if table and table.title in text]
    lines += [line for text in of_table for line in _paragraphs(text)]
    calls = [*(s for s, _ in working), *_designs(fit, options), *_groupings(fit, options)]
    if wanted := _for_new_groups(seen_groups(fit), table):
        calls = [
            (when if "--cluster-log-prior" in dict(chosen) else f"{when} (same groups)", chosen)
            for when, chosen in calls
        ]
        calls.insert(0, ("It holds group effects. For errors under new groups", options + wanted))
    for when, chosen in calls:
        lines += ["", f"{when}:", f"  {summarize_call(paths, [*chosen, *selection])}"]
    return lines


def _readings(source: StoredFit) -> list[Suggestion]:
    """Ways to choose the log-likelihood's variables, and to combine them."""
    groups = source.groups
    arrays = [groups[group][name] for group, name in finding.usual_locations(groups)]
    if not arrays:
        names = finding.likely_names(groups)[:MAX_LISTED]
        return [(f"If {n} is the pointwise log-likelihood", [("--log-lik", n)]) for n in names]
    # A template that was fitted with weights has its log-likelihood with and without them.
    if "weighted" in groups and "weights" in groups.get("constant_data", ()):
        return [
            ("If the weights are survey weights", [("--log-lik", "weighted/log_lik")]),
            ("If the weights count identical observations", [("--freq-weights", "weights")]),
        ]
    if len(arrays) == 1:
        return [("To treat each observation as sampled independently", [])]
    dims = [
        [d for d in array.dims if d not in find_draws(array, "log_lik").dims] for array in arrays
    ]
    shared: list[Hashable] = [dim for dim in dims[0] if all(dim in own for own in dims)]
    options = [("--combine", "sum")]
    if shared and any(len(own) > len(shared) for own in dims):
        options.append(("--unit-dim", str(shared[0])))
    summed = ("If the variables are measurements of the same units", options)
    stacked = ("If each variable has its own units", [("--combine", "stack")])
    return [summed, stacked] if shared else [stacked, summed]


def _groupings(fit: Fit, options: Options) -> Iterator[Suggestion]:
    """Ways in which observations may form larger units."""
    dims = [str(dim) for dim, size in fit.log_lik.dims.items() if size > 1]
    if len(dims) > 1 and len(fit.log_lik.layouts) == 1 and ("--combine", "sum") not in options:
        for dim in dims:
            yield f"If each {dim} is one unit", [*options, ("--unit-dim", dim)]
    names = [str(name) for layout in fit.log_lik.layouts for name in layout.coords]
    if "constant_data" in fit.groups:
        names += map(str, fit.groups["constant_data"].data_vars)
    columns = fit.table.names if fit.table else []
    names += columns
    candidates = [name for name in dict.fromkeys(names) if name not in dims and name != "weights"]
    found = ((name, _count_groups(fit, name)) for name in candidates[:_CANDIDATES_READ])
    for name, count in islice(((name, count) for name, count in found if count), 3):
        when = f"If the {count:,} groups of {name} were sampled as clusters"
        source = [("--table", fit.table.title)] if fit.table and name in columns else []
        clustered = [*options, *source, ("--cluster", name)]
        yield when, clustered
        if effects := _log_priors(fit, count):
            when = "The same, for new groups with effects of their own"
            yield when, [*clustered, *(("--cluster-log-prior", effect) for effect in effects)]


def _designs(fit: Fit, options: Options) -> Iterator[Suggestion]:
    """Those that the table's names suggest. Words in capitals are for the user to fill in."""
    if fit.table is None:
        return
    names, given = fit.table.names, [*options, ("--table", fit.table.title)]
    found = {
        flag: next((name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)), None)
        for flag, pattern in _USUAL_NAMES.items()
    }

    def named(*flags: str) -> Options:
        return [(flag, str(found[flag])) for flag in flags if found[flag]]

    stems = Counter(match[1] for match in map(_REPLICATE.fullmatch, names) if match)
    for stem in (stem for stem, count in stems.items() if count >= _MIN_REPLICATES):
        replicates = [("--replicate-weights", f"{stem}*"), ("--replicate-scale", "HOW")]
        base = named("--base-weights") or [("--base-weights", stem if stem in names else "COLUMN")]
        yield "If these are a survey's replicate weights", [*given, *replicates, *base]
    if found["--strata"] or found["--fpc"]:
        design = named("--strata", "--cluster", "--fpc", "--base-weights")
        yield "If this is a survey (add --nest if its PSUs restart in each stratum)", given + design
    if found["lat"] and found["lon"]:
        place = ("--location", f"{found['lat']},{found['lon']}")
        yield "If places that are near may be correlated", [*given, place]
    if found["--time"]:
        time = named("--time")
        yield "If near periods may be correlated (for a panel, add --cluster)", given + time
    average = ("--average", "NAME=FORMULA")
    yield "For a mean over the rows, such as an average effect", [*given, average]


def _log_priors(fit: Fit, n_groups: int) -> list[str]:
    """The stored log priors that have a value for each group."""
    stored = fit.groups["log_prior"].data_vars if "log_prior" in fit.groups else {}
    return [
        str(name)
        for name, array in stored.items()
        if any(size == n_groups for dim, size in array.sizes.items() if dim not in fit.draws.dims)
    ]


def _count_groups(fit: Fit, name: str) -> int:
    """The number of clusters that a variable would give; 0 if it does not look like labels."""
    try:
        values = pd.Series(observation_values(fit, name, "cluster"))
    except InputError:
        return 0
    if values.isna().any() or (values.dtype.kind == "f" and (values % 1).any()):
        return 0
    count = int(values.nunique())
    return count if 2 < count <= len(values) / 2 else 0


def _selection(fit: Fit) -> Options:
    """The smaller variables, if all of them together would be past the limit."""
    sizes = {str(n): array.size // fit.kept.size for n, array in fit.posterior.data_vars.items()}
    reported = [size for size in sizes.values() if size != len(fit.log_lik.labels)]
    if sum(reported) <= limits.MAX_QUANTITIES:
        return []
    small = [name for name, size in sizes.items() if size <= limits.MAX_QUANTITIES // MAX_LISTED]
    return [("--var-names", ",".join(small[:MAX_LISTED]))] if small else []


def summarize_call(paths: Sequence[str], options: Sequence[tuple[str, str]] = ()) -> str:
    """A line that a POSIX shell reads back as these arguments, whatever they hold."""
    words = [f"./{path}" if path.startswith("-") else path for path in paths]
    words += [word for pair in options for word in pair]
    return " ".join(["bayes-ij summarize", *map(_quoted, words)])


def _quoted(word: str) -> str:
    if printable(word) == word:
        return shlex.quote(word)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(word)) + "'"
