"""The cost of places and of replicate weights, against the plain run on the same rows.

python benchmarks/designs.py [--rows 100000] [--repeats 2]

Each run is a process of its own. Its log-likelihood is a line, so the peak memory is not the fit's.
"""

import argparse
import sys
import time
import warnings

from large_fits import run_python

DRAWS, N_REPLICATES, PLACES_WITHIN_CUTOFF = 4000, 160, 20
CASES = {
    "plain": "Independent rows",
    "places": "`location`",
    "conley": f"`location` and `cutoff`, {PLACES_WITHIN_CUTOFF} neighbours each",
    "replicates": f"{N_REPLICATES} replicate weights",
    "average": "An average effect",
}


def seconds_of(case, rows):
    """The time of ij() alone, for a regression with exact draws."""
    import numpy as np

    import bayes_ij as bij

    rng = np.random.default_rng(0)
    x, y, east, north = rng.normal(size=rows), rng.normal(size=rows), *rng.random((2, rows))
    draws = {
        name: centre + rng.normal(size=(4, DRAWS // 4)) / np.sqrt(rows)
        for name, centre in (("a", y.mean()), ("b", x @ y / (x @ x)))
    }
    places = {"location": [east, north], "coordinates": "plane"}
    options = {
        "plain": dict,
        "places": lambda: places,
        "conley": lambda: {**places, "cutoff": np.sqrt(PLACES_WITHIN_CUTOFF / np.pi / rows)},
        "replicates": lambda: {
            "replicate_weights": rng.choice([0.5, 1.5], (rows, N_REPLICATES)),
            "base_weights": np.ones(rows),
            "replicate_scale": "fay:0.5",
        },
        "average": lambda: {"averages": {"slope": "b * exp(a + b * x)"}},
    }[case]()
    warnings.simplefilter("ignore", bij.IJWarning)
    line, table = "normal_lpdf(y | a + b * x, 1)", {"x": x, "y": y}
    run = bij.ij
    start = time.perf_counter()
    run(draws, ["a", "b"], log_lik=line, table=table, **options).summary()
    return time.perf_counter() - start


def measured(case, rows, repeats):
    runs = [run_python(__file__, "--one", case, "--rows", rows) for _ in range(repeats)]
    return min(float(run.output) for run in runs), max(run.megabytes for run in runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--one", choices=CASES, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        sys.exit(print(seconds_of(options.one, options.rows)))
    print(
        "| Design | Seconds | Over the first | Peak MB | Growth at ten times the rows |\n| --- |"
        + " ---: |" * 4
    )
    first = None
    for case in options.only:
        seconds, megabytes = measured(case, options.rows, options.repeats)
        larger, _ = measured(case, 10 * options.rows, 1)
        first = first or seconds
        print(
            f"| {CASES[case]} | {seconds:.1f} | {seconds / first:.1f} | {megabytes:,.0f} "
            f"| {larger / seconds:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
