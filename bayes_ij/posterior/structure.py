"""What a fit's variables seem to be: values for each observation, or effects for each unit."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.core.design import Design, Floats, Ints
from bayes_ij.io.fit import Fit
from bayes_ij.language.names import is_positions, is_unnamed, label_texts, own_dims
from bayes_ij.posterior.quantities import flat_draws, is_real

_MAX_COLUMNS = 200
_MAX_PARAMETER_VALUES = 100
# Correlations with a quarter of their eigenvalues below this come from a few parameters.
_NEGLIGIBLE_EIGENVALUE = 1e-4
_MIN_EXPLAINED_BY_OWN_EFFECT = 0.2
_MIN_EFFECTIVE_PARAMETERS_PER_UNIT = 0.02
_MAX_EXPLAINED_BY_OTHERS = 0.8
_MAX_DRAWS, _MAX_OTHERS, _COLUMNS_EXPLAINED, _EXPLAINING = 1000, 20_000, 15, 6
_TERM_AND_FACTOR = re.compile(r"(.+ [^ :]+):(?!.*_NEW_)\S+")
_FITTED = re.compile(r"mu|eta|mean|linpred|fitted|y_?hat")
_BAMBI_ROWS = "__obs__"


def per_observation_variables(fit: Fit) -> list[str]:
    """Variables such as fitted means and predictions, which are not reported by default."""
    layouts = list(fit.log_lik.layouts)
    # They lie along masked rows too. PyMC's imputed values are reported, as they were released.
    if fit.log_lik.all_rows and fit.model and fit.model.library == "NumPyro":
        layouts += fit.log_lik.all_rows.layouts
    return [
        str(name)
        for name, array in fit.posterior.data_vars.items()
        if any(_spans(array, layout) for layout in layouts)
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


def effects_for_each_unit(fit: Fit, designs: Sequence[Design], grouped: bool) -> tuple[str, ...]:
    """Variables that seem to hold a free effect for each unit of any of the designs.

    `grouped` says that units are groups of observations. Where they are not, a variable must also
    drive its own observation's log-likelihood, which a prediction does not, and must not follow
    from the other variables, as a fitted mean does.
    """
    names = [str(name) for name in fit.posterior.data_vars]
    effects: list[str] = []
    for design in designs:
        found = [name for name in names if _is_unit_effect(fit, name, design, grouped)]
        effects += [name for name in found if not _FITTED.fullmatch(name)] or found
    return tuple(effects)


def is_an_effect(fit: Fit, name: str) -> bool:
    """Whether a variable holds a free effect for each observation."""
    return _is_unit_effect(fit, name, Design(fit.log_lik.labels), grouped=False)


def _is_unit_effect(fit: Fit, name: str, design: Design, grouped: bool) -> bool:
    array = fit.posterior[name]
    summed = {dim for layout in fit.log_lik.layouts for dim in layout.attrs.get("summed", ())}
    if array.dtype.kind != "f" or not array.size or {*summed, _BAMBI_ROWS} & set(array.dims):
        return False
    for dim in own_dims(array):
        positions = _units_along(array.get_index(dim), design)
        if positions is not None:
            n_columns = min(_MAX_COLUMNS, max(int(fit.kept.sum()) // 4, 2))
            first = dict.fromkeys(own_dims(array), 0) | {dim: slice(positions[:n_columns][-1] + 1)}
            values = flat_draws(array.isel(first), fit.kept)[:, positions[:n_columns]]
            return vary_freely(values) and (
                grouped
                or design.unit_of is not None
                or (_drive_own_log_lik(values, fit) and not _follow_from_others(values, fit))
            )
    return False


def _units_along(index: pd.Index, design: Design) -> Ints | None:
    """The positions of one effect for each unit."""
    if _indexes(index, design):
        return np.arange(len(index))
    # rstanarm keeps all terms in one vector, labelled as in "Days Subject:308".
    terms: dict[str, list[int]] = {}
    for position, label in enumerate(index if pd.api.types.is_string_dtype(index) else ()):
        if match := _TERM_AND_FACTOR.fullmatch(label):
            terms.setdefault(match[1], []).append(position)
    return next((np.array(own) for own in terms.values() if len(own) == len(design.labels)), None)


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


def vary_freely(values: Floats) -> bool:
    """Whether (draw, element) values are more than a function of a few parameters."""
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


def _follow_from_others(values: Floats, fit: Fit) -> bool:
    """A few rows from each of many groups vary freely too, but a few parameters explain each."""
    kept = fit.kept[:, : -(-_MAX_DRAWS // len(fit.kept))]
    spanning = per_observation_variables(fit)
    arrays = [
        array.isel(draw=slice(kept.shape[1]))
        for name, array in fit.posterior.data_vars.items()
        if name not in spanning and is_real(array) and 0 < array.size <= _MAX_OTHERS * fit.kept.size
    ]
    if 2 * sum(array.size for array in arrays) < values.shape[1] * kept.size:
        return False
    others = _standardised(np.concatenate([flat_draws(array, kept) for array in arrays], axis=1))
    early = np.nonzero(fit.kept)[1] < kept.shape[1]
    explained = []
    for column in _standardised(values[early, :_COLUMNS_EXPLAINED]).T if others.size else ():
        chosen, left = [], column
        for _ in range(_EXPLAINING):
            chosen.append(np.abs(left @ others).argmax())
            left = column - others[:, chosen] @ np.linalg.lstsq(others[:, chosen], column)[0]
        explained.append(1 - left.var())
    return bool(explained and np.median(explained) > _MAX_EXPLAINED_BY_OTHERS)


def _standardised(values: Floats) -> Floats:
    values = values[:, np.isfinite(values).all(axis=0)]
    values = values[:, values.std(axis=0) > 0]
    return np.asarray((values - values.mean(axis=0)) / values.std(axis=0))
