"""One step of all the walkers. It leaves the target invariant, adapts nothing, and reports what it saw."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import log_softmax, ndtr

from orchestrator.inference.arrays import Array, Indices, Mask
from orchestrator.inference.sampling.hmc.surface import ResponseSurface
from orchestrator.inference.sampling.target import Target
from orchestrator.inference.space import Space
from orchestrator.inference.tuning import Tuning

_FARTHEST = 8  # beyond this z, a unit coordinate rounds to its bound


def log_jacobian(z: Array) -> Array:
    """What turns a log density over the unit cube into one over z."""
    return -0.5 * (z**2).sum(axis=1)


@dataclass(frozen=True)
class Mode:
    """How walkers move near one peak."""

    surface: ResponseSurface
    mean: Array  # (p,): of the walkers
    spread: Array  # (p, p): a root of their covariance
    metric: Array  # (p, p): a root of the inverse mass
    leap: float
    duration: float  # of a trajectory

    def guide(self, z: Array) -> tuple[Array, Array]:
        """The surface's log density over z, and its gradient."""
        density, gradient = self.surface(ndtr(z))
        return density + log_jacobian(z), gradient * np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi) - z

    def trajectories(self, space: Space, z: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Their ends; the log ratio of the momenta's densities; and the log odds that the surface gives each end."""
        leaps = int(np.clip(np.ceil(self.duration / self.leap), 1, Tuning.most_leaps))
        longest, shortening = Tuning.leap_jitter
        leap = min(self.duration / leaps, self.leap) * (longest - shortening * rng.random((len(z), 1)) ** 2)
        first: Array = rng.standard_normal(z.shape)
        momentum = first
        before, gradient = self.guide(z)
        for _ in range(leaps):
            last = z
            momentum = momentum + 0.5 * leap * (gradient @ self.metric)
            z = z + leap * (momentum @ self.metric.T)
            if space.sliver:
                z, momentum = self._bounce(space, last, z, momentum, leap)
            after, gradient = self.guide(z)
            momentum = momentum + 0.5 * leap * (gradient @ self.metric)
        odds = 0.5 * (first**2 - momentum**2).sum(axis=1)
        return z, odds, odds + after - before

    def _bounce(self, space: Space, last: Array, z: Array, momentum: Array, leap: Array) -> tuple[Array, Array]:
        """Walkers that have left the allowed region are mirrored back into it or, failing that, turn round.

        This is Skilling's Galilean step, which is reversible whatever the mirror's direction.
        """
        z, momentum, out = z.copy(), momentum.copy(), ~space.meets_constraints(ndtr(z))
        normal = (space.outward(ndtr(z[out])) * np.exp(-0.5 * z[out] ** 2)) @ self.metric
        lengths = np.linalg.norm(normal, axis=1, keepdims=True)
        normal /= np.where(lengths > 0, lengths, 1)
        mirrored = momentum[out] - 2 * (momentum[out] * normal).sum(axis=1, keepdims=True) * normal
        onward = z[out] + leap[out] * (mirrored @ self.metric.T)
        returns = space.meets_constraints(ndtr(onward))[:, None]
        z[out], momentum[out] = np.where(returns, onward, last[out]), np.where(returns, mirrored, -momentum[out])
        return z, momentum

    def whiten(self, z: Array) -> Array:
        """(n, p) -> (p, n)."""
        return np.asarray(solve_triangular(self.spread, (z - self.mean).T, lower=True, check_finite=False))

    @property
    def log_volume(self) -> float:
        return float(np.log(np.diag(self.spread)).sum())

    def log_claim(self, z: Array) -> Array:
        """The density of a Student's t with the walkers' shape."""
        freedom, squares = Tuning.claim_freedom, (self.whiten(z) ** 2).sum(axis=0)
        return np.asarray(-(len(self.mean) + freedom) / 2 * np.log1p(squares / freedom) - self.log_volume)


@dataclass(frozen=True)
class Step:
    """Where n walkers are after it, and what a warm-up can learn from their proposals."""

    z: Array  # (n, p)
    density: Array  # (n,): the log density over z
    own: Indices  # (n,): the mode that each walker took for its own
    goal: Indices  # (n,): the mode that it made for
    accepted: Mask
    surface_odds: Array  # (n,): of a trajectory's end
    sound: Mask  # the proposals that did not diverge
    seen: tuple[Array, Array, Array]  # their unit points, weighted residuals and unconstrained log densities


def step(
    target: Target, modes: Sequence[Mode], z: Array, density: Array, rng: np.random.Generator, jumping: bool = True
) -> Step:
    """A trajectory for each walker or, for some, a jump to the like place in another mode."""
    n, claims = len(z), _claims(modes, z)
    own = (claims + rng.gumbel(size=claims.shape)).argmax(axis=1)
    jumps = jumping & (rng.random(n) < Tuning.jump_share)
    goal = np.where(jumps, rng.integers(len(modes), size=n), own)

    proposed, odds, surface_odds = z.copy(), np.zeros(n), np.zeros(n)
    for i, j in np.unique(np.column_stack([own, goal]), axis=0):
        rows, here, there = (own == i) & (goal == j), modes[i], modes[j]
        if i == j:
            proposed[rows], odds[rows], surface_odds[rows] = here.trajectories(target.space, z[rows], rng)
        else:
            proposed[rows] = there.mean + here.whiten(z[rows]).T @ there.spread.T
            odds[rows] = there.log_volume - here.log_volume

    sound = (np.abs(proposed) < _FARTHEST).all(axis=1) & np.isfinite(odds)
    proposed = np.where(sound[:, None], proposed, z)
    unit = ndtr(proposed[sound])
    residuals, unconstrained = target.unconstrained(unit)
    proposed_density = np.full(n, -np.inf)
    proposed_density[sound] = np.where(target.space.contains(unit), unconstrained, -np.inf)
    proposed_density += log_jacobian(proposed)

    odds += proposed_density - density + _claims(modes, proposed)[range(n), goal] - claims[range(n), own]
    accepted = odds > -rng.exponential(size=n)
    z, density = np.where(accepted[:, None], proposed, z), np.where(accepted, proposed_density, density)
    return Step(z, density, own, goal, accepted, surface_odds, sound, (unit, residuals, unconstrained))


def _claims(modes: Sequence[Mode], z: Array) -> Array:
    """The log chance (n, modes) that a walker takes each mode for its own."""
    return np.asarray(log_softmax([mode.log_claim(z) for mode in modes], axis=0).T)
