"""Finding wanted places among a table's own, to take the values there or between, and never beyond."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from orchestrator.tables.sheet import Array, Indices

SAME_K = 1e-3  # relative; a name or a printed column rounds k


@dataclass(frozen=True)
class Brackets:
    """For each wanted place, the table's two on either side. They are the same one where it has that very place."""

    low: Indices
    high: Indices
    weight: Array  # of the high one
    outside: NDArray[np.bool_]
    logarithmic: bool

    @property
    def interpolates(self) -> bool:
        return bool(((self.low != self.high) & ~self.outside).any())

    @property
    def used(self) -> Indices:
        return np.union1d(self.low[~self.outside], self.high[~self.outside])

    def take(self, values: Array) -> Array:
        """(..., own) -> (..., wanted), with NaN outside."""
        low, high = values[..., self.low], values[..., self.high]
        with np.errstate(all="ignore"):
            between = low + (high - low) * self.weight
            if self.logarithmic:
                between = np.where((low > 0) & (high > 0), low * (high / low) ** self.weight, between)
        return np.where(self.outside, np.nan, between)

    def error(self, own: Array, values: Array) -> Array:
        """How far `take` may be off, by the curvature on either side. It is infinite without a third place."""
        places, first, rank = np.unique(own, return_index=True, return_inverse=True)
        low, high, x, y = rank[self.low], rank[self.high], places, values[..., first]
        in_logarithms = self.logarithmic and not (y <= 0).any()
        with np.errstate(all="ignore"):
            x, y = np.log(x) if self.logarithmic else x, np.log(y) if in_logarithms else y
            curvature = np.full(y.shape, np.nan)  # half the second derivative
            curvature[..., 1:-1] = np.abs(np.diff(np.diff(y) / np.diff(x))) / (x[2:] - x[:-2])
            error = np.fmax(curvature[..., low], curvature[..., high]) * self.weight * (1 - self.weight)
            error *= (x[high] - x[low]) ** 2 * (self.take(values) if in_logarithms else 1)
        return np.where((low == high) | self.outside, 0.0, np.nan_to_num(error, nan=np.inf))


def bracket(own: Array, wanted: Array, logarithmic: bool = False, reach: float = 0.0) -> Brackets:
    """`own` is in any order. `reach` is how far beyond its ends a wanted place may lie, as a fraction."""
    places, first = np.unique(own, return_index=True)
    logarithmic = logarithmic and places[0] > 0 and wanted.min() > 0
    above = np.searchsorted(places, wanted).clip(min(1, len(places) - 1), len(places) - 1)
    below = np.maximum(above - 1, 0)
    scale = np.log if logarithmic else np.asarray
    gap = scale(places[above]) - scale(places[below])
    weight = (scale(wanted) - scale(places[below])) / np.where(gap > 0, gap, np.inf)
    closest = np.where(weight > 0.5, above, below)
    beyond = (wanted < places[0]) | (wanted > places[-1])
    # Printing rounds a place. A Julian date is long, so its rounding is measured against the table's own steps.
    rounding = 1e-5 * np.minimum(np.abs(wanted), np.ptp(places) or np.inf)
    slack = SAME_K * wanted if logarithmic else np.where(beyond, np.maximum(1e-3 * gap, rounding), 1e-6 * gap)
    distance = np.abs(places[closest] - wanted)
    same = distance <= slack
    if logarithmic and not reach and not same.all():  # it is another grid, and not this one rounded
        same &= beyond | (distance <= 1e-9 * wanted)
    low, high = np.where(same, closest, below), np.where(same, closest, above)
    outside = beyond & ~same & (distance > reach * np.abs(places[closest]))
    return Brackets(first[low], first[high], np.where(same, 0.0, weight), outside, bool(logarithmic))


def agree(own: Array, wanted: Array, logarithmic: bool = False) -> bool:
    """Whether these are the same places, row for row."""
    if len(own) != len(wanted) or not np.isfinite(own).all():
        return False
    step = np.diff(np.unique(wanted)).min(initial=np.abs(wanted).max())
    return bool((np.abs(own - wanted) <= (SAME_K * np.abs(wanted) if logarithmic else 1e-3 * step)).all())


def is_monotonic(values: Array) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def are_counts(values: Array | list[float]) -> bool:
    """Whether they count up from 0 or from 1."""
    return any(np.array_equal(values, np.arange(len(values)) + start) for start in (0, 1))
