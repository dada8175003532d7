"""The options that say which fit to read and how. Several subcommands share them."""

import gc
import inspect
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, fields
from enum import StrEnum
from functools import wraps
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bayes_ij.cli.streams import tell
from bayes_ij.core.plan import OPTIONS, Declaration, Plan
from bayes_ij.errors import IJWarning, InputError, UnknownNameError, listing
from bayes_ij.support.files import check_output

if TYPE_CHECKING:
    from bayes_ij.posterior.result import IJResult
    from bayes_ij.report.formats import Tested

_NAMED = re.compile(r"([^=<>!]+)=(?!=)(.*)", re.DOTALL)

Combine = StrEnum("Combine", ["sum", "stack"])
Filter = StrEnum("Filter", ["like", "regex"])


def option(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, show_default=False)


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
    average: Annotated[
        list[str] | None,
        option("NAME=FORMULA", "A mean over the rows, as in 'ate=b + c * x'. Repeatable."),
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
    table: Annotated[
        Path | None,
        option("FILE", "The rows that were fitted, or Stan's JSON. Options name its columns."),
    ] = None
    jackknife: Annotated[
        bool, Option("--jackknife", help="Add the leave-one-unit-out jackknife.")
    ] = False
    seed: Annotated[int, Option(metavar="N", help="For the Monte Carlo errors.")] = 0
    scheduler: Annotated[
        str | None, option("ADDRESS", "Read and reduce the log-likelihood on this Dask cluster.")
    ] = None
    # Its options are declared by its own fields.
    plan: Plan = field(default_factory=Plan)

    def result(self, *outputs: Path | None, method: str | None = None) -> "IJResult":
        """Compute or load the result, and print its notes. No output may be an input."""
        from bayes_ij.io.labels import label_files
        from bayes_ij.posterior import api, storage
        from bayes_ij.posterior.result import analysis_of

        wanted = [path for path in outputs if path is not None]
        if len({path.resolve() for path in wanted}) < len(wanted):
            raise InputError(f"Two outputs are both {wanted[0]}. Give each a name of its own.")
        tables = label_files(value for _, value in self.plan.given())
        for output in wanted:
            check_output(output, [*self.paths, *tables, *filter(None, [self.table])])
        if len(self.paths) == 1 and storage.is_saved_result(self.paths[0]):
            self._refuse_options()
            result = api.load(self.paths[0])
            tell("warning", *result.warnings)
        else:
            result = self._computed(method)
        # Only now is it known which files a pattern matched.
        for output in wanted:
            check_output(output, analysis_of(result).inputs)
        tell("note", *result.notes)
        return result

    def tested(
        self, result: "IJResult", tests: list[str] | None, method: str | None, for_programs: bool
    ) -> list["Tested"]:
        """A test may name variables that were not selected, which takes another pass."""
        from bayes_ij.report.formats import tested

        def run(on: "IJResult") -> list["Tested"]:
            known = on.se.index
            each = ([text] if text in known else _split_names([text]) or [] for text in tests or ())
            return [tested(on, restrictions, method, for_programs) for restrictions in each]

        try:
            return run(result)
        except UnknownNameError:
            if not (self.var_names or self.quantity or self.average):
                raise
        with warnings.catch_warnings():
            # The first pass gave them, and a test warns of its own rows' flags.
            warnings.simplefilter("ignore", IJWarning)
            wider = self._computed(method, tests or ())
        return run(wider)

    def _refuse_options(self) -> None:
        given = [f.name for f in fields(self)[1:-1] if getattr(self, f.name) != f.default]
        given += [name for name, _ in self.plan.given()]
        if given:
            flags = listing([f"--{name.replace('_', '-')}" for name in given])
            raise InputError(
                f"{self.paths[0]} is a saved result, which {flags} cannot change. Give the fit."
            )

    def _computed(self, method: str | None, mentioned_in: Sequence[str] = ()) -> "IJResult":
        from bayes_ij.posterior.api import run
        from bayes_ij.posterior.reported import Request
        from bayes_ij.support.extras import dask_client

        request = Request(
            var_names=_split_names(self.var_names),
            filter_vars=self.filter_vars,
            quantities=_named(self.quantity, "--quantity"),
            averages=_named(self.average, "--average"),
            jackknife=self.jackknife or method == "jackknife",
            seed=self.seed,
            mentioned_in=mentioned_in,
        )
        with dask_client(self.scheduler) if self.scheduler else nullcontext():
            return run(
                self.paths[0] if len(self.paths) == 1 else self.paths,
                self.plan,
                request,
                model=None,
                log_lik=_split_names(self.log_lik),
                combine=self.combine and self.combine.value,
                on_dask=bool(self.scheduler),
                table=self.table,
            )


def _split_names(given: list[str] | None) -> list[str] | None:
    """Repeated options and comma-separated ones as one list. beta[a, b] and f(a, b) stay whole."""
    from bayes_ij.language.names import split_outside_brackets

    names = [name for text in given or () for name in split_outside_brackets(text)]
    return [name for name in names if name] or None


def _named(given: list[str] | None, flag: str) -> dict[str, str] | None:
    """NAME=EXPRESSION, or an expression that is its own name."""
    quantities: dict[str, str] = {}
    for text in given or ():
        match = _NAMED.fullmatch(text)
        name, expression = (part.strip() for part in (match.groups() if match else (text, text)))
        if name in quantities:
            raise InputError(f"{flag} defines {name!r} twice. Give each a name of its own.")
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


def _parameter(name: str, declared: Declaration) -> inspect.Parameter:
    kind = list[str] if declared.repeatable else declared.type
    described = option(declared.metavar, declared.help + " Repeatable." * declared.repeatable)
    if kind is bool:
        described = Option(f"--{name}", help=declared.help, show_default=False)
    annotation = Annotated[kind | None, described]  # type: ignore[valid-type]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _plan(given: dict[str, Any]) -> Plan:
    values = {name: given.pop(name) for name in OPTIONS}
    for name, declared in OPTIONS.items():
        # The name of a column or of its file may hold commas.
        if declared.repeatable:
            values[name] = values[name] or None if declared.holds else _split_names(values[name])
    return Plan(**values)


def with_fit_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a subcommand the shared options. It receives them as its first parameter."""
    *shared, _ = inspect.signature(FitOptions).parameters.values()
    design = [_parameter(name, declared) for name, declared in OPTIONS.items()]
    _, *own = inspect.signature(command).parameters.values()

    @wraps(command)
    def wrapper(**given: Any) -> None:
        _import_numeric_stack()
        fit = FitOptions(**{each.name: given.pop(each.name) for each in shared}, plan=_plan(given))
        command(fit, **given)

    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*shared, *design, *own)]
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper
