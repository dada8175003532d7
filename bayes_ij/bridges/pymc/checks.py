"""Whether a model, with the data that it holds now, is the one that gave the draws."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.bridges.protocol import doubt_model
from bayes_ij.bridges.pymc.graphs import (
    current_data,
    draws_of,
    function_of,
    in_model_order,
    unconstraining,
    upstream,
    without_c_compiler,
)
from bayes_ij.errors import InputError, listing
from bayes_ij.io.draws import Draws
from bayes_ij.io.stored_fit import LP_NAMES, Groups, stored_lp

_DRAWS_TRIED = 6
# Where other samplers take turns with NUTS, its lp is of a point between two draws.
_OTHER_STEPS = {"accept", "accepted", "p_jump", "scaling", "nstep_in"}
_SET_BACK = "Set them back to the data that were fitted, with pm.set_data."


@dataclass(frozen=True)
class _Point:
    """One draw, with the values of the model's variables on the sampler's scale."""

    row: int
    draw: xr.Dataset
    values: list[NDArray[Any]]


def refuse_minibatches(model: Any, names: Collection[str]) -> None:
    """Refuse these observed variables or Potentials if they stand for rows that they lack."""
    from pymc.data import MinibatchIndexRV, MinibatchOp
    from pymc.variational.minibatch_rv import MinibatchRandomVariable

    for variable in (v for v in (*model.observed_RVs, *model.potentials) if v.name in names):
        graph = upstream([variable, model.rvs_to_values.get(variable, variable)], model.free_RVs)
        if any(v.owner and isinstance(v.owner.op, MinibatchOp | MinibatchIndexRV) for v in graph):
            raise InputError(
                f"{variable.name} uses pm.Minibatch, so its log-likelihood is of other rows each "
                "time. Build the model on all rows, without Minibatch and total_size, and sample "
                "it with MCMC: variational draws give no standard error."
            )
        if variable.owner and isinstance(variable.owner.op, MinibatchRandomVariable):
            totals = [getattr(total, "data", 0) for total in variable.owner.inputs[1:]]
            shape = np.asarray(current_data(model, variable.name)).shape
            if any(total not in (None, n) for total, n in zip(totals, shape, strict=False)):
                raise InputError(
                    f"{variable.name} has total_size, which scales a minibatch to stand for rows "
                    "that the model does not hold, and the errors need every row. Build the model "
                    "on all rows, without total_size, and sample it with MCMC."
                )


def check_model(model: Any, groups: Groups, draws: Draws) -> None:
    """Refuse a model whose data have changed since sampling, or doubt that they have.

    pm.set_data, as used for predictions, would pair the draws with data they never saw. The
    witnesses are the fit's stored data, the sampler's log density, and its deterministics.
    """
    used = upstream([*model.observed_RVs, *map(model.rvs_to_values.get, model.observed_RVs)])
    changeable = {data.name for data in model.data_vars if data in used}
    unseen = changeable - _check_stored_data(model, groups)
    posterior = groups["posterior"]
    kept = [each for each in model.deterministics if each.name in posterior]
    lp = stored_lp(groups, draws)
    if lp is not None and _OTHER_STEPS & set(groups["sample_stats"].data_vars):
        lp = None
    try:
        with without_c_compiler(), np.errstate(all="ignore"):
            points = _points(model, posterior, draws) if kept or lp is not None else []
            gap = _gap_in_lp(model, points, lp, groups)
            changed = [] if gap == 0 else _changed_deterministics(model, kept, points)
    except Exception:
        # A witness is optional: the draws may lack variables, or an Op may need its compiler.
        return
    if changed:
        raise InputError(
            f"The model's data differ from those that were fitted: it gives {listing(changed)} "
            f"other values or another shape than the posterior holds. {_SET_BACK}"
        )
    # Another prior also moves the density, and does no harm.
    if gap and unseen and gap > 10:
        raise InputError(
            f"The model's data ({listing(sorted(unseen))}) differ from those that were fitted, or "
            f"it is another model: its log density at the draws is up to {gap:,.3g} from what the "
            f"sampler stored. {_SET_BACK}"
        )
    if gap:
        doubt_model(gap)


def _check_stored_data(model: Any, groups: Groups) -> set[str]:
    """Refuse data that differ from the stored ones, and return the names of those that agree."""
    changed, same = [], set()
    for group in (groups[name] for name in ("observed_data", "constant_data") if name in groups):
        for name, saved in group.data_vars.items():
            current = current_data(model, str(name))
            if current is None or not {current.dtype.kind, saved.dtype.kind} <= set("biuf"):
                continue
            now, then = (np.asarray(each, float).squeeze() for each in (current, saved.values))
            if now.shape != then.shape or not np.allclose(now, then, 1e-6, 0, True):
                changed.append(name)
            value = model.rvs_to_values.get(model[name], model[name])
            same |= {each.name for each in upstream([value])}
    if changed:
        raise InputError(
            f"The model's data differ from those saved in the fit: {listing(changed)}. {_SET_BACK}"
        )
    return same


def _points(model: Any, posterior: xr.Dataset, draws: Draws) -> list[_Point]:
    forward, points = unconstraining(model), []
    for row in np.unique(np.linspace(0, draws.size - 1, _DRAWS_TRIED).astype(int)):
        place = np.unravel_index(row, draws.shape)
        draw = posterior.isel(dict(zip(draws.dims, place, strict=True)))
        values = forward(*(draws_of(model, rv, draw, Draws((), ())) for rv in model.free_RVs))
        if all(np.isfinite(value).all() for value in values):
            points.append(_Point(int(row), draw, values))
    return points


def _gap_in_lp(
    model: Any, points: list[_Point], lp: NDArray[Any] | None, groups: Groups
) -> float | None:
    """How far the model's log density is from the sampler's: 0 if they agree, None if unknown."""
    if lp is None or not points or model.discrete_value_vars:
        return None
    stats = groups["sample_stats"]
    everywhere = next(stats[name].values for name in LP_NAMES if name in stats)
    stored = lp[[point.row for point in points]]
    logp = function_of(model.value_vars, [model.logp()])
    own = np.array([logp(*point.values)[0] for point in points], float)
    if not np.isfinite(own + stored).all():
        return None
    # The posterior may have been thinned and numbered again, and the statistics not.
    if all(np.isclose(everywhere.astype(float), value, rtol=1e-11, atol=0).any() for value in own):
        return 0
    # NumPyro stores the negative. Only PyMC's NUTS and nutpie are sure to keep all constants.
    gaps = [own - stored, own + stored]
    if "index_in_trajectory" not in stats:
        gaps = [gap - gap.mean() for gap in gaps]
    gap = float(np.abs(gaps).max(axis=1).min())
    arrays: list[Any] = [everywhere, *points[0].draw.data_vars.values()]
    rounding = 1e-4 if any(array.dtype == np.float32 for array in arrays) else 1e-7
    return gap if gap > 0.01 + rounding * np.abs(stored).max() else 0


def _changed_deterministics(model: Any, kept: list[Any], points: list[_Point]) -> list[str]:
    """Of those that a likelihood uses, the ones that the model does not reproduce."""
    used = upstream(model.observed_RVs)
    kept = [each for each in kept if each in used]
    if not kept or not points:
        return []
    compute = function_of(model.value_vars, model.replace_rvs_by_values(kept))
    changed = {}
    for point in points[:: max(len(points) - 1, 1)]:
        for variable, now in zip(kept, compute(*point.values), strict=True):
            then = in_model_order(model, point.draw[variable.name], ()).astype(float)
            scale = np.abs(then[np.isfinite(then)]).max(initial=0)
            if now.shape != then.shape or not np.allclose(now, then, 0, 1e-4 * scale + 1e-12, True):
                changed[variable.name] = True
    return list(changed)
