"""The bridge that suits a model."""

import sys
from typing import Any

from bayes_ij.bridges.protocol import Bridge


def bridge_to(model: Any) -> Bridge | None:
    """Anything that is no other library's model goes to PyMC's bridge, which refuses it on use."""
    if model is None:
        return None
    if "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model):
        from bayes_ij.bridges.bambi import BambiBridge

        return BambiBridge(model)
    from bayes_ij.bridges.pymc.bridge import PymcBridge

    return PymcBridge(model)
