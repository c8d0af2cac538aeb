"""The mode of a hyperparameter posterior, and particles drawn around it by MCMC."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.optimize import minimize

from orchestrator.inference.arrays import Array
from orchestrator.inference.tuning import Tuning


class Density(Protocol):
    """A log density over hyperparameters, with box bounds and the prior's width on each axis."""

    low: Array
    high: Array
    widths: Array

    def value(self, psi: Array) -> float: ...

    def value_and_gradient(self, psi: Array) -> tuple[float, Array]: ...


def find_mode(density: Density, starts: Sequence[Array]) -> Array:
    def loss(scaled: Array) -> tuple[float, Array]:
        value, gradient = density.value_and_gradient(scaled * density.widths)
        return -value, -gradient * density.widths

    bounds = np.column_stack([density.low, density.high]) / density.widths[:, None]
    options = {"maxfun": Tuning.mode_evaluations, "ftol": 1e-6, "gtol": Tuning.mode_gradient, "maxls": 10}
    fits = [
        minimize(loss, start / density.widths, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        for start in starts
    ]
    return np.asarray(min(fits, key=lambda fit: fit.fun).x * density.widths)


def laplace_root(density: Density, mode: Array) -> Array:
    """R such that mode + R·z, with z standard normal, approximates the density. It is never wider than the prior."""
    step = Tuning.curvature_step
    peak, slope = density.value_and_gradient(mode)
    rows = [slope - density.value_and_gradient(mode + shift)[1] for shift in step * np.diag(density.widths)]
    hessian = np.array(rows) * density.widths / step
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    root = density.widths[:, None] * axes / np.sqrt(np.maximum(curvature, 1.0))
    # A spike can be narrower than the step that measured its curvature.
    for axis in root.T:
        for _ in range(Tuning.spike_tries):
            if max(density.value(mode + axis), density.value(mode - axis)) > peak - Tuning.spike_drop:
                break
            axis /= Tuning.spike_shrink
    return np.asarray(root)


def draw_particles(density: Density, mode: Array, root: Array, count: int, rng: np.random.Generator) -> list[Array]:
    """States of a Metropolis chain whose Crank–Nicolson steps leave the Laplace approximation invariant."""

    def excess(white: Array) -> float:
        psi = mode + root @ white
        inside = (psi >= density.low - 1e-9).all() and (psi <= density.high + 1e-9).all()
        return density.value(psi) + 0.5 * float(white @ white) if inside else -np.inf

    white = np.zeros(len(mode))
    current, particles = excess(white), list[Array]()
    for i in range(1, Tuning.particle_thinning * count + 1):
        stride = Tuning.particle_strides[i % len(Tuning.particle_strides)]
        proposal = np.sqrt(1 - stride**2) * white + stride * rng.standard_normal(len(mode))
        proposed = excess(proposal)
        if proposed - current > -rng.exponential():
            white, current = proposal, proposed
        if i % Tuning.particle_thinning == 0:
            particles.append(mode + root @ white)
    return particles
