"""The command on a small fit, against the imports that it cannot do without.

Run: python benchmarks/start.py
"""

from pathlib import Path

from large_fits import arguments, run_python, typical

FIT = Path(__file__).parents[1] / "examples" / "engel.nc"
LIBRARIES = ["numpy, h5py", "pandas", "xarray", "scipy.special", "typer"]


def main():
    repeats = arguments(__doc__).parse_args().repeats
    cases = {
        f"`import {', '.join(LIBRARIES[:count])}`": ("-c", f"import {', '.join(LIBRARIES[:count])}")
        for count in range(1, len(LIBRARIES) + 1)
    }
    cases["`bayes-ij summarize examples/engel.nc`"] = ("-m", "bayes_ij", "summarize", FIT)
    rounds = [[run_python(*words) for words in cases.values()] for _ in range(repeats + 1)]
    runs = [typical(each) for each in zip(*rounds[1:], strict=True)]
    print("| Process | Seconds | Over the first |\n| --- | ---: | ---: |")
    for name, run in zip(cases, runs, strict=True):
        print(f"| {name} | {run.seconds:.2f} | {run.seconds / runs[0].seconds:.1f} |")


if __name__ == "__main__":
    main()
