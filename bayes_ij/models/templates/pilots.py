"""Two crossed random effects (Giordano and Broderick, 4.3)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_ij.core.design import Floats
from bayes_ij.models.base import Template
from bayes_ij.models.columns import Columns, mean_and_sd
from bayes_ij.models.records import Prepared

FACTORS = ("group", "scenario")


@dataclass(frozen=True)
class Pilots(Template):
    """y ~ Normal(mu + group_effect + scenario_effect, sigma_y), under rstanarm's priors."""

    name = "pilots"

    @property
    def quantities(self) -> dict[str, str]:
        ratios = {f"log_ratio_{name}": f"log(sigma_y / sigma_{name})" for name in FACTORS}
        return {"mu": "mu", "log_sigma_y": "log(sigma_y)", **ratios}

    def simulate(self, *, n_groups: int = 5, n_scenarios: int = 8, seed: int = 0) -> pd.DataFrame:
        """Data with mu 0.45, sigma_y 0.2, sigma_group 0.1 and sigma_scenario 0.35.

        Parameters
        ----------
        n_groups, n_scenarios
            The numbers of levels.
        seed
            Sets the data.

        Returns
        -------
        pandas.DataFrame
            One `y` for each `group_id` and `scenario_id`.

        Examples
        --------
        >>> import bayes_ij as bij
        >>> bij.models.template("pilots").simulate(n_groups=3, n_scenarios=4).shape
        (12, 3)
        """
        rng = np.random.default_rng(seed)
        group, scenario = np.divmod(np.arange(n_groups * n_scenarios), n_scenarios)
        effects = rng.normal(0, 0.1, n_groups)[group] + rng.normal(0, 0.35, n_scenarios)[scenario]
        y = rng.normal(0.45 + effects, 0.2)
        return pd.DataFrame({"y": y, "group_id": group + 1, "scenario_id": scenario + 1})

    def _prepare(self, data: Any) -> Prepared:
        columns = Columns(data)
        y = columns.numbers("y")
        levels = {name: columns.levels(f"{name}_id") for name in FACTORS}
        scalars = ("mu", "sigma_y", "sigma_group", "sigma_scenario")
        return Prepared(
            data={"N": len(y), "y": y}
            | {f"n_{name}s": len(labels) for name, (_, labels) in levels.items()}
            | {f"{name}_id": codes + 1 for name, (codes, _) in levels.items()},
            dims=dict.fromkeys(scalars, ()) | {f"{name}_effect": (name,) for name in FACTORS},
            coords={name: labels for name, (_, labels) in levels.items()},
            observed={"y": y},
            constant={f"{name}_id": labels[codes] for name, (codes, labels) in levels.items()},
            factors={f"{name}_id": name for name in FACTORS},
            by_unit=("y", "group_id", "scenario_id"),
            sizes={f"{name}_id": f"n_{name}s" for name in FACTORS},
            target_accept=0.95,
        )

    def _priors(self, prepared: Prepared, weights: Floats) -> dict[str, Any]:
        centre, scale = mean_and_sd(prepared.data["y"], weights, "y")
        return {"y_centre": centre, "y_scale": scale}

    def _pymc_log_lik(self, pm: Any, prepared: Prepared) -> Any:
        data = prepared.data
        mean = pm.Normal("mu", data["y_centre"], 2.5 * data["y_scale"])
        sigma_y = pm.Exponential("sigma_y", scale=data["y_scale"])
        for name in FACTORS:
            sigma = pm.Deterministic(f"sigma_{name}", sigma_y * pm.Exponential(f"tau_{name}", 1.0))
            raw = pm.Normal(f"{name}_raw", dims=name)
            effect = pm.Deterministic(f"{name}_effect", sigma * raw, dims=name)
            mean = mean + effect[data[f"{name}_id"] - 1]
        return pm.logp(pm.Normal.dist(mean, sigma_y), data["y"])
