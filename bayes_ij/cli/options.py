"""The options that say which fit to read and how. Several subcommands share them."""

import gc
import inspect
import re
import sys
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, fields
from enum import StrEnum
from functools import wraps
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bayes_ij.cli.streams import tell
from bayes_ij.errors import InputError, listing, warn
from bayes_ij.support.files import check_output

if TYPE_CHECKING:
    from bayes_ij.posterior.result import IJResult


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"
    markdown = "markdown"
    latex = "latex"


class Method(StrEnum):
    ij = "ij"
    debiased = "debiased"
    jackknife = "jackknife"
    robust = "robust"
    total = "total"


class Combine(StrEnum):
    sum = "sum"
    stack = "stack"


class Filter(StrEnum):
    like = "like"
    regex = "regex"


def option(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, show_default=False)


FormatOption = Annotated[Format, Option("--format", help="How to write the result.")]
OutputOption = Annotated[
    Path | None, Option("--output", "-o", metavar="FILE", help="Write here, not to the terminal.")
]
SaveOption = Annotated[
    Path | None, Option(metavar="FILE", help="Keep the whole result, as NetCDF.")
]
MethodOption = Annotated[
    Method | None,
    Option(help="The error behind the interval: total for people, ij for ci_lower and ci_upper."),
]
AllErrorsOption = Annotated[
    bool, Option("--all-errors", help="Also show robust_se, ij_se, the df and the prior's share.")
]
CiProbOption = Annotated[float, Option(metavar="P", help="The interval's probability.")]
TestOption = Annotated[
    list[str] | None,
    option("A,B", "Test jointly that these, or contrasts such as A-B, are 0. Repeatable."),
]
_LABELS = "NAME|FILE:COLUMN"
_NAMED = re.compile(r"([^=<>!]+)=(?!=)(.*)", re.DOTALL)


@dataclass(frozen=True)
class FitOptions:
    paths: Annotated[
        list[str], Argument(metavar="FIT...", help="A saved fit, or a result saved with --save.")
    ]
    var_names: Annotated[list[str] | None, option("A,B", "Variables to report; ~A excludes.")] = (
        None
    )
    filter_vars: Annotated[Filter | None, Option(help="Read --var-names as patterns.")] = None
    quantity: Annotated[
        list[str] | None, option("NAME=EXPRESSION", "As in 'log_sigma=log(sigma)'. Repeatable.")
    ] = None
    log_lik: Annotated[
        list[str] | None,
        option(
            "NAME|LINE",
            "The log-likelihood: NAME, GROUP/NAME, or a line such as "
            "'normal_lpdf(y | a + b * x, sigma)'. Repeatable.",
        ),
    ] = None
    combine: Annotated[
        Combine | None, Option(help="Several likelihoods: sum for the same units, else stack.")
    ] = None
    unit_dim: Annotated[
        list[str] | None,
        option("DIM", "The dimension of the units; others are summed. Repeatable."),
    ] = None
    table: Annotated[
        Path | None,
        option("FILE", "The rows that were fitted, or Stan's JSON. Options name its columns."),
    ] = None
    groups: Annotated[
        list[str] | None, option("NAME|all", "A grouping factor whose groups are new. Repeatable.")
    ] = None
    cluster: Annotated[
        list[str] | None, option(_LABELS, "Each observation's cluster. Twice for two ways.")
    ] = None
    time: Annotated[str | None, option(_LABELS, "Each observation's period, for a series.")] = None
    lags: Annotated[int | None, option("N", "With --time: Newey-West, not cosine weights.")] = None
    strata: Annotated[str | None, option(_LABELS, "Each observation's stratum.")] = None
    freq_weights: Annotated[
        str | None, option(_LABELS, "How many identical observations each stands for.")
    ] = None
    cluster_log_prior: Annotated[
        list[str] | None,
        option("NAME|LINE", "The clusters' log prior, for new groups. Repeatable."),
    ] = None
    jackknife: Annotated[
        bool, Option("--jackknife", help="Add the leave-one-unit-out jackknife.")
    ] = False
    seed: Annotated[int, Option(metavar="N", help="For the Monte Carlo errors.")] = 0
    scheduler: Annotated[
        str | None, option("ADDRESS", "Read and reduce the log-likelihood on this Dask cluster.")
    ] = None

    def result(self, *outputs: Path | None, method: str | None = None) -> "IJResult":
        """Compute or load the result, and print its notes. No output may be an input."""
        from bayes_ij.io.labels import label_file
        from bayes_ij.posterior import api, storage
        from bayes_ij.posterior.result import analysis_of

        wanted = [path for path in outputs if path is not None]
        if len({path.resolve() for path in wanted}) < len(wanted):
            raise InputError(f"Two outputs are both {wanted[0]}. Give each a name of its own.")
        tables = filter(
            None,
            map(label_file, (*(self.cluster or ()), self.strata, self.freq_weights, self.time)),
        )
        _check_outputs(wanted, [*self.paths, *tables, *filter(None, [self.table])])
        if len(self.paths) == 1 and storage.is_saved_result(self.paths[0]):
            self._refuse_options()
            result = api.load(self.paths[0])
            for message in result.warnings:
                warn(message)
        else:
            result = self._computed(self.jackknife or method == "jackknife")
        # Only now is it known which files a pattern matched.
        _check_outputs(wanted, analysis_of(result).inputs)
        for note in result.notes:
            tell("note", note)
        return result

    def _refuse_options(self) -> None:
        given = [f.name for f in fields(self)[1:] if getattr(self, f.name) != f.default]
        if given:
            flags = listing([f"--{name.replace('_', '-')}" for name in given])
            raise InputError(
                f"{self.paths[0]} is a saved result, which {flags} cannot change. Give the fit."
            )

    def _computed(self, jackknife: bool) -> "IJResult":
        from bayes_ij.posterior.api import run
        from bayes_ij.posterior.request import Request
        from bayes_ij.support.dask_client import dask_client

        request = Request(
            var_names=split_names(self.var_names),
            filter_vars=self.filter_vars,
            quantities=_named(self.quantity),
            unit_dim=split_names(self.unit_dim),
            cluster=self.cluster[0]
            if self.cluster and len(self.cluster) == 1
            else self.cluster or None,
            groups=split_names(self.groups),
            time=self.time,
            lags=self.lags,
            strata=self.strata,
            freq_weights=self.freq_weights,
            cluster_log_prior=split_names(self.cluster_log_prior),
            jackknife=jackknife,
            seed=self.seed,
        )
        with dask_client(self.scheduler) if self.scheduler else nullcontext():
            return run(
                self.paths[0] if len(self.paths) == 1 else self.paths,
                request,
                log_lik=split_names(self.log_lik),
                combine=self.combine and self.combine.value,
                on_dask=bool(self.scheduler),
                table=self.table,
            )


def _check_outputs(outputs: list[Path], inputs: Any) -> None:
    for output in outputs:
        check_output(output, inputs)


def split_names(given: list[str] | None) -> list[str] | None:
    """Repeated options and comma-separated ones as one list. beta[a, b] and f(a, b) stay whole."""
    names = [name.strip() for text in given or () for name in _outside_brackets(text)]
    return [name for name in names if name] or None


def _outside_brackets(text: str) -> list[str]:
    parts, depth = [""], 0
    for character in text:
        depth = max(depth + (character in "([{") - (character in ")]}"), 0)
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def _named(given: list[str] | None) -> dict[str, str] | None:
    """NAME=EXPRESSION, or an expression that is its own name."""
    quantities: dict[str, str] = {}
    for text in given or ():
        match = _NAMED.fullmatch(text)
        name, expression = (part.strip() for part in (match.groups() if match else (text, text)))
        if name in quantities:
            raise InputError(f"--quantity defines {name!r} twice. Give each a name of its own.")
        quantities[name] = expression
    return quantities or None


def _import_numeric_stack() -> None:
    """Its objects last until exit, and searching them for garbage took a quarter of a small run."""
    if "pandas" not in sys.modules:
        gc.disable()
        try:
            import_module("bayes_ij.posterior.api")
        finally:
            gc.freeze()
            gc.enable()


def with_fit_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a subcommand the shared options. It receives them as its first parameter."""
    shared = inspect.signature(FitOptions).parameters
    own = list(inspect.signature(command).parameters.values())[1:]

    @wraps(command)
    def wrapper(**given: Any) -> None:
        _import_numeric_stack()
        command(FitOptions(**{name: given.pop(name) for name in shared}), **given)

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*shared.values(), *own)]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper
