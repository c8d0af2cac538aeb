"""An emulator: equally weighted Gaussian processes, and the one separable process that has their moments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.inference.arrays import Array
from orchestrator.inference.likelihood import Misfit, Observation
from orchestrator.inference.process import Process, Projection

# One particle's processes, whose outputs side by side are all the outputs: one process, or one for each output.
Member = Sequence[Process]


@dataclass(frozen=True)
class View:
    """The emulator at n points of the unit cube."""

    projections: list[Projection]  # one for each process
    disagreement: Array  # (n, members·q): the members' whitened departures from their mean
    residual: Array  # (n, q): data minus mean, in the basis where the noise is the identity
    variance: Array  # (n,): of the whitened prediction, summed over outputs


class Ensemble:
    """Whitened by the noise and rotated, its error has covariance `covariance(θ, θ′) · diag(spectrum)`.

    The spectrum sums to 1, so a variance of 1 is an emulator error as large as one datum's noise. `chart` maps the unit
    cube to the processes' inputs.
    """

    def __init__(self, members: Sequence[Member], chart: Callable[[Array], Array], observation: Observation) -> None:
        self.members, self.chart, self.observation = members, chart, observation
        self._processes = [process for member in members for process in member]
        total, sizes = np.zeros((observation.size, observation.size)), []
        noise_precision = observation.whitener.T @ observation.whitener
        for member in members:
            start = 0
            for process in member:
                block = slice(start, start := start + len(process.output_covariance))
                sizes.append(np.vdot(noise_precision[block, block], process.output_covariance))
                total[block, block] += process.output_covariance / (max(sizes[-1], 1e-300) if len(member) == 1 else 1)
        self._sizes = np.array(sizes) / len(members)
        misfit = Misfit(observation, total if total.any() else observation.covariance)
        self._basis, self.spectrum = misfit.basis, misfit.spectrum / misfit.spectrum.sum()
        self.noise = float(self._sizes @ [process.kernel.noise for process in self._processes])
        self.shared_noise = float(self._sizes @ [process.kernel.shared_noise for process in self._processes])

    def view(self, unit: Array) -> View:
        inputs = self.chart(unit)
        projections = [process.project(inputs) for process in self._processes]
        means = np.hstack([at.mean for at in projections]).reshape(len(unit), len(self.members), self.observation.size)
        mean = means.mean(axis=1)
        departures = self.observation.whiten((means - mean[:, None]).reshape(-1, self.observation.size))
        disagreement = departures.reshape(len(unit), means[0].size) / np.sqrt(len(self.members))
        variance = self._sizes @ [at.variance for at in projections] + np.einsum("ij,ij->i", disagreement, disagreement)
        return View(projections, disagreement, (self.observation.data - mean) @ self._basis, variance)

    def covariance(self, a: View, b: View) -> Array:
        total = a.disagreement @ b.disagreement.T
        for size, process, left, right in zip(self._sizes, self._processes, a.projections, b.projections, strict=True):
            total += size * process.covariance(left, right)
        return total

    def log_likelihood(self, unit: Array) -> Array:
        """The data's likelihood with the emulator's error integrated out, up to a constant: (n, p) -> (n,)."""
        blocks = [self._log_likelihood(unit[start : start + 1024]) for start in range(0, len(unit), 1024)]
        return np.concatenate([np.empty(0), *blocks])

    def _log_likelihood(self, unit: Array) -> Array:
        view = self.view(unit)
        inflation = 1 + view.variance[:, None] * self.spectrum
        return -0.5 * (view.residual**2 / inflation + np.log(inflation)).sum(axis=1)

    def predict(self, unit: Array) -> tuple[Array, Array]:
        """Each output's mean and standard deviation in data units, (n, q)."""
        inputs = self.chart(unit)
        return self._pool(lambda process: process.marginals(inputs))

    def left_out(self) -> tuple[Array, Array]:
        """`predict` at each training row without its simulation, at the same hyperparameters."""
        return self._pool(lambda process: process.left_out)

    def _pool(self, marginals: Callable[[Process], tuple[Array, Array]]) -> tuple[Array, Array]:
        moments = np.array([np.concatenate([marginals(process) for process in m], axis=-1) for m in self.members])
        means, variances = moments[:, 0], moments[:, 1]
        return means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))
