"""What the package asks of `model=`, whichever library it is from, and the bridge that suits it."""

import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn

import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayes_ij.bridges.factor import Factor
from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError, listing, unknown_name
from bayes_ij.io.draws import Draws
from bayes_ij.io.fit import Fit, ObservedData
from bayes_ij.io.log_lik.observations import Named
from bayes_ij.io.stored_fit import Groups, StoredFit
from bayes_ij.remarks import doubt, note

# A function from a run of rows to (chain, draw, row, element) values, and the elements' labels.
Effect = tuple[Callable[[slice], Floats], dict[str, pd.Index]]


class UnsuitedError(Exception):
    """Why a model's gradients cannot be used, as the end of a sentence."""


@dataclass(frozen=True)
class Space:
    """A model on the sampler's unconstrained scale. Points are (point, coordinate) arrays."""

    # The fit's kept draws, in the precision that the functions work in.
    draws: Floats
    # The log posterior, with its Jacobian, and its gradient.
    density: Callable[[Floats], tuple[Floats, Floats]]
    # The (point, ...) values of each of the variables that make up the fit's log-likelihood.
    log_lik: Callable[[Floats], Sequence[NDArray[Any]]]
    # Those of the parameters, and of what the model computes from them, on their own scales.
    # Plain arrays are in the posterior's order, and labelled ones lie along "draw".
    variables: Callable[[Floats], Mapping[str, Any]]


@dataclass
class Bridge:
    """A model. Making a bridge costs nothing; the library is used only when a method is called."""

    given: Any
    library: ClassVar[str]

    def completed(self, source: StoredFit) -> StoredFit:
        """The fit, with what it lacks of the groups that the model can give."""
        return source

    def log_lik(self, groups: Groups, draws: Draws, names: list[str]) -> list[Named]:
        """The pointwise log-likelihood of the named observed variables, or of all of them."""
        raise NotImplementedError

    def observed(self, used: Collection[str]) -> Mapping[str, ObservedData]:
        """The observed variables in the model's order. Refuses those in `used` that lack rows."""
        return {}

    def check(self, groups: Groups, draws: Draws) -> None:
        """Refuse a model that did not give these draws, or doubt that it did."""

    def left_out(self, groups: Groups, draws: Draws) -> list[str]:
        """Terms that may be likelihood, and that `log_lik` gives only if they are named."""
        return []

    def table(self) -> pd.DataFrame | None:
        """The rows that were fitted, if the model holds them."""
        return None

    def factors(self, fit: Fit) -> list[Factor] | None:
        """The effects that vary over groups, with their groups and log priors. None if unknown."""
        return None

    def effect(self, fit: Fit, predictor: str) -> Effect | None:
        """Each row's contrast or slope, if the model can predict."""
        return None

    def space(self, fit: Fit) -> Space:
        raise NotImplementedError


class _UnknownModel(Bridge):
    """Refused only on use, since a fit with its own log-likelihood may not need it."""

    library = ""

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise InputError(
            f"model is a {type(self.given).__name__}, and must be a PyMC model or a Bambi "
            "model, a NumPyro model's function, or a BridgeStan model."
        )

    log_lik = check = factors = space = _refuse


def check_likelihood(names: list[str], observed: list[str], terms: list[str], kind: str) -> None:
    """Check the names of the likelihood, and say which of the model's `terms` are not among them.

    `kind` is what the library calls such a term.
    """
    if not names:
        raise InputError(
            f"The model has no observed variables. Give it its outcome, or if its likelihood is a "
            f"{kind}, give that {kind}'s name as log_lik=."
        )
    known = [*observed, *terms]
    for name in names:
        if name not in known:
            raise unknown_name(f"observed variable or {kind} in the model", name, known)
    priors = [term for term in terms if term not in names]
    if priors:
        note(f"These {kind}s count as prior, not as observations: {listing(priors)}.")


def sampled(posterior: xr.Dataset, name: str) -> xr.DataArray:
    """The draws of a variable that the model needs."""
    if name not in posterior.data_vars:
        raise no_draws(name)
    return posterior[name]


def no_draws(name: str) -> InputError:
    return InputError(
        f"The posterior has no draws of {name}, which the model needs. Give the model that was "
        "fitted, and a fit that keeps all of its free variables."
    )


def another_model(sign: str) -> InputError:
    return InputError(f"{sign} Give the model that was fitted.")


def other_shape(name: str, found: object, own: object) -> InputError:
    return another_model(f"{name} has the shape {found} in the posterior and {own} in the model.")


def doubt_model(gap: float) -> None:
    doubt(
        f"The model is not the one that was sampled: its log density at the draws is up to "
        f"{gap:,.3g} from what the sampler stored. If its data or its likelihood have changed, and "
        "not only a prior, the errors are wrong. Give the model and the data that were fitted."
    )


def _is(value: Any, module: str, kind: str) -> bool:
    """Without importing a library that the user has not."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], kind))


def bridge_to(model: Any, data: Any = None) -> Bridge | None:
    """`data` may be NumPyro's MCMC object, which holds a model too."""
    runs = [each for each in (data, model) if _is(each, "numpyro.infer", "MCMC")]
    if runs or ("numpyro" in sys.modules and callable(model) and not hasattr(model, "free_RVs")):
        from bayes_ij.bridges.numpyro.bridge import NumpyroBridge

        return NumpyroBridge(model, runs[0] if runs else None)
    if model is None:
        return None
    if _is(model, "bambi", "Model"):
        from bayes_ij.bridges.bambi import BambiBridge

        return BambiBridge(model)
    if _is(model, "bridgestan", "StanModel"):
        from bayes_ij.bridges.stan import StanBridge

        return StanBridge(model)
    if _is(model, "pymc", "Model"):
        from bayes_ij.bridges.pymc.bridge import PymcBridge

        return PymcBridge(model)
    return _UnknownModel(model)


def with_bridge(data: Any, model: Any) -> tuple[Any, Bridge | None]:
    """A fit in a form that `io` reads, and the bridge to its model. NumPyro's MCMC is both."""
    bridge = bridge_to(model, data)
    if _is(data, "numpyro.infer", "MCMC"):
        from bayes_ij.bridges.numpyro.bridge import groups_of

        return groups_of(data), bridge
    return data, bridge
