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
    all_errors: options.AllErrorsOption = False,
    ci_prob: options.CiProbOption = 0.95,
    test: options.TestOption = None,
    save: options.SaveOption = None,
) -> None:
    """Write one self-contained HTML page to hand on."""
    from bayes_ij.report.page import check_installed, render_page
    from bayes_ij.results.base import check_ci_prob

    check_ci_prob(ci_prob)
    check_installed()
    asked = method and method.value
    result = fit.result(output, save, method=asked)
    tests = fit.tested(result, test, asked, for_programs=False)
    if save is not None:
        result.to_netcdf(save)
    call = shlex.join(["bayes-ij", *context.obj])
    emit(render_page(result, call, ci_prob, asked, tests, all_errors), output)
    tell("note", f"Wrote {output}.")
