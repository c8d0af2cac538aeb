"""Find the peaks, warm up, and walk until the chain is long enough."""

import math

import numpy as np
from scipy.special import ndtr

from orchestrator.inference.arrays import Array
from orchestrator.inference.sampling.descent import descend, starting_points
from orchestrator.inference.sampling.hmc.diagnostics import independent_draws
from orchestrator.inference.sampling.hmc.kernel import Mode, log_jacobian, step
from orchestrator.inference.sampling.hmc.warmup import warm_up
from orchestrator.inference.sampling.importance import WeightedSample
from orchestrator.inference.sampling.lattice import with_neighbours
from orchestrator.inference.sampling.seam import emptiest_seam, turned
from orchestrator.inference.sampling.target import Target
from orchestrator.inference.tuning import Tuning


def hamiltonian_sample(
    target: Target, seeds: Array, rng: np.random.Generator, size: int = 0
) -> tuple[WeightedSample, bool]:
    """A rough sample, or `size` points of a long chain; and whether that chain is known to have mixed."""
    space, seam = target.space, emptiest_seam(target, seeds, rng)
    target, seeds, p, final = turned(target, seam), space.wrap(seeds - seam), space.size, size > 0
    starts = starting_points(target, seeds, Tuning.final_starts if final else Tuning.rough_starts, rng)
    found = _distinct(target, with_neighbours(target, descend(target, starts, Tuning.peak_steps), rng))
    peaks = found[: Tuning.most_modes]
    walkers = Tuning.final_walkers if final else Tuning.rough_walkers
    modes, z, density = warm_up(target, peaks, max(walkers // len(peaks), p + Tuning.spare_walkers), final, rng)
    if final:
        z, density = _walk(target, modes, z[-1], density[-1], rng)
    mixed = final and independent_draws(z) >= Tuning.enough_draws
    if space.integer.any() and len(found) > len(peaks):  # no walker reaches the values that were left out
        mixed = False

    steps = min(math.ceil((size or Tuning.rough_size) / z.shape[1]), len(z))
    kept = np.linspace(len(z) - 1, 0, steps).astype(int)
    z, density = z[kept].reshape(-1, p)[: size or None], density[kept].ravel()[: size or None]
    # As if the density over z were Gaussian. Factors that depend on p alone are left out.
    log_evidence = density.mean() + 0.5 * np.linalg.slogdet(np.cov(z.T))[1]
    points, weights = space.snap(ndtr(z) + seam), np.full(len(z), 1 / len(z))
    return WeightedSample(points, weights, density - log_jacobian(z), log_evidence=log_evidence), mixed


def _distinct(target: Target, peaks: Array) -> Array:
    """The high peaks that have a valley between them, the highest first."""
    heights, kept = target(peaks), list[int]()
    for i in np.argsort(-heights):
        apart = not kept or (_between(target, peaks[i], peaks[kept]) < heights[i] - Tuning.valley_depth).all()
        if apart and heights[i] > heights.max() - Tuning.lowest_peak:
            kept.append(int(i))
    return peaks[kept]


def _between(target: Target, peak: Array, others: Array) -> Array:
    """The log density half way to each of the others or, if that is lower, where the way leaves the peak's cell."""
    space, middle = target.space, target((others + peak) / 2)
    if not space.integer.any():
        return middle
    cells = np.abs(space.from_unit(others) - space.from_unit(peak))[:, space.integer].max(axis=1, initial=1)
    return np.minimum(middle, target(peak + (others - peak) / (2.5 * cells[:, None])))


def _walk(target: Target, modes: list[Mode], z: Array, density: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Places (steps, n, p) and log densities (steps, n) of a chain that grows by half until it is long enough."""
    places, densities, length = list[Array](), list[Array](), Tuning.first_steps
    while True:
        with np.errstate(all="ignore"):
            while len(places) < length:
                last = step(target, modes, z, density, rng)
                z, density = last.z, last.density
                places.append(z)
                densities.append(density)
        if length >= Tuning.most_steps or independent_draws(np.array(places)) >= Tuning.enough_draws:
            return np.array(places), np.array(densities)
        length += length // 2
