"""What each step of the degrees of freedom buys: the robust interval's coverage without it.

python benchmarks/freedom.py [--data-sets 400]

The designs are those of the studies `coverage` and `dependent`. All intervals of a data set share
its draws and its error, so their differences are far less noisy than their coverages.
"""

import argparse
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats

import bayes_ij as bij
from bayes_ij.core import robust
from bayes_ij.core.variance import Term
from bayes_ij.posterior import analysis
from bayes_ij.studies import dependent
from bayes_ij.studies.coverage.designs import DESIGNS, TRUE_SLOPE, DataSet

DRAWS = 1000
WITHOUT = {
    "nothing": lambda: patch.object(robust, "STEPS", robust.STEPS),
    **{
        step.__name__: lambda step=step: patch.object(
            robust, "STEPS", [each for each in robust.STEPS if each is not step]
        )
        for step in robust.STEPS
    },
    "the df of weights over time": lambda: patch.object(
        Term, "df", property(lambda term: term.design.n_units - 1)
    ),
    "joined_df": lambda: patch.object(robust, "joined_df", lambda _, parts, dfs: dfs.min(axis=0)),
    "with_monte_carlo_error": lambda: patch.object(
        robust, "with_monte_carlo_error", lambda df, error: df
    ),
}


def dependent_rows(simulate, rng, **options):
    table = simulate(rng)
    x = np.column_stack([table["x1"], np.ones(len(table))])
    return DataSet(x, TRUE_SLOPE * x[:, 0] + table["error"].to_numpy()), {"table": table, **options}


def hard_design(simulate, rng):
    data = simulate(rng)
    return data, {"cluster": data.cluster}


CASES = {name: lambda rng, each=each: hard_design(each, rng) for name, each in DESIGNS.items()} | {
    "Firms by years": lambda rng: dependent_rows(
        dependent.firms_and_years, rng, cluster=["firm", "year"]
    ),
    "A series, 12 lags": lambda rng: dependent_rows(dependent.series, rng, time="period", lags=12),
}


def intervals(case, rng):
    """The pass over the log-likelihood is made once, and the df are taken again for each step."""
    data, options = CASES[case](rng)
    draws, log_lik = data.posterior(DRAWS, rng)
    with (
        patch.object(robust, "_effective_df", wraps=robust._effective_df) as terms,
        patch.object(analysis, "robust", wraps=robust.robust) as whole,
    ):
        bij.ij(draws, "slope", log_lik=log_lik, **options)
    corrections, *variances = whole.call_args.args
    for name, without in WITHOUT.items():
        with without():
            dfs = [robust._effective_df(*call.args) for call in terms.call_args_list]
            changed = [
                robust.Correction(**vars(each) | {"df": df})
                for each, df in zip(corrections, dfs, strict=True)
            ]
            found = robust.robust(changed, *variances)
        half = stats.t.ppf(0.975, found.df[0]) * np.sqrt(found.variance[0])
        yield case, name, abs(draws["slope"].mean() - TRUE_SLOPE) < half, half


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data-sets", type=int, default=400)
    n_sets, rng = parser.parse_args().data_sets, np.random.default_rng(1)
    warnings.simplefilter("ignore", bij.IJWarning)
    rows = [row for case in CASES for _ in range(n_sets) for row in intervals(case, rng)]
    table = pd.DataFrame(rows, columns=["case", "without", "covered", "half"])
    means = table.groupby(["without", "case"], sort=False).mean()
    whole = means.loc["nothing"]
    print("| Without | Most changed design | Coverage | Width |\n| --- | --- | ---: | ---: |")
    for name in list(WITHOUT)[1:]:
        own = means.loc[name]
        widths = own["half"] / whole["half"]
        case = np.log(widths).abs().idxmax()
        coverage = f"{whole['covered'][case]:.1%} to {own['covered'][case]:.1%}"
        print(f"| {name} | {case} | {coverage} | {widths[case] - 1:+.1%} |")


if __name__ == "__main__":
    main()
