"""bayes-ij inspect"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from bayes_ij.cli.options import option
from bayes_ij.cli.streams import emit, tell

if TYPE_CHECKING:
    from bayes_ij.io.fit import Fit
    from bayes_ij.io.stored_fit import StoredFit


def command(
    paths: Annotated[list[str], Argument(metavar="FIT...", help="A saved fit.")],
    table: Annotated[
        str | None, option("FILE", "The rows that were fitted, to check and to use in the calls.")
    ] = None,
) -> None:
    """List what a fit holds, and the summarize call that suits it."""
    from bayes_ij.io.inspection import inspect_fit, summarize_call
    from bayes_ij.posterior.storage import is_saved_result

    if len(paths) == 1 and is_saved_result(paths[0]):
        emit(f"A result saved by bayes-ij. To show it:\n  {summarize_call(paths)}")
        return
    text, source = inspect_fit(paths, table, _options_for_new_groups)
    for kind, messages in (("note", source.notes), ("warning", source.warnings)):
        for message in messages:
            tell(kind, message)
    emit(text)


def _options_for_new_groups(fit: "Fit | StoredFit") -> Sequence[tuple[str, str]]:
    from bayes_ij.io.draws import find_draws, on_grid
    from bayes_ij.io.fit import Fit
    from bayes_ij.posterior.groups.detection import seen_groups, seen_in

    if isinstance(fit, Fit):
        seen = seen_groups(fit)
    else:
        stored = fit.groups["posterior"]
        seen = seen_in(on_grid(stored, find_draws(stored, "The posterior")), fit.groups)
    return seen.options if seen else ()
