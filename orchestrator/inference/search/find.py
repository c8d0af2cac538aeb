"""The runs of a descent: the first few around its start, and then each a step and a survey of the slopes in one."""

from dataclasses import dataclass

import numpy as np

from orchestrator.inference.arrays import Array
from orchestrator.inference.designs import clearance
from orchestrator.inference.search.design_space import DesignSpace
from orchestrator.inference.survey.descent import Descent
from orchestrator.inference.survey.regions import distances
from orchestrator.inference.survey.survey import Survey, restart_places
from orchestrator.inference.tuning import Tuning


@dataclass(frozen=True)
class Find:
    survey: Survey
    designs: DesignSpace
    seed: int

    @property
    def under_way(self) -> bool:
        return self._awaited or self.survey.under_way is not None

    @property
    def _awaited(self) -> bool:
        """Whether a descent is due or begun, of which no run is back yet."""
        survey = self.survey
        if not survey.descents:
            # Runs that all lack some output give no descent anything to go by.
            return survey.compact and not self.designs.own.having("told")
        pending = [record.id for record in self.designs.own.having("pending")]
        return (
            bool(survey.restarts) and survey.restarts[-1] in pending and survey.restarts[-1] > survey.descents[-1].start
        )

    def next_run(self, rng: np.random.Generator) -> Array:
        descent = None if self._awaited else self.survey.under_way
        if descent and descent.runs.count >= Tuning.first_runs:
            return self._step(descent, rng)
        designs, space = self.designs, self.designs.space
        running = designs.own.having("pending")
        if len(running) > (~space.cheap).sum():
            # These will give every slope at the start, so more teach more elsewhere.
            return designs.space_filling(space.size + 1, self.seed, rng)
        if descent:
            return self._beside(descent.runs.inputs[0], rng)
        if running:
            start = next((record for record in running if record.id in self.survey.restarts[-1:]), running[0])
            return self._beside(space.to_unit(start.points)[0], rng)
        return self._first(rng)

    def _first(self, rng: np.random.Generator) -> Array:
        """Near the middle of the prior, unless that is forbidden or has failed."""
        space = self.designs.space
        row = np.clip(space.centre + Tuning.first_offset * space.deviations * rng.standard_normal(space.size), 0, 1)
        if len(self.designs.own):
            return self.designs.space_filling(space.size + 1, self.seed, rng)
        if not space.meets_constraints(row[None])[0]:
            row = space.interior[clearance(space.interior, space.interior.mean(axis=0)[None]).argmin()]
        return self.designs.nearest(row, rng)

    def restart(self, rng: np.random.Generator) -> Array:
        """The start that is furthest from where descents have begun and ended, and is likely to succeed."""
        survey, designs = self.survey, self.designs
        places, taken = restart_places(designs.space, self.seed), designs.own.rows(designs.space, "pending", "told")
        visited = [descent.place for descent in survey.descents] + [one.runs.inputs[0] for one in survey.descents[1:]]
        room = distances(designs.space, places, np.array(visited)).min(axis=1)
        fresh = clearance(places, taken) > Tuning.same_place
        return designs.nearest(places[(room * designs.chance(places) * (fresh + 1e-6)).argmax()], rng)

    def _beside(self, row: Array, rng: np.random.Generator) -> Array:
        """A short way from a start, in a direction that has not been tried."""
        space = self.designs.space
        directions = rng.standard_normal((Tuning.step_candidates, space.size))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        rows = self._allowed(row, Tuning.first_stride * directions * space.deviations)
        taken = self.designs.own.rows(space, "pending", "told", "failed")
        room = distances(self.designs.space, rows, taken).min(axis=1)
        return self.designs.nearest(rows[(room * self.designs.chance(rows)).argmax()], rng)

    def _allowed(self, row: Array, moves: Array) -> Array:
        """Rows (n, p) so far from this one, or as much of the way as the bounds and the constraints allow."""
        for _ in range(Tuning.retreats):
            rows = self.designs.space.confine(row + moves)
            allowed = self.designs.space.meets_constraints(rows)
            moves = np.where(allowed[:, None], moves, moves / 2)
        return rows[allowed] if allowed.any() else self.designs.space.interior

    def _step(self, descent: Descent, rng: np.random.Generator) -> Array:
        """The most telling place in a heated posterior around the sketch's best guess."""
        designs, space, outlook = self.designs, self.designs.space, descent.outlook
        precision = outlook.curvature / descent.heat + np.diag(Tuning.step_pull / space.deviations**2)
        sizes, axes = np.linalg.eigh(precision)
        white = rng.standard_normal((Tuning.step_candidates + Tuning.step_points, space.size))
        moves = white / np.sqrt(np.maximum(sizes, Tuning.step_pull)) @ axes.T
        cloud = self._allowed(outlook.point, moves[: Tuning.step_points])
        moves = moves[Tuning.step_points :]
        if designs.history.having("failed"):
            moves += rng.random((len(moves), 1)) ** 2 * space.offsets(descent.place, outlook.point)
        rows = self._allowed(outlook.point, moves)
        row = rows[(self._gains(descent, rows, cloud) * designs.chance(rows)).argmax()]
        # Half of the cheap settings serve this step, and the others show what lies further off.
        settings = designs.even_settings(rng)
        near = np.vstack([row, cloud])[: (len(settings) + 1) // 2]
        settings[: len(near)] = near
        return designs.through(row, settings)

    def _gains(self, descent: Descent, rows: Array, cloud: Array) -> Array:
        """What a run at each of the rows would teach about the cloud, once those that are running are in."""
        sketch, running = descent.sketch, self.designs.own.rows(self.designs.space, "pending")
        covariance = sketch.covariance(np.vstack([rows, cloud, running]))
        floor = sketch.noise + 1e-11
        for i in range(len(rows) + len(cloud), len(covariance)):
            covariance = covariance - np.outer(covariance[i], covariance[i]) / (abs(covariance[i, i]) + floor)
        own, variance = np.split(np.maximum(np.diag(covariance), 1e-14)[: len(rows) + len(cloud)], [len(rows)])
        cross = covariance[: len(rows), len(rows) : len(rows) + len(cloud)]
        left = variance - (1 - Tuning.step_distrust) * np.minimum(cross**2 / (own[:, None] + floor), variance)
        level = sketch.typical / Tuning.step_tolerance + 1e-100
        return np.asarray((np.log1p(level * variance) - np.log1p(level * left)).sum(axis=1))
