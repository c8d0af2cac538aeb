"""The two ways to pick the next simulation: for the posterior, or for the best fit as in Algorithm 1."""

import numpy as np

from orchestrator.inference.acquisition import Gain
from orchestrator.inference.arrays import Array
from orchestrator.inference.choices import Choices
from orchestrator.inference.designs import latin_hypercube, scattered
from orchestrator.inference.importance import Cloud, Target, resample
from orchestrator.inference.paper import PaperEmulator, climb_improvement, improvement_in_fit

# As many settings of a free cheap parameter as the paper's restricted algorithm tries.
_SETTINGS = 40


class PosteriorCriterion:
    """The simulation with the greatest `Gain`, times its chance of success."""

    def __init__(self, target: Target, cloud: Cloud, choices: Choices, rng: np.random.Generator) -> None:
        self._target, self._cloud, self._choices, self._space = target, cloud, choices, choices.space
        self._gain = Gain(target.emulator, cloud.thin(256, rng), choices.history.rows(self._space, "pending"))

    def score(self, points: Array) -> float:
        return float(self._scores(self._few(self._space.to_unit(points))[None])[0])

    def _few(self, unit: Array) -> Array:
        """A table may hold far more cheap settings than it takes to tell a simulation's worth."""
        most = max(self._choices.rows, 12)
        return unit if len(unit) <= most else unit[scattered(unit, most)]

    def _scores(self, trials: Array) -> Array:
        return self._gain(trials) * self._choices.chance(trials[:, 0])

    def _candidates(self, count: int, rng: np.random.Generator) -> Array:
        """Rows in the posterior, around it, and anywhere: a point beyond the edge often pins down the slope best."""
        cloud, share = self._cloud, count // 8
        first, second = (cloud.points[rng.permutation(resample(cloud.weights, 7 * share, rng))] for _ in range(2))
        reach = np.repeat([0.0, 0.0, 0.0, 0.3, 0.3, 0.8, 2.0], share)[:, None]
        anywhere = self._space.spread(latin_hypercube(share, self._space.size, rng))
        return np.clip(np.vstack([first + reach * (first - second), anywhere]), 0, 1)

    def _settings(self, anchor: Array, rng: np.random.Generator) -> Array:
        """The best rows for a simulation at the anchor's place."""
        if not self._space.cheap.any():
            return anchor[None]
        options = self._candidates(max(48, 8 * self._choices.rows), rng)
        return self._gain.best_rows(self._choices.combine(anchor[None], options)[0], self._choices.rows)

    def choose(self, rng: np.random.Generator) -> Array:
        if self._choices.pool is not None:
            return self._from_pool(rng)
        choices, cheap = self._choices, self._space.cheap
        anchors = self._candidates(384, rng)
        if cheap.all():
            return choices.points(self._settings(anchors[0], rng))
        scores = self._scores(anchors[:, None])
        settings = self._settings(anchors[scores.argmax()], rng)
        if cheap.any():
            anchors = np.vstack([anchors[np.argsort(-scores)[:24]], anchors[::10]])
            scores = self._scores(choices.combine(anchors, settings))
        # Differential evolution: differences between good places have the scale and shape of the region worth trying.
        count = max(24, 96 // len(settings))
        for stride in (0.5, 0.25, 0.1):
            ranked = anchors[np.argsort(-scores)[:32]]
            a, b = rng.integers(len(ranked), size=(2, count))
            fresh = np.clip(ranked[np.arange(count) % 4] + stride * (ranked[a] - ranked[b]), 0, 1)
            anchors = np.vstack([anchors, fresh])
            scores = np.append(scores, self._scores(choices.combine(fresh, settings)))
        return choices.points(self._settings(anchors[scores.argmax()], rng))

    def _from_pool(self, rng: np.random.Generator) -> Array:
        pool, groups = self._choices.pool, np.array(self._choices.open_groups)
        assert pool is not None
        settings = self._cloud.points[resample(self._cloud.weights, self._choices.rows, rng)]
        if len(groups) > 2000:
            # Of a large table, score the models that fit best and a sample of the rest.
            middles = self._space.to_unit(np.array([pool.groups[g][len(pool.groups[g]) // 2] for g in groups]))
            fits = self._target.emulator.log_likelihood(np.where(pool.free, settings[0], middles))
            groups = np.union1d(groups[np.argsort(-fits)[:1500]], rng.choice(groups, 500))
        trials = [self._few(self._space.to_unit(pool.points(group, settings))) for group in groups]
        scores, sizes = np.empty(len(trials)), np.array([len(trial) for trial in trials])
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            scores[alike] = self._scores(np.array([trials[i] for i in alike]))
        best = int(scores.argmax())
        return pool.points(groups[best], self._settings(trials[best][0], rng))


class FitCriterion:
    """The expected improvement in fit. Running simulations are taken to return what the emulator predicts."""

    def __init__(self, emulator: PaperEmulator, best: float, cloud: Cloud, choices: Choices) -> None:
        self._cloud, self._choices, self._space = cloud, choices, choices.space
        pending = choices.history.rows(self._space, "pending")
        if len(pending):
            best = min(best, float(emulator.observation.misfit(emulator.predict(pending)[0]).min()))
            emulator = emulator.believing(pending)
        self._emulator, self._best = emulator, best

    def score(self, points: Array) -> float:
        unit = self._space.to_unit(points)
        return float(
            (improvement_in_fit(self._emulator.misfits(unit)[0], self._best) * self._choices.chance(unit)).max()
        )

    def _merits(self, unit: Array) -> Array:
        """The criterion where it is positive. It is zero over most of the box, where the misfit ranks the points."""
        misfits, chance = self._emulator.misfits(unit)[0], self._choices.chance(unit)
        improvement = improvement_in_fit(misfits, self._best) * chance
        return np.where(improvement > 0, improvement, -misfits.min(axis=0) / (chance + 1e-12))

    def choose(self, rng: np.random.Generator) -> Array:
        choices, pool = self._choices, self._choices.pool
        settings = choices.even_settings(rng)
        if pool is not None:
            options = choices.even_settings(rng, _SETTINGS)
            trials = [self._space.to_unit(pool.points(group, options)) for group in choices.open_groups]
            rows, groups = np.vstack(trials), np.repeat(choices.open_groups, [len(trial) for trial in trials])
            best = self._merits(rows).argmax()
            return pool.points(groups[best], self._including(rows[best], settings))
        rows = np.vstack([latin_hypercube(1024, self._space.size, rng), self._cloud.thin(128, rng).points])
        leaders = rows[np.argsort(-self._merits(rows))[:40]]
        peaks = np.array([climb_improvement(self._emulator, self._best, leaders[i]) for i in scattered(leaders, 5)])
        rows = np.vstack([peaks, leaders])
        return choices.points(self._including(rows[self._merits(rows).argmax()], settings))

    def _including(self, row: Array, settings: Array) -> Array:
        """A simulation through `row`, which takes the place of the nearest of the cheap settings."""
        rows = self._choices.combine(row[None], settings)[0]
        rows[np.linalg.norm(rows - row, axis=1).argmin()] = row
        return rows
