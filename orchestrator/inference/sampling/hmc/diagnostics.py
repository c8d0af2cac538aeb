"""What a walk (steps, walkers, p) shows of its own quality."""

import numpy as np

from orchestrator.inference.arrays import Array


def drift(before: Array, after: Array) -> float:
    """The largest change of a parameter's mean, in its deviations, or of the logarithm of that deviation."""
    deviation = before.std(axis=(0, 1))
    shift = (after.mean(axis=(0, 1)) - before.mean(axis=(0, 1))) / deviation
    growth = np.log(after.std(axis=(0, 1)) / deviation)
    return float(np.abs([shift, growth]).max())


def independent_draws(z: Array) -> float:
    """The effective size for the worst parameter's place or spread, from how the walkers' averages scatter."""
    offsets, walkers = z - z.mean(axis=(0, 1)), z.shape[1]
    sizes = [walkers * x.var(axis=(0, 1)) / x.mean(axis=0).var(axis=0) for x in (offsets, abs(offsets))]
    return float(min(size.min() for size in sizes))
