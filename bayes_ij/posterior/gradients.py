"""Scores with less Monte Carlo noise, from the gradients of the model that was given."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from bayes_ij.bridges.protocol import Space, UnsuitedError
from bayes_ij.core import controls
from bayes_ij.core.design import Design, Floats, Ints
from bayes_ij.core.monte_carlo import Blocks
from bayes_ij.core.reduction import OwnScores
from bayes_ij.core.total import standardised
from bayes_ij.errors import InputError, counted
from bayes_ij.io.draws import find_draws
from bayes_ij.io.fit import Fit
from bayes_ij.io.stored_fit import DATA_GROUPS
from bayes_ij.language.names import numbered_dims
from bayes_ij.posterior.quantities import QuantityDraws
from bayes_ij.posterior.sampling import Sampling
from bayes_ij.remarks import gathering, note
from bayes_ij.support import limits
from bayes_ij.support.progress import progress

# Each quantity costs a quarter of an evaluation at every draw, and few would look at more.
MAX_FOLDED = 100
_MIN_DRAWS_PER_BLOCK, _DRAWS_COMPARED, _ROWS_COMPARED = 4, 3, 1000
# The sd of the model's log density less the sampler's, beyond rounding in single precision.
_MAX_GAP, _ROUNDING = 0.05, 1e-5


def control_variates(
    sampled: Sampling, draws: QuantityDraws, folded: Sequence[str], blocks: Blocks
) -> list[OwnScores]:
    """One for each term of the variance, or none where the scores stay plain."""
    if sampled.fit.model is None:
        raise InputError(
            "gradients=True needs the model that was fitted. Give it as model=: one from PyMC, "
            "Bambi or NumPyro, or a Stan program as a BridgeStan model."
        )
    try:
        with np.errstate(all="ignore"):
            return _controls(sampled, sampled.fit.model.space(sampled.fit), draws, folded, blocks)
    except UnsuitedError as error:
        note(f"The scores are the plain ones, without gradients: {error}.")
        return []


def _controls(
    sampled: Sampling, space: Space, draws: QuantityDraws, folded: Sequence[str], blocks: Blocks
) -> list[OwnScores]:
    rows, notes = np.flatnonzero(~draws.is_constant), []
    if len(folded) > MAX_FOLDED:
        rows = rows[~draws.names[rows].isin(folded)]
        notes.append(
            f"The {counted(len(folded), 'effect')} of single groups have the plain scores. For "
            "their gradients, name those that you need in var_names=."
        )
    if not len(rows) or len(blocks) < 3 or blocks.sizes.min() < _MIN_DRAWS_PER_BLOCK:
        raise UnsuitedError("the draws are too few, or do not vary")
    designs = [term.design for term in sampled.variance.terms]
    edges = np.cumsum([0, *(len(design.labels) for design in designs)])
    limits.check_memory(
        "gradients=True", 8 * len(rows) * len(blocks) * int(edges[-1]), "Select fewer quantities."
    )
    _check_log_lik(space, sampled.fit)
    slopes = _slopes(space, sampled.fit)
    if sampled.fit.lp is None:
        if controls.contradicts(slopes, space.draws, blocks):
            raise UnsuitedError(
                "the model's gradient contradicts the draws, as another prior would"
            )
        notes.append(
            "The gradients need the very priors that were sampled. The fit stores no log density "
            "(lp), so only a large difference would have been noticed."
        )
    follows = _priors_follow(space, sampled)
    if not follows:
        notes.append(
            "The gradients leave the noise of the clusters' log prior as it is, because the model "
            "does not give that prior. Write it as a line, or use groups=."
        )
    centred = draws.centred()[:, rows]
    standard = standardised(centred)
    plain, parts = controls.block_parts(
        _evaluator(space, sampled, follows),
        space.draws,
        standard,
        controls.directions(slopes, standard, blocks),
        blocks,
        partial(progress, total=len(blocks), description="Taking gradients"),
    )
    if not np.isfinite(parts.sum()):
        raise UnsuitedError("the log-likelihood is not finite right beside some draws")
    first = slice(edges[1])
    gains = []
    for u, z, sd in zip(plain, parts, centred.std(axis=0), strict=True):
        amounts, gain = controls.amounts_and_gain(u[:, first], z[:, first], designs[0], blocks)
        z *= sd * amounts[:, None]
        gains.append(gain)
    for text in (_described(gains), *notes):
        note(text)
    return [OwnScores(rows, each.transpose(2, 0, 1)) for each in np.split(parts, edges[1:-1], 2)]


def _described(gains: list[float]) -> str:
    usual, least = (float(f"{gain:.2g}") for gain in (np.median(gains), min(gains)))
    more = f" for the median quantity, and by at least {least:,.10g}" if least < usual else ""
    return f"The model's gradients divide the scores' noise variance by {usual:,.10g}{more}."


def _slopes(space: Space, fit: Fit) -> Floats:
    """s at each draw, where the identity behind the method holds."""
    draws = space.draws
    density, gradient = (np.asarray(each, np.float64) for each in space.density(draws))
    if not np.isfinite(density + draws.sum(axis=1) + gradient.sum(axis=1)).all():
        raise UnsuitedError("the model's density or its gradient is not finite at some draws")
    rounding = _ROUNDING * float(np.abs(density).max())
    # NumPyro stores the negative.
    gaps = [] if fit.lp is None else [(density - fit.lp).std(), (density + fit.lp).std()]
    if min(gaps, default=0) > _MAX_GAP + rounding:
        raise UnsuitedError("the model's log density is not the one that the sampler stored")
    if controls.has_break(space.density, draws):
        raise UnsuitedError("the posterior density has an edge or a jump near the draws")
    return -gradient


def _compared(space: Space) -> Ints:
    return np.linspace(0, len(space.draws) - 1, _DRAWS_COMPARED).astype(np.intp)


def _move_alike(ours: Floats, theirs: Floats) -> bool:
    """Whether two log densities differ only by constants, and by rounding."""
    if ours.shape != theirs.shape:
        return False
    return bool((np.ptp(ours - theirs, axis=0) <= 1e-3 * (1 + np.abs(theirs).max(axis=0))).all())


def _check_log_lik(space: Space, fit: Fit) -> None:
    rows = _compared(space)
    first = slice(0, min(fit.log_lik.tiles()[0].stop, _ROWS_COMPARED))
    (theirs,) = fit.log_lik.map([(first, partial(np.take, indices=rows, axis=0))])
    ours = fit.log_lik.arranged(space.log_lik(space.draws[rows]))
    if ours is None or not _move_alike(ours[:, first], theirs):
        raise UnsuitedError(f"the model does not give the fit's {fit.log_lik.name}")


def _priors_follow(space: Space, sampled: Sampling) -> bool:
    """Whether the log priors can be had at other points than the draws."""
    rows = _compared(space)
    try:
        found = _priors_at(space, sampled, space.draws[rows])
    except (InputError, KeyError):
        return False
    return all(
        theirs is None or (ours is not None and _move_alike(ours, theirs[rows]))
        for ours, theirs in zip(found, sampled.log_priors, strict=True)
    )


def _priors_at(space: Space, sampled: Sampling, points: Floats) -> list[Floats | None]:
    if not sampled.log_priors:
        return []
    fit, variables = sampled.fit, space.variables(points)
    labelled = {name: _labelled(fit, name, values) for name, values in variables.items()}
    posterior = xr.Dataset(labelled).expand_dims("chain")
    moved = replace(
        fit,
        posterior=posterior,
        kept=np.ones((1, len(points)), dtype=bool),
        draws=find_draws(posterior, "The posterior"),
        groups={name: fit.groups[name] for name in DATA_GROUPS if name in fit.groups},
    )
    # These points are no draws, so what is said of them is dropped.
    with gathering():
        return sampled.log_priors_of(moved)


def _labelled(fit: Fit, name: str, values: Any) -> xr.DataArray:
    if isinstance(values, xr.DataArray):
        return values
    if name not in fit.posterior or fit.posterior[name].shape[2:] != values.shape[1:]:
        return xr.DataArray(values, dims=("draw", *numbered_dims(name, values.ndim - 1)))
    like = fit.posterior[name].isel(chain=0, draw=0, drop=True)
    return xr.DataArray(values, like.coords, ("draw", *like.dims))


def _evaluator(space: Space, sampled: Sampling, with_priors: bool) -> controls.Evaluate:
    """The log densities of the units of all terms, side by side."""
    size = len(sampled.fit.log_lik.labels)
    summing = [_summing(term.design, size) for term in sampled.variance.terms]

    def evaluate(points: Floats) -> Floats:
        values = sampled.fit.log_lik.arranged(space.log_lik(points))
        parts = [each(values) for each in summing]
        for term, prior in enumerate(_priors_at(space, sampled, points) if with_priors else ()):
            if prior is not None:
                parts[term] = parts[term] + prior
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    return evaluate


def _summing(design: Design, size: int) -> Callable[[Any], Floats]:
    """From (point, observation) values to the units'. A subpopulation has units with no rows."""
    n_units = len(design.labels)
    if design.unit_of is None and n_units == size:
        return np.asarray
    units = np.arange(size) if design.unit_of is None else design.unit_of[:size]
    counts = np.ones(size) if design.multiplier is None else design.multiplier
    matrix = sparse.csr_array((counts, (np.arange(size), units)), (size, n_units))
    return lambda values: np.asarray(values @ matrix)
