"""Small fits with exact posteriors, for the tests of plots and pages."""

import warnings
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import xarray as xr

import bayes_ij as bij

ENGEL = Path(__file__).parents[1] / "examples" / "engel.nc"
FORMAT_1 = Path(__file__).parent / "promises" / "stored" / "result_clusters.nc"
AWKWARD = [
    "<b>bold</b>",
    "$x$",
    r"$\nonsense{$",
    "=1+1",
    "tab\tand\x1b[31m\x00",
    "收入 доход",
    'a & b --> "c" {{ 7*7 }}',
    "</td><script>document.title='ran'</script>",
    "_hidden\uffff",
]


def svg_texts(svg):
    return {text.text for text in ElementTree.fromstring(svg).iterfind(".//{*}text")}


def quietly(function, *arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bij.IJWarning)
        return function(*arguments, **keywords)


def normal_means(names, n_units=60, n_draws=1000, spreads=None, scales=1.0):
    """A mean for each name, fitted with sd 1 to data whose true sds are `spreads`.

    Returns the draws by name, the (draw, unit) log-likelihood and the (unit, name) data. The IJ
    error over the posterior sd is the data's sd. `scales` changes the units of the draws.
    """
    rng = np.random.default_rng(0)
    spreads = np.linspace(3, 0.5, len(names)) if spreads is None else np.asarray(spreads)
    data = rng.standard_normal((n_units, len(names)))
    data = 1 + spreads * (data - data.mean(axis=0)) / data.std(axis=0, ddof=1)
    draws = data.mean(axis=0) + rng.standard_normal((n_draws, len(names))) / np.sqrt(n_units)
    log_lik = draws @ data.T - 0.5 * (draws**2).sum(axis=1, keepdims=True)
    return dict(zip(names, (draws * scales).T, strict=True)), log_lik, data


def result_for(names, n_units=60, n_draws=1000, spreads=None, scales=1.0, **options):
    draws, log_lik, _ = normal_means(names, n_units, n_draws, spreads, scales)
    return quietly(bij.ij, draws, log_lik=log_lik, **options)


@cache
def grouped(**options):
    """Random intercepts for the 12 sites A to L, with known scales, named as brms names them."""
    rng, sites, n_draws = np.random.default_rng(0), list("ABCDEFGHIJKL"), 2000
    site = rng.permutation(np.arange(96) % 12)
    y = rng.normal(size=12)[site] + rng.normal(size=96)
    means = np.bincount(site, y) / 8
    mu = means.mean() + rng.normal(size=n_draws) * np.sqrt((1 + 1 / 8) / 12)
    effects = (means - mu[:, None]) * 8 / 9 + rng.normal(size=(n_draws, 12)) / 3
    log_lik = -0.5 * (y - mu[:, None] - effects[:, site]) ** 2
    draws = {"b_Intercept": mu, "sd_site__Intercept": np.ones(n_draws)}
    draws |= {f"r_site[{name},Intercept]": effects[:, i] for i, name in enumerate(sites)}
    table = pd.DataFrame({"y": y, "site": np.array(sites)[site]})
    return quietly(bij.ij, pd.DataFrame(draws), log_lik=log_lik, table=table, **options)


def with_curve(**labels):
    """Two means a and b, and f = a + b * x, where x counts quarters over the cells of `labels`."""
    draws, log_lik, _ = normal_means(["a", "b"], n_draws=2000)
    shape = [len(each) for each in labels.values()]
    grid = xr.DataArray(np.arange(np.prod(shape)).reshape(shape) / 4, labels)
    quantities = {"f": lambda post: post.a + post.b * grid}
    return quietly(bij.ij, draws, ["a", "b"], log_lik=log_lik, quantities=quantities)
