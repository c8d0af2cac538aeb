"""Where one step of a whole number matters, each of its values has a peak of its own in the other parameters."""

import numpy as np

from orchestrator.inference.arrays import Array
from orchestrator.inference.sampling.descent import descend
from orchestrator.inference.sampling.target import Target
from orchestrator.inference.tuning import Tuning


def with_neighbours(target: Target, peaks: Array, rng: np.random.Generator) -> Array:
    """These peaks (n, p), and the distinct ones at other whole numbers that can be reached from the high ones."""
    space = target.space
    if not space.integer.any() or not target.coarse(peaks, target.linearise(peaks)[2]).any():
        return peaks
    found = _distinct(target, np.empty((0, space.size)), peaks)
    heights = target(found)
    for _ in range(Tuning.lattice_rounds):
        tries = _around(
            target, rng.choice(found[heights >= heights.max() - Tuning.lowest_peak], Tuning.lattice_tries), rng
        )
        tries = descend(target, tries[space.contains(tries)], Tuning.descent_steps, hold_whole=True)
        fresh = _distinct(target, found, tries[target(tries) > heights.max() - Tuning.lowest_peak])
        if not len(fresh):
            break
        found, heights = np.vstack([found, fresh]), np.append(heights, target(fresh))
    return found[np.argsort(-heights)[: Tuning.most_lattice_peaks]]


def _around(target: Target, centres: Array, rng: np.random.Generator) -> Array:
    """Draws along the ridge that there would be without whole numbers, and a step or so off it."""
    space = target.space
    roots = np.linalg.cholesky(Tuning.first_curvature * target.linearise(centres)[2] + space.confinement)
    along, off = rng.standard_normal((2, *centres.shape))
    moves = np.linalg.solve(roots.transpose(0, 2, 1), along[..., None])[..., 0]
    return space.snap(space.confine(centres + moves + Tuning.lattice_stride * space.steps(centres) * off))


def _distinct(target: Target, known: Array, peaks: Array) -> Array:
    """Those of the peaks that are neither known nor like an earlier one."""
    if not len(peaks):
        return peaks
    count = len(known)
    for peak, metric in zip(peaks, target.metric(peaks) + target.space.confinement, strict=True):
        if (((known - peak) @ metric * (known - peak)).sum(axis=1) > Tuning.same_peak).all():
            known = np.vstack([known, peak])
    return known[count:]
