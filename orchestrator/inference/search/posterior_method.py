"""`method = "posterior"`: the simulation that teaches most about the posterior, until that is accurate."""

from functools import cached_property

import numpy as np

from orchestrator.inference.arrays import Array
from orchestrator.inference.designs import latin_hypercube, scattered
from orchestrator.inference.sampling.importance import WeightedSample, resample
from orchestrator.inference.search.gain import Gain
from orchestrator.inference.search.method import Decision, Method
from orchestrator.inference.tuning import Tuning


class PosteriorMethod(Method):
    """The simulation with the greatest `Gain`, times its chance of success."""

    def accurate(self, tolerance: float) -> bool:
        """In the bulk and at the 95% limits. A sudden drop may be luck, so one more run confirms it."""
        if not self._enough or not self.modes.rough.within(tolerance):
            return False
        before = self.modes.previous
        return before.whole.ready and before.rough.within(tolerance, settled=True)

    def may_stop(self, decision: Decision) -> bool:
        return self._enough and decision.error is not None and decision.error < self.search.tolerance

    @property
    def _enough(self) -> bool:
        """One simulation fewer fits a plane exactly. Coarse ones may show the curvature, but three must be fine."""
        counts = [len(training.groups()) for training in self.surrogate.trainings.values()]
        fine = min(self.expensive + 2, Tuning.fewest_fine_runs)
        return self.surrogate.ready and max(counts) >= self.expensive + 2 and counts[-1] >= fine

    def looks_further(self) -> bool:
        """Whether a seemingly accurate posterior rests on too thin a look at the rest of the box."""
        thin = len(self.history) < min(each * self.expensive + more for each, more in Tuning.thorough_runs)
        return thin and self.modes.main.may_miss_a_feature

    @cached_property
    def _sample(self) -> WeightedSample:
        """Of the inputs at which the posterior reads the emulator."""
        return self.surrogate.read_at(self.surrogate.view(self.view))

    @cached_property
    def _gain(self) -> Gain:
        surrogate = self.surrogate
        pending = {name: self.history.at(name).rows(self.space, "pending") for name in surrogate.trainings}
        spectrum = (surrogate.marginal or surrogate.likelihood).spectrum
        sample = self._sample.thin(Tuning.gain_points, self.generator(1))
        return Gain(surrogate.likelihood, spectrum, sample, pending)

    def score(self, points: Array) -> float:
        return float(self._scores(self._few(self.space.to_unit(points))[None])[0])

    def _few(self, unit: Array) -> Array:
        """A table may hold far more cheap settings than it takes to tell a simulation's worth."""
        most = max(self.designs.rows, Tuning.scored_rows)
        return unit if len(unit) <= most else unit[scattered(unit, most)]

    def _scores(self, trials: Array) -> Array:
        rows = trials[:, 0]
        return self._gain(trials, self.fidelity) * self.designs.chance(rows) * self.surrogate.trust(rows)

    def _candidates(self, count: int, rng: np.random.Generator) -> Array:
        """Rows in the posterior, around it, and anywhere: a point beyond the edge often pins down the slope best."""
        sample, share = self._sample, count // (len(Tuning.candidate_reaches) + 1)
        reach = np.repeat(Tuning.candidate_reaches, share)[:, None]
        first, second = (sample.points[rng.permutation(resample(sample.weights, len(reach), rng))] for _ in range(2))
        anywhere = self.space.spread(latin_hypercube(share, self.space.size, rng))
        rows = np.clip(np.vstack([first + reach * (first - second), anywhere]), 0, 1)
        return rows[self.space.meets_constraints(rows)]

    def _settings(self, anchor: Array, rng: np.random.Generator) -> Array:
        """The best rows for a simulation at the anchor's place."""
        if not self.space.cheap.any():
            return anchor[None]
        options = self._candidates(max(Tuning.setting_options, Tuning.options_a_row * self.designs.rows), rng)
        rows = np.vstack([anchor, self.designs.combine(anchor[None], options)[0]])
        return self._gain.best_rows(rows[self.space.meets_constraints(rows)], self.designs.rows, self.fidelity)

    def choose(self, rng: np.random.Generator) -> Array:
        if self.designs.pool is not None:
            return self._from_pool(rng)
        designs, cheap = self.designs, self.space.cheap
        anchors = self._candidates(Tuning.candidates, rng)
        if cheap.all():
            return designs.points(self._settings(anchors[0], rng))
        scores = self._scores(anchors[:, None])
        settings = self._settings(anchors[scores.argmax()], rng)
        if cheap.any():
            anchors = np.vstack([anchors[np.argsort(-scores)[: Tuning.rescored]], anchors[:: Tuning.rescored_every]])
            scores = self._scores(designs.combine(anchors, settings))
        # Differential evolution: differences between good places have the scale and shape of the region worth trying.
        count = max(Tuning.least_offspring, Tuning.evolution_rows // len(settings))
        for stride in Tuning.evolution_strides:
            ranked = anchors[np.argsort(-scores)[: Tuning.evolution_parents]]
            a, b = rng.integers(len(ranked), size=(2, count))
            leaders = ranked[np.arange(count) % Tuning.evolution_leaders]
            fresh = np.clip(leaders + stride * (ranked[a] - ranked[b]), 0, 1)
            anchors, allowed = np.vstack([anchors, fresh]), self.space.meets_constraints(fresh)
            scores = np.append(scores, np.where(allowed, self._scores(designs.combine(fresh, settings)), -np.inf))
        return designs.points(self._settings(anchors[scores.argmax()], rng))

    def _from_pool(self, rng: np.random.Generator) -> Array:
        pool, groups = self.designs.pool, np.array(self.designs.open_groups)
        assert pool is not None
        settings = self._sample.points[resample(self._sample.weights, self.designs.rows, rng)]
        if len(groups) > Tuning.pool_best + Tuning.pool_others:
            # Of a large table, score the models that fit best and a sample of the rest.
            middles = self.space.to_unit(np.array([pool.groups[g][len(pool.groups[g]) // 2] for g in groups]))
            predicted = self.surrogate.emulator.predict(np.where(pool.free, settings[0], middles))[0]
            closest = groups[np.argsort(self.surrogate.focus.distances(predicted))[: Tuning.pool_best]]
            groups = np.union1d(closest, rng.choice(groups, Tuning.pool_others))
        trials = [self._few(self.space.to_unit(pool.points(group, settings))) for group in groups]
        scores, sizes = np.empty(len(trials)), np.array([len(trial) for trial in trials])
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            scores[alike] = self._scores(np.array([trials[i] for i in alike]))
        best = int(scores.argmax())
        return pool.points(groups[best], self._settings(trials[best][0], rng) if pool.free.any() else settings)
