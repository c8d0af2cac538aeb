"""What a simulation would teach about the posterior."""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import solve_triangular

from orchestrator.inference.arrays import Array
from orchestrator.inference.likelihood.emulated import Likelihood, Uncertainty
from orchestrator.inference.sampling.importance import WeightedSample
from orchestrator.inference.tuning import Tuning


class Gain:
    """The drop in the posterior average of ½ log|I + Σ_E⁻¹Σ_GP| that a simulation would bring, in nats.

    That is what the emulator's error still hides of the likelihood. A process's variance does not depend on the values
    that come back, so the running simulations, whose rows are `pending`, count as finished.
    """

    def __init__(
        self, likelihood: Likelihood, spectrum: Array, sample: WeightedSample, pending: Mapping[str | None, Array]
    ) -> None:
        """`sample` is of the inputs, and `spectrum` is that of the error which the nuisance parameters leave."""
        self._likelihood, self._weights = likelihood, sample.weights
        self._anchors = likelihood.uncertainty(sample.points)
        self._variance = self._anchors.variance
        # Below this, variances are rounding error.
        self._floor = 1e-9 * float(np.median(self._variance)) + 1e-300
        running = {fidelity: rows for fidelity, rows in pending.items() if len(rows)}
        self._pending = [likelihood.uncertainty(rows, fidelity) for fidelity, rows in running.items()]
        if self._pending:
            noise = np.concatenate([np.full(len(rows), likelihood.noise(name).row) for name, rows in running.items()])
            among = np.hstack([self._with_pending(one) for one in self._pending]) + np.diag(noise)
            self._pending_factor = self._factor(among, 0.0)
            self._by_pending = solve_triangular(self._pending_factor, self._with_pending(self._anchors), lower=True)
            self._variance = np.maximum(self._variance - (self._by_pending**2).sum(axis=0), 0.0)
        self._grid = np.linspace(-40, 60, 1001)
        self._table = 0.5 * np.log1p(np.exp(self._grid)[:, None] * spectrum[spectrum > 0]).sum(axis=1)

    def _with_pending(self, at: Uncertainty) -> Array:
        return np.vstack([self._likelihood.covariance(one, at) for one in self._pending])

    def _factor(self, covariance: Array, noise: float) -> Array:
        """Cholesky factors of (..., m, m) covariances with noise; rounding can leave them slightly indefinite."""
        spectrum = np.linalg.eigvalsh(covariance)
        jitter = noise + self._floor + 2 * np.maximum(-spectrum[..., :1], 0) + 1e-12 * np.abs(spectrum[..., -1:])
        return np.linalg.cholesky(covariance + jitter[..., None] * np.eye(covariance.shape[-1]))

    def _hidden(self, variance: Array) -> Array:
        return np.interp(np.log(np.maximum(variance, 1e-30)), self._grid, self._table) @ self._weights

    def _covariances(self, rows: Array, fidelity: str | None) -> tuple[Array, Array]:
        """Of a simulation's rows with the posterior's points, and with each other, once the pending ones are in."""
        at = self._likelihood.uncertainty(self._likelihood.model.input_space.snap(rows), fidelity)
        cross, own = self._likelihood.covariance(at, self._anchors), self._likelihood.covariance(at, at)
        own += self._likelihood.noise(fidelity).simulation
        if not self._pending:
            return cross, own
        shared = solve_triangular(self._pending_factor, self._with_pending(at), lower=True)
        return cross - shared.T @ self._by_pending, own - shared.T @ shared

    def __call__(self, trials: Array, fidelity: str | None = None) -> Array:
        """The gain of each simulation from its m rows: (n, m, p) -> (n,)."""
        _, m, p = trials.shape
        step, remaining = max(1, 128 // m), []
        for block in (trials[start : start + step] for start in range(0, len(trials), step)):
            n = len(block)
            cross, own = self._covariances(block.reshape(-1, p), fidelity)
            factors = self._factor(own.reshape(n, m, n, m)[range(n), :, range(n)], self._likelihood.noise(fidelity).row)
            explained = ((np.linalg.inv(factors) @ cross.reshape(n, m, -1)) ** 2).sum(axis=1)
            remaining.append(self._hidden(self._left(self._variance, explained)))
        return self._hidden(self._variance) - np.concatenate(remaining)

    @staticmethod
    def _left(variance: Array, explained: Array) -> Array:
        return np.maximum(variance - explained, 0.0) + Tuning.gain_distrust * np.minimum(explained, variance)

    def best_rows(self, rows: Array, count: int, fidelity: str | None = None) -> Array:
        """`count` of these rows for one simulation, each the best given those before it."""
        cross, own = self._covariances(rows, fidelity)
        variance, chosen = self._variance, list[int]()
        noise = self._likelihood.noise(fidelity).row + self._floor + 1e-9 * np.abs(np.diag(own))
        for _ in range(min(count, len(rows))):
            pivots = np.maximum(np.diag(own), 0.0) + noise
            hidden = self._hidden(self._left(variance, cross**2 / pivots[:, None]))
            hidden[chosen] = np.inf
            chosen.append(i := int(hidden.argmin()))
            variance = np.maximum(variance - cross[i] ** 2 / pivots[i], 0.0)
            cross, own = cross - np.outer(own[i], cross[i]) / pivots[i], own - np.outer(own[i], own[i]) / pivots[i]
        return rows[chosen]
