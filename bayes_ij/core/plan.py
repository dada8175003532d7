"""What the user said about how the data were sampled.

Each option is declared here alone. `ij` takes its signature and its docstring from these fields,
the command its options, and a result its record of them. The command imports this file before it
knows that it needs NumPy, so this file does without.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

from bayes_ij.errors import InputError

_COLUMN = "NAME|FILE:COLUMN"
_CROSSED = "several ways of clustering"
_NEEDS = (
    ("lags", "time"),
    ("cutoff", "location"),
    ("coordinates", "location"),
    ("nest", "strata"),
    ("nest", "cluster"),
    ("lonely_psu", "strata"),
    ("replicate_weights", "base_weights"),
    ("replicate_scale", "replicate_weights"),
)
_NEW_GROUPS = ("groups", "cluster_log_prior")
# None of the first can be combined with any of the second, and what to do.
_CONFLICTS = (
    (
        ("groups",),
        ("cluster", "cluster_log_prior"),
        "It finds the clusters and their log prior itself. For groups that lie inside larger "
        "clusters, name the clusters' column in groups.",
    ),
    (
        ("replicate_weights",),
        ("strata", "cluster", "fpc", "freq_weights", "time", "location", *_NEW_GROUPS),
        "The replicates hold the whole design.",
    ),
    (
        ("location",),
        ("cluster", "time", *_NEW_GROUPS),
        "It already allows any correlation among the rows of one place, at any time.",
    ),
    (("time",), _NEW_GROUPS, "New groups must be independent. Leave one of the two out."),
    (("time",), (_CROSSED,), "Give one cluster, such as the firm."),
    (
        ("strata", "fpc"),
        ("time", "location", _CROSSED),
        "Leave it out: the errors then err on the safe side.",
    ),
    (
        ("subpopulation",),
        ("time", "location", "freq_weights", *_NEW_GROUPS),
        "It is for a survey's strata and clusters. Give only the fitted rows as the table.",
    ),
)


@dataclass(frozen=True)
class Declaration:
    # For the docstring of `ij`, and for the command's help.
    doc: str
    help: str
    metavar: str
    # The type of one value on the command line, and whether the option may be repeated.
    type: type = str
    repeatable: bool = False
    # Where the option gives something for each observation, what that is.
    holds: Literal["labels", "numbers"] | None = None


def _option(doc: str, help: str, metavar: str = _COLUMN, **more: Any) -> Any:
    return field(default=None, metadata={"declared": Declaration(doc, help, metavar, **more)})


@dataclass(frozen=True)
class Plan:
    """An option that was not given is None."""

    groups: Any = _option(
        'A grouping factor of a multilevel model, a list of crossed ones, or "all". The errors '
        "are then, approximately, those under new groups with effects of their own; without it the "
        "groups stay the same. Factors nested in the one named are new too. PyMC needs `model`, "
        "brms and rstanarm need `table`, and Bambi needs either. Not with `cluster`.",
        "A grouping factor whose groups are new.",
        "NAME|all",
        repeatable=True,
    )
    cluster: Any = _option(
        "Each observation's cluster: an array, a name in the fit, a column of `table`, or "
        '``"FILE:COLUMN"``. A list, such as ``["firm", "year"]``, clusters in each of those ways. '
        "If the model has an effect for each cluster, you probably want `groups` instead.",
        "Each observation's cluster, in up to four ways.",
        repeatable=True,
        holds="labels",
    )
    cluster_log_prior: Any = _option(
        "With `cluster`, what `groups` does, for a model written by hand: the log prior density of "
        'each cluster\'s effects. An expression such as ``"normal_lpdf(a | mu, tau)"``, a name in '
        "the fit, a (chain, draw, cluster) array, or a list of terms to sum. With crossed "
        "clusters, a list with one for each.",
        "The clusters' log prior, for new groups.",
        "NAME|LINE",
        repeatable=True,
    )
    unit_dim: Any = _option(
        "The log-likelihood dimension(s) that index units. The others are summed.",
        "The dimension of the units; others are summed.",
        "DIM",
        repeatable=True,
    )
    time: Any = _option(
        "Each observation's period, in the forms of one `cluster`. Near periods may then be "
        "correlated, and so may all observations of one period. With one `cluster` too, so may "
        "each cluster's whole history.",
        "Each observation's period, for a series.",
        holds="labels",
    )
    lags: Any = _option(
        "With `time`, use Newey and West's weights over this many lags. The default, cosine "
        "weights, leaves nothing to choose.",
        "With --time: Newey-West, not cosine weights.",
        "N",
        type=int,
    )
    location: Any = _option(
        'Each observation\'s place, as two coordinates in the forms of one `cluster`: ``["lat", '
        '"lon"]`` in degrees, or ``["x", "y"]`` on a plane. Near places may then be correlated.',
        "Each observation's place.",
        "LAT,LON",
        repeatable=True,
        holds="numbers",
    )
    coordinates: Any = _option(
        '"degrees" or "plane", where the names of `location` do not show which it is.',
        "What --location holds, if its names do not show it.",
        "degrees|plane",
    )
    cutoff: Any = _option(
        "With `location`, use Conley's weights up to this distance, in km or in the plane's unit. "
        "The default, eigenvectors, leaves nothing to choose.",
        "With --location: Conley's errors, up to this distance.",
        "KM",
        type=float,
    )
    strata: Any = _option(
        "Each observation's stratum, in the forms of one `cluster`.",
        "Each observation's stratum.",
        holds="labels",
    )
    nest: Any = _option(
        "True if the clusters are numbered anew in each stratum, as the PSUs of NHANES are.",
        "The clusters are numbered anew in each stratum.",
        "",
        type=bool,
    )
    lonely_psu: Any = _option(
        'What a stratum with one unit adds to the variance, as in R\'s survey: "adjust" takes its '
        'distance from the overall mean, "average" the mean of the other strata, and "certainty" '
        'or "remove" nothing. By default it is refused.',
        "For a stratum with one unit: adjust, average, certainty or remove.",
        "HOW",
    )
    fpc: Any = _option(
        "For a finite population: the number of units in each observation's stratum, or the "
        "fraction of them that was sampled.",
        "Each stratum's population size, or its sampling fraction.",
        holds="numbers",
    )
    base_weights: Any = _option(
        "Each observation's survey weight, as the survey's file has it. The log-likelihood must "
        "already carry it, up to a constant factor, which is checked. It also weights `averages`.",
        "The survey weights that the log-likelihood carries.",
        holds="numbers",
    )
    replicate_weights: Any = _option(
        "A survey's replicate weights: columns of `table`, as a list or a pattern such as "
        '"REPW*"; or an (observation, replicate) array. They replace `strata` and `cluster`.',
        "Columns of replicate weights, as in 'REPW*'.",
        "PATTERN",
        repeatable=True,
    )
    replicate_scale: Any = _option(
        'The factor of the replicates\' sum of squares: "jk1", "brr", "fay:0.5", "sdr" or '
        '"bootstrap"; or a number, or one for each replicate.',
        "jk1, brr, fay:RHO, sdr, bootstrap, or the factor(s).",
        "HOW",
    )
    subpopulation: Any = _option(
        "If only some of a survey's rows were fitted: a condition that chooses them, such as "
        '``"age >= 18"``. `table` then holds the whole survey, whose units all count.',
        "The rows of --table that were fitted, as in 'age >= 18'.",
        "CONDITION",
    )
    freq_weights: Any = _option(
        "How many identical observations each one stands for, in the forms of one `cluster`. "
        "Survey weights belong in the model, and so in `log_lik`.",
        "How many identical observations each stands for.",
        holds="numbers",
    )

    def given(self) -> Iterator[tuple[str, Any]]:
        values = ((name, getattr(self, name)) for name in OPTIONS)
        return ((name, value) for name, value in values if value is not None and value is not False)

    def check(self) -> None:
        """Refuse options that lack another, or that cannot be combined. `cluster` is a list."""
        given = {name for name, _ in self.given()}
        for name, needed in _NEEDS:
            if name in given and needed not in given:
                flag = needed.replace("_", "-")
                raise InputError(f"{name} needs {needed}= / --{flag}. {OPTIONS[needed].help}")
        given |= {_CROSSED} if len(self.cluster or ()) > 1 else set()
        for names, others, fix in _CONFLICTS:
            if (first := given & set(names)) and (second := given & set(others)):
                raise InputError(f"{min(first)} cannot be combined with {min(second)}. {fix}")

    def read(self, values_of: Callable[[Any, str], Any]) -> "Plan":
        """With each observation's values in place of the names of columns.

        A repeatable option must already be a list.
        """
        changes = {}
        for name, value in self.given():
            if OPTIONS[name].holds and OPTIONS[name].repeatable:
                changes[name] = [values_of(each, name) for each in value]
            elif OPTIONS[name].holds:
                changes[name] = values_of(value, name)
        return replace(self, **changes)


OPTIONS: dict[str, Declaration] = {each.name: each.metadata["declared"] for each in fields(Plan)}
