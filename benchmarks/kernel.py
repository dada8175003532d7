"""All of ij() against the bare product g.T @ log_lik, on arrays in memory.

python benchmarks/kernel.py [--only CASE ...] [--repeats 5]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

import bayes_ij as bij

DRAWS, OBSERVATIONS, QUANTITIES, GROUPS = 4000, 20_000, 10, 2000
rng = np.random.default_rng(0)
X = rng.normal(size=(OBSERVATIONS, QUANTITIES))
G = rng.normal(size=(DRAWS, QUANTITIES)) / np.sqrt(OBSERVATIONS)
ROWS = np.arange(OBSERVATIONS)
SCATTERED, SECOND = rng.integers(0, 200, OBSERVATIONS), rng.integers(0, 50, OBSERVATIONS)
GROUP = ROWS * GROUPS // OBSERVATIONS


def by_chain(values):
    return values.reshape(4, DRAWS // 4, *values.shape[1:])


@cache
def effects():
    return rng.normal(size=GROUPS) + rng.normal(size=(DRAWS, GROUPS)) * 0.3


@cache
def log_lik(with_effects=False):
    """A linear regression, perhaps with an effect for each group of ten rows."""
    values = G @ X.T
    values -= rng.normal(size=OBSERVATIONS)
    if with_effects:
        values += np.take(effects() - effects().mean(axis=0), GROUP, axis=1)
    values *= values
    values *= -0.5
    return values


@cache
def many():
    return G @ rng.normal(size=(QUANTITIES, 2000))


def summary(g=G, with_effects=False, **options):
    return bij.ij(by_chain(g), log_lik=by_chain(log_lik(with_effects)), **options).summary()


@cache
def multilevel_fit():
    """Named as Bambi names it."""
    dims, scale = ("chain", "draw"), np.exp(rng.normal(size=DRAWS) / np.sqrt(2 * GROUPS))
    variables = {
        "x": ((*dims, "x_dim"), by_chain(G)),
        "1|g_sigma": (dims, by_chain(scale)),
        "1|g": ((*dims, "g__factor_dim"), by_chain(effects())),
    }
    groups = {
        "posterior": xr.Dataset(variables, {"g__factor_dim": np.arange(GROUPS).astype(str)}),
        "log_likelihood": xr.Dataset({"y": ((*dims, "__obs__"), by_chain(log_lik(True)))}),
    }
    return xr.DataTree.from_dict(groups)


def new_groups():
    return bij.ij(multilevel_fit(), table=pd.DataFrame({"g": GROUP}), groups="g").summary()


CASES = {
    "plain": ("`ij().summary()`, no unit with much leverage", summary),
    "leverage": ("Every unit with leverage: 2,000 effects", lambda: summary(with_effects=True)),
    "clusters": ("200 scattered clusters", lambda: summary(cluster=SCATTERED)),
    "panel": (
        "Two-way: 200 by 100, a row in each cell",
        lambda: summary(cluster=[ROWS // 100, ROWS % 100]),
    ),
    "two-way": ("Two-way: 200 by 50, scattered", lambda: summary(cluster=[SCATTERED, SECOND])),
    "periods": ("`time=`: 200 scattered periods", lambda: summary(time=SCATTERED)),
    "series": ("`time=`: 20,000 periods", lambda: summary(time=ROWS)),
    "lags": ("The same with `lags=8`", lambda: summary(time=ROWS, lags=8)),
    "jackknife": ("`jackknife=True`", lambda: summary(jackknife=True)),
    "groups": ("`groups=` with 2,000 groups", new_groups),
}


def median_seconds(cases: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Cases take turns, so that a slow spell of the machine falls on all of them."""
    times: dict[str, list[float]] = {name: [] for name in cases}
    for _ in range(repeats + 1):
        for name, case in cases.items():
            # BLAS threads spin for a moment after a product, and would slow the next case.
            time.sleep(0.3)
            start = time.perf_counter()
            case()
            times[name].append(time.perf_counter() - start)
    return {name: float(np.median(seconds[1:])) for name, seconds in times.items()}


def print_ratios(cases: dict[str, Callable[[], object]], repeats: int) -> None:
    seconds = median_seconds(cases, repeats)
    bare = next(iter(seconds.values()))
    for name, value in seconds.items():
        print(f"| {name} | {value:.3f} | {value / bare:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=[*CASES, "many"], default=[*CASES, "many"])
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bij.IJWarning)
    print("| Case | Seconds | Times the bare product |\n| --- | ---: | ---: |")
    if chosen := dict(CASES[name] for name in options.only if name in CASES):
        print_ratios({"`g.T @ log_lik`": lambda: G.T @ log_lik(), **chosen}, options.repeats)
    if "many" in options.only:
        cases = {
            "`g.T @ log_lik`, 2,000 quantities": lambda: many().T @ log_lik(),
            "`ij().summary()`, 2,000 quantities": lambda: summary(many()),
        }
        print_ratios(cases, options.repeats)


if __name__ == "__main__":
    main()
