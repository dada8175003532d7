"""Draw comparison.png, the README's picture, from examples/engel.nc.

python docs/figures/make.py [OUTPUT]
"""

import sys
from pathlib import Path

import xarray as xr

import bayes_ij as bij
from bayes_ij.report.canvas import new_figure, save_figure

HERE = Path(__file__).resolve().parent
FIT = HERE.parents[1] / "examples" / "engel.nc"

result = bij.ij(FIT)
income = xr.load_dataset(FIT, group="constant_data", engine="h5netcdf")["income"]

figure, (left, right) = new_figure(1, 2, panel=(5.6, 3.9), width_ratios=[3, 2])
bij.plot_comparison(result, ax=left)
left.set_title("The posterior intervals are too narrow")
bij.plot_influence(result, "slope", covariate=income, k=3, ax=right)
right.set(
    title="A few households move the slope",
    xlabel="Household income (francs a year)",
    ylabel="Shift in the slope if dropped",
)
save_figure(figure, sys.argv[1] if len(sys.argv) > 1 else HERE / "comparison.png")
