"""ensemble_variance() from scikit-learn ensembles."""

import forestci
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import ensemble
from sklearn.datasets import load_diabetes, load_iris
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, RidgeClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

import bayes_ij as bij

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

X, Y = load_diabetes(return_X_y=True)
FLOWERS, SPECIES = load_iris(return_X_y=True, as_frame=True)
SMALL = {"n_estimators": 12, "random_state": 0}


@pytest.mark.parametrize(
    "forest",
    [
        ensemble.RandomForestRegressor(**SMALL),
        ensemble.RandomForestRegressor(max_samples=0.3, **SMALL),
        ensemble.ExtraTreesRegressor(bootstrap=True, **SMALL),
        ensemble.BaggingRegressor(**SMALL),
        ensemble.BaggingRegressor(bootstrap=False, max_samples=0.4, **SMALL),
    ],
)
def test_the_variance_matches_forestci(forest):
    forest.fit(X[:400], Y[:400])
    result = bij.ensemble_variance(forest, X[400:])
    # forestci finds the counts itself, except of subsamples.
    inbag = np.array([np.isin(range(400), drawn) for drawn in forest.estimators_samples_]).T * 1.0
    expected = forestci.random_forest_error(
        forest, (400, 10), X[400:], None if forest.bootstrap else inbag, calibrate=False
    )
    assert_allclose(result.variance("wager"), expected, rtol=1e-9)
    assert result.summary().equals(bij.ensemble_variance(forest, X[400:]).summary())


def test_class_probabilities_match_forestci():
    forest = ensemble.RandomForestClassifier(**SMALL).fit(FLOWERS, SPECIES.map("xyz".__getitem__))
    rows = FLOWERS.iloc[[70, 133]]
    variance = bij.ensemble_variance(forest, rows).variance("wager")
    expected = forestci.random_forest_error(
        forest, FLOWERS.shape, rows.to_numpy(), calibrate=False, class_index=2
    )
    assert expected.all()
    assert_allclose(variance[["probability[70, z]", "probability[133, z]"]], expected)
    with pytest.raises(bij.InputError, match="feature names"):
        bij.ensemble_variance(forest, rows.iloc[:, ::-1])


def test_several_outputs():
    outputs = np.column_stack([Y, X[:, 0]])
    forest = ensemble.RandomForestRegressor(**SMALL).fit(X, outputs)
    variance = bij.ensemble_variance(forest, X[:3]).variance("wager")
    expected = forestci.random_forest_error(forest, X.shape, X[:3], calibrate=False, y_output=1)
    assert_allclose(variance[[f"prediction[{row}, 1]" for row in range(3)]], expected)

    labels = np.column_stack([SPECIES == 1, SPECIES])
    forest = ensemble.RandomForestClassifier(**SMALL).fit(FLOWERS, labels)
    means = bij.ensemble_variance(forest, FLOWERS[70:71]).summary()["mean"]
    assert len(means) == 5
    assert_allclose(means["probability[70, 1, 2]"], forest.predict_proba(FLOWERS[70:71])[1][0, 2])


@pytest.mark.parametrize("member", [None, KNeighborsClassifier(1), RidgeClassifier()])
def test_bagging_with_some_features_and_missing_classes(member):
    bagging = ensemble.BaggingClassifier(member, max_features=2, max_samples=4, **SMALL)
    bagging.fit(FLOWERS, SPECIES + 5)
    table = bij.ensemble_variance(bagging, FLOWERS[::30]).summary()
    assert_allclose(table["mean"], bagging.predict_proba(FLOWERS[::30]).ravel())


@pytest.mark.parametrize(
    ("options", "weighted"),
    [
        ({}, True),
        ({"max_samples": 10}, False),
        ({"max_samples": 15, "bootstrap": False}, False),
    ],
)
def test_a_bagged_mean_has_the_variance_of_a_mean(options, weighted):
    y = Y[:30]
    weights = np.linspace(0.2, 3, 30) if weighted else None
    bagging = ensemble.BaggingRegressor(DummyRegressor(), 500, random_state=0, **options)
    result = bij.ensemble_variance(bagging.fit(X[:30], y, sample_weight=weights), X[:1])
    shares = np.full(30, 1 / 30) if weights is None else weights / weights.sum()
    exact = np.linalg.norm(shares * (y - shares @ y))
    # Four Monte Carlo errors, which for a linear ensemble are sqrt(2 / B) of the standard error.
    assert_allclose(result.summary().ij_se_debiased, exact, rtol=4 * np.sqrt(2 / 500))


def test_weighted_resamples():
    weights = np.where(SPECIES == 0, 30.0, 1.0)
    forest = ensemble.RandomForestClassifier(class_weight="balanced", **SMALL)
    with pytest.warns(bij.IJWarning, match="balanced_subsample"):
        bij.ensemble_variance(forest.fit(FLOWERS, SPECIES), FLOWERS[:1])
    bagging = ensemble.BaggingRegressor(LinearRegression(), max_samples=50, **SMALL)
    result = bij.ensemble_variance(bagging.fit(FLOWERS, SPECIES, weights), FLOWERS[:1])
    with pytest.raises(bij.InputError, match="equally likely"):
        result.variance("jab")
    bagging.set_params(bootstrap=False).fit(FLOWERS, SPECIES, weights)
    with pytest.raises(bij.InputError, match="equal chances"):
        bij.ensemble_variance(bagging, FLOWERS[:1])


@pytest.mark.parametrize("kind", [ensemble.RandomForestRegressor, ensemble.BaggingRegressor])
def test_sparse_and_missing_predictors(kind):
    fitted = kind(**SMALL).fit(X[:50], Y[:50])
    dense = bij.ensemble_variance(fitted, X[:4]).summary()
    pd.testing.assert_frame_equal(
        bij.ensemble_variance(fitted, sparse.csr_matrix(X[:4])).summary(), dense
    )
    gaps = np.where(np.eye(4, 10), np.nan, X[:4])
    assert_allclose(bij.ensemble_variance(fitted, gaps).summary()["mean"], fitted.predict(gaps))


def test_ensembles_that_are_refused():
    def fitted(model):
        return model.fit(X[:60], Y[:60])

    def grown(model):
        return fitted(fitted(model).set_params(warm_start=True, n_estimators=15, max_samples=30))

    class Shifted(ensemble.RandomForestRegressor):
        def predict(self, X):
            return super().predict(X) + 1

    for model, message in [
        (fitted(ensemble.ExtraTreesRegressor(**SMALL)), "bootstrap=True"),
        (fitted(ensemble.BaggingRegressor(bootstrap=False, max_features=3)), "no resampling"),
        (fitted(ensemble.GradientBoostingRegressor(subsample=0.5, **SMALL)), "not a mean"),
        (fitted(make_pipeline(ensemble.RandomForestRegressor(**SMALL))), "last step"),
        (ensemble.RandomForestRegressor(), "not fitted"),
        (grown(ensemble.RandomForestRegressor(**SMALL)), "warm start"),
        (grown(ensemble.BaggingRegressor(**SMALL)), "warm start"),
        (fitted(Shifted(**SMALL)), "does not predict the mean"),
    ]:
        with pytest.raises(bij.InputError, match=message):
            bij.ensemble_variance(model, X[:2])


def test_rows_of_weight_zero_are_not_taken_for_a_warm_start():
    weights = np.arange(len(Y)) % 5 > 0
    forest = ensemble.RandomForestRegressor(max_depth=2, **SMALL).fit(X, Y)
    counts = np.array(
        [np.bincount(drawn, minlength=len(Y)) for drawn in forest.estimators_samples_]
    )
    # As scikit-learn 1.5 fits its trees: rows are drawn evenly, and then weighted.
    for tree, drawn in zip(forest.estimators_, counts, strict=True):
        tree.fit(X, Y, sample_weight=drawn * weights)
    predictions = np.array([tree.predict(X[:2]) for tree in forest.estimators_])
    expected = bij.ensemble_variance(predictions, counts).se
    assert_allclose(bij.ensemble_variance(forest, X[:2]).se, expected)

    grown = ensemble.RandomForestRegressor(max_depth=2, max_samples=300, **SMALL).fit(X, Y)
    grown.set_params(warm_start=True, n_estimators=20, max_samples=400).fit(X, Y)
    with pytest.raises(bij.InputError, match="warm start"):
        bij.ensemble_variance(grown.set_params(warm_start=False), X[:2])
