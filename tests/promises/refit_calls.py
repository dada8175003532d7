"""What a program written against the release does with refits, templates and other estimators."""

from importlib.metadata import version

import numpy as np
import pandas as pd
import xarray as xr
from promises.posterior_calls import analysed, command
from promises.records import STORED

import bayes_ij as bij

# Whole numbers and eighths, so that sums, and so fingerprints, are the same on every machine.
_N = np.arange(16)
DATA = pd.DataFrame({"x": _N % 4 - 1.5, "y": (_N * 7 % 11 + _N % 4 * 2), "group": _N // 4})
X = np.column_stack([np.ones(16), DATA.x])
Y = DATA.y.to_numpy(float)
NAMES = ["beta[Intercept]", "beta[x]"]
SHORT = {"chains": 1, "draws": 30, "warmup": 60}


def least_squares(weights, seed):
    """With a little noise from the seed, as a sampler has."""
    estimate = np.linalg.solve(X.T * weights @ X, X.T * weights @ Y)
    return pd.Series(estimate + 0.01 * np.sin(seed % 1000 + np.arange(2)), NAMES)


class Watched:
    """A fit function that lists the seeds of the fits that it is asked for."""

    def __init__(self, fit, **attributes):
        self.fit, self.seeds = fit, []
        vars(self).update(attributes)

    def __getattr__(self, name):
        return getattr(self.fit, name)

    def __call__(self, weights, seed):
        self.seeds.append(seed)
        return self.fit(weights, seed)


def marked():
    return Watched(
        least_squares, fingerprint="least squares 1", units=pd.Index(list("abcdefghijklmnop"))
    )


def _pymc_fit():
    import pymc as pm

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10), 3, observed=Y)
    return bij.models.refit_pymc(model, cluster=DATA.group.to_numpy(), **SHORT)


def _template_fit(name, backend="stanli", cluster=None, **options):
    model = bij.models.template(name, **options)
    return lambda: model.refit(DATA, backend=backend, cluster=cluster, **SHORT)


def _stan_fit():
    data = {"N": 16, "y": Y, "weights": np.ones(16)}
    return bij.models.refit_stan(STORED / "mean.stan", data, backend="stanli", **SHORT)


# quantile is absent: its fingerprint holds a QR decomposition, whose last bits vary with the BLAS.
READY_FITS = {
    "poisson_re": _template_fit("poisson_re"),
    "glmm": _template_fit("glmm", formula="y ~ x + (1 | group)"),
    "glmm_clusters": _template_fit("glmm", cluster="group", formula="y ~ x"),
    "poisson_re_in_pymc": _template_fit("poisson_re", backend="pymc"),
    "own_stan": _stan_fit,
    "own_pymc": _pymc_fit,
}


def ready_key(name):
    """The fingerprint of a user's PyMC model comes from its graph, which varies with PyMC."""
    return f"{name}_{version('pymc')}_{version('pytensor')}" if name == "own_pymc" else name


def ready_bootstrap(fit, checkpoint, n_resamples=3):
    return bij.bootstrap(fit, fit.n_units, n_resamples, seed=2, checkpoint=checkpoint)


RUNS = {
    "bootstrap": lambda fit, path: bij.bootstrap(fit, 16, 24, 5, None, path),
    "jackknife": lambda fit, path: bij.jackknife(fit, 16, 5, None, path),
}
FITS = {"marked": marked, "unmarked": lambda: Watched(least_squares)}


def checkpoint(name):
    return STORED / f"{name}.checkpoint"


def shared_members(result):
    return {
        "n_units": result.n_units,
        "se": result.se,
        "cov": result.cov(),
        "cov_mcse": result.cov_mcse(),
        "summary": result.summary(),
        "summary_80": result.summary(0.8),
    }


def refit_members(result):
    return shared_members(result) | {"estimates": result.estimates, "n_failed": result.n_failed}


def _refits():
    return [run(least_squares, None) for run in RUNS.values()]


def _sandwich(**options):
    estimate = pd.Series(np.linalg.lstsq(X, Y)[0], NAMES)
    return bij.sandwich(X * (Y - X @ estimate)[:, None], estimate, -X.T @ X, **options)


def _statsmodels():
    import statsmodels.formula.api as smf

    fit = smf.ols("y ~ x", DATA).fit()
    return shared_members(bij.sandwich(fit, cluster="group", quantities={"square": "x**2"}))


def _weighted_mean():
    counts = 1 + _N % 3
    mean = [np.average(Y, weights=counts)]
    return shared_members(
        bij.sandwich((Y - mean)[:, None], mean, -counts.sum(), freq_weights=counts)
    )


def _ensemble():
    counts = np.random.RandomState(0).multinomial(16, np.full(16, 1 / 16), 120)
    result = bij.ensemble_variance(counts @ np.column_stack([Y, Y**2]) / 16, counts)
    methods = ["ij", "jackknife", "regression", "jab", "peng", "wager", "debiased"]
    variances = {method: result.variance(method) for method in methods}
    return shared_members(result) | {"n_members": result.n_members, "variance": variances}


def _intervals():
    boot, jack = _refits()
    return {
        "percentile": boot.summary(0.8, "percentile"),
        "bca": boot.summary(0.8, "bca"),
        "bca_from_jackknife": boot.summary(0.8, "bca", influence=jack),
    }


def _dirichlet():
    tree = bij.fdp_regression(DATA[["x"]].assign(one=1.0), DATA.y, draws=5, seed=1)
    return tree["posterior"]["beta"]


ESTIMATORS = {
    "sandwich": lambda: shared_members(_sandwich()),
    "sandwich_clusters": lambda: shared_members(_sandwich(cluster=_N // 2, small_sample=True)),
    "sandwich_strata": lambda: shared_members(_sandwich(cluster=_N // 2, strata=_N // 8)),
    "sandwich_weights": _weighted_mean,
    "sandwich_statsmodels": _statsmodels,
    "ensemble": _ensemble,
    "fdp_regression": _dirichlet,
    "bootstrap_intervals": _intervals,
    "compare_all": lambda: bij.compare(analysed("strata"), _sandwich(), *_refits()),
    "compare_two_fits": lambda: bij.compare(analysed("plain"), analysed("clusters")),
    "compare_refits": lambda: bij.compare(*_refits()),
    "compare_sandwich": lambda: bij.compare(_sandwich(), _refits()[1]),
}

TEMPLATES = {
    "glmm": {"formula": "y ~ x + (1 + x | group)"},
    "quantile": {"formula": "y ~ x", "tau": 0.25},
    "cjs": {},
    "pilots": {},
    "poisson_re": {},
    "election": {},
}


def layout(tree):
    """The groups, variables and labels of a fit. Its draws vary with the machine."""
    return {
        name: {
            "variables": {name: variable.dims for name, variable in group.data_vars.items()},
            "labels": {dim: [len(index), *index[:3]] for dim, index in group.indexes.items()},
            "attrs": dict(group.attrs),
        }
        for name, group in tree.children.items()
    }


def template_fit(name):
    model = bij.models.template(name, **TEMPLATES[name])
    data = model.simulate(**{} if name == "pilots" else {"n_units": 40})
    tree = model.fit(data, backend="stanli", chains=1, draws=4, warmup=4)
    options = {option: getattr(model, option) for option in TEMPLATES[name]}
    about = {"name": model.name, "file": model.stan_file.name, "quantities": model.quantities}
    return about | {"options": options, "fit": layout(tree)}


def fit_command(folder):
    """With the sampler's defaults, which the fit's attributes record."""
    data, fit = folder / "data.csv", folder / "fit.nc"
    DATA.assign(n=1 + _N % 2).to_csv(data, index=False)
    options = ("--formula", "y ~ x", "--cluster", "group", "--freq-weights", "n")
    code, _ = command("fit", "glmm", data, "-o", fit, "--backend", "stanli", *options)
    with xr.open_datatree(fit) as tree:
        return {
            "exit": code,
            "fit": layout(tree),
            "weights": tree["constant_data"]["weights"].load(),
        }
