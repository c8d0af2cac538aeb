"""One descent: the runs from one start, where they point to, and whether they have arrived."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orchestrator.inference.arrays import Array
from orchestrator.inference.survey.regions import distances
from orchestrator.inference.survey.runs import Runs
from orchestrator.inference.survey.sketch import Sketch
from orchestrator.inference.tuning import Tuning


@dataclass(frozen=True)
class Outlook:
    """The place where a sketch expects the least χ², its own doubts included."""

    point: Array
    misfit: float
    drop: float  # from that of the best run
    curvature: Array  # (p, p): half the second derivatives there


@dataclass(frozen=True)
class Descent:
    runs: Runs
    start: int  # the id of its first trial
    left: bool = False  # the search has gone elsewhere since

    @cached_property
    def sketch(self) -> Sketch:
        return Sketch(self.runs)

    @property
    def place(self) -> Array:
        """Of its best run."""
        return self.runs.inputs[self.runs.best]

    def _expected(self, unit: Array) -> Array:
        sketch, space = self.sketch, self.runs.space
        doubt = Tuning.caution * sketch.size * sketch.variance(unit)
        return np.asarray((sketch.mean(unit) ** 2).sum(axis=1) + doubt - 2 * space.log_weight(unit))

    @cached_property
    def outlook(self) -> Outlook:
        """By Levenberg–Marquardt steps from the best run, which the error of the sketch's slopes damps."""
        sketch, space = self.sketch, self.runs.space
        point, metric = space.confine(self.place), np.diag(space.deviations**-2.0)
        misfit = first = self._expected(point[None])[0]
        for _ in range(Tuning.outlook_steps):
            jacobian, doubt = sketch.slopes(point)
            curvature = jacobian @ jacobian.T + np.diag(
                np.maximum(space.precision, Tuning.flat_pull * metric.diagonal())
            )
            gradient = jacobian @ sketch.mean(point[None])[0] + space.precision * (point - space.centre)
            free = np.flatnonzero(~space.held(point, -gradient))
            moves = np.zeros((len(Tuning.outlook_dampings), space.size))
            for move, (by_doubt, by_misfit) in zip(moves, Tuning.outlook_dampings, strict=True):
                damped = curvature * (1 + 1e-12 * np.eye(space.size)) + by_doubt * doubt + by_misfit * misfit * metric
                move[free] = np.linalg.solve(damped[np.ix_(free, free)], -gradient[free])
            tries = space.confine(point + np.vstack([share * moves for share in Tuning.outlook_shares]))
            misfits = np.where(space.meets_constraints(tries), self._expected(tries), np.inf)
            if misfits.min() > misfit - Tuning.least_drop:
                break
            point, misfit = tries[misfits.argmin()], misfits.min()
        return Outlook(point, misfit, first - misfit, curvature + Tuning.caution * doubt)

    @cached_property
    def progress(self) -> float:
        """How fast χ² falls: by what is expected next, or by what the last runs gained, if that is more."""
        runs, size = self.runs, self._expensive
        lag = size + Tuning.stall_runs
        if runs.count <= lag + size:
            return np.inf
        earlier = runs.simulations < np.unique(runs.simulations)[-lag]
        idle = len(np.unique(runs.simulations[runs.simulations > runs.simulations[runs.best]]))
        promised = self.outlook.drop * Tuning.broken_promise ** max(idle - lag, 0)
        return max(promised, float(runs.ranks[earlier].min() - runs.ranks.min()))

    @property
    def heat(self) -> float:
        """How much wider than the posterior, in variance, the next runs should scatter."""
        size = self.runs.space.size
        excess = self.outlook.misfit - self.runs.observation.size - 2 * size
        return max(1.0, Tuning.heating * min(excess, self.progress) / size)

    @cached_property
    def arrived(self) -> bool:
        """Whether its best run fits the data, or χ² has stopped falling, as it must where the model is wrong."""
        size = self.runs.space.size
        if self.runs.count < max(self._expensive + 2, Tuning.first_runs):
            return False
        outlook, near = self.outlook, Tuning.arrival * size
        fits = outlook.misfit + outlook.drop < self.runs.observation.size + near and outlook.drop < near
        each, share = Tuning.stall
        return fits or self.progress < max(each * size, share * outlook.misfit)

    @property
    def poor(self) -> bool:
        """Whether its best run fits worse than chance allows, even at the end of a descent."""
        size = self.runs.observation.size
        chance = Tuning.poor_descent * np.sqrt(2 * size) + Tuning.arrival * self.runs.space.size
        return bool(self.runs.misfit > size + chance)

    def outpaces(self, other: "Descent") -> bool:
        """Whether this one fits, and the other gains too slowly to be worth following."""
        if self.poor or other.runs.count < Tuning.first_runs:
            return False
        return other.progress < Tuning.hopeless * (other.outlook.misfit - self.runs.misfit)

    @property
    def _expensive(self) -> int:
        return int((~self.runs.space.cheap).sum())

    def explains(self, other: "Descent") -> bool:
        """Whether the other's best run is no better, has come near, and is one that this descent's runs foretold."""
        own, others = self.runs, other.runs
        if own.count < Tuning.first_runs or others.misfit < own.misfit:
            return False
        near = distances(own.space, other.place[None], self.place[None])[0, 0] < Tuning.home
        foretold = self.sketch.surprise(others.select(np.array([others.best])))[0] < Tuning.foretold
        return bool(foretold and (near or self.matched_by(other)))

    def matched_by(self, other: "Descent") -> bool:
        """Whether the other fits about as well."""
        each, more = Tuning.mode_margin
        return other.runs.misfit < self.runs.misfit + each * self.runs.space.size + more
