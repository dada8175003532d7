"""Least squares under a finite Dirichlet process posterior (Lewis 2022)."""

from collections.abc import Callable, Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from bayes_ij.classical.derivatives import dependent_columns
from bayes_ij.core.design import Design, Floats, Ints, make_design, slices
from bayes_ij.errors import InputError, counted, listing, warn
from bayes_ij.support.arguments import check_same_rows, finite_floats, whole_number
from bayes_ij.support.limits import MAX_DRAWS, MAX_VALUES_IN_MEMORY, check_limit
from bayes_ij.support.progress import progress
from bayes_ij.support.threads import threaded_map

# The values in one working array, and the draws that are solved together.
_WORKING_VALUES = 2**21
_BLOCK_DRAWS = 500
_ATOMS_PER_DISTINCT_UNIT = 100
_COLLINEAR = 1e-10
# Beside the observed units' weights of about 1.
_LOG_NEGLIGIBLE_WEIGHT = np.log(1e-10)

Sampler = Callable[[np.random.Generator, int], tuple[Any, ...]]
# Gives X, y and each row's unit, numbered from 0 and in order.
_CheckedSampler = Callable[[np.random.Generator, int], tuple[Floats, Floats, Ints]]


def fdp_regression(
    X: ArrayLike,
    y: ArrayLike,
    cluster: ArrayLike | None = None,
    alpha: float = 0.0,
    prior: ArrayLike | Sampler | None = None,
    n_atoms: int | None = None,
    draws: int = 4000,
    seed: int = 0,
) -> xr.DataTree:
    """Posterior draws of the population's least-squares coefficients, as `posterior/beta`.

    The population has M distinct units, or atoms, of which m were seen, n_j times each. A draw is

        beta = (sum_j g_j X_j'X_j)^-1 sum_j g_j X_j'y_j,

    with g_j ~ Gamma(n_j + alpha/M) on those seen, and g_j ~ Gamma(alpha/M) on M - m drawn afresh
    from the prior. Its covariance approaches HC0, or Liang-Zeger with clusters.

    Parameters
    ----------
    X
        (observation, coefficient) predictors, to which no intercept is added. A DataFrame's
        columns name the coefficients, which are otherwise numbered from 0.
    y
        The outcome of each observation, in the order of X's rows.
    cluster
        A label for each observation, where whole clusters were sampled.
    alpha
        How many units the prior is worth. 0 is the Bayesian bootstrap, and more needs a `prior`.
    prior
        A guess at the coefficients, or a function `prior(rng, n)` that draws n units and returns
        `(X, y)`, or `(X, y, cluster)` if there are clusters. A dict or a Series is matched to a
        DataFrame's columns by name. A guess borrows its scales from the data: its predictors are
        normal with X's mean and covariance, and its errors normal with the residual variance.
    n_atoms
        M, at least m. By default it is 100 m, close to the Dirichlet process.
    draws
        How many independent draws to make.
    seed
        The same seed gives the same draws, on any number of threads.

    Returns
    -------
    xarray.DataTree
        `posterior/beta` holds the draws as (chain, draw, coefficient), in one chain, and
        `observed_data/y` the outcome. The posterior's attributes include `alpha`, `n_atoms`,
        `n_units` and `n_distinct_units`. There is no log-likelihood, and no need for `ij`: the
        draws' standard deviation is itself the robust standard error.

    Raises
    ------
    InputError
        For input that cannot give a trustworthy answer, such as missing values or collinear
        columns. A prior that has no effect, because alpha is 0, gives an IJWarning.

    See Also
    --------
    sandwich : The error that this posterior's sd approaches.

    References
    ----------
    Lewis, G. (2022). Heteroskedasticity and clustered covariances from a Bayesian perspective. MPRA
    Paper 116662.

    Examples
    --------
    The Bayesian bootstrap, for noise that grows with abs(x). For this slope HC0 gives the standard
    error 0.075, and a model of constant variance only 0.043.

    >>> import numpy as np
    >>> import pandas as pd
    >>> import bayes_ij as bij
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 500))
    >>> X, y = pd.DataFrame({"intercept": 1.0, "x": x}), 1 + 2 * x + x * noise
    >>> beta = bij.fdp_regression(X, y).posterior["beta"]
    >>> dict(beta.sizes)
    {'chain': 1, 'draw': 4000, 'coefficient': 2}
    >>> slope = beta.sel(coefficient="x")
    >>> print(f"{slope.mean():.1f} +/- {slope.std():.2f}")
    1.9 +/- 0.07

    A prior of no slope that is worth 50 units shrinks it by a factor of about 500 / 550.

    >>> tree = bij.fdp_regression(X, y, alpha=50, prior={"intercept": 1, "x": 0}, draws=500)
    >>> shrunk = tree.posterior["beta"].sel(coefficient="x")
    >>> print(f"{shrunk.mean() / slope.mean():.1f}")
    0.9
    """
    _check_settings(alpha, prior, draws, seed)
    predictors, outcome, names, design = _read_data(X, y, cluster)
    check_limit("The size of the posterior", draws * len(names), MAX_VALUES_IN_MEMORY, "Draw less.")
    coefficients, whitening = _least_squares(predictors, outcome, names)

    def whitened(X: Floats, y: Floats) -> Floats:
        """Draws are solved as departures from the plain fit, in orthonormal predictors."""
        return np.column_stack([X @ whitening, y - X @ coefficients])

    kept, unit_of, counts = _distinct_units(np.column_stack([predictors, outcome]), design)
    n_atoms = _atom_count(n_atoms, len(counts))
    n_unseen, shape = n_atoms - len(counts), alpha / n_atoms
    shapes = counts.astype(np.float64) + shape
    seen = whitened(predictors[kept], outcome[kept])
    sampler = None
    if prior is not None:
        sampler = _sampler(prior, predictors, outcome - predictors @ coefficients, names, design)

    def draw_block(task: tuple[int, np.random.SeedSequence]) -> Floats:
        size, rng = task[0], np.random.default_rng(task[1])
        totals = _weighted_totals(seen, unit_of, shapes, size, rng)
        weights, draw_of = _unseen_atoms(n_unseen, shape, size, rng)
        if sampler is not None and len(weights):
            new_X, new_y, atom_of = sampler(rng, len(weights))
            rows = whitened(new_X, new_y) * np.sqrt(weights[atom_of])[:, None]
            for groups, sums in _cross_products(rows, draw_of[atom_of]):
                totals[groups] += sums
        totals = totals.reshape(size, len(names), -1)
        departures = np.linalg.solve(totals[:, :, :-1], totals[:, :, -1:])
        return coefficients + departures[:, :, 0] @ whitening.T

    unit_size = len(outcome) / design.n_units
    prior_rows = n_unseen * _share_kept(shape) * unit_size
    values_per_draw = (len(names) + 1) * max(len(names), prior_rows)
    block = int(np.clip(_WORKING_VALUES // values_per_draw, 1, _BLOCK_DRAWS))
    sizes = [min(block, draws - start) for start in range(0, draws, block)]
    tasks = list(zip(sizes, np.random.SeedSequence(seed).spawn(len(sizes)), strict=True))
    # The user's sampler need not be safe on threads.
    blocks = threaded_map(draw_block, tasks, threads=1 if callable(prior) else None)
    beta = np.concatenate(list(progress(blocks, len(tasks), "Drawing")))
    posterior = xr.Dataset(
        {"beta": (("chain", "draw", "coefficient"), beta[None])},
        coords={"chain": [0], "draw": np.arange(draws), "coefficient": list(names)},
        attrs={
            "inference_library": "bayes-ij",
            "alpha": float(alpha),
            "n_atoms": n_atoms,
            "n_units": design.n_units,
            "n_distinct_units": len(counts),
        },
    )
    observed = xr.Dataset({"y": ("observation", outcome.copy())})
    return xr.DataTree.from_dict({"posterior": posterior, "observed_data": observed})


def _check_settings(alpha: Any, prior: Any, draws: Any, seed: Any) -> None:
    if not isinstance(alpha, Real) or not 0 <= float(alpha) < np.inf:
        raise InputError(f"alpha is {alpha!r}. Give how many units the prior is worth, from 0 up.")
    whole_number("draws", draws, 1)
    whole_number("seed", seed, 0)
    check_limit("The number of draws", draws, MAX_DRAWS, "Ask for fewer.")
    if alpha and prior is None:
        raise InputError(
            f"alpha is {alpha}, so unseen units get weight, but there is no prior to draw them "
            "from. Give `prior`, a guess at the coefficients or a sampler, or leave alpha at 0."
        )
    if not alpha and prior is not None:
        warn("The prior has no effect, because alpha is 0. Set alpha to the units it is worth.")


def _read_data(X: Any, y: Any, cluster: Any) -> tuple[Floats, Floats, pd.Index, Design]:
    table = X.to_frame() if isinstance(X, pd.Series) else X
    predictors, outcome = finite_floats(table, "X"), finite_floats(y, "y")
    if predictors.ndim == 1:
        predictors = predictors[:, None]
    if outcome.shape[1:] == (1,):
        outcome = outcome[:, 0]
    if predictors.ndim != 2 or not predictors.size or outcome.shape != predictors.shape[:1]:
        raise InputError(
            f"X has the shape {predictors.shape} and y the shape {outcome.shape}. Give one row of "
            "predictors and one outcome for each observation."
        )
    n_rows, n_columns = predictors.shape
    if n_rows <= n_columns:
        raise InputError(
            f"{counted(n_columns, 'coefficient')} fit {counted(n_rows, 'observation')} exactly, "
            "which leaves no variation to learn from. Use fewer columns."
        )
    names, rows = pd.RangeIndex(n_columns), pd.RangeIndex(n_rows)
    if isinstance(table, pd.DataFrame):
        names, rows = table.columns.to_flat_index().map(str), table.index
        check_same_rows(y, "y", rows)
        check_same_rows(cluster, "cluster", rows)
    if names.has_duplicates:
        raise InputError(f"X repeats the names {listing(names[names.duplicated()])}. Rename them.")
    return predictors, outcome, names, make_design(rows, cluster)


def _least_squares(X: Floats, y: Floats, names: pd.Index) -> tuple[Floats, Floats]:
    """The coefficients, and the matrix W for which X @ W has orthonormal columns."""
    triangle = np.asarray(np.linalg.qr(np.column_stack([X, y]), mode="r"))
    factor = triangle[:-1, :-1]
    lengths = np.linalg.norm(factor, axis=0)
    tied = dependent_columns(factor / np.where(lengths, lengths, 1), names, _COLLINEAR)
    if len(tied):
        raise InputError(
            f"These columns of X are collinear or zero, so their coefficients are not defined: "
            f"{listing(tied)}. Drop one of them, such as one level of a set of dummies."
        )
    whitening = solve_triangular(factor, np.eye(len(names)))
    return solve_triangular(factor, triangle[:-1, -1]), whitening


def _distinct_units(data: Floats, design: Design) -> tuple[Ints, Ints, Ints]:
    """The rows of one copy of each distinct unit, in order; their units; each unit's count."""
    _, first, row_kind, counts = np.unique(
        data, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    if design.unit_of is None:
        return first, np.arange(len(first)), counts
    row_kind = row_kind.ravel()
    order = np.lexsort([row_kind, design.unit_of])
    copies: dict[bytes, list[Ints]] = {}
    for rows in np.split(order, np.cumsum(np.bincount(design.unit_of))[:-1]):
        copies.setdefault(row_kind[rows].tobytes(), []).append(rows)
    units = [copies[key] for key in sorted(copies)]
    return (
        np.concatenate([same[0] for same in units]),
        np.repeat(np.arange(len(units)), [len(same[0]) for same in units]),
        np.array([len(same) for same in units]),
    )


def _atom_count(n_atoms: Any, n_distinct: int) -> int:
    if n_atoms is None:
        return _ATOMS_PER_DISTINCT_UNIT * n_distinct
    if not isinstance(n_atoms, Integral) or not n_distinct <= int(n_atoms) < 2**62:
        raise InputError(
            f"n_atoms is {n_atoms!r}, but the population holds at least the "
            f"{counted(n_distinct, 'distinct unit')} seen. Give a whole number from there up."
        )
    return int(n_atoms)


def _cross_products(rows: Floats, group: Ints) -> Iterator[tuple[Ints, Floats]]:
    """X'[X y], flattened, for runs of sorted groups. A group may go on into the next tile."""
    width = rows.shape[1]
    for tile in slices(len(rows), _WORKING_VALUES // max(width**2, _BLOCK_DRAWS)):
        part, ids = rows[tile], group[tile]
        products = np.einsum("np,nq->npq", part[:, :-1], part).reshape(len(part), -1)
        firsts = np.flatnonzero(np.diff(ids, prepend=-1))
        if len(firsts) < len(ids):
            products = np.add.reduceat(products, firsts)
        yield ids[firsts], products


def _weighted_totals(
    rows: Floats, unit_of: Ints, shapes: Floats, n_draws: int, rng: np.random.Generator
) -> Floats:
    """For each draw, the units' cross products summed with Gamma weights."""
    totals = np.zeros((n_draws, rows.shape[1] * (rows.shape[1] - 1)))
    last_unit, last_weights = -1, np.empty(n_draws)
    for units, sums in _cross_products(rows, unit_of):
        weights = rng.standard_gamma(shapes[units, None], (len(units), n_draws))
        if units[0] == last_unit:
            weights[0] = last_weights
        last_unit, last_weights = units[-1], weights[-1].copy()
        totals += weights.T @ sums
    return totals


def _share_kept(shape: float) -> float:
    """The share of the atoms with Gamma(shape) weights that are worth drawing.

    A Gamma(a) weight is Gamma(a + 1) * U^(1/a), so the atoms whose second factor is negligible can
    be counted off without drawing them. That leaves about 23 alpha, however many atoms there are.
    """
    return float(-np.expm1(shape * _LOG_NEGLIGIBLE_WEIGHT))


def _unseen_atoms(
    number: int, shape: float, n_draws: int, rng: np.random.Generator
) -> tuple[Floats, Ints]:
    """Of `number` atoms in each draw, the weights of those that are kept, and their draws."""
    share = _share_kept(shape)
    draw_of = np.repeat(np.arange(n_draws), rng.binomial(number, share, n_draws))
    log_uniform = np.log1p(-share * rng.random(len(draw_of)))
    return rng.standard_gamma(shape + 1, len(draw_of)) * np.exp(log_uniform / shape), draw_of


def _sampler(
    prior: Any, X: Floats, residuals: Floats, names: pd.Index, design: Design
) -> _CheckedSampler:
    if callable(prior):
        clustered = design.unit_of is not None
        return lambda rng, n_units: _checked_units(prior(rng, n_units), n_units, names, clustered)
    guess = finite_floats(_in_column_order(prior, names), "prior").ravel()
    if len(guess) != len(names):
        raise InputError(
            f"prior holds {counted(len(guess), 'value')}. Give a guess at each of the "
            f"{counted(len(names), 'coefficient')}, or a function prior(rng, n) that draws units."
        )
    mean = X.mean(axis=0)
    spread = np.linalg.qr(X - mean, mode="r") / np.sqrt(len(X))
    noise = np.sqrt(residuals @ residuals / (len(X) - len(names)))
    sizes = None if design.unit_of is None else np.bincount(design.unit_of)

    def around_guess(rng: np.random.Generator, n_units: int) -> tuple[Floats, Floats, Ints]:
        unit_of = np.arange(n_units)
        if sizes is not None:
            unit_of = np.repeat(unit_of, rng.choice(sizes, n_units))
        new_X = mean + rng.standard_normal((len(unit_of), len(names))) @ spread
        return new_X, new_X @ guess + noise * rng.standard_normal(len(unit_of)), unit_of

    return around_guess


def _in_column_order(values: Any, names: pd.Index) -> Any:
    """Values that carry names, in the order of X's columns."""
    values = pd.Series(values) if isinstance(values, Mapping) else values
    if not isinstance(values, pd.Series | pd.DataFrame) or isinstance(names, pd.RangeIndex):
        return values
    given = values.axes[-1].map(str)
    if sorted(given) != sorted(names):
        raise InputError(
            f"The prior names {listing(given)}, but the columns of X are {listing(names)}. "
            "Name each column once, or give a plain array in their order."
        )
    return values.take(given.get_indexer(names), axis=values.ndim - 1)


def _checked_units(
    drawn: Any, n_units: int, names: pd.Index, clustered: bool
) -> tuple[Floats, Floats, Ints]:
    form = "(X, y, cluster) for n clusters" if clustered else "(X, y) with n rows"
    rule = f"prior(rng, n) must return {form}, where X has {counted(len(names), 'column')}"
    if not isinstance(drawn, tuple | list) or len(drawn) != 2 + clustered:
        raise InputError(f"{rule}.")
    X = finite_floats(_in_column_order(drawn[0], names), "The prior's X")
    y = finite_floats(drawn[1], "The prior's y")
    # Numbered as they come, whatever their labels.
    unit_of = pd.factorize(np.ravel(drawn[2]))[0] if clustered else np.arange(y.size)
    found = len(np.unique(unit_of)) if clustered else y.size
    shapes = ((len(unit_of), len(names)), (len(unit_of),))
    if (X.shape, y.shape) != shapes or found != n_units or unit_of.min() < 0:
        raise InputError(
            f"{rule}. For n = {n_units:,} it gave X of the shape {X.shape}, y of the shape "
            f"{y.shape} and {counted(found, 'unit')}."
        )
    order = np.argsort(unit_of, kind="stable")
    return X[order], y[order], unit_of[order]
