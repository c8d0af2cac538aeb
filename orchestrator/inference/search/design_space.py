"""The simulations that a decision may choose from, and the space-filling choice among them."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.spatial.distance import cdist

from orchestrator.inference.arrays import Array, Mask
from orchestrator.inference.designs import clearance, latin_hypercube, maximin_design, scattered
from orchestrator.inference.history import History
from orchestrator.inference.search.candidates import Candidates
from orchestrator.inference.search.failures import chance_of_success
from orchestrator.inference.space import Space
from orchestrator.inference.tuning import Tuning

_SAME = 1e-12  # rows that are nearer differ by rounding


@lru_cache(maxsize=8)
def _design(count: int, size: int, seed: int) -> Array:
    return maximin_design(count, size, np.random.default_rng([seed, 0, count]))


def _keys(unit: Array) -> list[tuple[float, ...]]:
    return list(map(tuple, np.round(unit / _SAME).tolist()))


@dataclass(frozen=True)
class DesignSpace:
    """A *place* is a setting of the expensive parameters. A simulation is one place with `rows` cheap settings.

    With whole numbers no row is offered twice, unless the simulator reports noise.
    """

    space: Space
    pool: Candidates | None
    rows: int
    history: History  # of all fidelities
    fidelity: str | None = None

    @cached_property
    def own(self) -> History:
        """The trials at this fidelity."""
        return self.history.at(self.fidelity)

    @cached_property
    def open_groups(self) -> list[int]:
        """The pool's groups that no trial has used. An excluded one would only give its bad result again."""
        assert self.pool is not None
        return self.pool.unused(self.own.places(self.space, "pending", "told", "failed", "excluded"))

    @property
    def open_groups_inside(self) -> list[int]:
        return [group for group in self.open_groups if self.pool and self.pool.inside[group]]

    @property
    def exhausted(self) -> bool:
        if self.pool is not None:
            return not self.open_groups
        return bool(self._tried) and len(self.space.lattice) > 0 and not self._is_new(self.space.lattice).any()

    @property
    def exhausted_inside(self) -> bool:
        """The same, but for a pool's groups outside the bounds."""
        return self.exhausted if self.pool is None else not self.open_groups_inside

    @cached_property
    def _tried(self) -> set[tuple[float, ...]]:
        """The rows that would only give the same result again."""
        noisy = any(record.errors is not None and (record.errors > 0).any() for record in self.own)
        if noisy or not self.space.integer.any():
            return set()
        return set(_keys(self.own.rows(self.space, "pending", "told", "failed", "excluded")))

    def _is_new(self, unit: Array) -> Mask:
        if not self._tried:
            return np.ones(len(unit), dtype=bool)
        return np.array([key not in self._tried for key in _keys(self.space.snap(unit))], dtype=bool)

    def _nearest_new(self, row: Array) -> Array:
        """The allowed row that is nearest to this one and has not been tried."""
        space, rng = self.space, np.random.default_rng(len(self.history))
        reaches = np.geomspace(Tuning.nearest_try, 1, Tuning.nearby_tries)[:, None]
        nearby = space.confine(row + reaches * rng.standard_normal((len(reaches), space.size)))
        rows = space.snap(np.vstack([nearby[space.meets_constraints(nearby)], space.lattice, space.interior]))
        return np.asarray(rows[np.where(self._is_new(rows), clearance(rows, row[None]), np.inf).argmin()])

    def allows(self, points: Array) -> bool:
        """Whether these points (m, p) are one simulation that could be chosen now."""
        unit = self.space.to_unit(points)
        places = unit[:, ~self.space.cheap]
        if np.ptp(places, axis=0).any():
            return False
        if self.pool is None:
            whole = not (points[:, self.space.integer] % 1).any()
            return whole and all(self.space.in_box(unit) & self.space.meets_constraints(unit) & self._is_new(unit))
        return bool(set(self.open_groups) - set(self.pool.unused(places[:1])))

    def chance(self, unit: Array) -> Array:
        """That a simulation through each of these rows (n, p) gives a new result, as other cheap settings may."""
        return self.success(unit) * (self._is_new(unit) | self.space.cheap.any())

    def success(self, unit: Array) -> Array:
        """The chance that it does not fail."""
        return self._chance_at(self.space.snap(unit)[:, ~self.space.cheap])

    def _chance_at(self, places: Array) -> Array:
        return chance_of_success(places, *(self.history.places(self.space, state) for state in ("told", "failed")))

    def combine(self, anchors: Array, settings: Array) -> Array:
        """Simulations at the anchors' places (n, p) with the same cheap settings (m, p): (n, m, p)."""
        return np.where(self.space.cheap, settings[None], anchors[:, None])

    def even_settings(self, rng: np.random.Generator, count: int | None = None) -> Array:
        """Unit rows whose cheap coordinates cover their ranges."""
        cheap = self.space.cheap
        settings = np.full((count or self.rows, self.space.size), 0.5)
        settings[:, cheap] = self.space.spread(latin_hypercube(len(settings), int(cheap.sum()), rng), cheap)
        return settings

    def points(self, unit: Array) -> Array:
        """A trial's points from those of its unit rows that meet the constraints and are new, in ascending order."""
        rows = unit[self.space.meets_constraints(unit) & self._is_new(unit)]
        if self._tried and not len(rows):
            rows = self._nearest_new(unit[0])[None]
        if (self.space.integer & self.space.cheap).any():
            rows = self._topped_up(rows)
        return np.unique(self.space.from_unit(rows), axis=0)

    def _topped_up(self, rows: Array) -> Array:
        """Cheap whole numbers that coincide, or were tried, give way to others at the same place."""
        settings = self.even_settings(np.random.default_rng(len(self.history)), Tuning.options_a_row * self.rows)
        others = self.combine(rows[:1], settings)[0]
        rows = self.space.snap(np.vstack([rows, others[self.space.meets_constraints(others) & self._is_new(others)]]))
        return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])[: self.rows]]

    def through(self, row: Array, settings: Array) -> Array:
        """The points of a simulation at a row's place. Where constraints forbid some settings, the row's own joins."""
        rows = self.combine(row[None], settings)[0]
        if not (allowed := self.space.meets_constraints(rows)).all():
            rows[allowed.argmin()] = row
        return self.points(rows)

    def nearest(self, row: Array, rng: np.random.Generator) -> Array:
        """The points of a simulation at, or nearest to, a row's place, with evenly spread cheap settings."""
        if self.pool is None:
            return self.through(row, self.even_settings(rng))
        distances = cdist(row[None, ~self.space.cheap], self.pool.places[self.open_groups])
        return self.pool.points(self.open_groups[distances.argmin()], self.even_settings(rng))

    def space_filling(self, size: int, seed: int, rng: np.random.Generator) -> Array:
        """The point of a maximin design of this size that is least covered; once it is used up, the emptiest place."""
        expensive = ~self.space.cheap
        taken = self.own.places(self.space, "pending", "told", "failed")
        settings = self.even_settings(rng)
        if self.pool is None:
            rows = self._spread_rows(_design(size, int(expensive.sum()), seed), len(taken) >= size, rng)
            if not expensive.any():
                return self.through(rows[0], settings)
            if len(self.space.interior) and clearance(rows[:, expensive], taken).max() < _SAME:
                rows = self.space.snap(self.space.more_interior(rng))
            return self.through(rows[self._emptiest(rows[:, expensive], taken)], settings)
        if not expensive.any():
            return self.pool.points(0, settings)
        design, groups = _design(size, int(expensive.sum()), seed), self.open_groups_inside or self.open_groups
        if len(taken) < size:
            groups = sorted(set(self._nearest_groups(design)) & set(groups)) or groups
        return self.pool.points(groups[self._emptiest(self.pool.places[groups], taken)], settings)

    def _spread_rows(self, design: Array, used_up: bool, rng: np.random.Generator) -> Array:
        """Rows at the design's places, and where the constraints forbid some, rows that they allow."""
        space, expensive = self.space, ~self.space.cheap
        if used_up:
            anywhere = latin_hypercube(Tuning.fill_candidates, design.shape[1], rng)
            design = Tuning.fill_margin + (1 - 2 * Tuning.fill_margin) * anywhere
        rows = np.full((len(design), space.size), 0.5)
        rows[:, expensive] = space.spread(design, expensive)
        if (forbidden := ~space.meets_constraints(rows)).any():
            options = space.interior[scattered(space.interior, max(len(design), 4))]
            rows = np.vstack([rows[~forbidden], options])
        return space.snap(rows)

    def _emptiest(self, places: Array, taken: Array) -> int:
        return int((clearance(places, taken) * (self._chance_at(places) + 1e-6)).argmax())

    def _nearest_groups(self, design: Array) -> list[int]:
        """A different group for each point of the design, which is stretched over the pool."""
        assert self.pool is not None
        places, groups = self.pool.places, list[int]()
        low, high = np.clip(places.min(axis=0), 0, 1), np.clip(places.max(axis=0), 0, 1)
        for distances in cdist(low + design * (high - low), places)[: len(places)]:
            distances[~self.pool.inside] += 1e3
            distances[groups] = np.inf
            groups.append(int(distances.argmin()))
        return groups
