"""bayes-ij summarize"""

from bayes_ij.cli import options
from bayes_ij.cli.streams import emit, tell


@options.with_fit_options
def command(
    fit: options.FitOptions,
    method: options.MethodOption = options.Method.ij,
    ci_prob: options.CiProbOption = 0.95,
    form: options.FormatOption = options.Format.table,
    output: options.OutputOption = None,
    save: options.SaveOption = None,
) -> None:
    """Show each posterior sd beside its robust standard error."""
    from bayes_ij.core.intervals import check_ci_prob
    from bayes_ij.posterior.result import analysis_of
    from bayes_ij.report.formats import format_summary

    check_ci_prob(ci_prob)
    result = fit.result(output, save, method=method.value)
    text = format_summary(result, form.value, ci_prob, method.value)
    if form is options.Format.csv:
        tell("note", analysis_of(result).about.question)
    if save is not None:
        result.to_netcdf(save)
    emit(text, output)
