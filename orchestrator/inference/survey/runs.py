"""Finished runs as a least-squares problem: each row's place, and how far it is from the data."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from orchestrator.inference.arrays import Array, Indices
from orchestrator.inference.emulator.training import Training
from orchestrator.inference.likelihood.model import Model
from orchestrator.inference.likelihood.observation import Observation
from orchestrator.inference.space import Space
from orchestrator.inference.tuning import Tuning


@dataclass(frozen=True)
class Scales:
    """The ways to measure a prediction against its datum: by two logarithms, with their offsets, and as it is.

    All agree near the datum. Far below it, only a logarithm still has a slope to follow.
    """

    observation: Observation
    signs: Array  # (q,)
    offsets: Array  # (2, q)
    usable: Array  # (2, q): whether every run, and the datum, has that logarithm

    @classmethod
    def of(cls, observation: Observation, predictions: Array) -> "Scales":
        data, errors = observation.data, observation.errors
        signs = np.where(np.median(predictions, axis=0) < 0, -1.0, 1.0)
        # As the fit improves the offsets grow, so that a logarithm does not move the optimum of a wrong model.
        closeness = observation.size / max(observation.misfit(predictions).min(), 1e-6 * observation.size)
        offsets = np.maximum(
            np.outer(Tuning.log_offsets, errors), Tuning.offset_growth * closeness * errors - signs * data
        )
        lowest = np.minimum((signs * predictions).min(axis=0), signs * data)
        return cls(observation, signs, offsets, (lowest + offsets > 0) & (signs * data > -Tuning.wrong_sign * errors))

    def options(self, predictions: Array) -> tuple[Array, Array]:
        """Each way's departures from the data in their own units, and the logarithms of its slopes: (3, n, q)."""
        data, plain = self.signs * self.observation.data, predictions - self.observation.data
        pivot = np.maximum(data, self.observation.errors)
        level, usable = (pivot + self.offsets)[:, None], self.usable[:, None]
        logarithms = np.log(np.maximum((self.signs * predictions + self.offsets[:, None]) / level, 1e-30))
        departures = np.where(usable, self.signs * (level * logarithms + pivot - data), plain)
        return np.vstack([departures, [plain]]), np.vstack([np.where(usable, -logarithms, 0), [0 * plain]])

    def gentle(self, predictions: Array) -> Array:
        """Residuals (n, q) that grow only as a logarithm, so that no wild output rules their sum."""
        observation = self.observation
        knee = Tuning.gentle_knee * np.maximum(np.abs(observation.data), Tuning.gentle_knee * observation.errors)
        two_sided = knee * np.arcsinh((predictions - observation.data) / knee)
        return observation.noise.whiten(np.where(self.usable[-1], self.options(predictions)[0][1], two_sided))


@dataclass(frozen=True)
class Runs:
    """The rows that have every output. Each has the nuisance parameters that suit it best."""

    space: Space  # of the simulator's inputs
    observation: Observation
    inputs: Array  # (n, inputs), in the unit cube
    points: Array  # (n, sampled), in the unit cube
    predictions: Array  # (n, q)
    penalties: Array  # (n,): what the priors add to χ²
    simulations: Indices

    @classmethod
    def of(cls, model: Model, observation: Observation, training: Training) -> "Runs":
        """The model must sample each of its inputs."""
        training = training.select(np.flatnonzero(np.isfinite(training.outputs).all(axis=1)))
        points = _with_best_nuisance(model, observation, training)
        reach = 1e40 * observation.errors
        predictions = np.nan_to_num(model.predict(training.outputs, points), nan=np.inf)
        predictions = np.clip(predictions, observation.data - reach, observation.data + reach)
        penalties = -2 * model.space.log_weight(points)
        return cls(
            model.input_space, observation, training.inputs, points, predictions, penalties, training.simulations
        )

    def __len__(self) -> int:
        return len(self.inputs)

    def select(self, rows: Indices) -> "Runs":
        names = "inputs", "points", "predictions", "penalties", "simulations"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @property
    def count(self) -> int:
        """Of simulations."""
        return len(np.unique(self.simulations))

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self.observation, self.predictions)

    @cached_property
    def gentle(self) -> Array:
        return self.scales.gentle(self.predictions)

    @cached_property
    def ranks(self) -> Array:
        """A gentle χ² with the priors', by which rows are compared. One that the prior forbids never leads."""
        misfits = (self.gentle**2).sum(axis=1) + self.penalties
        return np.where(self.space.contains(self.inputs), misfits, misfits + misfits.max())

    @cached_property
    def best(self) -> int:
        return int(self.ranks.argmin())

    @cached_property
    def misfits(self) -> Array:
        """The true χ² with the priors', which is infinite where they forbid a row."""
        return np.where(
            self.space.contains(self.inputs), self.observation.misfit(self.predictions) + self.penalties, np.inf
        )

    @property
    def misfit(self) -> float:
        return float(self.misfits.min())

    def shares(self, errors: Array, changes: Array) -> Array:
        """The size (n,) of errors in residuals (n, q), beside that of their changes from the best run."""
        return np.asarray(np.sqrt((errors**2).sum(axis=1) / ((changes**2).sum(axis=1) + self._extent)))

    @property
    def _extent(self) -> float:
        each, more = Tuning.posterior_extent
        return each * self.space.size + more

    def beyond(self, row: int) -> Array:
        """By how much χ² each row's prediction lies outside the posterior that would surround this row's."""
        squares = ((self.gentle - self.gentle[row]) ** 2).sum(axis=1)
        return np.asarray(np.maximum(squares - self._extent, 0))


def _with_best_nuisance(model: Model, observation: Observation, training: Training) -> Array:
    """Sampled points (n, sampled) at the rows' inputs, by Levenberg–Marquardt steps in the other parameters."""
    space, count = model.space, len(training.inputs)
    if space is model.input_space:
        return training.inputs
    points = np.tile(np.clip(space.centre, 0, 1), (count, 1))
    points[:, [space.names.index(name) for name in model.input_space.names]] = training.inputs
    free = np.flatnonzero(~np.isin(space.names, model.input_space.names))
    precision, centre, step = space.precision[free], space.centre[free], 1e-6

    def residuals(points: Array) -> Array:
        return np.clip(
            np.nan_to_num(observation.residuals(model.predict(training.outputs, points)), nan=1e40), -1e40, 1e40
        )

    def losses(points: Array) -> Array:
        return np.asarray((residuals(points) ** 2).sum(axis=1) - 2 * space.log_weight(points))

    for _ in range(Tuning.nuisance_steps if count and len(free) else 0):
        here, best = residuals(points), losses(points)
        jacobians = np.stack(
            [(residuals(points + shift) - here) / step for shift in step * np.eye(space.size)[free]], 1
        )
        gradients = np.einsum("nkq,nq->nk", jacobians, here) + precision * (points[:, free] - centre)
        curvatures = jacobians @ jacobians.transpose(0, 2, 1) + np.diag(precision + 1)
        before, start = best, points
        for damping in Tuning.nuisance_dampings:
            damped = curvatures * (1 + damping * np.eye(len(free)))
            moved = start.copy()
            moved[:, free] = np.clip(start[:, free] - np.linalg.solve(damped, gradients[..., None])[..., 0], 0, 1)
            loss = losses(moved)
            points, best = np.where((loss < best)[:, None], moved, points), np.minimum(loss, best)
        if (before - best < Tuning.least_drop + 1e-3 * best).all():
            break
    return points
