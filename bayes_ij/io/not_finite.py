"""Saying where values are not finite: in which draws, or in which rows of a table."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.errors import MAX_LISTED, InputError, counted, listing
from bayes_ij.io.draws import TABLE_ROW
from bayes_ij.io.fit import Fit
from bayes_ij.io.log_lik.tiling import Tile

Mask = NDArray[np.bool_]


def name_draws(posterior: xr.Dataset, kept: Mask, chosen: Mask) -> str:
    """Some of the kept draws, as in "2 draws (rows 7, 31 of the table)"."""
    places = np.argwhere(kept)[chosen]
    shown, hidden = places[:MAX_LISTED], [""] * (len(places) - MAX_LISTED)
    rows = posterior.encoding.get(TABLE_ROW)
    if rows is not None:
        numbers = listing([*(rows[chain, draw] for chain, draw in shown), *hidden])
        where = f"{'row' if len(places) == 1 else 'rows'} {numbers} of the table"
    else:
        chains, draws = posterior.get_index("chain"), posterior.get_index("draw")
        where = listing([*(f"chain {chains[c]} draw {draws[d]}" for c, d in shown), *hidden])
    return f"{counted(len(places), 'draw')} ({where})"


def _search(tile: Tile) -> tuple[Mask, NDArray[np.intp]]:
    wrong = ~np.isfinite(tile)
    return np.asarray(wrong.any(axis=0)), wrong.sum(axis=1)


def log_lik_not_finite(fit: Fit) -> InputError | None:
    """The error that blames the draws or the observations. None if all values are finite."""
    log_lik, parts, per_draw = fit.log_lik, [], np.zeros(fit.kept.sum(), np.intp)
    for columns, counts in log_lik.map([(tile, _search) for tile in log_lik.tiles()]):
        parts.append(columns)
        per_draw += counts
    if not per_draw.any():
        return None
    whole = per_draw == len(log_lik.labels)
    if whole.all():
        return InputError(
            f"{log_lik.name} is not finite (NaN or infinite) in any draw of any observation. "
            "Compute it again, and check that its saving finishes."
        )
    if whole.any():
        return InputError(
            f"{log_lik.name} is not finite (NaN or infinite) for every observation in "
            f"{name_draws(fit.posterior, fit.kept, whole)}, so the fault lies with the draws and "
            "not the data. Stan writes such a draw when generated quantities fail, and an "
            "interrupted run leaves them. Mend the cause; dropping failed draws can bias the fit."
        )
    observations = log_lik.labels[np.concatenate(parts)]
    draws = ""
    if not per_draw.all():
        draws = f" The values are in {name_draws(fit.posterior, fit.kept, per_draw > 0)}."
    return InputError(
        f"{log_lik.name} is not finite (NaN or infinite) in some draws of "
        f"{counted(len(observations), 'observation')}: {listing(observations)}.{draws} Fix the "
        "model or the data there; if these are missing data that the model did not use, leave "
        "them out of the log-likelihood."
    )
