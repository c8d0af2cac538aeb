"""How far the emulated posterior may be from the exact one, judged by simulators drawn from the emulator."""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from orchestrator.inference.arrays import Array
from orchestrator.inference.likelihood.emulated import Likelihood
from orchestrator.inference.posterior.nuisance import Marginal
from orchestrator.inference.sampling.importance import WeightedSample, resample
from orchestrator.inference.tuning import Tuning

TAIL = 0.025  # the mass beyond each limit of a 95% interval


def redrawn_ratios(
    likelihood: Likelihood, marginal: Marginal | None, points: Array, draws: int, rng: np.random.Generator
) -> Array:
    """The log ratio (n, draws) of the likelihood at these points, if each drawn simulator is the true one, to ours."""
    at, noise = likelihood.residuals(points), likelihood.observation.noise
    variances, shapes = np.linalg.eigh(likelihood.covariance(at, at))
    kept = variances > 1e-7 * np.median(at.variance)
    root = shapes[:, kept] * np.sqrt(variances[kept])
    if marginal:
        residuals, spectrum = marginal.residuals(at.values, points), marginal.spectrum
        inflation = likelihood.inflation(at, spectrum)
        emulated = noise.log_density(
            (residuals**2 / inflation + np.log(inflation)).sum(axis=1) + likelihood.ignorance(at.variance)
        )
    else:
        residuals, spectrum, emulated = at.values, likelihood.spectrum, likelihood(points)
    errors = np.sqrt(spectrum[spectrum > 1e-9 * spectrum[0]][: Tuning.drawn_axes])
    # The axes that are not drawn add their mean.
    undrawn = (residuals[:, len(errors) :] ** 2).sum(axis=1) + at.variance * spectrum[len(errors) :].sum()
    misfits = np.tile(undrawn[:, None], draws)
    for residual, error in zip(residuals.T, errors, strict=False):
        misfits += (residual[:, None] + error * root @ rng.standard_normal((root.shape[1], draws))) ** 2
    return np.asarray(noise.log_density(misfits) - emulated[:, None])


def _reweighted(weights: Array, ratios: Array) -> Array:
    return np.asarray(softmax(np.log(weights)[:, None] + ratios, axis=0))


def posterior_error(weights: Array, ratios: Array) -> float:
    """The root mean square Hellinger distance from a weighted sample to the posteriors of the drawn simulators."""
    return float(np.sqrt(max(1 - (np.sqrt(weights) @ np.sqrt(_reweighted(weights, ratios))).mean(), 0.0)))


def marginal_error(weights: Array, ratios: Array, values: Array) -> float:
    """The same for the worst marginal of `values` (n, p), each taken as a Gaussian."""
    offsets = values - weights @ values
    offsets /= np.sqrt(weights @ offsets**2) + 1e-300
    redrawn = _reweighted(weights, ratios).T
    shifts = redrawn @ offsets
    variances = np.maximum(redrawn @ offsets**2 - shifts**2, 0)
    overlaps = np.sqrt(2 * np.sqrt(variances) / (1 + variances)) * np.exp(-0.25 * shifts**2 / (1 + variances))
    return float(np.sqrt(max((1 - overlaps.min(axis=1)).mean(), 0.0)))


def limit_error(
    redraw: Callable[[Array, np.random.Generator], Array],
    sample: WeightedSample,
    values: Array,
    count: int,
    rng: np.random.Generator,
) -> float:
    """The largest shift of a 95% limit of `values` (n, p), in σ: a figure such that twice as much is seldom passed.

    That is the root mean square over drawn simulators. But the largest of many shifts varies little between them, so
    there it is half of what one simulator in twenty passes.
    """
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
    rows, copies = np.unique(resample(chances, count, rng), return_counts=True)
    fair = softmax(np.log(copies * weights[rows] / chances[rows]))
    redrawn = _reweighted(fair, redraw(sample.points[rows], rng))
    growth = (tails[rows].T @ redrawn + 1e-12) / (fair @ tails[rows] + 1e-12)[:, None]
    # A tail that grows by a factor has its limit where the emulated posterior has that much less mass.
    levels = np.clip(TAIL / growth, TAIL / Tuning.most_tail_growth, 0.5)
    shifts = [np.interp(to, m, x) - np.interp(TAIL, m, x) for to, m, x in zip(levels, mass.T, ordered.T, strict=True)]
    worst = np.abs(shifts).max(axis=0)
    if values.shape[1] > Tuning.few_parameters:
        return float(np.quantile(worst, 0.95) / 2)
    return float(np.sqrt(np.mean(worst**2)))
