"""Smooth densities of samples in one or two dimensions, for drawing."""

import numpy as np
from scipy import fft
from scipy.ndimage import map_coordinates

from orchestrator.inference.arrays import Array

_WIDTHS = (0.5, 0.35, 0.25, 0.18, 0.12, 0.08, 0.05, 0.03)  # of the kernel, as shares of the samples' own spread
_SLACK = {1: 0.01, 2: 0.03}  # the widest kernel is taken whose log score is this close to the best, by dimension


def density(unit: Array, cells: int) -> Array:
    """A Gaussian kernel estimate on the unit interval or square: (n, d) -> (cells,) * d, summing to one.

    The kernel has the samples' own covariance, so a thin diagonal ridge stays thin. Its width is the one with which
    half of the samples best predict the other half, so separate modes stay separate.
    """
    dimensions = unit.shape[1]
    shape, inner = (2 * cells,) * dimensions, (slice(cells),) * dimensions
    offsets = np.stack(np.meshgrid(*[fft.fftfreq(2 * cells, 0.5)] * dimensions, indexing="ij"), axis=-1)
    spread = np.atleast_2d(np.cov(unit.T))

    def counts(points: Array) -> Array:
        return np.asarray(np.histogramdd(points, cells, [(0, 1)] * dimensions)[0])

    def smoothed(grid: Array, width: float) -> Array:
        precision = np.linalg.inv(width**2 * spread + np.eye(dimensions) * (0.6 / cells) ** 2)
        kernel = fft.rfftn(np.exp(-0.5 * ((offsets @ precision) * offsets).sum(axis=-1)))
        total, reach = (fft.irfftn(fft.rfftn(x, shape) * kernel, shape)[inner] for x in (grid, np.ones_like(grid)))
        # Dividing by the kernel's share inside the square keeps the density from sagging at a bound.
        estimate = np.maximum(total, 0) / reach
        return np.asarray(estimate / estimate.sum())

    # A chain repeats its points, and a point that is in both halves would favour no smoothing at all.
    twin = np.unique(unit @ np.sqrt(np.arange(1, dimensions + 1)), return_inverse=True)[1]
    first = np.random.default_rng(0).permutation(twin.max() + 1)[twin] % 2 == 0
    known, held = counts(unit[first]), counts(unit[~first])
    if not (known.any() and held.any()):
        return smoothed(known + held, _WIDTHS[0])
    floor = 1e-3 / known.size
    scores = [(held * np.log(smoothed(known, width) + floor)).sum() / held.sum() for width in _WIDTHS]
    width = next(
        width for width, score in zip(_WIDTHS, scores, strict=True) if score >= max(scores) - _SLACK[dimensions]
    )
    return smoothed(known + held, width)


def levels(grid: Array, unit: Array, masses: tuple[float, ...]) -> Array:
    """The heights of `grid` whose contours hold these shares of the samples themselves, whatever the smoothing."""
    heights = map_coordinates(grid, (unit * len(grid) - 0.5).T, order=1, mode="nearest")
    return np.asarray(np.quantile(heights, 1 - np.array(masses)))
