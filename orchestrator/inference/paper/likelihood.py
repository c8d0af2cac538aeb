"""The paper's likelihood, which keeps the emulator's particles apart. It holds for Gaussian noise alone."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from orchestrator.inference.arrays import Array
from orchestrator.inference.likelihood.emulated import Likelihood
from orchestrator.inference.likelihood.model import Model
from orchestrator.inference.likelihood.observation import Observation
from orchestrator.inference.paper.emulators import PaperEmulator, PaperProcess


class Misfit:
    """g = rᵀ(Σ_E + Σ_GP)⁻¹r with r = d − m, for one output covariance Σ_k.

    Where all outputs share one variance v, Σ_GP = vΣ_k, and a basis that makes Σ_E the identity and Σ_k diagonal
    gives g in O(q²) a point. It whitens with Σ_E, because Σ_k may be singular. Where each output has a variance of its
    own, Σ_k is diagonal and Σ_GP = diag(v)Σ_k.
    """

    def __init__(self, observation: Observation, outputs: Array) -> None:
        self._observation, self._outputs = observation, outputs
        self._whitener = whitener = observation.noise.whiten(np.eye(observation.size)).T
        self._independent = np.count_nonzero(whitener) == observation.size
        spectrum, vectors = np.linalg.eigh(whitener @ outputs @ whitener.T)
        self.spectrum = np.maximum(spectrum[::-1], 0.0)
        self.basis = whitener.T @ vectors[:, ::-1]

    def solve(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """(Σ_E + Σ_GP)⁻¹r and log(|Σ_E + Σ_GP| / |Σ_E|), from means (n, q) and variances (n, 1) or (n, q)."""
        observation = self._observation
        residual = observation.data - mean
        if variance.shape[1] == 1:
            inflation = 1 + variance * self.spectrum
            return (residual @ self.basis / inflation) @ self.basis.T, np.log(inflation).sum(axis=1)
        extra = variance * np.diag(self._outputs)
        if self._independent:
            return residual / (observation.errors**2 + extra), np.log1p(extra / observation.errors**2).sum(axis=1)
        solved, log_determinant = np.empty_like(residual), np.empty(len(residual))
        step = max(1, 2**21 // observation.size**2)
        for rows in (slice(start, start + step) for start in range(0, len(residual), step)):
            total = np.eye(observation.size) + (self._whitener * extra[rows, None, :]) @ self._whitener.T
            white = np.linalg.solve(total, observation.noise.whiten(residual[rows])[..., None])[..., 0]
            solved[rows], log_determinant[rows] = white @ self._whitener, np.linalg.slogdet(total)[1]
        return solved, log_determinant

    def __call__(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """g and the log determinant of `solve`, each (n,)."""
        solved, log_determinant = self.solve(mean, variance)
        return ((self._observation.data - mean) * solved).sum(axis=1), log_determinant


class MixtureLikelihood(Likelihood):
    """Particles kept apart, as a mixture: the 𝒟-restricted likelihood and each particle's misfit."""

    def __init__(self, emulator: PaperEmulator, observation: Observation, model: Model) -> None:
        super().__init__(emulator, observation, model)
        self._particles = emulator.particles
        self._outputs = [
            m[0].output_covariance if len(m) == 1 else np.diag([process.output_covariance[0, 0] for process in m])
            for m in self._particles
        ]
        self._misfits = [Misfit(observation, outputs) for outputs in self._outputs]

    @staticmethod
    def _moments(member: Sequence[PaperProcess], unit: Array) -> tuple[Array, Array]:
        projections = [process.project(unit) for process in member]
        return np.hstack([at.mean for at in projections]), np.column_stack([at.variance for at in projections])

    def misfits(self, unit: Array) -> tuple[Array, Array]:
        """g(θ; 𝒟, ψ) and log(|Σ_E + Σ_GP| / |Σ_E|), each (particles, n)."""
        terms = [misfit(*self._moments(m, unit)) for m, misfit in zip(self._particles, self._misfits, strict=True)]
        return np.array([g for g, _ in terms]), np.array([log_determinant for _, log_determinant in terms])

    def evaluate(self, unit: Array) -> tuple[Array, Array]:
        return super().evaluate(unit)[0], self._log_density(unit)

    def _log_density(self, unit: Array) -> Array:
        each = self.observation.noise.log_density(np.add(*self.misfits(unit)))
        return np.asarray(logsumexp(each, axis=0, b=1 / len(each)))

    def misfits_and_gradients(self, point: Array) -> tuple[Array, Array]:
        """g (particles,) and ∂g/∂θ (particles, p) at one point."""
        values, gradients = [], []
        for member, misfit, outputs in zip(self._particles, self._misfits, self._outputs, strict=True):
            mean, variance = self._moments(member, point[None])
            solved = misfit.solve(mean, variance)[0][0]
            of_mean, of_variance = zip(*(process.slopes(point) for process in member), strict=True)
            by_variance = np.column_stack(of_variance) * (solved * (outputs @ solved))
            values.append((self.observation.data - mean[0]) @ solved)
            gradients.append(-2 * np.hstack(of_mean) @ solved - by_variance.sum(axis=1))
        return np.array(values), np.array(gradients)
