"""How far the emulated posterior may be from the exact one, judged by simulators drawn from the emulator."""

import numpy as np
from scipy.special import softmax

from orchestrator.inference.arrays import Array
from orchestrator.inference.likelihood.emulated import Likelihood
from orchestrator.inference.posterior.nuisance import Marginal
from orchestrator.inference.sampling.importance import WeightedSample, resample
from orchestrator.inference.tuning import Tuning

TAIL = 0.025  # the mass beyond each limit of a 95% interval


def redrawn_weights(
    likelihood: Likelihood,
    marginal: Marginal | None,
    points: Array,
    weights: Array,
    draws: int,
    rng: np.random.Generator,
) -> Array:
    """The weights (n, draws) that a sample of the emulated posterior gets if each drawn simulator is the true one."""
    at, noise = likelihood.residuals(points), likelihood.observation.noise
    variances, shapes = np.linalg.eigh(likelihood.covariance(at, at))
    kept = variances > 1e-7 * np.median(at.variance)
    root = shapes[:, kept] * np.sqrt(variances[kept])
    if marginal:
        residuals, spectrum = marginal.residuals(at.values, points), marginal.spectrum
        inflation = likelihood.inflation(at, spectrum)
        emulated = noise.log_density((residuals**2 / inflation + np.log(inflation)).sum(axis=1))
    else:
        residuals, spectrum, emulated = at.values, likelihood.spectrum, likelihood(points)
    errors = np.sqrt(spectrum[spectrum > 1e-9 * spectrum[0]][: Tuning.drawn_axes])
    # The axes that are not drawn add their mean.
    undrawn = (residuals[:, len(errors) :] ** 2).sum(axis=1) + at.variance * spectrum[len(errors) :].sum()
    misfits = np.tile(undrawn[:, None], draws)
    for residual, error in zip(residuals.T, errors, strict=False):
        misfits += (residual[:, None] + error * root @ rng.standard_normal((root.shape[1], draws))) ** 2
    return np.asarray(softmax((np.log(weights) - emulated)[:, None] + noise.log_density(misfits), axis=0))


def posterior_error(
    likelihood: Likelihood, marginal: Marginal | None, sample: WeightedSample, rng: np.random.Generator, draws: int
) -> float:
    """The root mean square Hellinger distance to the posteriors of the drawn simulators."""
    redrawn = redrawn_weights(likelihood, marginal, sample.points, sample.weights, draws, rng)
    return float(np.sqrt(max(1 - (np.sqrt(sample.weights) @ np.sqrt(redrawn)).mean(), 0.0)))


def limit_error(
    likelihood: Likelihood, marginal: Marginal | None, sample: WeightedSample, values: Array, rng: np.random.Generator
) -> float:
    """The root mean square over drawn simulators of the largest shift of a 95% limit of `values` (n, p), in σ."""
    weights = sample.weights
    deviations = np.sqrt(weights @ (values - weights @ values) ** 2)
    # An upper limit is the lower limit of the negative.
    sides = np.hstack([values, -values]) / np.tile(deviations + 1e-300, 2)
    order = np.argsort(sides, axis=0)
    ordered, mass = np.take_along_axis(sides, order, axis=0), np.cumsum(weights[order], axis=0)
    below = np.empty_like(mass)
    np.put_along_axis(below, order, mass, axis=0)
    tails = below - weights[:, None] < TAIL

    # Few points of a fair sample lie in the tails, so half of these are drawn from there.
    chances = weights * (1 + (tails / (weights @ tails)).mean(axis=1)) / 2
    rows, copies = np.unique(resample(chances, Tuning.error_points, rng), return_counts=True)
    fair = softmax(np.log(copies * weights[rows] / chances[rows]))
    redrawn = redrawn_weights(likelihood, marginal, sample.points[rows], fair, Tuning.error_draws, rng)
    growth = (tails[rows].T @ redrawn + 1e-12) / (fair @ tails[rows] + 1e-12)[:, None]
    # A tail that grows by a factor has its limit where the emulated posterior has that much less mass.
    levels = np.clip(TAIL / growth, TAIL / Tuning.most_tail_growth, 0.5)
    shifts = [np.interp(to, m, x) - np.interp(TAIL, m, x) for to, m, x in zip(levels, mass.T, ordered.T, strict=True)]
    return float(np.sqrt(np.square(shifts).max(axis=0).mean()))
