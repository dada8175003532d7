"""Private. One module for each sampler, and the choice among them."""

from collections import OrderedDict
from threading import Lock

from bayes_ij.errors import unknown_name
from bayes_ij.models.backends.stan import cmdstan_is_installed
from bayes_ij.models.records import Compilable, Sampler

STAN_BACKENDS = ("stanli", "cmdstanpy")
BACKENDS = (*STAN_BACKENDS, "pymc")

_MODELS_KEPT = 4
_kept: OrderedDict[str, Sampler] = OrderedDict()
_compiling = Lock()


def choose_backend(name: str | None, choices: tuple[str, ...] = BACKENDS) -> str:
    if name is None:
        return "cmdstanpy" if cmdstan_is_installed() else "stanli"
    if name not in choices:
        raise unknown_name("backend", name, choices)
    return name


def compiled(source: Compilable, key: str) -> Sampler:
    """The sampler for `key`, compiled once in each process, whatever the number of threads."""
    with _compiling:
        if key not in _kept:
            _kept[key] = source.compile()
        _kept.move_to_end(key)
        while len(_kept) > _MODELS_KEPT:
            _kept.popitem(last=False)
        return _kept[key]
