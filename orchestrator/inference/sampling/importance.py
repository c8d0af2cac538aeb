"""Weighted samples of the emulated posterior, from a mixture of Gaussians that is fitted to it in a few rounds.

Importance weights, unlike chains, give separate modes their right shares. The Gaussians follow the local curvature of
the misfit, so they find narrow and curved ridges.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from orchestrator.inference.arrays import Array, Indices
from orchestrator.inference.designs import latin_hypercube
from orchestrator.inference.sampling.descent import descend
from orchestrator.inference.sampling.lattice import with_neighbours
from orchestrator.inference.sampling.seam import emptiest_seam, turned
from orchestrator.inference.sampling.target import Target
from orchestrator.inference.tuning import Tuning


@dataclass(frozen=True)
class Mixture:
    """Equally weighted Gaussians with centres (k, p) and precisions RRᵀ, where the roots R are (k, p, p)."""

    centres: Array
    roots: Array

    def __add__(self, other: "Mixture") -> "Mixture":
        return Mixture(np.vstack([self.centres, other.centres]), np.vstack([self.roots, other.roots]))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        which = rng.integers(len(self.centres), size=count)
        white = rng.standard_normal((count, self.centres.shape[1]))
        return self.centres[which] + np.einsum("np,npq->nq", white, np.linalg.inv(self.roots)[which])

    def log_density(self, unit: Array) -> Array:
        k, p = self.centres.shape
        white = unit @ self.roots.transpose(1, 2, 0).reshape(p, -1)
        white = white.reshape(-1, p, k) - np.einsum("kp,kpq->qk", self.centres, self.roots)
        log_heights = np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        each = log_heights - 0.5 * np.einsum("npk,npk->nk", white, white)
        top = each.max(axis=1)
        return top + np.log(np.exp(np.maximum(each - top[:, None], -50)).mean(axis=1)) - 0.5 * p * np.log(2 * np.pi)


@dataclass(frozen=True)
class WeightedSample:
    """Points (n, p) with normalised importance weights, their log densities, and any mixture that they came from."""

    points: Array
    weights: Array
    log_density: Array
    mixture: Mixture | None = None
    seam: Array | float = 0.0  # from which the mixture counts periodic coordinates
    log_evidence: float = np.nan  # of the density's integral

    @classmethod
    def even(cls, points: Array) -> "WeightedSample":
        return cls(points, np.full(len(points), 1 / len(points)), np.zeros(len(points)))

    def thin(self, count: int, rng: np.random.Generator) -> "WeightedSample":
        """At most `count` distinct points that stand for all."""
        rows, copies = np.unique(resample(self.weights, count, rng), return_counts=True)
        return replace(self, points=self.points[rows], weights=copies / count, log_density=self.log_density[rows])


def resample(weights: Array, count: int, rng: np.random.Generator) -> Indices:
    """Systematic resampling."""
    total = np.cumsum(weights)
    return np.searchsorted(total, (np.arange(count) + rng.random()) / count * total[-1])


def _effective_size(weights: Array) -> float:
    return float(1 / (weights @ weights))


def _adapt(target: Target, points: Array, log_weights: Array, count: int, rng: np.random.Generator) -> Mixture:
    """Gaussians on a draw of the points, no wider than the local curvature and the whole sample allow."""
    p = points.shape[1]
    # While a few points hold all the weight, flatten it, so that the next round looks around them.
    each, more = Tuning.least_weighty
    while _effective_size(weights := softmax(log_weights)) < min(each * p + more, len(points) / 2):
        log_weights = Tuning.flattening * log_weights
    centres = points[resample(weights, count, rng)]
    offsets = points - weights @ points
    overall = np.linalg.inv((offsets.T * weights) @ offsets + 1e-14 * np.eye(p))
    overall = (overall + overall.T) / 2
    shrink = rng.choice([*Tuning.component_shrinks, Tuning.ridge_shrink / p], count)[:, None, None]
    return Mixture(centres, np.linalg.cholesky(Tuning.later_curvature * target.metric(centres) + shrink * overall))


def importance_sample(
    target: Target, seeds: Array, rng: np.random.Generator, effort: int = 1, local: bool = False
) -> WeightedSample:
    """Sample the target. `seeds` are points near which a narrow mode may hide: the finished simulations.

    A `local` target has all its mass near those.
    """
    seam = emptiest_seam(target, seeds, rng)
    sample = _sample(turned(target, seam), target.space.wrap(seeds - seam), rng, effort, local)
    return replace(sample, points=target.space.snap(sample.points + seam), seam=seam)


def _sample(target: Target, seeds: Array, rng: np.random.Generator, effort: int, local: bool) -> WeightedSample:
    space, p = target.space, target.space.size
    batch, wanted = Tuning.batch * effort, Tuning.effective_size * effort
    spread = 0 if local else 2 * batch
    points = latin_hypercube(spread, p, rng)
    density = target(points)
    best, seeded, blind = (count * effort for count in Tuning.importance_starts)
    starts = [points[np.argsort(-density)[:best]]]
    for group in (np.clip(seeds, 0, 1), space.interior, points[:blind])[: 1 if local else None]:
        starts.append(group[np.argsort(-target(group))[:seeded]])
    start = np.vstack(starts)
    modes = with_neighbours(target, descend(target, start[space.contains(start)], Tuning.descent_steps), rng)
    precisions = Tuning.first_curvature * target.metric(modes) + space.confinement
    mixture = Mixture(modes, np.linalg.cholesky(precisions))

    # Every point is weighed against all rounds together, as if drawn from their sum.
    rounds: list[tuple[float, Mixture]] = []
    points, density = points[np.isfinite(density)], density[np.isfinite(density)]
    log_spread = np.log(spread) if spread else -np.inf
    proposal = np.full(len(points), log_spread)
    if len(points) > Tuning.adapt_points * p:
        mixture += _adapt(target, points, density, len(modes), rng)
    for _ in range(Tuning.rounds + Tuning.more_rounds * effort):
        fresh, drawn = np.empty((0, p)), 0
        while len(fresh) < Tuning.batch_filled * batch and drawn < Tuning.most_batches * batch:
            more = mixture.draw(batch, rng)
            fresh, drawn = np.vstack([fresh, more[space.contains(more)]]), drawn + batch
        earlier = np.full(len(fresh), log_spread)
        for log_count, old in rounds:
            earlier = np.logaddexp(earlier, log_count + old.log_density(fresh))
        rounds.append((np.log(drawn), mixture))
        points, density = np.vstack([points, fresh]), np.append(density, target(fresh))
        proposal = np.logaddexp(np.append(proposal, earlier), np.log(drawn) + mixture.log_density(points))
        mixture = _adapt(target, points, density - proposal, Tuning.components * effort, rng)
        # Where the emulator is unsure, the posterior can have a low, wide plateau that holds real mass. Capping the
        # density shows such regions, which the peak would outshine until they had been sampled well.
        if not local:
            capped = np.minimum(density, density.max() - (p + Tuning.plateau_depth) * (1 + 1 / len(rounds)))
            mixture += _adapt(target, points, capped - proposal, Tuning.plateau_components * effort, rng)
        least = Tuning.least_local_rounds if local else Tuning.least_rounds
        if len(rounds) >= least and _effective_size(softmax(density - proposal)) > wanted:
            break
    return WeightedSample(
        points, softmax(density - proposal), density, mixture, log_evidence=logsumexp(density - proposal)
    )
