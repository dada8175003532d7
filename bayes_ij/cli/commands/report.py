"""bayes-ij report"""

import shlex
from pathlib import Path
from typing import Annotated

from typer import Context, Option

from bayes_ij.cli import options
from bayes_ij.cli.streams import emit, tell


@options.with_fit_options
def command(
    fit: options.FitOptions,
    context: Context,
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The page to write.")],
    method: options.MethodOption = None,
    ci_prob: options.CiProbOption = 0.95,
    save: options.SaveOption = None,
) -> None:
    """Write one self-contained HTML page to hand on."""
    from bayes_ij.core.intervals import check_ci_prob
    from bayes_ij.report.page import check_installed, render_page

    check_ci_prob(ci_prob)
    check_installed()
    result = fit.result(output, save, method=method)
    if save is not None:
        result.to_netcdf(save)
    emit(
        render_page(
            result, shlex.join(["bayes-ij", *context.obj]), ci_prob, method and method.value
        ),
        output,
    )
    tell("note", f"Wrote {output}.")
