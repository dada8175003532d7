"""Least squares with any design matrix: exact posterior draws, and the exact CR2 interval."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_ij.core.design import Floats, Ints, sum_by_group


@dataclass(frozen=True)
class LeastSquares:
    """For `cr2`, the first column of `x` belongs to the slope under study."""

    x: Floats
    y: Floats
    cluster: Ints | None = None

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        """An orthonormal basis of x's columns, and the map from it to the coefficients."""
        inverse = np.linalg.inv(np.linalg.cholesky(self.x.T @ self.x)).T
        return self.x @ inverse, inverse

    @cached_property
    def coefficients(self) -> Floats:
        basis, inverse = self._factors
        return inverse @ (self.y @ basis)

    @cached_property
    def residuals(self) -> Floats:
        return self.y - self.x @ self.coefficients

    def cr2(self) -> tuple[float, float]:
        """The slope's CR2 error and its degrees of freedom (Bell and McCaffrey 2002)."""
        basis, inverse = self._factors
        if self.cluster is None:
            weights = basis @ inverse[0] / np.sqrt(1 - (basis * basis).sum(axis=1))
        else:
            # (I - QQ')^(-1/2) Q = Q (I - Q'Q)^(-1/2), whose size does not grow with the cluster's.
            outer = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
            leverages, directions = np.linalg.eigh(self._by_unit(outer).reshape(-1, *inverse.shape))
            stretched = inverse[0] @ directions / np.sqrt(1 - leverages)
            adjusted = np.einsum("gij,gj->gi", directions, stretched)
            weights = (basis * adjusted[self.cluster]).sum(axis=1)
        sums = self._by_unit(weights[:, None] * np.column_stack([self.residuals, weights, basis]))
        # With equal variances, the scores' covariance is diag(own) - fitted fitted'.
        scores, own, fitted = sums[:, 0], sums[:, 1], sums[:, 2:]
        lost = (fitted * fitted).sum(axis=1)
        squares = own @ own - 2 * own @ lost + ((fitted.T @ fitted) ** 2).sum()
        return float(np.linalg.norm(scores)), float((own - lost).sum() ** 2 / squares)

    def sigma_draws(self, n_draws: int, rng: np.random.Generator) -> Floats:
        """From the posterior that is flat in the coefficients and in log sigma."""
        n, p = self.x.shape
        return np.sqrt(self.residuals @ self.residuals / rng.chisquare(n - p, n_draws))

    def coefficient_draws(self, sigma: Floats, normal: Floats) -> Floats:
        """Given sigma, and (draw, coefficient) standard normals."""
        _, inverse = self._factors
        return self.coefficients + sigma[:, None] * normal @ inverse.T

    def log_likelihood(self, sigma: Floats, normal: Floats) -> Floats:
        """(draw, observation) at those draws, less a constant."""
        basis, _ = self._factors
        log_lik = np.column_stack([1 / sigma, normal]) @ np.vstack([self.residuals, -basis.T])
        log_lik *= log_lik
        log_lik *= -0.5
        log_lik -= np.log(sigma)[:, None]
        return log_lik

    def _by_unit(self, values: Floats) -> Floats:
        if self.cluster is None:
            return values
        return sum_by_group(values, self.cluster, int(self.cluster.max()) + 1)
