"""A process for a noisy simulator, whose noise has a covariance of its own.

In a separable process, noise is the same fraction of the signal in every direction of the outputs. But the signal lies
in a few directions and the noise in all, so with many outputs such a process follows the noise. Here each principal
component has its own signal and noise, and those that are only noise are dropped.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, softmax

from orchestrator.inference.arrays import Array, Indices, Mask
from orchestrator.inference.emulator.kernels import Pairs, RunNoise
from orchestrator.inference.emulator.process import Groups, Process, Projection, SeparableProcess, leave_runs_out, read
from orchestrator.inference.tuning import Tuning


def is_noisy(process: Process, errors: Array) -> bool:
    """Whether the noise, as found or reported, matters beside the data's `errors`. Gaps rule the separation out."""
    training = process.training
    if len(training.inputs) < Tuning.fewest_noisy_rows or not np.isfinite(training.outputs).all():
        return False
    variances = (process.noise.row + process.noise.simulation) * (process.root**2).sum(axis=0)
    if training.errors is not None:
        variances = np.maximum(variances, np.nan_to_num(training.errors**2).mean(axis=0))
    return bool(np.mean(variances / errors**2) > Tuning.negligible_noise**2)


@dataclass(frozen=True)
class Components:
    """The d principal components of the transformed outputs that were kept."""

    loadings: Array  # (d, q)
    signals: Array  # (d,): their variances
    filters: Array  # (axes, d): one over the variance of signal and noise together, in units of the signal's
    weights: Array  # (rows, d)
    kept: Array  # (rows, q): the training rows, with any baseline, as far as these components hold them
    dropped: Array  # (rows, q): the variance of the rest


@dataclass(frozen=True, eq=False)
class NoisyProcess(Process):
    """It has the kernel of a separable process, and works on axes along which signal and noise are both diagonal."""

    components: Components
    offset: float  # the variance of the level
    rotation: Array  # (rows, axes)
    filter: Array  # (axes,): one over the deviation of signal and noise together

    def project(self, inputs: Array, groups: Groups = None, baseline: Array | float = 0.0) -> Projection:
        warped = self.kernel.warp(inputs)
        cross = self.kernel(warped, self.warped) + self.offset
        mean = self.transform.backward(self.level + read(cross, self.weights, groups) + baseline)
        level = np.full((len(cross), 1), np.sqrt(self.offset))
        return self._projection(warped, cross @ self.rotation * self.filter, level, level, mean)

    def smoother(self, at: Projection) -> Array:
        return np.asarray(at.explained * self.filter @ self.rotation.T)

    def left_out(self) -> tuple[Array, Array]:
        parts = self.components
        targets, variances = parts.kept.copy(), parts.dropped.copy()
        for d, loading in enumerate(parts.loadings):
            root = (self.rotation * np.sqrt(parts.filters[:, d])).T
            residuals, variance = leave_runs_out(root, parts.weights[:, [d]], self.training.simulations)
            targets -= residuals * loading
            variances += parts.signals[d] * np.outer(variance, loading**2)
        mean = self.transform.backward(targets)
        return mean, variances * self.transform.slope(mean) ** 2

    def with_error_times(self, scale: float) -> Self:
        parts = self.components
        parts = replace(parts, signals=scale**2 * parts.signals, dropped=scale**2 * parts.dropped)
        return replace(self, root=scale * self.root, components=parts)


def separate_noise(process: SeparableProcess, errors: Array, best: Indices) -> NoisyProcess:
    """`errors` are the data's, and `best` are the training rows near which the emulator's error matters most."""
    kernel, slope, n = process.kernel, process.slope, len(process.warped)
    signal = kernel(process.warped, process.warped)
    offset = Tuning.level_variance * signal.diagonal().max()
    signal = signal + offset

    # Axes over the rows, along which the noise has variance 1 and the signal has `spectrum`.
    between_rows, deviations = _noise_model(process, errors / np.abs(slope), signal)
    whitener = solve_triangular(np.linalg.cholesky(between_rows), np.eye(n), lower=True)
    spectrum, axes = np.linalg.eigh(whitener @ signal @ whitener.T)
    spectrum, rotation = np.maximum(spectrum, 1e-14 * spectrum[-1]), whitener.T @ axes
    ones = whitener.sum(axis=1)
    level = ones @ whitener @ process.targets / (ones @ ones)

    # The outputs' principal components on those axes, each with a filter of its own.
    white = rotation.T @ (process.targets - level) / deviations
    series, sizes, loadings = np.linalg.svd(white, full_matrices=False)
    components = series * sizes
    signals, noises, detected = _signal_and_noise(components, spectrum)
    largest_of_noise = np.sqrt(n) + np.sqrt(len(errors))
    kept = (sizes > Tuning.noise_edge * largest_of_noise) | detected
    kept[0] = True
    signals, noises, loadings = signals[kept], noises[kept], loadings[kept] * deviations
    filters = 1 / (spectrum[:, None] + noises / signals)  # (n, components)
    weights = rotation @ (filters * components[:, kept])
    held = level + between_rows @ rotation @ components[:, kept] @ loadings
    rest = white * deviations - components[:, kept] @ loadings
    dropped = np.outer(between_rows.diagonal(), (rest**2).mean(axis=0))
    parts = Components(loadings, signals, filters, weights, held + process.baseline, dropped)

    # One scalar covariance stands for all components: their average, weighted by what each means to the data.
    importance = ((loadings * slope / errors) ** 2).sum(axis=1)
    shares = importance * signals / (importance @ signals)
    explained = (signal[best] @ rotation) ** 2 @ filters
    unexplained = np.maximum(signal.diagonal()[best, None] - explained, 0).mean(axis=0) + 1e-300
    root = np.sqrt(signals * unexplained / (shares @ unexplained))[:, None] * loadings * slope
    noise_to_signal = importance @ noises / (importance @ signals)
    within_runs = kernel.noise.simulation / (kernel.noise.row + kernel.noise.simulation)
    noise = RunNoise(noise_to_signal * (1 - within_runs), noise_to_signal * within_runs)

    shared = process.training, kernel, process.transform, noise, process.warped, level, weights @ loadings, slope, root
    return NoisyProcess(*shared, parts, offset, rotation, np.sqrt(filters @ shares))


def _noise_model(process: SeparableProcess, errors: Array, signal: Array) -> tuple[Array, Array]:
    """The noise's covariance between rows (n, n), and its size in each transformed output (q,)."""
    noise, training = process.noise, process.training
    total = noise.row + noise.simulation
    pairs = Pairs(process.warped, process.warped, process.kernel.lengths, training.simulations)
    rows = (noise.within_simulations(pairs) + (noise.row + 1e-6 * total) * np.eye(len(signal))) / total
    if training.remoteness is not None:
        rows += np.diag(np.minimum(process.kernel.blur * training.remoteness / total, 1e6))
    if training.errors is not None and (training.errors > 0).any():
        transformed = training.errors / process.transform.slope(training.outputs)
        reported = np.where(training.errors > 0, transformed, np.nan) ** 2
        counts = np.isfinite(reported).sum(axis=0)
        average = np.nansum(reported, axis=0) / np.maximum(counts, 1)
        typical = np.where(counts > 0, average, (Tuning.negligible_noise * errors) ** 2)
        relative = np.sqrt(np.nan_to_num(reported / typical, nan=1.0).mean(axis=1))
        return rows * np.outer(relative, relative), np.sqrt(typical)
    # Each output's residuals from the smooth fit, drawn towards one share of the data's errors.
    to_residuals = total * np.linalg.solve(signal + (total + 1e-13 * signal.trace()) * rows, rows).T
    residuals = to_residuals @ (process.targets - process.targets.mean(axis=0))
    squares = np.einsum("ij,ij->j", residuals, np.linalg.solve(rows, residuals)) / errors**2
    freedom, pooling = to_residuals.trace(), Tuning.noise_pooling
    pooled = (squares + pooling * squares.mean() / freedom) / (freedom + pooling)
    return rows, errors * np.sqrt(pooled + 1e-8)


def _signal_and_noise(components: Array, spectrum: Array) -> tuple[Array, Array, Mask]:
    """For components (n, d) on the kernel's axes: the variances of signal and noise, and whether there is a signal."""
    faintest = 1e-3 / spectrum[-2]
    strongest = 1e3 * (components**2).sum(axis=0).max() / spectrum[-2] + 1e3 / np.median(spectrum)
    amplitudes, multiples = np.geomspace(faintest, strongest, Tuning.amplitude_steps), np.array(Tuning.noise_multiples)
    # The level was taken out of the components, so its axis, which is the last, says nothing.
    variances = (amplitudes[:, None, None] * spectrum + multiples[:, None])[..., :-1]  # (amplitudes, multiples, axes)
    squares = 1 / variances @ components[:-1] ** 2
    fits = -0.5 * (squares + np.log(variances).sum(axis=-1)[..., None])
    fits += np.array(Tuning.noise_multiples_prior)[:, None]
    weights = softmax(fits, axis=(0, 1))
    signals = np.exp(np.log(amplitudes) @ weights.sum(axis=1))
    noises = np.exp(np.log(multiples) @ weights.sum(axis=0))
    log_bayes_factor = logsumexp(fits, axis=(0, 1), b=1 / len(amplitudes)) - logsumexp(fits[0], axis=0)
    return signals, noises, log_bayes_factor > Tuning.signal_detected
