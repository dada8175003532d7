"""Refits of the user's own Stan program."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ij.errors import InputError
from bayes_ij.io.stored_fit import reading
from bayes_ij.models.backends import STAN_BACKENDS, Program, choose_backend
from bayes_ij.models.columns import Columns, check_order, read_stan_json
from bayes_ij.models.records import Draws, Settings, own_posterior
from bayes_ij.models.refits import Refit
from bayes_ij.posterior.quantities import Quantities
from bayes_ij.refit.checkpoint import digest
from bayes_ij.support.files import PathLike

_COMMENT_OR_TEXT = re.compile(r'"[^"\n]*"|//[^\n]*|/\*.*?\*/', re.DOTALL)
_INCLUDE = re.compile(r"""^[ \t]*#include\s+[<"']?([^\s>"']+)[>"']?""", re.MULTILINE)
_MAX_INCLUDE_DEPTH = 10


def refit_stan(
    stan_file: PathLike,
    data: Mapping[str, Any] | PathLike,
    *,
    weights_name: str = "weights",
    cluster: ArrayLike | str | None = None,
    var_names: Any = None,
    quantities: Quantities | None = None,
    backend: str | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    target_accept: float = 0.8,
) -> Refit:
    """A fit function for `bootstrap` and `jackknife`, from your own Stan program.

    Parameters
    ----------
    stan_file
        A program that multiplies each observation's log-likelihood by a weight from its data.
    data
        A dict or a JSON file. It holds the weights of the original fit, usually all 1, which
        those of each refit multiply.
    weights_name
        The weights' name in the program and in `data`.
    cluster
        An array, or the name of one in `data`. A unit is then a whole cluster.
    backend
        "cmdstanpy" or "stanli". By default the first where CmdStan is installed.
    var_names, quantities
        As for `ij`. By default, everything but `log_lik`.
    chains, draws, warmup, target_accept
        The sampler's settings for each refit. `draws` and `warmup` are for each chain.

    Returns
    -------
    callable
        ``fit(weights, seed)``, which returns posterior means and has `n_units` and `units`.

    See Also
    --------
    bayes_ij.bootstrap, bayes_ij.jackknife : Take the function that this returns.

    Examples
    --------
    >>> from pathlib import Path
    >>> import bayes_ij as bij
    >>> _ = Path("mean.stan").write_text(
    ...     "data { int N; vector[N] y; vector[N] weights; } parameters { real mu; }"
    ...     "model { for (n in 1:N) target += weights[n] * normal_lpdf(y[n] | mu, 1); }"
    ... )
    >>> fit = bij.models.refit_stan("mean.stan", {"N": 3, "y": [1, 3, 8], "weights": [1, 1, 1]})
    >>> round(fit([1, 1, 0], seed=0)["mu"])
    2
    """
    path = Path(stan_file).expanduser()
    code = _source(path, path.parent)
    _check_takes_weights(code, weights_name, path)
    given = read_stan_json(Path(data).expanduser()) if isinstance(data, str | os.PathLike) else data
    columns = Columns(given)
    if weights_name not in columns.names:
        raise InputError(
            f"The data hold no {weights_name!r}. Add the weights of the original fit, such as "
            "np.ones(N): they say how many observations there are."
        )
    base_weights = columns.weights(weights_name)
    if isinstance(cluster, str):
        cluster = columns.series(cluster)
    else:
        check_order(cluster, "cluster", given)
    # Arrays are copied, so that a later change to them does not reach the refits.
    arrays = {name: np.array(given[name]) for name in given if hasattr(given[name], "__array__")}
    program = Program(
        code, {**given, **arrays}, choose_backend(backend, STAN_BACKENDS), weights_name
    )
    return Refit(
        program,
        _posterior,
        var_names,
        quantities,
        Settings(chains, draws, warmup, target_accept),
        base_weights,
        cluster=cluster,
        model_digest=digest(program),
    )


def _posterior(draws: Draws, seed: int) -> xr.Dataset:
    kept = {name: values for name, values in draws.items() if name != "log_lik"}
    return own_posterior({}, {}, kept, seed)


def _source(path: Path, folder: Path, depth: int = 0) -> str:
    """The program with its includes written in, so that it can travel to another machine."""
    if depth > _MAX_INCLUDE_DEPTH:
        raise InputError(f"{path} seems to include itself. Remove that #include.")
    with reading(path, "a Stan program in UTF-8"):
        code = path.read_text("utf-8-sig")
    return _INCLUDE.sub(lambda match: _source(folder / match[1], folder, depth + 1), code)


def _check_takes_weights(code: str, name: str, path: Path) -> None:
    """Stan ignores data that a program does not use, which would make every refit the same."""
    bare = _COMMENT_OR_TEXT.sub(" ", code)
    block = re.search(r"(?:\A|\})\s*data\s*\{([^}]*)\}", bare)
    word = re.compile(rf"\b{re.escape(name)}\b")
    if block is None or not word.search(block[1]) or not word.search(bare, block.end()):
        raise InputError(
            f"{path} does not declare and use data named {name!r}, so every refit would be the "
            f"same. Declare `vector<lower=0>[N] {name};`, multiply each observation's "
            "log-likelihood by its weight in the model block, or give weights_name."
        )
