"""Standard errors that hold when a Bayesian model is wrong, from one saved fit.

The names in ``__all__`` are the public interface. Every module path below is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from bayes_ij.errors import IJWarning, InputError

if TYPE_CHECKING:
    from bayes_ij import models
    from bayes_ij.classical.ensemble import EnsembleResult, ensemble_variance
    from bayes_ij.classical.fdp import fdp_regression
    from bayes_ij.classical.sandwich import SandwichResult, sandwich
    from bayes_ij.posterior.api import ij, load, summary
    from bayes_ij.posterior.result import IJResult
    from bayes_ij.refit.compare import compare
    from bayes_ij.refit.resampling import bootstrap, jackknife
    from bayes_ij.refit.results import BootstrapResult, JackknifeResult
    from bayes_ij.report.curve import plot_curve
    from bayes_ij.report.plots import plot_comparison, plot_convergence, plot_influence
    from bayes_ij.results.base import Result

__version__ = "0.2.0"

__all__ = [
    "BootstrapResult",
    "EnsembleResult",
    "IJResult",
    "IJWarning",
    "InputError",
    "JackknifeResult",
    "Result",
    "SandwichResult",
    "bootstrap",
    "compare",
    "ensemble_variance",
    "fdp_regression",
    "ij",
    "jackknife",
    "load",
    "models",
    "plot_comparison",
    "plot_convergence",
    "plot_curve",
    "plot_influence",
    "sandwich",
    "summary",
]

# Loaded on first use, so that `bayes-ij --help` does not wait for the numeric stack.
_HOMES = {
    "classical.ensemble": ("EnsembleResult", "ensemble_variance"),
    "classical.fdp": ("fdp_regression",),
    "classical.sandwich": ("SandwichResult", "sandwich"),
    "posterior.api": ("ij", "load", "summary"),
    "posterior.result": ("IJResult",),
    "refit.compare": ("compare",),
    "refit.resampling": ("bootstrap", "jackknife"),
    "refit.results": ("BootstrapResult", "JackknifeResult"),
    "report.curve": ("plot_curve",),
    "report.plots": ("plot_comparison", "plot_convergence", "plot_influence"),
    "results.base": ("Result",),
}


def __getattr__(name: str) -> object:
    if name == "models":
        return _import_module("bayes_ij.models")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"bayes_ij.{home}"), name)
    raise AttributeError(f"module 'bayes_ij' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
