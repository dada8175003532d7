"""The `bayes-ij` command: its subcommands, and how errors and warnings reach the user."""

import sys
import warnings
from collections import Counter
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from bayes_ij import __version__
from bayes_ij.cli.commands import fit, influence, inspect, report, reproduce, summarize
from bayes_ij.cli.streams import tell
from bayes_ij.core.plan import OPTIONS
from bayes_ij.errors import IJWarning, InputError, warn
from bayes_ij.support.limits import within_memory

# Dropping one of these would change the question. Scripts may rely on overriding the others.
_OF_THE_DESIGN = frozenset({*OPTIONS, "survey_weights", "table", "combine"})
app = typer.Typer(
    name="bayes-ij",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(() if values.get("help") else given).items():
            if count == 1 or option.multiple or getattr(option, "is_flag", True):
                continue
            cause = f"{option.opts[0]} takes one value, and is given {count} times."
            if option.name in _OF_THE_DESIGN:
                raise InputError(f"{cause} Give it once; to cross two columns, join them into one.")
            warn(f"{cause} Only the last, {values[str(option.name)]}, is used.")
        return super().parse_args(ctx, args)


for _command in (summarize, inspect, influence, report, fit, reproduce):
    app.command(cls=Command)(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bayes-ij {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Standard errors that hold when a Bayesian model is wrong, from one saved fit."""


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tell("warning", str(message))


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Bad input exits with 2 and no traceback."""
    arguments = sys.argv[1:] if arguments is None else arguments
    with warnings.catch_warnings():
        warnings.simplefilter("always", IJWarning)
        warnings.showwarning = _show_warning
        try:
            with within_memory("This command"):
                app(args=arguments, prog_name="bayes-ij", obj=arguments)
        except InputError as error:
            tell("error", str(error))
            sys.exit(2)
