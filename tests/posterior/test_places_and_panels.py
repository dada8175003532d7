"""Places, panels and many ways of clustering, against sums over all pairs of rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from exact_fits import quiet_ij, regression
from scipy.spatial.distance import cdist

import bayes_ij as bij
from bayes_ij.core import places

N, RNG = 120, np.random.default_rng(0)
FIT = regression(n=N, draws=250)
SCORES = FIT.ij().influence.to_numpy() / N
SCORES -= SCORES.mean(axis=0)
# Across the date line.
MAP = pd.DataFrame({"lat": RNG.uniform(-30, -10, N), "lon": RNG.uniform(170, 190, N)})
FIRM, YEAR = np.arange(N) // 12, np.arange(N) % 12


def over_pairs(weights, n_units):
    return n_units / (n_units - 1) * SCORES.T @ weights @ SCORES


def same(labels):
    return np.equal.outer(labels, labels)


def haversine(rows):
    north, east = np.radians(rows[["lat", "lon"]].to_numpy().T)
    across = np.outer(np.cos(north), np.cos(north)) * np.sin((east - east[:, None]) / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(np.sin((north - north[:, None]) / 2) ** 2 + across))


def assert_is_whole(result, tmp_path):
    """Its blocks add up to it, and it has every matrix, also once it is saved."""
    products = result._analysis.ij.products
    np.testing.assert_allclose(products.sum(axis=(1, 2)), np.diag(result.cov()), rtol=1e-8)
    debiased = result._analysis.table["debiased_variance"]
    np.testing.assert_allclose(np.diag(result._analysis.ij.debiased()), debiased, rtol=1e-7)
    result.to_netcdf(tmp_path / "result.nc")
    loaded = bij.load(tmp_path / "result.nc")
    assert repr(loaded) == repr(result)
    for method in ("ij", "total"):
        np.testing.assert_allclose(loaded.cov(method), result.cov(method))
    assert 0 < loaded.test(["beta[1]", "beta[2]"], method="total").df_den < N


@pytest.mark.parametrize("rows_per_place", [1, 3])
def test_conleys_variance(rows_per_place, tmp_path):
    rows = MAP.iloc[np.arange(N) // rows_per_place].reset_index(drop=True)
    result = FIT.ij(table=rows, location=["lat", "lon"], cutoff=400)
    weights = np.maximum(1 - haversine(rows) / 400, 0)
    np.testing.assert_allclose(result.cov(), over_pairs(weights, N // rows_per_place), rtol=1e-6)
    west = rows.assign(lon=np.where(rows.lon > 180, rows.lon - 360, rows.lon))
    np.testing.assert_allclose(FIT.ij(table=west, location="lat,lon", cutoff=400).se, result.se)
    assert_is_whole(result, tmp_path)


def test_conleys_degrees_of_freedom_and_shortfall_are_those_of_the_centred_weights():
    points = RNG.uniform(size=(50, 2))
    centring = np.eye(50) - 1 / 50
    weights = centring @ np.maximum(1 - cdist(points, points) / 0.4, 0) @ centring
    found = places.Neighbours(points, 0.4)
    assert found.df == pytest.approx(np.trace(weights) ** 2 / (weights**2).sum())
    assert found.shortfall == pytest.approx(np.trace(weights) / 49)


def test_the_eigenvectors(tmp_path):
    from scipy.optimize import brentq

    distances, centring = haversine(MAP), np.eye(N) - 1 / N
    rate = brentq(lambda a: (np.exp(-a * distances).sum() - N) / N / (N - 1) - 0.03, 1e-5, 1)
    vectors = np.linalg.eigh(centring @ np.exp(-rate * distances) @ centring)[1][:, -8:]
    result = FIT.ij(table=MAP, location=["lat", "lon"])
    expected = N / 8 * SCORES.T @ vectors @ vectors.T @ SCORES
    np.testing.assert_allclose(result.cov(), expected, rtol=1e-4)
    assert "120 places (8 eigenvectors)" in repr(result)
    assert_is_whole(result, tmp_path)


def test_cells_give_nearly_the_eigenvectors_of_all_places(monkeypatch):
    points, rows = RNG.uniform(size=(1200, 2)) * [1, 0.6], np.ones(1200)
    rough = places.eigenvectors(points, rows)
    np.testing.assert_allclose(rough.T @ rough, 1200 / 8 * np.eye(8), atol=1e-8)
    monkeypatch.setattr(places, "_MAX_CELLS", 2000)
    overlap = np.linalg.svd(rough.T @ places.eigenvectors(points, rows) * 8 / 1200)[1]
    assert overlap[:6].min() > 0.98


def test_plane_coordinates_are_known_by_their_names_or_by_an_option():
    points = MAP.to_numpy()
    named = FIT.ij(table=pd.DataFrame(points, columns=["x", "y"]), location=["x", "y"], cutoff=4)
    weights = np.maximum(1 - cdist(points, points) / 4, 0)
    np.testing.assert_allclose(named.cov(), over_pairs(weights, N))
    np.testing.assert_allclose(FIT.ij(location=points, coordinates="plane", cutoff=4).se, named.se)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"location": ["lon", "lat"]}, "swapped"),
        ({"location": MAP.to_numpy()[:, ::-1], "coordinates": "degrees"}, "swapped"),
        ({"location": MAP.to_numpy() * 1000, "coordinates": "degrees"}, "on a plane"),
        ({"location": MAP.to_numpy()}, "do not show what it holds"),
        ({"location": "lat"}, "two coordinates"),
        ({"location": MAP.round(-2)}, "only 1 place"),
        ({"location": MAP.assign(lat=np.r_[np.nan, MAP.lat[1:]])}, "must be numbers"),
        ({"location": "lat,lon", "cutoff": 9000}, "spans most of the map"),
        ({"location": "lat,lon", "cutoff": -1}, "above 0"),
        ({"location": "lat,lon", "cluster": FIRM}, "cannot be combined"),
        ({"location": "lat,lon", "jackknife": True}, "independent units"),
        ({"cutoff": 400}, "needs location"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(bij.InputError, match=message):
        FIT.ij(table=MAP, **options)


def test_a_cutoff_in_the_wrong_unit_is_pointed_out():
    assert "Check its unit" in FIT.ij(table=MAP, location="lat,lon", cutoff=4).warnings[0]


def test_real_places_from_the_command(cli, shared, tmp_path):
    quakes = pd.read_csv(path := shared("surveys") / "quakes.csv")
    mu = RNG.normal(quakes.depth.mean(), quakes.depth.sem(), (4, 250))
    log_lik = -0.5 * ((quakes.depth.to_numpy() - mu[..., None]) / quakes.depth.std()) ** 2
    np.savez(tmp_path / "fit.npz", mu=mu, log_lik=log_lik)
    assert "--location lat,long" in cli("inspect", tmp_path / "fit.npz", "--table", path).out
    run = cli("summarize", tmp_path / "fit.npz", "--table", path, "--location", "lat,long")
    assert "998 places" in run.out and "too small" in run.out


@pytest.mark.parametrize("lags", [0, 2, None])
def test_a_panel_has_each_firms_history_and_common_shocks(lags, tmp_path):
    if lags is None:
        waves = np.cos(np.pi * np.outer(YEAR + 0.5, [1, 2]) / 12)
        near, own = waves @ waves.T * 11 / 12, waves @ waves.T * same(FIRM) * (N - 1) / N
    else:
        near = np.maximum(1 - np.abs(YEAR - YEAR[:, None]) / (lags + 1), 0)
        own = near * same(FIRM)
    result = FIT.ij(cluster=FIRM, time=YEAR, lags=lags)
    expected = over_pairs(same(FIRM), 10) + over_pairs(near, 12) - over_pairs(own, N)
    np.testing.assert_allclose(result.cov(), expected, rtol=1e-7)
    assert_is_whole(result, tmp_path)


def test_a_panel_without_lags_is_two_way_also_with_several_rows_in_a_cell():
    year = YEAR // 2
    panel, crossed = FIT.ij(cluster=FIRM, time=year, lags=0), FIT.ij(cluster=[FIRM, year])
    np.testing.assert_allclose(panel.cov(), crossed.cov())


def test_three_ways_of_clustering(tmp_path):
    a, b, c = np.random.default_rng(1).integers(0, [[5], [6], [7]], (3, N))
    scores = pd.DataFrame(FIT.ij().influence.to_numpy() / N)

    def part(*ways):
        sums = scores.groupby(list(ways)).sum()
        return len(sums) * sums.cov().to_numpy()

    result = FIT.ij(cluster=[a, b, c])
    expected = part(a) + part(b) + part(c) - part(a, b) - part(a, c) - part(b, c) + part(a, b, c)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(result.cov(), expected, rtol=1e-7)
    largest = np.max([FIT.ij(cluster=way).summary().robust_se for way in (a, b, c)], axis=0)
    assert (result.summary().robust_se >= largest * (1 - 1e-9)).all()
    np.testing.assert_allclose(FIT.ij(cluster=[a, b, 10 * a + c]).se, FIT.ij(cluster=[a, b]).se)


def test_three_crossed_groups_are_three_clusters_with_their_priors():
    ways = dict(zip("abc", RNG.integers(0, 6, (3, N)), strict=True))
    draws, priors, mean = {"b_Intercept": RNG.normal(size=400)}, [], 0
    for name, level in ways.items():
        effects, sd = RNG.normal(size=(400, 6)), RNG.uniform(1, 2, (400, 1))
        draws |= {f"r_{name}[{j},Intercept]": effects[:, j] for j in range(6)}
        draws[f"sd_{name}__Intercept"], mean = sd[:, 0], mean + effects[:, level]
        priors.append((-0.5 * (effects / sd) ** 2 - np.log(sd))[None])
    options = {"log_lik": -0.5 * (FIT.y - mean) ** 2, "table": pd.DataFrame(ways)}
    found = quiet_ij(pd.DataFrame(draws), "b_Intercept", groups="all", **options)
    by_hand = {"cluster": list(ways), "cluster_log_prior": priors, **options}
    expected = quiet_ij(pd.DataFrame(draws), "b_Intercept", **by_hand)
    np.testing.assert_allclose(
        found._analysis.ij.products, expected._analysis.ij.products, atol=1e-9
    )
