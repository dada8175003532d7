"""How the command's time and memory grow with observations and quantities.

Run: python benchmarks/scaling.py [--data FOLDER]. The fits take 17 GB of disk.
"""

import json
from statistics import median

from large_fits import arguments, fit_path, run_python, summarize, typical

# Name: (storage, draws, observations, quantities). The first that is run is the base of ratios.
CASES = {
    "base": ("gzip", 4000, 20_000, 10),
    "tenfold": ("gzip", 4000, 200_000, 10),
    "rows": ("rows", 4000, 20_000, 10),
    "million": ("plain", 1000, 1_000_000, 10),
    "quantities": ("plain", 4000, 20_000, 2000),
}
STORAGE = {"gzip": "gzip", "rows": "gzip, a chunk for each draw", "plain": "uncompressed"}
NUMERIC_STACK = {"numpy", "scipy", "pandas", "xarray", "h5py", "pyarrow", "arviz_stats"}
HELP = """
import atexit, sys
atexit.register(lambda: print(*sys.modules))
from bayes_ij.cli.app import main
main(["--help"])
"""
IN_MEMORY = """
import sys, time, warnings, xarray as xr, bayes_ij as bij
warnings.simplefilter("ignore")
fit, ij = xr.open_datatree(sys.argv[1], engine="h5netcdf").load(), bij.ij
start = time.perf_counter()
ij(fit).summary()
print(time.perf_counter() - start)
"""


def main():
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    print(
        f"Whole processes on NetCDF files, the median of {options.repeats}.\n\n"
        "| Storage | Draws | Observations | Quantities | Seconds | CPU s | Time over the first "
        "| Peak MB |\n| --- |" + " ---: |" * 7
    )
    first = None
    for name in options.only:
        form, draws, observations, quantities = CASES[name]
        path = fit_path(options.data, *CASES[name])
        runs, in_memory = [], []
        for _ in range(options.repeats):
            runs.append(summarize(path))
            if name == "quantities":
                in_memory.append(float(run_python("-c", IN_MEMORY, path).output))
        run = typical(runs)
        result = json.loads(run.output)
        assert (result["n_units"], len(result["quantities"])) == (observations, quantities)
        first = first or run
        print(
            f"| {STORAGE[form]} | {draws:,} | {observations:,} | {quantities:,} "
            f"| {run.seconds:.1f} | {run.cpu_seconds:.1f} | {run.seconds / first.seconds:.1f} "
            f"| {run.megabytes:,.0f} |"
        )
        if in_memory:
            seconds = median(in_memory)
            print(f"\nThat is {run.seconds / seconds:.2f} times the {seconds:.1f} s in memory.")
    run = typical([run_python("-c", HELP) for _ in range(options.repeats)])
    imported = NUMERIC_STACK & set(run.output.splitlines()[-1].split())
    print(
        f"\n`bayes-ij --help` takes {run.seconds:.2f} s, and imports "
        f"{', '.join(sorted(imported)) or 'none'} of the numeric stack."
    )


if __name__ == "__main__":
    main()
