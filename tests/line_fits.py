"""A small fit with no log-likelihood. Its draws are arbitrary: lines are compared with SciPy."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ij.io.opening import open_fit

N, GRID = 30, (2, 40)
_RNG = np.random.default_rng(0)
SITES = ["north", "east", "south", "west"]
CODE = np.r_[np.arange(4), _RNG.integers(0, 4, N - 4)]
X = _RNG.normal(size=(N, 3))
ROWS = pd.DataFrame({"y": _RNG.normal(size=N), "x": X[:, 0], "site": np.array(SITES)[CODE]})
ROWS = ROWS.assign(code=CODE, t=np.exp(ROWS.y), censored=_RNG.integers(0, 2, N))
Y = ROWS.y.to_numpy()
A, BETA = _RNG.normal(size=(*GRID, 4)), _RNG.normal(size=(*GRID, 3))
B, SIGMA = _RNG.normal(size=(*GRID, 1)), _RNG.uniform(1, 2, size=(*GRID, 1))
COORDS = {"place": SITES, "term": ["x", "u", "v"]}


def draws(coords=COORDS, **variables):
    """Each variable is its values, after the names of its own dimensions if it has any."""
    variables = {"a": ("place", A), "b": (B[..., 0],), "sigma": (SIGMA[..., 0],), **variables}
    chosen = {k: (("chain", "draw", *v[:-1]), v[-1]) for k, v in variables.items() if v}
    return xr.Dataset(chosen, coords)


def fit(posterior=None, **groups):
    posterior = draws() if posterior is None else posterior
    return xr.DataTree.from_dict({"posterior": posterior, **groups})


def opened(line, data=None, table=ROWS, **options):
    with open_fit(fit() if data is None else data, log_lik=line, table=table, **options) as found:
        return found


def computed(*arguments, **options):
    log_lik = opened(*arguments, **options).log_lik
    tiles = list(log_lik.map([(tile, np.copy) for tile in log_lik.tiles()]))
    return np.concatenate(tiles, axis=1).reshape(*GRID, -1)
