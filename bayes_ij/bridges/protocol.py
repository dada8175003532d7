"""What the package asks of `model=`, whichever library it is from."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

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
