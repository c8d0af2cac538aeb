"""The way to a target's peaks."""

import numpy as np

from orchestrator.inference.arrays import Array, Mask
from orchestrator.inference.designs import latin_hypercube
from orchestrator.inference.sampling.target import Target
from orchestrator.inference.tuning import Tuning


def starting_points(target: Target, seeds: Array, count: int, rng: np.random.Generator) -> Array:
    """Points to descend from: the best `count` of the seeds, and of points spread over the prior."""
    spread = target.space.spread(latin_hypercube(Tuning.spread_starts * count, target.space.size, rng))
    groups = [group[target.space.contains(group)] for group in (np.clip(seeds, 0, 1), spread, target.space.interior)]
    groups = [groups[0], np.vstack([groups[1], groups[2][: Tuning.interior_starts * count]])]
    return np.vstack([group[np.argsort(-target(group))[:count]] for group in groups])


def laplace_draws(target: Target, peak: Array, count: int, rng: np.random.Generator) -> Array:
    """From the Gaussian that has the target's curvature at a point (1, p), cut back into the cube."""
    size = target.space.size
    root = np.linalg.cholesky(target.linearise(peak)[2][0] + target.space.confinement)
    return np.clip(peak + np.linalg.solve(root.T, rng.standard_normal((size, count))).T, 0, 1)


def descend(target: Target, unit: Array, steps: int, hold_whole: bool = False) -> Array:
    """Levenberg–Marquardt steps from all points at once, towards the nearest best fits that the prior allows.

    Whole numbers first move as if they were not, and are then rounded and held.
    """
    space = target.space
    if not (hold_whole and space.integer.any()):
        unit = _descend(target, unit, steps, np.zeros(space.size, dtype=bool))
    if space.integer.any():
        unit = _descend(target, space.snap(unit), 0 if space.integer.all() else steps, space.integer)
    return unit


def _descend(target: Target, unit: Array, steps: int, held: Mask) -> Array:
    unit, moving = unit.copy(), np.arange(len(unit))
    for _ in range(steps):
        if not len(moving):
            break
        unit[moving], drops = _step(target, unit[moving], held)
        moving = moving[drops > Tuning.least_drop]
    return unit


def _step(target: Target, unit: Array, held: Mask) -> tuple[Array, Array]:
    """The best of several dampings from each point, and by how much it lowers the misfit."""
    n, p = unit.shape
    weights, descent, curvature = target.linearise(unit)
    free = ~target.space.held(unit, descent) & ~held
    curvature = curvature * free[:, :, None] * free[:, None, :]
    damped = curvature[:, None] + np.array(Tuning.dampings)[:, None, None] * np.eye(p)
    moves = np.linalg.solve(damped, (descent * free)[:, None, :, None])[..., 0]
    moves = np.concatenate([np.zeros((n, 1, p)), moves, Tuning.short_step * moves[:, :1]], axis=1)
    tries = target.space.confine(unit[:, None] + moves).reshape(-1, p)
    squares = target.residuals(tries)[0].reshape(n, moves.shape[1], -1) ** 2
    losses = np.einsum("ntq,nq->nt", squares, weights) - 2 * target.space.log_prior(tries).reshape(n, -1)
    return tries.reshape(n, -1, p)[np.arange(n), losses.argmin(axis=1)], losses[:, 0] - losses.min(axis=1)
