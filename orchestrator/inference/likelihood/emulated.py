"""The likelihood of the data, with an emulator in the simulator's place and the emulator's error integrated out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.inference.arrays import Array
from orchestrator.inference.emulator.ensemble import Emulator, Prediction
from orchestrator.inference.emulator.kernels import RunNoise
from orchestrator.inference.emulator.process import Projection
from orchestrator.inference.likelihood.model import Model
from orchestrator.inference.likelihood.observation import Observation
from orchestrator.inference.tuning import Tuning


@dataclass(frozen=True)
class Uncertainty:
    """The emulator's error at n points, in units of the noise."""

    variance: Array  # (n,): summed over outputs
    spread: Array  # (n, members·q): the members' departures from their mean
    projections: Sequence[Projection | None]  # for each source
    shares: Array  # of each group of outputs that is read at a point of its own


@dataclass(frozen=True)
class Residuals(Uncertainty):
    values: Array  # the data less the prediction: along the axes of the error, and then what those leave


@dataclass(frozen=True)
class Guard:
    """Keeps a place from gaining by being unknown. By default it does nothing."""

    stubborn: Array | float = 0.0  # the squared residuals, along the axes of the error, that no parameter can remove
    floor: float = 0.0  # the χ² below which only a place that the emulator is sure of can go
    trusted: float = np.inf  # the variance beyond which the emulator is not believed


class Likelihood:
    """N(d; model(m(θ)), Σ_E + Σ_GP(θ)), with the emulator's sources of error replaced by one separable process.

    Whitened by the noise and rotated, that has covariance `covariance(θ, θ′) · diag(spectrum)`. The spectrum sums to 1,
    so a variance of 1 is an emulator error as large as one datum's noise. The model carries the error to the data as it
    does at the sampled points `around`, where the sources are weighed too.
    """

    def __init__(
        self,
        emulator: Emulator,
        observation: Observation,
        model: Model,
        around: Array | None = None,
        plug_in: bool = False,
    ) -> None:
        """With `plug_in` the emulator is taken at its word, and its error is not added to the noise."""
        self._added = 0.0 if plug_in else 1.0
        self.emulator, self.observation, self.model = emulator, observation, model
        self.guard = Guard()
        self._slopes = np.ones(observation.size)
        roots = [source.root for source in emulator.sources]
        if around is not None:
            near = self._emulate(around)
            slopes = model.slopes(near.mean, around)
            self._slopes = np.sqrt((slopes**2).mean(axis=0)) * np.where(slopes.sum(axis=0) < 0, -1, 1)
            roots = emulator.roots(near, model.groups)
        roots = [self._whiten(root) for root in roots]
        sizes = np.array([np.vdot(root, root) for root in roots])
        self._sizes = sizes / emulator.members
        if around is None:
            of_members = sizes.reshape(emulator.members, -1).sum(axis=1)
            weights = 1 / np.maximum(np.repeat(of_members, len(sizes) // emulator.members), 1e-300)
        else:
            weights = np.array([*(at.variance.mean() if at else 0 for at in near.projections), 1 / len(around)])
            roots.append(self._whiten(near.departures.reshape(-1, observation.size)))
        total = np.vstack([np.sqrt(weight) * root for weight, root in zip(weights, roots, strict=True)])
        total = total if total.any() else np.ones((1, observation.size))
        each = (total**2).sum(axis=0)
        shares = np.array([each[rows].sum() for rows in model.groups]) if model.groups else np.ones(1)
        self.shares = shares / shares.sum()
        self.axes, spectrum = principal_axes(total)
        self._whole = self.axes.shape[1] == observation.size
        self.spectrum = np.pad(spectrum / spectrum.sum(), (0, 0 if self._whole else observation.size))

    def _whiten(self, errors: Array) -> Array:
        return self.observation.noise.whiten(self._slopes * errors)

    def _emulate(self, unit: Array) -> Prediction:
        inputs = self.model.inputs(unit)
        return self.emulator(inputs.reshape(-1, inputs.shape[-1]), self.model.groups)

    def _uncertainty(self, at: Prediction, shares: Array) -> Uncertainty:
        n, members, q = at.departures.shape
        spread = self._whiten(at.departures.reshape(-1, q)).reshape(n, members * q) / np.sqrt(members)
        own = sum(size * one.variance for size, one in zip(self._sizes, at.projections, strict=True) if one)
        variance = shares @ np.reshape(own, (len(shares), n)) + np.einsum("ij,ij->i", spread, spread)
        return Uncertainty(variance, spread, at.projections, shares)

    def uncertainty(self, inputs: Array, fidelity: str | None = None) -> Uncertainty:
        """That of all the outputs of simulations at these points of the inputs' unit cube."""
        return self._uncertainty(self.emulator(inputs, None, fidelity), np.ones(1))

    def noise(self, fidelity: str | None = None) -> RunNoise:
        """Of such a simulation, in the same units."""
        noises = [source.noise(fidelity) for source in self.emulator.sources]
        return RunNoise(*self._sizes @ [(noise.row, noise.simulation) for noise in noises])

    def residuals(self, unit: Array) -> Residuals:
        """At sampled points. Where the model gives no number, the fit is as bad as can be."""
        at = self._emulate(unit)
        prediction = self.model.predict(at.mean, unit)
        white = self.observation.residuals(prediction if self.model.plain else self._bounded(prediction))
        along = white @ self.axes
        values = along if self._whole else np.hstack([along, white - along @ self.axes.T])
        error = self._uncertainty(at, self.shares)
        return Residuals(error.variance, error.spread, error.projections, error.shares, values)

    def _bounded(self, prediction: Array) -> Array:
        data, most = self.observation.data, 1e40 * self.observation.errors
        return np.asarray(np.fmin(np.fmax(prediction, data - most), data + most))

    def covariance(self, a: Uncertainty, b: Uncertainty) -> Array:
        total, n, m = a.spread @ b.spread.T, len(a.variance), len(b.variance)
        for size, source, left, right in zip(
            self._sizes, self.emulator.sources, a.projections, b.projections, strict=True
        ):
            for g, share in enumerate(a.shares if left and right and size else ()):
                assert left and right
                total += size * share * source.process.covariance(left[g * n : (g + 1) * n], right[g * m : (g + 1) * m])
        return total

    def __call__(self, unit: Array) -> Array:
        """Its logarithm, up to a constant: (n, p) -> (n,)."""
        return np.concatenate([np.empty(0), *map(self._log_density, self.batches(unit))])

    def batches(self, unit: Array) -> list[Array]:
        """The points in parts whose predictions, one for each member, stay in the processor's cache."""
        step = max(16, min(1024 // len(self.shares), 2**17 // self.observation.size))
        return [unit[start : start + step] for start in range(0, len(unit), step)]

    def inflation(self, at: Uncertainty, spectrum: Array) -> Array:
        """The variance along each axis, in units of the noise's: (n, axes)."""
        return 1 + self._added * at.variance[:, None] * spectrum

    def ignorance(self, variance: Array, squares: Array | float = np.inf) -> Array:
        """What the guard adds to the deviance (n,) of points whose weighted residuals have these squares."""
        guard, doubts = self.guard, self._added * variance[:, None] * self.spectrum[: self.axes.shape[1]]
        kept = (guard.stubborn * doubts / (1 + doubts)).sum(axis=1)
        unearned = np.maximum(guard.floor - squares - kept, 0) * np.minimum(variance / Tuning.least_trusted, 1)
        return np.asarray(kept + unearned + (variance / guard.trusted) ** 2)

    def evaluate(self, unit: Array) -> tuple[Array, Array]:
        """The residuals in units of the noise and the emulator's error together, and the logarithm (n,)."""
        residuals, count = self.residuals(unit), self.axes.shape[1]
        weighted, inflation = residuals.values, self.inflation(residuals, self.spectrum[:count])
        weighted[:, :count] /= np.sqrt(inflation)
        squares = np.einsum("ij,ij->i", weighted, weighted)
        deviance = squares + np.log(inflation).sum(axis=1) + self.ignorance(residuals.variance, squares)
        return weighted, self.observation.noise.log_density(deviance)

    def _log_density(self, unit: Array) -> Array:
        return self.evaluate(unit)[1]


def principal_axes(root: Array) -> tuple[Array, Array]:
    """The leading eigenvectors (q, axes) and eigenvalues of rootᵀ·root. For few outputs, all of them."""
    most = Tuning.error_axes
    if root.shape[1] <= max(most, len(root)):
        sizes, axes = np.linalg.eigh(root.T @ root)
        return axes[:, ::-1][:, :most], np.maximum(sizes[::-1][:most], 0)
    sizes, rows = np.linalg.eigh(root @ root.T)
    return np.linalg.qr(root.T @ rows[:, ::-1][:, :most])[0], np.maximum(sizes[::-1][:most], 0)
