"""The columns of R's draws, by what stood between their brackets."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from bayes_ij.core.design import Floats
from bayes_ij.io.fit import Fit
from bayes_ij.posterior.quantities import Variable, flat_draws
from bayes_ij.posterior.selection import own_dims


def tight(text: str) -> str:
    """Without spaces around commas, since reading the columns does not keep them as they were."""
    return re.sub(r"\s*,\s*", ",", text)


@dataclass(frozen=True)
class Bracketed:
    """All of name[...], whether they were read as one variable or as scalars."""

    posterior: xr.Dataset
    name: str

    @cached_property
    def variables(self) -> list[str]:
        return [
            str(name)
            for name, array in self.posterior.data_vars.items()
            if (name == self.name and own_dims(array)) or str(name).startswith(f"{self.name}[")
        ]

    @cached_property
    def rows(self) -> list[str]:
        """Their names as quantities."""
        arrays = [(name, self.posterior[name]) for name in self.variables]
        return [
            row
            for name, array in arrays
            for row in Variable(
                name, {str(dim): array.get_index(dim) for dim in own_dims(array)}
            ).row_names()
        ]

    @cached_property
    def labels(self) -> list[str]:
        return [tight(row[len(self.name) + 1 : -1]) for row in self.rows]

    def draws(self, fit: Fit, columns: Sequence[Sequence[int]]) -> list[Floats]:
        """(draw, column) for each list of positions among the labels."""
        parts = [flat_draws(self.posterior[name], fit.kept) for name in self.variables]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        return [values[:, positions] for positions in columns]
