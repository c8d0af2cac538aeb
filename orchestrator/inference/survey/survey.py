"""The descents that a history holds, and the modes that they found.

Nothing but the trials themselves is remembered. A restart begins at one of a few places that follow from the seed, so a
trial at such a place shows where a new descent began.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from orchestrator.inference.arrays import Array, Indices, Mask
from orchestrator.inference.designs import latin_hypercube, scattered
from orchestrator.inference.emulator.training import Training
from orchestrator.inference.history import History
from orchestrator.inference.likelihood.model import Model
from orchestrator.inference.likelihood.observation import Observation
from orchestrator.inference.space import Space
from orchestrator.inference.survey.descent import Descent
from orchestrator.inference.survey.regions import Cell, Region, distances, local_region
from orchestrator.inference.survey.runs import Runs
from orchestrator.inference.tuning import Tuning


def restart_places(space: Space, seed: int) -> Array:
    """Unit rows, in opposite pairs where the constraints allow them."""
    half = latin_hypercube(Tuning.restart_places // 2, space.size, np.random.default_rng([seed, 4])) - 0.5
    offsets = Tuning.restart_reach * np.sqrt(12) * np.vstack([half, -half])
    rows = np.clip(np.clip(space.centre, 0, 1) + offsets * space.deviations, 0, 1)
    allowed = space.meets_constraints(rows)
    if not allowed.all():
        # The first of the interior are where an initial design goes.
        others = space.interior[::-1]
        rows = np.vstack([rows[allowed], others[scattered(others, int((~allowed).sum()))]])
    return space.snap(rows)


def restarts_in(history: History, space: Space, seed: int) -> tuple[int, ...]:
    """The ids of the trials that began a restart."""
    records, expensive = history.having("pending", "told")[1:], ~space.cheap
    asked = np.reshape([(one.points if one.asked is None else one.asked)[0] for one in records], (-1, space.size))
    gaps = cdist(space.to_unit(asked)[:, expensive], restart_places(space, seed)[:, expensive]).min(axis=1)
    return tuple(record.id for record, gap in zip(records, gaps, strict=True) if gap < 1e-9)


@dataclass(frozen=True)
class Survey:
    model: Model
    observation: Observation
    trainings: Mapping[str | None, Training]  # by fidelity, the truth last
    fidelity: str | None  # that at which descents are made
    restarts: tuple[int, ...]
    compact: bool  # the search begins with a descent, unless its first run shows the box to be narrow

    @cached_property
    def runs(self) -> Runs:
        return Runs.of(self.model, self.observation, self.trainings[self.fidelity])

    @cached_property
    def descents(self) -> list[Descent]:
        """Each has the runs from its start, until the next start or until one lies by an earlier descent's best."""
        runs, found = self.runs, list[Descent]()
        for start, end in zip((0, *self.restarts), (*self.restarts, np.inf), strict=True):
            rows = np.flatnonzero((runs.simulations >= start) & (runs.simulations < end))
            own = self._before_leaving(rows, [one.place for one in found])
            if len(own):
                found.append(Descent(runs.select(own), start, left=len(own) < len(rows) or end < np.inf))
        return found

    def _before_leaving(self, rows: Indices, earlier: list[Array]) -> Indices:
        runs = self.runs
        for simulation in np.unique(runs.simulations[rows])[1:] if earlier else ():
            before, place = rows[runs.simulations[rows] < simulation], runs.inputs[runs.simulations == simulation][:1]
            own, *others = distances(
                self.runs.space, place, np.array([runs.inputs[before[runs.ranks[before].argmin()]], *earlier])
            )[0]
            if min(others) < Tuning.leaving * own:
                return before
        return rows

    @cached_property
    def probes(self) -> Mask:
        """The rows with which restarts began."""
        return np.isin(self.runs.simulations, self.restarts)

    @cached_property
    def far(self) -> Mask:
        """The rows that lie far from where the first descent ended."""
        return np.asarray(
            distances(self.runs.space, self.runs.inputs, self.descents[0].place[None])[:, 0] > Tuning.far_run
        )

    @cached_property
    def descends_at_once(self) -> bool:
        """Whether the first runs are those of a descent, and not spread over the box."""
        runs = self.runs
        if not self.compact or not len(runs):
            return self.compact
        first = runs.select(np.flatnonzero(np.isin(runs.simulations, np.unique(runs.simulations)[: Tuning.first_runs])))
        opening = first.misfits[first.simulations == first.simulations[0]].min()
        together = distances(runs.space, first.inputs, first.inputs[:1]).max() < Tuning.far_run
        return bool(together and opening > self.observation.size + Tuning.narrow_box * runs.space.size)

    @cached_property
    def local(self) -> bool:
        """Whether the box is too wide to be emulated as a whole."""
        if self.descends_at_once or len(self.modes) > 1:
            return True
        each, more = Tuning.least_patience if self.compact else Tuning.patience
        if self.runs.count < each * (~self.runs.space.cheap).sum() + more:
            return False
        return bool((self.descents[0].sketch.surprise(self.runs) > Tuning.wild).any())

    @cached_property
    def modes(self) -> list[Descent]:
        """The descents that fit about as well as the best, and that no better one explains. The best is first."""
        ranked = sorted(self.descents, key=lambda descent: descent.runs.misfit)
        modes = ranked[:1]
        for descent in ranked[1:]:
            if ranked[0].matched_by(descent) and descent.arrived and not any(mode.explains(descent) for mode in modes):
                modes.append(descent)
        return modes

    @cached_property
    def under_way(self) -> Descent | None:
        """The descent that has not ended, if there is one."""
        if not self.descents or self.descents[-1].left:
            return None
        *earlier, last = self.descents
        if not earlier and not self.local:
            return None
        needless = any(one.explains(last) or one.outpaces(last) for one in earlier)
        return None if needless or last.arrived else last

    @cached_property
    def regions(self) -> list[Region]:
        if not len(self.runs):
            return [Region(self.trainings)]
        if not self.local:
            finest = [runs for runs in self.by_fidelity.values() if len(runs)][-1]
            return [Region(self.trainings, finest.points[finest.best])]
        centres = np.array([mode.place for mode in self.modes])
        cells = [Cell(self.runs.space, np.roll(centres, -number, axis=0)) for number in range(len(centres))]
        return [local_region(self.trainings, self.by_fidelity, cell if len(cells) > 1 else None) for cell in cells]

    @cached_property
    def by_fidelity(self) -> dict[str | None, Runs]:
        return {
            name: self.runs if name == self.fidelity else Runs.of(self.model, self.observation, training)
            for name, training in self.trainings.items()
        }
