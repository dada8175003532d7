"""The samplers: CmdStan, the stanli interpreter, and nutpie, which can swap a model's weights."""

import os
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from importlib.util import find_spec
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np

from bayes_ij.bridges.pymc.graphs import without_c_compiler
from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, unknown_name
from bayes_ij.models.records import Compilable, Draws, Run, Sampler, Settings
from bayes_ij.refit.checkpoint import digest
from bayes_ij.support.extras import require

STAN_BACKENDS = ("stanli", "cmdstanpy")
_BACKENDS = (*STAN_BACKENDS, "pymc")

_MODELS_KEPT = 4
_kept: dict[str, Sampler] = {}
_compiling = Lock()

WEIGHTS = "weights"
# ArviZ's name for each of the sampler's statistics, with Stan's and nutpie's.
_STATISTICS = {
    "lp": ("lp__", "logp"),
    "acceptance_rate": ("accept_stat__", "mean_tree_accept"),
    "step_size": ("stepsize__", "step_size"),
    "tree_depth": ("treedepth__", "depth"),
    "n_steps": ("n_leapfrog__", "n_steps"),
    "diverging": ("divergent__", "diverging"),
    "energy": ("energy__", "energy"),
}
_NOT_COMPILED = "The Stan program does not compile:\n"
_NOT_SAMPLED = "The model could not be sampled with these data: "


def choose_backend(name: str | None, choices: tuple[str, ...] = _BACKENDS) -> str:
    if name is None:
        return "cmdstanpy" if _cmdstan_is_installed() else "stanli"
    if name not in choices:
        raise unknown_name("backend", name, choices)
    return name


def compiled(source: Compilable, key: str) -> Sampler:
    """The sampler for `key`, compiled once in each process, whatever the number of threads."""
    with _compiling:
        # The one that was used last stands last.
        _kept[key] = _kept.pop(key) if key in _kept else source.compile()
        if len(_kept) > _MODELS_KEPT:
            del _kept[next(iter(_kept))]
        return _kept[key]


@dataclass(frozen=True)
class Program:
    """Stan source with its data, its backend, and the name under which it takes weights."""

    code: str
    data: Mapping[str, Any]
    backend: str
    weights_name: str = "weights"

    def compile(self) -> Sampler:
        if self.backend == "cmdstanpy":
            cmdstanpy = require("cmdstanpy", "stan", "The cmdstanpy backend")
            model = cmdstanpy.CmdStanModel(exe_file=_executable(self.code))
            return partial(_sample_with_cmdstan, self, model)
        # Here, where only one thread compiles at a time.
        _translated(self.code)
        return partial(_sample_with_stanli, self)

    def data_with(self, weights: Floats) -> dict[str, Any]:
        # Whole weights go as integers, which suit a declaration of either type.
        whole = np.array_equal(weights, np.round(weights)) and weights.max() < 2**31
        given = weights.astype(int) if whole else weights
        return {**_without_booleans(self.data), self.weights_name: given}


def _without_booleans(value: Any) -> Any:
    """Stan has no truth values: they are its integers 0 and 1."""
    if isinstance(value, Mapping):
        return {key: _without_booleans(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_without_booleans(item) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "bO":
        return value.astype(int) if value.dtype.kind == "b" else _without_booleans(value.tolist())
    return value


def stan_directory() -> Path:
    """Where the templates' programs are: inside the wheel's package, or beside a checkout's."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "stan_models"
    return installed if installed.is_dir() else package.parent / "stan_models"


def without_generated_quantities(code: str) -> str:
    return re.split(r"^generated quantities\b", code, flags=re.MULTILINE)[0]


def _cmdstan_is_installed() -> bool:
    if find_spec("cmdstanpy") is None:
        return False
    import cmdstanpy

    try:
        home = Path(cmdstanpy.cmdstan_path())
    except ValueError:
        return False
    # Prophet points the path at its own copy, which can run its model but compile none.
    return (home / "src" / "cmdstan" / "main.cpp").is_file()


def _stan_run(draws: Draws, column: Callable[[str], Floats]) -> Run:
    stats = {name: column(own) for name, (own, _) in _STATISTICS.items()}
    return Run(draws, stats | {"diverging": stats["diverging"] > 0})


@contextmanager
def _refusing(preface: str, also: type[Exception] = RuntimeError) -> Iterator[None]:
    """A sampler's or a compiler's error, as one of the user's input."""
    try:
        yield
    except (RuntimeError, also) as error:
        raise InputError(f"{preface}{error}") from error


@lru_cache(maxsize=16)
def _translated(code: str) -> str:
    with _refusing(_NOT_COMPILED):
        return require("stanli", "stan", "Sampling without CmdStan").stan_to_mir(code)


def stanli_model(program: Any, weights: Floats) -> Any:
    translated = _translated(program.code)
    import stanli

    return stanli.Model(mir=translated, data=program.data_with(weights))


def _sample_with_stanli(
    program: Program, weights: Floats, seed: int, settings: Settings, cores: int
) -> Run:
    with _refusing(_NOT_SAMPLED):
        fit = stanli_model(program, weights).sample(
            chains=int(settings.chains),
            samples=int(settings.draws),
            warmup=int(settings.warmup),
            delta=settings.target_accept,
            seed=seed,
            parallel_chains=cores,
            refresh=0,
        )
    draws = {name: fit.draws(name) for name in fit.variables}
    return _stan_run(draws, lambda name: fit[name].reshape(fit.n_chains, -1))


def _executable(code: str) -> Path:
    """The compiled program. It is kept in the user's cache, since a package may be read-only."""
    import cmdstanpy

    if not _cmdstan_is_installed():
        raise InputError(
            "The cmdstanpy backend needs CmdStan, which is not installed. Run: install_cmdstan; "
            "or use the stanli backend, which needs no compiler."
        )
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bayes-ij"
    name = f"model_{digest([code, cmdstanpy.cmdstan_path()])}"
    kept = cache / (f"{name}.exe" if os.name == "nt" else name)
    if not kept.exists():
        cache.mkdir(parents=True, exist_ok=True)
        # Several workers may compile at once, so each has a folder of its own.
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            source = Path(folder) / f"{name}.stan"
            source.write_text(code, encoding="utf-8")
            with _refusing(_NOT_COMPILED, also=ValueError):
                Path(cmdstanpy.CmdStanModel(stan_file=source).exe_file).replace(kept)
    return kept


def _sample_with_cmdstan(
    program: Program, model: Any, weights: Floats, seed: int, settings: Settings, cores: int
) -> Run:
    import cmdstanpy

    with tempfile.TemporaryDirectory() as folder, cmdstanpy.disable_logging():
        with _refusing(_NOT_SAMPLED):
            fit = model.sample(
                data=program.data_with(weights),
                chains=settings.chains,
                iter_sampling=settings.draws,
                iter_warmup=settings.warmup,
                adapt_delta=settings.target_accept,
                seed=seed,
                parallel_chains=min(cores, settings.chains),
                output_dir=folder,
                # The IJ needs each log_lik's variation, which may lie in its later digits.
                sig_figs=17,
                show_progress=False,
            )
        shape = (settings.chains, settings.draws)
        flat = {name: fit.stan_variable(name) for name in fit.metadata.stan_vars}
        columns = fit.method_variables()
    draws = {name: values.reshape(*shape, *values.shape[1:]) for name, values in flat.items()}
    return _stan_run(draws, lambda name: columns[name].T)


def import_pymc() -> Any:
    return require("pymc", "pymc", "A PyMC model")


class NutpieSampler:
    """`weights_name` is the model's data variable that takes the weights."""

    def __init__(self, model: Any, weights_name: str) -> None:
        self.weights_name = weights_name
        self.names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
        nutpie = require("nutpie", "pymc", "Sampling with PyMC")
        # nutpie compiles the density with Numba, and the rest runs only once.
        with without_c_compiler():
            self.compiled = nutpie.compile_pymc_model(model)

    def __call__(self, weights: Floats, seed: int, settings: Settings, cores: int) -> Run:
        import nutpie

        with _refusing(_NOT_SAMPLED):
            trace = nutpie.sample(
                self.compiled.with_data(**{self.weights_name: weights}),
                chains=settings.chains,
                draws=settings.draws,
                tune=settings.warmup,
                target_accept=settings.target_accept,
                seed=seed,
                cores=min(cores, settings.chains),
                save_warmup=False,
                progress_bar=False,
            )
        # nutpie answers Ctrl-C with the draws that it has so far.
        if dict(trace.sample_stats.sizes)["draw"] < settings.draws:
            raise KeyboardInterrupt
        return Run(
            {name: trace.posterior[name].values for name in self.names},
            {name: trace.sample_stats[own].values for name, (_, own) in _STATISTICS.items()},
        )
