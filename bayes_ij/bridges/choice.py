"""The bridge that suits a model."""

import sys
from typing import Any

from bayes_ij.bridges.protocol import Bridge


def _is(value: Any, module: str, kind: str) -> bool:
    """Without importing a library that the user has not."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], kind))


def bridge_to(model: Any, data: Any = None) -> Bridge | None:
    """Anything that is no other library's model goes to PyMC's bridge, which refuses it on use."""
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
    from bayes_ij.bridges.pymc.bridge import PymcBridge

    return PymcBridge(model)


def with_bridge(data: Any, model: Any) -> tuple[Any, Bridge | None]:
    """A fit in a form that `io` reads, and the bridge to its model. NumPyro's MCMC is both."""
    bridge = bridge_to(model, data)
    if _is(data, "numpyro.infer", "MCMC"):
        from bayes_ij.bridges.numpyro.runs import groups_of

        return groups_of(data), bridge
    return data, bridge
