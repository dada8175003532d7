"""The `bayes-ij` command: its subcommands, and how errors and warnings reach the user."""

import sys
import warnings
from typing import Annotated, Any

import typer

from bayes_ij import __version__
from bayes_ij.cli.commands import fit, influence, inspect, report, reproduce, summarize
from bayes_ij.cli.repeats import Command
from bayes_ij.cli.streams import tell
from bayes_ij.errors import IJWarning, InputError
from bayes_ij.support.limits import within_memory

app = typer.Typer(
    name="bayes-ij",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _module in (summarize, inspect, influence, report, fit, reproduce):
    app.command(_module.__name__.rpartition(".")[2], cls=Command)(_module.command)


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
