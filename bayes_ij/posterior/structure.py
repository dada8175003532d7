"""What a fit's variables seem to be: values for each observation, or effects for each unit."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.core.design import Design, Floats
from bayes_ij.io.fit import Fit
from bayes_ij.io.log_lik.observations import is_positions
from bayes_ij.posterior.quantities import flat_draws, is_real
from bayes_ij.posterior.selection import is_unnamed, label_texts, own_dims

_MAX_COLUMNS = 200
_MAX_PARAMETER_VALUES = 100
# Correlations with a quarter of their eigenvalues below this come from a few parameters.
_NEGLIGIBLE_EIGENVALUE = 1e-4
_MIN_EXPLAINED_BY_OWN_EFFECT = 0.2
_MIN_EFFECTIVE_PARAMETERS_PER_UNIT = 0.02


def per_observation_variables(fit: Fit) -> list[str]:
    """Variables such as fitted means and predictions, which are not reported by default."""
    return [
        str(name)
        for name, array in fit.posterior.data_vars.items()
        if any(_spans(array, layout) for layout in fit.log_lik.layouts)
    ]


def _spans(array: xr.DataArray, layout: xr.DataArray) -> bool:
    dims = own_dims(array)
    if not dims or not layout.dims:
        return False
    if set(layout.dims) <= set(dims):
        return True
    # Sizes decide only where a name on either side says nothing.
    if not all(map(is_unnamed, layout.dims)):
        dims = [dim for dim in dims if is_unnamed(dim)]
    sizes = tuple(array.sizes[dim] for dim in dims)
    return layout.size in sizes or sizes[: layout.ndim] == layout.shape


def parameter_draws(fit: Fit, skip: list[str]) -> Floats:
    """(draw, parameter) values of a small model, and none of a large one."""
    arrays = [a for name, a in fit.posterior.data_vars.items() if name not in skip and is_real(a)]
    if not 0 < sum(array.size for array in arrays) <= _MAX_PARAMETER_VALUES * fit.kept.size:
        return np.empty((int(fit.kept.sum()), 0))
    return np.concatenate([flat_draws(array, fit.kept) for array in arrays if array.size], axis=1)


def effects_for_each_unit(fit: Fit, design: Design, grouped: bool) -> list[str]:
    """Variables that seem to hold a free effect for each unit.

    `grouped` says that units are groups of observations. Where they are not, a variable must also
    drive its own observation's log-likelihood, which a prediction does not.
    """
    found = []
    for name, array in fit.posterior.data_vars.items():
        dim = next((d for d in own_dims(array) if _indexes(array.get_index(d), design)), None)
        if dim is None or array.dtype.kind != "f" or not array.size:
            continue
        n_columns = min(_MAX_COLUMNS, max(int(fit.kept.sum()) // 4, 2))
        first = dict.fromkeys(own_dims(array), 0) | {dim: slice(n_columns)}
        values = flat_draws(array.isel(first), fit.kept)
        if _vary_freely(values) and (grouped or _drive_own_log_lik(values, fit)):
            found.append(str(name))
    return found


def _indexes(index: pd.Index, design: Design) -> bool:
    n_units = len(design.labels)
    if is_positions(index) or is_positions(design.labels):
        return len(index) == n_units
    if not n_units - 1 <= len(index) <= 2 * n_units:
        return False
    shared = len(set(label_texts(index)) & set(label_texts(design.labels)))
    # One short of all: a factor that is coded against a reference level.
    coded_against_reference = shared >= max(n_units - 1, 2)
    numbered = len(index) == n_units and design.labels.dtype.kind in "iuf"
    return coded_against_reference or numbered


def _vary_freely(values: Floats) -> bool:
    values = values[:, np.isfinite(values).all(axis=0)]
    values = values[:, np.ptp(values, axis=0) > 0]
    if values.shape[1] < 2:
        return False
    eigenvalues = np.linalg.eigvalsh(np.corrcoef(values.T))
    return bool(eigenvalues[len(eigenvalues) // 4] > _NEGLIGIBLE_EIGENVALUE)


def _drive_own_log_lik(values: Floats, fit: Fit) -> bool:
    tile = fit.log_lik.tiles()[0]
    (log_lik,) = fit.log_lik.map([(slice(0, min(tile.stop, values.shape[1])), np.array)])
    if log_lik.var(axis=0).mean() < _MIN_EFFECTIVE_PARAMETERS_PER_UNIT:
        return False
    explained = []
    for effect, own in zip(values.T, log_lik.T.astype(np.float64), strict=False):
        if np.isfinite(effect).all() and effect.std() > 0 and own.std() > 0:
            features = np.vander((effect - effect.mean()) / effect.std(), 3)
            explained.append((features @ np.linalg.lstsq(features, own)[0]).var() / own.var())
    return bool(explained and np.median(explained) > _MIN_EXPLAINED_BY_OWN_EFFECT)
