"""The four emulators of Takhtaganov, Lukić, Müller and Morozov, and their expected improvement in fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.special import logsumexp

from orchestrator.inference.arrays import Array
from orchestrator.inference.ensemble import Ensemble, Member
from orchestrator.inference.kernels import Kernel
from orchestrator.inference.likelihood import Misfit, Observation
from orchestrator.inference.particles import draw_particles, find_mode, laplace_root
from orchestrator.inference.process import Process, Training, precision
from orchestrator.inference.scales import Scale
from orchestrator.inference.settings import Search

# The paper gives no bounds. Priors are flat in the logarithm between these, with lengths in units of the box.
_AMPLITUDES = (0.1, 30.0)
_LENGTHS = (0.05, 20.0)
_PARTICLES = 16
_NUGGET = 1e-10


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
        return Kernel(np.exp(psi[1 : 1 + self._size]), np.zeros(self._size), noise=_NUGGET)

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

    def process(self, psi: Array) -> Process:
        q = len(self.spread)
        outputs = self.outputs(psi) * np.outer(self.spread, self.spread)
        return Process(self._training, self.kernel(psi), Scale.identity(q), np.zeros(q), outputs)


class PaperEmulator(Ensemble):
    """Particles kept apart, as a mixture: the 𝒟-restricted likelihood and each particle's misfit."""

    def __init__(self, members: Sequence[Member], observation: Observation) -> None:
        super().__init__(members, np.asarray, observation)
        self._outputs = [
            m[0].output_covariance if len(m) == 1 else np.diag([process.output_covariance[0, 0] for process in m])
            for m in members
        ]
        self._misfits = [Misfit(observation, outputs) for outputs in self._outputs]

    @staticmethod
    def _moments(member: Member, unit: Array) -> tuple[Array, Array]:
        projections = [process.project(unit) for process in member]
        return np.hstack([at.mean for at in projections]), np.column_stack([at.variance for at in projections])

    def misfits(self, unit: Array) -> tuple[Array, Array]:
        """g(θ; 𝒟, ψ) and log(|Σ_E + Σ_GP| / |Σ_E|), each (particles, n)."""
        terms = [misfit(*self._moments(m, unit)) for m, misfit in zip(self.members, self._misfits, strict=True)]
        return np.array([g for g, _ in terms]), np.array([log_determinant for _, log_determinant in terms])

    def _log_likelihood(self, unit: Array) -> Array:
        return np.asarray(logsumexp(-0.5 * np.add(*self.misfits(unit)), axis=0, b=1 / len(self.members)))

    def misfits_and_gradients(self, point: Array) -> tuple[Array, Array]:
        """g (particles,) and ∂g/∂θ (particles, p) at one point."""
        values, gradients = [], []
        for member, misfit, outputs in zip(self.members, self._misfits, self._outputs, strict=True):
            mean, variance = self._moments(member, point[None])
            solved = misfit.solve(mean, variance)[0][0]
            of_mean, of_variance = zip(*(process.slopes(point) for process in member), strict=True)
            by_variance = np.column_stack(of_variance) * (solved * (outputs @ solved))
            values.append((self.observation.data - mean[0]) @ solved)
            gradients.append(-2 * np.hstack(of_mean) @ solved - by_variance.sum(axis=1))
        return np.array(values), np.array(gradients)

    def believing(self, unit: Array) -> "PaperEmulator":
        """The emulator as if running simulations at these points had returned its own predictions."""

        def extended(process: Process) -> Process:
            old, q = process.training, len(process.output_covariance)
            training = Training(
                np.vstack([old.inputs, unit]),
                np.vstack([old.outputs, process.project(unit).mean]),
                np.append(old.simulations, np.full(len(unit), -1)),
            )
            return Process(training, process.kernel, process.scale, np.zeros(q), process.output_covariance)

        return PaperEmulator([[extended(process) for process in member] for member in self.members], self.observation)


def fit_paper_emulator(
    search: Search, observation: Observation, coordinates: Array, training: Training, rng: np.random.Generator
) -> PaperEmulator:
    """MS, IND, COR or INP. `coordinates` are the outputs' own, scaled to span 0 to 1."""
    q = observation.size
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
    return PaperEmulator(list(zip(*columns, strict=True)), observation)


def improvement_in_fit(misfits: Array, best: float) -> Array:
    """Expected drop below the best misfit so far: (particles, ...) -> (...)."""
    return np.asarray(np.maximum(best - misfits, 0.0).mean(axis=0))


def climb_improvement(emulator: PaperEmulator, best: float, start: Array) -> Array:
    """A local maximum of the expected improvement in the unit cube."""

    def loss(point: Array) -> tuple[float, Array]:
        misfits, gradients = emulator.misfits_and_gradients(point)
        # Where no particle improves, the criterion is flat: follow the one that comes closest.
        active = misfits <= max(best, misfits.min())
        norm = len(misfits) * max(best, 1e-12)
        return (misfits[active] - best).sum() / norm, gradients[active].sum(axis=0) / norm

    options = {"maxfun": 25, "ftol": 1e-5}
    return np.asarray(
        minimize(loss, start, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * len(start), options=options).x
    )
