"""A multi-output Gaussian process at one setting of its hyperparameters, conditioned on simulations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from scipy.linalg.blas import dtrsm

from orchestrator.inference.arrays import Array, Indices
from orchestrator.inference.emulator.gaps import Gaps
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


def precision_root(factor: Array, free_level: bool) -> Array:
    """A with AᵀA = C⁻¹, from C's Cholesky factor. With a free level, the limit of a flat prior on a constant mean."""
    inverse = dtrsm(1.0, factor, np.eye(len(factor)), lower=1)
    if free_level:
        ones = inverse.sum(axis=1)
        inverse = inverse - np.outer(ones, ones @ inverse / (ones @ ones))
    return np.asarray(inverse)


def precision(factor: Array, free_level: bool) -> Array:
    root = precision_root(factor, free_level)
    return root.T @ root


def leave_runs_out(root: Array, weights: Array, simulations: Indices) -> tuple[Array, Array]:
    """Each row less its prediction from the other simulations (rows, q), and the variance (rows,) of that.

    The rows' precision is P = rootᵀ·root, and `weights` are P times their values.
    """
    residuals, variance = np.empty_like(weights), np.empty(len(weights))
    order = np.argsort(simulations, kind="stable")
    _, starts, sizes = np.unique(simulations[order], return_index=True, return_counts=True)
    for size in np.unique(sizes):
        rows = order[starts[sizes == size, None] + np.arange(size)]  # (simulations of that size, size)
        blocks = root.T[rows]
        covariances = np.linalg.pinv(blocks @ blocks.swapaxes(1, 2), rcond=1e-15, hermitian=True)
        residuals[rows], variance[rows] = covariances @ weights[rows], np.abs(covariances.diagonal(0, 1, 2))
    return residuals, variance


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

    def with_error_times(self, scale: float) -> Self:
        return replace(self, root=scale * self.root)

    def unevenness(self, at: Projection, groups: Groups = None) -> Array:
        """Each output's variance over that of the projection, which is their average: (n, q), or 1 for all."""
        return np.ones((1, 1))

    def _variance(self, warped: Array, explained: Array, left: Array, right: Array) -> Array:
        variance = self.kernel.diagonal(warped) - np.einsum("ij,ij->i", explained, explained)
        return np.asarray(np.maximum(variance + (left * right).sum(axis=1), 0.0))

    def _projection(self, warped: Array, explained: Array, left: Array, right: Array, mean: Array) -> Projection:
        return Projection(warped, explained, left, right, self._variance(warped, explained, left, right), mean)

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
    gaps: Gaps

    free_level: ClassVar[bool] = True  # the constant mean has a flat prior

    def project(self, inputs: Array, groups: Groups = None, baseline: Array | float = 0.0) -> Projection:
        warped = self.kernel.warp(inputs)
        cross = self.kernel(warped, self.warped)
        mean = self.transform.backward(self.level + read(cross, self.weights, groups) + baseline)
        explained = dtrsm(1.0, self.factor, cross.T, lower=1, overwrite_b=1).T
        level = (self.free_level * (1 - explained @ self.ones) / np.sqrt(self.ones @ self.ones))[:, None]
        if not self.gaps:
            return self._projection(warped, explained, level, level, mean)
        filled = self._smoother(explained, level)[:, self.gaps.rows]
        doubt = np.vstack([part @ self.gaps.covariance(columns) for columns, part in self._by_group(filled, groups)])
        return self._projection(warped, explained, np.hstack([level, doubt]), np.hstack([level, filled]), mean)

    def _by_group(self, values: Array, groups: Groups) -> list[tuple[Indices, Array]]:
        """Each group's outputs, with the values at its points."""
        groups = groups or [np.arange(len(self.level))]
        return list(zip(groups, np.split(values, len(groups)), strict=True))

    def unevenness(self, at: Projection, groups: Groups = None) -> Array:
        if not self.gaps:
            return super().unevenness(at, groups)
        level, filled = at.right[:, :1], at.right[:, 1 : 1 + np.count_nonzero(self.gaps.rows)]
        whole = self._variance(at.warped, at.explained, level, level)[:, None] + 1e-300
        relative = read(whole, np.ones((1, len(self.level))), groups)
        for columns, part in self._by_group(filled, groups):
            relative[:, columns] += self.gaps.variances(part, columns)
            relative[:, columns] /= relative[:, columns].mean(axis=1, keepdims=True)
        return relative

    def _smoother(self, explained: Array, level: Array) -> Array:
        white = explained + level * self.ones / np.sqrt(self.ones @ self.ones)
        return np.asarray(dtrsm(1.0, self.factor, white.T, lower=1, trans_a=1).T)

    def smoother(self, at: Projection) -> Array:
        return self._smoother(at.explained, at.left[:, :1])

    def left_out(self) -> tuple[Array, Array]:
        """Where a row lacks an output, they are those of what was filled in."""
        root, simulations = precision_root(self.factor, self.free_level), self.training.simulations
        residuals, variance = np.zeros_like(self.targets), np.empty_like(self.targets)
        if not self.gaps:
            residuals, own = leave_runs_out(root, self.weights, simulations)
            variance[:] = own[:, None]
        for pattern in self.gaps.patterns:
            present, columns = ~pattern.missing, pattern.columns
            # What was filled in came from the run that is left out too, so those rows are integrated out.
            unknown = np.linalg.qr(root[:, pattern.missing])[0]
            known = root[:, present] - unknown @ (unknown.T @ root[:, present])
            cells = np.ix_(np.flatnonzero(present), columns)
            residuals[cells], own = leave_runs_out(known, self.weights[cells], simulations[present])
            variance[cells] = own[:, None]
            variance[np.ix_(pattern.missing, columns)] = np.abs(pattern.covariance.diagonal())[:, None]
        mean = self.transform.backward(self.targets - residuals + self.baseline)
        return mean, variance * self.variances(mean, np.ones(len(mean)))


def factorise(kernel: Kernel, training: Training) -> tuple[Array, Array, Array]:
    """The warped inputs, the Cholesky factor of their covariance, and a constant whitened by it."""
    warped = kernel.warp(training.inputs)
    factor = np.asfortranarray(kernel.factor(warped, training.simulations, training.remoteness))
    return warped, factor, dtrsm(1.0, factor, np.ones((len(warped), 1)), lower=1)[:, 0]


def condition(
    training: Training, kernel: Kernel, transform: PowerTransform, reference: Array, baseline: Array | float = 0.0
) -> SeparableProcess:
    """The process given these rows, with Σ_k estimated from their residuals. `reference` are outputs that matter."""
    warped, factor, ones = factorise(kernel, training)
    targets = transform.forward(training.outputs) - baseline
    average = np.nanmean(targets, axis=0)
    gaps = Gaps.fill(targets, precision(factor, free_level=True)) if np.isnan(targets).any() else Gaps()
    white = dtrsm(1.0, factor, targets - average, lower=1)
    shift = ones @ white / (ones @ ones)
    white = white - np.outer(ones, shift)
    weights, slope = dtrsm(1.0, factor, white, lower=1, trans_a=1), transform.slope(reference)
    # The variance of the Student's t that an unknown amplitude leaves.
    root = white / np.sqrt(np.maximum(np.isfinite(training.outputs).sum(axis=0) - 3, 1))
    shared = training, kernel, transform, kernel.noise, warped, average + shift, weights, slope, root * slope
    return SeparableProcess(*shared, factor, ones, targets, baseline, gaps)
