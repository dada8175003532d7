"""Writes the records of a release with that release's code. Never run it with later code.

Those of 73ace99 are in `stored/`, and those of 3b4e95d in `stored/3b4e95d/`.

    git worktree add ../release 3b4e95d
    PYTHONPATH=../release:tests python -P tests/promises/make_stored.py

Fits, saved results and checkpoints that exist are kept, so a run adds new cases. A run under
another version of PyMC adds that version's checkpoint. It needs ../shared.

To correct a number that the release had wrong, edit that one record, and say why in the commit.
"""

import json
import subprocess
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from promises import interface, posterior_calls, refit_calls, robust_calls
from promises.records import STORED, differences, plain, released

import bayes_ij as bij

SHARED = Path(__file__).resolve().parents[3] / "shared"


def write(topic, cases):
    """A line for each case, so that a change to one shows in a diff."""
    lines = [
        f"{json.dumps(name)}:{json.dumps(plain(case), separators=(',', ':'))}"
        for name, case in cases.items()
    ]
    (STORED / f"{topic}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def make_inputs():
    sampling = {"backend": "stanli", "chains": 2, "draws": 100, "warmup": 300, "seed": 1}
    if not posterior_calls.GROUPED.exists():
        model = bij.models.template("glmm", formula="y ~ x + (1 | group)")
        fit = model.fit(model.simulate(36, n_groups=6, seed=1), cluster="group", **sampling)
        fit.to_netcdf(posterior_calls.GROUPED, engine="h5netcdf")
    if not posterior_calls.WEIGHTED.exists():
        model = bij.models.template("glmm", formula="y ~ x")
        fit = model.fit(model.simulate(24, seed=2), weights=np.arange(1, 25) % 4, **sampling)
        fit.to_netcdf(posterior_calls.WEIGHTED, engine="h5netcdf")
    row = posterior_calls.ROW
    design = pd.DataFrame({"site": [f"s{n}" for n in row // 3], "region": row // 18})
    design.to_csv(STORED / "design.csv", index=False)


def record_posteriors():
    computed, loaded = {}, {}
    for design in posterior_calls.DESIGNS:
        result, path = posterior_calls.analysed(design), posterior_calls.saved(design)
        if not path.exists():
            result.to_netcdf(path)
        members, result = plain(posterior_calls.members(result)), bij.load(path)
        loaded[design] = {
            "members": posterior_calls.members(result),
            "sentences": [*result.warnings, *result.notes],
            "drawn": posterior_calls.drawn(result),
        }
        if any(differences(members, plain(loaded[design]["members"]))):
            computed[design] = members
    write("computed", computed | {name: call() for name, call in posterior_calls.CALLS.items()})
    write("loaded", loaded)
    output = posterior_calls.output
    for form in ("csv", "json"):
        write(
            form, {name: output(form, *words) for name, words in posterior_calls.COMMANDS.items()}
        )
    fits = {name: sorted((SHARED / "fits").glob(name)) for name in posterior_calls.SHARED_FITS}
    assert all(fits.values()), f"{SHARED} lacks some fits"
    write("shared_fits", {name: output("csv", "summarize", *paths) for name, paths in fits.items()})


def record_refits():
    refits = dict(released("refits")) if (STORED / "refits.json").exists() else {}
    for method, run in refit_calls.RUNS.items():
        for kind, make in refit_calls.FITS.items():
            name = f"{method}_{kind}"
            refits[name] = refit_calls.refit_members(run(make(), refit_calls.checkpoint(name)))
    for name, make in refit_calls.READY_FITS.items():
        key = refit_calls.ready_key(name)
        refits[key] = refit_calls.ready_bootstrap(make(), refit_calls.checkpoint(key)).estimates
    write("refits", refits)
    write("estimators", {name: call() for name, call in refit_calls.ESTIMATORS.items()})
    templates = {name: refit_calls.template_fit(name) for name in refit_calls.TEMPLATES}
    with TemporaryDirectory() as folder:
        write("templates", templates | {"command": refit_calls.fit_command(Path(folder))})


def record_first_release():
    make_inputs()
    record_posteriors()
    record_refits()
    write("signatures", {name: interface.signature(f) for name, f in interface.callables().items()})


def record_second_release():
    robust_calls.table().to_csv(robust_calls.TABLE, index=False)
    designs = {}
    for design in robust_calls.DESIGNS:
        result, path = robust_calls.analysed(design), robust_calls.saved(design)
        if not path.exists():
            result.to_netcdf(path)
        designs[design] = {
            "members": robust_calls.members(result),
            "sentences": [*result.warnings, *result.notes],
            "drawn": robust_calls.drawn(result),
        }
    write("3b4e95d/designs", designs)
    write("3b4e95d/calls", {name: call() for name, call in robust_calls.CALLS.items()})
    for form in ("csv", "json"):
        commands = robust_calls.COMMANDS.items()
        outputs = {name: posterior_calls.output(form, *words) for name, words in commands}
        write(f"3b4e95d/{form}", outputs)
    folder = SHARED / "multilevel"
    fits = {case: robust_calls.sleepstudy(case, folder) for case in robust_calls.SLEEPSTUDY}
    write("3b4e95d/sleepstudy", fits)
    callables = interface.second_callables()
    write("3b4e95d/signatures", {name: interface.signature(f) for name, f in callables.items()})


RELEASES = {"73ace99": record_first_release, "3b4e95d": record_second_release}

if __name__ == "__main__":
    checkout = Path(bij.__file__).parent
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=checkout, text=True)[:7]
    if commit not in RELEASES:
        raise SystemExit(f"bayes_ij was imported from {checkout}, which is not at a release.")
    warnings.simplefilter("ignore", bij.IJWarning)
    RELEASES[commit]()
