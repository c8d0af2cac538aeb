"""Points spread over a region that fills too little of the unit cube to be hit by chance."""

from collections.abc import Callable

import numpy as np

from orchestrator.inference.arrays import Array, Mask
from orchestrator.inference.tuning import Tuning

Allows = Callable[[Array], Mask]
Function = Callable[[Array], Array]


def walk(points: Array, allows: Allows, log_weight: Function, sweeps: int, rng: np.random.Generator) -> Array:
    """Metropolis steps of all points (n, p) within what is allowed, at every scale, since the region's is unknown.

    Steps along one axis alternate with steps along the difference of two points, which follow an oblique region.
    """
    points, (n, p) = points.copy(), points.shape
    for sweep in range(sweeps):
        if sweep % 2:
            moves = points[rng.permutation(n)] - points[rng.permutation(n)]
            moves *= Tuning.shortest_difference ** rng.random((n, 1))
        else:
            moves = np.eye(p)[rng.integers(p, size=n)] * rng.standard_normal((n, 1))
            moves *= Tuning.shortest_step ** rng.random((n, 1)) ** 2
        moved = points + moves
        taken = (np.abs(moved - 0.5) <= 0.5).all(axis=1)
        taken &= log_weight(moved) - log_weight(points) > -rng.exponential(size=n)
        taken[taken] = allows(moved[taken])
        points[taken] = moved[taken]
    return points


def likely_places(fractions: Array, rng: np.random.Generator) -> Array:
    """These points, shrunk towards either end of the cube or put in order, as sums and orderings have them."""
    shrunk, ordered = fractions * rng.random((len(fractions), 1)) ** 2, np.sort(fractions, axis=1)
    return np.vstack([shrunk, 1 - shrunk, ordered, ordered[:, ::-1]])


def close_in(points: Array, excess: Function, log_weight: Function, rng: np.random.Generator) -> Array:
    """Move points towards where each column of `excess` (n, constraints) is 0, by subset simulation (Au and Beck).

    At each level the points that miss least are kept, and multiply by walking among places that miss no more.
    """
    n, p = points.shape
    first = excess(points)
    scales = np.array([np.median(x[x > 0]) if x.any() else 1.0 for x in np.where(np.isfinite(first), first, 0).T])

    def miss(unit: Array) -> Array:
        shares = np.minimum(excess(unit) / scales, 1e30)
        # A strict comparison of equal whole numbers misses by nothing, and must still count.
        return np.asarray((shares + 1e-9 * (shares > 0)).sum(axis=1))

    each, more = Tuning.region_levels
    last, stalled = np.inf, 0
    for _ in range(each * p + more):
        misses = miss(points)
        best = np.argsort(misses, kind="stable")[: n // Tuning.region_offspring]
        level = misses[best[-1]]
        stalled = stalled + 1 if level > Tuning.region_progress * last else 0
        if level == 0 or stalled > Tuning.region_patience:
            break
        last, parents = level, points[np.resize(best, n)]
        points = walk(parents, lambda unit, most=level: miss(unit) <= most, log_weight, Tuning.level_sweeps, rng)  # type: ignore[misc]
    return points
