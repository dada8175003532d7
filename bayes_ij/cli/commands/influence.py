"""bayes-ij influence"""

from typing import Annotated

from typer import Option

from bayes_ij.cli import options
from bayes_ij.cli.streams import emit, tell


@options.with_fit_options
def command(
    fit: options.FitOptions,
    top: Annotated[int, Option(metavar="K", min=1, help="How many units to list.")] = 10,
    method: Annotated[
        options.Method, Option(help="jackknife for its shifts; the others give first-order ones.")
    ] = options.Method.ij,
    form: options.FormatOption = options.Format.table,
    output: options.OutputOption = None,
) -> None:
    """List the units that move each quantity most."""
    from bayes_ij.report.formats import format_influence

    result = fit.result(output, method=method)
    if form is options.Format.csv and method is not options.Method.jackknife:
        tell("note", "The shifts are a linear approximation: refit to confirm one.")
    emit(format_influence(result, form.value, top, method.value), output)
