"""All that a sampler or an optimiser sees of a posterior."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from orchestrator.inference.arrays import Array, Mask
from orchestrator.inference.space import BOX_PRECISION, Space

__all__ = ["BOX_PRECISION", "Target"]


@dataclass(frozen=True)
class Target(ABC):
    """A density over the unit cube, with a gradient and a metric that follow from its residuals.

    It is constant over a whole number's cell. The residuals and their derivatives take no notice of that.
    """

    space: Space

    @abstractmethod
    def residuals(self, unit: Array) -> tuple[Array, Array]:
        """Signed residuals (n, q), and the weights (n, q) of their squares, which derivatives hold fixed."""

    @abstractmethod
    def evaluate(self, unit: Array) -> tuple[Array, Array]:
        """The weighted residuals (n, q), and the log likelihood (n,)."""

    def log_likelihood(self, unit: Array) -> Array:
        return self.evaluate(unit)[1]

    def __call__(self, unit: Array) -> Array:
        """The log density, up to a constant: (n, p) -> (n,)."""
        density = self.space.log_prior(unit)
        allowed = np.isfinite(density)
        density[allowed] += self.log_likelihood(self.space.snap(unit[allowed]))
        return density

    def unconstrained(self, unit: Array) -> tuple[Array, Array]:
        """The likelihood's weighted residuals (n, q), and the log density (n,) as if the prior had no edges."""
        unit = self.space.snap(unit)
        residuals, density = self.evaluate(unit)
        return residuals, density + self.space.log_weight(unit)

    def jacobians(self, unit: Array) -> tuple[Array, Array, Array]:
        """The residuals (n, q), their squares' weights (n, q), and their derivatives (n, p, q)."""
        n, p = unit.shape
        step = 1e-5
        residuals, weights = self.residuals((unit[:, None] + step * np.eye(p + 1, p, -1)).reshape(-1, p))
        residuals = residuals.reshape(n, p + 1, -1)
        return residuals[:, 0], weights[:: p + 1], (residuals[:, 1:] - residuals[:, :1]) / step

    def linearise(self, unit: Array) -> tuple[Array, Array, Array]:
        """The squared residuals' weights (n, q), and the density's log gradient (n, p) and metric (n, p, p)."""
        p = unit.shape[1]
        residuals, weights, jacobian = self.jacobians(unit)
        descent = -np.einsum("npq,nq->np", jacobian, weights * residuals)
        curvature = (jacobian * weights[:, None]) @ jacobian.transpose(0, 2, 1) + np.diag(self.space.precision)
        # The ridge keeps a curvature of low rank positive under rounding.
        curvature += 1e-13 * np.trace(curvature, axis1=1, axis2=2)[:, None, None] * np.eye(p)
        return weights, descent - (unit - self.space.centre) * self.space.precision, curvature

    def coarse(self, unit: Array, curvature: Array) -> Mask:
        """The whole numbers (n, p) whose cells are wider than the peak would be without them."""
        return np.diagonal(curvature, axis1=1, axis2=2) * self.space.steps(unit) ** 2 > BOX_PRECISION

    def metric(self, unit: Array) -> Array:
        """The precisions (n, p, p) of Gaussians like the density near these points: no narrower than a cell."""
        if not self.space.integer.any():
            return self.linearise(unit)[2]
        curvature = self.linearise(unit := self.space.snap(unit))[2]
        coarse = self.coarse(unit, curvature)
        cells = BOX_PRECISION / np.where(coarse, self.space.steps(unit), np.inf) ** 2
        return np.asarray(curvature * ~coarse[:, None] * ~coarse[:, :, None] + cells[:, None] * np.eye(unit.shape[1]))
