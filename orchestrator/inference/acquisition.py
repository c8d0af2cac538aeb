"""How wrong the emulated posterior may be, and which simulation would most reduce that."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from orchestrator.inference.arrays import Array
from orchestrator.inference.ensemble import Ensemble, View
from orchestrator.inference.importance import Cloud


def posterior_error(emulator: Ensemble, cloud: Cloud, rng: np.random.Generator, draws: int = 64) -> float:
    """The root mean square Hellinger distance to the posteriors of simulators drawn from the emulator."""
    view = emulator.view(cloud.points)
    variances, shapes = np.linalg.eigh(emulator.covariance(view, view))
    kept = variances > 1e-7 * np.median(view.variance)
    root = shapes[:, kept] * np.sqrt(variances[kept])
    errors = np.sqrt(emulator.spectrum[emulator.spectrum > 1e-9][:64])
    misfits = np.tile((view.residual[:, len(errors) :] ** 2).sum(axis=1)[:, None], draws)
    for residual, error in zip(view.residual.T, errors, strict=False):
        misfits += (residual[:, None] + error * root @ rng.standard_normal((root.shape[1], draws))) ** 2
    log_weights = np.log(cloud.weights) - emulator.log_likelihood(cloud.points)
    overlap = np.sqrt(cloud.weights) @ np.sqrt(softmax(log_weights[:, None] - 0.5 * misfits, axis=0))
    return float(np.sqrt(max(1 - overlap.mean(), 0.0)))


class Gain:
    """The drop in the posterior average of ½ log|I + Σ_E⁻¹Σ_GP| that a simulation would bring, in nats.

    That is what the emulator's error still hides of the likelihood. A process's variance does not depend on the values
    that come back, so the running simulations, whose rows are `pending`, count as finished.
    """

    def __init__(self, emulator: Ensemble, cloud: Cloud, pending: Array) -> None:
        self._emulator, self._weights, self._count = emulator, cloud.weights, len(cloud.points)
        self._anchors = emulator.view(np.vstack([cloud.points, pending]))
        self._variance = self._anchors.variance[: self._count]
        # Below this, variances are rounding error.
        self._noise = emulator.noise + 1e-9 * float(np.median(self._variance)) + 1e-300
        self._pending_factor: Array = np.empty((0, 0))
        self._by_pending: Array = np.empty((0, self._count))
        if len(pending):
            cross = emulator.covariance(emulator.view(pending), self._anchors)
            self._pending_factor = self._factor(cross[:, self._count :])
            self._by_pending = solve_triangular(self._pending_factor, cross[:, : self._count], lower=True)
            self._variance = np.maximum(self._variance - (self._by_pending**2).sum(axis=0), 0.0)
        self._grid = np.linspace(-40, 60, 1001)
        self._table = 0.5 * np.log1p(np.exp(self._grid)[:, None] * emulator.spectrum).sum(axis=1)

    def _factor(self, covariance: Array) -> Array:
        """Cholesky factors of (..., m, m) covariances with noise; rounding can leave them slightly indefinite."""
        spectrum = np.linalg.eigvalsh(covariance)
        jitter = self._noise + 2 * np.maximum(-spectrum[..., :1], 0) + 1e-12 * np.abs(spectrum[..., -1:])
        return np.linalg.cholesky(covariance + jitter[..., None] * np.eye(covariance.shape[-1]))

    def _hidden(self, variance: Array) -> Array:
        return np.interp(np.log(np.maximum(variance, 1e-30)), self._grid, self._table) @ self._weights

    def _covariances(self, view: View) -> tuple[Array, Array]:
        """Of a simulation's rows with the posterior's points, and with each other, once the pending ones are in."""
        cross, own = self._emulator.covariance(view, self._anchors), self._emulator.covariance(view, view)
        own += self._emulator.shared_noise
        if not len(self._by_pending):
            return cross, own
        shared = solve_triangular(self._pending_factor, cross[:, self._count :].T, lower=True)
        return cross[:, : self._count] - shared.T @ self._by_pending, own - shared.T @ shared

    def __call__(self, trials: Array) -> Array:
        """The gain of each simulation from its m rows: (n, m, p) -> (n,)."""
        _, m, p = trials.shape
        step, remaining = max(1, 128 // m), []
        for block in (trials[start : start + step] for start in range(0, len(trials), step)):
            n = len(block)
            cross, own = self._covariances(self._emulator.view(block.reshape(-1, p)))
            factors = self._factor(own.reshape(n, m, n, m)[range(n), :, range(n)])
            explained = ((np.linalg.inv(factors) @ cross.reshape(n, m, -1)) ** 2).sum(axis=1)
            remaining.append(self._hidden(self._left(self._variance, explained)))
        return self._hidden(self._variance) - np.concatenate(remaining)

    @staticmethod
    def _left(variance: Array, explained: Array) -> Array:
        # No simulation is trusted to remove all of a variance: the logarithm would reward landing on one sample.
        return np.maximum(variance - explained, 0.0) + 0.01 * np.minimum(explained, variance)

    def best_rows(self, rows: Array, count: int) -> Array:
        """`count` of these rows for one simulation, each the best given those before it."""
        cross, own = self._covariances(self._emulator.view(rows))
        variance, chosen = self._variance, list[int]()
        noise = self._noise + 1e-9 * np.abs(np.diag(own))
        for _ in range(min(count, len(rows))):
            pivots = np.maximum(np.diag(own), 0.0) + noise
            hidden = self._hidden(self._left(variance, cross**2 / pivots[:, None]))
            hidden[chosen] = np.inf
            chosen.append(i := int(hidden.argmin()))
            variance = np.maximum(variance - cross[i] ** 2 / pivots[i], 0.0)
            cross, own = cross - np.outer(own[i], cross[i]) / pivots[i], own - np.outer(own[i], own[i]) / pivots[i]
        return rows[chosen]
