"""The command on a gzip file with clusters in any order, against the same file without them.

Run: python benchmarks/clusters.py [--data FOLDER]. The fits take 7 GB of disk, and the shuffled
pairs 1.6 GB in TMPDIR.
"""

import random

from large_fits import arguments, fit_path, summarize, typical

# Name: the cluster of each row before the rows are shuffled, and whether they are.
DESIGNS = {
    "Pairs, in order": (lambda row: row // 2, False),
    "200 clusters, shuffled": (lambda row: row % 200, True),
    "2,000 clusters, shuffled": (lambda row: row % 2000, True),
    "Pairs, shuffled": (lambda row: row // 2, True),
}


def cluster_option(folder, observations, cluster_of, shuffled):
    labels = [cluster_of(row) for row in range(observations)]
    if shuffled:
        random.Random(0).shuffle(labels)
    path = folder / f"clusters-{observations}-{max(labels)}-{shuffled}.csv"
    path.write_text("\n".join(["cluster", *map(str, labels)]))
    return "--cluster", f"{path}:cluster"


def main():
    parser = arguments(__doc__)
    parser.add_argument("--observations", type=int, nargs="+", default=[20_000, 200_000])
    options = parser.parse_args()
    print(
        f"4,000 draws, 10 quantities; whole processes, the median of {options.repeats}.\n\n"
        "| Observations | Clusters | Seconds | CPU s | Time over none | Peak MB |\n"
        "| ---: | --- |" + " ---: |" * 4
    )
    for size in options.observations:
        path = fit_path(options.data, "gzip", 4000, size)
        ways = {name: cluster_option(options.data, size, *how) for name, how in DESIGNS.items()}
        ways = {"None": (), **ways}
        rounds = [[summarize(path, *way) for way in ways.values()] for _ in range(options.repeats)]
        runs = [typical(each) for each in zip(*rounds, strict=True)]
        for name, run in zip(ways, runs, strict=True):
            print(
                f"| {size:,} | {name} | {run.seconds:.1f} | {run.cpu_seconds:.1f} "
                f"| {run.seconds / runs[0].seconds:.2f} | {run.megabytes:,.0f} |"
            )


if __name__ == "__main__":
    main()
