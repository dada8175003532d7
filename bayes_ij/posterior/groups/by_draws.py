"""Group effects in a hand-written model, recognised by how their spread follows a scale.

Given G effects, the log of their scale is the log of their spread, give or take 1/sqrt(2G). A
residual scale is known far better than that, and an unrelated parameter does not follow.
"""

import re
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import xarray as xr

from bayes_ij.core.design import Floats
from bayes_ij.core.moments import skewness
from bayes_ij.language.names import DRAW_DIMS, Variable, is_unnamed, own_dims
from bayes_ij.posterior.structure import vary_freely

_MIN_LEVELS = 4
_DRAWS, _MAX_LEVELS, _MAX_TERMS, _MAX_VECTORS, _MAX_SCALARS = 800, 1000, 12, 50, 300
_MIN_DRAWS = 50
# In units of 1/sqrt(2G).
_MIN_SCALE_SD = 0.6
_RATIO_SD = (0.6, 1.45)
_MAX_RATIO_MEAN = 1.0
_MIN_CORRELATION = 0.35
_MIN_SKEW = -0.1
# The posterior variance of standardised effects that the data hardly move.
_LIKE_THE_PRIOR = 0.6
_MIN_UNEXPLAINED = 0.5
_RESIDUAL_CORRELATION = -0.2
# A scale may be an sd, a variance or a precision.
_FORMS = ((1, "{}"), (0.5, "sqrt({})"), (-0.5, "1 / sqrt({})"))
_NOT_AN_EFFECT = re.compile(
    r"lik|(?<![a-z])(lp|lpd|lpdf|logp|prior|resid\w*|y_?hat|sim|new|ppc|[a-z]?rep|[a-z]?pred\w*)(?![a-z])"
    r"|^(L_|chol|corr?(?![a-z])|Omega|Rho)",
    re.IGNORECASE,
)
_SOUNDS_LIKE_A_SCALE = re.compile(r"sigma|tau|scale|(?<![a-z])(sd|std)s?(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Pooled:
    name: str
    # The name of the groups' dimension, or else of the variable.
    factor: str
    size: int
    # Its prior as an expression, where the draws fit a plain normal one.
    density: str
    standardised: bool
    # Other variables along the same dimension.
    alongside: tuple[str, ...]


def pooled_vectors(posterior: xr.Dataset, log_lik: Floats | None = None) -> list[Pooled]:
    """Reads a bounded part of the draws. `log_lik` is (chain, draw), summed over observations."""
    arrays = {
        str(name): array.isel(draw=slice(-(-_DRAWS // posterior.sizes["chain"])))
        for name, array in posterior.data_vars.items()
        if array.dtype.kind == "f" and array.size
    }
    dims = {name: _long_dim(arrays[name]) for name in arrays if not _NOT_AN_EFFECT.search(name)}
    vectors = [(name, dim) for name, dim in dims.items() if dim is not None][:_MAX_VECTORS]
    if not vectors:
        return []
    scalars = dict(_scalars(arrays))
    totals = None if log_lik is None else log_lik[:, : -(-_DRAWS // len(log_lik))].ravel()
    worsening = {
        row for (_, row), each in scalars.items() if totals is not None and _worsens(each, totals)
    }
    found = []
    for name, dim in vectors:
        others = {row: values for (owner, row), values in scalars.items() if owner != name}
        if pooled := _pooled(name, arrays, dim, others, worsening):
            found.append(pooled)
    return found


def other_effects(posterior: xr.Dataset, given: Collection[str], size: int) -> list[str]:
    """Effects of `size` groups that are not among the given ones, nor another form of them."""
    early = posterior.isel(draw=slice(-(-_DRAWS // posterior.sizes["chain"])))

    def first_groups(name: str) -> Floats:
        dim = next(dim for dim in own_dims(early[name]) if early.sizes[dim] == size)
        values = _flat(early[name].isel({dim: slice(_MAX_TERMS)}), dim)
        # As z, since a mean and a scale that the groups share make two forms differ.
        values = values - values.mean(axis=1, keepdims=True)
        values = np.nan_to_num(values / values.std(axis=1, keepdims=True))
        return np.moveaxis(values - values.mean(axis=0), 1, 0)

    def is_new(name: str, known: Floats) -> bool:
        pairs = zip(known, first_groups(name), strict=True)
        left = [(y - x @ np.linalg.lstsq(x, y)[0]).var(axis=0) / y.var(axis=0) for x, y in pairs]
        return bool(np.median(left, axis=0).max() > _MIN_UNEXPLAINED)

    with np.errstate(all="ignore"):
        pooled = [each.name for each in pooled_vectors(posterior) if each.size == size]
        along = [n for n in given if any(early.sizes[d] == size for d in own_dims(early[n]))]
        if not along:
            return []
        known = np.concatenate([first_groups(name) for name in along], axis=2)
        return [name for name in pooled if name not in given and is_new(name, known)]


def _long_dim(array: xr.DataArray) -> Hashable | None:
    dim = max(own_dims(array), key=lambda each: array.sizes[each], default=None)
    if dim is None or array.sizes[dim] < _MIN_LEVELS:
        return None
    return dim if _width(array) <= _MAX_TERMS * array.sizes[dim] else None


def _width(array: xr.DataArray) -> int:
    return int(array.size // (array.sizes["chain"] * array.sizes["draw"]))


def _flat(array: xr.DataArray, *first: Hashable) -> Floats:
    values = np.asarray(array.variable.transpose(*DRAW_DIMS, *first, ...).values, dtype=np.float64)
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2 : 2 + len(first)], -1)


def _scalars(arrays: dict[str, xr.DataArray]) -> Iterator[tuple[tuple[str, str], Floats]]:
    """The elements of the small variables, by their variable and their own name."""
    small = [(name, array) for name, array in arrays.items() if _width(array) <= _MAX_TERMS]
    for name, array in sorted(small, key=lambda item: _width(item[1]))[:_MAX_SCALARS]:
        for row, values in zip(Variable.of(name, array).row_names(), _flat(array).T, strict=True):
            yield (name, row), values


def _worsens(values: Floats, log_lik: Floats) -> bool:
    """The fit worsens as a residual sd or a group's precision grows, but not as a group's sd does.

    That tells them apart where each coefficient has only a few observations.
    """
    kept = np.isfinite(values) & np.isfinite(log_lik)
    if not (values[kept] > 0).all():
        return False
    return bool(np.corrcoef(np.log(values[kept]), log_lik[kept])[0, 1] < _RESIDUAL_CORRELATION)


def _pooled(
    name: str,
    arrays: dict[str, xr.DataArray],
    dim: Hashable,
    scalars: dict[str, Floats],
    worsening: set[str],
) -> Pooled | None:
    size = arrays[name].sizes[dim]
    values = _flat(arrays[name].isel({dim: slice(_MAX_LEVELS)}), dim)
    # Shorter chains are padded.
    kept = np.isfinite(values).all(axis=(1, 2))
    if kept.sum() < _MIN_DRAWS:
        return None
    values, scalars = values[kept], {row: each[kept] for row, each in scalars.items()}
    scales = _uncertain_log_scales(scalars, size)
    if not scales:
        return None
    terms = [term for term in np.moveaxis(values, 2, 0) if vary_freely(term[:, : len(term) // 4])]
    found = (_prior(term, scales, scalars, worsening) for term in terms)
    priors = [prior for prior in found if prior is not None]
    if not priors:
        return None
    plain = values.shape[2] == 1 or priors == ["0, 1"] * values.shape[2]
    spelled = name if name.isidentifier() else f"`{name}`"
    return Pooled(
        name,
        name if is_unnamed(dim) else str(dim),
        size,
        f"normal_lpdf({spelled} | {priors[0]})" if plain and priors[0] else "",
        priors[0] == "0, 1",
        tuple(other for other, array in arrays.items() if dim in array.dims),
    )


def _uncertain_log_scales(scalars: dict[str, Floats], size: int) -> dict[str, Floats]:
    logs = {}
    for row, values in scalars.items():
        if row.startswith("log") and _SOUNDS_LIKE_A_SCALE.search(row[3:]):
            logs[f"exp({row})"] = values
        elif (values > 0).all():
            logs[row] = np.log(values)
    return {row: log for row, log in logs.items() if log.std() * np.sqrt(2 * size) > _MIN_SCALE_SD}


def _prior(
    effects: Floats, scales: dict[str, Floats], scalars: dict[str, Floats], worsening: set[str]
) -> str | None:
    """'mean, sd' if a plain normal prior fits, '' if the effects only follow a scale, or None."""
    size = effects.shape[1]
    unit = 1 / np.sqrt(2 * (size - 1))
    spread = np.log(effects.std(axis=1, ddof=1))
    if not np.isfinite(spread).all():
        return None
    following = {row: float(np.corrcoef(spread, log)[0, 1]) for row, log in scales.items()}
    sds = [row for row in scales if row not in worsening]
    unmoved = effects.var(axis=0).mean() > _LIKE_THE_PRIOR
    standard = _is_standardised(effects, unit) and any(
        unmoved or following[row] < -_MIN_CORRELATION for row in sds
    )
    # A coefficient that happens to be positive is symmetric, so its log has a long lower tail.
    skewed = [row for row, log in scales.items() if skewness(log) > _MIN_SKEW]
    expected = spread.std() / np.hypot(spread.std(), unit)
    # Standardised effects shrink as their scale grows, so it would pass for their precision.
    forms = _FORMS[:2] if standard else _FORMS
    for (power, form), row in product(forms, sorted(scales, key=lambda each: -following[each])):
        ratio = (power * scales[row] - spread) / unit
        fits = abs(ratio.mean()) < _MAX_RATIO_MEAN and _RATIO_SD[0] < ratio.std() < _RATIO_SD[1]
        # Effects that are well known hardly move, and then their scale has nothing to follow.
        slack = 2 / np.sqrt(len(spread)) if power == 1 and row in skewed else -0.1
        follows = np.sign(power) * following[row] > expected / 2 - slack
        if fits and follows and (power < 0 or row in sds):
            mean = _mean(effects, np.exp(power * scales[row]), scalars)
            return f"{mean}, {form.format(row)}" if mean else ""
    if standard:
        return "0, 1"
    # Effects around a regression of their own are spread more widely than their scale says.
    inside = (
        log.mean() < spread.mean() and (log.std() < 2 * unit or _SOUNDS_LIKE_A_SCALE.search(row))
        for row, log in scales.items()
        if row in sds and (row in skewed or _SOUNDS_LIKE_A_SCALE.search(row))
    )
    follows = any(following[row] > _MIN_CORRELATION for row in sds)
    return "" if size >= 2 * _MIN_LEVELS and (follows or any(inside)) else None


def _is_standardised(effects: Floats, unit: float) -> bool:
    squares = np.square(effects).mean(axis=1)
    fits = abs(squares.mean() - 1) < 3 * unit and 0.4 < np.log(squares).std() / 2 / unit < 1.3
    return bool(fits) and _mean(effects, np.ones(len(effects)), {}) == "0"


def _mean(effects: Floats, sd: Floats, scalars: dict[str, Floats]) -> str:
    """The parameter, or 0, that the effects' average stays within a standard error or so of."""
    average, error = effects.mean(axis=1), sd / np.sqrt(effects.shape[1])
    misses = {"0": float(np.square(average / error).mean())}
    for row, values in scalars.items():
        # Their mean is that average plus noise of its own. Another parameter may merely lie near.
        noise = values - average
        is_own = abs(np.corrcoef(noise, average)[0, 1]) < _MIN_CORRELATION
        if is_own and noise.std() > _MIN_SCALE_SD * error.mean():
            misses[row] = float(np.square(noise / error).mean())
    best = min(misses, key=lambda row: misses[row])
    return "0" if misses["0"] < 1.5 else best if misses[best] < 1.5 else ""
