import warnings

import pytest

from bayes_ij import IJWarning
from bayes_ij.io.log_lik import tiling


@pytest.fixture(autouse=True)
def _without_flags():
    """These fits are tiny, so their rows are flagged; that is not what is tested here."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IJWarning)
        yield


@pytest.fixture
def small_windows(monkeypatch):
    """Windows of five observations of the example fit, and tiles of two."""
    monkeypatch.setattr(tiling, "WINDOW_BYTES", 5 * 8 * 120)
    monkeypatch.setattr(tiling, "tile_width", lambda *sizes: 2)
