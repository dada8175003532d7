"""Covariances from several results, side by side."""

from collections import Counter
from collections.abc import Sequence
from functools import reduce

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats, Ints
from bayes_ij.errors import InputError, counted, listing, warn
from bayes_ij.refit.statistics import z_and_delta
from bayes_ij.results.base import Result, estimates_of, own_estimate
from bayes_ij.support.limits import check_limit

# The table has a row for each pair.
_MAX_COMPARED = 3_000


def compare(result: Result, *others: Result) -> pd.DataFrame:
    """Posterior, IJ and refit covariances side by side, with a row for each pair of quantities.

    Quantities are matched by name, and those that all results share are compared; unnamed ones are
    matched by position.

    Parameters
    ----------
    result, *others
        Results of `ij`, `sandwich`, `ensemble_variance`, `bootstrap` or `jackknife`. Those of the
        last two are the references. If all or none are such, `others` are.

    Returns
    -------
    pandas.DataFrame
        Indexed by `row` and `column`. Each estimator has a column of covariances, not standard
        errors, and one of their Monte Carlo errors. Against each reference B there are ::

            z_A_vs_B     = (V_A - V_B) / sqrt(mcse_A^2 + mcse_B^2)
            delta_A_vs_B = (V_A - V_B) / (|V_B| + mcse_B)

        as in section 4.2 of Giordano and Broderick. `jackknife_ratio` is the refit jackknife's
        variance over the IJ's.

    See Also
    --------
    plot_comparison : The same comparison as a plot.

    Examples
    --------
    For a mean of N values, the jackknife's variance is N / (N - 1) times the sandwich's.

    >>> import numpy as np
    >>> import bayes_ij as bij
    >>> y = np.array([1.0, 2.0, 4.0, 9.0])
    >>> linear = bij.sandwich(lambda p: y - p["mu"], {"mu": y.mean()})
    >>> refits = bij.jackknife(lambda w, seed: {"mu": np.average(y, weights=w)}, 4)
    >>> table = bij.compare(linear, refits)
    >>> table.loc[("mu", "mu"), ["sandwich", "jackknife", "jackknife_ratio"]].round(3).tolist()
    [2.375, 3.167, 1.333]
    """
    results = [result, *others]
    for item in results:
        if not isinstance(item, Result):
            raise InputError(
                f"compare was given a {type(item).__name__}. Give results of ij, bootstrap, "
                "jackknife or sandwich themselves, not their summaries, each as its own argument."
            )
    names = matched_names(results)
    shared = _shared(names)
    positions = [own.get_indexer(shared) for own in names]
    _doubt_mismatch(results, positions, shared)
    rows, columns = np.triu_indices(len(shared))
    index = pd.MultiIndex.from_arrays([shared[rows], shared[columns]], names=["row", "column"])
    return pd.DataFrame(_table(results, positions, rows, columns), index=index)


def _shared(names: Sequence[pd.Index]) -> pd.Index:
    shared = reduce(lambda kept, other: kept[kept.isin(other)], names)
    if shared.empty:
        found = " / ".join(listing(own) for own in names)
        raise InputError(
            f"The results share no quantity. They have: {found}. Give the estimates of the fit "
            "function the names that the IJ's summary uses."
        )
    check_limit("The number of quantities", len(shared), _MAX_COMPARED, "Select some first.")
    if len(shared) < min(map(len, names)):
        unmatched = dict.fromkeys(name for own in names for name in own.difference(shared, False))
        warn(
            f"These quantities are not in every result, so they were left out: "
            f"{listing(unmatched)}. Give a quantity the same name in each."
        )
    return shared


def _doubt_mismatch(results: Sequence[Result], positions: Sequence[Ints], shared: pd.Index) -> None:
    if len({result.n_units for result in results}) > 1:
        counts = [f"{result.n_units:,} for {own_estimate(result).estimator}" for result in results]
        warn(
            f"The results differ in their number of units ({listing(counts)}), so they answer "
            "different questions. Use the same data and the same clusters for all."
        )
    means, spreads = [], []
    for result, at in zip(results, positions, strict=True):
        # The first record of a posterior is its own sd, which may be the larger.
        own, first = own_estimate(result), estimates_of(result)[0]
        means.append(own.mean[at])
        spreads.append(np.fmax(own.se, first.se)[at])
    apart = np.ptp(means, axis=0) > np.max(spreads, axis=0) + 1e-9 * np.abs(means[0])
    if apart.any():
        warn(
            f"The results' estimates of {listing(shared[apart])} are over a standard error apart, "
            "so they may not be the same quantity. Check the model, the data and the order."
        )


def _table(
    results: Sequence[Result], positions: Sequence[Ints], rows: Ints, columns: Ints
) -> dict[str, Floats]:
    """After the first result of a kind, the names of columns end in _2, _3 and so on."""
    table: dict[str, Floats] = {}
    # The basis of each column that is judged, and of each that it is judged against.
    judged: dict[str, str | None] = {}
    references: dict[str, str | None] = {}
    seen: Counter[str] = Counter()
    for result, at, is_reference in zip(results, positions, _are_references(results), strict=True):
        own, cells = own_estimate(result), (at[rows], at[columns])
        seen[own.estimator] += 1
        suffix = f"_{seen[own.estimator]}" if seen[own.estimator] > 1 else ""
        records = {each.estimator + suffix: each for each in estimates_of(result)}
        for name, record in records.items():
            table[name] = record.covariance()[cells]
            table[f"{name}_mcse"] = record.covariance_mcse()[cells]
        if is_reference:
            references[own.estimator + suffix] = own.basis
        else:
            judged |= {name: record.basis for name, record in records.items()}
    linear = next((table[name] for name, basis in judged.items() if basis == "derivative"), None)
    for reference, basis in references.items():
        for name in judged:
            table[f"z_{name}_vs_{reference}"], table[f"delta_{name}_vs_{reference}"] = z_and_delta(
                table[name], table[f"{name}_mcse"], table[reference], table[f"{reference}_mcse"]
            )
        if basis == "deletions" and linear is not None:
            variance = np.where((rows == columns) & (linear > 0), linear, np.nan)
            table[f"{reference}_ratio"] = table[reference] / variance
    return table


def _are_references(results: Sequence[Result]) -> list[bool]:
    refitted = [own_estimate(result).basis in ("resamples", "deletions") for result in results]
    is_mixed = any(refitted) and not all(refitted)
    return refitted if is_mixed else [position > 0 for position in range(len(results))]


def matched_names(results: Sequence[Result]) -> list[pd.Index]:
    """Each result's names. One that has none takes those of the first that has, by position."""
    records = list(map(own_estimate, results))
    unnamed = [own.unnamed or isinstance(own.names, pd.RangeIndex) for own in records]
    model = records[unnamed.index(False) if False in unnamed else 0].names
    for own, lacks_names in zip(records, unnamed, strict=True):
        if lacks_names and len(own.names) != len(model):
            raise InputError(
                f"The {own.estimator} result has {counted(len(own.names), 'unnamed estimate')}, "
                f"which cannot be matched by position to these {len(model):,}: {listing(model)}. "
                "Name the estimates, as a dict or a Series, or select the same quantities."
            )
    return [model if lacks else own.names for own, lacks in zip(records, unnamed, strict=True)]
