"""From what the user said about sampling to the terms of a variance."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core import places, surveys
from bayes_ij.core.design import Design, make_design, numbers_of, one_each
from bayes_ij.core.periods import TimeWeights, WithinClusters, as_periods, calendar
from bayes_ij.core.plan import Plan
from bayes_ij.core.variance import Projections, Term, Variance
from bayes_ij.errors import InputError, counted, listing
from bayes_ij.remarks import doubt, note

MAX_WAYS, MIN_PLACES = 4, 4
_SHORT_PANEL = 50


def make_variance(observations: pd.Index | int, plan: Plan, power: int = 1) -> Variance:
    """The terms for a plan that has been read, so that it holds each observation's values."""
    labels = pd.RangeIndex(observations) if isinstance(observations, int) else observations
    plan.check()
    if plan.replicate_weights is not None:
        return _by_replicates(labels, plan)
    if plan.location is not None:
        return _over_places(labels, plan, power)
    if plan.time is not None:
        return _over_time(labels, plan, power)
    designs = [
        make_design(labels, each, plan.strata, plan.freq_weights, nest=bool(plan.nest))
        for each in plan.cluster or [None]
    ]
    if len(designs) > 1:
        return _crossed(labels, designs, plan, power)
    multipliers = surveys.stratum_multipliers(designs[0], plan.fpc, plan.lonely_psu)
    return Variance((Term(designs[0], power, multipliers=multipliers),))


def ways_of_clustering(cluster: Any, shape: tuple[int, ...], size: int) -> list[Any]:
    """One entry for each way. A list with an entry for each of the `size` observations is one."""
    if cluster is None:
        return []
    is_table = isinstance(cluster, pd.DataFrame | np.ndarray) and cluster.shape != shape
    if is_table and cluster.shape in [(size, ways) for ways in range(2, MAX_WAYS + 1)]:
        return (
            [column for _, column in cluster.items()] if hasattr(cluster, "items") else [*cluster.T]
        )
    is_short = isinstance(cluster, list | tuple) and 0 < len(cluster) < min(size, 2 * MAX_WAYS)
    if is_short and all(isinstance(each, str) or np.size(each) > 1 for each in cluster):
        return list(cluster)
    return [cluster]


def _cells(labels: pd.Index, ways: Sequence[Design], freq_weights: Any) -> Design:
    """The observations that share a cluster of every one of these kinds."""
    codes = [np.arange(len(labels)) if way.unit_of is None else way.unit_of for way in ways]
    cell_of = codes[0]
    for code in codes[1:]:
        cell_of = pd.factorize(cell_of * (int(code.max()) + 1) + code, sort=True)[0]
    if cell_of.max() + 1 == len(labels) and freq_weights is None:
        return Design(labels)
    cells = make_design(labels, cell_of, freq_weights=freq_weights)
    row = _a_row_of_each(cells)
    first, *others = (
        np.array([f"{label}" for label in way.labels], object)[code[row]]
        for way, code in zip(ways, codes, strict=True)
    )
    return replace(cells, labels=pd.Index(sum((", " + each for each in others), first)))


def _a_row_of_each(design: Design) -> Any:
    row = np.arange(len(design.labels))
    if design.unit_of is not None:
        row[design.unit_of] = np.arange(len(design.unit_of))
    return row


def _lies_inside(inner: Design, outer: Design) -> bool:
    theirs = np.asarray(outer.unit_of)
    return bool((theirs[_a_row_of_each(inner)][inner.unit_of] == theirs).all())


def _crossed(labels: pd.Index, designs: list[Design], plan: Plan, power: int) -> Variance:
    """Cameron, Gelbach and Miller (2011): V_a + V_b - V_cells, and so on with more ways."""
    ways = list(designs)
    for inner in designs:
        around = (way for way in ways if way is not inner and _lies_inside(inner, way))
        if (outer := next(around, None)) is not None:
            ways = [way for way in ways if way is not inner]
            note(
                f"Each of the {len(inner.labels):,} clusters of one kind lies inside one of the "
                f"{len(outer.labels):,} of another, so only those {len(outer.labels):,} count."
            )
    if len(ways) > MAX_WAYS:
        raise InputError(
            f"{len(ways)} kinds of cluster are crossed, and at most {MAX_WAYS} can be combined. "
            "Leave out those that matter least."
        )
    overlaps = [
        Term(_cells(labels, some, plan.freq_weights), power, -((-1) ** size), is_overlap=True)
        for size in range(2, len(ways) + 1)
        for some in combinations(ways, size)
    ]
    return Variance((*(Term(way, power) for way in ways), *overlaps))


def _over_time(labels: pd.Index, plan: Plan, power: int) -> Variance:
    lags, freq_weights = plan.lags, plan.freq_weights
    is_whole = isinstance(lags, Integral) and not isinstance(lags, bool)
    if lags is not None and not (is_whole and lags >= 0):
        raise InputError(f"lags is {lags!r}. Give a whole number from 0 up.")
    periods = as_periods(one_each(plan.time, "time", labels).reset_index(drop=True))
    design = make_design(labels, periods, freq_weights=freq_weights, option="time")
    if design.copies is not None:
        raise InputError("Some periods have only freq_weights of zero. Leave their rows out.")
    if len(design.labels) == len(labels) and freq_weights is None:
        design = Design(design.labels[np.asarray(design.unit_of)])
    position, step = calendar(design.labels)
    weights = TimeWeights(position, None if lags is None else int(lags))
    if weights.lags is not None and weights.lags >= weights.span:
        raise InputError(
            f"lags is {lags}, and the data span only {counted(weights.span, 'period')}. Give "
            "fewer, or leave lags out for cosine weights."
        )
    terms = [Term(design, power, coupling=weights)]
    if plan.cluster:
        terms += _each_clusters_history(labels, plan, design, weights, power)
    elif design.unit_of is not None and len(position) < _SHORT_PANEL:
        note(
            "time does not allow for effects that last, such as a firm's, unless the model has "
            "them. To allow for those, give the firm as cluster too."
        )
    if gaps := weights.span - len(position):
        text = f"time has steps of {step}, and {gaps:,} of its {weights.span:,} periods are gaps."
        if lags and gaps > len(position):
            doubt(
                f"{text} lags counts those steps, so few periods may be within its reach. Round "
                "or number the periods, or leave lags out."
            )
        else:
            note(text)
    return Variance(tuple(terms))


def _each_clusters_history(
    labels: pd.Index, plan: Plan, periods: Design, weights: TimeWeights, power: int
) -> list[Term]:
    """Thompson (2011): the clusters, less their own nearby periods, which time already counts."""
    clusters = make_design(labels, plan.cluster[0], freq_weights=plan.freq_weights)
    cells = _cells(labels, [clusters, periods], plan.freq_weights)
    row = _a_row_of_each(cells)
    position = weights.position[row if periods.unit_of is None else periods.unit_of[row]]
    within = WithinClusters(position, np.asarray(clusters.unit_of)[row], weights.lags)
    return [Term(clusters, power), Term(cells, power, -1, within, is_overlap=True)]


def _by_replicates(labels: pd.Index, plan: Plan) -> Variance:
    base = numbers_of(plan.base_weights, "base_weights", labels)
    changes, df = surveys.replicate_changes(plan.replicate_weights, base, plan.replicate_scale)
    surveys.check_scale(changes, plan.replicate_scale)
    return Variance((Term(Design(labels), coupling=Projections(changes, df, "replicate")),))


def _over_places(labels: pd.Index, plan: Plan, power: int) -> Variance:
    first, second = (numbers_of(each, "location", labels, -np.inf) for each in plan.location)
    if plan.coordinates != "plane":
        _check_degrees(first, second, labels)
        second = np.round((second + 180) % 360 - 180, 9)
    distinct, place_of = np.unique(first + 1j * second, return_inverse=True)
    if len(distinct) < MIN_PLACES:
        raise InputError(
            f"location has only {counted(len(distinct), 'place')}, and correlation over a map "
            f"needs at least {MIN_PLACES}. Give the places as cluster= / --cluster."
        )
    if len(distinct) == len(labels) and plan.freq_weights is None:
        design, distinct, rows = Design(labels), distinct[place_of], np.ones(len(labels))
    else:
        design = make_design(labels, place_of, freq_weights=plan.freq_weights, option="location")
        names = [f"{place.real:.10g}, {place.imag:.10g}" for place in distinct.tolist()]
        design = replace(design, labels=pd.Index(names))
        rows = np.bincount(place_of, design.multiplier).astype(np.float64)
    if design.copies is not None:
        raise InputError("Some places have only freq_weights of zero. Leave their rows out.")
    points = np.column_stack([distinct.real, distinct.imag])
    points = points if plan.coordinates == "plane" else places.on_the_globe(*points.T)
    if plan.cutoff is None:
        vectors = places.eigenvectors(points, rows)
        coupling = Projections(vectors, vectors.shape[1], "eigenvector")
        return Variance((Term(design, power, coupling=coupling),))
    is_number = isinstance(plan.cutoff, Real) and not isinstance(plan.cutoff, bool)
    if not (is_number and 0 < plan.cutoff < np.inf):
        raise InputError(f"cutoff is {plan.cutoff!r}. Give a distance above 0.")
    neighbours = places.Neighbours(points, float(plan.cutoff))
    _check_reach(neighbours, plan)
    return Variance((Term(design, power, coupling=neighbours),))


def _check_degrees(latitude: Any, longitude: Any, labels: pd.Index) -> None:
    wrong = (np.abs(latitude) > 90) | (longitude < -180) | (longitude > 360)
    if not wrong.any():
        return
    fix = 'For coordinates on a plane, give coordinates="plane" / --coordinates plane.'
    if np.abs(longitude).max() <= 90 and -180 <= latitude.min() <= latitude.max() <= 360:
        fix = "The two seem to be swapped: give the latitude first."
    raise InputError(
        "location must be a latitude from -90 to 90 and a longitude from -180 to 360, and is not "
        f"for these observations: {listing(labels[wrong])}. {fix}"
    )


def _check_reach(neighbours: places.Neighbours, plan: Plan) -> None:
    unit = "the coordinates' unit" if plan.coordinates == "plane" else "km"
    if neighbours.shortfall < 0.5:
        raise InputError(
            f"cutoff is {neighbours.cutoff:g}, in {unit}, which spans most of the map, so the "
            "scores would cancel. Give a shorter one, or leave it out."
        )
    if neighbours.weights.nnz < 2 * len(neighbours.points):
        doubt(
            f"Most places have no other within the cutoff of {neighbours.cutoff:g}, in {unit}, so "
            "the errors are nearly those of independent places. Check its unit, or leave it out."
        )
