"""Each row's contrast or slope in a Bambi model, on the outcome's scale, by its predictions."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.bridges.protocol import Effect
from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, unknown_name
from bayes_ij.io.fit import Fit
from bayes_ij.language.labels import DRAW_DIMS

_ROWS = "__obs__"
# In sds of the predictor: a central difference this short is exact to about eight digits.
_STEP = 1e-4


def effect_on_rows(model: Any, fit: Fit, predictor: str) -> Effect:
    """A factor, or a number with two values, gives each level less the first; others the slope."""
    data = _fitted_rows(model, len(fit.log_lik.labels))
    if predictor not in data.columns:
        raise unknown_name("predictor in the model's data", predictor, data.columns)
    if model.family.name.startswith(("zero_inflated", "hurdle")):
        raise InputError(
            f"The mean of the family {model.family.name} has two parts, which effects does not "
            "join. Write it yourself, with averages=."
        )
    column = data[predictor]
    levels = column.dropna().drop_duplicates().sort_values().tolist()
    labels, divisor = {}, 1.0
    if column.dtype.kind in "iuf" and len(levels) > 2 and not _is_factor(model, predictor):
        divisor = 2 * _STEP * column.std()
        settings = [column - divisor / 2, column + divisor / 2]
    else:
        settings = [pd.Series(level, column.index).astype(column.dtype) for level in levels]
        if len(levels) != 2 or set(levels) != {0, 1}:
            labels["contrast"] = pd.Index([f"{level} - {levels[0]}" for level in levels[1:]])
    posterior = fit.posterior.drop_dims(_ROWS, errors="ignore").compute()

    def predicted(rows: slice, setting: pd.Series) -> xr.DataArray:
        return _mean(model, posterior, data.iloc[rows].assign(**{predictor: setting.iloc[rows]}))

    def read(rows: slice) -> Floats:
        first, *others = (predicted(rows, each).to_numpy() for each in settings)
        changes = np.stack([(each - first) / divisor for each in others], axis=3)
        return changes.reshape(*changes.shape[:3], -1)

    some = slice(0, min(len(data), 20))
    if len(levels) < 2 or not _is_predictor(model, predictor):
        raise InputError(f"{predictor} is no predictor of the model, or has only one value.")
    example = predicted(some, settings[0])
    return read, labels | {str(dim): example.get_index(dim) for dim in example.dims[3:]}


def _components(model: Any) -> list[Any]:
    return [component.design for component in model.distributional_components.values()]


def _is_predictor(model: Any, name: str) -> bool:
    terms = (t for d in _components(model) for t in (*d.model.common_terms, *d.model.group_terms))
    return any(name in term.var_names for term in terms)


def _is_factor(model: Any, name: str) -> bool:
    """As in C(dose), or as a grouping factor."""
    for design in _components(model):
        terms = [*design.model.common_terms, *(term.factor for term in design.model.group_terms)]
        parts = (part for term in terms for part in getattr(term, "components", ()))
        if any(name in part.var_names and part.kind == "categoric" for part in parts):
            return True
    return False


def _fitted_rows(model: Any, size: int) -> pd.DataFrame:
    used = set().union(*(design.model.var_names for design in _components(model)))
    data = model.data.dropna(subset=[name for name in model.data.columns if name in used])
    if len(data) != size:
        raise InputError(
            f"The model has {len(data):,} rows, and the log-likelihood {size:,} observations. "
            "effects needs one observation for each row."
        )
    return data.reset_index(drop=True)


def _mean(model: Any, posterior: xr.Dataset, rows: pd.DataFrame) -> xr.DataArray:
    import arviz

    if arviz.__version__.startswith("0."):
        holder: Any = arviz.InferenceData(posterior=posterior.copy())
    else:
        holder = xr.DataTree.from_dict({"posterior": posterior})
    model.predict(holder, kind="response_params", data=rows)
    parent = model.family.likelihood.parent
    name = model.components[parent].alias or parent
    return holder["posterior"][name].transpose(*DRAW_DIMS, _ROWS, ...)
