"""The subcommands. Each imports the numeric stack only when it runs."""

import shlex
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from bayes_ij.cli.options import FitOptions, option, with_fit_options
from bayes_ij.cli.streams import emit, tell
from bayes_ij.errors import InputError
from bayes_ij.studies import STUDIES

Format = StrEnum("Format", ["table", "csv", "json", "markdown", "latex"])
Method = StrEnum("Method", ["ij", "debiased", "jackknife", "robust", "total"])
Backend = StrEnum("Backend", ["stanli", "cmdstanpy", "pymc"])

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


@with_fit_options
def summarize(
    fit: FitOptions,
    method: MethodOption = None,
    all_errors: AllErrorsOption = False,
    ci_prob: CiProbOption = 0.95,
    test: TestOption = None,
    form: FormatOption = Format.table,
    output: OutputOption = None,
    save: SaveOption = None,
) -> None:
    """Show each posterior sd beside a standard error that allows for a wrong model."""
    from bayes_ij.posterior.result import analysis_of
    from bayes_ij.report.formats import format_summary
    from bayes_ij.results.base import check_ci_prob

    check_ci_prob(ci_prob)
    asked = method and method.value
    result = fit.result(output, save, method=asked)
    for_programs = form in (Format.csv, Format.json)
    tests = fit.tested(result, test, asked, for_programs)
    text = format_summary(result, form.value, ci_prob, asked, tests, all_errors)
    if form is Format.csv:
        tell("note", analysis_of(result).about.question, *(each.sentence() for each in tests))
    if save is not None:
        result.to_netcdf(save)
    emit(text, output)


def inspect(
    paths: Annotated[list[str], Argument(metavar="FIT...", help="A saved fit.")],
    table: Annotated[
        str | None, option("FILE", "The rows that were fitted, to check and to use in the calls.")
    ] = None,
) -> None:
    """List what a fit holds, and the summarize call that suits it."""
    from bayes_ij.posterior.inspection import inspect_fit, summarize_call
    from bayes_ij.posterior.storage import is_saved_result

    if len(paths) == 1 and is_saved_result(paths[0]):
        emit(f"A result saved by bayes-ij. To show it:\n  {summarize_call(paths)}")
        return
    text, remarks = inspect_fit(paths, table)
    tell("note", *remarks.notes)
    tell("warning", *remarks.warnings)
    emit(text)


@with_fit_options
def influence(
    fit: FitOptions,
    top: Annotated[int, Option(metavar="K", min=1, help="How many units to list.")] = 10,
    method: Annotated[
        Method, Option(help="jackknife for its shifts; the others give first-order ones.")
    ] = Method.ij,
    form: FormatOption = Format.table,
    output: OutputOption = None,
) -> None:
    """List the units that move each quantity most."""
    from bayes_ij.report.formats import format_influence

    result = fit.result(output, method=method)
    if form is Format.csv and method is not Method.jackknife:
        tell("note", "The shifts are a linear approximation: refit to confirm one.")
    emit(format_influence(result, form.value, top, method.value), output)


@with_fit_options
def report(
    fit: FitOptions,
    context: Context,
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The page to write.")],
    method: MethodOption = None,
    all_errors: AllErrorsOption = False,
    ci_prob: CiProbOption = 0.95,
    test: TestOption = None,
    save: SaveOption = None,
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


def fit(
    template: Annotated[
        str,
        Argument(metavar="TEMPLATE", help="glmm, quantile, cjs, pilots, poisson_re or election."),
    ],
    data: Annotated[Path, Argument(metavar="DATA", help="A table, or Stan JSON.")],
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The NetCDF file to write.")
    ],
    formula: Annotated[
        str | None, option("TEXT", "For glmm and quantile, as in 'y ~ x + (1 | group)'.")
    ] = None,
    family: Annotated[
        str | None, option("NAME", "For glmm: gaussian (the default) or bernoulli.")
    ] = None,
    tau: Annotated[float | None, option("P", "For quantile: which one; 0.5 by default.")] = None,
    sigma: Annotated[
        float | None, option("SCALE", "For quantile: fix the scale, which is otherwise estimated.")
    ] = None,
    cluster: Annotated[
        str | None, option("COLUMN", "Store this column, for summarize to cluster by.")
    ] = None,
    freq_weights: Annotated[
        str | None, option("COLUMN", "How many identical observations each row stands for.")
    ] = None,
    survey_weights: Annotated[
        str | None, option("COLUMN", "Weights that multiply each row's log-likelihood.")
    ] = None,
    backend: Annotated[
        Backend | None, Option(help="By default cmdstanpy if CmdStan is installed, else stanli.")
    ] = None,
    chains: Annotated[int, Option(metavar="N", help="Chains to run.")] = 4,
    draws: Annotated[int, Option(metavar="N", help="Draws to keep from each chain.")] = 1000,
    warmup: Annotated[int, Option(metavar="N", help="Warm-up iterations of each chain.")] = 1000,
    target_accept: Annotated[
        float | None, option("P", "Raise it towards 1 against divergences.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="For the sampler.")] = 0,
) -> None:
    """Fit a ready model, and save it with its log-likelihood."""
    from bayes_ij.models import template as find_template
    from bayes_ij.models.saving import fit_to_file

    options = {"formula": formula, "family": family, "tau": tau, "sigma": sigma}
    call, notes = fit_to_file(
        find_template(template, **{name: v for name, v in options.items() if v is not None}),
        data,
        output,
        cluster=cluster,
        freq_weights=freq_weights,
        survey_weights=survey_weights,
        backend=backend and backend.value,
        chains=chains,
        draws=draws,
        warmup=warmup,
        target_accept=target_accept,
        seed=seed,
    )
    tell("note", *notes)
    emit(call)


def reproduce(
    study: Annotated[str, Argument(metavar="STUDY", help="One of the studies above.")],
    out: Annotated[Path, option("DIR", "The folder for the outputs and checkpoints.")],
    quick: Annotated[bool, Option("--quick", help="A small trial run.")] = False,
    full: Annotated[bool, Option("--full", help="The paper's size.")] = False,
    data: Annotated[
        Path | None,
        option(
            "DIR", "A folder that holds the data. Default: BAYES_IJ_DATA, or else download them."
        ),
    ] = None,
    jobs: Annotated[
        int | None, Option(metavar="N", min=1, help="Worker processes. Default: one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, option("ADDRESS", "Run on this Dask scheduler instead.")
    ] = None,
    models: Annotated[str | None, option("A,B", "For arm: only the models with these ids.")] = None,
    seed: Annotated[int, Option(metavar="N", min=0, help="The random seed.")] = 0,
) -> None:
    if quick and full:
        raise InputError("--quick and --full are different sizes. Give one of them, or neither.")
    if jobs is not None and scheduler is not None:
        raise InputError("--jobs starts workers here and --scheduler uses a cluster's. Give one.")
    ids = None if models is None else [part.strip() for part in models.split(",") if part.strip()]
    if ids == []:
        raise InputError("--models names no model. Give ids separated by commas, or leave it out.")

    from bayes_ij.studies.harness import runner

    written = runner.reproduce(
        study,
        out,
        size="quick" if quick else "full" if full else "default",
        seed=seed,
        data=data,
        jobs=jobs,
        scheduler=scheduler,
        models=ids and list(dict.fromkeys(ids)),
        note=partial(tell, "note"),
    )
    emit("\n".join(map(str, written)))


# \b keeps the help from folding the list into a paragraph.
reproduce.__doc__ = (
    "Run an experiment from the papers.\n\n"
    "It writes results.csv, figures and report.md. Run it again to resume after an interruption."
    "\n\n\b\n" + "\n".join(f"{name:<12}{about}" for name, about in STUDIES.items())
)
