"""`method = "paper"`: Algorithm 1 of Takhtaganov, Lukić, Müller and Morozov, the expected improvement in fit."""

from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from orchestrator.inference.arrays import Array
from orchestrator.inference.designs import latin_hypercube, scattered
from orchestrator.inference.paper.emulators import with_own_predictions
from orchestrator.inference.paper.likelihood import MixtureLikelihood
from orchestrator.inference.paper.surrogate import PaperSurrogate
from orchestrator.inference.search.method import Decision, Method, Reason

# Algorithm 1 stops when the expected improvement is below this share of the best misfit.
_THRESHOLD = 0.01
# Data without noise can be fitted ever more closely, and a share of the misfit would never stop that.
_PERFECT = 0.01
# As many settings of a free cheap parameter as the paper's restricted algorithm tries.
_SETTINGS = 40


class PaperMethod(Method):
    """Running simulations are taken to return what the emulator predicts."""

    surrogate: PaperSurrogate

    def worth_running(self, score: float) -> bool:
        return not self.search.tolerance or score >= _THRESHOLD * max(self._best_so_far, _PERFECT)

    def spent(self) -> Reason | None:
        """A model outside the bounds cannot improve the fit."""
        return super().spent() or ("exhausted" if self.designs.exhausted_inside else None)

    def may_stop(self, decision: Decision) -> bool:
        return decision.score is not None and not self.worth_running(decision.score)

    @property
    def _best_so_far(self) -> float:
        """The misfit to beat. If no simulation lies inside the bounds, it is the worst of those outside."""
        surrogate, best = self.surrogate, self.surrogate.best_misfit
        return float(np.nanmax(surrogate.observation.misfit(surrogate.training.outputs))) if best is None else best

    @cached_property
    def _best(self) -> float:
        if not len(pending := self.history.rows(self.space, "pending")):
            return self._best_so_far
        expected = self.surrogate.observation.misfit(self.surrogate.emulator.predict(pending)[0])
        return min(self._best_so_far, float(expected.min()))

    @cached_property
    def _likelihood(self) -> MixtureLikelihood:
        emulator, pending = self.surrogate.emulator, self.history.rows(self.space, "pending")
        emulator = with_own_predictions(emulator, pending) if len(pending) else emulator
        return MixtureLikelihood(emulator, self.surrogate.observation, self.surrogate.model)

    def score(self, points: Array) -> float:
        unit = self.space.to_unit(points)
        return float(
            (improvement_in_fit(self._likelihood.misfits(unit)[0], self._best) * self.designs.chance(unit)).max()
        )

    def _merits(self, unit: Array) -> Array:
        """The criterion where it is positive. It is zero over most of the box, where the misfit ranks the points."""
        misfits, chance = self._likelihood.misfits(unit)[0], self.designs.chance(unit)
        improvement = improvement_in_fit(misfits, self._best) * chance
        merits = np.where(improvement > 0, improvement, -misfits.min(axis=0) / (chance + 1e-12))
        return np.where(self.space.in_box(unit) & self.space.meets_constraints(unit), merits, -np.inf)

    def choose(self, rng: np.random.Generator) -> Array:
        designs, pool = self.designs, self.designs.pool
        settings = designs.even_settings(rng)
        if pool is not None:
            candidates = designs.open_groups_inside
            options = designs.even_settings(rng, _SETTINGS)
            trials = [self.space.to_unit(pool.points(group, options)) for group in candidates]
            rows, groups = np.vstack(trials), np.repeat(candidates, [len(trial) for trial in trials])
            best = self._merits(rows).argmax()
            return pool.points(groups[best], self._including(rows[best], settings))
        rows = np.vstack([latin_hypercube(1024, self.space.size, rng), self.surrogate.sample.thin(128, rng).points])
        leaders = rows[np.argsort(-self._merits(rows))[:40]]
        peaks = np.array([climb_improvement(self._likelihood, self._best, leaders[i]) for i in scattered(leaders, 5)])
        rows = np.vstack([peaks, leaders])
        return designs.points(self._including(rows[self._merits(rows).argmax()], settings))

    def _including(self, row: Array, settings: Array) -> Array:
        """A simulation through `row`, which takes the place of the nearest of the cheap settings."""
        rows = self.designs.combine(row[None], settings)[0]
        rows[np.linalg.norm(rows - row, axis=1).argmin()] = row
        return rows


def improvement_in_fit(misfits: Array, best: float) -> Array:
    """Expected drop below the best misfit so far: (particles, ...) -> (...)."""
    return np.asarray(np.maximum(best - misfits, 0.0).mean(axis=0))


def climb_improvement(likelihood: MixtureLikelihood, best: float, start: Array) -> Array:
    """A local maximum of the expected improvement in the unit cube."""

    def loss(point: Array) -> tuple[float, Array]:
        misfits, gradients = likelihood.misfits_and_gradients(point)
        # Where no particle improves, the criterion is flat: follow the one that comes closest.
        active = misfits <= max(best, misfits.min())
        norm = len(misfits) * max(best, 1e-12)
        return (misfits[active] - best).sum() / norm, gradients[active].sum(axis=0) / norm

    options = {"maxfun": 25, "ftol": 1e-5}
    return np.asarray(
        minimize(loss, start, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * len(start), options=options).x
    )
