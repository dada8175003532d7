"""One small fit, the ways to write it, and its standard errors straight from the formula."""

import numpy as np
import pandas as pd
import xarray as xr

import bayes_ij as bij
from bayes_ij.bridges.choice import bridge_to
from bayes_ij.io.opening import open_fit

CHAINS, DRAWS, N = 3, 40, 12
NAMES = ["mu", "beta[0]", "beta[1]"]
SITES = list("aabbbcccdddd")

_rng = np.random.default_rng(1)
MU = _rng.normal(size=(CHAINS, DRAWS))
BETA = _rng.normal(size=(CHAINS, DRAWS, 2))
_X, _Y = _rng.normal(size=(N, 2)), _rng.normal(size=N)
LOG_LIK = -0.5 * (_Y - MU[..., None] - BETA @ _X.T) ** 2
G = np.dstack([MU, BETA])


def formula(g=G, log_lik=LOG_LIK, cluster=None):
    """sqrt(N var_n cov(g, l_n)), with draws on all axes but the last."""
    g, log_lik = g.reshape(-1, g.shape[-1]), log_lik.reshape(-1, log_lik.shape[-1])
    if cluster is not None:
        log_lik = log_lik @ pd.get_dummies(list(cluster)).to_numpy(float)
    cov = np.cov(g.T, log_lik.T.astype(float))[: g.shape[1], g.shape[1] :]
    return np.sqrt(log_lik.shape[1] * cov.var(axis=1, ddof=1))


def assert_answer(data, expected=None, **options):
    result = bij.ij(data, **options)
    assert sorted(result.se.index) == sorted(NAMES)
    expected = formula() if expected is None else expected
    np.testing.assert_allclose(result.se[NAMES], expected, rtol=1e-10)
    return result


def columns(data, model=None, **options):
    """The log-likelihood as the kernel receives it."""
    with open_fit(data, model=bridge_to(model), **options) as fit:
        tasks = [(tile, np.array) for tile in fit.log_lik.tiles()]
    return np.hstack(list(fit.log_lik.map(tasks)))


def with_draws(**variables):
    coords = {"chain": np.arange(CHAINS), "draw": np.arange(DRAWS)}
    return xr.Dataset(
        {name: (("chain", "draw", *dims), values) for name, (dims, values) in variables.items()},
        coords,
    )


def posterior():
    return with_draws(mu=((), MU), beta=(("k",), BETA))


def likelihood(values=LOG_LIK):
    labels = [f"p{n}" for n in range(N)]
    return with_draws(y=(("person",), values)).assign_coords(person=labels)


def tree(**groups):
    groups = {"posterior": posterior(), "log_likelihood": likelihood(), **groups}
    return xr.DataTree.from_dict({name: data for name, data in groups.items() if data is not None})


def netcdf(path, data=None, **encoding):
    data = tree() if data is None else data
    settings = {"/log_likelihood": {"y": encoding}} if encoding else None
    data.to_netcdf(path, engine="h5netcdf", encoding=settings)
    return path


def draws_frame():
    """As posterior::as_draws_df lays it out."""
    names = ["mu", "beta[1]", "beta[2]", *(f"log_lik[{n + 1}]" for n in range(N))]
    frame = pd.DataFrame(np.dstack([G, LOG_LIK]).reshape(CHAINS * DRAWS, -1), columns=names)
    frame["lp__"] = LOG_LIK.sum(axis=2).ravel()
    frame[".chain"] = np.repeat(np.arange(CHAINS) + 1, DRAWS)
    frame[".iteration"] = np.tile(np.arange(DRAWS) + 1, CHAINS)
    frame[".draw"] = np.arange(CHAINS * DRAWS) + 1
    return frame


def stan_text(chain, extra=None, warmup_rows=0, values=None, **settings):
    """One chain as CmdStan writes it. `extra` maps more column names to their values."""
    settings = {
        "stan_version_major": 2,
        "model": "example",
        "method": "sample (Default)",
        "num_samples": DRAWS,
        "num_warmup": 1000,
        "save_warmup": "0 (Default)",
        "thin": "1 (Default)",
        "id": 1,
        "file": "data.json",
        "sig_figs": 17,
        **settings,
    }
    extra = extra or {}
    names = ["lp__", "accept_stat__", "mu", "beta.1", "beta.2"]
    names += [*(f"log_lik.{n + 1}" for n in range(N)), *extra]
    values = np.dstack([G, LOG_LIK])[chain] if values is None else values
    rows = np.column_stack([np.zeros(DRAWS), np.ones(DRAWS), values, *extra.values()])
    lines = [f"# {key} = {value}" for key, value in settings.items()] + [",".join(names)]
    lines += [",".join(["99"] * len(names))] * warmup_rows
    lines += ["# Adaptation terminated", "# Step size = 0.5", "# 1, 1, 1"]
    lines += [",".join(f"{value:.{settings['sig_figs']}g}" for value in row) for row in rows]
    return "\n".join([*lines, "# ", "#  Elapsed Time: 0.1 seconds (Warm-up)", "# ", ""])


def stan_files(folder, edit=lambda text: text, **options):
    paths = [folder / f"output_{chain + 1}.csv" for chain in range(CHAINS)]
    for chain, path in enumerate(paths):
        path.write_bytes(edit(stan_text(chain, **options)).encode())
    return paths
