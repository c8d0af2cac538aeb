"""An emulator: equally weighted Gaussian processes, one for each draw of the hyperparameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from orchestrator.inference.arrays import Array
from orchestrator.inference.emulator.kernels import RunNoise
from orchestrator.inference.emulator.process import Groups, Process, Projection
from orchestrator.inference.emulator.training import Focus
from orchestrator.inference.emulator.transforms import InputScaling


@dataclass(frozen=True)
class Source:
    """One independent part of a member's error, with covariance `process.covariance` times rootᵀ·root."""

    process: Process
    root: Array  # (rank, q)
    fidelity: str | None = None  # the coarse one whose emulator it comes from

    def noise(self, fidelity: str | None) -> RunNoise:
        return self.process.noise if fidelity == self.fidelity else RunNoise()


@dataclass(frozen=True)
class Prediction:
    """The emulator at n points. Its error is the members' spread plus each source's, and both are of low rank."""

    mean: Array  # (n, q)
    departures: Array  # (n, members, q): of each member's mean from that
    projections: Sequence[Projection | None]  # for each source that has a part in it

    @classmethod
    def of(cls, means: Sequence[Array], projections: Sequence[Projection | None]) -> "Prediction":
        stacked = np.stack(means, axis=1)
        mean = stacked.mean(axis=1)
        return cls(mean, stacked - mean[:, None], projections)


@dataclass(frozen=True)
class Calibration:
    """What came of predicting each run near the data from the others."""

    ratio: float  # of the errors made to those first claimed, as a root mean square
    correction: float  # the factor on the claims since: as much of that ratio as chance does not explain
    runs: float  # the effective number that the ratio rests on


@dataclass(frozen=True, eq=False)
class Emulator:
    """Outputs as a function of points of the unit cube. It is a value, made of arrays, and fitting makes a new one."""

    processes: Sequence[Process]  # one for each member
    scaling: InputScaling | None = None  # from the cube to their inputs, if those differ
    focus: Focus | None = None  # all that its fit took from the data
    coarse: Mapping[str, "Emulator"] = field(default_factory=dict)  # those that it leans on
    calibration: Calibration | None = field(default=None, kw_only=True)  # if there were runs enough to check it

    @property
    def members(self) -> int:
        return len(self.processes)

    @cached_property
    def sources(self) -> list[Source]:
        return [Source(process, np.ascontiguousarray(process.root)) for process in self.processes]

    def roots(self, at: Prediction, groups: Groups = None) -> list[Array]:
        """The sources' roots, with each output's share of the error as it is at these points."""
        return [
            source.root * np.sqrt(source.process.unevenness(one, groups).mean(axis=0)) if one else source.root
            for source, one in zip(self.sources, at.projections, strict=True)
        ]

    def _scaled(self, unit: Array) -> Array:
        return self.scaling(unit) if self.scaling else unit

    def __call__(self, unit: Array, groups: Groups = None, fidelity: str | None = None) -> Prediction:
        """At the last fidelity, unless another is named."""
        inputs = self._scaled(unit)
        projections = [process.project(inputs, groups) for process in self.processes]
        return Prediction.of([at.mean for at in projections], projections)

    def predict(self, unit: Array, groups: Groups = None) -> tuple[Array, Array]:
        """Each output's mean and standard deviation, (n, q)."""
        at = self(unit, groups)
        own = [
            self._variances(source, one, groups) * source.process.unevenness(one, groups)
            for source, one in zip(self.sources, at.projections, strict=True)
            if one
        ]
        variances = np.hstack(own).reshape(len(at.mean), -1, at.mean.shape[1]).sum(axis=1)
        return at.mean, np.sqrt((variances + (at.departures**2).sum(axis=1)) / self.members)

    def _variances(self, source: Source, at: Projection, groups: Groups) -> Array:
        return source.process.variances(at.mean, at.variance, groups)

    def left_out(self) -> tuple[Array, Array]:
        """`predict` at each training row without its simulation, at the same hyperparameters."""
        means, variances = self.each_left_out()
        return means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))

    def each_left_out(self) -> Array:
        """The members' means and variances, (2, members, rows, q)."""
        return np.array([process.left_out() for process in self.processes]).swapaxes(0, 1)
