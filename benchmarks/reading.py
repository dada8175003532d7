"""The whole command against a script that does the same with ArviZ or pandas, and NumPy.

Run: python benchmarks/reading.py [--data FOLDER]. The fits take 2.6 GB of disk.
"""

import json
import math

from large_fits import arguments, fit_path, run_python, summarize, typical

# The scripts compute only the standard errors: no Monte Carlo errors, ESS or R-hat.
WITH_ARVIZ = """
import sys, arviz as az, numpy as np
fit = az.from_zarr(sys.argv[1]) if sys.argv[1].endswith(".zarr") else az.from_netcdf(sys.argv[1])
g, log_lik = fit["posterior"]["theta"].values, fit["log_likelihood"]["y"].values
g, log_lik = g.reshape(-1, g.shape[-1]), log_lik.reshape(-1, log_lik.shape[-1])
"""
WITH_PANDAS = """
import sys, pathlib, numpy as np, pandas as pd
draws = pd.concat([pd.read_csv(f, comment="#") for f in pathlib.Path(sys.argv[1]).iterdir()])
g, log_lik = draws.filter(like="theta").to_numpy(), draws.filter(like="log_lik").to_numpy()
"""
FORMULA = """
cov = (g - g.mean(axis=0)).T @ log_lik / (len(g) - 1)
print(np.sqrt(cov.shape[1] * cov.var(axis=1, ddof=1)).tolist())
"""
CASES = {
    "gzip": ("NetCDF, gzip", WITH_ARVIZ),
    "plain": ("NetCDF, uncompressed", WITH_ARVIZ),
    "zarr": ("Zarr", WITH_ARVIZ),
    "stan": ("Stan CSV", WITH_PANDAS),
}


def main():
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--observations", type=int, default=20_000)
    options = parser.parse_args()
    print(
        f"4,000 draws, {options.observations:,} observations, 10 quantities; whole processes, the "
        f"median of {options.repeats}.\n\n"
        "| Source | Ours, s | Script, s | Speed-up | Ours, CPU s | Script, CPU s | Ours, MB "
        "| Script, MB |\n| --- |" + " ---: |" * 7
    )
    for form in options.only:
        title, script = CASES[form]
        path = fit_path(options.data, form, 4000, options.observations)
        rounds = [
            (summarize(path), run_python("-c", script + FORMULA, path))
            for _ in range(options.repeats)
        ]
        ours, theirs = map(typical, zip(*rounds, strict=True))
        rows = json.loads(ours.output)["quantities"]
        for row, expected in zip(rows, json.loads(theirs.output), strict=True):
            assert math.isclose(row["ij_se"], expected, rel_tol=1e-9), (row, expected)
        print(
            f"| {title} | {ours.seconds:.1f} | {theirs.seconds:.1f} "
            f"| {theirs.seconds / ours.seconds:.1f} | {ours.cpu_seconds:.1f} "
            f"| {theirs.cpu_seconds:.1f} | {ours.megabytes:,.0f} | {theirs.megabytes:,.0f} |"
        )


if __name__ == "__main__":
    main()
