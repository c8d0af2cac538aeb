"""The covariance function over the parameters, and its gradient with respect to the hyperparameters."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from orchestrator.inference.arrays import Array, Indices


def bend(coordinates: Array, bends: Array) -> Array:
    """(e^{κs} − 1) / (e^κ − 1) − ½ on each axis. Where s is a scaled logarithm, this is a power of the parameter."""
    bends = np.where(np.abs(bends) < 1e-9, 1e-9, bends)
    return np.expm1(coordinates * bends) / np.expm1(bends) - 0.5


@dataclass(frozen=True)
class Kernel:
    """A squared exponential of unit variance, which alone is the paper's kernel, and optional terms beside it."""

    lengths: Array
    bends: Array
    linear: float = 0.0  # variance of a linear trend
    quadratic: float = 0.0  # of a quadratic one
    rough: float = 0.0  # of a Matérn 5/2 term with the same lengths
    noise: float = 0.0  # of noise in each row
    shared_noise: float = 0.0  # of noise that is smooth within one simulation, as from its random seed

    def warp(self, coordinates: Array) -> Array:
        """The points as the other methods take them."""
        return bend(coordinates, self.bends)

    def __call__(self, a: Array, b: Array) -> Array:
        """Covariances without noise: (n, p), (m, p) -> (n, m)."""
        squared = cdist(a / self.lengths, b / self.lengths, "sqeuclidean")
        covariance = np.exp(-0.5 * squared)
        if self.rough:
            r = np.sqrt(5 * squared)
            covariance += (self.rough + r * (self.rough + r * (self.rough / 3))) * np.exp(-r)
        if self.linear or self.quadratic:
            inner = a @ b.T
            covariance += inner * (self.linear + self.quadratic * inner)
        return covariance

    def diagonal(self, a: Array) -> Array:
        inner = np.einsum("ij,ij->i", a, a)
        return 1 + self.rough + inner * (self.linear + self.quadratic * inner)

    def factor(self, a: Array, simulations: Indices) -> Array:
        """The Cholesky factor of the training covariance, with as little jitter as rounding allows."""
        covariance = self(a, a)
        if self.shared_noise:
            smooth = np.exp(-0.5 * cdist(a / self.lengths, a / self.lengths, "sqeuclidean"))
            covariance += self.shared_noise * (simulations[:, None] == simulations) * smooth
        jitter = 2e-15 * covariance.trace()
        for _ in range(8):
            with suppress(np.linalg.LinAlgError):
                return np.linalg.cholesky(covariance + (self.noise + jitter) * np.eye(len(a)))
            jitter *= 10
        raise np.linalg.LinAlgError("the emulator's training covariance is not positive definite")

    def gradient(self, coordinates: Array, simulations: Indices, slope: Array) -> Array:
        """Carry a symmetric ∂f/∂C back to the fields, in their order: the bends themselves, the others' logarithms."""
        a = self.warp(coordinates)
        scaled = a / self.lengths
        squared, inner = cdist(scaled, scaled, "sqeuclidean"), a @ a.T
        r = np.sqrt(5 * squared)
        decay = self.rough * np.exp(-r)
        smooth = np.exp(-0.5 * squared)
        shared = self.shared_noise * (simulations[:, None] == simulations) * smooth
        by_squared = slope * (-0.5 * (smooth + shared) - 5 / 6 * (1 + r) * decay)
        by_scaled = 4 * (by_squared.sum(axis=1)[:, None] * scaled - by_squared @ scaled)
        by_warped = by_scaled / self.lengths + 2 * (slope * (self.linear + 2 * self.quadratic * inner)) @ a
        warped_by_bend = (bend(coordinates, self.bends + 1e-5) - bend(coordinates, self.bends - 1e-5)) / 2e-5
        variances = [
            self.linear * np.vdot(slope, inner),
            self.quadratic * np.vdot(slope, inner**2),
            np.vdot(slope, (1 + r + r**2 / 3) * decay),
            self.noise * slope.trace(),
            np.vdot(slope, shared),
        ]
        return np.concatenate([-(by_scaled * scaled).sum(axis=0), (by_warped * warped_by_bend).sum(axis=0), variances])
