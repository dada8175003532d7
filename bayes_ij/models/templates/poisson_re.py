"""Poisson counts with a Gamma random effect for each group (Giordano and Broderick, 4.1)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.errors import InputError
from bayes_ij.models.base import Template
from bayes_ij.models.columns import Columns
from bayes_ij.models.records import Prepared

SHAPE, RATE = 25.0, 2.5


@dataclass(frozen=True)
class PoissonRe(Template):
    """y ~ Poisson(exp(gamma) lambda[group]), lambda ~ Gamma(25, rate 2.5), gamma flat."""

    name = "poisson_re"

    @property
    def quantities(self) -> dict[str, str]:
        return {"gamma": "gamma"}

    def simulate(
        self, n_units: int = 200, *, n_groups: int = 20, gamma: float = 1.5, seed: int = 0
    ) -> pd.DataFrame:
        """Data in which each observation falls in a group at random.

        Parameters
        ----------
        n_units, n_groups
            The numbers of rows and of groups.
        gamma
            Its true value.
        seed
            Sets the data.

        Returns
        -------
        pandas.DataFrame
            The columns `y` and `group`.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> bij.models.template("poisson_re").simulate(30).shape
        (30, 2)
        """
        rng = np.random.default_rng(seed)
        effects = rng.gamma(SHAPE, 1 / RATE, n_groups)
        group = rng.integers(n_groups, size=n_units)
        return pd.DataFrame({"y": rng.poisson(np.exp(gamma) * effects[group]), "group": group + 1})

    def _prepare(self, data: Any) -> Prepared:
        columns = Columns(data)
        y = columns.counts("y")
        group, groups = columns.levels("group")
        return Prepared(
            data={"N": len(y), "G": len(groups), "y": y, "group": group + 1},
            dims={"gamma": (), "lambda": ("group_level",)},
            coords={"group_level": groups},
            observed={"y": y},
            constant={"group": groups[group]},
            factors={"group": "group_level"},
            by_unit=("y",),
            sizes={"group": "G"},
        )

    def _check_weighted(self, prepared: Prepared, weights: Floats) -> None:
        if weights @ prepared.data["y"] == 0:
            raise InputError(
                "The column 'y' is 0 in every row that has weight, so gamma's flat prior gives no "
                "posterior. The model needs at least one positive count."
            )

    def _pymc_log_lik(self, pm: Any, prepared: Prepared) -> Any:
        data = prepared.data
        gamma = pm.Flat("gamma")
        effects = pm.Gamma("lambda", alpha=SHAPE, beta=RATE, dims="group_level")
        return pm.logp(pm.Poisson.dist(pm.math.exp(gamma) * effects[data["group"] - 1]), data["y"])
