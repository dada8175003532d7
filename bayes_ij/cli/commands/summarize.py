"""bayes-ij summarize"""

from bayes_ij.cli import options
from bayes_ij.cli.streams import emit, tell


@options.with_fit_options
def command(
    fit: options.FitOptions,
    method: options.MethodOption = None,
    all_errors: options.AllErrorsOption = False,
    ci_prob: options.CiProbOption = 0.95,
    test: options.TestOption = None,
    form: options.FormatOption = options.Format.table,
    output: options.OutputOption = None,
    save: options.SaveOption = None,
) -> None:
    """Show each posterior sd beside a standard error that allows for a wrong model."""
    from bayes_ij.posterior.result import analysis_of
    from bayes_ij.report.formats import format_summary
    from bayes_ij.results.base import check_ci_prob

    check_ci_prob(ci_prob)
    asked = method and method.value
    result = fit.result(output, save, method=asked)
    for_programs = form in (options.Format.csv, options.Format.json)
    tests = fit.tested(result, test, asked, for_programs)
    text = format_summary(result, form.value, ci_prob, asked, tests, all_errors)
    if form is options.Format.csv:
        tell("note", analysis_of(result).about.question)
        for each in tests:
            tell("note", each.sentence())
    if save is not None:
        result.to_netcdf(save)
    emit(text, output)
