"""The columns of R's draws, by what stood between their brackets."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from bayes_ij.core.design import Floats
from bayes_ij.io.fit import Fit
from bayes_ij.language.labels import own_dims
from bayes_ij.language.names import Variable
from bayes_ij.posterior.quantities import flat_draws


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
        scalars = [n for n in map(str, self.posterior.data_vars) if n.startswith(f"{self.name}[")]
        whole = self.name in self.posterior.data_vars and own_dims(self.posterior[self.name])
        return [self.name, *scalars] if whole else scalars

    @cached_property
    def rows(self) -> list[str]:
        """Their names as quantities."""
        if self.name not in self.variables:
            return self.variables
        return [*Variable.of(self.name, self.posterior[self.name]).row_names(), *self.variables[1:]]

    @cached_property
    def labels(self) -> list[str]:
        return [tight(row[len(self.name) + 1 : -1]) for row in self.rows]

    def draws(self, fit: Fit, columns: Sequence[Sequence[int]]) -> list[Floats]:
        """(draw, column) for each list of positions among the labels."""
        # Taking each of many scalars as a DataArray would cost the square of their number.
        arrays = (xr.DataArray(self.posterior.variables[name]) for name in self.variables)
        parts = [flat_draws(array, fit.kept) for array in arrays]
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        return [values[:, positions] for positions in columns]
