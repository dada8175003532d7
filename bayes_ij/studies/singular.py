"""A mode on the boundary, where the sandwich fails (Giordano and Broderick, D.1)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import softmax

from bayes_ij import sandwich
from bayes_ij.classical.derivatives import central_difference
from bayes_ij.core.design import Floats
from bayes_ij.core.monte_carlo import root_error
from bayes_ij.models import template
from bayes_ij.models.templates.glmm import PRIOR_SCALE
from bayes_ij.refit.statistics import variance_mcse
from bayes_ij.studies.harness import fits
from bayes_ij.studies.harness.display import draw
from bayes_ij.studies.harness.study import Report, Study

FORMULA = "y ~ 0 + x + (1 | group)"
QUANTITIES = ("beta[x]", "log_sigma", "log_variance[group:Intercept]")
_LOG_TAU = np.linspace(-16, 1, 171)
# In posterior sds of log sigma.
_SIGMA_GRID = np.linspace(-8, 8, 33)
_ESTIMATORS = (*fits.ONE_FIT, "truth")


@dataclass(frozen=True)
class Grouped:
    """y = beta x + a group effect + noise, with the effects integrated out.

    tau is the effects' sd over sigma, as in the glmm template, whose priors these are.
    """

    x: Floats
    y: Floats
    group: NDArray[np.int64]

    @classmethod
    def simulate(cls, n_units: int, n_groups: int, rng: np.random.Generator) -> "Grouped":
        """The paper's equation 36: unequal variances, and no group effect at all."""
        x, noise = rng.normal(size=(2, n_units))
        return cls(x, x + x**2 * noise, rng.integers(n_groups, size=n_units))

    def maximum_likelihood(self) -> pd.Series:
        """The marginal likelihood's maximum, with tau found to 5%."""
        tau = np.append(0, np.exp(_LOG_TAU))
        xx, xy, yy, log_det = self._products(tau)
        variance = (yy - xy**2 / xx) / len(self.y)
        best = np.argmin(len(self.y) * np.log(variance) + log_det)
        sigma = np.sqrt(variance[best])
        return pd.Series(
            {"beta": xy[best] / xx[best], "log_sigma": np.log(sigma), "group_sd": sigma * tau[best]}
        )

    def posterior_means(self) -> Floats:
        """Of QUANTITIES, by quadrature over sigma and tau, with beta in closed form."""
        n, tau, scale = len(self.y), np.exp(_LOG_TAU), self.y.std(ddof=1)
        xx, xy, yy, log_det = self._products(tau)
        log_sigma = np.log((yy - xy**2 / xx) / n) / 2 + _SIGMA_GRID[:, None] / np.sqrt(2 * n)
        variance = np.exp(2 * log_sigma)
        precision = xx / variance + (self.x.std(ddof=1) / (PRIOR_SCALE * scale)) ** 2
        beta = xy / variance / precision
        misfit = log_det + np.log(precision) + (yy - beta * xy) / variance
        log_prior = log_sigma - np.exp(log_sigma) / scale + _LOG_TAU - tau
        mass = softmax(log_prior - n * log_sigma - misfit / 2)
        return np.array([np.sum(mass * g) for g in (beta, log_sigma, 2 * (log_sigma + _LOG_TAU))])

    def scores(self, params: pd.Series) -> Floats:
        """(group, parameter): the gradient of each group's marginal log-likelihood."""
        variance, residual = np.exp(2 * params["log_sigma"]), self.y - params["beta"] * self.x
        n, x, r = self._sum(np.ones_like(self.x)), self._sum(self.x), self._sum(residual)
        between = variance + n * params["group_sd"] ** 2
        by_between = (r**2 / (n * between) - 1) / (2 * between)
        return np.column_stack(
            [
                (self._sum(self.x * residual) - x * r / n) / variance + x * r / (n * between),
                (self._sum(residual**2) - r**2 / n) / variance - n + 1 + 2 * variance * by_between,
                2 * n * params["group_sd"] * by_between,
            ]
        )

    def _sum(self, values: Floats) -> Floats:
        return np.bincount(self.group, values).astype(float)[np.bincount(self.group) > 0]

    def _products(self, tau: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """x'Ax, x'Ay, y'Ay and -log det A for each tau, where sigma^2 / A is y's covariance."""
        n, x, y = self._sum(np.ones_like(self.x)), self._sum(self.x), self._sum(self.y)
        inflation = 1 + tau[:, None] ** 2 * n
        shrink = tau[:, None] ** 2 / inflation
        return (
            self.x @ self.x - shrink @ x**2,
            self.x @ self.y - shrink @ (x * y),
            self.y @ self.y - shrink @ y**2,
            np.log(inflation).sum(axis=1),
        )


def run(study: Study) -> Report:
    n_units, n_groups, chains, n_sets = study.pick(
        quick=(1000, 20, fits.Chains(2, 500, 200), 200),
        default=(10_000, 100, fits.Chains(warmup=300), 2000),
        full=(10_000, 100, fits.Chains(draws=2500), 2000),
    )
    rng = np.random.default_rng(study.seed_for("observed"))
    observed = Grouped.simulate(n_units, n_groups, rng)
    while observed.maximum_likelihood()["group_sd"] != 0:
        observed = Grouped.simulate(n_units, n_groups, rng)
    problem = fits.Problem(template("glmm", formula=FORMULA), vars(observed), chains)
    fit = study.map("fit", fits.fit_once, {"observed": problem})["observed"]
    simulated = study.map("simulate", _simulate, {"all": (n_units, n_groups, n_sets)})["all"]
    means, modes = simulated["means"], simulated["modes"]

    table = fits.variances(fit["covariances"]).assign(
        ij_sampling_error=fit["sampling_error"],
        truth=pd.Series(means.var(axis=0, ddof=1), QUANTITIES),
        truth_mcse=pd.Series(variance_mcse(means), QUANTITIES),
    )
    errors = fits.standard_errors(table, _ESTIMATORS)
    errors["ij_sampling_error"] = root_error(table["ij"], table["ij_sampling_error"])
    at_mode = study.map("sandwich", _sandwich_at_mode, {"observed": observed})["observed"]
    classical = pd.DataFrame(
        {
            "estimate": observed.maximum_likelihood(),
            "sandwich": at_mode,
            "truth": modes.std(),
            "truth_mcse": root_error(modes.var(), variance_mcse(modes.to_numpy())),
        }
    ).rename_axis("parameter")
    singular = (modes["group_sd"] == 0).mean()
    drawn = errors.copy()
    for name in ("ij", "debiased", "robust"):
        drawn[f"{name}_mcse"] = np.hypot(errors[f"{name}_mcse"], errors["ij_sampling_error"])
    return Report(
        size=(
            f"{n_units:,} observations in {n_groups} groups; one fit of "
            f"{chains.n_draws:,} draws; {n_sets:,} simulated data sets."
        ),
        body=[
            f"The data are y = x + x^2 e with standard normal x and e. The model, `{FORMULA}`, "
            "wrongly takes the variance as constant and the groups as different. The marginal "
            f"likelihood is highest at a group sd of exactly 0 in {singular:.1%} "
            "of the data sets (in the paper, about half), and the observed one is of that kind.",
            "## The sandwich at the mode",
            "Each group's score for `group_sd` is 0 at the boundary, so the sandwich claims that "
            "this estimate cannot vary, and its logarithm has no estimate or error at all. The "
            "errors of the other two parameters are unharmed. `truth` is the sd of the estimate "
            "over the data sets.",
            classical,
            "## Standard errors of the posterior means",
            "`ij` is the plain estimator. `truth` is the sd of the posterior means over the "
            "data sets, each found by quadrature. `ij_sampling_error` is how far the IJ would move "
            "with other data, which more draws cannot reduce. In the paper the posterior is far "
            "too narrow for the slope and sigma and far too wide for the group variance, and the "
            "IJ is much nearer the truth for all three.",
            errors,
            f"The fit had {fit['divergences']} divergences. Its means against quadrature:",
            fit["summary"][["mean", "ess_bulk", "flags"]]
            .astype({"ess_bulk": int})
            .assign(quadrature=pd.Series(observed.posterior_means(), QUANTITIES)),
            "In the figure, the IJ's errors combine Monte Carlo and sampling error.",
        ],
        results=errors.reset_index(),
        figures={"singular": draw(fits.panels(drawn, _ESTIMATORS, "Standard error"), "blank", 3)},
        tables={"sandwich": classical.reset_index()},
    )


def _sandwich_at_mode(data: Grouped, seed: int) -> pd.Series:
    mode = data.maximum_likelihood()

    def total(values: Floats) -> Floats:
        return np.asarray(data.scores(pd.Series(values, mode.index)).sum(axis=0))

    # Left to find the Jacobian itself, `sandwich` refuses a mode on the boundary.
    jacobian = [central_difference(total, mode.to_numpy(), axis, 1e-5) for axis in np.eye(3)]
    return sandwich(data.scores(mode), mode, np.array(jacobian).T).se


def _simulate(n_units: int, n_groups: int, n_sets: int, seed: int) -> dict[str, object]:
    rng = np.random.default_rng(seed)
    sets = (Grouped.simulate(n_units, n_groups, rng) for _ in range(n_sets))
    means, modes = zip(*((s.posterior_means(), s.maximum_likelihood()) for s in sets), strict=True)
    return {"means": np.array(means), "modes": pd.DataFrame(modes)}
