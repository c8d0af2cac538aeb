"""The part of the box that belongs to one mode, and the runs from which it is emulated."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.distance import cdist

from orchestrator.inference.arrays import Array, Indices, Mask
from orchestrator.inference.emulator.training import Training
from orchestrator.inference.space import Space
from orchestrator.inference.survey.runs import Runs
from orchestrator.inference.survey.sketch import remoteness
from orchestrator.inference.tuning import Tuning


def distances(space: Space, a: Array, b: Array) -> Array:
    """Between the places of unit rows, as a root mean square in the prior's deviations: (n, m)."""
    scale = ~space.cheap / space.deviations / np.sqrt((~space.cheap).sum())
    return np.asarray(np.linalg.norm(scale * space.offsets(a[:, None], b), axis=-1))


@dataclass(frozen=True)
class Cell:
    """The places that are nearer to the first of the modes' centres (modes, inputs) than to any other."""

    space: Space
    centres: Array

    def __call__(self, inputs: Array) -> Mask:
        return np.asarray(distances(self.space, inputs, self.centres).argmin(axis=1) == 0)


@dataclass(frozen=True)
class Cliffs:
    """Runs that are too wild to emulate still show where the posterior is not."""

    space: Space
    origin: Array
    frame: Array  # (inputs, inputs): makes the tame runs' scatter round
    tame: Array  # their places, and those of the wild ones, in that frame
    wild: Array

    @classmethod
    def between(cls, space: Space, origin: Array, tame: Array, wild: Array) -> "Cliffs":
        tame, wild = space.offsets(tame, origin), space.offsets(wild, origin)
        sizes, axes = np.linalg.eigh(tame.T @ tame)
        frame = axes / np.sqrt(sizes + Tuning.thinnest_scatter * sizes[-1] + 1e-30)
        return cls(space, origin, frame, tame @ frame, wild @ frame)

    def __call__(self, inputs: Array) -> Array:
        """The log chance that the outputs are tame at each point, by its nearest neighbours."""
        places = self.space.offsets(inputs, self.origin) @ self.frame
        to_tame, to_wild = (cdist(places, runs).min(axis=1) + 1e-12 for runs in (self.tame, self.wild))
        return np.asarray(-np.log1p((to_tame / to_wild) ** Tuning.failure_sharpness))


@dataclass(frozen=True)
class Region:
    trainings: Mapping[str | None, Training] = field(default_factory=dict)
    anchor: Array | None = None  # its best run, as a sampled point
    local: bool = False  # far runs are discounted, so the emulator is trusted only where it is fairly sure
    cell: Cell | None = None  # where there are other modes
    cliffs: Cliffs | None = None

    def owns(self, inputs: Array) -> Mask:
        return self.cell(inputs) if self.cell else np.ones(len(inputs), dtype=bool)


def local_region(
    trainings: Mapping[str | None, Training], runs: Mapping[str | None, Runs], cell: Cell | None
) -> Region:
    """Around the best run of the finest fidelity that has any in the cell."""

    def owned(inputs: Array) -> Indices:
        return np.flatnonzero(Region(cell=cell).owns(inputs))

    own = {name: some.select(owned(some.inputs)) for name, some in runs.items() if len(owned(some.inputs))}
    finest, nearby, cliffs = list(own.values())[-1], dict(trainings), None
    space, origin = finest.space, finest.inputs[finest.best]
    each, more = Tuning.core_runs
    core, most = each * space.size + more, max(some.count for some in own.values())
    for name, some in own.items():
        if some.count <= core and some.count < most:
            continue  # a few fine runs are all needed to learn their difference from the coarse ones
        training = trainings[name].select(owned(trainings[name].inputs))
        beyond = some.beyond(int(cdist(origin[None], some.inputs).argmin()))
        of_runs = np.sort([beyond[some.simulations == number].min() for number in np.unique(some.simulations)])
        # A row with gaps goes by the nearest that has none.
        beyond = beyond[cdist(training.inputs, some.inputs).argmin(axis=1)]
        tame = beyond < Tuning.wildest * (of_runs[:core][-1] + Tuning.least_core)
        nearby[name] = replace(training.select(np.flatnonzero(tame)), remoteness=remoteness(beyond[tame]))
        if not tame.all():
            cliffs = Cliffs.between(space, origin, training.inputs[tame], training.inputs[~tame])
    return Region(nearby, finest.points[finest.best], True, cell, cliffs)
