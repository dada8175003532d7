"""The bridge that suits a model."""

import sys
from typing import Any, NoReturn

from bayes_ij.bridges.protocol import Bridge
from bayes_ij.errors import InputError


class _UnknownModel(Bridge):
    """Refused only on use, since a fit with its own log-likelihood may not need it."""

    library = ""

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise InputError(
            f"model is a {type(self.given).__name__}, and must be a PyMC model or a Bambi "
            "model, a NumPyro model's function, or a BridgeStan model."
        )

    log_lik = check = factors = space = _refuse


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
