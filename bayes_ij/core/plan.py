"""What the user said about how the data were sampled.

Each option is declared here alone. `ij` takes its signature and its docstring from these fields,
the command its options, and a result its record of them. The command imports this file before it
knows that it needs NumPy, so this file does without.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

_COLUMN = "NAME|FILE:COLUMN"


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
        'A grouping factor of a multilevel model, a list of two crossed ones, or "all". The errors '
        "are then, approximately, those under new groups with effects of their own; without it the "
        "groups stay the same. Factors nested in the one named are new too. PyMC needs `model`, "
        "brms and rstanarm need `table`, and Bambi needs either. Not with `cluster`.",
        "A grouping factor whose groups are new.",
        "NAME|all",
        repeatable=True,
    )
    cluster: Any = _option(
        "Each observation's cluster: an array, a name in the fit, a column of `table`, or "
        '``"FILE:COLUMN"``. A list, such as ``["firm", "year"]``, clusters both ways. If the model '
        "has an effect for each cluster, you probably want `groups` instead.",
        "Each observation's cluster. Twice for two ways.",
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
        "correlated, and so may all observations of one period.",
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
    strata: Any = _option(
        "Each observation's stratum, in the forms of one `cluster`.",
        "Each observation's stratum.",
        holds="labels",
    )
    freq_weights: Any = _option(
        "How many identical observations each one stands for, in the forms of one `cluster`. "
        "Survey weights belong in the model, and so in `log_lik`.",
        "How many identical observations each stands for.",
        holds="numbers",
    )

    def given(self) -> Iterator[tuple[str, Any]]:
        values = ((name, getattr(self, name)) for name in OPTIONS)
        return ((name, value) for name, value in values if value is not None)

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
