"""The public callables, and the ways in which each could be called."""

import inspect

import numpy as np
from promises import refit_calls
from promises.posterior_calls import saved

import bayes_ij as bij

_FUNCTIONS = """ij summary load bootstrap jackknife compare sandwich fdp_regression
ensemble_variance plot_comparison plot_influence plot_convergence"""
_RESULT = "summary cov cov_mcse"
_IJ = f"{_RESULT} most_influential units_to_change_sign adjusted_draws to_netcdf"


def callables():
    boot, jack = (run(refit_calls.least_squares, None) for run in refit_calls.RUNS.values())
    counts = np.random.RandomState(0).multinomial(4, [0.25] * 4, 30)
    owners = {
        "bayes_ij": (bij, _FUNCTIONS),
        "models": (bij.models, "template refit_pymc refit_stan"),
        "ij": (bij.load(saved("plain")), _IJ),
        "bootstrap": (boot, _RESULT),
        "jackknife": (jack, _RESULT),
        "sandwich": (bij.sandwich(np.array([[-1.0], [0], [1]]), [0.0], -3), _RESULT),
        "ensemble": (bij.ensemble_variance(counts[:, :2] / 4, counts), f"{_RESULT} variance"),
    }
    for name, options in refit_calls.TEMPLATES.items():
        owners[name] = bij.models.template(name, **options), "simulate fit refit pymc_model"
    return {
        f"{prefix}.{name}": getattr(owner, name)
        for prefix, (owner, names) in owners.items()
        for name in names.split()
    }


def second_callables():
    """Those of 3b4e95d."""
    added = {"bayes_ij.plot_curve": bij.plot_curve, "ij.test": bij.load(saved("plain")).test}
    return callables() | added


def signature(function):
    """[name, kind, default] for each parameter. The default is None where there is none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def broken_calls(old, new):
    """Each way in which a call that suited the signature `old` would not suit `new`."""
    now = {name: (position, kind, default) for position, (name, kind, default) in enumerate(new)}
    for position, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            places = [place for place, found, _ in now.values() if found == kind]
            if not places or (kind == "VAR_POSITIONAL" and places != [position]):
                yield f"*{name} is gone, or has moved"
        elif name not in now:
            yield f"{name} is gone"
        else:
            place, new_kind, new_default = now[name]
            if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
                yield f"{name} is now {new_kind}"
            if kind != "KEYWORD_ONLY" and place != position:
                yield f"{name} has moved from position {position} to {place}"
            if default is not None and new_default != default:
                yield f"the default of {name} was {default}, and is {new_default}"
    known = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in known and default is None and not kind.startswith("VAR"):
            yield f"{name} is new, and has no default"
