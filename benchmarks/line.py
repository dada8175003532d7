"""The command with a line, against computing the array with PyMC and then reading it.

Run: python benchmarks/line.py [--rows N] [--only-line]. At 200,000 rows PyMC's array is 6.4 GB,
which it may hold twice; --batches K has it make the array in K parts, one after the other.
"""

import json
import math
import sys

from large_fits import arguments, run_python, typical

LINE = "normal_lpdf(y | a[site] + b * x, sigma)"
# Exact draws given sigma, in a process of their own: a child's peak memory counts its parent's.
WRITE = """
import sys, numpy as np, xarray as xr
rows, rng, grid = int(sys.argv[2]), np.random.default_rng(0), (4, 1000)
site, x = rng.integers(0, 20, rows), rng.normal(size=rows)
y = 0.1 * site + 0.5 * x + rng.standard_t(8, rows)
design = np.c_[np.eye(20)[site], x]
estimate, (squares,), *_ = np.linalg.lstsq(design, y)
sigma = np.sqrt(squares / rng.chisquare(rows - 21, grid))
noise = rng.multivariate_normal(np.zeros(21), np.linalg.inv(design.T @ design), grid)
theta, dims = estimate + sigma[..., None] * noise, ("chain", "draw")
draws = {"a": ((*dims, "place"), theta[..., :20]), "b": (dims, theta[..., 20])}
labels = {"chain": range(4), "draw": range(1000), "place": range(20)}
groups = {
    "posterior": xr.Dataset({**draws, "sigma": (dims, sigma)}, labels),
    "observed_data": xr.Dataset({"y": ("row", y)}),
    "constant_data": xr.Dataset({"x": ("row", x), "site": ("row", site)}),
}
xr.DataTree.from_dict(groups).to_netcdf(sys.argv[1], engine="h5netcdf")
"""
# The array stays in memory, which spares this way the time to write and read a file.
WITH_PYMC = """
import json, sys, arviz as az, numpy as np, pymc as pm, bayes_ij as bij
fit, batches = az.from_netcdf(sys.argv[1]), int(sys.argv[2])
y, x, site = (fit[g][n].values for g, n in
              [("observed_data", "y"), ("constant_data", "x"), ("constant_data", "site")])
array = np.empty((4, 1000, len(y))) if batches > 1 else None
for rows in np.array_split(np.arange(len(y)), batches):
    with pm.Model(coords={"place": range(20)}):
        a, b, sigma = pm.Flat("a", dims="place"), pm.Flat("b"), pm.HalfFlat("sigma")
        pm.Normal("y", a[site[rows]] + b * x[rows], sigma, observed=y[rows])
        part = pm.compute_log_likelihood(fit, extend_inferencedata=False, progressbar=False)["y"]
    if batches > 1:
        array[..., rows[0] : rows[-1] + 1] = part.values
errors = bij.summary(fit, log_lik=array if batches > 1 else part).ij_se
print(json.dumps(errors.tolist()))
"""


def main():
    parser = arguments(__doc__)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--batches", type=int, default=1)
    parser.add_argument("--only-line", action="store_true")
    options = parser.parse_args()
    path = options.data / f"line-4000x{options.rows}.nc"
    if not path.exists():
        print(f"Writing {path}", file=sys.stderr)
        options.data.mkdir(parents=True, exist_ok=True)
        run_python("-c", WRITE, draft := path.with_suffix(".draft"), options.rows)
        draft.rename(path)
    ways = {"The line": ("-m", "bayes_ij", "summarize", path, "--log-lik", LINE, "--format=json")}
    if not options.only_line:
        ways["PyMC, then the array"] = ("-c", WITH_PYMC, path, options.batches)
    rounds = [[run_python(*words) for words in ways.values()] for _ in range(options.repeats)]
    ours, *others = runs = [typical(each) for each in zip(*rounds, strict=True)]
    for theirs in others:
        rows = json.loads(ours.output)["quantities"]
        for row, expected in zip(rows, json.loads(theirs.output), strict=True):
            assert math.isclose(row["ij_se"], expected, rel_tol=1e-8), (row, expected)
    print(
        f"4,000 draws, {options.rows:,} rows, 22 quantities; whole processes, the median of "
        f"{options.repeats}.\n\n| Way | s | CPU s | MB | Time over the line's |\n| --- |"
        + " ---: |"
        * 4
    )
    for title, run in zip(ways, runs, strict=True):
        print(
            f"| {title} | {run.seconds:.1f} | {run.cpu_seconds:.1f} | {run.megabytes:,.0f} "
            f"| {run.seconds / ours.seconds:.1f} |"
        )


if __name__ == "__main__":
    main()
