"""The members of an ensemble: what each predicted, and how often it drew each unit."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, counted, listing, warn
from bayes_ij.refit.refitter import indexed_labels
from bayes_ij.support.arguments import check_same_rows, finite_floats

Counts = NDArray[np.unsignedinteger[Any]]

_AS_ARRAYS = "give the members' predictions and resampling counts as arrays"


@dataclass(frozen=True)
class Members:
    labels: pd.Index
    # (member, quantity)
    predictions: Floats
    # (member, unit), in the smallest type that holds them. They are our own copy.
    counts: Counts
    with_replacement: bool
    # Whether the labels were made up, so that `compare` matches by position.
    unnamed: bool


def from_arrays(predictions: Any, counts: Any) -> Members:
    values = finite_floats(predictions, "predictions")
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(
            f"predictions has the shape {values.shape}. Give one row for each member of the "
            "ensemble, and one column for each prediction."
        )
    values = values.reshape(len(values), -1)
    table = counts.toarray() if sparse.issparse(counts) else np.asarray(counts)
    if table.dtype.kind not in "biuf":
        table = finite_floats(counts, "counts")
    if table.ndim != 2 or len(table) != len(values) or table.shape[1] < 2:
        raise InputError(
            f"counts has the shape {table.shape}, and predictions come from "
            f"{counted(len(values), 'member')}. Give one row for each member and one column for "
            "each of the units in the training data, of which there must be two or more."
        )
    if isinstance(predictions, pd.Series | pd.DataFrame):
        check_same_rows(counts, "counts", predictions.index)
    wrong = [member for member, row in enumerate(table) if not _are_counts(row)]
    if wrong:
        raise InputError(
            "counts says how often each member drew each unit, in whole numbers from 0 up; those "
            f"of these members do not: {listing(wrong)}."
        )
    if np.ptp(table.sum(axis=1)) and not np.ptp(table.sum(axis=0)) and len(table) == len(table.T):
        raise InputError(
            "The columns of counts have equal sums and its rows do not, so it looks transposed. "
            "Give one row for each member."
        )
    named = isinstance(predictions, pd.DataFrame)
    return Members(
        predictions.columns if named else indexed_labels("prediction", range(values.shape[1])),
        values,
        table.astype(np.min_scalar_type(int(table.max()))),
        with_replacement=bool(table.max() > 1),
        unnamed=not named,
    )


def _are_counts(row: NDArray[Any]) -> bool:
    return bool(((row >= 0) & (row < 2**32) & (row.dtype.kind != "f" or row == row.round())).all())


def from_scikit_learn(ensemble: Any, X: Any) -> Members:
    is_forest = _check_kind(ensemble)
    counts = _drawn_counts(ensemble, is_forest)
    classes = getattr(ensemble, "classes_", None)
    try:
        own = ensemble.predict(X) if classes is None else ensemble.predict_proba(X)
    except (TypeError, ValueError) as error:
        raise InputError(f"The ensemble cannot predict from this X: {error}") from error
    several = isinstance(own, list)
    own = np.hstack(own) if several else own
    predictions = np.empty((len(counts), own.size))
    each = _tree_outputs(ensemble, X) if is_forest else _bagged_outputs(ensemble, X)
    for member, output in enumerate(each):
        predictions[member] = output.ravel()
    finite_floats(predictions, "The prediction of the members")
    gap = np.abs(predictions.mean(axis=0) - own.ravel())
    # Members may predict in single precision.
    if gap.max() > 1e-4 * max(predictions.max(), -predictions.min()):
        raise InputError(
            f"This {type(ensemble).__name__} does not predict the mean of its members, which is "
            f"what the bagging IJ describes. For that mean, {_AS_ARRAYS}."
        )
    rows = X.index if isinstance(X, pd.DataFrame) else range(len(own))
    if classes is None:
        labels = indexed_labels("prediction", rows, *map(range, own.shape[1:]))
    elif several:
        columns = [f"{output}, {name}" for output, names in enumerate(classes) for name in names]
        labels = indexed_labels("probability", rows, columns)
    else:
        labels = indexed_labels("probability", rows, classes)
    return Members(labels, predictions, counts, bool(ensemble.bootstrap), unnamed=True)


def _check_kind(ensemble: Any) -> bool:
    """Refuse what is not a fitted, resampling ensemble. True for a forest."""
    from sklearn import ensemble as kinds

    forests = (
        kinds.RandomForestRegressor,
        kinds.RandomForestClassifier,
        kinds.ExtraTreesRegressor,
        kinds.ExtraTreesClassifier,
    )
    name = type(ensemble).__name__
    if hasattr(ensemble, "steps"):
        raise InputError(
            "A Pipeline's earlier steps are not resampled. To hold them fixed, give its last step "
            "and the transformed X: pipeline[-1], pipeline[:-1].transform(X)."
        )
    if not isinstance(ensemble, (*forests, kinds.BaggingRegressor, kinds.BaggingClassifier)):
        raise InputError(
            f"A {name} is not a mean of members fitted to resamples, so the bagging IJ does not "
            "apply. Give a random forest, extra trees or a bagging estimator (of a search, its "
            "best_estimator_), or use bij.bootstrap()."
        )
    if not getattr(ensemble, "estimators_", None):
        raise InputError(f"This {name} is not fitted. Call its fit() first.")
    if getattr(ensemble, "class_weight", None) == "balanced":
        warn(
            'class_weight="balanced" is estimated once from all the data, and the standard errors '
            "treat it as fixed, which leaves in the variation of the class sizes that it cancels. "
            'With class_weight="balanced_subsample" they allow for it.'
        )
    return isinstance(ensemble, forests)


def _drawn_counts(ensemble: Any, is_forest: bool) -> Counts:
    rows = []
    for drawn in ensemble.estimators_samples_:
        row = np.bincount(drawn, minlength=ensemble._n_samples)
        rows.append(row.astype(np.min_scalar_type(row.max())))
    if len(rows) != len(ensemble.estimators_) or (
        is_forest and ensemble.bootstrap and not _trees_saw(ensemble, rows)
    ):
        raise InputError(
            f"The resamples that this {type(ensemble).__name__} reports are not those that its "
            "members were fitted to, as happens after a warm start or a change of settings. Fit "
            f"it again in one call, or {_AS_ARRAYS}."
        )
    return np.array(rows)


def _trees_saw(forest: Any, rows: list[Counts]) -> bool:
    """scikit-learn redraws resamples from its present settings; trees record their own size."""
    sizes = [tree.tree_.n_node_samples[0] for tree in forest.estimators_]
    unseen = np.array([np.count_nonzero(row) for row in rows]) - sizes
    # Older versions draw rows of weight 0 too, which no tree counts. Each tree then lacks a
    # binomial number of them, whose variance is below its mean.
    weightless = not forest.warm_start and unseen.min() >= 0 and unseen.var() <= 3 * unseen.mean()
    return bool(weightless or not unseen.any())


def _tree_outputs(forest: Any, X: Any) -> Iterator[Floats]:
    # Through the forest, which checks column names and encodes categories as it did in fitting.
    leaves = forest.apply(X)
    n_classes = np.atleast_1d(getattr(forest, "n_classes_", [1] * forest.n_outputs_))
    used = np.arange(n_classes.max()) < n_classes[:, None]
    for tree, reached in zip(forest.estimators_, leaves.T, strict=True):
        yield tree.tree_.value[reached][:, used]


def _bagged_outputs(bagging: Any, X: Any) -> Iterator[Floats]:
    table = X.tocsr() if sparse.issparse(X) else np.asarray(X)
    for member, features in zip(bagging.estimators_, bagging.estimators_features_, strict=True):
        inputs = table[:, features]
        if not hasattr(bagging, "classes_"):
            yield np.asarray(member.predict(inputs))
        elif hasattr(member, "predict_proba"):
            # A member knows only the classes in its resample, by their positions.
            shares = np.zeros((inputs.shape[0], bagging.n_classes_))
            shares[:, member.classes_] = member.predict_proba(inputs)
            yield shares
        else:
            yield np.eye(bagging.n_classes_)[member.predict(inputs)]
