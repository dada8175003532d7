"""`bayes-ij reproduce`."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bayes_ij.cli.options import option
from bayes_ij.cli.streams import emit, tell
from bayes_ij.errors import InputError
from bayes_ij.studies import STUDIES


def command(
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

    from bayes_ij.studies.harness.runner import reproduce

    written = reproduce(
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
command.__doc__ = (
    "Run an experiment from the papers.\n\n"
    "It writes results.csv, figures and report.md. Run it again to resume after an interruption."
    "\n\n\b\n" + "\n".join(f"{name:<12}{about}" for name, about in STUDIES.items())
)
