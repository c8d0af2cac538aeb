"""The four emulators of Takhtaganov, Lukić, Müller and Morozov."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import ClassVar

import numpy as np
from scipy.linalg import block_diag, cho_solve, solve_triangular
from scipy.linalg.blas import dtrsm

from orchestrator.inference.arrays import Array
from orchestrator.inference.emulator.ensemble import Emulator, Prediction, Source
from orchestrator.inference.emulator.gaps import Gaps
from orchestrator.inference.emulator.hyperparameters import draw_particles, find_mode, laplace_root
from orchestrator.inference.emulator.kernels import Kernel, RunNoise, SquaredExponential
from orchestrator.inference.emulator.process import Groups, SeparableProcess, factorise, precision
from orchestrator.inference.emulator.training import Training
from orchestrator.inference.emulator.transforms import PowerTransform
from orchestrator.inference.settings import Search

# The paper gives no bounds. Priors are flat in the logarithm between these, with lengths in units of the box.
_AMPLITUDES = (0.1, 30.0)
_LENGTHS = (0.05, 20.0)
_PARTICLES = 16
_NUGGET = 1e-10


class PaperProcess(SeparableProcess):
    """Its Σ_k is given, its prior mean is the training mean, and its kernel is the squared exponential."""

    free_level: ClassVar[bool] = False

    @classmethod
    def given(cls, training: Training, kernel: Kernel, outputs: Array) -> "PaperProcess":
        """Conditioned on rows without gaps, with `outputs` as Σ_k."""
        warped, factor, ones = factorise(kernel, training)
        transform, targets = PowerTransform.identity(len(outputs)), training.outputs
        level = np.nanmean(targets, axis=0)
        weights = dtrsm(1.0, factor, dtrsm(1.0, factor, targets - level, lower=1), lower=1, trans_a=1)
        sizes, axes = np.linalg.eigh(outputs)
        root = (axes * np.sqrt(np.maximum(sizes, 0))).T
        shared = training, kernel, transform, kernel.noise, warped, level, weights, np.ones(len(outputs)), root
        return cls(*shared, factor, ones, targets, baseline=0.0, gaps=Gaps())

    @property
    def output_covariance(self) -> Array:
        return self.root.T @ self.root

    def slopes(self, point: Array) -> tuple[Array, Array]:
        """Gradients of the mean (p, q) and of the variance (p,) at one point."""
        warped = self.kernel.warp(point[None])
        cross = self.kernel(warped, self.warped)[0]
        cross_slope = (cross[:, None] * (self.warped - warped) / self.kernel.lengths**2).T
        solved = cho_solve((self.factor, True), cross, check_finite=False)
        return cross_slope @ self.weights, -2 * cross_slope @ solved


@dataclass(frozen=True, eq=False)
class PaperEmulator(Emulator):
    """A member is `width` consecutive processes, with their outputs side by side: one, or for MS one an output."""

    processes: Sequence[PaperProcess]
    width: int = 1

    @property
    def members(self) -> int:
        return len(self.processes) // self.width

    @property
    def particles(self) -> list[Sequence[PaperProcess]]:
        return [self.processes[start : start + self.width] for start in range(0, len(self.processes), self.width)]

    @cached_property
    def sources(self) -> list[Source]:
        roots = [np.split(block_diag(*(process.root for process in one)), self.width) for one in self.particles]
        return [Source(process, root) for process, root in zip(self.processes, chain(*roots), strict=True)]

    def __call__(self, unit: Array, groups: Groups = None, fidelity: str | None = None) -> Prediction:
        projections = [[process.project(unit) for process in one] for one in self.particles]
        return Prediction.of([np.hstack([at.mean for at in one]) for one in projections], list(chain(*projections)))

    def each_left_out(self) -> Array:
        moments = [np.concatenate([process.left_out() for process in one], axis=-1) for one in self.particles]
        return np.array(moments).swapaxes(0, 1)


def output_correlation(coordinates: Array, length: float) -> Array:
    """The squared-exponential kernel over the outputs' coordinates, kept just clear of singular."""
    squared = np.subtract.outer(coordinates, coordinates) ** 2
    return (1 - 1e-6) * np.exp(-0.5 * squared / length**2) + 1e-6 * np.eye(len(coordinates))


class MatrixNormal:
    """log p(Y | ψ) of the appendix, for ψ = log(σ_c, ℓ_1, ..., ℓ_p) and normalised outputs Y.

    The outputs' correlation is given, or else follows from their `coordinates` and one more length at the end of ψ.
    That is INP: every simulation has the same coordinates, so its nq × nq covariance is a Kronecker product too.
    """

    def __init__(self, training: Training, correlation: Array | None, coordinates: Array | None = None) -> None:
        self._training, self._correlation, self._coordinates = training, correlation, coordinates
        self.spread = training.outputs.std(axis=0)
        self._targets = (training.outputs - training.outputs.mean(axis=0)) / np.where(self.spread > 0, self.spread, 1)
        self._size = training.inputs.shape[1]
        bounds = [_AMPLITUDES] + [_LENGTHS] * self._size + [(0.005, 20.0)] * (correlation is None)
        self.low, self.high = np.log(bounds).T
        self.widths = (self.high - self.low) / 4

    def kernel(self, psi: Array) -> Kernel:
        return Kernel(np.exp(psi[1 : 1 + self._size]), np.zeros(self._size), [SquaredExponential()], RunNoise(_NUGGET))

    def outputs(self, psi: Array) -> Array:
        """σ_c²·Σ_k for the normalised outputs."""
        if self._coordinates is None:
            return np.asarray(np.exp(2 * psi[0]) * self._correlation)
        return np.exp(2 * psi[0]) * output_correlation(self._coordinates, np.exp(psi[-1]))

    def _terms(self, psi: Array) -> tuple[float, Array, Array]:
        kernel, (n, q) = self.kernel(psi), self._targets.shape
        rows = kernel.factor(kernel.warp(self._training.inputs), self._training.simulations)
        columns = np.linalg.cholesky(self.outputs(psi))
        white = solve_triangular(rows, self._targets, lower=True, check_finite=False)
        white = solve_triangular(columns, white.T, lower=True, check_finite=False)
        log_determinant = 2 * n * np.log(np.diag(columns)).sum() + 2 * q * np.log(np.diag(rows)).sum()
        return -0.5 * ((white**2).sum() + log_determinant + n * q * np.log(2 * np.pi)), rows, columns

    def value(self, psi: Array) -> float:
        return self._terms(psi)[0]

    def value_and_gradient(self, psi: Array) -> tuple[float, Array]:
        (value, rows, columns), (n, q) = self._terms(psi), self._targets.shape
        left = cho_solve((rows, True), self._targets, check_finite=False)
        both = cho_solve((columns, True), left.T, check_finite=False).T
        by_rows = 0.5 * (both @ left.T - q * precision(rows, free_level=False))
        by_lengths = self.kernel(psi).gradient(self._training.inputs, self._training.simulations, by_rows)
        gradient = [np.vdot(both, self._targets) - n * q, *by_lengths[: self._size]]
        if self._coordinates is not None:
            right = cho_solve((columns, True), self._targets.T, check_finite=False)
            by_columns = 0.5 * (right @ both - n * precision(columns, free_level=False))
            squared = (np.subtract.outer(self._coordinates, self._coordinates) / np.exp(psi[-1])) ** 2
            gradient.append(np.vdot(by_columns, self.outputs(psi) * squared))
        return value, np.array(gradient)

    def mode(self) -> Array:
        starts = [np.where(np.arange(len(self.low)) == 0, 0.0, np.log(length)) for length in (0.25, 0.7, 2.0)]
        if self._coordinates is not None:
            for start in starts:
                start[-1] = np.log(1 / len(self._coordinates))
        return find_mode(self, starts)

    def process(self, psi: Array) -> PaperProcess:
        outputs = self.outputs(psi) * np.outer(self.spread, self.spread)
        return PaperProcess.given(self._training, self.kernel(psi), outputs)


def fit_paper_emulator(
    search: Search, coordinates: Array, training: Training, rng: np.random.Generator
) -> PaperEmulator:
    """MS, IND, COR or INP. `coordinates` are the outputs' own, scaled to span 0 to 1."""
    q = training.outputs.shape[1]
    if search.emulator == "MS":
        models = [MatrixNormal(replace(training, outputs=training.outputs[:, [j]]), np.eye(1)) for j in range(q)]
    elif search.emulator == "INP":
        models = [MatrixNormal(training, None, coordinates)]
    elif search.emulator != "COR":
        models = [MatrixNormal(training, np.eye(q))]
    elif search.correlation is not None:
        models = [MatrixNormal(training, (1 - 1e-6) * np.array(search.correlation) + 1e-6 * np.eye(q))]
    else:
        length = np.exp(MatrixNormal(training, None, coordinates).mode()[-1])
        models = [MatrixNormal(training, output_correlation(coordinates, length))]
    columns = []
    for model in models:
        particles = [mode := model.mode()]
        if search.hyperparameters == "mcmc":
            particles = draw_particles(model, mode, laplace_root(model, mode), _PARTICLES, rng)
        columns.append([model.process(psi) for psi in particles])
    return PaperEmulator(list(chain(*zip(*columns, strict=True))), width=len(models))


def with_own_predictions(emulator: PaperEmulator, unit: Array) -> PaperEmulator:
    """The kriging believer: the emulator as if simulations at these points had returned what it predicts."""

    def extended(process: PaperProcess) -> PaperProcess:
        old = process.training
        training = Training(
            np.vstack([old.inputs, unit]),
            np.vstack([old.outputs, process.project(unit).mean]),
            np.append(old.simulations, np.full(len(unit), -1)),
        )
        return PaperProcess.given(training, process.kernel, process.output_covariance)

    return replace(emulator, processes=[extended(process) for process in emulator.processes])
