"""A multi-output Gaussian process at one setting of its hyperparameters, conditioned on simulations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy.linalg.blas import dtrsm

from orchestrator.inference.arrays import Array, Indices
from orchestrator.inference.emulator.kernels import Kernel, RunNoise
from orchestrator.inference.emulator.training import Training
from orchestrator.inference.emulator.transforms import PowerTransform

# Outputs that are each read at a point of their own. The points (groups·n, p) then come group after group.
Groups = Sequence[Indices] | None


@dataclass(frozen=True)
class Projection:
    """A process at n points. Their covariance is c − explained·explainedᵀ + left·rightᵀ."""

    warped: Array  # (n, p)
    explained: Array  # (n, training rows)
    left: Array  # (n, few): what an unknown level and gaps in the training rows add
    right: Array
    variance: Array  # (n,), in units of the output covariance
    mean: Array = field(default_factory=lambda: np.empty(0))  # (n, q), or with groups (n / groups, q)

    def __getitem__(self, rows: slice) -> "Projection":
        return Projection(
            self.warped[rows], self.explained[rows], self.left[rows], self.right[rows], self.variance[rows]
        )


def precision(factor: Array, free_level: bool) -> Array:
    """C⁻¹ from C's Cholesky factor. With a free level, its limit as the prior on a constant mean becomes flat."""
    inverse = dtrsm(1.0, factor, np.eye(len(factor)), lower=1)
    if free_level:
        ones = inverse.sum(axis=1)
        inverse = inverse - np.outer(ones, ones @ inverse / (ones @ ones))
    return np.asarray(inverse.T @ inverse)


def read(cross: Array, weights: Array, groups: Groups) -> Array:
    """cross · weights, with each group's columns taken at that group's points."""
    if groups is None:
        return cross @ weights
    values = np.empty((len(cross) // len(groups), weights.shape[1]))
    for columns, rows in zip(groups, np.split(cross, len(groups)), strict=True):
        values[:, columns] = rows @ weights[:, columns]
    return values


@dataclass(frozen=True, eq=False)
class Process(ABC):
    """Outputs, after their `transform` and less any baseline, with covariance c(θ, θ′)·Σ_k."""

    training: Training
    kernel: Kernel
    transform: PowerTransform
    noise: RunNoise
    warped: Array  # (rows, p): the training inputs as the kernel takes them
    level: Array  # (q,): the constant mean
    weights: Array  # (rows, q): of each row's covariance with a point, in the mean there
    slope: Array  # (q,): of the transform, at the outputs that matter
    root: Array  # (rank, q): a square root of Σ_k, carried back into the outputs' units by that slope

    @abstractmethod
    def project(self, inputs: Array, groups: Groups = None, baseline: Array | float = 0.0) -> Projection: ...

    @abstractmethod
    def smoother(self, at: Projection) -> Array:
        """The weight (n, training rows) that each row has in the mean at these points."""

    @abstractmethod
    def left_out(self) -> tuple[Array, Array]:
        """The mean and variance at each training row as if its simulation had not been run, noise included."""

    def _projection(self, warped: Array, explained: Array, added: Array, mean: Array) -> Projection:
        variance = self.kernel.diagonal(warped) - np.einsum("ij,ij->i", explained, explained) + (added**2).sum(axis=1)
        return Projection(warped, explained, added, added, np.maximum(variance, 0.0), mean)

    def covariance(self, a: Projection, b: Projection) -> Array:
        """The conditioned c between two sets of points."""
        return self.kernel(a.warped, b.warped) - a.explained @ b.explained.T + a.left @ b.right.T

    def variances(self, mean: Array, variance: Array, groups: Groups = None) -> Array:
        """Each output's variance in its own units, (n, q)."""
        scaled = read(variance[:, None], (self.root**2).sum(axis=0, keepdims=True), groups)
        return scaled * (self.transform.slope(mean) / self.slope) ** 2


@dataclass(frozen=True, eq=False)
class SeparableProcess(Process):
    """Its noise has the signal's Σ_k, so the Kronecker form needs only c's factor."""

    factor: Array  # (rows, rows)
    ones: Array  # (rows,): a constant, whitened by it
    targets: Array  # (rows, q): the transformed outputs less the baseline, with their gaps filled
    baseline: Array | float
    gaps: Array  # (rows, rank): a root of the covariance of what was filled in, averaged over the outputs

    free_level: ClassVar[bool] = True  # the constant mean has a flat prior

    def project(self, inputs: Array, groups: Groups = None, baseline: Array | float = 0.0) -> Projection:
        warped = self.kernel.warp(inputs)
        cross = self.kernel(warped, self.warped)
        mean = self.transform.backward(self.level + read(cross, self.weights, groups) + baseline)
        explained = dtrsm(1.0, self.factor, cross.T, lower=1, overwrite_b=1).T
        added = (self.free_level * (1 - explained @ self.ones) / np.sqrt(self.ones @ self.ones))[:, None]
        if self.gaps.size:
            added = np.hstack([added, self._smoother(explained, added) @ self.gaps])
        return self._projection(warped, explained, added, mean)

    def _smoother(self, explained: Array, level: Array) -> Array:
        white = explained + level * self.ones / np.sqrt(self.ones @ self.ones)
        return np.asarray(dtrsm(1.0, self.factor, white.T, lower=1, trans_a=1).T)

    def smoother(self, at: Projection) -> Array:
        return self._smoother(at.explained, at.left[:, :1])

    def left_out(self) -> tuple[Array, Array]:
        inverse = precision(self.factor, self.free_level)
        targets, variance = self.targets.copy(), np.empty(len(self.targets))
        for rows in self.training.groups():
            covariance = np.linalg.pinv(inverse[np.ix_(rows, rows)], rcond=1e-15, hermitian=True)
            targets[rows] -= covariance @ self.weights[rows]
            variance[rows] = np.abs(np.diag(covariance))
        mean = self.transform.backward(targets + self.baseline)
        return mean, self.variances(mean, variance)


def factorise(kernel: Kernel, training: Training) -> tuple[Array, Array, Array]:
    """The warped inputs, the Cholesky factor of their covariance, and a constant whitened by it."""
    warped = kernel.warp(training.inputs)
    factor = np.asfortranarray(kernel.factor(warped, training.simulations))
    return warped, factor, dtrsm(1.0, factor, np.ones((len(warped), 1)), lower=1)[:, 0]


def condition(
    training: Training, kernel: Kernel, transform: PowerTransform, reference: Array, baseline: Array | float = 0.0
) -> SeparableProcess:
    """The process given these rows, with Σ_k estimated from their residuals. `reference` are outputs that matter."""
    warped, factor, ones = factorise(kernel, training)
    targets = transform.forward(training.outputs) - baseline
    average = np.nanmean(targets, axis=0)
    gaps = _fill_gaps(targets, average, factor)
    white = dtrsm(1.0, factor, targets - average, lower=1)
    shift = ones @ white / (ones @ ones)
    white = white - np.outer(ones, shift)
    weights, slope = dtrsm(1.0, factor, white, lower=1, trans_a=1), transform.slope(reference)
    # The variance of the Student's t that an unknown amplitude leaves.
    root = white / np.sqrt(np.maximum(np.isfinite(training.outputs).sum(axis=0) - 3, 1))
    shared = training, kernel, transform, kernel.noise, warped, average + shift, weights, slope, root * slope
    return SeparableProcess(*shared, factor, ones, targets, baseline, gaps)


def _fill_gaps(targets: Array, level: Array, factor: Array) -> Array:
    """Put each missing output at its mean given the rows that have it, which leaves the others' weights exact.

    Returns a root (n, rank) of the covariance of what was filled in, averaged over the outputs.
    """
    missing = np.isnan(targets)
    if not missing.any():
        return np.empty((len(missing), 0))
    inverse, total = precision(factor, free_level=True), np.zeros((len(missing),) * 2)
    centred = np.where(missing, 0.0, targets - level)
    patterns, which = np.unique(missing, axis=1, return_inverse=True)
    for number, rows in enumerate(patterns.T):
        columns = which.ravel() == number
        covariance = np.linalg.pinv(inverse[np.ix_(rows, rows)], rcond=1e-15, hermitian=True)
        filled = level[columns] - covariance @ inverse[rows] @ centred[:, columns]
        targets[np.ix_(rows, columns)] = filled
        total[np.ix_(rows, rows)] += columns.mean() * covariance
    sizes, axes = np.linalg.eigh(total)
    count = np.count_nonzero(missing.any(axis=1))
    return np.asarray(axes[:, -count:] * np.sqrt(np.maximum(sizes[-count:], 0)))
