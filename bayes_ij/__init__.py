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
    "BootstrapResult": "refit.results",
    "EnsembleResult": "classical.ensemble",
    "IJResult": "posterior.result",
    "JackknifeResult": "refit.results",
    "Result": "results.base",
    "SandwichResult": "classical.sandwich",
    "bootstrap": "refit.resampling",
    "compare": "refit.compare",
    "ensemble_variance": "classical.ensemble",
    "fdp_regression": "classical.fdp",
    "ij": "posterior.api",
    "jackknife": "refit.resampling",
    "load": "posterior.api",
    "plot_comparison": "report.plots",
    "plot_convergence": "report.plots",
    "plot_curve": "report.curve",
    "plot_influence": "report.plots",
    "sandwich": "classical.sandwich",
    "summary": "posterior.api",
}


def __getattr__(name: str) -> object:
    if name == "models":
        return _import_module("bayes_ij.models")
    if name in _HOMES:
        return getattr(_import_module(f"bayes_ij.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'bayes_ij' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
