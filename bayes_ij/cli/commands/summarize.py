"""bayes-ij summarize"""

from typing import Annotated

from bayes_ij.cli import options
from bayes_ij.cli.streams import emit, tell


@options.with_fit_options
def command(
    fit: options.FitOptions,
    method: options.MethodOption = None,
    ci_prob: options.CiProbOption = 0.95,
    test: Annotated[
        list[str] | None,
        options.option("A,B", "Test jointly that these, or contrasts of them, are 0. Repeatable."),
    ] = None,
    form: options.FormatOption = options.Format.table,
    output: options.OutputOption = None,
    save: options.SaveOption = None,
) -> None:
    """Show each posterior sd beside its robust standard error."""
    from bayes_ij.core.intervals import check_ci_prob
    from bayes_ij.posterior.result import analysis_of
    from bayes_ij.report.formats import format_summary, test_sentence

    check_ci_prob(ci_prob)
    result = fit.result(output, save, method=method)
    # A test is robust unless a method was asked for.
    tests = [
        result.test(options.split_names([each]) or [], 0, method or "robust") for each in test or ()
    ]
    text = format_summary(result, form.value, ci_prob, method and method.value, tests)
    if form is options.Format.csv:
        tell("note", analysis_of(result).about.question)
        for each in tests:
            tell("note", test_sentence(each))
    if save is not None:
        result.to_netcdf(save)
    emit(text, output)
