"""Refits of the user's own PyMC model."""

import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_ij.bridges.pymc.bridge import PymcBridge
from bayes_ij.bridges.pymc.checks import refuse_minibatches
from bayes_ij.bridges.pymc.graphs import labelled_dims, plain, pointwise, without_c_compiler
from bayes_ij.errors import InputError, listing, unknown_name, warn
from bayes_ij.io.draws import Draws
from bayes_ij.io.fit import Fit
from bayes_ij.io.labels import observation_values
from bayes_ij.io.log_lik.examination import examined
from bayes_ij.io.log_lik.observations import Named, combined, make_terms
from bayes_ij.io.log_lik.tiling import LogLik
from bayes_ij.models.backends import NutpieSampler, import_pymc
from bayes_ij.models.records import Sampler, Settings, own_posterior
from bayes_ij.models.refits import Refit
from bayes_ij.posterior.quantities import Quantities
from bayes_ij.refit.checkpoint import digest
from bayes_ij.remarks import doubt, gathering

Shapes = Mapping[str, tuple[int, ...]]

_WEIGHTS = "bayes_ij_weights"
_ONE_DRAW = Draws(("draw",), (1,))


@dataclass(frozen=True)
class _PickledModel:
    """A model travels as bytes, which plain pickle can carry and only its compiler unpacks."""

    pickled: bytes

    def compile(self) -> Sampler:
        import cloudpickle

        return NutpieSampler(*cloudpickle.loads(self.pickled))


def refit_pymc(
    model: Any,
    *,
    log_lik: str | Sequence[str] | None = None,
    combine: str | None = None,
    cluster: ArrayLike | str | None = None,
    var_names: Any = None,
    quantities: Quantities | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 1000,
    target_accept: float = 0.8,
) -> Refit:
    """A fit function for `bootstrap` and `jackknife`, from your own PyMC model.

    Parameters
    ----------
    model
        A model with continuous parameters. A copy is weighted, and compiled once.
    log_lik
        What the weights multiply, by default the observed variables' log-likelihoods: the names
        of observed variables, or of Potentials with an element for each observation.
    combine
        For several of those, "sum" or "stack". They are paired as in `ij`.
    cluster
        An array, a Series, or the name of a `pm.Data` or a dimension. A unit is then a cluster.
    var_names, quantities
        As for `ij`. By default, everything.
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
    >>> import pymc as pm
    >>> import bayes_ij as bij
    >>> with pm.Model() as model:
    ...     y = pm.Normal("y", pm.Flat("mu"), 1, observed=[1.0, 3.0, 8.0])
    >>> fit = bij.models.refit_pymc(model, chains=2, warmup=200)
    >>> round(fit([1, 1, 0], seed=0)["mu"])
    2
    """
    pm = import_pymc()
    import cloudpickle

    if not isinstance(model, pm.Model):
        raise InputError(f"refit_pymc takes a pymc.Model, not a {type(model).__name__}.")
    if model.discrete_value_vars:
        raise InputError(
            f"Refits sample with NUTS, which cannot move {listing(model.discrete_value_vars)}. "
            "Marginalise the discrete variables, or write your own fit(weights, seed)."
        )
    settings = Settings(chains, draws, warmup, target_accept)
    # Through bytes, so that the copy shares no data with a model that may change later.
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    terms = _terms(pm, copy, log_lik)
    with without_c_compiler(), gathering() as remarks:
        shapes = {name: tuple(term.shape.eval()) for name, term in terms.items()}
        numbers = _paired(copy, shapes, log_lik, combine)
        fit = Fit(xr.Dataset(), np.ones((1, 1), bool), numbers, _ONE_DRAW)
        cluster = _clusters(copy, fit, cluster)
    for message in remarks.warnings:
        warn(message)
    weights = _add_weights(pm, copy, terms, shapes, numbers, combine)
    coords = {dim: list(labels) for dim, labels in model.coords.items() if labels is not None}
    return Refit(
        _PickledModel(cloudpickle.dumps((copy, weights.name))),
        partial(own_posterior, dict(model.named_vars_to_dims), coords),
        var_names,
        quantities,
        settings,
        weights.get_value(),
        cluster=cluster,
        model_digest=_graph_digest(copy),
        # The digest cannot see inside a user's own Op, so it must not choose a compiled model.
        cache_key=uuid.uuid4().hex,
    )


def _terms(pm: Any, model: Any, log_lik: str | Sequence[str] | None) -> dict[str, Any]:
    """The pointwise log-likelihoods to weight."""
    observed = {rv.name: rv for rv in model.observed_RVs}
    potentials = {potential.name: potential for potential in model.potentials}
    names = [log_lik] if isinstance(log_lik, str) else list(log_lik or observed)
    if not names:
        raise InputError(
            "The model has no observed variable. If its likelihood is a Potential with an element "
            "for each observation, name it with log_lik."
        )
    for name in names:
        if name not in observed | potentials:
            raise unknown_name("observed variable or Potential", name, observed | potentials)
    refuse_minibatches(model, names)
    return {
        name: plain(potentials[name]) if name in potentials else _logp(pm, model, observed[name])
        for name in names
    }


def _logp(pm: Any, model: Any, rv: Any) -> Any:
    """The pointwise log density of an observed variable, in the model's own free variables."""
    from pytensor.graph import ancestors, graph_replace

    values, sound = pointwise(model, rv)
    sound = graph_replace(sound, {value: free for free, value in values.items()}, strict=False)
    if plain(rv) is not rv or getattr(rv.owner.op, "inline_logprob", False):
        return sound
    # The fingerprints in checkpoints are of pm.logp's graph, so it is used wherever it can be. For
    # a derived distribution it holds clones of the free variables, which the model does not know.
    try:
        logp = pm.logp(rv, model.rvs_to_values[rv], warn_rvs=False)
    except (NotImplementedError, TypeError, ValueError):
        return sound
    own = set(model.basic_RVs)
    used, needed = (set(ancestors([graph], own)) for graph in (logp, sound))
    has_clones = {each.name for each in used - own if each.owner} & {each.name for each in own}
    return sound if has_clones or not needed & own <= used else logp


def _add_weights(
    pm: Any,
    model: Any,
    terms: Mapping[str, Any],
    shapes: Shapes,
    numbers: LogLik,
    combine: str | None,
) -> Any:
    """The model counts each observation once already, so this adds (weight - 1) times more."""
    import pytensor.tensor as pt

    flat = []
    for name, numbered in zip(terms, chain.from_iterable(numbers.parts), strict=True):
        # The term's element in each observation, or -1.
        taken = numbered.read(0, numbered.size)[0].astype(np.intp) - 1
        term, is_whole = terms[name].ravel(), np.array_equal(taken, np.arange(prod(shapes[name])))
        flat.append(term if is_whole else pt.concatenate([term, pt.zeros(1)])[taken])
    with model:
        weights = pm.Data(_WEIGHTS, np.ones(len(numbers.labels)))
        each = sum(flat) if combine == "sum" else pt.concatenate(flat)
        pm.Potential(f"{_WEIGHTS}_term", ((weights - 1) * each).sum())
    return weights


def _graph_digest(model: Any) -> str:
    """The operations and data of the log density and the deterministics."""
    from pytensor.compile import SharedVariable
    from pytensor.graph import Constant, ancestors

    def described(variable: Any) -> Any:
        if variable.owner is not None:
            return [variable.name, str(variable.owner.op)]
        if isinstance(variable, SharedVariable):
            return variable.get_value(borrow=True)
        return variable.data if isinstance(variable, Constant) else variable.name

    observations = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    outputs = [*model.basic_RVs, *observations, *model.potentials, *model.deterministics]
    return digest([described(variable) for variable in ancestors(outputs)])


def _paired(model: Any, shapes: Shapes, log_lik: Any, combine: str | None) -> LogLik:
    """The numbered elements of terms of these shapes, paired as `ij` pairs them if it can."""
    if combine not in ("sum", "stack") and (combine is not None or len(shapes) > 1):
        raise InputError(
            f"Say how {listing(shapes)} relate: combine='sum' if they describe the same units, or "
            "combine='stack' if different ones."
        )
    sizes = [prod(shape) for shape in shapes.values()]
    try:
        return _numbered(model, shapes, log_lik, combine)
    except InputError as error:
        if combine != "sum":
            raise
        if len(set(sizes)) > 1:
            raise InputError(
                f"{listing(shapes)} have {listing(sizes)} observations, so they cannot describe "
                "the same units. Use combine='stack'."
            ) from error
        doubt(f"The terms are summed by position, where ij would refuse: {error}")
        flat = {f"{name}[:]": (sizes[0],) for name in shapes}
        return _numbered(model, flat, log_lik, combine)


def _labelled(model: Any, name: str, values: Any) -> xr.DataArray:
    dims, coords = labelled_dims(model, name, values.shape)
    return xr.DataArray(values, coords, dims, name)


def _numbered(model: Any, shapes: Shapes, log_lik: Any, combine: str | None) -> LogLik:
    """A log-likelihood of one draw, in which each element holds its own number, from 1."""
    variables = []
    for name, shape in shapes.items():
        array = _labelled(model, name, np.arange(1.0, prod(shape) + 1).reshape(shape))
        variables.append(Named(f"model/{name}", array.expand_dims("draw"), _ONE_DRAW, np.arange(1)))
    variables = examined(variables, {}, log_lik, PymcBridge(model))
    return combined(variables, make_terms(variables, None), combine, LogLik)


def _clusters(model: Any, fit: Fit, cluster: Any) -> Any:
    dims = [dim for layout in fit.log_lik.layouts for dim in layout.dims]
    data = {variable.name: variable for variable in model.data_vars}
    if isinstance(cluster, str) and cluster in data:
        cluster = _labelled(model, cluster, plain(data[cluster]).eval())
    elif isinstance(cluster, str) and cluster not in (*dims, *model.coords):
        raise unknown_name("pm.Data variable", cluster, data)
    try:
        return observation_values(fit, cluster, "cluster")
    except InputError as error:
        is_labelled = isinstance(cluster, pd.Series | xr.DataArray)
        if not is_labelled or cluster.size != len(fit.log_lik.labels):
            raise
        doubt(f"cluster is matched by position, where ij would refuse: {error}")
        return observation_values(fit, np.ravel(cluster), "cluster")
