"""Samplers see walls at the cube's faces, so a periodic parameter is turned until its seam is where little mass is."""

from dataclasses import dataclass

import numpy as np

from orchestrator.inference.arrays import Array
from orchestrator.inference.sampling.descent import descend, starting_points
from orchestrator.inference.sampling.target import Target
from orchestrator.inference.tuning import Tuning


@dataclass(frozen=True)
class _Turned(Target):
    original: Target
    seam: Array

    def residuals(self, unit: Array) -> tuple[Array, Array]:
        return self.original.residuals(self.space.wrap(unit + self.seam))

    def evaluate(self, unit: Array) -> tuple[Array, Array]:
        return self.original.evaluate(self.space.wrap(unit + self.seam))

    def log_likelihood(self, unit: Array) -> Array:
        return self.original.log_likelihood(self.space.wrap(unit + self.seam))


def turned(target: Target, seam: Array | float) -> Target:
    """The same density, with coordinates that are counted from `seam`."""
    return _Turned(target.space.turned(np.asarray(seam)), target, np.asarray(seam)) if np.any(seam) else target


def emptiest_seam(target: Target, seeds: Array, rng: np.random.Generator) -> Array:
    """For each periodic parameter the middle of the widest gap between peaks, and 0 for the others: (p,)."""
    space = target.space
    if not space.periodic.any():
        return np.zeros(space.size)
    peaks = descend(target, starting_points(target, seeds, Tuning.final_starts, rng), Tuning.descent_steps)
    heights = target(peaks)
    places = np.sort(peaks[heights >= heights.max() - Tuning.lowest_peak], axis=0)
    gaps = np.diff(places, axis=0, append=places[:1] + 1)
    middles = (places + gaps / 2)[gaps.argmax(axis=0), range(space.size)]
    return np.where(space.periodic, middles % 1, 0.0)
