"""Places on a map, and the weights that let places near each other be correlated."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_ij.core.design import Floats, Ints
from bayes_ij.errors import InputError

EARTH_RADIUS_KM = 6371.0088
# Mueller and Watson's mean correlation between rows, and the number of eigenvectors that is kept.
MEAN_CORRELATION, N_EIGENVECTORS = 0.03, 8
# More places are gathered into so many cells, on which the eigenvectors hardly change.
_MAX_CELLS = 512
# The pairs of neighbours that fit in about 1 GB.
MAX_PAIRS = 12_000_000


def on_the_globe(latitude: Floats, longitude: Floats) -> Floats:
    """(place, 3) points in km, so that the date line and the poles are places like any other."""
    north, east = np.radians(latitude), np.radians(longitude)
    ring = np.cos(north)
    points = np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])
    return np.asarray(EARTH_RADIUS_KM * points)


def _along_the_ground(straight: Floats, points: Floats) -> Floats:
    if points.shape[1] == 2:
        return straight
    diameter = 2 * EARTH_RADIUS_KM
    return np.asarray(diameter * np.arcsin(np.minimum(straight / diameter, 1)))


def eigenvectors(points: Floats, rows: Floats) -> Floats:
    """(place, component) weights of the scores, for places that hold so many rows each.

    They are the slowest patterns on this map, as cosines are in time.
    """
    from scipy.linalg import eigh
    from scipy.optimize import brentq
    from scipy.spatial.distance import cdist

    cell = _cells(points)
    shares = np.bincount(cell, rows) / rows.sum()
    centres = np.column_stack([np.bincount(cell, rows * each) for each in points.T])
    centres = centres / (shares * rows.sum())[:, None]
    distances = _along_the_ground(cdist(centres, centres), points)
    distances /= shares @ distances @ shares

    def excess(log_rate: float) -> float:
        between = shares @ np.exp(-np.exp(log_rate) * distances) @ shares - shares @ shares
        return float(between / (1 - shares @ shares) - MEAN_CORRELATION)

    correlation = np.exp(-np.exp(brentq(excess, -5, 60, xtol=1e-8)) * distances)
    correlation -= correlation @ shares[:, None]
    correlation -= shares @ correlation
    roots, size = np.sqrt(shares), len(shares)
    count = min(N_EIGENVECTORS, size - 1)
    leading = (size - count, size - 1)
    vectors = eigh(correlation * np.outer(roots, roots), subset_by_index=leading)[1]
    return np.asarray((vectors / roots[:, None] / np.sqrt(count))[cell])


def _cells(points: Floats) -> Ints:
    """Each place's cell, from halving every cell along its longest side."""
    parts = [np.arange(len(points))]
    if len(points) <= _MAX_CELLS:
        return parts[0]
    while len(parts) < _MAX_CELLS:
        halves = []
        for part in parts:
            own = points[part]
            order = np.argpartition(own[:, np.ptp(own, axis=0).argmax()], len(part) // 2)
            halves += np.split(part[order], [len(part) // 2])
        parts = halves
    cell = np.empty(len(points), dtype=np.intp)
    cell[np.concatenate(parts)] = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    return cell


@dataclass(frozen=True)
class Neighbours:
    """Conley's weights K: Bartlett's, on the distance between places.

    They need not be positive definite, so x'Kx is taken as a difference of two sums of squares.
    """

    points: Floats
    cutoff: float
    is_signed = True

    @cached_property
    def weights(self) -> Any:
        from scipy import sparse
        from scipy.spatial import KDTree

        tree, size = KDTree(self.points), len(self.points)
        # A straight line is never longer than the way along the ground.
        n_pairs = (int(tree.count_neighbors(tree, self.cutoff)) - size) // 2
        if n_pairs > MAX_PAIRS:
            raise InputError(
                f"{n_pairs:,} pairs of places lie within the cutoff, past the limit of "
                f"{MAX_PAIRS:,}. Round the coordinates to a tenth of the cutoff, so that rows "
                "share places, or leave cutoff out."
            )
        first, second = tree.query_pairs(self.cutoff, output_type="ndarray").astype(np.int32).T
        squares = sum(np.square(axis[first] - axis[second]) for axis in self.points.T)
        nearness = 1 - _along_the_ground(np.sqrt(squares), self.points) / self.cutoff
        upper = sparse.csr_array((np.maximum(nearness, 0), (first, second)), shape=(size, size))
        return upper + upper.T + sparse.eye_array(size, format="csr")

    @cached_property
    def _traces(self) -> tuple[float, float]:
        """Of K and of its square, once the scores are centred."""
        size, sums = len(self.points), self.weights.sum(axis=1)
        squares = self.weights.data @ self.weights.data - 2 * sums @ sums / size
        return size - sums.mean(), squares + sums.mean() ** 2

    @property
    def df(self) -> float:
        """Satterthwaite's."""
        trace, squares = self._traces
        return max(trace**2 / squares, 1.0)

    @property
    def shortfall(self) -> float:
        return self._traces[0] / (len(self.points) - 1)

    def __call__(self, centred: Floats, factor: float) -> Floats:
        smoothed = (self.weights @ centred.T).T
        halves = np.concatenate([centred + smoothed, centred - smoothed], axis=-1)
        return np.asarray(halves * (np.sqrt(factor) / 2))
