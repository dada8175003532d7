"""Running a study by name, and writing its results, figures and report."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from threadpoolctl import threadpool_limits

from bayes_ij import __version__
from bayes_ij.errors import InputError, unknown_name
from bayes_ij.report.canvas import save_figure
from bayes_ij.results.tables import csv_table, markdown_table
from bayes_ij.studies import STUDIES
from bayes_ij.studies.harness.display import as_text
from bayes_ij.studies.harness.study import Report, Size, Study
from bayes_ij.support.extras import require
from bayes_ij.support.files import write_text
from bayes_ij.support.threads import thread_count

_TAKES_MODELS = "arm"
_CAUTION = " A quick run shows that the study works, and is too small to draw conclusions from."
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def reproduce(
    name: str,
    out: Path,
    *,
    size: Size = "default",
    seed: int = 0,
    data: Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    models: Sequence[str] | None = None,
    note: Callable[[str], None] = lambda message: None,
) -> list[Path]:
    """Run or resume a study. Returns the files written, the report first."""
    if name not in STUDIES:
        error = unknown_name("study", name, STUDIES)
        raise InputError(f"{error} `bayes-ij reproduce --help` describes them all.")
    if models is not None and name != _TAKES_MODELS:
        raise InputError(f"Only the study {_TAKES_MODELS} takes --models. Leave it out for {name}.")
    require("matplotlib", "studies", "Drawing a study's figures")
    module = import_module(f"bayes_ij.studies.{name.replace('-', '_')}")
    if hasattr(module, "__path__"):
        module = import_module(f"{module.__name__}.experiment")
    out = out.expanduser()
    try:
        (out / "checkpoints").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {out}: {error.strerror or error}. Choose another for --out."
        ) from error
    checkpoints = out / "checkpoints" / f"{name}-{size}-seed-{seed}"
    with workers(jobs or thread_count(), scheduler) as executor:
        study = Study(name, size, seed, checkpoints, executor, data, models, note)
        report = module.run(study)
    return _write(report, study, out)


def _write(report: Report, study: Study, out: Path) -> list[Path]:
    written = []
    for name, table in {"results": report.results, **report.tables}.items():
        written.append(out / f"{name}.csv")
        write_text(written[-1], csv_table(table))
    for name, figure in report.figures.items():
        written.append(out / f"{name}.png")
        save_figure(figure, written[-1])
    write_text(out / "report.md", _markdown(report, study))
    return [out / "report.md", *written]


def _markdown(report: Report, study: Study) -> str:
    command = ["bayes-ij reproduce", study.name, "--out DIR"]
    if study.size != "default":
        command.append(f"--{study.size}")
    if study.models:
        command.append(f"--models {','.join(study.models)}")
    if study.seed:
        command.append(f"--seed {study.seed}")
    size = f"**Size: {study.size}.** {report.size}"
    if study.size == "quick":
        size += _CAUTION
    seconds = study.cpu_seconds
    duration = f"{seconds:.1f} seconds" if seconds < 120 else f"{seconds / 60:,.1f} minutes"
    parts = [
        f"# {STUDIES[study.name]}",
        size,
        f"`{' '.join(command)}` (bayes-ij {__version__}) took {duration} of CPU time.",
        "± is one Monte Carlo error. A figure's bars and bands reach two errors to each side.",
    ]
    for block in report.body:
        parts.append(block if isinstance(block, str) else markdown_table(as_text(block)))
    parts += [f"![{name}]({name}.png)" for name in report.figures]
    if study.credits:
        parts += ["## Data", "\n".join(f"- {credit}" for credit in study.credits)]
    return "\n\n".join(parts) + "\n"


@contextmanager
def workers(jobs: int, scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler is not None:
        from bayes_ij.refit.loop import as_executor
        from bayes_ij.support.extras import dask_client

        with dask_client(scheduler) as client:
            yield as_executor(client)
    elif jobs == 1:
        yield None
    else:
        # Forking is unsafe once BLAS or a progress bar has started threads.
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    # The settings are for libraries that are yet to be loaded, and NumPy already is.
    os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
    threadpool_limits(1)
    # Ctrl-C ends a worker at once, also inside a sampler, and with no traceback.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A pool's workers would otherwise outlive a parent that was killed."""
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)
